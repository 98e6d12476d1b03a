"""Error distributions with heavy tails, each a normal whose precision is itself random.

All are functions of d, the squared residual in units of the scale. A row's weight is the mean of
its precision given d, which is the E step of EM.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from lmkit.arrays import Array

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


class ErrorLaw:
    """A symmetric distribution with a scale of one."""

    def log_density(self, d: Array) -> Array:
        """The log of the density at ±√d."""
        raise NotImplementedError

    def weight(self, d: Array) -> Array:
        """The expected precision of a row."""
        raise NotImplementedError

    def beyond(self, x: float) -> float:
        """The chance of an error above x."""
        raise NotImplementedError

    def information(self) -> float:
        """Fisher's information for the location, E[w²d].

        In log x the integrand is smooth and dies away at both ends, so the trapezoid rule is exact
        to rounding.
        """
        logs, step = np.linspace(-20, 40, 12_001, retstep=True)
        d = np.exp(2 * logs)
        return float(2 * step * (self.weight(d) ** 2 * d) @ np.exp(self.log_density(d) + logs))

    def reach(self, level: float) -> float:
        """The size that this share of errors stay within."""
        from scipy.optimize import brentq

        return math.exp(brentq(lambda t: 2 * self.beyond(math.exp(t)) - (1 - level), -300, 300))


@dataclass(frozen=True)
class Student(ErrorLaw):
    """Student's t: the Cauchy with one degree of freedom, and the normal with infinitely many."""

    df: float

    def log_density(self, d: Array) -> Array:
        if self.df == math.inf:
            return -d / 2 - _LOG_ROOT_TWO_PI
        constant = math.log(special.poch(self.df / 2, 0.5) / math.sqrt(math.pi * self.df))
        return constant - (self.df + 1) / 2 * np.log1p(d / self.df)

    def weight(self, d: Array) -> Array:
        return np.ones_like(d) if self.df == math.inf else (self.df + 1) / (self.df + d)

    def beyond(self, x: float) -> float:
        return float(special.ndtr(-x) if self.df == math.inf else special.stdtr(self.df, -x))

    def df_score(self, d: Array) -> float:
        """Twice the slope in `df` of the mean log density."""
        df = self.df
        constant = special.digamma((df + 1) / 2) - special.digamma(df / 2)
        return float(constant + np.mean((d - 1) / (df + d) - np.log1p(d / df)))


@dataclass(frozen=True)
class Slash(ErrorLaw):
    """A normal divided by a uniform."""

    def log_density(self, d: Array) -> Array:
        return np.log(special.exprel(-d / 2) / 2) - _LOG_ROOT_TWO_PI

    def weight(self, d: Array) -> Array:
        half = d / 2
        # The closed form cancels near zero.
        series = 1 / 2 - half / 12 + half**3 / 720 - half**5 / 30_240
        return np.where(half < 0.03, series, 1 / half - 1 / np.expm1(half))

    def beyond(self, x: float) -> float:
        return float(special.ndtr(-x) - math.expm1(-x * x / 2) / (x * math.sqrt(2 * math.pi)))


@dataclass(frozen=True)
class Contaminated(ErrorLaw):
    """A normal whose variance is 1/gamma with probability epsilon, and otherwise one."""

    epsilon: float
    gamma: float

    def log_density(self, d: Array) -> Array:
        wide = math.log(self.epsilon) + math.log(self.gamma) / 2 - self.gamma * d / 2
        return np.logaddexp(math.log1p(-self.epsilon) - d / 2, wide) - _LOG_ROOT_TWO_PI

    def weight(self, d: Array) -> Array:
        log_odds = special.logit(self.epsilon) + math.log(self.gamma) / 2 + (1 - self.gamma) * d / 2
        return self.gamma + (1 - self.gamma) * special.expit(-log_odds)

    def beyond(self, x: float) -> float:
        narrow, wide = special.ndtr([-x, -x * math.sqrt(self.gamma)])
        return float((1 - self.epsilon) * narrow + self.epsilon * wide)
