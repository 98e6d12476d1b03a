"""What the rows leave unknown of the random effects, and so of any row's prediction."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse

from lmkit.arrays import Array
from lmkit.fitting.mixed.elimination import Elimination, product
from lmkit.fitting.mixed.products import GroupedRows, blocks

_DENSE_CELLS = 2_000_000


class Uncertainty:
    """Variances given the rows and the coefficients, for a dispersion of one."""

    def __init__(self, factor: Elimination) -> None:
        self.factor, self.plan = factor, factor.plan

    def of_effects(self) -> list[Array]:
        """For each grouping, the covariance of each group's effects."""
        return self.plan.gathered(self.factor.derivative(self.factor.core_inverse(), True)[1])[0]

    def of_rows(self, z: GroupedRows) -> tuple[Array, Array]:
        """The variance of each row's z'b, and how fast its mode falls with each border coefficient.

        A row may join groups that no fitted row joins. One of the code -1 has its whole variance.
        It is ‖L⁻¹Λ'z‖², by forward substitution on all the rows at once.
        """
        factor, plan, count = self.factor, self.plan, len(z.codes[0])
        variance, slopes, pending = np.zeros(count), np.zeros((count, factor.border)), []
        for codes, columns, size, root in zip(z.codes, z.columns, z.sizes, factor.roots):
            variance += (codes < 0) * np.square(root.T @ columns).sum(axis=0)
            seen = np.flatnonzero(codes >= 0)
            pending.append(blocks(columns[None, :, seen], seen, codes[seen], (count, size)))
        for grouping, (half, later, tail) in zip(plan.chain, self._steps):
            whitened = pending[grouping] @ half
            variance += whitened.power(2).sum(axis=1)
            slopes += whitened @ tail
            for other, reduced in later.items():
                pending[other] = pending[other] - whitened @ reduced
        if plan.crossed:
            rest = sparse.hstack([pending[other] for other in plan.crossed], "csr")
            step = max(_DENSE_CELLS // plan.width, 1)
            for rows in (slice(first, first + step) for first in range(0, count, step)):
                whitened = rest[rows] @ self._core
                variance[rows] += np.einsum("ij,ij->i", whitened, whitened)
                slopes[rows] += whitened @ factor.factor[plan.width :, : plan.width].T
        return variance, slopes

    @cached_property
    def _steps(self) -> list[tuple[Any, dict[int, Any], Array]]:
        """For each grouping of the chain, ΛL⁻ᵀ; and L⁻¹Λ'C for each later one and the border."""
        factor, plan, steps = self.factor, self.plan, []
        for grouping, holders, level in zip(plan.chain, plan.holders, factor.levels):
            size, reduced = plan.sizes[grouping], product(level.half, level.side)
            groups, later = np.arange(size), {}
            for at, columns, parents in holders:
                sizes = size, plan.sizes[plan.chain[at]]
                later[plan.chain[at]] = blocks(reduced[:, columns], groups, parents, sizes)
            if plan.crossed:
                links = plan.crossing.matrix(factor.on_links(level.half, factor.links))
                later = {other: links[:, span] for other, span in plan.spans.items()}
            half = blocks(level.half.transpose(1, 0, 2), groups, groups, (size, size))
            steps.append((half, later, np.hstack(list(factor.tail(reduced))).T))
        return steps

    @cached_property
    def _core(self) -> Array:
        width = self.plan.width
        inverse = linalg.solve_triangular(
            self.factor.factor[:width, :width], np.eye(width), lower=True
        )
        return self.factor.scaled(inverse.T)
