"""The likelihood of some rows given their linear predictors, as a mixed model needs it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lmkit.arrays import EPSILON, Array
from lmkit.families.distributions import NegativeBinomial, Outcomes
from lmkit.families.family import Family

# Central differences of this step are good to about nine digits, and rounding leaves twelve.
_STEP = 1e-4
# The variance μ + μ²/θ is the Poisson's for any data beyond this θ.
LARGEST_THETA = 1e13


class Slopes(NamedTuple):
    """The derivative of each row's log-likelihood in η, and minus its second derivative."""

    score: Array
    curvature: Array


class Change(NamedTuple):
    """The derivatives, in a parameter of the law, of each row's -2 log-likelihood and slopes."""

    deviance: Array
    score: Array
    curvature: Array


@dataclass(frozen=True, eq=False)
class Conditional:
    """Weights multiply the log-likelihood, as in `glm`.

    Attributes:
        values: The parameter that is estimated, if there is one. The gamma's is the log of its
            dispersion. The negative binomial's is the square root of `unit` over θ, so that the
            Poisson lies at zero.
    """

    base: Family
    outcomes: Outcomes
    values: Sequence[float] = ()
    unit: float = 1.0

    @property
    def parameters(self) -> int:
        """How many there are."""
        return len(self.values)

    def moved(self, values: Sequence[float] | Array) -> Conditional:
        """The law with another parameter."""
        return replace(self, values=tuple(values)) if len(values) else self

    @cached_property
    def family(self) -> Family:
        """With any θ."""
        if not (self.values and self.base.name == "negative_binomial"):
            return self.base
        theta = self.unit / max(self.values[0] ** 2, self.unit / LARGEST_THETA)
        return replace(self.base, distribution=NegativeBinomial(theta))

    @property
    def dispersion(self) -> float:
        """φ in the variance φV(μ)."""
        return float(np.exp(self.values[0])) if self.base.distribution.scaled else 1.0

    @property
    def error(self) -> float:
        """The relative rounding error of a gradient, which is larger if it takes differences."""
        return 100 * EPSILON if self._canonical else 10 * EPSILON / _STEP

    @cached_property
    def _canonical(self) -> bool:
        """Whether these are logistic or Poisson rows, whose slopes need no logarithm."""
        return self.base.canonical and not self.values

    @cached_property
    def _signs(self) -> Array | None:
        """1 - 2y, if the rows are single logistic trials."""
        y, weights, _ = self.outcomes
        single = self._canonical and self.base.binomial and weights is None and not y @ (1 - y)
        return 1 - 2 * y if single else None

    @cached_property
    def _best(self) -> Array:
        """Each row's -2 log-likelihood if its mean were its response."""
        family, outcomes = self.family, self.outcomes
        if family.binomial or family.name == "poisson":
            if self._signs is not None:
                return np.zeros(len(outcomes.y))
            eta = np.full(len(outcomes.y), family.link.link(np.array(0.5)))
            loglik = family.distribution.loglik(outcomes, eta, family.link, 1.0)
            return np.nan_to_num(-2 * loglik - family.working(outcomes, eta).deviance, posinf=0.0)
        return -2 * family.distribution.saturated(outcomes, self.dispersion)

    @cached_property
    def constant(self) -> float:
        """Their sum."""
        return float(self._best.sum())

    def deviances(self, eta: Array) -> Array:
        """Each row's -2 log-likelihood above that. It is NaN where η is not valid."""
        if self._signs is not None:
            against = eta * self._signs
            return 2 * (np.maximum(against, 0.0) + np.log1p(np.exp(-abs(against))))
        return self.family.working(self.outcomes, eta).deviance / self.dispersion

    def deviance(self, eta: Array) -> float:
        """-2 times the log-likelihood."""
        return self.constant + float(self.deviances(eta).sum())

    def slopes(self, eta: Array) -> Slopes:
        """Those at η."""
        (y, weights, _), family = self.outcomes, self.family
        if not self._canonical:
            deviance, information, score = family.working(self.outcomes, eta)
            growth = family.link.bend(eta) - family.distribution.variance_growth(eta, family.link)
            score[np.isnan(deviance)] = np.nan
            return Slopes(score / self.dispersion, (information - score * growth) / self.dispersion)
        mean = variance = np.exp(np.minimum(eta, 300.0))
        if family.binomial:
            complement = 1 / (1 + mean)
            mean *= complement
            variance = np.multiply(mean, complement, out=complement)
        if weights is None:
            return Slopes(y - mean, variance)
        return Slopes(weights * (y - mean), weights * variance)

    def bend(self, eta: Array, slopes: Slopes) -> Array:
        """The derivative of the curvature in η."""
        if self._canonical:
            growth = np.tanh(eta / -2) if self.base.binomial else 1.0
            return slopes.curvature * growth
        step = _STEP * (np.minimum(*(abs(eta - end) for end in self.base.predictors)))
        step = np.where(np.isfinite(step), step, _STEP)
        return (self.slopes(eta + step).curvature - self.slopes(eta - step).curvature) / (2 * step)

    def changes(self, eta: Array) -> Iterator[Change]:
        """One for each parameter."""
        for above, below in self._neighbours:
            ends = ((law._best + law.deviances(eta), *law.slopes(eta)) for law in (above, below))
            yield Change(*((high - low) / (2 * _STEP) for high, low in zip(*ends)))

    @cached_property
    def _neighbours(self) -> list[list[Conditional]]:
        return [[self.moved([value + step]) for step in (_STEP, -_STEP)] for value in self.values]

    def is_short(self, move: Array) -> bool:
        """Whether a step of Newton's method that moves η so far is sure to gain."""
        # The curvature then changes by less than a factor of two.
        return self._canonical and max(move.max(), -move.min()) < 0.69
