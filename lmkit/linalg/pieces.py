"""The factorizations and substitutions of a course, on plain arrays."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from lmkit.arrays import EPSILON, Array, ignore_float_errors, lengths
from lmkit.errors import DataError, FitError, LmkitError, LmkitWarning, check_choice, warn
from lmkit.linalg.arguments import check_rows, numbers, representable, square
from lmkit.linalg.normal import FORCED_ERROR, defeat
from lmkit.linalg.orthogonal import lost_orthogonality, orthogonalize

# What is left of a column, below this share of its length, is rounding.
_ROUNDING = 16 * EPSILON


class QR(NamedTuple):
    """x = q @ r, where q has orthonormal columns and r is upper triangular."""

    q: Array
    r: Array


class Orthogonalization(NamedTuple):
    """x = z @ gamma, where z has orthogonal columns and gamma is unit upper triangular."""

    z: Array
    gamma: Array


@ignore_float_errors
def qr(x: Any, method: str = "householder") -> QR:
    """The thin QR factorization, with no pivoting and no negative value on R's diagonal.

    It warns if rounding has left the columns of Q far from orthogonal.

    Args:
        x: A matrix. Only "householder" takes one whose columns are dependent.
        method: "householder"; "mgs" or "cgs", for modified or classical Gram-Schmidt; or
            "cholesky", which takes R from X'X.
    """
    check_choice("method", method, ("householder", "mgs", "cgs", "cholesky"))
    matrix = numbers("x", x, (2,))
    if method == "householder":
        q, r = linalg.qr(matrix, mode="economic", check_finite=False)
        signs = np.where(r.diagonal() < 0, -1.0, 1.0)
        return QR(representable(q * signs), representable(np.triu(r * signs[:, None])))
    q, r = _by_cholesky(matrix) if method == "cholesky" else _by_gram_schmidt(matrix, method)
    if (loss := lost_orthogonality(q)) > FORCED_ERROR:
        warn(
            LmkitWarning(
                f'The columns are so nearly collinear that "{method}" has lost orthogonality: '
                f'their cosines reach {loss:.1g}. Use qr(x, method="householder").'
            )
        )
    return QR(q, r)


@ignore_float_errors
def gram_schmidt(x: Any) -> Orthogonalization:
    """Successive orthogonalization: each column's residual from regression on those before it.

    The residuals `z` keep their lengths, so the last coefficient of y on x is that of y on the last
    of them alone. `gamma[i, j]` is the coefficient of column j on `z[:, i]`.
    """
    q, r = _by_gram_schmidt(numbers("x", x, (2,)), "mgs", repeat=True)
    return Orthogonalization(q * r.diagonal(), representable(r / r.diagonal()[:, None]))


@ignore_float_errors
def cholesky(a: Any) -> Array:
    """The upper triangular R with R'R = a, as R's `chol` gives it."""
    matrix = square("a", a)
    scales = np.sqrt(abs(matrix.diagonal()))
    uneven = abs(matrix - matrix.T) > math.sqrt(EPSILON) * scales * scales[:, None]
    if uneven.any():
        row, column = np.argwhere(uneven)[0]
        raise DataError(
            f"a must be symmetric, but a[{row}, {column}] is {matrix[row, column]} and "
            f"a[{column}, {row}] is {matrix[column, row]}. If that is rounding, pass (a + a.T) / 2."
        )
    r, failed = lapack.dpotrf(matrix)
    # A singular matrix may pass by the luck of rounding, with a pivot that is nothing else.
    sound = np.square(r.diagonal() / scales) > len(r) * EPSILON
    if failed or not sound.all():
        size = failed or sound.argmin() + 1
        raise FitError(
            f"a is not positive definite: its leading {size} by {size} block is singular to "
            "rounding, or has a negative eigenvalue. If a is X'X, take R from qr(x)."
        )
    return np.asarray(r)


@ignore_float_errors
def forwardsolve(lower: Any, b: Any, *, transpose: bool = False) -> Array:
    """Solve lower @ x = b, or with `transpose` lower' @ x = b, for a vector or a matrix b."""
    return _substitute("lower", lower, b, transpose)


@ignore_float_errors
def backsolve(upper: Any, b: Any, *, transpose: bool = False) -> Array:
    """Solve upper @ x = b, or with `transpose` upper' @ x = b, for a vector or a matrix b."""
    return _substitute("upper", upper, b, transpose)


@ignore_float_errors
def condition_number(a: Any, norm: float = 2) -> float:
    """‖a‖·‖a⁻¹‖, computed and not estimated. It is infinite if `a` is singular.

    Args:
        a: A matrix, taken as it is: its columns are not scaled.
        norm: 1, 2 or `np.inf`. With 2 it is the ratio of the extreme singular values, and the
            matrix need not be square.
    """
    if not (isinstance(norm, int | float | np.number) and norm in (1, 2, math.inf)):
        raise LmkitError(f"norm must be 1, 2 or np.inf, not {norm!r}.")
    matrix = numbers("a", a, (2,)) if norm == 2 else square("a", a)
    matrix = np.ldexp(matrix, -np.frexp(abs(matrix).max())[1])
    condition = float(np.linalg.cond(matrix, norm))
    if 0.01 / EPSILON < condition < math.inf:
        warn(
            LmkitWarning(
                f"a is singular to rounding, or nearly, so its condition number of {condition:.1e} "
                "may have no correct digit. Read it only as very large."
            )
        )
    return condition


def _by_gram_schmidt(matrix: Array, method: str, repeat: bool = False) -> QR:
    _require_tall(matrix)
    q = np.array(matrix, order="F")
    r = representable(orthogonalize(q, method, _ROUNDING, repeat))
    if not r.diagonal().all():
        raise FitError(
            f"Column {r.diagonal().argmin()} of x is zero or a combination of earlier ones, so "
            'Gram-Schmidt finds no direction for it. Drop it, or use qr(x, method="householder").'
        )
    return QR(q, r)


def _by_cholesky(matrix: Array) -> QR:
    _require_tall(matrix)
    scales = representable(lengths(matrix))
    scaled = matrix / scales
    r, failed = lapack.dpotrf(scaled.T @ scaled)
    if failed or not np.isfinite(r).all():
        raise defeat("cholesky", "householder")
    return QR(linalg.solve_triangular(r, scaled.T, trans="T").T, r * scales)


def _require_tall(matrix: Array) -> None:
    if len(matrix) < matrix.shape[1]:
        raise DataError(
            f"x has more columns than rows (its shape is {matrix.shape}), so they cannot be made "
            'orthogonal one by one. Use qr(x, method="householder").'
        )


def _substitute(side: str, triangle: Any, b: Any, transpose: bool) -> Array:
    matrix, right, lower = square(side, triangle), numbers("b", b, (1, 2)), side == "lower"
    check_rows(side, matrix, "b", right)
    if not matrix.diagonal().all():
        at = abs(matrix.diagonal()).argmin()
        raise FitError(
            f"The triangle is singular: {side}[{at}, {at}] is zero. Drop that row and column, or "
            "use lstsq()."
        )
    if (np.triu(matrix, 1) if lower else np.tril(matrix, -1)).any():
        warn(
            LmkitWarning(
                f"The matrix is not {side} triangular, and its values "
                f"{'above' if lower else 'below'} the diagonal are ignored. Did you mean its "
                f"transpose, or {'backsolve' if lower else 'forwardsolve'}()?"
            )
        )
    return representable(linalg.solve_triangular(matrix, right, int(bool(transpose)), lower))
