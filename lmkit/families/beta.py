"""The beta law of a share, by its mean μ and precision φ (Ferrari and Cribari-Neto, 2004).

The linear predictors are g(μ) and log φ. The shapes are a = μφ and b = (1 - μ)φ.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from lmkit.arrays import Array
from lmkit.families.cancelling import (
    digamma_less_log,
    excess,
    stirling_remainder,
    trigamma_less_inverse,
)
from lmkit.families.laws import Expansion, Law, Quantity, linear_predictor
from lmkit.families.links import LINKS, Link


@dataclass(frozen=True)
class Beta(Law):
    """A share whose variance is μ(1 - μ)/(1 + φ)."""

    link: Link

    def information(self, y: Array, eta: Array) -> Expansion:
        """The expected curvatures. The terms in φ·log φ are cancelled beforehand."""
        (log_mean, rise), (log_rest, _) = self.link.tails(eta[0])
        phi, a, b = np.exp([eta[1], eta[1] + log_mean, eta[1] + log_rest])
        logs, rate = (np.log(y), np.log1p(-y)), a * rise
        up, down = logs[0] - log_mean, logs[1] - log_rest
        misfit = a * excess(up) + b * excess(down)
        shapes = np.array([phi, a, b])
        gammas, first = stirling_remainder(shapes), digamma_less_log(shapes)
        second = shapes * trigamma_less_inverse(shapes)
        value = gammas[0] - gammas[1] - gammas[2] - misfit - logs[0] - logs[1]
        by_mean = rate * (up - first[1] - down + first[2])
        by_precision = phi * first[0] - a * first[1] - b * first[2] - misfit
        in_mean = rate * (rate / a * (second[1] + 1) + rate / b * (second[2] + 1))
        in_precision = a * second[1] + b * second[2] - phi * second[0]
        crossed = rate * (second[1] - second[2])
        curvatures = [[in_mean, crossed], [crossed, in_precision]]
        return Expansion(value, [by_mean, by_precision], curvatures)

    def loglik(self, y: Array, eta: Array) -> Expansion:
        value, (by_mean, by_precision), (first, second) = self.information(y, eta)
        crossed = first[1] - by_mean
        in_mean = first[0] - by_mean * self.link.bend(eta[0])
        curvatures = [[in_mean, crossed], [crossed, second[1] - by_precision]]
        return Expansion(value, [by_mean, by_precision], curvatures)

    def guess(self, y: Array, spread: float) -> Sequence[Array | float]:
        """A share at the very edge would rule least squares. φ is guessed low, which is safe."""
        reach = min(spread, 0.02)
        precision = np.maximum(y * (1 - y) / spread**2, 1.0)
        return [self.link.link((y + reach) / (1 + 2 * reach)), np.log(precision)]

    def quantities(self) -> dict[str, Quantity]:
        return {
            "response": Quantity("{}", linear_predictor(0), self.link),
            "precision": Quantity("the precision of {}", linear_predictor(1), LINKS["log"]),
        }

    def _shapes(self, eta: Array) -> tuple[Array, Array]:
        (log_mean, _), (log_rest, _) = self.link.tails(eta[0])
        return np.exp(eta[1] + log_mean), np.exp(eta[1] + log_rest)

    def variance(self, eta: Array) -> Array:
        a, b = self._shapes(eta)
        return a / (a + b) * b / (a + b) / (1 + a + b)

    def tail(self, y: Array, eta: Array, upper: bool) -> Array:
        a, b = self._shapes(eta)
        return special.betainc(b, a, 1 - y) if upper else special.betainc(a, b, y)

    def draw(self, eta: Array, generator: np.random.Generator) -> Array:
        """A share that rounds to an end is put just inside it."""
        return generator.beta(*self._shapes(eta)).clip(1e-300, 1 - 2**-53)
