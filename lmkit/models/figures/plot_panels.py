"""The panels that `plot()` offers for each kind of fit."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from lmkit.arrays import Array
from lmkit.design.blocks import Block
from lmkit.errors import LmkitError, check_choice, listing
from lmkit.fitting.penalized.ridge_penalty import span
from lmkit.models.classifiers.classifier import Classifier
from lmkit.models.classifiers.discriminant import LinearDiscriminantFit
from lmkit.models.common.assessed import Assessed
from lmkit.models.common.classical import Classical
from lmkit.models.common.regression import Regression
from lmkit.models.figures import plot_results
from lmkit.models.figures.plot_residuals import Residuals
from lmkit.models.regressions.generalized import GeneralizedFit
from lmkit.models.regressions.reweighted import ReweightedFit
from lmkit.models.regressions.ridge import RidgeFit
from lmkit.output.figures import classes, estimates, residuals
from lmkit.output.figures.canvas import Panel
from lmkit.output.figures.residuals import Measure

Panels = dict[str, Panel]
# As in R's plot.lm.
_NUMBERED = dict(enumerate(["residuals", "qq", "scale", "cooks", "leverage", "cooks_leverage"], 1))
_OF_NEW_ROWS = ("confusion", "roc", "calibration", "scores")


def chosen(panels: Panels, usual: Sequence[str], which: Any, new: Any) -> list[Panel]:
    """The panels that `which` names or numbers."""
    if which is None:
        which = usual
    elif isinstance(which, str) or not np.iterable(which):
        which = [which]
    names: list[Any] = [
        _NUMBERED.get(int(w), w) if isinstance(w, int | np.integer) else w for w in which
    ]
    for name in names or [which]:
        check_choice("which", name, panels)
        if new is not None and name not in _OF_NEW_ROWS:
            raise LmkitError(
                f"The panel '{name}' shows the fitting rows. Only {listing(_OF_NEW_ROWS)} take "
                "new ones, for a model that classifies."
            )
    return [panels[name] for name in names]


def of_regression(fit: Regression, found: Residuals, new: Any) -> tuple[Panels, list[str]]:
    """All the panels of a regression, and the names of the usual ones."""
    panels: Panels = {
        "residuals": lambda ax: residuals.against_fit(ax, found.fitted, found.plain, found.marking),
        "qq": lambda ax: residuals.normal_quantiles(
            ax, found.standardized, found.marking, unit=found.quantile is not None
        ),
        "scale": lambda ax: residuals.scale_location(
            ax, found.fitted, found.standardized, found.marking
        ),
    }
    usual = list(panels)
    if isinstance(fit, Classical):
        panels |= _influence(fit, found)
        usual.append("leverage")
    if isinstance(fit, GeneralizedFit):
        panels["binned"] = lambda ax: _binned(ax, fit, found)
        if fit._family.binomial:
            usual[2] = "binned"
    if isinstance(fit, ReweightedFit):
        panels["weights"] = lambda ax: residuals.robust_weights(
            ax, fit._robust_weights[found.rows.counted], found.marking
        )
        usual.append("weights")
    if isinstance(fit, RidgeFit):
        panels |= _ridge(fit)
        usual = ["trace", "gcv", "residuals", "qq"]
    if isinstance(fit, Assessed):
        panels |= _assessment(fit, new)
    return panels, usual


def of_classifier(fit: Classifier, new: Any) -> tuple[Panels, list[str]]:
    """All the panels of a classifier, which are all usual."""
    panels = _assessment(fit, new)
    if isinstance(fit, LinearDiscriminantFit):
        panels = {"scores": lambda ax: _scores(ax, fit, new), **panels}
    return panels, list(panels)


def _influence(fit: Classical, found: Residuals) -> Panels:
    def leverage(ax: Axes) -> None:
        marking, measures = found.marking, fit._influence
        name = "Std. Pearson" if isinstance(fit, GeneralizedFit) else "Standardized"
        values = measures.pearson / np.sqrt(measures.dispersion * measures.freedom)
        residual = Measure(f"{name} residual", values)
        factors = [v for v in fit._frame.design.variables.values() if v.levels]
        if not factors or np.ptp(measures.leverage) > 1e-10 * measures.leverage.mean():
            residuals.against_leverage(ax, measures.leverage, residual, fit.rank, marking)
            return
        codes = found.rows.collect(lambda b: np.column_stack([b.read(v.node) for v in factors]))
        cells, places = np.unique(codes, axis=0, return_inverse=True)
        names = [", ".join(v.levels[code] for v, code in zip(factors, cell)) for cell in cells]
        title = ", ".join(variable.node.text for variable in factors)
        residuals.against_levels(ax, Measure(title, places.ravel(), names), residual, marking)

    def cooks(ax: Axes) -> None:
        marking = found.marking
        residuals.cooks_by_row(ax, fit._influence.cooks_distance(), marking)

    def both(ax: Axes) -> None:
        marking, measures = found.marking, fit._influence
        distance, rank = measures.cooks_distance(), max(fit.rank, 1)
        residuals.cooks_by_leverage(ax, measures.leverage, distance, rank, marking)

    return {"cooks": cooks, "leverage": leverage, "cooks_leverage": both}


def _binned(ax: Axes, fit: GeneralizedFit, found: Residuals) -> None:
    rows, family = found.rows, fit._family
    y, mean = rows.collect(lambda block: fit._outcomes(block).y), fit._fitted[rows.counted]
    variance = fit.dispersion * family.distribution.variance(found.fitted.values, family.link)
    fitted = Measure("Fitted probability" if family.binomial else "Fitted mean", mean)
    residuals.binned(ax, fitted, y - mean, rows.weights, variance / rows.weights)


def _ridge(fit: RidgeFit) -> Panels:
    """The path is the fit's own, so these need no rows."""
    given = fit._options["penalty"]
    grid = np.append(given if isinstance(given, list) else [], fit.penalty)
    grid = np.unique(grid[(grid > 0) & (grid < np.inf)])
    if len(grid) < 10:  # too few to make a curve
        grid = np.union1d(grid, span(fit._path, 2, 20))
    table, first = fit.path(grid).to_numpy(), int(fit._frame.design.intercept)
    coef, scale = table[:, first:-2], "Coefficient"
    if fit._options["standardize"]:
        r = fit._path.unpenalised.factor.r
        # Below the intercept's row, R holds each column less its mean.
        weight = abs(r[0, 0]) if first else np.sqrt(fit.nobs)
        coef = coef * np.linalg.norm(r[first:, first:], axis=0) / weight
        scale = "Coefficient × its column's spread"
    names = fit._names[first:].tolist()
    return {
        "trace": lambda ax: estimates.ridge_trace(ax, grid, coef, names, fit.penalty, scale),
        "gcv": lambda ax: estimates.gcv_curve(ax, grid, table[:, -1], fit.penalty, fit.gcv),
    }


def _assessment(fit: Any, new: Any) -> Panels:
    def roc(ax: Axes) -> None:
        if len(labels := fit._labels()) == 2:
            plot_results.roc(ax, fit.roc(new), None)
            return
        present = [True] * len(labels) if new is None else fit.confusion(new).table.any()
        for label in (label for label, there in zip(labels, present) if there):
            plot_results.roc(ax, fit.roc(new, event=label), label)

    def calibration(ax: Axes) -> None:
        table = fit.calibration(new)
        values = table[["predicted", "observed", "count"]].to_numpy(float)
        labels = table["class"].to_numpy()
        classes.calibration(ax, {each: values[labels == each].T for each in dict.fromkeys(labels)})

    return {
        "confusion": lambda ax: plot_results.confusion(ax, fit.confusion(new)),
        "roc": roc,
        "calibration": calibration,
    }


def _scores(ax: Axes, fit: LinearDiscriminantFit, new: Any) -> None:
    centre, directions = fit._estimate.priors @ fit._estimate.means, fit._directions[:, :2]
    if not directions.size:
        raise LmkitError("The classes have the same means, so there is no discriminant to draw.")

    def compute(block: Block) -> Array:
        places = block.times(np.vstack([-centre @ directions, directions]))
        return np.column_stack([places, fit._actual(block).argmax(axis=1)])[block.prior > 0]

    *places, actual = np.concatenate(fit._judged(new, lambda block: [compute(block)])).T
    names = [f"{name} ({share:.0%} of the separation)" for name, share in fit.trace_share.items()]
    axes = [Measure(name, values) for name, values in zip(names, places)]
    classes.scores(ax, axes, Measure(fit._model.response.text, actual.astype(int), fit.classes))
