"""Least squares on a dense or sparse array by conjugate gradients, with no X'X and no copy of X."""

from __future__ import annotations

import itertools
from typing import Any, NamedTuple

import numpy as np

from lmkit.arrays import EPSILON, Array, lengths
from lmkit.linalg.arguments import is_sparse, representable
from lmkit.linalg.conjugate import descend
from lmkit.linalg.orthogonal import length

# Stop once the answer is exact for data that differs from ours by this share.
_BACKWARD_ERROR = 4 * EPSILON


class Iterated(NamedTuple):
    """Where conjugate gradients stopped."""

    coef: Array
    iterations: int
    converged: bool


def column_lengths(x: Any) -> Array:
    """The length of each column, which is the preconditioner."""
    if not is_sparse(x):
        quick = np.sqrt(np.einsum("ij,ij->j", x, x))
        return quick if ((quick > 1e-140) & (quick < 1e140)).all() else representable(lengths(x))
    largest = np.zeros(x.shape[1])
    np.maximum.at(largest, x.indices, abs(x.data))
    shares = x.data / np.where(largest > 0, largest, 1.0)[x.indices]
    return representable(largest * np.sqrt(np.bincount(x.indices, shares * shares, x.shape[1])))


def iterate(x: Any, y: Array, scales: Array, most: int) -> Iterated:
    """CGLS on the columns divided by their scales. An infinite scale leaves a column out.

    It updates the residuals and takes each gradient from them. Updating the gradient instead would
    square the condition number.
    """
    residuals, transposed, total = y.copy(), x.T, length(y)

    def move(direction: Array, size: float) -> tuple[float, Array]:
        change = x @ (direction / scales)
        step = size / np.dot(change, change)
        change *= step
        np.subtract(residuals, change, out=residuals)
        return step, transposed @ residuals / scales

    coef, start = np.zeros(len(scales)), transposed @ residuals / scales
    steps = itertools.chain([(coef, start)], descend(start, move, lambda gradient: gradient))
    for count, (coef, gradient) in enumerate(itertools.islice(steps, most + 1)):
        # Paige and Saunders's two rules: for a system with residuals, and for one with none.
        left = length(residuals)
        if abs(gradient).max() <= _BACKWARD_ERROR * left or left <= _BACKWARD_ERROR * total:
            return Iterated(coef / scales, count, True)
    return Iterated(coef / scales, count, False)


def trial_error(x: Any, scales: Array, most: int) -> float:
    """The error that conjugate gradients makes in finding known coefficients from their fit.

    A small gradient is blind to what X nearly sends to zero. Random coefficients have a part along
    every such direction, and that part is not found again.
    """
    known = np.random.default_rng(0).normal(size=len(scales))
    found = iterate(x, x @ (known / scales), scales, most).coef
    return float(abs(found * scales - known)[scales < np.inf].max(initial=0.0))
