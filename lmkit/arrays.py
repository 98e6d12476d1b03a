"""The array type, and the guard that keeps NumPy's floating-point warnings in."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
EPSILON = float(np.finfo(float).eps)

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")


def quietly(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """Let overflow and 0/0 give inf and NaN in silence; lmkit inspects the values itself."""

    @functools.wraps(function)
    def guarded(*args: Parameters.args, **kwargs: Parameters.kwargs) -> Result:
        with np.errstate(all="ignore"):
            return function(*args, **kwargs)

    return guarded


def lengths(matrix: Array, axis: int = 0) -> Array:
    """Euclidean lengths along an axis, free of overflow and underflow in the squares."""
    return np.hypot.reduce(matrix, axis=axis, initial=0.0)
