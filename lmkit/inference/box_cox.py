"""Box and Cox's (1964) power transformation of the response, by profile likelihood."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from lmkit.arrays import Array
from lmkit.calls import public
from lmkit.core.parts import Parts, parts_of
from lmkit.design.blocks import Block
from lmkit.errors import ConvergenceWarning, DataError, FitError, warn
from lmkit.fitting.least_squares.backends import Backend, Weighted
from lmkit.inference import tails
from lmkit.output.document import Printable, Prose, Section

if TYPE_CHECKING:
    from matplotlib.figure import Figure

WIDEST_POWER = 10.0


@dataclass(frozen=True, repr=False)
class BoxCox(Printable):
    """The best power of the response, and its likelihood-ratio interval at `level`."""

    power: float
    interval: tuple[float, float]
    level: float
    _parts: Parts = field(compare=False)

    @public
    def plot(self, *, ax: Any = None) -> Figure:
        """Draw the profile log-likelihood about the interval, on `ax` or a new figure."""
        from scipy.interpolate import CubicSpline

        from lmkit.output.figures import estimates
        from lmkit.output.figures.canvas import figure_of

        best, interval, loglik = self.power, np.array(self.interval), power_profile(self._parts)
        ends = (best + 2.5 * (interval - best)).clip(-WIDEST_POWER, WIDEST_POWER)
        if np.ptp(ends) < 1e-6:  # some power fits exactly, and the peak is a spike
            ends = best + np.array([-1.0, 1.0])
        # Each power costs a pass over the rows, and the profile is smooth, so a spline joins a few.
        powers = np.linspace(ends[0], ends[1], 9 if self._parts.state.count > 10_000 else 101)
        values = np.array([loglik(power) for power in powers.tolist()]) - loglik(best)
        if len(powers) == 9 and np.isfinite(values).all():
            fine = np.linspace(ends[0], ends[1], 101)
            powers, values = fine, CubicSpline(powers, values)(fine)
        title = "Box-Cox: λ = {:.3g}, {:g}% interval {:.3g} to {:.3g}"
        title = title.format(best, 100 * self.level, *interval)
        drop = tails.critical_value(self.level, np.inf) ** 2 / 2
        return figure_of(
            [
                lambda axes: estimates.power_profile(
                    axes, powers, values, best, interval, drop, title
                )
            ],
            ax,
        )

    def _sections(self) -> Sequence[Section]:
        lower, upper = self.interval
        usual = {1: "y itself", 0: "log(y)", 0.5: "sqrt(y)", -1: "1/y", 2: "y^2", -0.5: "1/sqrt(y)"}
        inside = [name for power, name in usual.items() if lower <= power <= upper]
        lines = [
            "Box-Cox transformation",
            f"Power: {self.power:.4g},  {100 * self.level:g}% interval: {lower:.4g} to {upper:.4g}",
        ]
        return [[*lines, *([Prose(f"The interval allows {', '.join(inside)}.")] if inside else [])]]


@public
def box_cox(fit: Any, *, level: float = 0.95) -> BoxCox:
    """Find the power λ for which (y^λ - 1)/λ best fits the model, with 0 standing for the log.

    Examples:
        >>> round(box_cox(lm("hp ~ width", datasets.load("auto"))).power)
        -1
    """
    parts = parts_of(fit, "box_cox()")
    if not parts.least_squares or parts.frame.roles.offsets:
        raise parts.refusal("it takes a result of lm() with no offset")
    drop = tails.critical_value(level, np.inf) ** 2 / 2
    frame = parts.frame
    if parts.residuals.df == 0:
        raise FitError("The fit is exact under every power. Use fewer terms.")
    if (bad := frame.collect(lambda block: (block.response <= 0) & (block.prior > 0))).any():
        raise DataError(
            f"Box-Cox needs a positive response, but '{parts.model.response.text}' is not in row "
            f"{frame.index[np.argmax(bad)]}. Add a constant to it, or use a GLM."
        )
    power, lower, upper = best_power(power_profile(parts), drop)
    if abs(power) > WIDEST_POWER - 1e-3:
        warn(
            ConvergenceWarning(
                f"The likelihood is still rising at the power {power:.0f}, where the search ends. "
                "The response varies too little, relative to its size, for a power to help."
            )
        )
    return BoxCox(power, (lower, upper), level, parts)


def power_profile(parts: Parts) -> Callable[[float], float]:
    """The log-likelihood of the power λ, up to a constant.

    The response is divided by its geometric mean, which makes the Jacobian one.
    """
    rows, kept, count = parts.frame, parts.state.factor.kept, parts.state.count
    rows.verify()

    def logs(block: Block) -> Array:
        return np.log(np.where(block.prior > 0, block.response, 1.0))

    mean_log = rows.fold(lambda block: logs(block).sum()) / count

    @functools.cache
    def loglik(power: float) -> float:
        def weigh(block: Block) -> Weighted:
            centred = np.where(block.prior > 0, logs(block) - mean_log, 0.0)
            return Weighted(block.weights, centred * special.exprel(power * centred))

        residual = Backend().reduce(rows, weigh, kept).residual
        value = -count * np.log(residual)
        return -math.inf if np.isnan(value) else float(value)

    return loglik


def best_power(loglik: Callable[[float], float], drop: float) -> tuple[float, float, float]:
    """The best power, and those on each side at which the log-likelihood is lower by `drop`."""
    from scipy import optimize

    grid = np.arange(-WIDEST_POWER, WIDEST_POWER + 1, 2).tolist()
    near = max(grid, key=loglik)
    bounds = (max(near - 2, grid[0]), min(near + 2, grid[-1]))
    found = optimize.minimize_scalar(lambda x: -loglik(x), bounds=bounds, options={"xatol": 1e-7})
    best = max(float(found.x), near, key=loglik)

    def excess(power: float) -> float:
        return (
            math.sqrt(min(max(loglik(best) - loglik(power), 0.0), 1e300) / drop) - 1
            if power != best
            else -1.0
        )

    lower, upper = (
        optimize.brentq(excess, best, end, xtol=1e-8) if excess(end) > 0 else end * math.inf
        for end in (grid[0], grid[-1])
    )
    return best, lower, upper
