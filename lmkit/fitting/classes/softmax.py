"""The multinomial logit's deviance, score and information, from one pass.

Everything is in whitened columns, X @ basis, which have a weighted mean square of one and are
orthogonal. So the information is well conditioned whatever X is, and a change in the coefficients
has the length of the typical change in the log odds.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lmkit.arrays import Array
from lmkit.design.blocks import Block, Rows
from lmkit.fitting.classes.counts import ClassCounts, log_softmax
from lmkit.fitting.newton import FLAT, Point

# So many numbers stay in the processor's cache.
_CACHED_CELLS = 100_000
# With more columns than this for each pair of classes, BLAS's symmetric update is the faster.
_COLUMNS_PER_PAIR = 6


@dataclass(frozen=True, eq=False)
class Softmax:
    """The likelihood of some rows. The first class is the baseline, with log odds of zero."""

    rows: Rows
    tally: ClassCounts
    basis: Array

    @property
    def flat(self) -> float:
        """A fall in the deviance that is too small to matter."""
        return float(FLAT * self.tally.weights.sum() / np.sqrt(self.tally.rows.sum()))

    def columns(self, block: Block) -> Array:
        """The whitened columns, one in each row. A row of weight zero, however wild, is zero."""
        x = np.dot(self.basis.T, block.matrix().T)
        return x if block.weights is None else np.where(block.weights > 0, x, 0.0)

    def log_chances(self, block: Block, x: Array, values: Array) -> Array:
        """The log-probabilities, with a row for each class."""
        eta = np.zeros((self.tally.size, block.count))
        np.dot(values.reshape(len(eta) - 1, len(x)), x, out=eta[1:])
        if block.offset is not None:
            eta[1:] += block.offset
        return log_softmax(eta.T).T

    def at(self, values: Array) -> Point | None:
        """Evaluate at these coefficients. None if that overflows."""

        def summarise(block: Block) -> tuple[float, Array, Array]:
            x, own = self.columns(block), (self.tally.codes(block), np.arange(block.count))
            logs = self.log_chances(block, x, values)
            chances, prior = np.exp(logs), block.prior
            weighted = chances * prior
            grams = pair_grams(x, len(chances), lambda j, k, at: weighted[j, at] * chances[k, at])
            # The same array turns into w(p - y), which expm1 keeps accurate as p nears one.
            weighted[own] = np.expm1(logs[own]) * prior
            score = -np.dot(weighted[1:], x.T)
            return -2 * float(np.dot(prior, logs[own])), score, grams

        deviance, score, grams = self.rows.fold(summarise, full=True)
        if not (np.isfinite(deviance) and np.isfinite(grams).all()):
            return None
        return Point(values, deviance + 0.0, score.ravel(), joined(grams, self.tally.size))


def pair_grams(x: Array, classes: int, weigh: Callable[[Array, Array, slice], Array]) -> Array:
    """X'WX for each pair of classes. `weigh(first, second, rows)` gives a row for each pair."""
    pairs = np.triu_indices(classes, 1)
    grams = np.zeros((len(pairs[0]), len(x), len(x)))
    length = max(100, _CACHED_CELLS // (len(grams) + len(x)))
    for start in range(0, x.shape[1], length):
        rows = slice(start, start + length)
        part, weights = x[:, rows].copy(), np.asarray(weigh(*pairs, rows), x.dtype)
        if len(x) <= _COLUMNS_PER_PAIR * len(grams):
            # Each product of two columns is made once, and BLAS weighs it for all the pairs.
            for last, column in enumerate(part):
                grams[:, last, : last + 1] += np.dot(weights, (part[: last + 1] * column).T)
        else:
            for gram, roots in zip(grams, np.sqrt(weights)):
                scaled = part * roots
                gram += np.dot(scaled, scaled.T)
    return np.tril(grams) + np.tril(grams, -1).transpose(0, 2, 1)


def joined(grams: Array, classes: int) -> Array:
    """Σ (eⱼ - eₖ)(eⱼ - eₖ)' ⊗ gramⱼₖ, without the baseline.

    With weights pⱼpₖ that is the information, free of the cancellation in p - p².
    """
    width = grams.shape[1]
    whole = np.zeros((classes, width, classes, width))
    for gram, (j, k) in zip(grams, itertools.combinations(range(classes), 2)):
        whole[j, :, j] += gram
        whole[k, :, k] += gram
        whole[j, :, k] = whole[k, :, j] = -gram
    return whole[1:, :, 1:].reshape(((classes - 1) * width,) * 2)
