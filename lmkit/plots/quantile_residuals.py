"""Dunn and Smyth's randomized quantile residuals, which are normal if the model is true."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import special

from lmkit.arrays import Array
from lmkit.families.counts import count_tail

# Given counts k ≥ 0, the rows that they belong to, and whether the upper tail is wanted:
# P(Y ≤ k) or P(Y > k).
Tail = Callable[[Array, Array | slice, bool], Array]
# Given some rows, that tail just before each one's response, and at it.
Ends = Callable[[Array | slice, bool], tuple[Array, Array]]


def randomized(count: int, ends: Ends, seed: int) -> Array:
    """The normal quantile of a uniform draw between P(Y < y) and P(Y ≤ y)."""
    # A stream of its own: a simulation under the same seed may have made the counts.
    draws = np.random.default_rng([seed, 1996]).random(count)

    def between(rows: Array | slice, upper: bool) -> Array:
        before, at = ends(rows, upper)
        return np.maximum(before + draws[rows] * (at - before), 1e-300)

    residuals = special.ndtri(below := between(slice(None), False))
    high = np.flatnonzero(below > 0.9999)  # near one, the lower tail has lost its digits
    residuals[high] = -special.ndtri(between(high, True))
    return residuals


def of_counts(counts: Array, tail: Tail) -> Ends:
    """The tail just before a count is that at the count below."""

    def ends(rows: Array | slice, upper: bool) -> tuple[Array, Array]:
        y = counts[rows]
        before = np.where(y > 0, tail(np.maximum(y - 1, 0), rows, upper), float(upper))
        return before, tail(y, rows, upper)

    return ends


def binomial(trials: Array, chance: Array) -> Tail:
    """The tails of the number of successes."""

    def tail(k: Array, rows: Array | slice, upper: bool) -> Array:
        n, p = trials[rows], chance[rows]
        if (n == 1).all():
            inner = p if upper else 1 - p
        else:
            inner = (
                special.betainc(k + 1, n - k, p) if upper else special.betainc(n - k, k + 1, 1 - p)
            )
        return np.where(k < n, inner, float(not upper))

    return tail


def negative_binomial(mean: Array, theta: float) -> Tail:
    """The tails of a count whose variance is μ + μ²/θ. An infinite θ gives the Poisson's."""
    return lambda k, rows, upper: count_tail(k, mean[rows], theta, upper)
