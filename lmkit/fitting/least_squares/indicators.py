"""Least squares for every class's indicator, from one factorization."""

from __future__ import annotations

import numpy as np

from lmkit.arrays import Array
from lmkit.design.blocks import Block, Rows
from lmkit.fitting.classes.counts import ClassCounts
from lmkit.fitting.least_squares.solve import LeastSquares
from lmkit.linalg.factor import SmallFactor

# Up to this condition, the seminormal equations with one correction are as accurate as QR.
MOST_CONDITION = 1e4


def indicator_fits(rows: Rows, tally: ClassCounts, factor: SmallFactor) -> list[LeastSquares]:
    """Solve R'R β = X'Wy for all the classes at once, then again for what that leaves."""

    def left_by(coef: Array) -> tuple[Array, Array]:
        def summarise(block: Block) -> tuple[Array, Array]:
            residuals = (block.response == tally.values[:, None]) - block.times(coef).T
            residuals[:, block.prior == 0] = 0.0
            weighted = residuals * block.prior
            products = np.array([block.transpose_times(each) for each in weighted]).T
            return products, np.einsum("ij,ij->i", weighted, residuals)

        products, squares = rows.fold(summarise)
        effects = factor.project(products)
        return coef + factor.solve(effects), squares - np.square(effects).sum(axis=0)

    shifted, squares = left_by(left_by(np.zeros((len(factor.shift), tally.size)))[0])
    count = int(tally.rows.sum())
    residuals = np.sqrt(np.maximum(squares, 0.0)) * (count > factor.rank)
    return [
        LeastSquares(factor, factor.unshifted(coef), 0.0, coef, factor.r @ coef, residual, count)
        for coef, residual in zip(shifted.T, residuals.tolist())
    ]
