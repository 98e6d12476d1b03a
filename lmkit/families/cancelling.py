"""Special functions less their leading terms, which would otherwise cancel in a likelihood."""

from __future__ import annotations

import numpy as np
from scipy import special

from lmkit.arrays import Array

# From here on, three terms of each asymptotic series are right to rounding.
_LARGE = 300


def excess(t: Array) -> Array:
    """eᵗ - 1 - t, which is half a deviance in terms of the log of a ratio of y and μ."""
    return np.expm1(t) - t


def stirling_remainder(x: Array | float) -> Array:
    """log Γ(x) + x - x·log x."""
    series = 0.5 * np.log(2 * np.pi / x) + 1 / (12 * x) - 1 / (360 * np.power(x, 3.0))
    return np.where(x > _LARGE, series, special.gammaln(x) + x - special.xlogy(x, x))


def digamma_less_log(x: Array) -> Array:
    """ψ(x) - log x, which is the derivative of that."""
    series = -1 / (2 * x) - 1 / (12 * x**2) + 1 / (120 * x**4)
    return np.where(x > _LARGE, series, special.digamma(x) - np.log(x))


def trigamma_less_inverse(x: Array) -> Array:
    """ψ'(x) - 1/x, which is the second derivative."""
    series = 1 / (2 * x**2) + 1 / (6 * x**3) - 1 / (30 * x**5)
    return np.where(x > _LARGE, series, special.zeta(2, x) - 1 / x)
