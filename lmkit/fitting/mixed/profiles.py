"""The likelihood of a mixed model with one parameter held, and all the others at their best."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lmkit.arrays import Array, lengths
from lmkit.fitting.mixed.chart import Chart, Criterion
from lmkit.fitting.mixed.optimum import least

# Changes some coordinates in place, so that a parameter has a value. They may be complex.
Holding = Callable[[Array, float], None]


class Summit(NamedTuple):
    """The maximum of the likelihood, in a chart of all the parameters.

    Attributes:
        coef: The coefficients there.
        root: Takes their natural parameters to changes in them.
        relative: Whether the roots are in units of σ, whose log is the dispersion's parameter.
    """

    criterion: Criterion
    chart: Chart
    deviance: float
    coef: Array
    root: Array
    relative: bool


@dataclass(frozen=True, eq=False)
class _Held:
    """A chart's coordinates, of which one has no effect, because a parameter is held."""

    chart: Chart
    hold: Holding
    value: float

    @property
    def known(self) -> Array:
        return self.chart.known

    def _completed(self, values: Array) -> Array:
        self.hold(completed := values.copy(), self.value)
        return completed

    def natural(self, values: Array) -> Array:
        return self.chart.natural(self._completed(values))

    def pulled(self, values: Array, gradient: Array) -> Array:
        """An imaginary step gives the exact derivative of the holding."""
        steps = self._completed(values[:, None] + 1e-100j * np.eye(len(values)))
        return self.chart.pulled(values, gradient) @ steps.imag * 1e100


class MixedProfile:
    """A `Profile` of a parameter that lies within `bounds`. Each fit starts from the nearest."""

    peaked = True

    def __init__(
        self,
        summit: Summit,
        hold: Holding,
        origin: float,
        unit: float,
        bounds: tuple[float, float] = (-math.inf, math.inf),
        start: Array | None = None,
    ) -> None:
        self.summit, self.hold, self.origin, self.unit = summit, hold, origin, unit
        self.bounds, self.known = bounds, {origin: summit.chart.values if start is None else start}

    def rise(self, value: float) -> float:
        """Beyond a bound it is taken to rise without end."""
        low, high = self.bounds
        if not low <= value <= high:
            inside = self.rise(min(max(value, low), high))
            return inside + 1e3 * max(low - value, value - high) / self.unit
        near = self.known[min(self.known, key=lambda each: abs(each - value))]
        held = _Held(self.summit.chart, self.hold, value)
        fits = (least(self.summit.criterion, held, at) for at in (near, self.known[self.origin]))
        if (found := next(filter(None, fits), None)) is None:
            return math.nan
        self.known[value] = found[0] if value != self.origin else self.known[value]
        return found[1] - self.summit.deviance

    def recedes(self, side: int) -> bool:
        """No estimate is known to."""
        return False


def of_coefficient(summit: Summit, at: int) -> MixedProfile:
    """The coordinates are turned so that only the first of the coefficients' moves this one."""
    chart = summit.chart
    turn, slope = np.linalg.qr((summit.root[at] @ chart.directions)[:, None], "complete")
    chart = replace(chart, directions=chart.directions @ turn)
    place, origin = len(chart.values) - len(turn), float(summit.coef[at])

    def hold(values: Array, value: float) -> None:
        values[place] = (value - origin) / slope[0, 0]

    unit = abs(slope[0, 0]) / math.sqrt(chart.covariances.groups)
    return MixedProfile(summit._replace(chart=chart), hold, origin, unit)


def of_dispersion(summit: Summit, rows: int) -> MixedProfile:
    """That of the dispersion's own parameter, which is a logarithm."""
    place, origin = len(summit.chart.entries), float(summit.chart.rest[0])

    def hold(values: Array, value: float) -> None:
        values[place] = value - origin

    return MixedProfile(summit, hold, origin, rows**-0.5)


def of_covariance(summit: Summit, component: int, named: Array) -> MixedProfile:
    """That of one standard deviation, or of the correlation of two effects.

    The rows of `named` take the shifted columns' effects to those. The component's basis is turned
    so that they depend only on the first rows of L: they are r₁₁(L₁₁, 0) and
    (r₁₂L₁₁ + r₂₂L₂₁, r₂₂L₂₂).
    """
    chart, bases, triangles = summit.chart, list(summit.chart.bases), list(summit.chart.triangles)
    turn, r = positive_qr((named @ bases[component]).T)
    bases[component] = bases[component] @ turn
    lower = triangles[component] = positive_qr(triangles[component].T @ turn)[1].T
    summit = summit._replace(chart=(chart := replace(chart, bases=bases, triangles=triangles)))
    first, sigma = chart.entries.index((component, 0, 0)), len(chart.entries)
    scale = math.exp(chart.rest[0]) if summit.relative else 1.0
    unit = (2 * chart.covariances.groups) ** -0.5
    if len(named) == 1:

        def hold_spread(values: Array, value: float) -> None:
            values[first] = value / (r[0, 0] * scale * np.exp(summit.relative and values[sigma]))

        spread = r[0, 0] * scale
        return MixedProfile(summit, hold_spread, spread * lower[0, 0], spread * unit, (0, math.inf))
    size, second = lengths(r[:2, 1]), r[:2, 1] @ lower[:2, :2]

    def hold(values: Array, value: float) -> None:
        """The two spreads are squares, since a change of sign would flip the correlation."""
        values[first], spread = values[first] ** 2, size * values[first + 2] ** 2
        values[first + 1] = (value * spread - r[0, 1] * values[first]) / r[1, 1]
        values[first + 2] = math.sqrt(1 - value**2) * spread / r[1, 1]

    start = chart.values.copy()
    start[[first, first + 2]] = np.sqrt(np.maximum([lower[0, 0], lengths(second) / size], 0.01))
    origin = float(np.nan_to_num(second[0] / lengths(second)))
    return MixedProfile(summit, hold, origin, unit * max(1 - origin**2, 1e-3), (-1, 1), start)


def positive_qr(matrix: Array) -> tuple[Array, Array]:
    """The complete Q and R, with no negative diagonal."""
    q, r = np.linalg.qr(matrix, "complete")
    signs = np.ones(len(r))
    signs[: min(r.shape)] -= 2 * (r.diagonal() < 0)
    return q * signs, r * signs[:, None]
