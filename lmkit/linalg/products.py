"""Products of a tall block, by the calls that BLAS does fastest."""

from __future__ import annotations

import numpy as np

from lmkit.arrays import Array

# BLAS's symmetric update packs its input, which for so few columns costs more than it saves. Its
# kernels take columns in fours, and are slow on those that are left over.
_WIDEST_BY_COLUMNS, _KERNEL_COLUMNS = 15, 4
_FEWEST_ROWS, _WIDEST = 2_000, 120
_CACHED_CELLS = 60_000


def inner_products(x: Array) -> Array:
    """X'X, for X in Fortran order."""
    rows, width = x.shape
    # np.dot, unlike @, lets go of the GIL however small its result is.
    if rows < _FEWEST_ROWS or width > _WIDEST:
        return np.dot(x.T, x)
    gram = np.empty((width, width))
    packed = width - width % _KERNEL_COLUMNS if width > _WIDEST_BY_COLUMNS else 0
    gram[:packed, :packed] = np.dot(x[:, :packed].T, x[:, :packed])
    for at in range(packed, width):
        gram[: at + 1, at] = gram[at, : at + 1] = np.dot(x[:, at], x[:, : at + 1])
    return gram


def squared_lengths(x: Array, matrix: Array) -> Array:
    """Those of the rows of X @ matrix, taken in runs so that the product stays in the cache."""
    found, step = np.empty(len(x)), max(_CACHED_CELLS // max(matrix.shape[1], 1), 1_000)
    for first in range(0, len(x), step):
        product = matrix.T @ x[first : first + step].T
        np.einsum("ij,ij->j", product, product, out=found[first : first + step])
    return found
