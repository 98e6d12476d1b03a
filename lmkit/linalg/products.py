"""Products of a tall block, by whichever calls this machine's BLAS does fastest."""

from __future__ import annotations

import functools

import numpy as np
from threadpoolctl import threadpool_info

from lmkit.arrays import Array

# BLAS's symmetric update packs its input, which for so few columns costs more than it saves. Its
# kernels take columns in fours, and are slow on those that are left over.
_WIDEST_BY_COLUMNS, _KERNEL_COLUMNS = 15, 4
# On these processors OpenBLAS multiplies small matrices without packing, at twice the speed.
_SMALL_KERNELS = ("SkylakeX", "Cooperlake", "SapphireRapids")
# It does so for results of up to 1,200 entries, from up to a million multiplications.
_PANEL_COLUMNS, _PANEL_ROWS, _WIDEST_BY_PANELS = 8, 1_000, 120
_CACHED_CELLS = 60_000


def inner_products(x: Array) -> Array:
    """X'X, for X in Fortran order."""
    rows, width = x.shape
    # np.dot, unlike @, lets go of the GIL however small its result is.
    if rows < 2 * _PANEL_ROWS or width > _WIDEST_BY_PANELS:
        return np.dot(x.T, x)
    if width > 2 and _has_small_kernels():
        runs = -(-rows // _PANEL_ROWS)
        whole = rows - rows % runs
        gram = _by_panels(x[:whole], runs)
        return gram + x[whole:].T @ x[whole:] if whole < rows else gram
    gram = np.empty((width, width))
    packed = width - width % _KERNEL_COLUMNS if width > _WIDEST_BY_COLUMNS else 0
    gram[:packed, :packed] = np.dot(x[:, :packed].T, x[:, :packed])
    for at in range(packed, width):
        gram[: at + 1, at] = gram[at, : at + 1] = np.dot(x[:, at], x[:, : at + 1])
    return gram


@functools.cache
def _has_small_kernels() -> bool:
    libraries = [each for each in threadpool_info() if each["user_api"] == "blas"]
    return bool(libraries) and all(each.get("architecture") in _SMALL_KERNELS for each in libraries)


def _by_panels(x: Array, count: int) -> Array:
    """The lower triangle, a few of its rows at a time, from a stack of short runs of X."""
    width = x.shape[1]
    runs = x.T.reshape(width, count, -1).transpose(1, 0, 2)
    gram = np.empty((width, width))
    # NumPy would hand a matrix times its own transpose to the symmetric update, so start at 1.
    gram[0, 0] = np.dot(x[:, 0], x[:, 0])
    for first in range(1, width, _PANEL_COLUMNS):
        last = first + _PANEL_COLUMNS
        panel = np.matmul(runs[:, first:last], runs[:, :last].transpose(0, 2, 1)).sum(axis=0)
        gram[first:last, :last], gram[:last, first:last] = panel, panel.T
    return gram


def squared_lengths(x: Array, matrix: Array) -> Array:
    """Those of the rows of X @ matrix, taken in runs so that the product stays in the cache."""
    found, step = np.empty(len(x)), max(_CACHED_CELLS // max(matrix.shape[1], 1), 1_000)
    for first in range(0, len(x), step):
        product = matrix.T @ x[first : first + step].T
        np.einsum("ij,ij->j", product, product, out=found[first : first + step])
    return found
