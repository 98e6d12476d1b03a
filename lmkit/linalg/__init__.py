"""Least squares, factorizations and condition numbers on plain arrays.

The names in `__all__` are public. The modules of this folder are not.
"""

from lmkit.linalg.pieces import (
    backsolve,
    cholesky,
    condition_number,
    forwardsolve,
    gram_schmidt,
    qr,
)
from lmkit.linalg.solution import Solution
from lmkit.linalg.solvers import lstsq

__all__ = [
    "Solution",
    "backsolve",
    "cholesky",
    "condition_number",
    "forwardsolve",
    "gram_schmidt",
    "lstsq",
    "qr",
]
