"""Cholesky factorization of a Gram matrix, passing over the columns that look aliased."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from lmkit.arrays import Array, lengths
from lmkit.linalg.householder import Triangle, echelon

# Squares resolve a column's remainder only down to about this share of its length.
_RESOLUTION = 3e-5
# Below this, squares have lost digits to underflow.
SMALLEST_LENGTH = 1e-140


def gram_root(gram: Array, floors: Array) -> tuple[Array, Array]:
    """R with R'R = gram, less the rows of columns whose remainder is too small to resolve.

    Columns beyond those that have floors, such as a response, are carried along. Returns the
    factor and the positions of the kept columns. The others are only suspected of aliasing.
    """
    width = len(floors)
    scales = np.sqrt(gram.diagonal())
    usable = scales > SMALLEST_LENGTH
    scales = np.where(usable, scales, 1.0)
    scaled = gram / scales / scales[:, None]
    least = np.where(usable[:width], np.maximum(floors / scales[:width], _RESOLUTION), np.inf)
    if width:
        r, failed = lapack.dpotrf(scaled[:width, :width])
        if not failed and (r.diagonal() > least).all():
            carried = [lapack.dtrtrs(r, extra, trans=1)[0] for extra in scaled[width:, :width]]
            return np.column_stack([r, *carried]) * scales, np.arange(width)
    r, kept = _row_by_row(scaled, least)
    return r * scales, kept


def triangular_root(root: Array, floors: Array) -> tuple[Array, Array]:
    """What `gram_root` gives for root'root, by rotations that do not square the condition."""
    least = np.maximum(floors, _RESOLUTION * lengths(root[:, : len(floors)]))
    r, kept = echelon(Triangle.of(root.copy(order="F")).r, least, len(root))
    return r[: len(kept)], kept


def _row_by_row(gram: Array, least: Array) -> tuple[Array, Array]:
    r, kept = np.zeros((len(least), len(gram))), list[int]()
    for column in range(len(least)):
        done = r[: len(kept), column:]
        row = gram[column, column:] - done[:, 0] @ done
        if row[0] > least[column] ** 2:
            r[len(kept), column:] = row / np.sqrt(row[0])
            kept.append(column)
    return r[: len(kept)], np.array(kept, dtype=np.intp)
