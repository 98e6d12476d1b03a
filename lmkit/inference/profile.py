"""Profile-likelihood intervals for a GLM's coefficients."""

from __future__ import annotations

import math

import numpy as np

from lmkit.arrays import Array
from lmkit.errors import FitError
from lmkit.fitting.generalized import Generalized
from lmkit.formula.blocks import Rows

_MOST_DOUBLINGS = 40


class _UnsettledError(Exception):
    """A fit along the profile did not converge."""


def profile_limits(fit: Generalized, unshifted: Rows, column: int, reach: float) -> list[float]:
    """The values of a coefficient at which the root of the rise in deviance is `reach`.

    A limit is infinite if the deviance never rises that far, and NaN if it cannot be found.
    `unshifted` are the same rows with no shift, in which the intercept is itself.
    """
    limits = []
    for side in (-1, 1):
        try:
            limits.append(_Profile(fit, unshifted, column, reach).limit(side))
        except _UnsettledError:
            limits.append(math.nan)
    return limits


class _Profile:
    def __init__(self, fit: Generalized, unshifted: Rows, column: int, reach: float) -> None:
        self.fit, self.column, self.reach = fit, column, reach
        factor, coef = fit.maximum.point.factor, fit.maximum.coef
        raw = column == 0 and unshifted.layout.design.intercept
        self.rows = unshifted if raw else None
        self.coef = factor.unshifted(coef) if raw else coef
        self.free = factor.kept[factor.kept != column]
        # To first order the other coefficients follow their regression on this one.
        root = factor.root if raw else factor.inverse
        self.trend = root @ (root[column] / factor.unit_errors[column]) / factor.unit_errors[column]
        separation = fit.maximum.separation
        self.infinite = separation is not None and column in separation.columns
        self.unit = reach * (fit.structure if self.infinite else factor).unit_errors[column]
        self.known = {0.0: -1.0}

    def limit(self, side: int) -> float:
        from scipy.optimize import brentq

        inner, outer = 0.0, 1.1 * side
        for _ in range(_MOST_DOUBLINGS):
            if self.excess(outer) >= 0:
                distance = brentq(self.excess, inner, outer, xtol=1e-7)
                return float(self.coef[self.column] + distance * self.unit)
            if (
                self.infinite
                and abs(outer) * self.unit > 8 * abs(self.coef[self.column]) + self.unit
            ):
                break
            inner, outer = outer, 2 * outer
        return side * math.inf

    def excess(self, distance: float) -> float:
        """The root of the rise in deviance over `reach`, less one. It is nearly linear."""
        if distance not in self.known:
            rise = self.deviance(distance * self.unit) - self.fit.maximum.point.deviance
            self.known[distance] = min(math.sqrt(max(rise, 0.0)) / self.reach - 1, 1e3)
        return self.known[distance]

    def deviance(self, change: float) -> float:
        for start in self.starts(change):
            try:
                maximum = self.fit.refit(self.free, start, self.rows)
            except FitError:
                if self.fit.likelihood.family.bounded:  # no valid mean has this coefficient
                    return math.inf
                continue
            rise = maximum.point.deviance - self.fit.maximum.point.deviance
            # An unfinished fit still bounds the profile from above.
            if maximum.converged or maximum.separation or rise < 1e-6 * self.reach**2:
                return maximum.point.deviance
        raise _UnsettledError

    def starts(self, change: float) -> list[Array]:
        value, cold = self.coef[self.column] + change, np.zeros(len(self.coef))
        cold[self.column] = value
        if not self.fit.maximum.separation:
            return [self.coef + change * self.trend, cold]
        # Coefficients that have run away keep their direction.
        scaled = self.coef * (value / self.coef[self.column] if self.infinite else 0.5)
        scaled[self.column] = value
        return [cold, scaled]
