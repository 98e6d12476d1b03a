"""Maximum likelihood under heavy-tailed errors, by EM from the least-squares fit."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from lmkit.arrays import Array
from lmkit.families.heavy_tails import ErrorLaw, Student
from lmkit.fitting.robust.reweighting import Observations, Reweighted, Weighing, reweight

# As the degrees of freedom near zero, a fit through any few rows has unbounded likelihood.
LEAST_DF = 0.5
# Beyond this the likelihood is too flat to tell Student's t from the normal.
_MOST_DF = 1e4
_ROUGH = 1e-3
# The gain in log-likelihood for which a second maximum is preferred. One at the least df, which
# few rows often have by chance, must pass a likelihood-ratio test at 5%.
_ANY_GAIN, _CLEAR_GAIN = 1e-6, 1.92


@dataclass(frozen=True, eq=False)
class HeavyEstimate:
    """A local maximum of the likelihood, with any degrees of freedom estimated in `law`."""

    fit: Reweighted
    law: ErrorLaw
    loglik: float


def heavy_estimate(
    observations: Observations, law: ErrorLaw | None, max_iter: int
) -> HeavyEstimate:
    """Fit under this law, or with None under the most likely Student's t."""
    plain = _climbed(_Expectation(observations, law), max_iter)
    if law is not None or plain.fit.exact or not plain.fit.converged:
        return plain
    # A cluster of outliers can make the normal a local maximum, so climb from the Cauchy too.
    rule = _Expectation(observations, Student(1.0))
    start = reweight(observations, rule, max_iter, tol=_ROUGH)
    rule.free = True
    other = _climbed(rule, max_iter, start.shifted_coef)
    margin = _CLEAR_GAIN if other.law == Student(LEAST_DF) else _ANY_GAIN
    return other if plain.loglik + margin < other.loglik < math.inf else plain


def _climbed(rule: _Expectation, max_iter: int, start: Array | None = None) -> HeavyEstimate:
    observations = rule.observations
    fit = reweight(observations, rule, max_iter, shifted_coef=start)
    if fit.exact:
        return HeavyEstimate(fit, rule.law, math.inf)
    log_weights = 0.0 if observations.prior is None else np.log(observations.prior).sum()
    loglik = rule.law.log_density(rule.d).sum() - len(rule.d) * math.log(fit.scale)
    return HeavyEstimate(fit, rule.law, float(loglik + log_weights / 2))


class _Expectation:
    """Finish the M step with σ² = Σwr²/n, and take the next E step.

    Between the two, free degrees of freedom maximise the likelihood itself (Liu and Rubin's ECME).
    No part of that can lower the likelihood.
    """

    def __init__(self, observations: Observations, law: ErrorLaw | None) -> None:
        start = observations.start
        self.observations = observations
        self.free = law is None
        self.law = law or Student(math.inf)
        self.scale = start.residual / math.sqrt(start.count)
        self.weights = self.d = np.ones(start.count)

    def __call__(self, residuals: Array) -> Weighing:
        if not self.scale:
            return Weighing(self.weights, 0.0)
        d = np.square(self.observations.scaled(residuals) / self.scale)
        ratio = float(np.dot(self.weights, d)) / len(d)
        self.scale, self.d, moved = self.scale * math.sqrt(ratio), d / ratio, 0.0
        if self.free and self.scale > 0:
            assert isinstance(self.law, Student)
            law = _likeliest(self.d, self.law)
            self.law, moved = law, abs(1 / law.df - 1 / self.law.df)
        self.weights = self.law.weight(self.d)
        return Weighing(self.weights, self.scale, moved)


def _likeliest(d: Array, current: Student) -> Student:
    from scipy.optimize import brentq

    def score(inverse: float) -> float:
        """Minus the slope in 1/df, in which the likelihood is nearly quadratic."""
        return Student(1 / inverse).df_score(d) / inverse**2

    if score(1 / _MOST_DF) >= 0:
        found = Student(math.inf)
    elif score(1 / LEAST_DF) <= 0:
        found = Student(LEAST_DF)
    else:
        found = Student(1 / brentq(score, 1 / _MOST_DF, 1 / LEAST_DF, xtol=1e-13))
    # The score could have several roots. Near one, the gain is smaller than its own rounding.
    gain = np.mean(found.log_density(d) - current.log_density(d))
    return found if gain >= -1e-10 else current
