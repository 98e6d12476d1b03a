"""Tail areas and quantiles, in which infinite degrees of freedom mean a known dispersion."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import special

from lmkit.arrays import Array
from lmkit.errors import check_between


def two_sided(statistic: Array, df: Any) -> Array:
    """The p-value of a t statistic, or of a z statistic."""
    normal = np.all(df == math.inf)
    return 2 * (special.ndtr(-abs(statistic)) if normal else special.stdtr(df, -abs(statistic)))


def critical_value(level: float, df: Any) -> Any:
    """How many standard errors an interval reaches to either side."""
    check_between("level", level, 0, 1)
    tail = (1 - level) / 2
    value = -special.ndtri(tail) if np.all(df == math.inf) else _t_quantile(df, tail)
    return value if np.ndim(value) else float(value)


def _t_quantile(df: Any, tail: float) -> Any:
    """The t with this upper tail. Older SciPy finds ten digits, and a Newton step adds the rest."""
    t = -special.stdtrit(df, tail)
    with np.errstate(all="ignore"):
        log_density = -(df + 1) / 2 * np.log1p(t * t / df) - special.betaln(0.5, df / 2)
        step = (special.stdtr(df, -t) - tail) * np.sqrt(df) / np.exp(log_density)
    return t + np.where(abs(step) < 1e-6 * t, step, 0.0)


def f_tail(statistic: Any, df: Any, df_residual: Any) -> Any:
    """The upper tail of the F distribution."""
    return np.where(
        np.minimum(df, df_residual) > 0, special.fdtrc(df, df_residual, statistic), np.nan
    )


def chi_squared_tail(statistic: Any, df: Any) -> Any:
    """The upper tail of the chi-squared distribution."""
    return np.where(np.greater(df, 0), special.chdtrc(df, np.maximum(statistic, 0)), np.nan)
