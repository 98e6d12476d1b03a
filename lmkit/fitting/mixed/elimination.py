"""The Cholesky factor of Λ'Z'WZΛ + I and its border, with its solves and its derivative.

The effects of a grouping are b = Λu, for standard normal u. With S the products of one group's
columns and C those with all that comes later, eliminating the group takes C'MC from the rest, where

    A = Λ'SΛ + I = LL',   M = ΛA⁻¹Λ'.

See Bates, Mächler, Bolker and Walker (2015). The derivative runs back through the same steps, and
yields the inverse wherever the products have an entry (Takahashi, Fagan and Chen, 1973).
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from lmkit.arrays import Array
from lmkit.data.fold import fold
from lmkit.fitting.mixed.plan import Plan, System
from lmkit.fitting.mixed.products import totals
from lmkit.linalg.products import inner_products


def product(left: Array, right: Array) -> Array:
    """left @ right, for each group."""
    return np.einsum("abg,bcg->acg", left, right)


def crossproduct(left: Array, right: Array) -> Array:
    """left' @ right, for each group."""
    return np.einsum("abg,acg->bcg", left, right)


def _inverse_root(matrices: Array) -> Array:
    """L⁻¹ for each group's LL' = matrix + I, by Gauss's elimination beside the identity."""
    width = len(matrices)
    work = np.zeros((width, 2 * width, matrices.shape[2]))
    work[:, :width] = matrices
    for at in range(width):
        row = work[at, at : width + at + 1]
        row[0] += 1
        row[-1] = 1
        row /= np.sqrt(row[0])
        if at + 1 < width:
            work[at + 1 :, at : width + at + 1] -= row[1 : width - at, None] * row
    return work[:, width:]


class Level(NamedTuple):
    """A grouping of the chain: S, C, L⁻¹ and L⁻¹Λ', once the finer ones are eliminated."""

    own: Array
    side: Array
    inverse: Array
    half: Array


class Elimination:
    """The factor at given `roots`, which are the Λ of each grouping.

    Attributes:
        logdet: log |Λ'Z'WZΛ + I|, which is NaN if the factor does not exist.
        factor: The lower factor of the core. Its last rows are that of B'V⁻¹B, for the border B
            and V = W⁻¹ + ZΛΛ'Z'.
    """

    def __init__(self, plan: Plan, system: System, roots: Sequence[Array]) -> None:
        self.plan, self.links, self.roots, self.levels = plan, system.links, roots, list[Level]()
        rows, core, crossed = list(system.rows), system.core.copy(), plan.width
        self.border, self.logdet = len(core) - crossed, 0.0
        for at, (grouping, holders) in enumerate(zip(plan.chain, plan.holders)):
            own, side = np.split(rows[at], [plan.widths[grouping]], axis=1)
            self.levels.append(level := Level(own, side, np.empty(own.shape), np.empty(own.shape)))
            logdet, from_core, from_rows = fold(partial(self._eliminated, at), plan.pieces[at])
            self.logdet += logdet
            core[crossed:, crossed:] -= from_core
            for (later, _, _), taken in zip(holders, from_rows):
                rows[later] = rows[later] - taken
        if crossed:
            links, reduced = self.on_links(level.half, self.links), product(level.half, level.side)
            core[:crossed, :crossed] -= plan.crossing.gram(links)
            core[crossed:, :crossed] -= np.hstack(list(reduced)) @ plan.crossing.matrix(links)
            core[:crossed, crossed:] = core[crossed:, :crossed].T
            self._half_scaled = self.scaled(core, transposed=True)
            core = self._scaled_columns(self._half_scaled.copy(), transposed=True)
            core[np.arange(crossed), np.arange(crossed)] += 1
        self.factor: Array
        self.factor, failed = (
            lapack.dpotrf(core.T, lower=1, overwrite_a=1) if len(core) else (core, 0)
        )
        self.logdet += (
            np.nan if failed else 2 * float(np.log(self.factor.diagonal()[:crossed]).sum())
        )

    def _eliminated(self, at: int, groups: slice) -> tuple[float, Array, tuple[Array, ...]]:
        """Factorize some groups. Gives Σ log |A|, and C'MC in the border and in later groupings."""
        plan, level, root = self.plan, self.levels[at], self.roots[self.plan.chain[at]]
        inverse = _inverse_root(root.T @ (root.T @ level.own[..., groups]).transpose(1, 0, 2))
        level.inverse[..., groups], level.half[..., groups] = inverse, (half := root @ inverse)
        reduced, taken = product(half, level.side[..., groups]), []
        for later, columns, parents in plan.holders[at]:
            each = crossproduct(reduced[:, columns], reduced[:, columns.start :])
            taken.append(totals(each, parents[groups], plan.sizes[plan.chain[later]]))
        border = sum(inner_products(row.T) for row in self.tail(reduced))
        return -2 * float(np.log(inverse.diagonal()).sum()), np.asarray(border), tuple(taken)

    def tail(self, side: Array) -> Array:
        """The columns of the border, among those beside a grouping's own."""
        return side[:, side.shape[1] - self.border :]

    def on_links(self, matrices: Array, links: Array) -> Array:
        """Each group's matrix times its part of the crossing."""
        return np.einsum("abe,be->ae", matrices.take(self.plan.crossing.groups, axis=2), links)

    def scaled(self, matrix: Array, transposed: bool = False) -> Array:
        """Λ or Λ' times the rows of the core that belong to effects."""
        return self._scaled_columns(matrix.copy().T, transposed).T

    def _scaled_columns(self, matrix: Array, transposed: bool = False) -> Array:
        """The same for the columns, in place."""
        for grouping, span in self.plan.spans.items():
            root, part = (
                self.roots[grouping].T if transposed else self.roots[grouping],
                matrix[..., span],
            )
            if len(root) == 1:
                part *= root.item()
            else:
                part[:] = (root @ part.reshape(-1, len(root), self.plan.sizes[grouping])).reshape(
                    part.shape
                )
        return matrix

    def core_inverse(self, columns: int = 0) -> Array:
        """The inverse of the core with only so many columns of the border, padded with zeros."""
        size, inverse = self.plan.width + columns, np.zeros_like(self.factor)
        if size:
            inverse[:size, :size] = lapack.dpotri(self.factor[:size, :size], lower=1)[0]
            inverse = np.add(inverse, inverse.T, order="C")
            inverse.flat[:: len(inverse) + 1] /= 2
        return inverse

    def solve(self, right: Sequence[Array]) -> list[Array]:
        """(Λ'Z'WZΛ + I)⁻¹ @ right. Each grouping's part has a row for each of its columns."""
        plan, right, solution = self.plan, list(right), list(right)
        for grouping, holders, level in zip(plan.chain, plan.holders, self.levels):
            solution[grouping] = whitened = np.einsum("abg,bg->ag", level.inverse, right[grouping])
            if holders or plan.crossed:
                effects = np.einsum("abg,ag->bg", level.half, whitened)
            for later, columns, parents in holders:
                other, taken = (
                    plan.chain[later],
                    np.einsum("awg,ag->wg", level.side[:, columns], effects),
                )
                taken = totals(taken, parents, plan.sizes[other])
                right[other] = right[other] - self.roots[other].T @ taken
        if plan.crossed:
            links, core = plan.crossing.matrix(self.links), self.factor[: plan.width, : plan.width]
            rest = np.concatenate([right[other].ravel() for other in plan.crossed])
            rest -= self.scaled(effects.ravel() @ links, transposed=True)
            rest = lapack.dpotrs(core, rest, lower=1)[0]
            for other, span in plan.spans.items():
                solution[other] = rest[span].reshape(right[other].shape)
        for grouping, holders, level in list(zip(plan.chain, plan.holders, self.levels))[::-1]:
            whitened = solution[grouping]
            known = [(links @ self.scaled(rest)).reshape(whitened.shape)] if plan.crossed else []
            for later, columns, parents in holders:
                effects = self.roots[plan.chain[later]] @ solution[plan.chain[later]]
                known.append(np.einsum("awg,wg->ag", level.side[:, columns], effects[:, parents]))
            if known:
                whitened = whitened - np.einsum("abg,bg->ag", level.half, sum(known))
            solution[grouping] = np.einsum("abg,ag->bg", level.inverse, whitened)
        return solution

    def derivative(self, adjoint: Array, whole: bool = False) -> tuple[list[Array], System]:
        """The gradient in each Λ, and if `whole` in the products, of a criterion.

        That is the sum of log |A| over the chain and of a function of the core, whose gradient
        is the `adjoint`. If the criterion is `logdet`, its gradient in the products is the
        covariance of the effects given the rows.
        """
        plan, crossed = self.plan, self.plan.width
        gradients, rows, links = list(self.roots), [np.zeros(0)] * len(plan.chain), self.links
        for grouping, span in plan.spans.items():
            shape = len(adjoint), plan.widths[grouping], plan.sizes[grouping]
            both = (each[:, span].reshape(shape) for each in (self._half_scaled, adjoint))
            gradients[grouping] = 2 * np.einsum("nag,nbg->ab", *both)
        core = self._scaled_columns(self.scaled(adjoint)) if crossed else adjoint
        crossing = self._through_links(core) if crossed else None
        for at, level in reversed(list(enumerate(self.levels))):
            if at or whole:
                rows[at] = np.empty(
                    (len(level.own), len(level.own) + len(level.side[0]), level.own.shape[2])
                )
            step = partial(self._differentiated, at, core[crossed:, crossed:], rows, crossing)
            gradients[plan.chain[at]] = fold(step, plan.pieces[at])
        if crossing and whole:
            links = -self.on_links(crossproduct(level.half, level.half), crossing[0])
        return gradients, System(rows, links, core)

    def _differentiated(
        self,
        at: int,
        border: Array,
        rows: list[Array],
        crossing: Sequence[Array] | None,
        groups: slice,
    ) -> Array:
        """What some groups add to the gradient in Λ. It fills their `rows`, if those are wanted."""
        own, side, inverse, half = (each[..., groups] for each in self.levels[at])
        # U = CG and T = CGC', where G is the gradient in all that comes later.
        pulled = border @ self.tail(side)
        if holders := self.plan.holders[at]:
            pulled = np.pad(pulled, ((0, 0), (side.shape[1] - self.border, 0), (0, 0)))
        for later, columns, parents in holders:
            held = rows[later].take(parents[groups], axis=2)
            pulled[:, columns] += np.einsum("iwg,awg->aig", held, side[:, columns.start :])
            pulled[:, columns.stop :] += product(side[:, columns], held[:, len(held) :])
        if crossing:
            pulled += crossing[1][..., groups]
        quadratic = np.einsum("awg,bwg->abg", pulled, side)
        if crossing:
            quadratic += crossing[2][..., groups]
        covariance = crossproduct(half, half)
        moved = product(covariance, quadratic)
        if rows[at].size:
            rows[at][:, : len(own), groups] = covariance + product(moved, covariance)
            rows[at][:, len(own) :, groups] = -product(covariance, pulled)
        # d log |A| = 2 tr(A⁻¹Λ'S dΛ), and dM = (I - MS) d(ΛΛ') (I - SM).
        change = own - quadratic + product(own, moved)
        return 2 * np.einsum("abg,bcg->ac", change, crossproduct(half, inverse))

    def _through_links(self, core: Array) -> tuple[Array, Array, Array]:
        """What the crossed effects add to U on the links and on the border, and then to T."""
        crossing, crossed, side = self.plan.crossing, self.plan.width, self.levels[0].side
        links = crossing.times(self.links, core[:crossed, :crossed])
        beside = crossing.matrix(self.links) @ core[:crossed, crossed:]
        beside = beside.reshape(len(side), crossing.size, self.border).transpose(0, 2, 1)
        quadratic = totals(links[:, None] * self.links, crossing.groups, crossing.size)
        return links, beside, quadratic + np.einsum("awg,bwg->abg", side, beside)
