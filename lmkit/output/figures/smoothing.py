"""Summaries of a cloud of points along its x axis."""

from __future__ import annotations

import math

import numpy as np

from lmkit.arrays import Array

_MOST_CELLS = 400
_MOST_ROWS = 100_000
_SPAN = 2 / 3


def pooled(x: Array, most: int) -> Array:
    """Each value's cell: one for each distinct value, or up to `most` about equally full ones."""
    sample = np.sort(x[:: math.ceil(len(x) / 50_000)])
    edges = np.unique(sample)
    if len(edges) > most:
        edges = np.unique(sample[np.arange(most) * len(sample) // most])
    return np.searchsorted(edges[1:], x, side="right")


def lowess(
    x: Array, y: Array, rounds: int = 3, weights: Array | None = None
) -> tuple[Array, Array]:
    """Cleveland's smoother: lines fitted to the nearest two thirds, with tricube weights.

    Each of the `rounds` refits with less weight on the rows far from the curve. Rows are pooled
    at 400 places at most, and of more than 100,000 a fixed sample is used.
    """
    if len(x) > _MOST_ROWS:  # more would move the curve by less than its own width
        some = np.sort(np.random.default_rng(0).integers(len(x), size=_MOST_ROWS))
        x, y, weights = x[some], y[some], None if weights is None else weights[some]
    weights = np.ones(len(x)) if weights is None else weights
    if not (finite := np.isfinite(x) & np.isfinite(y)).all():
        x, y, weights = x[finite], y[finite], weights[finite]
    if len(x) < 5 or x.min() == x.max():
        return np.zeros(0), np.zeros(0)
    cells, low = pooled(x, _MOST_CELLS), x.min()
    counts = np.bincount(cells)
    places = low + np.bincount(cells, x - low) / counts
    offsets = (places - places[:, None]) / np.ptp(x)
    nearness = _tricube(abs(offsets), counts, max(2, int(_SPAN * len(x) + 1e-7)))
    means = np.bincount(cells, y) / counts

    def fitted(weights: Array) -> Array:
        totals = np.bincount(cells, weights), np.bincount(cells, weights * y)
        return _local_lines(offsets, nearness, *totals, means)

    curve = fitted(weights)
    for _ in range(rounds):
        misses = abs(y - curve[cells])
        limit = 6 * np.median(misses)
        if not limit > 1e-7 * misses.mean():
            break
        curve = fitted(weights * np.square(1 - np.square(np.minimum(misses / limit, 1))))
    return places, curve


def _tricube(distances: Array, counts: Array, neighbours: int) -> Array:
    """The weight of each cell as seen from each, falling to zero at the furthest neighbour."""
    order = np.argsort(distances, axis=1)
    last = (np.cumsum(counts[order], axis=1) < neighbours).sum(axis=1, keepdims=True)
    radius = np.take_along_axis(distances, np.take_along_axis(order, last, 1), 1)
    return (1 - np.minimum(distances / np.maximum(radius, 1e-300), 1) ** 3) ** 3


def _local_lines(
    offsets: Array, nearness: Array, weights: Array, sums: Array, otherwise: Array
) -> Array:
    total = nearness @ weights
    shares = nearness / np.where(total > 0, total, 1.0)[:, None]
    centre = (shares * offsets) @ weights
    centred = offsets - centre[:, None]
    spread = (shares * centred**2) @ weights
    slope = (shares * centred) @ sums / np.where(spread > 1e-12, spread, np.inf)
    return np.where(total > 0, shares @ sums - slope * centre, otherwise)


def binned(x: Array, values: Array, weights: Array, variances: Array) -> tuple[Array, Array, Array]:
    """In about √n equal bins: the weighted means of x and of the values, and its error."""
    cells = pooled(x, min(100, max(2, math.isqrt(len(x)))))
    total, *sums = (np.bincount(cells, weights * v) for v in (1, x, values, weights * variances))
    return sums[0] / total, sums[1] / total, np.sqrt(sums[2]) / total
