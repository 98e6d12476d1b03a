"""The loop that every reweighted fit shares: weigh the residuals, and fit the weighted rows."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lmkit.arrays import EPSILON, Array, lengths
from lmkit.design.blocks import Block, Rows
from lmkit.errors import FitError
from lmkit.fitting.least_squares.backends import Backend, Reduction, Weighted
from lmkit.fitting.least_squares.solve import LeastSquares, target
from lmkit.linalg.factor import SmallFactor

TOLERANCE = 1e-10
# A residual is wrong by a few units in the last place of the values that it is the difference of.
_ROUNDING = 8 * EPSILON
# That is for a typical row. One with larger values may be off by this many times as much.
_ON_THE_FIT = 1e3
# What rejected rows weigh in an X'WX that is singular without them, so that a coefficient that
# only they determine stays put.
_TOKEN_WEIGHT = 1e-8
_SINGULAR = 1e-4


class Weighing(NamedTuple):
    """What a rule makes of the residuals.

    Attributes:
        weights: One for each row that counts. They multiply the prior weights.
        scale: A typical size of √prior · residual. Steps are measured against it.
        pending: The relative change that any other parameter of the rule has just made.
    """

    weights: Array
    scale: float
    pending: float = 0.0


@dataclass(frozen=True, eq=False)
class Reweighted:
    """Where the loop stopped. Aliased columns have coefficients of zero.

    Attributes:
        start: The least-squares fit, whose factor, origin and count hold for this one too.
        scale: The rule's last scale.
        rounding: The size below which √prior · residual is only rounding error.
    """

    start: LeastSquares
    shifted_coef: Array
    scale: float
    rounding: float
    iterations: int
    converged: bool

    @property
    def coef(self) -> Array:
        """The coefficients of the columns as the user knows them."""
        return self.start.factor.unshifted(self.shifted_coef, self.start.origin)

    @property
    def exact(self) -> bool:
        """Whether the scale has reached zero, as it does when enough rows lie on the fit."""
        return self.scale <= self.rounding


def standardized(scaled: Array, scale: float, rounding: float) -> Array:
    """√prior · residuals in units of the scale; at a scale of zero, either zero or infinite."""
    if scale <= rounding:
        return np.where(abs(scaled) <= _ON_THE_FIT * rounding, 0.0, np.inf)
    return scaled / scale


class Observations:
    """The rows of positive weight, with a few numbers for each held in memory.

    Attributes:
        prior: Their weights, or None if there are none.
    """

    def __init__(self, rows: Rows, start: LeastSquares) -> None:
        def read(block: Block) -> list[tuple[Array, Array, Array]]:
            return [(block.table_rows, block.prior, target(block))]

        positions, prior, y = map(np.concatenate, zip(*rows.fold(read)))
        self.rows, self.start = rows, start
        self._counted = slice(None) if prior.all() else prior > 0
        self._length = int(positions[-1]) + 1
        whole = start.count == self._length
        self._positions = None if whole else positions[self._counted]
        self.prior = None if (prior[self._counted] == 1).all() else prior[self._counted]
        self._roots = None if self.prior is None else np.sqrt(self.prior)
        self._y = y[self._counted] - start.origin
        sizes = abs(self.scaled(y[self._counted]))
        self._size = float(np.median(sizes[sizes > 0])) if sizes.any() else 0.0

    def scaled(self, residuals: Array) -> Array:
        """√prior · residuals, which have one scale in all rows."""
        return residuals if self._roots is None else residuals * self._roots

    def residuals(self, shifted_coef: Array) -> Array:
        """y less the fit, for the rows that count."""
        fits = np.concatenate(self.rows.fold(lambda block: [block.times(shifted_coef)]))
        return self._y - fits[self._counted]

    def reduce(
        self, backend: Backend, weights: Array, scores: Array, kept: Array | None
    ) -> Reduction:
        """Factorize the columns `kept`, and sum X'scores, with both vectors times the prior."""
        weights, scores = self._placed(weights), self._placed(scores)

        def weigh(block: Block) -> Weighted:
            own = block.selector
            return Weighted(weights[own], None, block.transpose_times(scores[own]))

        return backend.reduce(self.rows, weigh, kept)

    def rounding(self, factor: SmallFactor, shifted_coef: Array, total: float) -> float:
        """The error of a typical scaled residual, where the factor's weights sum to `total`."""
        terms = float(lengths(factor.column_lengths * shifted_coef)) / math.sqrt(total)
        return _ROUNDING * max(self._size, terms)

    def _placed(self, values: Array) -> Array:
        """Put each value, times the prior, where its row lies in the table, for blocks to find."""
        values = values if self.prior is None else values * self.prior
        if self._positions is None:
            return values
        placed = np.zeros(self._length)
        placed[self._positions] = values
        return placed


def reweight(
    observations: Observations,
    rule: Callable[[Array], Weighing],
    max_iter: int,
    *,
    tol: float = TOLERANCE,
    shifted_coef: Array | None = None,
) -> Reweighted:
    """Iterate from `shifted_coef`, or from least squares, until the fit and its scale settle.

    The rule is given the plain residuals of the rows that count, once at the start and once after
    each step, so it may keep a state. The loop stops when the weighted root mean square of a step
    in the fit, and the change in the scale, are under `tol` of the scale; or when the scale is
    zero. Neither depends on the units of y or of any column.
    """
    start = observations.start
    coef = start.shifted_coef if shifted_coef is None else shifted_coef
    backend = Backend().following(start.factor)
    residuals = observations.residuals(coef)
    weighing = rule(residuals)
    rounding = observations.rounding(start.factor, 0 * coef, 1.0)
    iterations, settled = 0, start.count == start.factor.rank
    while not settled and weighing.scale > rounding and iterations < max_iter:
        weights, scale, _ = weighing
        factor, effects = _step(observations, backend, weights, residuals)
        coef, total = coef + factor.solve(effects), float(weights.sum())
        if not (total > 0 and np.isfinite(coef).all()):
            raise FitError(
                "The reweighted rows no longer determine the coefficients. Check for values that "
                "are extreme in size, or use fewer terms."
            )
        residuals = observations.residuals(coef)
        weighing = rule(residuals)
        rounding = observations.rounding(factor, coef, total)
        moved = max(float(lengths(effects)) / math.sqrt(total), abs(weighing.scale - scale))
        # A scale on its way to zero moves by less than rounding just before it gets there.
        noise = min(rounding, 1e-3 * scale)
        settled = moved <= tol * scale + noise and weighing.pending <= tol + noise / scale
        iterations += 1
    scale = weighing.scale if start.count > start.factor.rank else 0.0
    return Reweighted(start, coef, scale, rounding, iterations, settled or scale <= rounding)


def _step(
    observations: Observations, backend: Backend, weights: Array, residuals: Array
) -> tuple[SmallFactor, Array]:
    """Solve X'WX δ = X'Wr, so that each step mends the rounding of the one before.

    The right side is summed apart: in a QR, a wild row's huge √w·r would swamp the others.
    """
    kept, scores = observations.start.factor.kept, weights * residuals
    reduction = observations.reduce(backend, weights, scores, kept)
    if not (reduction.factor.error < _SINGULAR or weights.all()):
        weights = np.maximum(weights, _TOKEN_WEIGHT * weights.max())
        reduction = observations.reduce(backend, weights, scores, kept)
    return reduction.factor, reduction.factor.project(reduction.sums)
