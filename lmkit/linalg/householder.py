"""Householder QR, a block of rows at a time, with R's pivoting on the small result."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.linalg import lapack

from lmkit.arrays import Array, lengths


@dataclass(frozen=True, eq=False)
class Triangle:
    """The R factor of some rows. Adding two gives the R factor of all their rows."""

    r: Array

    @classmethod
    def of(cls, matrix: Array) -> Triangle:
        """Factorize a matrix, overwriting it if it is in Fortran order."""
        width = matrix.shape[1]
        if not matrix.size:
            return cls(np.zeros((0, width)))
        packed = lapack.dgeqrf(matrix, lwork=64 * width, overwrite_a=True)[0][:width]
        return cls(np.where(_upper(*packed.shape), packed, 0.0))

    def __add__(self, other: Triangle) -> Triangle:
        return Triangle.of(np.vstack([self.r, other.r]))


@lru_cache(maxsize=2)
def _upper(rows: int, width: int) -> Array:
    """The mask of a triangle. Making it is most of what `np.triu` costs on a small matrix."""
    return ~np.tri(rows, width, k=-1, dtype=bool)


def echelon(r: Array, floors: Array, most: int) -> tuple[Array, Array]:
    """Drop, from the left, each column that the kept ones leave no more of than its floor.

    Columns beyond those that have floors, such as a response, are reflected along with the rest.
    At most `most` columns are kept. Returns the new factor and the positions of the kept columns.
    """
    sound = abs(r.diagonal()[: len(floors)]) > floors[: len(r)]
    first_fault = min(most, len(sound) if sound.all() else int(np.argmin(sound)))
    kept = list(range(first_fault))
    if first_fault < len(floors):
        r = r.copy()
    for column in range(first_fault, len(floors)):
        # Below the kept rows, a column reaches no lower than the old diagonal.
        corner = r[len(kept) : column + 1, column:]
        remainder = lengths(corner[:, 0])
        if remainder > floors[column] and len(kept) < most:
            _reflect(corner, remainder)
            kept.append(column)
        else:
            corner[:, 0] = 0.0
    return r, np.array(kept, dtype=np.intp)


def _reflect(corner: Array, length: Array) -> None:
    """Reflect in place so that the first column, of this length, lies along the first axis."""
    normal = corner[:, 0] / length
    normal[0] += np.copysign(1.0, normal[0])
    corner -= np.outer(normal, normal @ corner / abs(normal[0]))
    corner[1:, 0] = 0.0
