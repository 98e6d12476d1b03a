"""The elastic net's penalty and grid, and its path for least squares.

The objective is glmnet's (Friedman, Hastie and Tibshirani, 2010): half the mean deviance, plus
λΣv[α|β| + ½(1 - α)β²/s]. Here v is each column's penalty factor, and s is the standard deviation of
a Gaussian response, or one for other families.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lmkit.arrays import EPSILON, Array
from lmkit.fitting.penalized.active_set import SINGULAR, Gram, minimise, violations
from lmkit.fitting.penalized.samples import Standardized

# The most by which a solution may miss the optimality conditions, relative to the response's size.
TOLERANCE = 1e-9
_GRID = 100


@dataclass(frozen=True, eq=False)
class Penalty:
    """How λ bears on the columns.

    Attributes:
        factors: v, which is zero for the intercept and for whatever else is not penalised.
    """

    factors: Array
    mixing: float
    standardize: bool

    def on(self, scale: Array, spread: Array) -> Weights:
        """The weights for columns that were divided by `scale`. Constant ones are barred."""
        unit = (spread if self.standardize else 1.0) / scale
        return Weights(self.factors * unit, self.mixing, unit, spread == 0)


class Weights(NamedTuple):
    """The penalty on the coefficients of scaled columns."""

    size: Array
    mixing: float
    square: Array
    barred: Array

    def at(self, penalty: float) -> tuple[Array, Array]:
        """The l1 and l2 of each column."""
        if penalty == np.inf:
            return np.where(self.barred | (self.size > 0), np.inf, 0.0), np.zeros(len(self.size))
        l1 = np.where(self.barred, np.inf, penalty * self.mixing * self.size)
        return l1, penalty * (1 - self.mixing) * self.size * self.square

    def top(self, gradient: Array) -> float:
        """The least λ that keeps every penalised column out, or for ridge glmnet's stand-in."""
        some = (self.size > 0) & ~self.barred
        ratios = abs(gradient[some]) / self.size[some]
        return float(ratios.max(initial=0.0) / max(self.mixing, 1e-3))


class Point(NamedTuple):
    """The solutions at one λ.

    Attributes:
        coef: A row of shifted coefficients for each fit, of which the first is to all the rows.
        explained: The share of the null deviance that the first explains.
        solved: Whether each met the optimality conditions.
    """

    coef: Array
    explained: float
    solved: bool


class Solution(NamedTuple):
    """The fit that is kept.

    Attributes:
        deviance: Its mean deviance, and `null_deviance` that of the intercept and offset alone.
        violation: The most by which it misses the optimality conditions, relatively.
        error: The relative error that rounding may have left in the coefficients.
        tied: Columns at zero that could take over part of the others' coefficients at no cost.
    """

    coef: Array
    deviance: float
    null_deviance: float
    solved: bool
    violation: float
    error: float
    tied: Array


def default_grid(top: float, rows: int, columns: int) -> Array:
    """glmnet's 100 penalties, evenly spaced in the logarithm."""
    return top * np.geomspace(1, 0.01 if rows < columns else 1e-4, _GRID) if top else np.zeros(1)


def exhausted(explained: list[float], family: str) -> bool:
    """Whether the default grid ends here, as glmnet's does once the deviance stops falling."""
    if len(explained) < 5:
        return False
    if family == "poisson":
        stalled = explained[-1] - explained[-5] < 1e-4 * explained[-1]
    else:
        unit = explained[-1] if family == "gaussian" else 1.0
        stalled = explained[-1] - explained[-2] < 1e-5 * unit
    return stalled or explained[-1] > 0.999


def approach(top: float, penalty: float) -> Array:
    """Penalties that halve down to one that was given, so that each solution starts the next."""
    steps = top * 0.5 ** np.arange(1, 20)
    return np.append(steps[steps > penalty], penalty)


def extrapolated(known: list[tuple[float, Array]], penalty: float) -> Array:
    """The line through the last two values, which the lasso follows until its columns change."""
    (far, earlier), (near, last) = known[-2:] if len(known) > 1 else known * 2
    if not 0 < near - penalty <= 2 * (far - near) < np.inf:
        return last
    return last + (last - earlier) * ((near - penalty) / (far - near))


def conditioning(
    gram: Gram, coef: Array, gradient: Array, l1: Array, l2: Array, size: float
) -> tuple[float, Array]:
    """The `error` and the `tied` columns of a solution."""
    active = coef.nonzero()[0]
    edge = np.flatnonzero((coef == 0) & (abs(gradient) >= l1 - 1e-12 * size))
    columns, count = np.concatenate([active, edge]), len(active)
    matrix = gram.block(columns) + np.diag(l2[columns])
    values, vectors = np.linalg.eigh(matrix[:count, :count])
    values = np.maximum(values, 1e-300)
    explained = np.square(matrix[count:, :count] @ vectors) @ (1 / values)
    tied = edge[explained >= (1 - 100 * SINGULAR) * matrix.diagonal()[count:]]
    return float(EPSILON * values[-1] / values[0]) if count else 0.0, tied


class GaussianNet:
    """The elastic net of one least-squares problem, solved for a response of unit size."""

    def __init__(self, problem: Standardized, penalty: Penalty) -> None:
        self.problem, self.constant = problem, problem.spread == 0
        self.unit = float(np.sqrt(problem.total)) or 1.0
        self.right = problem.products / self.unit
        self.weights = penalty.on(problem.scale, problem.spread)
        bounds, start = self.weights.at(np.inf), np.zeros(len(self.right))
        self.null = minimise(problem.gram, self.right, *bounds, start, self.right)
        self.top = self.weights.top(self.null[1]) * self.unit

    def path(self, penalties: Iterable[float]) -> Iterator[Point]:
        """The solutions at falling penalties."""
        known = [(np.inf, np.array(self.null))]
        for penalty in penalties:
            (start, guess), last = extrapolated(known, penalty), known[-1][1][0]
            start, bounds = (
                np.where(start * last > 0, start, 0.0),
                self.weights.at(penalty / self.unit),
            )
            coef, gradient = minimise(self.problem.gram, self.right, *bounds, start, guess)
            known = [known[-1], (penalty, np.array([coef, gradient]))]
            missed = violations(coef, gradient, *bounds)
            explained = float(coef @ (self.right + gradient))
            yield Point(self._restored(coef), explained, missed.max(initial=0.0) <= TOLERANCE)

    def solution(self, penalty: float, start: Array, relax: bool) -> Solution:
        """The fit at a penalty from one near it, or with `relax` that of its columns with none."""
        gram, (l1, l2) = self.problem.gram, self.weights.at(penalty / self.unit)
        start = np.where(self.constant, 0.0, start * self.problem.scale / self.unit)
        if relax:
            l1, l2 = np.where(start != 0, 0.0, np.inf), np.zeros(len(l2))
        coef, gradient = minimise(gram, self.right, l1, l2, start, self.right - gram.times(start))
        missed = float(violations(coef, gradient, l1, l2).max(initial=0.0))
        total = self.problem.total
        deviance = total * max(1 - float(coef @ (self.right + gradient)), 0.0)
        doubts = conditioning(gram, coef, gradient, l1, l2, 1.0)
        shifted = self._restored(coef)[0]
        return Solution(shifted, deviance, total, missed <= TOLERANCE, missed, *doubts)

    def _restored(self, coef: Array) -> Array:
        return self.problem.restored(coef[None] * self.unit)
