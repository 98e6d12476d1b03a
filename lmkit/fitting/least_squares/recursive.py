"""Recursive least squares, as a triangular factor into which new rows are reflected.

Updating (X'X)⁻¹ itself squares the condition, and drifts. Orthogonal updates do neither.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from lmkit.arrays import Array
from lmkit.design.blocks import Block, Rows
from lmkit.fitting.least_squares.solve import LeastSquares, from_triangle, origin_of, target

_PANEL_COLUMNS = 8
_STEP_ROWS = 2_000
# The most that R fades in one step. Reflecting a far lighter R would wipe out what it knows of a
# column that the new rows do not touch.
_LEAST_WEIGHT = 1e-2


@dataclass(frozen=True, eq=False)
class Recent:
    """The R factor of [X y] for a run of rows, of which each later one discounts all before it.

    Attributes:
        r: It is square, whatever the rank.
    """

    r: Array
    count: int
    forgetting: float

    def extended(self, rows: Array) -> Recent:
        """Take in further rows, at O(p²) each."""
        r, size = self.r, _STEP_ROWS
        if self.forgetting < 1:
            size = max(1, min(size, int(math.log(_LEAST_WEIGHT) / math.log(self.forgetting))))
        for first in range(0, len(rows), size):
            step = rows[first : first + size]
            if self.forgetting < 1:
                roots = self.forgetting ** (np.arange(len(step), -1, -1) / 2)
                r, step = r * roots[0], step * roots[1:, None]
            r = lapack.dtpqrt(0, min(len(r), _PANEL_COLUMNS), r, step)[0]
        return Recent(r, self.count + len(rows), self.forgetting)


@dataclass(frozen=True, eq=False)
class Recursion:
    """What stays the same as rows arrive.

    Attributes:
        shift: What the blocks take off the columns.
        origin: What is taken off the response.
        prior: The coefficients start at zero with V = prior·I; or, if None, with no information.
    """

    shift: Array
    origin: float
    intercept: bool
    forgetting: float
    prior: float | None
    tol: float

    @classmethod
    def of(cls, rows: Rows, forgetting: float, prior: float | None, tol: float) -> Recursion:
        """Centre the recursion on its first rows."""
        intercept = rows.layout.design.intercept
        return cls(rows.shift, origin_of(rows), intercept, forgetting, prior, tol)

    def start(self) -> Recent:
        """The factor of no rows. A prior is a row for each coefficient, saying that it is zero."""
        if self.prior is None:
            return Recent(np.zeros((len(self.shift) + 1,) * 2), 0, self.forgetting)
        r = np.diag(np.append(np.ones(len(self.shift)), 0.0))
        r[0] -= np.append(self.shift, self.origin)
        return Recent(r / math.sqrt(self.prior), 0, self.forgetting)

    def rows_of(self, block: Block) -> Array:
        """√w [X y], for the rows of positive weight."""
        rows = block.matrix(spare=1)
        rows[:, -1] = target(block) - self.origin
        if block.weights is None:
            return rows
        return (rows * np.sqrt(block.weights)[:, None])[block.weights > 0]

    def solved(self, state: Recent) -> LeastSquares:
        """The fit so far. Aliasing is decided afresh, since later rows may put an end to it."""
        priors = 0 if self.prior is None else len(self.shift)
        return from_triangle(
            state.r, self.shift, self.origin, self.intercept, self.tol, state.count, priors
        )

    def freedom(self, spare: Array) -> Array:
        """The degrees of freedom of so many more rows than coefficients, as they have faded.

        The deviance is a discounted sum of squared recursive residuals. This is the same sum of
        ones, so that s² is their weighted mean.
        """
        spare = np.maximum(spare, 0)
        if self.forgetting == 1:
            return spare
        return -np.expm1(spare * math.log(self.forgetting)) / (1 - self.forgetting)
