"""A normal response that is seen only between two limits (Tobin, 1958).

The linear predictors are the latent mean and log σ.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from lmkit.arrays import Array
from lmkit.families.laws import Expansion, Law, Quantity, linear_predictor
from lmkit.families.links import LINKS

_NORMAL = LINKS["probit"]
# Beyond so many standard deviations the density is zero in doubles.
_FAR = 40.0


@dataclass(frozen=True)
class Censored(Law):
    """A value at or beyond a limit says only that the latent one is there or further out."""

    left: float
    right: float

    def _standardized(self, y: Array, eta: Array) -> Array:
        return (np.clip(y, self.left, self.right) - eta[0]) * np.exp(-eta[1])

    def loglik(self, y: Array, eta: Array) -> Expansion:
        """A function h of z = ±(y - η)/σ: the log density, or at a limit log Φ(z)."""
        sign, precision = np.where(y >= self.right, -1.0, 1.0), np.exp(-eta[1])
        z, seen = sign * self._standardized(y, eta), (y > self.left) & (y < self.right)
        value, slope, bend = -(z * z + math.log(2 * math.pi)) / 2 - eta[1], -z, np.ones(len(z))
        at = np.flatnonzero(~seen)
        value[at], slope[at] = _NORMAL.lower(z[at])
        bend[at] = np.clip(slope[at] * (slope[at] + z[at]), 0.0, 1.0)  # which is -h''
        shared = bend * z - slope
        crossed = sign * precision * shared
        return Expansion(
            value,
            [-sign * precision * slope, -z * slope - seen],
            [[bend * precision**2, crossed], [crossed, z * shared]],
        )

    def guess(self, y: Array, spread: float) -> Sequence[Array | float]:
        return [np.clip(y, self.left, self.right), math.log(spread)]

    def _mean(self, eta: Array) -> Expansion:
        """The nearest value to η within the limits, plus σ(G(-|a|) - G(-|b|)).

        Here G(z) = zΦ(z) + φ(z), and a and b are the standardized limits. No term cancels.
        """
        sigma, limits = np.exp(eta[1]), np.array([[self.left], [self.right]])
        a, b = ends = np.clip((limits - eta[0]) / sigma, -_FAR, _FAR)
        density = _NORMAL.slope(ends)
        beyond = density - abs(ends) * special.ndtr(-abs(ends))
        value = np.clip(eta[0], self.left, self.right) + sigma * (beyond[0] - beyond[1])
        inside = special.ndtr(np.where(a > 0, -a, b)) - special.ndtr(np.where(a > 0, -b, a))
        level, first, second = (np.subtract(*(density * ends**power)) for power in range(3))
        curvatures = [[-level / sigma, -first], [-first, -sigma * (level + second)]]
        return Expansion(value, [inside, sigma * level], curvatures)

    def quantities(self) -> dict[str, Quantity]:
        return {
            "response": Quantity("the censored {}", self._mean),
            "link": Quantity("the latent {}", linear_predictor(0)),
        }

    def _latent_tail(self, y: Array, eta: Array, upper: bool) -> Array:
        return special.ndtr(self._standardized(y, eta) * (-1 if upper else 1))

    def tail(self, y: Array, eta: Array, upper: bool) -> Array:
        return np.where(y >= self.right, float(not upper), self._latent_tail(y, eta, upper))

    def tail_before(self, y: Array, eta: Array, upper: bool) -> Array:
        return np.where(y <= self.left, float(upper), self._latent_tail(y, eta, upper))

    def draw(self, eta: Array, generator: np.random.Generator) -> Array:
        return generator.normal(eta[0], np.exp(eta[1])).clip(self.left, self.right)
