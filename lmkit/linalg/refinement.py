"""Iterative refinement of least squares, to the exact solution's digits.

Each pass computes r = y - Xb and X'Wr in extended precision, and corrects b by (R'R)⁻¹X'Wr. These
corrected semi-normal equations need no Q, so a pass is a sum over blocks. The error shrinks by
about κ·ε a pass, however large the residuals are.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lmkit.arrays import EPSILON, Array, lengths
from lmkit.linalg.exact import Double, SlicedMatrix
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
    # The shift is taken off the gradient in doubles, which magnifies its rounding.
    offsets = abs(factor.shift * factor.r[:1, :1].sum()) * factor.unit_errors
    contraction = factor.error * max(1.0, offsets.max(initial=0.0))
    for _ in range(_MOST_PASSES):
        gradient, squares = measure(coef, exponent)
        effects = factor.project(gradient.high - factor.shift * gradient.high[:1])
        change = float(lengths(effects))
        if not change < before:  # rounding has the last word
            return coef, float(np.ldexp(np.sqrt(squares), exponent))
        coef = coef + factor.unshifted(factor.solve(np.ldexp(effects, exponent)))
        left = np.ldexp(contraction * change, exponent) * factor.unit_errors
        if (left <= EPSILON * abs(coef.high)).all() and change**2 <= squares / 2:
            break
        before = change / 2
    return coef, float(np.ldexp(np.sqrt(max(squares - change**2, 0.0)), exponent))
