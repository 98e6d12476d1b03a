"""Dunn and Smyth's randomized quantile residuals, which are normal if a model of counts is true."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import special

from lmkit.arrays import Array

# Given counts k ≥ 0, the rows that they belong to, and whether the upper tail is wanted:
# P(Y ≤ k) or P(Y > k).
Tail = Callable[[Array, Array | slice, bool], Array]


def randomized(counts: Array, tail: Tail, seed: int) -> Array:
    """The normal quantile of a uniform draw between P(Y < y) and P(Y ≤ y)."""
    # A stream of its own: a simulation under the same seed may have made the counts.
    draws = np.random.default_rng([seed, 1996]).random(len(counts))

    def between(rows: Array | slice, upper: bool) -> Array:
        y = counts[rows]
        before = np.where(y > 0, tail(np.maximum(y - 1, 0), rows, upper), float(upper))
        return np.maximum(before + draws[rows] * (tail(y, rows, upper) - before), 1e-300)

    residuals = special.ndtri(below := between(slice(None), False))
    high = np.flatnonzero(below > 0.9999)  # near one, the lower tail has lost its digits
    residuals[high] = -special.ndtri(between(high, True))
    return residuals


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


def poisson(mean: Array) -> Tail:
    """The tails of a Poisson count."""
    return lambda k, rows, upper: (special.pdtrc if upper else special.pdtr)(k, mean[rows])


def negative_binomial(mean: Array, theta: float) -> Tail:
    """The tails of a count whose variance is μ + μ²/θ."""

    def tail(k: Array, rows: Array | slice, upper: bool) -> Array:
        own = mean[rows]
        if upper:
            return special.betainc(k + 1, theta, own / (own + theta))
        return special.betainc(theta, k + 1, theta / (own + theta))

    return tail if theta < 1e10 else poisson(mean)
