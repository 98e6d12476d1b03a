"""D'WD, where D has a dummy for every group: how much weight links each pair of groups."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from lmkit.arrays import Array
from lmkit.design.blocks import Block
from lmkit.design.groups import Groups

# On a stream, entries are added up once there are this many, and twice as many as the last time.
_LOOSE_ENTRIES = 1_000_000
# So many links for each group of the smaller term mostly show that all are connected.
_LINKS_TRIED = 20


@dataclass(frozen=True, eq=False)
class Pairs:
    """The table of weights by the groups of two terms, as pieces of (row, column, weight).

    Attributes:
        loose: Whether the pieces may pile up, as they are views of rows that are in memory anyway.
    """

    shape: tuple[int, int]
    pieces: list[tuple[Array, Array, Array]]
    loose: bool

    def __add__(self, other: Pairs) -> Pairs:
        both = replace(self, pieces=self.pieces + other.pieces)
        sizes = [len(piece[0]) for piece in both.pieces]
        piled = not self.loose and sum(sizes) > max(_LOOSE_ENTRIES, 2 * max(sizes))
        return both.summed() if piled else both

    def summed(self) -> Pairs:
        """With one entry for each pair."""
        if isinstance(table := self.matrix(), np.ndarray):
            rows, columns = np.nonzero(table)
            return replace(self, pieces=[(rows, columns, table[rows, columns])])
        table.sum_duplicates()
        entries = table.tocoo()
        return replace(self, pieces=[(entries.row, entries.col, entries.data)])

    def matrix(self) -> Any:
        """Dense if it is nearly full. Otherwise sparse, and a pair may have several entries."""
        (height, width), count = self.shape, sum(len(piece[0]) for piece in self.pieces)
        if height * width <= max(2 * count, 1_000):
            cells = np.zeros(height * width)
            for rows, columns, weights in self.pieces:
                np.add.at(cells, np.multiply(rows, width, dtype=np.intp) + columns, weights)
            return cells.reshape(self.shape)
        index = np.int32 if count < 2**31 else np.int64
        pieces, *others = zip(*self.pieces)
        columns, weights = (
            np.concatenate(each, dtype=kind, casting="same_kind")
            for each, kind in zip(others, (index, float))
        )
        ends = np.concatenate([each[[0, -1]] for each in pieces if len(each)] or [[0]])
        if all((each[1:] >= each[:-1]).all() for each in (ends, *pieces)):  # as in a sorted panel
            starts: Array = np.zeros(height + 1, index)
            for each in filter(len, pieces):
                starts[each[0] + 1 : each[-1] + 2] += np.bincount(each - each[0])
            np.cumsum(starts, out=starts)
        else:  # A transposition is a counting sort, and far quicker than the usual conversion.
            layout = np.concatenate(pieces, dtype=index), np.arange(count + 1, dtype=index)
            by_row = sparse.csr_array((weights, *layout), (count, height)).tocsc()
            columns, weights, starts = columns[by_row.indices], by_row.data, by_row.indptr
        table = sparse.csr_array((weights, columns, starts), self.shape)
        if 2 * np.count_nonzero(columns[1:] == columns[:-1]) > count:  # as when few workers move
            table.sum_duplicates()
        return table


def by_size(groups: Groups) -> list[int]:
    """The sets of effects, from the one with most groups down. The first is never of slopes."""
    return sorted(range(len(groups.sizes)), key=lambda at: -groups.sizes[at])


def pairs_of(block: Block, weights: Array, loose: bool) -> tuple[Pairs, ...]:
    """A block's table for each two terms."""
    codes, entries, sizes, found = block.codes, block.entries, block.groups.sizes, []
    if loose and (weights == 1).all():  # which need not be held for every row
        weights = np.broadcast_to(1.0, len(weights))
    for i, j in itertools.combinations(by_size(block.groups), 2):
        own = math.prod((x for x in (entries[i], entries[j]) if x is not None), start=weights)
        pairs = Pairs((sizes[i], sizes[j]), [(codes[i], codes[j], own)], loose)
        small = not loose and sizes[i] * sizes[j] <= block.count
        found.append(pairs.summed() if small else pairs)
    return tuple(found)


class Tables(Mapping[tuple[int, int], Any]):
    """For each two sets of effects, the weight in each pair of groups, made when first read."""

    def __init__(self, groups: Groups, tables: Sequence[Any]) -> None:
        self._tables = dict(zip(itertools.combinations(by_size(groups), 2), tables))

    def __getitem__(self, pair: tuple[int, int]) -> Any:
        if isinstance(self._tables[pair], Pairs):
            self._tables[pair] = self._tables[pair].matrix()
        return self._tables[pair]

    def __iter__(self) -> Iterator[tuple[int, int]]:
        return iter(self._tables)

    def __len__(self) -> int:
        return len(self._tables)


def weighted_dummies(pairs: Sequence[Pairs]) -> tuple[Any, Any]:
    """√W D for the largest term and for all the others, from the loose pairs of that with each."""
    groups, _, weights = map(np.concatenate, zip(*pairs[0].pieces))
    starts = np.cumsum([0, *(each.shape[1] for each in pairs)])
    others = np.empty((len(weights), len(pairs)), np.int32)
    for at, each in enumerate(pairs):
        others[:, at] = np.concatenate([piece[1] for piece in each.pieces]) + starts[at]

    def dummies(codes: Array, width: int) -> Any:
        steps = np.arange(
            0, codes.size + 1, codes.shape[1], dtype=np.int32 if codes.size < 2**31 else np.int64
        )
        entries = np.sqrt(weights).repeat(codes.shape[1]), codes.ravel(), steps
        return sparse.csr_array(entries, (len(codes), width))

    return dummies(groups[:, None], pairs[0].shape[0]), dummies(others, starts[-1])


def _connected(table: Any) -> Array:
    """The component of each row of a table, and then of each column."""
    height, width = table.shape
    if isinstance(table, np.ndarray) and table.all(axis=1).any():
        return np.zeros(height + width, np.int32)
    edges = sparse.csr_array(table, copy=True)
    edges.eliminate_zeros()
    starts = np.pad(edges.indptr, (0, width), "edge")
    graph = sparse.csr_array((edges.data, edges.indices + height, starts), (height + width,) * 2)
    return csgraph.connected_components(graph, directed=False)[1]


@dataclass(frozen=True, eq=False)
class Components:
    """For each two terms, the connected component that each of their groups is in.

    A constant can move between the two terms within any component, and change no fitted value. So
    each component makes one effect redundant (Abowd, Creecy and Kramarz, 2002).
    """

    groups: Groups
    labels: dict[tuple[int, int], Array]

    @classmethod
    def of(cls, groups: Groups, tables: Tables) -> Components:
        """Search the graph whose edges are the pairs that have weight."""
        labels = {}
        for (i, j), table in tables.items():
            if max(i, j) >= len(groups.terms):  # slopes share no constant
                continue
            height, width = table.shape
            # Each row has a link, so if some rows connect all the columns, all is connected.
            some = height * _LINKS_TRIED * width // max(table.size, 1) + 1
            few = table[:some] if 4 * some < height else None
            if few is not None and not np.ptp(_connected(few)[some:]):
                found = np.zeros(height + width, np.int32)
            else:
                found = _connected(table)
            labels[i, j], labels[j, i] = found[:height], found[height:]
        return cls(groups, labels)

    @classmethod
    def connected(cls, groups: Groups) -> Components:
        """Those of terms of which each two are connected."""
        zeros = [np.zeros(size, np.int32) for size in groups.sizes]
        return cls(
            groups, {(i, j): zeros[i] for i, j in itertools.permutations(range(len(zeros)), 2)}
        )

    def partners(self, order: Sequence[int]) -> list[tuple[int, int]]:
        """Each term but the first, with the earlier one that parts it into most components."""
        order = [at for at in order if at < len(self.groups.terms)]
        return [
            (term, max(order[:at], key=lambda other: self._last[term, other]))
            for at, term in enumerate(order)
            if at
        ]

    @cached_property
    def _last(self) -> dict[tuple[int, int], int]:
        return {pair: int(labels.max()) for pair, labels in self.labels.items()}

    def references(self, pair: tuple[int, int]) -> Array:
        """The first group of a term in each component, as places in a vector of effects."""
        labels = self.labels[pair]
        firsts = np.unique(labels, return_index=True)[1] if labels.any() else np.zeros(1, np.intp)
        return self.groups.spans[pair[0]].start + firsts

    def rank(self, terms: Sequence[int]) -> int:
        """The rank of these sets of effects. With slopes or more than two it is an upper bound."""
        order = [at for at in by_size(self.groups) if at in terms]
        redundant = sum(int(self.labels[pair].max()) + 1 for pair in self.partners(order))
        return sum(self.groups.sizes[at] for at in order) - redundant

    def normalised(self, effects: Array, order: Sequence[int]) -> Array:
        """Effects with the same fitted values, and zero for each reference."""
        effects, spans = effects.copy(), self.groups.spans
        for term, other in reversed(self.partners(order)):
            moved = effects[self.references((term, other))]
            effects[spans[term]] -= moved[self.labels[term, other]]
            effects[spans[other]] += moved[self.labels[other, term]]
        return effects

    def estimable(self, gradients: Array, order: Sequence[int]) -> Array:
        """The transpose of that: given gradients in the normalised effects, those in any."""
        gradients, spans = gradients.copy(), self.groups.spans
        for term, other in self.partners(order):
            references = self.references((term, other))
            moved = np.zeros((len(references), gradients.shape[1]))
            np.add.at(moved, self.labels[other, term], gradients[spans[other]])
            np.subtract.at(moved, self.labels[term, other], gradients[spans[term]])
            gradients[references] += moved
        return gradients
