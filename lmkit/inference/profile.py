"""Profile-likelihood intervals for a GLM's coefficients."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from lmkit.arrays import Array, lengths
from lmkit.core.state import State
from lmkit.design.blocks import Block, Rows
from lmkit.errors import ConvergenceWarning, DataError, FitError, LmkitError, listing, warn
from lmkit.fitting.glm.fit import Generalized
from lmkit.fitting.glm.separation import overlap
from lmkit.fitting.linear_programs import minimise
from lmkit.inference import tails

_MOST_DOUBLINGS = 40


class _UnsettledError(Exception):
    """A fit along the profile did not converge."""


def profile_limits(fit: Generalized, unshifted: Rows, column: int, reach: float) -> list[float]:
    """The values of a coefficient at which the root of the rise in deviance is `reach`.

    A limit is infinite if the deviance never rises that far, and NaN if it cannot be found.
    `unshifted` are the same rows with no shift, in which the intercept is itself.
    """
    profile, limits = _Profile(_informative(fit, column), unshifted, column, reach), []
    for side in (-1, 1):
        try:
            limits.append(profile.limit(side))
        except _UnsettledError:
            limits.append(math.nan)
    return limits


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


class _Profile:
    """The deviance as a function of one coefficient, measured from `origin` in steps of `unit`."""

    def __init__(self, fit: Generalized, unshifted: Rows, column: int, reach: float) -> None:
        self.fit, self.column, self.reach = fit, column, reach
        factor, coef = fit.maximum.point.factor, fit.maximum.coef
        raw = column == 0 and unshifted.layout.design.intercept
        self.rows = unshifted if raw else None
        self.coef = factor.unshifted(coef) if raw else coef
        self.free = factor.kept[factor.kept != column]
        separation = fit.maximum.separation
        # An estimate that has run away is no place to start from, nor its error a step to take.
        self.runaway = separation is not None and column in separation.columns
        factor = fit.structure if separation else factor
        self.origin = 0.0 if self.runaway else self.coef[column]
        self.unit = reach * factor.unit_errors[column]
        # To first order the other coefficients follow their regression on this one.
        root = factor.root if raw else factor.inverse
        self.trend = root @ (root[column] / factor.unit_errors[column]) / factor.unit_errors[column]
        self.known = {} if self.runaway else {0.0: -1.0}

    def limit(self, side: int) -> float:
        from scipy.optimize import brentq

        if self.runaway and _recedes(self.fit, self.column, side):
            return side * math.inf
        inside = self.excess(0.0) < 0
        near, far = 0.0, 1.1 * (side if inside else -side)
        for _ in range(_MOST_DOUBLINGS):
            if (self.excess(far) < 0) != inside:
                return float(self.origin + self.unit * brentq(self.excess, near, far, xtol=1e-7))
            near, far = far, 2 * far
        return side * math.inf if inside else math.nan

    def excess(self, distance: float) -> float:
        """The root of the rise in deviance over `reach`, less one. It is nearly linear."""
        if distance not in self.known:
            rise = self.rise(self.origin + distance * self.unit)
            self.known[distance] = min(math.sqrt(max(rise, 0.0)) / self.reach - 1, 1e3)
        return self.known[distance]

    def rise(self, value: float) -> float:
        for start in self.starts(value):
            start[self.column] = value
            try:
                maximum = self.fit.refit(self.free, start, self.rows)
            except FitError:
                if self.fit.likelihood.family.bounded:  # no valid mean has this coefficient
                    return math.inf
                continue
            if maximum.converged or (maximum.separation and maximum.separation.final):
                return maximum.point.deviance - self.fit.maximum.point.deviance
        raise _UnsettledError

    def starts(self, value: float) -> list[Array]:
        level = value * self.trend  # which changes η as little as the others can make it
        if not self.fit.maximum.separation:
            return [self.coef + (value - self.origin) * self.trend, level]
        return [level, self.coef * (value / self.coef[self.column] if self.runaway else 0.5)]


def _recedes(fit: Generalized, column: int, side: int) -> bool:
    """Whether the coefficient can run to that infinity while no row's fit gets worse."""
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


def profile_intervals(state: State, fit: Generalized, scale: float, level: float) -> Array:
    """The limits of each coefficient of a GLM, whose dispersion is scale²."""
    frame, kept = state.model.frame, state.factor.kept
    if not frame.readable:
        raise DataError(
            'A profile needs the rows that the model was fitted to. Use ⟦method="wald"⟧.'
        )
    if not (fit.maximum.converged or fit.maximum.separation):
        raise LmkitError("A profile starts from the maximum. Refit with a higher ⟦max_iter⟧.")
    frame.verify()
    reach, unshifted = (
        tails.critical_value(level, math.inf) * scale,
        frame.with_design(frame.design),
    )
    limits = np.full((len(state.coef), 2), np.nan)
    for column in kept:
        limits[column] = profile_limits(fit, unshifted, column, reach)
    if lost := [frame.design.names[at] for at in kept if np.isnan(limits[at]).any()]:
        problem = f"The profile of {listing(lost)} did not converge, so a limit is NaN."
        warn(ConvergenceWarning(f'{problem} Raise ⟦max_iter⟧, or use ⟦method="wald"⟧.'))
    return limits
