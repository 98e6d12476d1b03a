"""Gram-Schmidt orthogonalization, classical and modified."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lmkit.arrays import EPSILON, Array, lengths

# Within this range no square that matters has overflowed or underflowed.
_SHORTEST, _LONGEST = 1e-140, 1e140


def length(vector: Array) -> float:
    """What `lengths` gives, at the speed of BLAS where squares are safe."""
    quick = float(np.sqrt(np.dot(vector, vector)))
    return quick if _SHORTEST < quick < _LONGEST or not vector.any() else float(lengths(vector))


def orthogonalize(q: Array, method: str, tol: float, repeat: bool = False) -> Array:
    """Overwrite a matrix in Fortran order with its Q, and return the square R.

    A column of which the earlier ones leave no more than `tol` of its length gets a zero column in
    Q and a zero row in R.

    Args:
        method: "cgs" projects a column on all the earlier ones at once. "mgs" takes them in turn,
            each from what the last one left, and so removes the earlier rounding errors too.
        repeat: Project again while projections cancel, which keeps Q orthogonal to rounding.
    """
    project = _classical if method == "cgs" else _modified
    r = np.zeros((q.shape[1],) * 2)
    for at, column in enumerate(q.T):
        left = length(column)
        floor = tol * left
        while at:
            r[:at, at] += project(q[:, :at], column)
            before, left = left, length(column)
            if not (repeat and floor < left < before / 2):
                break
        if left <= floor < np.inf:
            column[:] = 0.0
        else:
            r[at, at] = left
            column /= left
    return r


def _classical(basis: Array, column: Array) -> Array:
    parts = np.dot(column, basis)
    column -= np.dot(basis, parts)
    return parts


def _modified(basis: Array, column: Array) -> Array:
    parts, scratch = np.empty(basis.shape[1]), np.empty_like(column)
    for at, direction in enumerate(basis.T):
        parts[at] = np.dot(direction, column)
        column -= np.multiply(direction, parts[at], out=scratch)
    return parts


def lost_orthogonality(q: Array) -> float:
    """The largest entry of Q'Q - I."""
    return float(abs(np.dot(q.T, q) - np.eye(q.shape[1])).max(initial=0.0))


@dataclass(frozen=True, eq=False)
class GramSchmidtTriangle:
    """The R factor of some rows, by Gram-Schmidt. Adding two gives that of all their rows."""

    r: Array
    method: str

    @classmethod
    def of(cls, matrix: Array, method: str) -> GramSchmidtTriangle:
        """Factorize a matrix, overwriting it if it is in Fortran order."""
        # A block can be singular when the whole is not, which one classical sweep cannot survive.
        # The modified sweep's R is as good as Householder's, whatever becomes of its Q.
        r = orthogonalize(np.asfortranarray(matrix), method, EPSILON, repeat=method == "cgs")
        return cls(r, method)

    def __add__(self, other: GramSchmidtTriangle) -> GramSchmidtTriangle:
        return GramSchmidtTriangle.of(np.vstack([self.r, other.r]), self.method)
