"""Estimate the negative binomial's θ by maximum likelihood, in turn with the coefficients."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from lmkit.design.blocks import Block
from lmkit.families.cancelling import digamma_less_log
from lmkit.families.distributions import NegativeBinomial
from lmkit.fitting.glm.fit import Generalized
from lmkit.fitting.glm.irls import with_final_weights

# θ this many times the mean adds a millionth to the variance, which no data could show.
_LARGEST = 1e6
_SMALLEST = 1e-8


@dataclass(frozen=True)
class Theta:
    """The estimate. It is `unbounded` if the likelihood is still rising towards the Poisson's."""

    value: float
    standard_error: float
    unbounded: bool


def with_estimated_theta(poisson: Generalized) -> tuple[Generalized, Theta]:
    """Alternate from a Poisson fit. θ and the means are orthogonal, so few turns are needed."""
    fit, theta = poisson, 1.0
    largest = _LARGEST * max(1.0, poisson.totals.mean)
    for turn in range(poisson.control.max_iter):
        before, theta = theta, _best_theta(fit, theta, largest)
        if turn and abs(theta - before) <= poisson.control.tol * theta * max(1.0, theta / 10):
            theta = before
            break
        family = replace(fit.likelihood.family, distribution=NegativeBinomial(theta))
        fit = replace(fit, likelihood=replace(fit.likelihood, family=family))
        # Under separation, go back to finite coefficients to see them run away again.
        start = fit.maximum.coef * (0.5 if fit.maximum.separation else 1.0)
        maximum = fit.refit(fit.likelihood.free, start)
        fit = replace(
            fit, maximum=replace(maximum, iterations=fit.maximum.iterations + maximum.iterations)
        )
    else:
        fit = replace(fit, maximum=replace(fit.maximum, converged=False))
    fit = replace(fit, maximum=with_final_weights(fit.likelihood, fit.maximum))
    information = (_score(fit, theta * 0.9999) - _score(fit, theta * 1.0001)) / (2e-4 * theta)
    error = 1 / math.sqrt(information) if information > 0 else math.nan
    return fit, Theta(theta, error, theta >= 0.999 * largest)


def _best_theta(fit: Generalized, near: float, largest: float) -> float:
    """Bracket the root of the score by widening steps in log θ, and close in on it."""
    from scipy.optimize import brentq

    def score(log_theta: float) -> float:
        return _score(fit, math.exp(log_theta))

    here = math.log(near)
    stride = math.copysign(0.1, score(here))
    while True:
        there = min(max(here + stride, math.log(_SMALLEST)), math.log(largest))
        if there == here:
            return math.exp(here)
        if score(there) * stride <= 0:
            return math.exp(brentq(score, here, there, xtol=1e-12))
        here, stride = there, 3 * stride


def _score(fit: Generalized, theta: float) -> float:
    """The log-likelihood's derivative by θ, in terms that each shrink as fast as it does."""

    def summarise(block: Block) -> float:
        outcomes = fit.likelihood.outcomes(block)
        mean = fit.likelihood.family.link.inverse(block.predictor(fit.maximum.coef))
        excess = (outcomes.y - mean) / (theta + mean)
        each = digamma_less_log(theta + outcomes.y) - digamma_less_log(np.array(theta))
        return np.sum(outcomes.prior * (each + np.log1p(excess) - excess), where=outcomes.prior > 0)

    return float(fit.likelihood.rows.fold(summarise))
