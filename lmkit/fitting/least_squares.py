"""Weighted least squares."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from lmkit.arrays import EPSILON, Array, lengths
from lmkit.errors import FitError
from lmkit.fitting.backends import AUTO_ERROR, Backend, Reduction, Weighted
from lmkit.formula.blocks import Block, Rows
from lmkit.formula.frame import middle
from lmkit.linalg.exact import Double
from lmkit.linalg.factor import SmallFactor
from lmkit.linalg.refinement import Misfit, misfit, refine


@dataclass(frozen=True, eq=False)
class LeastSquares:
    """A least-squares fit. Aliased columns have coefficients of zero.

    Attributes:
        origin: What was taken off the response, as the shift was off the columns.
        shifted_coef: The coefficients of the shifted columns for the response less `origin`.
        effects: Q' times that response.
        residual: The length of the weighted residuals.
        count: The number of rows with positive weight.
    """

    factor: SmallFactor
    coef: Array
    origin: float
    shifted_coef: Array
    effects: Array
    residual: float
    count: int

    def residuals(self, block: Block) -> Array:
        """y less the fit, free of the cancellation that large means would cause."""
        return (target(block) - self.origin) - block.times(self.shifted_coef)


def target(block: Block) -> Array:
    """What the columns are to explain: the response less any offset."""
    return block.response if block.offset is None else block.response - block.offset


def least_squares(rows: Rows, backend: Backend) -> LeastSquares:
    """Fit the rows. QR is always refined; Cholesky gets a second pass only if it needs one."""
    origin = 0.0
    if rows.layout.design.intercept:
        sample = rows.sample(255)
        origin = float(middle(target(sample), sample.weights))
    reduction = backend.reduce(rows, lambda b: Weighted(b.weights, target(b) - origin))
    factor, effects, residual, count, _ = reduction
    shifted = factor.solve(effects)
    if factor.method == "qr":
        coef, shifted, residual = _refined(rows, reduction, shifted, origin)
    else:
        if _cancels(reduction, shifted, origin):
            shifted, residual = _corrected(rows, factor, shifted, origin)
        coef = _unshifted(factor, shifted, origin)
    if not (np.isfinite(coef).all() and np.isfinite(residual)):
        raise FitError("The values are too extreme in size to fit in doubles. Rescale the columns.")
    residual = 0.0 if count == factor.rank else residual
    return LeastSquares(factor, coef, origin, shifted, effects, residual, count)


def _unshifted(factor: SmallFactor, shifted: Array, origin: float) -> Array:
    coef = factor.unshifted(shifted)
    coef[:1] += origin
    return coef


def _refined(
    rows: Rows, reduction: Reduction, shifted: Array, origin: float
) -> tuple[Array, Array, float]:
    def measure(coef: Double, exponent: int) -> Misfit:
        return rows.fold(
            lambda b: misfit(b.matrix(shifted=False), target(b), b.weights, coef, exponent), True
        )

    factor = reduction.factor
    unit = float(np.hypot(lengths(reduction.effects), reduction.residual))
    coef, residual = refine(factor, _unshifted(factor, shifted, origin), unit, measure)
    shifted = coef.high.copy()
    if rows.layout.design.intercept and np.isfinite(parts := coef.dot(factor.shift)).all():
        shifted[0] = math.fsum([coef.high[0], coef.low[0], *parts, -origin])
    return coef.high, shifted, residual


def _cancels(reduction: Reduction, shifted: Array, origin: float) -> bool:
    """Whether rounding in the Gram matrix shows in the residual sum or in a coefficient."""
    factor, residual = reduction.factor, reduction.residual
    size = lengths(factor.column_lengths * shifted)
    if not 10 * EPSILON * size**2 < AUTO_ERROR * residual**2:
        return True
    errors = 10 * EPSILON * size * factor.condition * factor.unit_errors
    standard_errors = factor.unit_errors * residual / np.sqrt(reduction.rows)
    coef = _unshifted(factor, shifted, origin)
    return bool((errors > AUTO_ERROR * np.maximum(abs(coef), standard_errors)).any())


def _corrected(
    rows: Rows, factor: SmallFactor, shifted: Array, origin: float
) -> tuple[Array, float]:
    """One step of refinement in doubles, with the residual sum taken from the residuals."""
    unit = float(lengths(factor.column_lengths * shifted)) or 1.0

    def summarise(block: Block) -> tuple[Array, float]:
        residuals = ((target(block) - origin) - block.times(shifted)) / unit
        weighted = residuals if block.weights is None else residuals * block.weights
        return block.transpose_times(weighted), np.dot(weighted, residuals)

    gradient, squares = rows.fold(summarise)
    effects = factor.project(gradient)
    residual = unit * np.sqrt(max(squares - effects @ effects, 0.0))
    return shifted + factor.solve(unit * effects), float(residual)
