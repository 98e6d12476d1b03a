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
from lmkit.fitting.classes import Tally, log_softmax
from lmkit.formula.blocks import Block, Rows

# Below this share of the largest, an eigenvalue of the information is rounding error.
_RESOLUTION = 1e-14


@dataclass(frozen=True, eq=False)
class Position:
    """The state of a fit. `coef` and `score` have a row for each class but the first."""

    coef: Array
    deviance: float
    score: Array
    information: Array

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
    tally: Tally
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

    def at(self, coef: Array) -> Position | None:
        """Evaluate at these coefficients. None if that overflows."""

        def summarise(block: Block) -> tuple[float, Array, Array]:
            x, own = self.columns(block), (self.tally.codes(block), np.arange(block.count))
            logs = self.log_chances(block, x, coef)
            residuals = -np.exp(logs)
            roots = np.sqrt(-residuals * np.sqrt(block.prior))
            residuals[own] = -np.expm1(logs[own])
            score = np.dot(residuals[1:] * block.prior, x.T)
            grams = pair_grams(x, self.tally.size, lambda j, k: roots[j] * roots[k])
            return -2 * float(np.dot(block.prior, logs[own])), score, grams

        deviance, score, grams = self.rows.fold(summarise, full=True)
        if not (np.isfinite(deviance) and np.isfinite(grams).all()):
            return None
        return Position(coef, deviance + 0.0, score, joined(grams, self.tally.size))


def pair_grams(x: Array, classes: int, roots: Callable[[int, int], Array]) -> Array:
    """X'WX for each pair of classes, given the roots of the pair's weights."""
    pairs = list(itertools.combinations(range(classes), 2))
    grams = np.zeros((len(pairs), len(x), len(x)))
    for gram, pair in zip(grams, pairs):
        scaled = x * roots(*pair)
        gram += np.dot(scaled, scaled.T)
    return grams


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
