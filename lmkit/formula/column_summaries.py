"""Mergeable summaries of a column, from which terms learn whether or not it is in memory."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from lmkit.arrays import Array
from lmkit.errors import DataError

# Quantiles of a stream are exact up to so many distinct values.
EXACT_VALUES = 1_000_000
_SIGN = np.uint64(1 << 63)


def finite(values: Array) -> Array:
    """The numbers that a term may learn from: gaps are skipped, and infinities refused."""
    array = values.reshape(-1)
    known = np.isfinite(array)
    if known.all():
        return array
    if np.isinf(array).any():
        raise DataError("it has infinite values to learn from. Remove those rows from the table.")
    return array[known]


def require_values(count: float) -> None:
    """Refuse to learn from nothing."""
    if not count:
        raise DataError("every value is missing. Leave the term out, or fill the column.")


@dataclass(frozen=True)
class Moments:
    """The count, sum and range of some numbers, and the length of their deviations."""

    count: int = 0
    total: float = 0.0
    spread: float = 0.0
    low: float = math.inf
    high: float = -math.inf

    @classmethod
    def of(cls, column: Array) -> Moments:
        """Summarise the numbers that are not missing."""
        values = finite(column)
        if not len(values):
            return cls()
        total, low, high = float(values.sum()), float(values.min()), float(values.max())
        size = high - low
        deviations = (values - total / len(values)) / size if size else np.zeros(1)
        return cls(len(values), total, size * math.sqrt(np.square(deviations).sum()), low, high)

    def __add__(self, other: Moments) -> Moments:
        if not (self.count and other.count):
            return self if self.count else other
        count = self.count + other.count
        low, high = min(self.low, other.low), max(self.high, other.high)
        between = (self.mean - other.mean) * math.sqrt(self.count * other.count / count)
        spread = math.hypot(self.spread, other.spread, between) if low < high else 0.0
        return Moments(count, self.total + other.total, spread, low, high)

    @property
    def mean(self) -> float:
        """The mean."""
        require_values(self.count)
        return self.total / self.count

    @property
    def ends(self) -> tuple[float, float]:
        """The least and the greatest."""
        require_values(self.count)
        return self.low, self.high

    def deviation(self, ddof: int = 1, about: float | None = None) -> float:
        """The root mean square about the mean or another centre, over count - ddof."""
        offset = (self.mean - (self.mean if about is None else about)) * math.sqrt(self.count)
        return float(np.hypot(self.spread, offset) / np.sqrt(self.count - ddof))


@dataclass(frozen=True, eq=False)
class Histogram:
    """Distinct values in rising order, with their counts.

    When merging leaves more than `EXACT_VALUES`, neighbours are pooled by dropping their last
    bits, as few as will do. So the result does not depend on how the rows were cut up.

    Attributes:
        keys: Integers that sort as the values do, less the dropped bits.
    """

    keys: Array
    counts: Array
    low: float
    high: float
    dropped_bits: int = 0

    @classmethod
    def of(cls, column: Array) -> Histogram:
        """Summarise the numbers that are not missing."""
        points, counts = np.unique(finite(column) + 0.0, return_counts=True)
        bits = points.view(np.uint64)
        keys = np.where(points < 0, ~bits, bits | _SIGN)
        return cls(keys, counts, points.min(initial=np.inf), points.max(initial=-np.inf))

    def __add__(self, other: Histogram) -> Histogram:
        bits = max(self.dropped_bits, other.dropped_bits)
        keys = np.concatenate([h.keys >> np.uint64(bits - h.dropped_bits) for h in (self, other)])
        order = np.argsort(keys, kind="stable")  # which merges sorted runs in linear time
        counts = np.concatenate([self.counts, other.counts])[order]
        low, high = min(self.low, other.low), max(self.high, other.high)
        return Histogram(keys[order], counts, low, high, bits).compact()

    def compact(self) -> Histogram:
        """Pool equal values, and then neighbours until few enough are left."""
        if not len(self.keys):
            return self
        # Two neighbours stay apart while the highest bit in which they differ is kept.
        differences, more = self.keys[1:] ^ self.keys[:-1], 0
        if len(differences) >= EXACT_VALUES:
            more = int(np.partition(differences, -EXACT_VALUES)[-EXACT_VALUES]).bit_length()
        starts = np.append(0, np.flatnonzero(differences >> np.uint64(more)) + 1)
        keys, counts = self.keys[starts] >> np.uint64(more), np.add.reduceat(self.counts, starts)
        return Histogram(keys, counts, self.low, self.high, self.dropped_bits + more)

    @property
    def points(self) -> Array:
        """The values; or where they are pooled, the middle of each pool."""
        keys = self.keys << np.uint64(self.dropped_bits) | np.uint64(1 << self.dropped_bits >> 1)
        points = np.where(keys & _SIGN, keys ^ _SIGN, ~keys).view(float)
        return np.clip(points, self.low, self.high)

    def quantiles(self, shares: Any, within: tuple[float, float] | None = None) -> list[float]:
        """R's default quantiles, of all the values or of those between two limits."""
        points, counts = self.points, self.counts
        if within and not within[0] <= self.low <= self.high <= within[1]:
            inside = (points >= within[0]) & (points <= within[1])
            return quantiles_of(points[inside], counts[inside], shares).tolist()
        found, shares = quantiles_of(points, counts, shares), np.asarray(shares)
        return np.select([shares == 0, shares == 1], [self.low, self.high], found).tolist()


def quantiles_of(points: Array, counts: Array, shares: Any) -> Array:
    """Interpolate between the order statistics of rising points that occur `counts` times."""
    require_values(len(points))
    ends = np.cumsum(counts)
    place = np.asarray(shares, dtype=float) * (ends[-1] - 1)
    below = points[np.searchsorted(ends, np.floor(place), "right")]
    above = points[np.searchsorted(ends, np.ceil(place), "right")]
    part = place - np.floor(place)
    return np.where(below == above, below, (1 - part) * below + part * above)
