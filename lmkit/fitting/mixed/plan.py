"""The order in which random effects are eliminated, and the cross-products laid out for it."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lmkit.arrays import Array
from lmkit.fitting.mixed.crossing import Crossing
from lmkit.fitting.mixed.products import Products, pairs_of

_PIECE_GROUPS = 25_000


class System(NamedTuple):
    """The upper triangle of the cross-products, or of anything with their pattern.

    Attributes:
        rows: For each grouping of the chain, its rows: by its own columns, by those of the
            groups that hold each of its groups, and by the border.
        links: The values of the `Crossing`.
        core: The dense matrix of the crossed groupings, and then the border.
    """

    rows: Sequence[Array]
    links: Array
    core: Array


class Plan:
    """Nested groupings make a `chain`, from the finest. Eliminating those fills no entry in.

    If any two cross, the chain is only the grouping with most effects, and the rest are `crossed`.

    Attributes:
        holders: For each grouping of the chain and each later one: that one's place in the
            chain, its columns among those beside the first's own, and its group for each group.
        pieces: For each grouping of the chain, runs of its groups that a thread takes at once.
        spans: Where each crossed grouping lies in the core, one column's effects after another's.
        width: The number of crossed effects.
    """

    def __init__(self, products: Products) -> None:
        self.sizes, self.widths = products.sizes, [len(own) for own in products.own]
        groupings = range(len(self.sizes))
        self.chain = sorted(groupings, key=lambda at: -self.sizes[at])
        if any((np.diff(each.first) == 0).any() for each in products.pairs):
            self.chain = [max(groupings, key=lambda at: self.sizes[at] * self.widths[at])]
        self.crossed = [at for at in groupings if at not in self.chain]
        counts = (self.sizes[at] * self.widths[at] for at in self.crossed)
        ends = list(itertools.accumulate(counts, initial=0))
        self.spans = dict(zip(self.crossed, itertools.starmap(slice, itertools.pairwise(ends))))
        self.width, self.holders = ends[-1], list[list[tuple[int, slice, Array]]]()
        for level, fine in enumerate(self.chain):
            self.holders.append([])
            start = 0
            for later, coarse in list(enumerate(self.chain))[level + 1 :]:
                pairs, parents = products.between(fine, coarse), np.zeros(self.sizes[fine], np.intp)
                parents[pairs.first] = pairs.second
                columns = slice(start, start := start + self.widths[coarse])
                self.holders[-1].append((later, columns, parents))
        self.pieces = []
        sizes = [self.sizes[at] for at in self.chain]
        for size, holder in zip(sizes, [*sizes[1:], 0]):
            step = max(_PIECE_GROUPS, holder)  # which must outweigh the sums for the holders
            self.pieces.append([slice(first, first + step) for first in range(0, size, step)])
        self._pattern = products._replace(border=(), gram=np.zeros(0))

    @cached_property
    def crossing(self) -> Crossing:
        """Where the chain's one grouping meets the crossed ones."""
        lead, groups, columns = self.chain[0], [], []
        for other in self.crossed:
            pairs = self._pattern.between(lead, other)
            groups.append(np.tile(pairs.first, self.widths[other]))
            columns.append(self._places(other, pairs.second).ravel())
        return Crossing(
            np.concatenate(groups), np.concatenate(columns), self.sizes[lead], self.width
        )

    def _places(self, grouping: int, groups: Array) -> Array:
        """Those in the core, with a row for each column."""
        starts = self.sizes[grouping] * np.arange(self.widths[grouping])[:, None]
        return self.spans[grouping].start + starts + groups

    def _cells(self, first: int, second: int) -> tuple[Array, Array]:
        """Where the products of two crossed groupings lie in the core."""
        groups = others = np.arange(self.sizes[first])
        if first != second:
            pairs = self._pattern.between(first, second)
            groups, others = pairs.first, pairs.second
        return self._places(first, groups)[:, None], self._places(second, others)

    def arranged(self, products: Products) -> System:
        """Lay out products that have the pattern from which the plan was made."""
        rows = []
        for fine, holders in zip(self.chain, self.holders):
            parts = [products.own[fine]]
            for later, columns, parents in holders:
                pairs = products.between(fine, self.chain[later])
                parts.append(np.zeros((len(parts[0]), columns.stop - columns.start, len(parents))))
                parts[-1][..., pairs.first] = pairs.values
            rows.append(np.concatenate([*parts, products.border[fine]], axis=1))
        if not self.crossed:
            return System(rows, np.zeros(0), products.gram)
        core, border = np.pad(products.gram, (self.width, 0)), slice(self.width, None)
        for first, second in itertools.product(self.crossed, repeat=2):
            own = products.own[first] if first == second else products.between(first, second).values
            core[self._cells(first, second)] = own
        for other, span in self.spans.items():
            core[border, span] = np.hstack(list(products.border[other]))
            core[span, border] = core[border, span].T
        lead = self.chain[0]
        each = [products.between(lead, other).values for other in self.crossed]
        links = np.hstack([values.reshape(len(values), -1) for values in each])
        return System(rows, links[:, self.crossing.order], core)

    def gathered(self, system: System) -> tuple[list[Array], list[Array]]:
        """The reverse: the values that `Products` has as `own` and in its `pairs`."""
        entries = {
            (first, second): system.core[self._cells(first, second)]
            for first, second in itertools.product(self.crossed, repeat=2)
        }
        for fine, holders, rows in zip(self.chain, self.holders, system.rows):
            entries[fine, fine], side = np.split(rows, [len(rows)], axis=1)
            for later, columns, _ in holders:
                groups = self._pattern.between(fine, self.chain[later]).first
                entries[fine, self.chain[later]] = side[:, columns].take(groups, axis=2)
        if self.crossed:
            links, lead, start = np.empty_like(system.links), self.chain[0], 0
            links[:, self.crossing.order] = system.links
            for other in self.crossed:
                shape = self._pattern.between(lead, other).values.shape
                values = links[:, start : (start := start + shape[1] * shape[2])]
                entries[lead, other] = values.reshape(shape)
                entries[other, lead] = entries[lead, other].transpose(1, 0, 2)
        own = [entries[at, at] for at in range(len(self.sizes))]
        return own, [entries[pair] for pair in pairs_of(self.sizes)]
