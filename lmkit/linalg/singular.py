"""Least squares by the singular value decomposition of the small factor."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from lmkit.arrays import Array, lengths
from lmkit.linalg.factor import SmallFactor

# Up to this ratio of singular values, the columns' units cost a plain SVD no digit that matters.
_BENIGN = 1e4
# A change in a column, below this share of its length, is rounding.
_DUST = 1e-13


def solve_by_svd(factor: SmallFactor, effects: Array) -> Array:
    """V S⁻¹ U' @ effects, with zero for each dropped column. X = QR has the S and V of R."""
    coef = np.zeros((len(factor.shift), *effects.shape[1:]))
    if factor.rank:
        scales = factor.column_lengths[factor.kept]
        u, values, vt = _svd(factor.triangle / scales)
        coef[factor.kept] = (vt.T / values / scales[:, None]) @ (u.T @ effects)
    return coef


def pseudo_inverse(factor: SmallFactor) -> Array:
    """R⁺, which takes effects to the shortest coefficients that fit them."""
    if factor.rank and len(factor.dropped):
        u, values, vt = _svd(factor.r)
        if values[0] < _BENIGN * values[-1]:
            return (vt.T / values) @ u.T
        return _shortest(factor, solve_by_svd(factor, np.eye(factor.rank))[factor.kept])
    return solve_by_svd(factor, np.eye(factor.rank))


def relations(factor: SmallFactor) -> Array:
    """Each dropped column as a combination of the kept ones, less what is only rounding."""
    parts = factor.solve(factor.r[:, factor.dropped])
    size = lengths(parts * factor.column_lengths[:, None])
    noise = factor.error * size / factor.column_lengths[:, None]
    return np.where(abs(parts) > noise, parts, 0.0)


def _shortest(factor: SmallFactor, basic: Array) -> Array:
    """The shortest b with [I C] b = basic, where the dropped columns are the kept ones times C."""
    # Rounding in a relation would let the huge coefficient of a tiny column spill into others.
    # But among nearly collinear columns those errors cancel, and must then stay or go together.
    parts, cleaned = factor.solve(factor.r[:, factor.dropped]), relations(factor)
    changes = lengths(factor.r @ (parts - cleaned))
    harmless = changes <= _DUST * factor.column_lengths[factor.dropped]
    constraints = np.zeros((len(factor.shift), factor.rank))
    constraints[factor.kept] = np.eye(factor.rank)
    constraints[factor.dropped] = np.where(harmless, cleaned, parts)[factor.kept].T
    # With the long rows first and columns pivoted, Householder is accurate row by row.
    order = np.argsort(-abs(constraints).max(axis=1), kind="stable")
    q, r, pivots = linalg.qr(constraints[order], mode="economic", pivoting=True)
    return (q @ linalg.solve_triangular(r, basic[pivots], trans="T"))[np.argsort(order)]


def _svd(matrix: Array) -> tuple[Array, Array, Array]:
    return linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")
