"""Poisson and negative binomial counts, and their two-part laws.

The linear predictors are log μ, the log odds of the zero part, and for the negative binomial log θ.
See Lambert (1992) for inflation, and Mullahy (1986) for hurdles.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import special

from lmkit.arrays import Array
from lmkit.families import draws
from lmkit.families.cancelling import (
    digamma_less_log,
    excess,
    stirling_remainder,
    trigamma_less_inverse,
)
from lmkit.families.laws import Expansion, Law, Quantity, linear_predictor
from lmkit.families.links import LINKS

_LOG, _LOGIT = LINKS["log"], LINKS["logit"]


def count_tail(k: Array, mean: Array, theta: float, upper: bool) -> Array:
    """P(Y ≤ k) or P(Y > k) for a count whose variance is μ + μ²/θ."""
    if theta >= 1e10:
        return (special.pdtrc if upper else special.pdtr)(k, mean)
    if upper:
        return special.betainc(k + 1, theta, mean / (mean + theta))
    return special.betainc(theta, k + 1, theta / (mean + theta))


def _theta(eta: Array) -> float:
    """It is the same in every row."""
    return np.exp(eta[2, 0]) if len(eta) > 2 and eta.size else np.float64(np.inf)


def _of_count(y: Array, eta: Array) -> Expansion:
    """log f(y), with derivatives in log μ and any log θ.

    It is the saturated log-likelihood less half the deviance, so nothing cancels for large y or θ.
    """
    mean, theta, zero = np.exp(eta[0]), _theta(eta), y == 0
    # The gamma functions are taken once for each count, where the counts are few.
    few = (top := y.max(initial=0.0)) < len(y) and y.min() >= 0
    k, at = (np.arange(top + 1), y.astype(np.intp)) if few else (y, slice(None))
    log_k = np.log(np.maximum(k, 1))
    saturated, log_ratio = -stirling_remainder(k) - log_k, eta[0] - log_k[at]
    if len(eta) == 2:
        value = np.where(k > 0, saturated, 0.0)[at] - y * excess(log_ratio) - zero * mean
        return Expansion(value, [y - mean], [[mean]])
    saturated += stirling_remainder(k + theta) - stirling_remainder(theta)
    total = mean + theta
    d, damping = (y - mean) / total, theta / total
    spread = np.log1p(d)
    far = np.flatnonzero(d < -0.5)
    spread[far] = np.log((y[far] + theta) / total[far])
    half = y * excess(log_ratio + spread) + zero * mean * damping + theta * (d - spread)
    both = np.append(k, 0) + theta
    first, second = digamma_less_log(both), trigamma_less_inverse(both)
    by_theta = theta * ((first[:-1] - first[-1])[at] + spread - d)
    in_theta = -by_theta - theta**2 * ((second[:-1] - second[-1])[at] + d * d / (y + theta))
    crossed = -d * mean * damping
    return Expansion(
        np.where(k > 0, saturated, 0.0)[at] - half,
        [theta * d, by_theta],
        [[mean * damping * (y + theta) / total, crossed], [crossed, in_theta]],
    )


def _chained(inner: Expansion, value: Array, first: Array, second: Array) -> Expansion:
    """h(inner), given h and its first two derivatives."""
    slopes = inner.slopes
    curvatures = [
        [first * own - second * a * b for own, b in zip(row, slopes)]
        for row, a in zip(inner.curvatures, slopes)
    ]
    return Expansion(value, [first * each for each in slopes], curvatures)


def _truncated(own: Expansion, eta: Array, rows: Array | float = 1.0) -> Expansion:
    """A function of the count's predictors less log(1 - f(0)), in some rows, and zero in others."""
    none = _of_count(np.zeros(eta.shape[1]), eta)
    odds = 1 / np.expm1(-none.value)
    cut = _chained(none, np.log1p(odds), odds, odds * (1 + odds))

    def added(a: Sequence[Array | float], b: Sequence[Array | float]) -> list[Array]:
        return [np.where(rows, one + other, 0.0) for one, other in zip(a, b)]

    curvatures = list(map(added, own.curvatures, cut.curvatures))
    return Expansion(added([own.value], [cut.value])[0], added(own.slopes, cut.slopes), curvatures)


def _joined(count: Expansion, zero: Expansion, crossed: Sequence[Array | float] = ()) -> Expansion:
    """The sum of a function of the count's predictors and one of the zero part's."""
    crossed = crossed or [0.0] * len(count.slopes)
    rows = [[row[0], each, *row[1:]] for row, each in zip(count.curvatures, crossed)]
    rows.insert(1, [crossed[0], zero.curvatures[0][0], *crossed[1:]])
    slopes = [count.slopes[0], zero.slopes[0], *count.slopes[1:]]
    return Expansion(count.value + zero.value, slopes, rows)


def _binary(log_odds: Array, event: Array | bool) -> Expansion:
    """The log of the chance that an event happens, or that it does not."""
    (happens, against), (fails, chance) = _LOGIT.tails(log_odds)
    slope = np.where(event, against, -chance)
    return Expansion(np.where(event, happens, fails), [slope], [[chance * against]])


class TwoPart(Law):
    """A count, times a factor that the zero part sets for all the counts above zero.

    Attributes:
        dispersed: Whether the count is negative binomial.
        sign: 1 if the zero part gives the odds of a structural zero, and -1 if of any other row.
    """

    counts = True
    sign: int

    def __init__(self, dispersed: bool) -> None:
        self.dispersed = dispersed

    def _log_mean(self, eta: Array) -> Expansion:
        raise NotImplementedError

    def _log_of_count(self, eta: Array) -> Expansion:
        return linear_predictor(0)(np.delete(eta, 1, axis=0))

    def guess(self, y: Array, spread: float) -> Sequence[Array | float]:
        zero = self.sign * np.where(y == 0, 1.0, -2.0)
        return (np.log(y + 0.5), zero, 0.0)[: 2 + self.dispersed]

    def quantities(self) -> dict[str, Quantity]:
        structural = "the chance of a structural zero in {}"
        return {
            "response": Quantity("{}", self._log_mean, _LOG),
            "count": Quantity("the count part's own mean of {}", linear_predictor(0), _LOG),
            "inflation": Quantity(structural, linear_predictor(1, self.sign), _LOGIT),
        }

    def variance(self, eta: Array) -> Array:
        mean = np.exp(self._log_mean(eta).value)
        return mean * (1 + np.exp(eta[0]) * (1 + 1 / _theta(eta)) - mean)

    def tail(self, y: Array, eta: Array, upper: bool) -> Array:
        share = np.exp(self._log_mean(eta).value - eta[0])
        above = share * count_tail(y, np.exp(eta[0]), _theta(eta), True)
        if upper:
            return above
        # Near zero, one less the upper tail has lost its digits. A zero's own chance has not.
        return np.maximum(1 - above, np.exp(self.loglik(np.zeros(len(y)), eta).value))


class Inflated(TwoPart):
    """A structural zero with chance π, and otherwise a count, which may be zero too."""

    sign = 1

    def loglik(self, y: Array, eta: Array) -> Expansion:
        """A zero has log(1 - π) + log(e^ζ + f(0)), where ζ is the log odds."""
        count, zero, at = _of_count(y, eta), _binary(eta[1], False), np.flatnonzero(y == 0)
        # Given y, a row is a count with the chance p, and a structural zero with the chance q.
        value, p, q = count.value.copy(), np.ones(len(y)), np.zeros(len(y))
        (_, q[at]), (_, p[at]) = _LOGIT.tails(value[at] - eta[1, at])
        value[at], v = np.logaddexp(value[at], eta[1, at]), p * q
        zero = Expansion(zero.value, [zero.slopes[0] + q], [[zero.curvatures[0][0] - v]])
        return _joined(_chained(count, value, p, v), zero, [v * each for each in count.slopes])

    def _log_mean(self, eta: Array) -> Expansion:
        return _joined(self._log_of_count(eta), _binary(eta[1], False))

    def draw(self, eta: Array, generator: np.random.Generator) -> Array:
        counts = draws.counts(np.exp(eta[0]), _theta(eta), generator)
        return counts * (generator.logistic(size=len(counts)) > eta[1])


class Hurdle(TwoPart):
    """Above zero with chance π, and then a count that is not zero."""

    sign = -1

    def bearing(self, y: Array) -> Array:
        return y > 0

    @staticmethod
    def _raised(eta: Array) -> Array:
        """Below this mean the count is surely one, and the truncation would overflow."""
        return np.vstack([np.maximum(eta[0], -200.0), eta[1:]])

    def loglik(self, y: Array, eta: Array) -> Expansion:
        eta = self._raised(eta)
        return _joined(_truncated(_of_count(y, eta), eta, y > 0), _binary(eta[1], y > 0))

    def _log_mean(self, eta: Array) -> Expansion:
        eta = self._raised(eta)
        return _joined(_truncated(self._log_of_count(eta), eta), _binary(eta[1], True))

    def tail(self, y: Array, eta: Array, upper: bool) -> Array:
        return super().tail(y, self._raised(eta), upper)

    def draw(self, eta: Array, generator: np.random.Generator) -> Array:
        """The least count whose upper tail is below a uniform draw, by doubling and halving."""
        chances, high = 1 - generator.random(eta.shape[1]), np.zeros(eta.shape[1])
        while (short := self.tail(high, eta, True) >= chances).any():
            high[short] = 2 * high[short] + 1
        low = (high + 1) // 2
        for _ in range(int(high.max(initial=0)).bit_length()):
            short = self.tail(middle := (low + high) // 2, eta, True) >= chances
            low, high = np.where(short, middle + 1, low), np.where(short, high, middle)
        return high
