"""The elastic net for the binomial and Poisson families, by the proximal Newton method.

Each step minimises the penalty plus IRLS's quadratic model of Σw[b(η) - yη], where b is the
family's cumulant (Lee, Sun and Saunders, 2014). With many rows for each column, the folds take
their steps together under one Hessian, so that a pass over the rows serves them all.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from lmkit.arrays import Array, lengths
from lmkit.data.fold import fold
from lmkit.errors import DataError
from lmkit.fitting.newton import Control, maximise
from lmkit.fitting.penalized.active_set import Gram, LazyGram, WholeGram, minimise, violations
from lmkit.fitting.penalized.elastic_net import (
    TOLERANCE,
    Penalty,
    Point,
    Solution,
    conditioning,
    extrapolated,
)
from lmkit.fitting.penalized.samples import spreads

# The tolerance along the path. The fit that is kept meets TOLERANCE.
PATH_TOLERANCE = 1e-6
# That on a shorter table, where the folds' shared steps go on until they are as good as Newton's.
_TO_ROUNDING = 1e-12
# Under separation η grows by about one a step, and must not reach rounding level in so many.
_MOST_STEPS = 25
_BLOCK_ROWS = 4096
# The odds beyond which cv.glmnet takes a held-out prediction to be no more certain.
_SUREST = float(special.logit(1 - 1e-5))


class GeneralizedNet:
    """The fit to all the rows, and those without each fold, each standardized on its own rows.

    Args:
        xt: The shifted model matrix, transposed. It is overwritten.
        folds: The fold of each row, or None to fit only all the rows.
    """

    def __init__(
        self,
        xt: Array,
        y: Array,
        prior: Array,
        offset: Array,
        shift: Array,
        intercept: bool,
        binomial: bool,
        penalty: Penalty,
        folds: Array | None,
    ) -> None:
        self.xt, self.y, self.prior, self.offset = xt, y, prior, offset
        self.intercept, self.binomial = intercept, binomial
        self.folds = np.zeros(len(y), np.intp) if folds is None else folds
        self.fits = range(1 if folds is None else int(folds.max()) + 2)
        means = xt @ self._shares(0)
        self.centre = np.append(0.0, means[1:]) if intercept else np.zeros(len(xt))
        xt -= self.centre[:, None]
        spread = [self._spread(fit, shift + self.centre) for fit in self.fits]
        self.spread, self.constant = spread[0], spread[0] == 0
        self.scale = np.where(self.constant, 1.0, np.hypot(spread[0], means - self.centre))
        xt /= self.scale[:, None]
        self.weights = [penalty.on(self.scale, each) for each in spread]
        for each in self.weights:
            each.barred[: int(intercept)] = False
        # The size of a gradient, and what makes the deviance of a saturated model zero.
        self.size = 1.0 if binomial else float(np.sqrt(self._shares(0) @ np.square(y))) or 1.0
        self.saturated = special.xlogy(y, y) + (special.xlogy(1 - y, 1 - y) if binomial else -y)
        starts = [self._start(fit) for fit in self.fits]
        nothing = np.where(np.arange(len(xt)) < intercept, 0.0, np.inf), np.zeros(len(xt))
        self.null_deviance = self._deviance(self._newton(0, starts[0], *nothing)[0])
        null = [self._newton(fit, starts[fit], *self.weights[fit].at(np.inf)) for fit in self.fits]
        self.null, self.finite = np.array([each[0] for each in null]), all(e[1] for e in null)
        self.top = self.weights[0].top(self._model(0, self.null[0])[1])

    def path(self, penalties: Iterable[float]) -> Iterator[Point]:
        """The solutions at falling penalties."""
        rows, columns = len(self.y), len(self.xt)
        tall = rows >= max(2000, 40 * columns)
        fewest = 1 if tall else 2
        alike = rows >= max(1000, 10 * columns) and fewest <= len(self.fits) <= 33
        shares = np.array([self._shares(fit) for fit in self.fits]) if alike else None
        tolerance = PATH_TOLERANCE if tall else _TO_ROUNDING
        known = [(np.inf, self.null)]
        for penalty in penalties:
            coef, last = extrapolated(known, penalty), known[-1][1]
            coef = np.where(coef * last > 0, coef, 0.0)
            bounds = [each.at(penalty) for each in self.weights]
            left = self.fits if shares is None else self._together(coef, bounds, shares, tolerance)
            solved = self.finite
            for fit in left:
                coef[fit], arrived = self._newton(fit, last[fit], *bounds[fit])
                solved &= arrived
            known = [known[-1], (penalty, coef)]
            explained = 1 - self._deviance(coef[0]) / self.null_deviance
            yield Point(self._restored(coef), explained, solved)

    def solution(self, penalty: float, start: Array, relax: bool) -> Solution:
        """The fit at a penalty from one near it, or with `relax` that of its columns with none."""
        coef, (l1, l2) = start * self.scale, self.weights[0].at(penalty)
        coef[:1] += start @ self.centre
        if relax:
            kept = (start != 0) | (np.arange(len(start)) < self.intercept)
            l1, l2 = np.where(kept, 0.0, np.inf), np.zeros(len(l2))
        coef, solved = self._newton(0, coef, l1, l2)
        gram, gradient = self._model(0, coef)
        missed = float(violations(coef, gradient, l1, l2).max(initial=0.0)) / self.size
        deviances = self._deviance(coef), self.null_deviance
        doubts = conditioning(gram, coef, gradient, l1, l2, self.size)
        solved &= self.finite and missed <= TOLERANCE
        return Solution(self._restored(coef[None])[0], *deviances, solved, missed, *doubts)

    def held_out(self, fold: int, coef: Array) -> tuple[Array, Array]:
        """The unit deviances of a fold's rows by each row of shifted coefficients; and weights."""
        rows = np.flatnonzero(self.folds == fold)
        eta = (coef * self.scale) @ self.xt.take(rows, 1) + (coef @ self.centre)[:, None]
        eta += self.offset[rows]
        eta = eta.clip(-_SUREST, _SUREST) if self.binomial else eta
        half = self._cumulant(eta) - self.y[rows] * eta + self.saturated[rows]
        return 2 * half, self.prior[rows]

    def _newton(self, fit: int, coef: Array, l1: Array, l2: Array) -> tuple[Array, bool]:
        """One fit's minimum, and whether it was reached."""
        objective = _Penalised(self, fit, self._shares(fit), l1, l2)
        control = Control(_MOST_STEPS, 1e-7 * max(float(lengths(coef)), 1.0))
        end = maximise(objective, objective.at(coef), control, judge=False)
        return end.values, end.converged

    def _together(
        self, coef: Array, bounds: list[tuple[Array, Array]], shares: Array, tolerance: float
    ) -> list[int]:
        """Step every fit in place under the first's Hessian. Returns those it does not suit."""
        gram = self._model(0, coef[0])[0]
        going, failed, before = list(self.fits), [], np.full(len(coef), np.inf)
        while going:
            for fit, gradient in zip(going[:], self._gradients(coef[going], shares, going)):
                missed = violations(coef[fit], gradient, *bounds[fit]).max() / self.size
                if not missed < before[fit] / 2:
                    going.remove(fit)
                    failed.append(fit)
                    continue
                right, before[fit] = gram.times(coef[fit]) + gradient, missed
                target = minimise(gram, right, *bounds[fit], coef[fit], gradient)[0]
                if missed <= tolerance and abs(target - coef[fit]).max() <= 10 * tolerance:
                    going.remove(fit)
                coef[fit] = target
        return failed

    def _gradients(self, coef: Array, shares: Array, fits: list[int]) -> Array:
        """X'W(y - μ) for several fits, a block of rows at a time so that it stays in cache."""

        def of_rows(rows: slice) -> Array:
            eta = coef @ self.xt[:, rows]
            eta += self.offset[rows]
            misses = np.subtract(self.y[rows], self._mean(eta), out=eta)
            misses *= shares[fits, rows]
            return misses @ self.xt[:, rows].T

        return fold(of_rows, self._blocks())

    def _model(self, fit: int, coef: Array) -> tuple[Gram, Array]:
        """The Hessian and minus the gradient of half the mean deviance."""
        shares = self._shares(fit)
        wide = len(self.xt) > min(len(self.y) / 2, 200)

        def working(rows: slice) -> tuple[Array, Array]:
            mean = self._mean(coef @ self.xt[:, rows] + self.offset[rows])
            mean = np.where(shares[rows] > 0, mean, 0.0)
            variance = mean * (1 - mean) if self.binomial else mean
            misses = shares[rows] * (self.y[rows] - mean)
            return shares[rows] * variance, self.xt[:, rows] @ misses

        def of_rows(rows: slice) -> tuple[Array, Array]:
            weights, gradient = working(rows)
            root = self.xt[:, rows] * np.sqrt(weights)
            return root @ root.T, gradient

        found, gradient = working(slice(None)) if wide else fold(of_rows, self._blocks())
        return LazyGram(self.xt, found) if wide else WholeGram(found), gradient

    def _deviance(self, coef: Array, shares: Array | None = None) -> float:
        shares, eta = self._shares(0) if shares is None else shares, coef @ self.xt + self.offset
        half = self._cumulant(eta) - self.y * eta + self.saturated
        return 2 * float(shares @ np.where(shares > 0, half, 0.0))

    def _cumulant(self, eta: Array) -> Array:
        return np.maximum(eta, 0) + np.log1p(np.exp(-abs(eta))) if self.binomial else np.exp(eta)

    def _mean(self, eta: Array) -> Array:
        """μ, in place of η."""
        if not self.binomial:
            return np.exp(eta, out=eta)
        np.exp(np.negative(eta, out=eta), out=eta)
        return np.reciprocal(np.add(eta, 1.0, out=eta), out=eta)

    def _shares(self, fit: int) -> Array:
        weights = self.prior * (self.folds != fit - 1) if fit else self.prior
        return weights / weights.sum()

    def _blocks(self) -> list[slice]:
        return [slice(at, at + _BLOCK_ROWS) for at in range(0, len(self.y), _BLOCK_ROWS)]

    def _spread(self, fit: int, shift: Array) -> Array:
        shares = self._shares(fit)
        means = self.xt @ shares
        variances = fold(
            lambda rows: np.square(self.xt[:, rows] - means[:, None]) @ shares[rows], self._blocks()
        )
        return spreads(variances, means, shift)

    def _start(self, fit: int) -> Array:
        """An intercept that matches the mean response."""
        shares, coef = self._shares(fit), np.zeros(len(self.xt))
        seen, mean = self.y[shares > 0], shares @ self.y
        if not seen.any() or (self.binomial and (seen == 1).all()):
            where, remedy = "the rows", "Add rows with other outcomes."
            if fit:
                where, remedy = "the rows outside one fold", "Give ⟦penalty⟧ as one number."
            raise DataError(f"The response has the same outcome in all of {where}. {remedy}")
        if self.intercept and self.binomial:
            coef[0] = special.logit(mean) - shares @ self.offset
        elif self.intercept:
            coef[0] = np.log(mean) - special.logsumexp(self.offset, b=shares)
        return coef

    def _restored(self, coef: Array) -> Array:
        coef = coef / self.scale
        coef[:, :1] -= (coef @ self.centre)[:, None]
        return coef


class _Penalised(NamedTuple):
    """Half of one fit's mean deviance, plus the penalty."""

    net: GeneralizedNet
    fit: int
    shares: Array
    l1: Array
    l2: Array
    flat: float = 0.0

    def at(self, values: Array) -> Any:
        used = values != 0
        penalty = self.l1[used] @ abs(values[used]) + self.l2 @ np.square(values) / 2
        # The constant keeps the allowance for rounding in step with the terms of the sum.
        misfit = self.net._deviance(values, self.shares) / 2 + self.net.size
        return _Proximal(self, values, misfit + penalty)

    def runaway(self, point: Any) -> None:
        return None


@dataclass(frozen=True, eq=False)
class _Proximal:
    """A point whose step minimises the quadratic model plus the penalty."""

    objective: _Penalised
    values: Array
    deviance: float
    free: None = None
    gain, concave = np.inf, True

    @cached_property
    def step(self) -> Array:
        (net, fit, _, l1, l2, _), coef = self.objective, self.values
        gram, gradient = net._model(fit, coef)
        return minimise(gram, gram.times(coef) + gradient, l1, l2, coef, gradient)[0] - coef
