"""The array type, the guard that keeps NumPy's floating-point warnings in, and helpers."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeAlias, TypeVar

import numpy as np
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
    if np.size(matrix) > _FEW_CELLS and np.ndim(matrix) == 2:
        # Squares are twenty times as fast as hypot, and as accurate while they stay in range.
        squares = np.einsum("ij,ij->i" if axis else "ij,ij->j", matrix, matrix, dtype=float)
        found, doubted = np.sqrt(squares), ~((squares > 1e-280) & (squares < np.inf))
        found[doubted] = np.hypot.reduce(matrix.compress(doubted, 1 - axis), axis, initial=0.0)
        return found
    return np.hypot.reduce(matrix, axis=axis, initial=0.0)
