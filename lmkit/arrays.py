"""The array type, the guard that keeps NumPy's floating-point warnings in, and helpers."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, ParamSpec, TypeAlias, TypeVar

import numpy as np
from numpy.lib.stride_tricks import as_strided
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
EPSILON = float(np.finfo(float).eps)
_FEW_CELLS = 1_000

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")


def ignore_float_errors(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """Let overflow and 0/0 give inf and NaN in silence; lmkit inspects the values itself."""

    @functools.wraps(function)
    def guarded(*args: Parameters.args, **kwargs: Parameters.kwargs) -> Result:
        with np.errstate(all="ignore"):
            return function(*args, **kwargs)

    return guarded


def lengths(matrix: Array, axis: int = 0) -> Array:
    """Euclidean lengths along an axis, free of overflow and underflow in the squares."""
    matrix = np.asarray(matrix)
    if matrix.size > _FEW_CELLS and matrix.ndim == 2:
        # Squares are twenty times as fast as hypot, and as accurate while they stay in range.
        squares = np.einsum("ij,ij->i" if axis else "ij,ij->j", matrix, matrix, dtype=float)
        found, doubted = np.sqrt(squares), ~((squares > 1e-280) & (squares < np.inf))
        found[doubted] = np.hypot.reduce(matrix.compress(doubted, 1 - axis), axis, initial=0.0)
        return found
    return np.hypot.reduce(matrix, axis=axis, initial=0.0)


def side_by_side(matrices: Iterable[Array]) -> Iterator[Array]:
    """The same columns in order, with neighbours that are views of one array joined in one view.

    pandas keeps columns of a dtype in one array, and one call can then copy them all.
    """
    run: list[Array] = []
    start = step = 0
    for matrix in matrices:
        address = matrix.__array_interface__["data"][0]
        step = address - start if len(run) == 1 else step
        if run and not (_alike(matrix, run[0]) and address == start + step * len(run)):
            yield _joined(run, step)
            run = []
        start = start if run else address
        run.append(matrix)
    if run:
        yield _joined(run, step)


def _alike(one: Array, other: Array) -> bool:
    return (
        one.base is other.base is not None
        and one.shape == other.shape == (len(one), 1)
        and (one.dtype, one.strides[0]) == (other.dtype, other.strides[0])
    )


def _joined(run: list[Array], step: int) -> Array:
    first = run[0]
    if len(run) == 1:
        return first
    return as_strided(first, (len(first), len(run)), (first.strides[0], step), writeable=False)
