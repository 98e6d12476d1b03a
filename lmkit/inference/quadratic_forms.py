"""The upper tail of a weighted sum of chi-squared variables, to full relative accuracy."""

from __future__ import annotations

import math

import numpy as np

from lmkit.arrays import Array

_PATH = np.arange(0, 45, 0.08)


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
    path = saddle + width * ((np.cosh(_PATH) - 1) / 2 + 1j * np.sinh(_PATH))
    slope = width * (np.sinh(_PATH) / 2 + 1j * np.cosh(_PATH))
    heights = (np.exp(log_integrand(path)) * slope).imag
    return float(np.clip((heights.sum() - heights[0] / 2) * _PATH[1] / np.pi, 0.0, 1.0))
