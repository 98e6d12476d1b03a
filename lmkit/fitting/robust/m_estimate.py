"""M- and MM-estimates, with Huber's standard errors."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from lmkit.arrays import Array
from lmkit.fitting.least_squares.backends import Backend
from lmkit.fitting.robust.psi import PSI, Psi
from lmkit.fitting.robust.reweighting import (
    Observations,
    Reweighted,
    Weighing,
    reweight,
    standardized,
)
from lmkit.fitting.robust.s_estimate import s_estimate

# The normal's upper quartile, to the four digits that MASS uses.
_QUARTILE = 0.6745


@dataclass(frozen=True, eq=False)
class MEstimate:
    """An M-estimate.

    Attributes:
        error_scale: The covariance is its square times (X'X)⁻¹.
        unsupported: The columns that only rejected rows tell from the others.
    """

    fit: Reweighted
    error_scale: float
    unsupported: Array


def m_estimate(observations: Observations, psi: str, max_iter: int) -> MEstimate:
    """Start from least squares, and take the scale from the median residual at each step."""

    def rule(residuals: Array) -> Weighing:
        sizes = abs(observations.scaled(residuals))
        scale = _median(sizes) / _QUARTILE
        return Weighing(PSI[psi].weight(sizes / scale), scale)

    return _finished(observations, reweight(observations, rule, max_iter), PSI[psi])


def mm_estimate(observations: Observations, seed: int, max_iter: int) -> MEstimate:
    """Start from an S-estimate and keep its scale, so that its breakdown point is kept too."""
    start, psi = s_estimate(observations, seed, max_iter), PSI["bisquare"]
    if start.exact:
        return _finished(observations, start, psi)

    def rule(residuals: Array) -> Weighing:
        return Weighing(psi.weight(observations.scaled(residuals) / start.scale), start.scale)

    fit = reweight(observations, rule, max_iter, shifted_coef=start.shifted_coef)
    return _finished(observations, replace(fit, converged=fit.converged and start.converged), psi)


def _median(values: Array) -> float:
    """NumPy's own selects several places at once, which is many times slower than one."""
    half = len(values) // 2
    parted = np.partition(values, half)
    return float(parted[half] if len(values) % 2 else (parted[:half].max() + parted[half]) / 2)


def _finished(observations: Observations, fit: Reweighted, psi: Psi) -> MEstimate:
    scaled = observations.scaled(observations.residuals(fit.shifted_coef))
    u = standardized(scaled, fit.scale, fit.rounding)
    weights, kept = psi.weight(u), fit.start.factor.kept
    unsupported = kept[:0]
    if not weights.all():
        supported = observations.reduce(Backend(), 1.0 * (weights > 0), 0 * weights, None)
        unsupported = np.setdiff1d(kept, supported.factor.kept)
    error_scale = math.nan if fit.exact else fit.scale * _error_ratio(u, psi, len(kept))
    return MEstimate(fit, error_scale, unsupported)


def _error_ratio(u: Array, psi: Psi, rank: int) -> float:
    """√(Σψ²/(n - p)) / mean ψ', times Huber's correction κ for small samples."""
    slopes = psi.slope(u)
    mean = slopes.mean()
    kappa = 1 + rank * slopes.var(ddof=1) / (len(u) * mean**2)
    spread = np.sqrt(np.square(u * psi.weight(u)).sum() / (len(u) - rank))
    return float(spread * kappa / mean) if mean > 0 else math.nan
