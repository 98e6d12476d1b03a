"""The sparse matrix C that links the grouping which is eliminated to those that cross it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from lmkit.arrays import Array

# BLAS does about this many multiplications in the time of one that is found by an index.
_BLAS_GAIN = 300
_MOST_PAIRS = 30_000_000
_DENSE_CELLS = 2_000_000


class Crossing:
    """Where C has entries. Its values have a row for each column of the first grouping.

    Both of its products run over the pairs of entries in a group. Those are listed if they are
    few, and otherwise some groups at a time are made dense.

    Attributes:
        order: Sorts the entries, as they were given, by group and then by column.
    """

    def __init__(self, groups: Array, columns: Array, size: int, width: int) -> None:
        self.order = np.argsort(groups * width + columns, kind="stable")
        self.groups, self.columns = groups[self.order], columns[self.order]
        self.size, self.width = size, width
        self.starts = np.append(0, np.cumsum(np.bincount(groups, minlength=size)))
        # Each entry is paired with itself, and with the later ones of its group.
        entries = np.arange(len(groups))
        self._counts = self.starts[self.groups + 1] - entries
        self._firsts = np.append(0, np.cumsum(self._counts))
        self._listed = self._firsts[-1] <= min(size * width**2 / _BLAS_GAIN, _MOST_PAIRS)
        if self._listed:
            self._partners = np.arange(self._firsts[-1])
            self._partners -= np.repeat(self._firsts[:-1] - entries, self._counts)
            self._places = np.repeat(self.columns * width, self._counts)
            self._places += self.columns.take(self._partners)

    def matrix(self, values: Array) -> Any:
        """C, with the rows of the first grouping's first column first."""
        count, entries = values.shape
        starts = np.append(0, self.starts[1:] + entries * np.arange(count)[:, None])
        layout = values.ravel(), np.tile(self.columns, count), starts
        return sparse.csr_array(layout, (count * self.size, self.width))

    def gram(self, values: Array) -> Array:
        """C'C."""
        if not self._listed:
            each = (dense.T @ dense for _, _, dense in self._dense(values))
            return sum(each, np.zeros((self.width, self.width)))
        shape = values.shape[1], self.width**2
        each = (
            row @ sparse.csr_array((row.take(self._partners), self._places, self._firsts), shape)
            for row in values
        )
        upper = sum(each, next(each)).reshape(self.width, self.width)
        gram = upper + upper.T
        np.fill_diagonal(gram, upper.diagonal())
        return gram

    def times(self, values: Array, symmetric: Array) -> Array:
        """C @ symmetric, only where C has entries."""
        if self._listed:
            links = np.ravel(symmetric).take(self._places)
            upper = sparse.csr_array((links, self._partners, self._firsts), values.shape[1:] * 2)
            twice = values * symmetric.diagonal().take(self.columns)
            return np.array([upper @ row + row @ upper for row in values]) - twice
        product = np.empty_like(values)
        for entries, places, dense in self._dense(values):
            product[:, entries] = (dense @ symmetric).reshape(len(values), -1)[:, places]
        return product

    def _dense(self, values: Array) -> Iterator[tuple[slice, Array, Array]]:
        step = max(_DENSE_CELLS // (self.width * len(values)), 1)
        for first in range(0, self.size, step):
            last = min(first + step, self.size)
            entries = slice(self.starts[first], self.starts[last])
            places = (self.groups[entries] - first) * self.width + self.columns[entries]
            dense = np.zeros((len(values), (last - first) * self.width))
            dense[:, places] = values[:, entries]
            yield entries, places, dense.reshape(-1, self.width)
