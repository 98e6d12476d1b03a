"""Iterative refinement of least squares, to the exact solution's digits.

Each pass computes r = y - Xb and X'Wr in extended precision, and corrects b by (R'R)⁻¹X'Wr. These
corrected semi-normal equations need no Q, so a pass is a sum over blocks. The error shrinks by
about κ·ε a pass, however large the residuals are.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lmkit.arrays import EPSILON, Array, lengths
from lmkit.linalg.exact import Double, SlicedMatrix, two_product
from lmkit.linalg.factor import SmallFactor

_MOST_PASSES = 10


class Misfit(NamedTuple):
    """X'Wr and r'Wr over some rows, with r in units of 2^exponent so that nothing overflows."""

    gradient: Double
    squares: float


def misfit(x: Array, y: Array, weights: Array | None, coef: Double, exponent: int) -> Misfit:
    """Measure how a block of rows misses the normal equations. `x` is overwritten."""
    if weights is not None and not weights.all():  # wild values there must not set the scale
        x, y, weights = x[weights > 0], y[weights > 0], weights[weights > 0]
    sliced = SlicedMatrix(x)
    residuals = (sliced.times(-coef) + y).scaled(-exponent)
    weighted = residuals if weights is None else residuals * weights
    return Misfit(sliced.transpose_times(weighted), float(np.dot(weighted.high, residuals.high)))


def refine(
    factor: SmallFactor, start: Array, unit: float, measure: Callable[[Double, int], Misfit]
) -> tuple[Double, float]:
    """Refine unshifted coefficients. Returns them, and the length of the residuals.

    Args:
        unit: Roughly the length of the response.
        measure: The misfit over all rows, for these coefficients and this exponent.
    """
    exponent = int(np.frexp(unit)[1])
    coef, before = Double(start, np.zeros_like(start)), np.inf
    for _ in range(_MOST_PASSES):
        gradient, squares = measure(coef, exponent)
        effects = factor.project(_shifted_gradient(gradient, factor.shift))
        change = float(lengths(effects))
        if not change < before:  # rounding has the last word
            return coef, float(np.ldexp(np.sqrt(squares), exponent))
        coef = coef + _unshifted_step(factor.solve(np.ldexp(effects, exponent)), factor)
        left = np.ldexp(factor.error * change, exponent) * factor.unit_errors
        if (left <= EPSILON * abs(coef.high)).all() and change**2 <= squares / 2:
            break
        before = change / 2
    return coef, float(np.ldexp(np.sqrt(max(squares - change**2, 0.0)), exponent))


def _shifted_gradient(gradient: Double, shift: Array) -> Array:
    """(X - shift)'Wr. In doubles, large means would leave a rounding error that κ² magnifies."""
    if not shift.any():
        return gradient.high
    return (gradient + Double(gradient.high[:1], gradient.low[:1]) * -shift).high


def _unshifted_step(step: Array, factor: SmallFactor) -> Double:
    """A step for X, from one for X - shift. A rounded intercept would move every residual."""
    unshifted = Double(factor.unshifted(step), np.zeros_like(step))
    product = two_product(step, -factor.shift)
    parts = np.concatenate([step[:1], -unshifted.high[:1], product.high, product.low])
    if np.isfinite(abs(parts).sum()):
        unshifted.low[:1] = math.fsum(parts)
    return unshifted
