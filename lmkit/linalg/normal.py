"""The normal equations by LDLᵀ and by LU, and when a Gram matrix must not be trusted."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from lmkit.arrays import Array
from lmkit.errors import FitError

GRAM_METHODS = ("cholesky", "ldl", "lu")
# The most relative error that a method which the user asked for may make without a word.
FORCED_ERROR = 1e-7
_NAMES = {"cholesky": "Cholesky", "ldl": "LDL'", "lu": "LU", "cgs": "classical Gram-Schmidt"}


def defeat(method: str, instead: str = "qr") -> FitError:
    """The error for a method that the conditioning defeats."""
    return FitError(
        f"The columns are too nearly collinear, or too extreme in size, for {_NAMES[method]} "
        f'to give an answer that can be trusted. Use QR: method="{instead}".'
    )


def solve_normal(gram: Array, kept: Array, method: str) -> Array:
    """Regress the last column of a Gram matrix on those kept. NaN if they are singular.

    "ldl" is Bunch and Kaufman's symmetric factorization, and "lu" is Gaussian elimination with
    partial pivoting. The columns are scaled to length one, so that their units choose no pivot.
    """
    if not len(kept):
        return np.zeros(0)
    scales = np.sqrt(gram.diagonal()[kept])
    scaled = gram[np.ix_(kept, kept)] / scales / scales[:, None]
    solver = lapack.dsysv if method == "ldl" else lapack.dgesv
    *_, coef, singular = solver(scaled, gram[kept, -1] / scales)
    return np.full(len(kept), np.nan) if singular else coef / scales
