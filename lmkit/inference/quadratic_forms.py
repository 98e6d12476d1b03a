"""The upper tail of a weighted sum of chi-squared variables, to full relative accuracy."""

from __future__ import annotations

import math

import numpy as np

from lmkit.arrays import Array

# The path is sinh t up and cosh t across, for t from zero to this, by the trapezoid rule.
_FURTHEST, _STEP = 45.0, 0.05


def mixture_tail(statistic: float, weights: Array, df_residual: float) -> float:
    """P(Σwⱼχ²₁ > statistic·χ²ᵥ/ν), where ν is `df_residual`, and if infinite leaves χ²ᵥ/ν as one.

    With K the cumulant function of the difference of the two sides, that is ∫exp K(s) ds/(2πi·s)
    up any path that passes between zero and K's first pole. The path taken goes through the
    saddle point, so that nothing cancels, and bends right, where the integrand soon dies away.
    """
    if not statistic > 0 or statistic == math.inf:
        return math.nan if math.isnan(statistic) else float(statistic <= 0)
    statistic, weights = statistic / weights.max(), weights / weights.max()

    def log_integrand(s: Array) -> Array:
        right = s * statistic
        if df_residual < math.inf:
            right = df_residual / 2 * np.log1p(2 * right / df_residual)
        return -np.log1p(-2 * np.outer(s, weights)).sum(axis=1) / 2 - right - np.log(s)

    candidates = 0.5 / (1 + np.exp(np.linspace(-12, 12, 241)))
    saddle = candidates[log_integrand(candidates).argmin()]
    width = (2 * np.square(weights / (1 - 2 * saddle * weights)).sum() + saddle**-2) ** -0.5
    # Many weights against few residual df make the integrand turn faster.
    t = np.arange(0, _FURTHEST, _STEP / math.sqrt(1 + len(weights) / df_residual / 10))
    # A bend that passes too near many poles would climb again. A straight path never does.
    for bend in (0.5, 0.15, 0.05, 0.0):
        logs = log_integrand(saddle + width * (bend * (np.cosh(t) - 1) + 1j * np.sinh(t)))
        if (np.diff(np.maximum(logs.real, logs[0].real - 40))[2:] <= 0).all():
            break
    heights = (np.exp(logs) * width * (bend * np.sinh(t) + 1j * np.cosh(t))).imag
    return float(np.clip((heights.sum() - heights[0] / 2) * t[1] / np.pi, 0.0, 1.0))
