"""X'WX from blocks: BLAS on the dense columns, and counts over the codes of wide factors."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from lmkit.arrays import EPSILON, Array
from lmkit.design.blocks import Block
from lmkit.design.layout import Group, Layout
from lmkit.linalg.exact import leading_bits, spare_bits
from lmkit.linalg.products import inner_products

# The error of BLAS's sum over a block, in units of ε, when the terms repeat and so round alike.
_BLAS_DRIFT = 100.0


class GramSums(NamedTuple):
    """The mergeable parts of a Gram matrix, before contrasts are applied.

    Attributes:
        dense: The Gram matrix of the dense columns, and the response if there is one.
        crossed: For each group, the sum of each of those columns in each cell.
        paired: For each pair of groups, the total weight in each pair of cells. Groups of the same
            factors share their cells, and have only the diagonal.
        joint: The sum of each column in each combination of the joint groups' cells. Its margins
            are still to be added to those sums, which is done once and not for every block.
    """

    dense: Array
    crossed: tuple[Any, ...]
    paired: tuple[Any, ...]
    joint: Array | float = 0.0


def gram_sums(
    block: Block, weights: Array | None, response: Array | None, careful: bool = False
) -> GramSums:
    """Summarise a block. `careful` sums are free of `drift`, at about three times the cost."""
    totals = _careful_totals if careful else np.bincount
    dense = block.take_dense()
    if response is None:
        dense = dense[:, :-1]
    else:
        dense[:, -1] = response
    roots = None if weights is None else np.sqrt(weights)
    if roots is not None:
        dense *= roots[:, None]
    products = _careful_products(dense) if careful else inner_products(dense)
    layout, groups, joint = block.layout, block.layout.groups, [] if careful else block.joint
    if groups and roots is not None:
        dense *= roots[:, None]
    crossed: list[Any] = [0.0] * len(groups)
    for at, group in enumerate(groups):
        if at not in joint:
            cells, multiplier = block.cells(at)
            sums = [totals(cells, _times(x, multiplier), group.cells) for x in dense.T]
            crossed[at] = np.array(sums)
    paired: list[Any] = []
    for a, b in itertools.combinations_with_replacement(range(len(groups)), 2):
        alike = groups[a].factors == groups[b].factors
        if a in joint and b in joint and (a == b or not alike):
            paired.append(0.0)
        elif a == b and not groups[a].multipliers and layout.design.intercept:
            paired.append(crossed[a][0])  # the cells' weights are their sums of the intercept
        else:
            (cells, first), (others, second), size = block.cells(a), block.cells(b), groups[a].cells
            if not alike:
                cells, size = cells * groups[b].cells + others, size * groups[b].cells
            paired.append(totals(cells, _times(weights, _times(first, second)), size))
    table = block.joint_totals(dense.T) if joint else 0.0
    return GramSums(products, tuple(crossed), tuple(paired), table)


def with_margins(layout: Layout, sums: GramSums) -> GramSums:
    """The same sums, with the joint table spread over those of its groups and their pairs."""
    table, groups, joint = sums.joint, layout.groups, layout.joint
    if not isinstance(table, np.ndarray):
        return sums
    crossed, paired = list(sums.crossed), list(sums.paired)
    for at in joint:
        crossed[at] = crossed[at] + layout.margin(table, at)
    for at, (a, b) in enumerate(itertools.combinations_with_replacement(range(len(groups)), 2)):
        if a in joint and b in joint and (a == b or groups[a].factors != groups[b].factors):
            paired[at] = paired[at] + layout.margin(table[:1], a, b)[0]
    return GramSums(sums.dense, tuple(crossed), tuple(paired))


def _times(first: Array | None, second: Array | None) -> Array | None:
    """A product in which None stands for ones."""
    return second if first is None else first if second is None else first * second


def _careful_products(x: Array) -> Array:
    """With X = H + L, X'X = H'H + M'L + L'M for M = H + L/2. H is so short that H'H is exact."""
    high = leading_bits(x, spare_bits(len(x)) // 2)
    low = x - high
    mixed = np.dot((high + low / 2).T, low)
    return np.dot(high.T, high) + (mixed + mixed.T)


def _careful_totals(cells: Array, values: Array | None, size: int) -> Array:
    if values is None:
        return np.bincount(cells, None, size)
    high = leading_bits(values, spare_bits(len(values)))
    return np.bincount(cells, high, size) + np.bincount(cells, values - high, size)


def drift(layout: Layout, sums: GramSums, count: int) -> Array:
    """For each column, the relative error that plain sums over `count` rows may come to.

    Rounding errors mostly cancel, but those of repeated values add up: to about mε/8 in a running
    sum of m terms. A cell's total is one such sum over its rows in a block.
    """
    errors = np.full(layout.design.width, _BLAS_DRIFT)
    for group, totals in zip(layout.groups, _cell_totals(layout, sums)):
        if totals.any():
            longest = min(count, layout.block_rows(False)) * (totals.max() / totals.sum())
            errors[group.columns] = max(_BLAS_DRIFT, longest / 8)
    return EPSILON * errors


def _cell_totals(layout: Layout, sums: GramSums) -> list[Array]:
    pairs = itertools.combinations_with_replacement(layout.groups, 2)
    return [totals for (a, b), totals in zip(pairs, with_margins(layout, sums).paired) if a is b]


def baselines(layout: Layout, sums: GramSums) -> dict[Group, int]:
    """The heaviest level of each wide main effect whose contrasts stand beside an intercept.

    Dummies for the other levels span the same space with the intercept. They are well conditioned,
    whereas the dummies that leave out a rare level nearly add up to the intercept.
    """
    return {
        group: int(totals.argmax())
        for group, totals in zip(layout.groups, _cell_totals(layout, sums))
        if layout.design.intercept
        and not group.multipliers
        and len(group.columns) == group.cells - 1
    }


def rebased(layout: Layout, levels: dict[Group, int]) -> list[Group]:
    """The layout's groups, with those in `levels` coded by dummies for all but that level."""

    def recoded(group: Group) -> Group:
        others = np.delete(np.arange(group.cells), levels[group])
        return replace(group, coding=sparse.csr_array(sparse.identity(group.cells))[:, others])

    return [recoded(group) if group in levels else group for group in layout.groups]


def restored(root: Array, levels: dict[Group, int]) -> Array:
    """A root of the design's own Gram matrix, from that of the rebased one.

    With dummies dⱼ and baseline b, the contrasts C give the columns 1·C[b] + Σ dⱼ (C[j] - C[b]).
    """
    root = root.copy()
    for group, level in levels.items():
        coding = group.coding.toarray()
        steps = np.delete(coding, level, axis=0) - coding[level]
        root[:, group.columns] = root[:, :1] * coding[level] + root[:, group.columns] @ steps
    return root


def assemble(layout: Layout, sums: GramSums, groups: Sequence[Group] | None = None) -> Array:
    """The Gram matrix in the design's order, with the response last if there is one.

    `groups` may code the layout's groups in another way.
    """
    groups, width = groups or layout.groups, layout.design.width
    if not groups:
        return sums.dense
    sums = with_margins(layout, sums)
    extra = len(sums.dense) - len(layout.dense_columns)
    dense = np.append(layout.dense_columns, np.arange(width, width + extra))
    gram = np.empty((width + extra,) * 2)

    def place(rows: Array, columns: Array, values: Array) -> None:
        gram[np.ix_(rows, columns)] = values
        gram[np.ix_(columns, rows)] = values.T

    place(dense, dense, sums.dense)
    for group, crossed in zip(groups, sums.crossed):
        place(dense, group.columns, (group.transposed @ crossed.reshape(-1, group.cells).T).T)
    for (a, b), totals in zip(itertools.combinations_with_replacement(groups, 2), sums.paired):
        if a.factors == b.factors:
            weighted = b.coding.multiply(totals[:, None])
            place(a.columns, b.columns, (a.transposed @ weighted).toarray())
        else:
            by_cell = (b.transposed @ totals.reshape(a.cells, -1).T).T
            place(a.columns, b.columns, a.transposed @ by_cell)
    return gram
