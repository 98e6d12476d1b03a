"""Variance inflation."""

from __future__ import annotations

import numpy as np

from lmkit.arrays import Array
from lmkit.linalg.factor import SmallFactor
from lmkit.linalg.householder import Triangle


def generalized_vif(factor: SmallFactor, columns: range, intercept: bool) -> float:
    """Fox and Monette's GVIF: det(V)·det(G) on a term's columns.

    V is their covariance in the model, and G⁻¹ what it would be were they alone with the intercept.
    """
    alone = factor.r[int(intercept) :, columns]
    return float(np.exp(2 * (_log_volume(factor.inverse[columns].T) + _log_volume(alone))))


def _log_volume(columns: Array) -> float:
    return float(np.log(abs(Triangle.of(columns.copy()).r.diagonal())).sum())
