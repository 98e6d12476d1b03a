"""A GLM's deviance as a function of one coefficient."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from lmkit.arrays import Array, lengths
from lmkit.design.blocks import Block, Rows
from lmkit.errors import FitError
from lmkit.fitting.glm.fit import Generalized
from lmkit.fitting.glm.separation import overlap
from lmkit.fitting.linear_programs import minimise


def _informative(fit: Generalized, column: int) -> Generalized:
    """For a finite coefficient under separation, the ordinary fit to the rows that bear on it."""
    separation = fit.maximum.separation
    if separation is None or column in separation.columns:
        return fit
    if (found := overlap(fit.likelihood, separation)) is None:
        return fit
    likelihood, factor = found
    rest = replace(fit, likelihood=likelihood, structure=factor)
    maximum = rest.refit(factor.kept, factor.solve(factor.r @ fit.maximum.coef))
    return replace(rest, maximum=maximum) if maximum.converged else fit


class GeneralizedProfile:
    """`unshifted` are the same rows with no shift, in which the intercept is itself."""

    def __init__(self, fit: Generalized, unshifted: Rows, column: int) -> None:
        self.fit, self.column = (fit := _informative(fit, column)), column
        factor, coef = fit.maximum.point.factor, fit.maximum.coef
        raw = column == 0 and unshifted.layout.design.intercept
        self.rows = unshifted if raw else None
        self.coef = factor.unshifted(coef) if raw else coef
        self.free = factor.kept[factor.kept != column]
        separation = fit.maximum.separation
        # An estimate that has run away is no place to start from, nor its error a step to take.
        self.peaked = separation is None or column not in separation.columns
        factor = fit.structure if separation else factor
        self.origin = self.coef[column] if self.peaked else 0.0
        self.unit = factor.unit_errors[column]
        # To first order the other coefficients follow their regression on this one.
        root = factor.root if raw else factor.inverse
        self.trend = root @ (root[column] / factor.unit_errors[column]) / factor.unit_errors[column]
        if within := fit.likelihood.within if separation else fit.maximum.point.within:
            self.trend = within.with_effects(self.trend)

    def recedes(self, side: int) -> bool:
        """Whether the coefficient can run to that infinity while no row's fit gets worse."""
        return not self.peaked and _recedes(self.fit, self.column, side)

    def rise(self, value: float) -> float:
        """The least deviance with this value, less the fit's. NaN if that was not reached."""
        for start in self._starts(value):
            start[self.column] = value
            try:
                maximum = self.fit.refit(self.free, start, self.rows)
            except FitError:
                if self.fit.likelihood.family.bounded:  # no valid mean has this coefficient
                    return math.inf
                continue
            if maximum.converged or (maximum.separation and maximum.separation.final):
                return maximum.point.deviance - self.fit.maximum.point.deviance
        return math.nan

    def _starts(self, value: float) -> list[Array]:
        level = value * self.trend  # which changes η as little as the others can make it
        if not self.fit.maximum.separation:
            return [self.coef + (value - self.origin) * self.trend, level]
        return [level, self.coef * (0.5 if self.peaked else value / self.coef[self.column])]


def _recedes(fit: Generalized, column: int, side: int) -> bool:
    likelihood, factor = fit.likelihood, fit.structure

    def constraints(block: Block) -> tuple[Array, Array]:
        outcomes, x = likelihood.outcomes(block), block.times(factor.inverse)
        counts = (outcomes.prior > 0) & x.any(axis=1)
        x = x[counts] / lengths(x[counts], axis=1)[:, None]
        escapes = likelihood.family.escapes(outcomes.y[counts])
        matrix = np.vstack([-x[escapes >= 0], x[escapes <= 0]])
        return matrix, np.zeros(len(matrix))

    gain = side * factor.root[column] / factor.unit_errors[column]
    direction = minimise(likelihood.rows, -gain, [(-1, 1)] * factor.rank, constraints)
    return direction is not None and bool(gain @ direction > 1e-6)
