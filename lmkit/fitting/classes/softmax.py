"""The multinomial logit's deviance, score and information, from one pass.

Everything is in whitened columns, X @ basis, which have a weighted mean square of one and are
orthogonal. So the information is well conditioned whatever X is, and a change in the coefficients
has the length of the typical change in the log odds.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lmkit.arrays import Array
from lmkit.design.blocks import Block, Rows
from lmkit.fitting.classes.counts import ClassCounts, log_softmax

# Below this share of the largest, an eigenvalue of the information is rounding error.
_RESOLUTION = 1e-14
# So many numbers stay in the processor's cache.
_CACHED_CELLS = 100_000
# With more columns than this for each pair of classes, BLAS's symmetric update is the faster.
_COLUMNS_PER_PAIR = 6


@dataclass(frozen=True, eq=False)
class Position:
    """The state of a fit. `coef` and `score` have a row for each class but the first.

    Attributes:
        rough: Whether the information is in single precision, which will do for an early step.
    """

    coef: Array
    deviance: float
    score: Array
    information: Array
    rough: bool

    @cached_property
    def _spectrum(self) -> tuple[Array, Array]:
        values, vectors = np.linalg.eigh(self.information)
        return np.maximum(values, max(_RESOLUTION * values.max(initial=0.0), 1e-300)), vectors

    @property
    def condition(self) -> float:
        """The condition number of the information."""
        values = self._spectrum[0]
        return float(values[-1] / values[0]) if len(values) else 1.0

    @cached_property
    def root(self) -> Array:
        """The covariance is root @ root'."""
        values, vectors = self._spectrum
        return vectors / np.sqrt(values)

    @cached_property
    def step(self) -> Array:
        """Newton's step."""
        return (self.root @ (self.score.ravel() @ self.root)).reshape(self.coef.shape)

    @cached_property
    def gain(self) -> float:
        """How far the step is expected to lower the deviance."""
        return float(np.vdot(self.score, self.step))


@dataclass(frozen=True, eq=False)
class Softmax:
    """The likelihood of some rows. The first class is the baseline, with log odds of zero."""

    rows: Rows
    tally: ClassCounts
    basis: Array

    @property
    def unit(self) -> float:
        """The weight of a typical row: the yardstick for changes in the deviance."""
        return float(self.tally.weights.sum() / self.tally.rows.sum())

    def columns(self, block: Block) -> Array:
        """The whitened columns, one in each row. A row of weight zero, however wild, is zero."""
        x = np.dot(self.basis.T, block.matrix().T)
        return x if block.weights is None else np.where(block.weights > 0, x, 0.0)

    def log_chances(self, block: Block, x: Array, coef: Array) -> Array:
        """The log-probabilities, with a row for each class."""
        eta = np.zeros((self.tally.size, block.count))
        np.dot(coef, x, out=eta[1:])
        if block.offset is not None:
            eta[1:] += block.offset
        return log_softmax(eta.T).T

    def at(self, coef: Array, rough: bool = False) -> Position | None:
        """Evaluate at these coefficients. None if that overflows."""

        def summarise(block: Block) -> tuple[float, Array, Array]:
            x, own = self.columns(block), (self.tally.codes(block), np.arange(block.count))
            logs = self.log_chances(block, x, coef)
            chances, prior = np.exp(logs), block.prior
            weighted = chances * prior
            grams = _information(x, chances, weighted / self.unit, rough) * self.unit
            # The same array turns into w(p - y), which expm1 keeps accurate as p nears one.
            weighted[own] = np.expm1(logs[own]) * prior
            score = -np.dot(weighted[1:], x.T)
            return -2 * float(np.dot(prior, logs[own])), score, grams

        deviance, score, grams = self.rows.fold(summarise, full=True)
        if not (np.isfinite(deviance) and np.isfinite(grams).all()):
            return None
        return Position(coef, deviance + 0.0, score, joined(grams, self.tally.size), rough)


def _information(x: Array, chances: Array, weighted: Array, rough: bool) -> Array:
    if rough:  # the floor keeps products from going subnormal, which is slow
        chances, weighted = (np.maximum(p, 1e-12, dtype=np.float32) for p in (chances, weighted))
        x = x.astype(np.float32)
    return pair_grams(x, len(chances), lambda j, k, at: weighted[j, at] * chances[k, at])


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
