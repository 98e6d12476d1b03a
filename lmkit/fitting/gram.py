"""X'WX from blocks: BLAS on the dense columns, and counts over the codes of wide factors."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from lmkit.arrays import Array
from lmkit.formula.blocks import Block
from lmkit.formula.layout import Layout

# BLAS's symmetric update packs its input, which for so few columns costs more than it saves.
_WIDEST_BY_COLUMNS = 4


class GramSums(NamedTuple):
    """The mergeable parts of a Gram matrix, before contrasts are applied.

    Attributes:
        dense: The Gram matrix of the dense columns, and the response if there is one.
        crossed: For each group, the sum of each of those columns in each cell.
        paired: For each pair of groups, the total weight in each pair of cells. Groups of the same
            factors share their cells, and have only the diagonal.
    """

    dense: Array
    crossed: tuple[Array, ...]
    paired: tuple[Array, ...]


def gram_sums(block: Block, weights: Array | None, response: Array | None) -> GramSums:
    """Summarise a block."""
    dense = block.take_dense()
    if response is None:
        dense = dense[:, :-1]
    else:
        dense[:, -1] = response
    roots = None if weights is None else np.sqrt(weights)
    if roots is not None:
        dense *= roots[:, None]
    groups = block.layout.groups
    parts = [(cells, _times(multiplier, roots)) for cells, multiplier in block.cells()]
    crossed = tuple(
        np.array([np.bincount(cells, _times(column, scale), group.cells) for column in dense.T])
        for group, (cells, scale) in zip(groups, parts)
    )
    paired = []
    for a, b in itertools.combinations_with_replacement(range(len(groups)), 2):
        cells, size = parts[a][0], groups[a].cells
        if groups[a].factors != groups[b].factors:
            cells, size = cells * groups[b].cells + parts[b][0], size * groups[b].cells
        paired.append(np.bincount(cells, _times(parts[a][1], parts[b][1]), size))
    return GramSums(_inner_products(dense), crossed, tuple(paired))


def _times(first: Array | None, second: Array | None) -> Array | None:
    """A product in which None stands for ones."""
    return second if first is None else first if second is None else first * second


def _inner_products(x: Array) -> Array:
    # np.dot, unlike @, lets go of the GIL however small its result is.
    if x.shape[1] > _WIDEST_BY_COLUMNS:
        return np.dot(x.T, x)
    gram = np.empty((x.shape[1],) * 2)
    for last, column in enumerate(x.T, 1):
        gram[:last, last - 1] = gram[last - 1, :last] = np.dot(column, x[:, :last])
    return gram


def assemble(layout: Layout, sums: GramSums) -> Array:
    """The Gram matrix in the design's order, with the response last if there is one."""
    groups, width = layout.groups, layout.design.width
    if not groups:
        return sums.dense
    extra = len(sums.dense) - len(layout.dense_columns)
    dense = np.append(layout.dense_columns, np.arange(width, width + extra))
    gram = np.empty((width + extra,) * 2)

    def place(rows: Array, columns: Array, values: Array) -> None:
        gram[np.ix_(rows, columns)] = values
        gram[np.ix_(columns, rows)] = values.T

    place(dense, dense, sums.dense)
    for group, crossed in zip(groups, sums.crossed):
        place(dense, group.columns, crossed.reshape(len(dense), group.cells) @ group.coding)
    for (a, b), totals in zip(itertools.combinations_with_replacement(groups, 2), sums.paired):
        if a.factors == b.factors:
            place(a.columns, b.columns, (a.coding.T @ b.coding.multiply(totals[:, None])).toarray())
        else:
            place(a.columns, b.columns, a.coding.T @ totals.reshape(a.cells, b.cells) @ b.coding)
    return gram
