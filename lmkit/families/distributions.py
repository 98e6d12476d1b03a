"""The distributions of a response: their domains, deviances and likelihoods."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lmkit.arrays import Array
from lmkit.families.cancelling import excess, stirling_remainder
from lmkit.families.links import Link

# A difference that is this share of its terms has lost under two digits.
_CANCELLING = 0.02


class Outcomes(NamedTuple):
    """Responses on the scale of the mean, their prior weights, and any binomial trials."""

    y: Array
    weights: Array | None
    trials: Array | None = None

    @property
    def prior(self) -> Array:
        """The weights, with ones where there are none."""
        return np.ones(len(self.y)) if self.weights is None else self.weights


class Working(NamedTuple):
    """Each row's deviance, its information μ'²/V about η, and its score (y - μ)μ'/V."""

    deviance: Array
    information: Array
    score: Array


class Distribution:
    """A member of the exponential family.

    Attributes:
        means: The open interval in which the mean lies.
        domain: What the response must be, in words.
        scaled: Whether the likelihood has a scale parameter.
        edges: The means at which a link's range may end while the deviance is still finite.
        power: The k in V(μ) = μᵏ, where the variance has that form.
    """

    means = (0.0, math.inf)
    domain = "positive"
    scaled = True
    edges: tuple[float, ...] = ()
    power: float

    def allows(self, y: Array) -> Array:
        """Which responses lie in the domain."""
        return y > 0

    def start(self, outcomes: Outcomes, mean: float) -> Array:
        """Means near the data and inside `means`, from which to begin."""
        return outcomes.y

    def working(self, y: Array, eta: Array, link: Link) -> Working:
        """What IRLS needs of each row, for a prior weight of one."""
        raise NotImplementedError

    def variance(self, eta: Array, link: Link) -> Array:
        """V(μ)."""
        return link.inverse(eta) ** self.power

    def variance_growth(self, eta: Array, link: Link) -> Array:
        """The derivative of log V by η."""
        return self.power * link.lower(eta)[1] if self.power else np.zeros_like(eta)

    def difference(self, y: Array, eta: Array, link: Link) -> Array:
        """y - μ."""
        return y - link.inverse(eta)

    def saturated(self, outcomes: Outcomes, dispersion: float) -> Array:
        """Each row's log-likelihood if μ were y."""
        raise NotImplementedError

    def loglik(self, outcomes: Outcomes, eta: Array, link: Link, dispersion: float) -> Array:
        """Each row's log-likelihood."""
        deviance = outcomes.prior * self.working(outcomes.y, eta, link).deviance
        return self.saturated(outcomes, dispersion) - deviance / (2 * dispersion)

    def scale(self, deviance: float, count: int, total_weight: float) -> float:
        """The dispersion at which R evaluates the likelihood."""
        return np.float64(deviance) / total_weight if self.scaled else 1.0


class Gaussian(Distribution):
    means = (-math.inf, math.inf)
    domain = "finite"
    edges = (0.0,)
    power = 0

    def allows(self, y: Array) -> Array:
        return np.isfinite(y)

    def working(self, y: Array, eta: Array, link: Link) -> Working:
        residual, slope = y - link.inverse(eta), link.slope(eta)
        return Working(residual**2, slope**2, residual * slope)

    def saturated(self, outcomes: Outcomes, dispersion: float) -> Array:
        return 0.5 * np.log(outcomes.prior / (2 * np.pi * dispersion))

    def scale(self, deviance: float, count: int, total_weight: float) -> float:
        return np.float64(deviance) / count


class Binomial(Distribution):
    means = (0.0, 1.0)
    domain = "between 0 and 1"
    scaled = False
    edges = (0.0, 1.0)

    def allows(self, y: Array) -> Array:
        return (y >= 0) & (y <= 1)

    def start(self, outcomes: Outcomes, mean: float) -> Array:
        # Half a success and half a failure more. Huge weights must not push μ to the very edge.
        trials = np.minimum(outcomes.prior if outcomes.trials is None else outcomes.trials, 100)
        return (trials * outcomes.y + 0.5) / (trials + 1)

    def working(self, y: Array, eta: Array, link: Link) -> Working:
        (log_mean, rise), (log_complement, fall) = link.tails(eta)
        failures = 1 - y
        deviance = -2 * (y * log_mean + failures * log_complement)
        if np.dot(y, failures):  # some are proportions, whose saturated model is not certain
            # As a sum of terms that are never negative, it cannot cancel for many trials.
            half = y * excess(log_mean - np.log(y))
            half += failures * excess(log_complement - np.log1p(-y))
            deviance = np.where(y * failures > 0, 2 * half, deviance)
        return Working(deviance, rise * fall, y * rise - failures * fall)

    def variance(self, eta: Array, link: Link) -> Array:
        return np.exp(link.lower(eta)[0] + link.upper(eta)[0])

    def variance_growth(self, eta: Array, link: Link) -> Array:
        (_, rise), (_, fall) = link.tails(eta)
        return rise - fall

    def difference(self, y: Array, eta: Array, link: Link) -> Array:
        return y * np.exp(link.upper(eta)[0]) - (1 - y) * link.inverse(eta)

    def loglik(self, outcomes: Outcomes, eta: Array, link: Link, dispersion: float) -> Array:
        """As in R, counts that are not whole are rounded, for the likelihood alone."""
        exact = outcomes.prior if outcomes.trials is None else outcomes.trials
        trials, successes = np.rint(exact), np.rint(exact * outcomes.y)
        saturated = _at_mode(successes) + _at_mode(trials - successes) - _at_mode(trials)
        deviance = self.working(successes / np.maximum(trials, 1), eta, link).deviance
        return outcomes.prior / exact * (saturated - trials * deviance / 2)


def _at_mode(count: Array) -> Array:
    """The log of the Poisson probability of a count, when that is also the mean."""
    return np.where(count > 0, -stirling_remainder(count) - np.log(count), 0.0)


class Poisson(Distribution):
    domain = "zero or more"
    scaled = False
    edges = (0.0,)
    power = 1

    def allows(self, y: Array) -> Array:
        return y >= 0

    def start(self, outcomes: Outcomes, mean: float) -> Array:
        # A tenth of a count, unless that is out of all proportion to the response.
        return outcomes.y + (min(max(0.1, 1e-6 * mean), mean) or 0.1)

    def working(self, y: Array, eta: Array, link: Link) -> Working:
        (log_mean, rise), mean, zero = link.lower(eta), link.inverse(eta), y == 0
        # With y = 0 taken as 1 in the logarithm, the product with y is 0 and μ is what is left.
        log_ratio, difference = log_mean - np.log(y + zero), y - mean
        half = np.asarray(-y * log_ratio - difference)
        # Those terms cancel where μ is near y. The exact form is too slow to take for every row.
        near = np.flatnonzero(half < _CANCELLING * y)
        half.put(near, y.take(near) * excess(log_ratio.take(near)))
        if link.name == "log":
            return Working(2 * half, mean, difference)
        return Working(2 * half, rise**2 * mean, difference * rise)

    def saturated(self, outcomes: Outcomes, dispersion: float) -> Array:
        return outcomes.prior * np.where(is_whole(outcomes.y), _at_mode(outcomes.y), -np.inf)


class Gamma(Distribution):
    power = 2

    def working(self, y: Array, eta: Array, link: Link) -> Working:
        log_mean, rise = link.lower(eta)
        log_ratio = np.log(y) - log_mean
        return Working(2 * excess(log_ratio), rise**2, np.expm1(log_ratio) * rise)

    def saturated(self, outcomes: Outcomes, dispersion: float) -> Array:
        return outcomes.prior * (-stirling_remainder(1 / dispersion) - np.log(outcomes.y))


class Tweedie(Distribution):
    """Variance μᵖ with 1 ≤ p ≤ 2: between the ends, a Poisson sum of gammas (Jørgensen, 1987).

    With t = log(μ/y) and g(k) = (eᵏᵗ - 1 - kt)/k, the deviance is 2y²⁻ᵖ(g(2 - p) - g(1 - p)), in
    which nothing cancels. Where y is zero it is 2μ²⁻ᵖ/(2 - p).
    """

    def __init__(self, power: float) -> None:
        self.power = power
        self.domain = "zero or more" if power < 2 else "positive under a power of 2"
        self.edges = (0.0,) if power < 2 else ()

    def allows(self, y: Array) -> Array:
        return y >= 0 if self.power < 2 else y > 0

    def start(self, outcomes: Outcomes, mean: float) -> Array:
        return (outcomes.y + (mean or 0.1)) / 2

    def working(self, y: Array, eta: Array, link: Link) -> Working:
        (log_mean, rise), rest = link.lower(eta), 2 - self.power
        size, paid = np.exp(rest * log_mean), np.flatnonzero(y != 0)
        deviance, score = size * (2 / rest if rest else np.inf), -size
        t = log_mean[paid] - (log_y := np.log(y[paid]))
        halves = (excess(k * t) / abs(k) for k in (rest, rest - 1) if k)
        deviance[paid] = 2 * np.exp(rest * log_y) * sum(halves)
        score[paid] = size[paid] * np.expm1(-t)
        return Working(deviance, rise**2 * size, rise * score)


class InverseGaussian(Distribution):
    edges = (math.inf,)
    power = 3

    def working(self, y: Array, eta: Array, link: Link) -> Working:
        mean, rise = link.inverse(eta), link.lower(eta)[1]
        relative = (y - mean) / mean
        return Working(relative**2 / y, rise**2 / mean, relative * rise / mean)

    def saturated(self, outcomes: Outcomes, dispersion: float) -> Array:
        return -0.5 * outcomes.prior * (np.log(2 * np.pi * dispersion) + 3 * np.log(outcomes.y))


@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    """Counts with variance μ + μ²/θ."""

    theta: float

    def working(self, y: Array, eta: Array, link: Link) -> Working:
        (log_mean, rise), mean, zero = link.lower(eta), link.inverse(eta), y == 0
        spread = np.log1p((y - mean) / (mean + self.theta))
        far = np.log((y + self.theta) / (mean + self.theta))
        spread = np.where(spread < -1, far, spread)
        damping = self.theta / (self.theta + mean)
        # As a sum of terms that are never negative, it cannot cancel for large y or θ.
        counts = y * excess(log_mean - np.log(y + zero) + spread) + zero * mean * damping
        deviance = 2 * (counts + self.theta * excess(spread))
        return Working(deviance, rise**2 * mean * damping, (y - mean) * rise * damping)

    def variance(self, eta: Array, link: Link) -> Array:
        mean = link.inverse(eta)
        return mean + mean**2 / self.theta

    def variance_growth(self, eta: Array, link: Link) -> Array:
        return link.lower(eta)[1] * (2 - self.theta / (self.theta + link.inverse(eta)))

    def saturated(self, outcomes: Outcomes, dispersion: float) -> Array:
        y, remainder = outcomes.y, stirling_remainder
        at_mode = remainder(y + self.theta) - remainder(self.theta) - remainder(y) - np.log(y)
        return outcomes.prior * np.where(y > 0, at_mode, 0.0)


def is_whole(values: Array, tolerance: float = 1e-7) -> Array:
    """Which values are whole numbers, up to rounding."""
    return abs(values - np.rint(values)) <= tolerance * np.maximum(1.0, values * 1e-6)
