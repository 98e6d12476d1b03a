"""Turn a user's arrays into doubles, or say what is wrong with them."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np

from lmkit.arrays import Array
from lmkit.errors import DataError, overflow


def is_sparse(values: Any) -> bool:
    """Whether this is a SciPy sparse matrix, which it cannot be unless SciPy's module is loaded."""
    module = sys.modules.get("scipy.sparse")
    return module is not None and bool(module.issparse(values))


def numbers(name: str, values: Any, dimensions: tuple[int, ...]) -> Array:
    """Finite doubles with one of these numbers of axes. They may be the user's own memory."""
    if is_sparse(values):
        raise DataError(
            f'{name} is sparse, which only the x of lstsq(method="cg") may be. '
            f"Pass {name}.toarray()."
        )
    if np.ma.is_masked(values):
        raise DataError(f"{name} has masked values. Drop those rows or fill them in.")
    try:
        array = np.asarray(values)
        if array.dtype.kind not in "biufO":
            raise TypeError
        array = array.astype(float, copy=False)
    except (TypeError, ValueError, OverflowError):
        raise DataError(
            f"{name} must hold only real numbers, none missing, in rows of equal length."
        ) from None
    _check_shape(name, array.shape, dimensions)
    if not np.isfinite(array).all():
        place = tuple(np.argwhere(~np.isfinite(array))[0])
        raise _not_finite(name, place, array[place])
    return array


def sparse_matrix(name: str, values: Any) -> Any:
    """A sparse matrix of finite doubles in compressed rows, sharing what memory it can."""
    from scipy import sparse

    _check_shape(name, values.shape, (2,))
    if values.dtype.kind not in "biuf":
        raise DataError(f"{name} must hold only real numbers.")
    matrix = sparse.csr_array(values, dtype=float)
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    if not (finite := np.isfinite(matrix.data)).all():
        at = finite.argmin()
        row = np.searchsorted(matrix.indptr, at, side="right") - 1
        raise _not_finite(name, (row, matrix.indices[at]), matrix.data[at])
    return matrix


def square(name: str, values: Any) -> Array:
    """A square matrix."""
    matrix = numbers(name, values, (2,))
    if len(matrix) != matrix.shape[1]:
        raise DataError(f"{name} must be square, but its shape is {matrix.shape}.")
    return matrix


def check_rows(name: str, matrix: Any, other_name: str, other: Array) -> None:
    """Refuse a right side that does not match its matrix."""
    if matrix.shape[0] != len(other):
        raise DataError(
            f"{name} and {other_name} must have the same number of rows, but they have "
            f"{matrix.shape[0]:,} and {len(other):,}."
        )


def representable(result: Array) -> Array:
    """Refuse a result that has overflowed."""
    if not np.isfinite(result).all():
        raise overflow()
    return result


def _check_shape(name: str, shape: tuple[int, ...], dimensions: tuple[int, ...]) -> None:
    if 0 in shape:
        raise DataError(f"{name} is empty: its shape is {shape}.")
    if len(shape) not in dimensions:
        wanted = " or ".join("a vector" if count == 1 else "a matrix" for count in dimensions)
        hint = f" For one column, pass np.reshape({name}, (-1, 1))." if len(shape) == 1 else ""
        raise DataError(f"{name} must be {wanted}, but its shape is {shape}.{hint}")


def _not_finite(name: str, place: tuple[Any, ...], value: float) -> DataError:
    return DataError(
        f"{name}[{', '.join(map(str, place))}] is {'NaN' if np.isnan(value) else value}, but "
        "every value must be finite. Drop that row or fill it in."
    )
