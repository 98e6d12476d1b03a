"""Mergeable summaries of the distinct values that a smooth places its knots among.

Of too many, each keeps those with the lowest hashes. That is a random sample which depends neither
on the order of the rows nor on how they are cut up, so a scan has the knots that a table has.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lmkit.arrays import Array
from lmkit.formula.column_summaries import EXACT_VALUES
from lmkit.formula.smooths.request import LARGEST_BASIS

_SCRAMBLER = np.uint64(0x9E3779B97F4A7C15)


@dataclass(frozen=True, eq=False)
class Distinct:
    """The rising values of one covariate: both ends, and those whose hashes start with `zeros`."""

    points: Array
    zeros: int = 0

    @classmethod
    def of(cls, column: Array) -> Distinct:
        """Summarise a column."""
        return cls._thinned(np.sort(column), 0)

    def __add__(self, other: Distinct) -> Distinct:
        both = np.append(self.points, other.points)
        both.sort(kind="stable")  # which merges sorted runs in linear time
        return self._thinned(both, max(self.zeros, other.zeros))

    @classmethod
    def _thinned(cls, rising: Array, zeros: int) -> Distinct:
        points = rising[np.append(True, rising[1:] != rising[:-1])]
        if not zeros and len(points) <= EXACT_VALUES:
            return cls(points)
        hashes = _hashes([points])
        hashes[[0, -1]] = 0
        while np.count_nonzero(kept := hashes <= np.uint64(2 ** (64 - zeros) - 1)) > EXACT_VALUES:
            zeros += 1
        return cls(points[kept], zeros)


@dataclass(frozen=True, eq=False)
class Sites:
    """The points of several covariates, in the order of their hashes."""

    hashes: Array
    points: Array

    @classmethod
    def of(cls, x: Sequence[Array]) -> Sites:
        """Summarise some columns."""
        return cls._lowest(_hashes(x), np.column_stack(x))

    def __add__(self, other: Sites) -> Sites:
        hashes = np.append(self.hashes, other.hashes)
        return self._lowest(hashes, np.vstack([self.points, other.points]))

    @classmethod
    def _lowest(cls, hashes: Array, points: Array) -> Sites:
        hashes, places = np.unique(hashes, return_index=True)
        return cls(hashes[:LARGEST_BASIS], points[places[:LARGEST_BASIS]])


def _hashes(x: Sequence[Array]) -> Array:
    hashes = np.zeros(len(x[0]), np.uint64)
    for column in x:
        hashes ^= (column + 0.0).view(np.uint64)  # the sum makes -0 into 0
        for _ in range(3):
            hashes ^= hashes >> np.uint64(32)
            hashes *= _SCRAMBLER
    return hashes
