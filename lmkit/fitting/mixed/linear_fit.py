"""Fit a linear mixed model: one pass over the rows, and then only their cross-products."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from lmkit.arrays import Array, lengths
from lmkit.design.blocks import Block, Rows
from lmkit.design.random_columns import GroupColumns
from lmkit.fitting.least_squares.backends import Backend, Reduction, Weighted
from lmkit.fitting.least_squares.solve import origin_of, target
from lmkit.fitting.mixed.linear import LinearCriterion
from lmkit.fitting.mixed.plan import Plan
from lmkit.fitting.mixed.products import Products, grouped_rows
from lmkit.linalg.factor import SmallFactor


@dataclass(frozen=True, eq=False)
class LinearSums:
    """The rows, as cross-products about a fit.

    Attributes:
        products: Their border is X times the inverse of the `factor`, and the fit's residuals.
        shifted: The fit's coefficients, for the shifted columns and the response less `origin`.
        count: The number of rows with positive weight.
        log_weights: The sum of the logs of those weights.
    """

    products: Products
    factor: SmallFactor
    shifted: Array
    origin: float
    count: int
    log_weights: float

    @classmethod
    def of(cls, rows: Rows, groupings: Sequence[GroupColumns]) -> LinearSums:
        """About the fit of least squares, which comes from the same pass and finds any aliasing."""
        origin = origin_of(rows)

        def weigh(block: Block) -> Weighted:
            response = target(block) - origin
            counted = block if block.weights is None else block.take(np.flatnonzero(block.weights))
            border = [*counted.view().T, response if counted is block else target(counted) - origin]
            products = grouped_rows(groupings, counted).products(counted.weights, border)
            logs = 0.0 if counted.weights is None else float(np.log(counted.weights).sum())
            return Weighted(block.weights, response, (products, logs))

        # Z'X needs every column of X, and only QR's blocks are short enough to hold a wide one.
        reduction = Backend("qr" if rows.layout.groups else "auto").reduce(rows, weigh)
        if _cancelled(reduction):
            reduction = Backend("qr").reduce(rows, weigh)
        factor, effects, residual, count, (products, logs), _ = reduction
        shifted = factor.solve(effects)
        products = products._replace(pairs=tuple(each.pooled() for each in products.pairs))
        products = products.combined(_about(factor.inverse, shifted))
        gram = np.diag(np.append(np.ones(factor.rank), residual**2))
        return cls(products._replace(gram=gram), factor, shifted, origin, count, logs)

    def criterion(self, plan: Plan, restricted: bool) -> LinearCriterion:
        """That of REML, or of maximum likelihood."""
        whitening = 2 * float(np.log(abs(self.factor.triangle.diagonal())).sum())
        constant = restricted * whitening - self.log_weights
        return LinearCriterion(self.products, plan, self.count, restricted, constant)

    def generalized(self, upper: Array) -> LinearSums:
        """The same rows about the generalized least-squares fit, given R of the border's B'V⁻¹B."""
        inverse = linalg.solve_triangular(
            upper[:-1, :-1], np.eye(len(upper) - 1), check_finite=False
        )
        change = inverse @ upper[:-1, -1]
        return replace(
            self,
            products=self.products.combined(_about(inverse, change)),
            factor=replace(self.factor, r=upper[:-1, :-1] @ self.factor.r),
            shifted=self.shifted + self.factor.solve(change),
        )


def _cancelled(reduction: Reduction) -> bool:
    """Whether a residual sum that came from squares has lost more than six digits."""
    squared = reduction.factor.method != "qr"
    return squared and not reduction.residual > 1e-3 * lengths(reduction.effects)


def _about(whitening: Array, coef: Array) -> Array:
    """Takes [X y] to [X @ whitening, y - X @ coef]."""
    weights = np.zeros((len(coef) + 1, whitening.shape[1] + 1))
    weights[:-1, :-1], weights[:-1, -1], weights[-1, -1] = whitening, -coef, 1.0
    return weights


def variations(slopes: Array, root: Array, covariance: Array, df: int) -> Array:
    """How the whitened covariance of β changes with independent errors in the variances.

    `slopes` are its derivatives with σ profiled out, and `root` is that of those parameters'
    covariance. What is then left of log σ² is independent of them, and has the variance 2/df.
    """
    whitening = np.linalg.inv(np.linalg.cholesky(covariance[::-1, ::-1])[::-1, ::-1])
    changes = whitening @ np.tensordot(root.T, slopes, 1) @ whitening.T
    return np.concatenate([changes, math.sqrt(2 / df) * np.eye(len(covariance))[None]])
