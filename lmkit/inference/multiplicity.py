"""Adjust p-values and intervals for a family of contrasts.

Tukey's and Dunnett's methods refer |t| to the largest of the family. With S² a χ²/df, that has the
tail E[G(tS)], where G is the tail for normal statistics (Hochberg and Tamhane, 1987, appendix 3).
Both integrals are by the trapezoid rule, which for such smooth integrands is good to seven digits.
SciPy's studentized range gives the same, but takes too long for thousands of pairs.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import numpy as np
from scipy import special

from lmkit.arrays import Array, ignore_float_errors
from lmkit.inference import tails

METHODS = ("tukey", "dunnett", "holm", "bonferroni", "none")
Tail = Callable[[float], float]
# Beyond this, a normal statistic's tail is under 1e-200.
_FARTHEST = 30.0


def adjusted(
    method: str,
    statistics: Array,
    df: Array,
    level: float,
    correlation: Callable[[], Array],
    means: int,
) -> tuple[Array, Array]:
    """The p-values of a family, and how many standard errors its intervals reach.

    As in emmeans, Holm's intervals are Bonferroni's.
    """
    from scipy import optimize

    raw, count = tails.two_sided(statistics, df), len(statistics)
    if method == "none" or count < 2:
        return raw, tails.critical_value(level, df)
    widest = tails.critical_value(1 - (1 - level) / count, df)
    if method in ("holm", "bonferroni"):
        order, p_values = np.argsort(raw), count * raw
        if method == "holm":
            p_values[order] = np.maximum.accumulate(raw[order] * np.arange(count, 0, -1))
        return np.minimum(p_values, 1.0), widest * np.ones(count)
    p_values, reach = np.empty((2, count))
    for freedom in np.unique(df):
        tail = (
            _studentized(_range(means), freedom)
            if method == "tukey"
            else _largest(correlation(), freedom)
        )
        own = df == freedom
        p_values[own] = [tail(each) for each in abs(statistics[own])]
        ends = tails.critical_value(level, freedom) * 0.99, 1.01 * float(np.max(widest))
        reach[own] = optimize.brentq(
            lambda t, tail=tail: tail(t) / (1 - level) - 1, *ends, xtol=1e-6
        )
    return p_values.clip(raw, np.minimum(count * raw, 1.0)), reach


@functools.lru_cache(32)
def _range(means: int) -> Callable[[Array], Array]:
    """P(range > t√2) = k∫φ(z)[Φ(z)ᵏ⁻¹ - (Φ(z) - Φ(z - t√2))ᵏ⁻¹]dz."""

    def integrand(z: Array, t: Array) -> Array:
        share = special.ndtr(z - t * math.sqrt(2)) / special.ndtr(z)
        return -means * special.ndtr(z) ** (means - 1) * np.expm1((means - 1) * np.log1p(-share))

    return _tabulated(integrand)


def _largest(correlation: Array, df: float) -> Tail:
    """By quadrature if the correlations are products λᵢλⱼ, as against an independent control."""
    size, off = len(correlation), correlation - np.eye(len(correlation))
    loadings = np.full(size, math.sqrt(abs(off[0, 1])))
    if size > 2:
        loadings = np.sqrt(abs(off[0] * off[1] / off[0, 1]))
        loadings[:2] = np.sqrt(abs(off[0, 1] * (off[0, 2] / off[1, 2]) ** np.array([1, -1])))
    loadings[1:] *= np.sign(off[0, 1:])
    products = np.outer(loadings, loadings) - np.diag(loadings**2)
    if np.allclose(products, off, 0, 1e-9) and abs(loadings).max() < 0.98:
        sizes, repeats = np.unique(abs(loadings).round(12), return_counts=True)

        def integrand(z: Array, t: Array) -> Array:
            logs = 0.0
            for size, repeat in zip(sizes, repeats):
                outside = sum(
                    special.ndtr((side * size * z - t) / math.sqrt(1 - size**2)) for side in (-1, 1)
                )
                logs += repeat * np.log1p(-np.minimum(outside, 1.0))
            return -np.expm1(logs)

        return _studentized(_tabulated(integrand, -_FARTHEST - 6), df)
    from scipy import stats

    def tail(t: float) -> float:
        """Genz's quasi-random integration, with a fixed seed. It is good to about 1e-5."""
        law = stats.multivariate_t(shape=correlation, df=min(df, 1e8), allow_singular=True)
        limit = np.full(size, t)
        return 1 - float(
            law.cdf(limit, lower_limit=-limit, maxpts=100_000 // max(size // 4, 1), random_state=0)
        )

    return tail


@ignore_float_errors
def _tabulated(
    integrand: Callable[[Array, Array], Array], least: float = -9.0
) -> Callable[[Array], Array]:
    """t ↦ ∫φ(z)·integrand(z, t)dz, through a spline of its log."""
    from scipy.interpolate import CubicSpline

    z, t = (
        np.arange(least, _FARTHEST + 6, 0.125),
        np.append(np.arange(0, 6, 0.02), np.arange(6, _FARTHEST + 0.1, 0.25)),
    )
    values = integrand(z, t[:, None]) @ np.exp(-z * z / 2) * (0.125 / math.sqrt(2 * math.pi))
    spline = CubicSpline(t, np.log(values))
    return lambda at: np.exp(spline(np.minimum(at, _FARTHEST))) * (at < _FARTHEST)


def _studentized(normal: Callable[[Array], Array], df: float) -> Tail:
    scales, weights = np.ones(1), np.ones(1)
    if df < 1e9:
        ends = special.gammaincinv(df / 2, 1e-25), special.gammainccinv(df / 2, 1e-17)
        logs = np.linspace(math.log(2 * ends[0] / df), math.log(2 * ends[1] / df), 2000)  # of S²
        scales, weights = np.exp(logs / 2), special.softmax(df / 2 * (logs - np.expm1(logs)))
    return lambda t: float(weights @ normal(t * scales))
