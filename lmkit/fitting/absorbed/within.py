"""Take absorbed groups out of some columns, which makes their fit an ordinary one.

By the Frisch-Waugh-Lovell theorem, the slopes of a fit with dummies D are those of the columns
X̃ = X - DΓ that the dummies leave. One pass sums D'WD and D'WX, and another makes the R of X̃.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from lmkit.arrays import Array, lengths
from lmkit.design.blocks import Block, Rows
from lmkit.design.frame import Frame
from lmkit.errors import overflow
from lmkit.fitting.absorbed.inverse import Inverse
from lmkit.fitting.absorbed.links import pairs_of
from lmkit.fitting.absorbed.schur import Redundancy, Schur
from lmkit.linalg.factor import SmallFactor, aliasing_floors
from lmkit.linalg.householder import Triangle

# Gives a block's columns, newly made; their weights; and any summary to merge in the same pass.
Columns = Callable[[Block], tuple[Array, Array, Any]]
# An iteration corrects its own errors, so each of its solutions need only gain this much.
_FORCING = 1e-4


@dataclass(frozen=True, eq=False)
class Within:
    """What the groups explain of some columns, under one set of weights.

    Attributes:
        explained: Γ = (D'WD)⁻D'WX.
        system: D'WD.
        means: Those of the columns under the first weights of a fit, as are their `spreads`.
    """

    explained: Array
    system: Schur
    redundancy: Redundancy
    means: Array
    spreads: Array

    def of(self, columns: slice) -> Within:
        """Only some of the columns."""
        own = self.explained[:, columns], self.system, self.redundancy
        return Within(*own, self.means[columns], self.spreads[columns])

    def columns(self, block: Block) -> Array:
        """X̃."""
        return _less(block, block.matrix(), self.explained)

    @cached_property
    def inverse(self) -> Inverse:
        """(D'WD)⁻."""
        return Inverse(self.system, self.redundancy.rank * self.redundancy.exact)

    def between(self) -> Array:
        """What the groups add to X̃'WX̃ in the sums of squares of X about its mean."""
        system, centred = self.system, self.explained.copy()
        sums, spans = system.totals.copy(), system.groups.spans
        for at in range(len(system.groups.terms), len(spans)):  # a slope's total is of squares
            sums[spans[at]] = system.tables[system.first, at].sum(axis=0)
        centred[system.head] -= sums @ centred / system.weight
        total = (centred.T * system.totals) @ centred
        for (one, other), table in system.tables.items():
            crossed = centred[spans[one]].T @ (table @ centred[spans[other]])
            total += crossed + crossed.T
        return total

    def with_effects(self, slopes: Array, effects: Array | float = 0.0) -> Array:
        """The coefficients of [X D] that give X̃ @ slopes + D @ effects."""
        return np.concatenate([slopes, effects - self.explained @ slopes])

    def solve(self, factor: SmallFactor, products: Array, size: float) -> Array:
        """The fit of a vector v by [X D], from its products [X D]'Wv. `size` is about ‖√W v‖."""
        slopes, totals = np.split(products, [self.explained.shape[1]])
        effects = self.system.solve(totals[:, None], np.array([size]), _FORCING)[:, 0]
        slopes = factor.solve(factor.project(slopes - totals @ self.explained))
        return self.with_effects(slopes, effects)

    def floors(self, shift: Array, tol: float) -> Array:
        """How much must be left of each column for it not to be aliased."""
        root = np.sqrt(self.system.weight)
        # Effects are found by iteration, whose error must not pass for variation.
        tol = max(tol, 1e-10)
        return aliasing_floors(root * self.spreads, root * (abs(self.means) + abs(shift)), tol)


class Swept(NamedTuple):
    """Some columns with the groups taken out: how, the R of √W X̃, and the pass's other sums."""

    within: Within
    r: Array
    sums: Any


def sweep(rows: Rows, columns: Columns, near: Within | None = None, gram: bool = False) -> Swept:
    """Take the groups out of the columns: in full, or as a step of an iteration from `near`.

    With `gram`, R may come from sums of squares where that loses no more than three digits.
    """
    if near:
        return _swept(rows, columns, near, _FORCING, True)
    first = _swept(rows, columns, None, 0.0, gram)
    system, spreads = first.within.system, first.within.spreads
    # The error in Γ shows where the groups explain nearly all of a column, and in light groups.
    cancelled = (lengths(first.r) < 1e-3 * np.sqrt(system.weight) * spreads).any()
    return _swept(rows, columns, first.within, 0.0, False) if cancelled or system.uneven else first


def _swept(
    rows: Rows, columns: Columns, near: Within | None, forcing: float, by_gram: bool
) -> Swept:
    loose = isinstance(rows, Frame) and rows.in_memory

    def first_pass(block: Block) -> tuple[Any, ...]:
        x, weights, sums = columns(block)
        weighted = (_less(block, x, near.explained) if near else x) * weights[:, None]
        moments = weighted.sum(axis=0), np.dot(weighted.T, x)
        right = np.array([block.totals(column) for column in weighted.T])
        return (
            moments,
            right,
            block.totals(weights, True),
            pairs_of(block, weights, loose),
            sums,
        )

    def second_pass(block: Block) -> Triangle:
        x, weights, _ = columns(block)
        return Triangle.of(_less(block, x, within.explained) * np.sqrt(weights)[:, None])

    (total, gram), right, totals, pairs, sums = rows.fold(first_pass, full=True)
    right, squares = right.reshape(len(gram), len(totals)), gram.diagonal()
    if not np.isfinite(squares).all() or ((squares < 1e-280) & (total != 0)).any():
        raise overflow()
    system = Schur(rows.groups, totals, pairs, near.system if near else None)
    del pairs
    sizes = np.sqrt(squares)
    # What is left of a column that the groups explain wholly is rounding, and needs no digits.
    least = 1e-6 * np.sqrt(system.weight) * near.spreads if near else 0.0
    change = system.solve(np.ascontiguousarray(right.T), np.maximum(sizes, least), forcing)
    change = np.asfortranarray(change)
    if near:
        within = replace(near, explained=change + near.explained, system=system)
    else:
        means = total / system.weight
        spreads = np.sqrt(np.maximum(squares / system.weight - np.square(means), 0.0))
        within = Within(change, system, system.redundancy(), means, spreads)
    if by_gram and sizes.all():  # where X'WX - Γ'D'WX is well conditioned, its root spares a pass
        between = right @ change
        scaled = (gram - (between + between.T) / 2) / np.outer(sizes, sizes)
        if np.isfinite(scaled).all() and np.linalg.eigvalsh(scaled).min(initial=1.0) > 1e-3:
            return Swept(within, np.linalg.cholesky(scaled).T * sizes, sums)
    r = rows.fold(second_pass, full=True).r
    if near and not (lengths(r) <= 1.01 * np.maximum(sizes, least)).all():
        # Weights so uneven that the solution made things worse, as under separation.
        within, system.converged = replace(near, system=system), False
        r = rows.fold(second_pass, full=True).r
    return Swept(within, r, sums)


def _less(block: Block, x: Array, explained: Array) -> Array:
    """X - DΓ, in place."""
    for column, effects in zip(x.T, explained.T):
        column -= block.effects(effects)
    return x
