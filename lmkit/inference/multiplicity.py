"""Adjust p-values and intervals for a family of contrasts.

Tukey's and Dunnett's methods refer |t| to the largest of the family. With S² a χ²/df, that has the
tail E[G(tS)], where G is the tail for normal statistics (Hochberg and Tamhane, 1987, appendix 3).
That integral is by the trapezoid rule, which for so smooth an integrand is good to seven digits.
SciPy's studentized range gives the same, but takes too long for thousands of pairs.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from lmkit.arrays import Array
from lmkit.inference import largest, tails

METHODS = ("tukey", "dunnett", "holm", "bonferroni", "sidak", "fdr", "none")


def adjusted(
    method: str,
    statistics: Array,
    df: Array,
    level: float,
    correlation: Callable[[], Array],
    means: int,
    one_sided: bool = False,
) -> tuple[Array, Array]:
    """The p-values of a family, and how many standard errors its intervals reach.

    On one side, it is large statistics that count. As in emmeans, the intervals of Holm's method
    and of the false discovery rate (Benjamini and Hochberg, 1995) are Bonferroni's.
    """
    from scipy import optimize

    def critical(error_rate: float, df: Any) -> Any:
        return tails.critical_value(1 - error_rate * (2 if one_sided else 1), df)

    raw, count, alpha = tails.two_sided(statistics, df), len(statistics), 1 - level
    if one_sided:
        raw = np.where(statistics > 0, raw / 2, 1 - raw / 2)
    if method == "none" or count < 2:
        return raw, critical(alpha, df)
    if method == "sidak":
        return -np.expm1(count * np.log1p(-raw)), critical(1 - level ** (1 / count), df)
    widest = critical(alpha / count, df)
    if method in ("holm", "bonferroni", "fdr"):
        order, p_values, ranks = np.argsort(raw), count * raw, np.arange(count, 0, -1)
        if method == "holm":
            p_values[order] = np.maximum.accumulate(raw[order] * ranks)
        elif method == "fdr":
            p_values[order[::-1]] = np.minimum.accumulate(p_values[order[::-1]] / ranks)
        return np.minimum(p_values, 1.0), widest * np.ones(count)
    p_values, reach = np.empty((2, count))
    if one_sided:
        normal = largest.on_one_side(correlation())
    else:
        normal = largest.of_pairs(means) if method == "tukey" else largest.of_family(correlation())
        statistics = abs(statistics)
    for freedom in np.unique(df):
        tail, rows = _studentized(normal, freedom), df == freedom
        p_values[rows] = [tail(each) for each in statistics[rows]]
        ends = critical(alpha, freedom) * 0.99, 1.01 * float(np.max(widest))
        reach[rows] = optimize.brentq(lambda t, tail=tail: tail(t) / alpha - 1, *ends, xtol=1e-6)
    return p_values.clip(raw, np.minimum(count * raw, 1.0)), reach


def _studentized(normal: largest.Tail, df: float) -> Callable[[float], float]:
    scales, weights = np.ones(1), np.ones(1)
    if df < 1e9:
        ends = special.gammaincinv(df / 2, 1e-25), special.gammainccinv(df / 2, 1e-17)
        logs = np.linspace(math.log(2 * ends[0] / df), math.log(2 * ends[1] / df), 2000)  # of S²
        scales, weights = np.exp(logs / 2), special.softmax(df / 2 * (logs - np.expm1(logs)))
    return lambda t: float(weights @ normal(t * scales))
