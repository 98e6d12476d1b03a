"""The weighted cross-products of Z and of some dense columns, which are all that `lmer` reads.

In every array here and in the elimination the groups run along the last axis, so that the small
matrices of all the groups are worked on at once.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from lmkit.arrays import Array
from lmkit.design.blocks import Block
from lmkit.design.random_columns import GroupColumns

# Below so many products, one count of them all is faster than a count for each pair of rows.
_FEW_CELLS = 20_000


def totals(values: Array, codes: Array, size: int) -> Array:
    """Sum the last axis within each of `size` groups."""
    rows = values.reshape(math.prod(values.shape[:-1]), len(codes))
    if len(rows) > 1 and rows.size < _FEW_CELLS:
        places = codes + size * np.arange(len(rows))[:, None]
        sums = np.bincount(places.ravel(), rows.ravel(), size * len(rows))
    else:
        sums = np.array([np.bincount(codes, row, size) for row in rows])
    return sums.reshape(*values.shape[:-1], size)


def _product_totals(left: Array, right: Sequence[Array], codes: Array, size: int) -> Array:
    """The totals of each row of `left` times each of `right`, with one product held at a time."""
    if len(left) * len(right) * len(codes) < _FEW_CELLS:
        return totals(left[:, None] * np.array(right), codes, size)
    sums, product = np.zeros((len(left), len(right), size)), np.empty(len(codes))
    for (a, first), (b, second) in itertools.product(enumerate(left), enumerate(right)):
        np.add.at(sums[a, b], codes, np.multiply(first, second, out=product))
    return sums


def blocks(values: Array, rows: Array, columns: Array, sizes: tuple[int, int]) -> Any:
    """A sparse matrix with values[a, b, cell] in the row (a, rows[cell]) and column (b, ...)."""
    first, second = (np.arange(width) * size for width, size in zip(values.shape, sizes))
    places = np.broadcast_arrays(first[:, None, None] + rows, second[:, None] + columns)
    shape = len(first) * sizes[0], len(second) * sizes[1]
    return sparse.csr_array((values.ravel(), tuple(each.ravel() for each in places)), shape)


def cells_of(first: Array, second: Array, sizes: Sequence[int]) -> tuple[Array, Array, Array]:
    """The combinations of two groupings that occur, in order, and the one that each row has."""
    parents = np.full(sizes[0], -1)
    parents[first] = second
    if (parents.take(first) == second).all():  # nested, so there is no need to sort
        present = parents >= 0
        cells = first if present.all() else (np.cumsum(present) - 1).take(first)
        return np.flatnonzero(present), parents[present], cells
    keys, cells = np.unique(first * sizes[1] + second, return_inverse=True)
    return keys // sizes[1], keys % sizes[1], cells


@dataclass(frozen=True, eq=False)
class Pairs:
    """The products of two groupings' columns, in each cell that has rows.

    Attributes:
        distinct: How many cells there were when they last held no repeats.
    """

    first: Array
    second: Array
    values: Array
    sizes: tuple[int, int]
    distinct: int

    def __add__(self, other: Pairs) -> Pairs:
        """Repeated cells are pooled only once they may be half, so the time stays linear."""
        both = zip(*((each.first, each.second, each.values) for each in (self, other)))
        first, second, values = (np.concatenate(each, axis=-1) for each in both)
        joined = Pairs(first, second, values, self.sizes, max(self.distinct, other.distinct))
        return joined.pooled() if len(first) > 2 * joined.distinct else joined

    def pooled(self) -> Pairs:
        """With each cell once."""
        if len(self.first) == self.distinct:
            return self
        first, second, cells = cells_of(self.first, self.second, self.sizes)
        return Pairs(first, second, totals(self.values, cells, len(first)), self.sizes, len(first))

    def flipped(self) -> Pairs:
        """The same from the side of the second grouping."""
        values = self.values.transpose(1, 0, 2)
        return Pairs(self.second, self.first, values, self.sizes[::-1], self.distinct)


class Products(NamedTuple):
    """[Z B]'W[Z B], for a dense border B such as [X y]. Those of blocks of rows add up.

    Attributes:
        own: For each grouping, the products of its columns in each group.
        border: For each, those of its columns with B.
        pairs: For each two of them, in the order of `pairs_of`.
    """

    own: tuple[Array, ...]
    border: tuple[Array, ...]
    pairs: tuple[Pairs, ...]
    gram: Array

    @property
    def sizes(self) -> list[int]:
        """The number of groups in each grouping."""
        return [own.shape[-1] for own in self.own]

    def between(self, first: int, second: int) -> Pairs:
        """The products of one grouping with another."""
        order = pairs_of(self.sizes)
        if (first, second) in order:
            return self.pairs[order.index((first, second))]
        return self.pairs[order.index((second, first))].flipped()

    def combined(self, weights: Array) -> Products:
        """With B @ weights in place of B."""
        border = tuple(weights.T @ each for each in self.border)
        return self._replace(border=border, gram=weights.T @ self.gram @ weights)

    def saved(self) -> dict[str, Any]:
        """As plain values."""
        pairs = [(each.first, each.second, each.values, each.sizes) for each in self.pairs]
        return {"own": self.own, "border": self.border, "pairs": pairs, "gram": self.gram}

    @classmethod
    def restored(cls, saved: Mapping[str, Any]) -> Products:
        """From those."""
        pairs = tuple(Pairs(a, b, values, sizes, len(a)) for a, b, values, sizes in saved["pairs"])
        return cls(saved["own"], saved["border"], pairs, saved["gram"])


def pairs_of(sizes: Sequence[int]) -> list[tuple[int, int]]:
    """Each two groupings, with the one of more groups first."""
    return list(itertools.combinations(sorted(range(len(sizes)), key=lambda at: -sizes[at]), 2))


@dataclass(frozen=True, eq=False)
class GroupedRows:
    """Z on some rows: for each grouping, every row's group and a row for each column's values."""

    codes: Sequence[Array]
    columns: Sequence[Array]
    sizes: Sequence[int]

    @cached_property
    def _cells(self) -> list[tuple[int, int, Array, Array, Array]]:
        return [
            (a, b, *cells_of(self.codes[a], self.codes[b], (self.sizes[a], self.sizes[b])))
            for a, b in pairs_of(self.sizes)
        ]

    def times(self, effects: Sequence[Array]) -> Array:
        """Z @ effects, which for each grouping have a row for each column."""
        each = (
            values * effect.take(codes)
            for codes, columns, own in zip(self.codes, self.columns, effects)
            for values, effect in zip(columns, own)
        )
        total = next(each)
        for part in each:
            total += part
        return total

    def totals(self, values: Array) -> list[Array]:
        """Z' @ values."""
        return list(map(totals, (z * values for z in self.columns), self.codes, self.sizes))

    def products(self, weights: Array | None, border: Sequence[Array] = ()) -> Products:
        """The `border` has the values of each of its columns. Its own products are left as zero."""
        weighted = self.columns if weights is None else [z * weights for z in self.columns]
        own, sides = [], []
        for codes, size, z, wz in zip(self.codes, self.sizes, self.columns, weighted):
            sums = _product_totals(wz, [*z, *border], codes, size)
            own.append(sums[:, : len(z)])
            sides.append(sums[:, len(z) :])
        pairs = []
        for a, b, first, second, cells in self._cells:
            values = _product_totals(weighted[a], list(self.columns[b]), cells, len(first))
            pairs.append(Pairs(first, second, values, (self.sizes[a], self.sizes[b]), len(first)))
        return Products(tuple(own), tuple(sides), tuple(pairs), np.zeros((len(border),) * 2))

    def spread(self, own: Sequence[Array], pairs: Sequence[Array]) -> Array:
        """z'Cz for each row, given C wherever these rows' `products` have an entry."""
        z = self.columns
        parts = [(z[at], each, z[at], self.codes[at]) for at, each in enumerate(own)]
        parts += [(z[a], 2 * each, z[b], at) for (a, b, *_, at), each in zip(self._cells, pairs)]
        spread = np.zeros(len(self.codes[0]))
        for left, matrix, right, cells in parts:
            spread += np.einsum("an,abn,bn->n", left, matrix.take(cells, axis=2), right)
        return spread


def grouped_rows(groupings: Sequence[GroupColumns], block: Block, read: bool = True) -> GroupedRows:
    """Z on a block. Unless the groups are `read`, each row has the code -1 of a new one."""
    codes = [each.codes(block) if read else np.full(block.count, -1) for each in groupings]
    sizes = [len(each.groups.cells) for each in groupings]
    return GroupedRows(codes, [each.values(block) for each in groupings], sizes)
