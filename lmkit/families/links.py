"""R's nine links, written to stay accurate far in the tails."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from lmkit.arrays import Array


class Link:
    """η = link(μ).

    Distributions work from `lower` and `upper`, which never form a μ or 1 - μ that could round to
    zero. The versions here serve links whose tails need no care.

    Attributes:
        means: The open interval of μ on which the link is defined.
    """

    name: str
    means = (-math.inf, math.inf)

    def link(self, mean: Array) -> Array:
        """η from μ."""
        raise NotImplementedError

    def inverse(self, eta: Array) -> Array:
        """μ from η."""
        raise NotImplementedError

    def slope(self, eta: Array) -> Array:
        """μ', the derivative of μ by η."""
        raise NotImplementedError

    def bend(self, eta: Array) -> Array:
        """μ''/μ'."""
        raise NotImplementedError

    def lower(self, eta: Array) -> tuple[Array, Array]:
        """log μ and μ'/μ."""
        mean = self.inverse(eta)
        return np.log(mean), self.slope(eta) / mean

    def upper(self, eta: Array) -> tuple[Array, Array]:
        """log(1 - μ) and μ'/(1 - μ)."""
        mean = self.inverse(eta)
        return np.log1p(-mean), self.slope(eta) / (1 - mean)

    def tails(self, eta: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        """`lower` and `upper` together."""
        return self.lower(eta), self.upper(eta)


class Power(Link):
    """η = μᵏ: the identity, square root, inverse and inverse square."""

    def __init__(self, name: str, power: float) -> None:
        self.name, self.power = name, power
        if abs(power) != 1:
            self.means = (0.0, math.inf)

    def link(self, mean: Array) -> Array:
        return mean**self.power

    def inverse(self, eta: Array) -> Array:
        return eta ** (1 / self.power)

    def slope(self, eta: Array) -> Array:
        return eta ** (1 / self.power - 1) / self.power

    def bend(self, eta: Array) -> Array:
        return np.zeros_like(eta) if self.power == 1 else (1 / self.power - 1) / eta


class Log(Link):
    name = "log"
    means = (0.0, math.inf)

    def link(self, mean: Array) -> Array:
        return np.log(mean)

    def inverse(self, eta: Array) -> Array:
        return np.exp(eta)

    slope = inverse

    def bend(self, eta: Array) -> Array:
        return np.ones_like(eta)

    def lower(self, eta: Array) -> tuple[Array, Array]:
        return eta, np.ones_like(eta)

    def upper(self, eta: Array) -> tuple[Array, Array]:
        mean, complement = np.exp(eta), -np.expm1(eta)
        return np.where(mean < 0.5, np.log1p(-mean), np.log(complement)), mean / complement


class _Symmetric(Link):
    """The quantile function of a symmetric distribution, for which 1 - μ(η) = μ(-η)."""

    means = (0.0, 1.0)

    def upper(self, eta: Array) -> tuple[Array, Array]:
        return self.lower(-eta)


class Logit(_Symmetric):
    name = "logit"

    def link(self, mean: Array) -> Array:
        return special.logit(mean)

    def inverse(self, eta: Array) -> Array:
        return special.expit(eta)

    def slope(self, eta: Array) -> Array:
        return special.expit(eta) * special.expit(-eta)

    def bend(self, eta: Array) -> Array:
        return -np.tanh(eta / 2)

    def lower(self, eta: Array) -> tuple[Array, Array]:
        return self.tails(eta)[0]

    def tails(self, eta: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        # One exponential serves both tails: e = exp(-|η|) is the odds of the less likely outcome.
        below = np.minimum(eta, 0.0)
        above = below - eta
        odds = np.exp(below + above)
        total = 1 + odds
        larger = 1 / total
        # log(1 + e), with what the sum lost put back, in half the time of log1p.
        shared = np.log(total) + (odds - (total - 1)) * larger
        below -= shared
        above -= shared
        mean, complement = np.maximum(odds, eta > 0) * larger, np.maximum(odds, eta < 0) * larger
        return (below, complement), (above, mean)


class Probit(_Symmetric):
    name = "probit"

    def link(self, mean: Array) -> Array:
        return special.ndtri(mean)

    def inverse(self, eta: Array) -> Array:
        return special.ndtr(eta)

    def slope(self, eta: Array) -> Array:
        return np.exp(-0.5 * eta**2) / math.sqrt(2 * math.pi)

    def bend(self, eta: Array) -> Array:
        return -eta

    def lower(self, eta: Array) -> tuple[Array, Array]:
        return special.log_ndtr(eta), math.sqrt(2 / math.pi) / special.erfcx(-eta / math.sqrt(2))


class Cauchit(_Symmetric):
    name = "cauchit"

    def link(self, mean: Array) -> Array:
        return np.copysign(1 / np.tan(np.pi * np.minimum(mean, 1 - mean)), mean - 0.5)

    def inverse(self, eta: Array) -> Array:
        return np.arctan2(1.0, -eta) / np.pi

    def slope(self, eta: Array) -> Array:
        return 1 / (np.pi * (1 + eta**2))

    def bend(self, eta: Array) -> Array:
        return -2 * eta / (1 + eta**2)

    def lower(self, eta: Array) -> tuple[Array, Array]:
        mean = self.inverse(eta)
        log_mean = np.where(eta < 0, np.log(mean), np.log1p(-self.inverse(-eta)))
        return log_mean, self.slope(eta) / mean


class ComplementaryLogLog(Link):
    name = "cloglog"
    means = (0.0, 1.0)

    def link(self, mean: Array) -> Array:
        return np.log(-np.log1p(-mean))

    def inverse(self, eta: Array) -> Array:
        return -np.expm1(-np.exp(eta))

    def slope(self, eta: Array) -> Array:
        return np.exp(eta - np.exp(eta))

    def bend(self, eta: Array) -> Array:
        return 1 - _hazard(eta)

    def lower(self, eta: Array) -> tuple[Array, Array]:
        hazard = _hazard(eta)
        near_zero = eta + np.log(special.exprel(-hazard))  # μ = t·(1 - e⁻ᵗ)/t, with t = exp(η)
        return np.where(eta < 0, near_zero, np.log1p(-np.exp(-hazard))), 1 / special.exprel(hazard)

    def upper(self, eta: Array) -> tuple[Array, Array]:
        return -_hazard(eta), _hazard(eta)


def _hazard(eta: Array) -> Array:
    """exp(η), kept finite so that a weight of zero can cancel it."""
    return np.exp(np.minimum(eta, 600.0))


LINKS: dict[str, Link] = {
    link.name: link
    for link in (
        *(Logit(), Probit(), Cauchit(), ComplementaryLogLog(), Log()),
        *(Power("identity", 1), Power("sqrt", 0.5), Power("inverse", -1), Power("1/mu^2", -2)),
    )
}
