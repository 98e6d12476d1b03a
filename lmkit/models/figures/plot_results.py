"""The figures of results that are not fits: an ROC curve, a confusion matrix, a Box-Cox profile."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes

from lmkit.inference import tails
from lmkit.inference.power import WIDEST_POWER, power_profile
from lmkit.models.results.assessment import Confusion, Roc
from lmkit.models.tools.checks import BoxCox
from lmkit.output.figures import classes, estimates


def roc(ax: Axes, result: Roc, label: object) -> None:
    """Add the curve to any that the Axes has."""
    hits, false_alarms = result._ranking.rates()
    area = f"AUC {result.auc:.3f}"
    classes.roc(ax, false_alarms, hits, area if label is None else f"{label}: {area}")


def confusion(ax: Axes, result: Confusion) -> None:
    """The counts, under the accuracy."""
    table, title = result.table, f"Accuracy {result.accuracy:.3f}"
    if result._threshold is not None:
        title += f" at threshold {result._threshold:g}"
    classes.confusion(ax, table.to_numpy(), table.index.tolist(), title)


def box_cox(ax: Axes, result: BoxCox) -> None:
    """Each power costs a pass over the rows, and the profile is smooth, so a spline joins a few."""
    from scipy.interpolate import CubicSpline

    fit, best, interval = result._fit, result.power, np.array(result.interval)
    fit._frame.verify()
    loglik = power_profile(fit._frame, fit._factor.kept, fit.nobs)
    ends = (best + 2.5 * (interval - best)).clip(-WIDEST_POWER, WIDEST_POWER)
    if np.ptp(ends) < 1e-6:  # some power fits exactly, and the peak is a spike
        ends = best + np.array([-1.0, 1.0])
    powers = np.linspace(ends[0], ends[1], 9 if fit.nobs > 10_000 else 101)
    values = np.array([loglik(power) for power in powers.tolist()]) - loglik(best)
    if len(powers) == 9 and np.isfinite(values).all():
        fine = np.linspace(ends[0], ends[1], 101)
        powers, values = fine, CubicSpline(powers, values)(fine)
    title = "Box-Cox: λ = {:.3g}, {:g}% interval {:.3g} to {:.3g}"
    title = title.format(best, 100 * result.level, *interval)
    drop = tails.critical_value(result.level, np.inf) ** 2 / 2
    estimates.power_profile(ax, powers, values, best, interval, drop, title)
