"""The degrees of freedom of a penalised fit, from F = (X'WX + S)⁻¹X'WX."""

from __future__ import annotations

import numpy as np

from lmkit.arrays import Array
from lmkit.fitting.smooths.fit import Additive

# The precision that is added to that of each log smoothing parameter, which may have none.
_VAGUE = 0.1


def effective_df(fit: Additive) -> tuple[Array, Array]:
    """For each column, the diagonal of F; and that of 2F - FF, which tests take (Wood, 2013)."""
    root, kept = fit.factor.inverse, np.zeros(len(fit.coef))
    kept[fit.factor.kept] = 1.0
    shrinkage = root @ root.T * fit.search.trial.mode.penalties.sum(axis=0)  # I - F
    return kept - shrinkage.diagonal(), kept - np.einsum("ij,ji->i", shrinkage, shrinkage)


def df_of_smoothing(fit: Additive, dispersion: float) -> float:
    """What estimating ρ by REML or ML adds to the df (Wood, Pya and Säfken, 2016, section 4).

    It is tr((V' + V'')X'WX)/φ. V' carries the variance of ρ through the coefficients, and V''
    through the triangular root of their covariance.
    """
    mode, count = fit.search.trial.mode, len(fit.search.trial.mode.penalties)
    precisions, axes = np.linalg.eigh(fit.search.trial.hessian / 2)
    axes, r, root = axes[:count], fit.unpenalised.r, fit.factor.inverse
    spread = axes[:, precisions > 0] / np.sqrt(precisions[precisions > 0])
    first = np.square(r @ mode.rates.T @ spread).sum() / (dispersion or np.inf)
    parts = mode.whitened(root)
    halves = np.triu(parts) - parts * np.eye(root.shape[1]) / 2
    spread = axes / np.sqrt(np.maximum(precisions, 0.0) + _VAGUE)
    return float(first + np.square(r @ root @ np.tensordot(spread.T, halves, 1)).sum())
