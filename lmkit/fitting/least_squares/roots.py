"""From a Gram matrix to the small factor, with the error that it may have."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lmkit.arrays import Array
from lmkit.design.blocks import Rows
from lmkit.fitting.least_squares.gram import GramSums, assemble, baselines, rebased, restored
from lmkit.linalg.factor import SmallFactor
from lmkit.linalg.gram_roots import gram_root, triangular_root
from lmkit.linalg.normal import solve_normal


class Root(NamedTuple):
    """A factorized Gram matrix, and the relative error that its variances may have."""

    factor: SmallFactor
    effects: Array
    error: float


def plain_root(rows: Rows, gram: Array, floors: Array, drifts: Array, method: str) -> Root:
    """Factorize the Gram matrix as it stands. The response, if there is one, is last."""
    r, kept = gram_root(gram, floors)
    drift = drifts.max(initial=0.0)
    factor = SmallFactor(r[:, : len(floors)], kept, rows.shift, method, drift=drift)
    # An error in a column's sums is magnified by its variance inflation.
    error = max(factor.error, float(drifts @ factor.inflation))
    if method == "cholesky" or len(gram) == len(floors):
        return Root(factor, r[:, len(floors) :].ravel(), error)
    # Pivoting leaves LDLᵀ and LU no triangle in the columns' order, so they give b, and Q'y is Rb.
    return Root(factor, factor.triangle @ solve_normal(gram, kept, method), error)


def rebased_root(
    rows: Rows, parts: GramSums, floors: Array, drifts: Array, method: str
) -> Root | None:
    """Factorize with each wide factor's heaviest level as its baseline, and rotate back."""
    levels, width = baselines(rows.layout, parts), len(floors)
    if not levels:
        return None
    gram = assemble(rows.layout, parts, rebased(rows.layout, levels))
    inner, effects, error = plain_root(rows, gram, np.zeros(width), drifts, method)
    if not (inner.rank and np.isfinite(error)):
        return None
    root = np.column_stack([inner.r, effects]) if len(gram) > width else inner.r
    r, kept = triangular_root(restored(root, levels), floors)
    if len(kept) < inner.rank < width and np.isinf(floors).any():
        return None  # nothing would confirm that what `inner` left out is aliased
    factor = replace(inner, r=r[:, :width], kept=kept, gram_condition=inner.condition)
    return Root(factor, r[:, width:].ravel(), max(error, factor.error))
