"""Adjust p-values and intervals for a family of contrasts.

Tukey's and Dunnett's methods refer |t| to the largest of the family. With S² a χ²/df, that has the
tail E[G(tS)], where G is the tail for normal statistics (Hochberg and Tamhane, 1987, appendix 3).
That integral is by the trapezoid rule, which for so smooth an integrand is good to seven digits.
SciPy's studentized range gives the same, but takes too long for thousands of pairs.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from lmkit.arrays import Array
from lmkit.inference import largest, tails

METHODS = ("tukey", "dunnett", "holm", "bonferroni", "none")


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
    normal = largest.of_pairs(means) if method == "tukey" else largest.of_family(correlation())
    for freedom in np.unique(df):
        tail, rows = _studentized(normal, freedom), df == freedom
        p_values[rows] = [tail(each) for each in abs(statistics[rows])]
        ends = tails.critical_value(level, freedom) * 0.99, 1.01 * float(np.max(widest))
        reach[rows] = optimize.brentq(
            lambda t, tail=tail: tail(t) / (1 - level) - 1, *ends, xtol=1e-6
        )
    return p_values.clip(raw, np.minimum(count * raw, 1.0)), reach


def _studentized(normal: largest.Tail, df: float) -> Callable[[float], float]:
    scales, weights = np.ones(1), np.ones(1)
    if df < 1e9:
        ends = special.gammaincinv(df / 2, 1e-25), special.gammainccinv(df / 2, 1e-17)
        logs = np.linspace(math.log(2 * ends[0] / df), math.log(2 * ends[1] / df), 2000)  # of S²
        scales, weights = np.exp(logs / 2), special.softmax(df / 2 * (logs - np.expm1(logs)))
    return lambda t: float(weights @ normal(t * scales))
