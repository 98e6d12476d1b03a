"""Orthogonal polynomials: poly(), and the contrasts of an ordered factor."""

from __future__ import annotations

import itertools
import math

import numpy as np

from lmkit.arrays import Array
from lmkit.errors import DataError, FormulaError
from lmkit.formula.limits import check_width
from lmkit.formula.operators import power
from lmkit.formula.values import (
    Learn,
    Matrix,
    Value,
    flag,
    is_column,
    numbers,
    numeric_column,
    observed,
    whole_number,
)

# Far beyond where R's poly() breaks down. Learning costs rows × degree².
_HIGHEST_DEGREE = 100


def lanczos(points: Array, counts: Array, degree: int) -> tuple[Array, list[float], list[float]]:
    """Orthonormalize 1, x, x², ... over points that occur `counts` times.

    Returns the basis times √counts, and a and b of the recurrence
    b[k+1] p[k+1] = (x - a[k]) p[k] - b[k] p[k-1], which starts from p[0] = 1 / b[0].
    """
    basis = np.empty((len(points), degree + 1), order="F")
    centres, norms = [], [math.sqrt(counts.sum())]
    basis[:, 0] = np.sqrt(counts) / norms[0]
    for k in range(degree):
        centres.append(float(basis[:, k] ** 2 @ points))
        column, earlier = (points - centres[-1]) * basis[:, k], basis[:, : k + 1]
        for _ in range(2):  # a second sweep removes what rounding left of the earlier columns
            column -= earlier @ (earlier.T @ column)
        size = abs(column).max()
        norms.append(float(size * np.linalg.norm(column / size)))
        basis[:, k + 1] = column / norms[-1]
    return basis, centres, norms


def poly(
    *columns: Value,
    degree: Value = None,
    raw: Value = False,
    simple: Value = False,
    learn: Learn[list[list[float]]],
) -> Matrix:
    """Polynomials in one or more columns up to a total degree, orthonormal unless `raw`."""
    if degree is None and len(columns) > 1 and not is_column(columns[-1]):
        columns, degree = columns[:-1], columns[-1]
    order = whole_number(1.0 if degree is None else degree, "the degree")
    if not all(map(is_column, columns)):
        raise FormulaError("it takes columns, then a degree. Name other arguments, as raw = TRUE.")
    variables = [
        variable
        for x in columns
        for variable in (numbers(x).T if isinstance(x, Matrix) else [numeric_column(x)])
    ]
    check_width(order, "it", remedy="Lower the degree")
    check_width(math.comb(order + len(variables), order) - 1, "it", remedy="Lower the degree")
    if order > _HIGHEST_DEGREE:
        raise FormulaError(f"the degree must be {_HIGHEST_DEGREE} or less. Lower it, or use ns().")
    if flag(raw, "raw"):
        bases = [[power(x, np.array(k + 1.0)) for k in range(order)] for x in variables]
    else:
        bases = [_orthonormal(x, *learn(lambda x=x: _recurrence(x, order))) for x in variables]  # type: ignore[misc]
    exponents = _exponents(len(variables), order)
    products = [math.prod(b[k - 1] for b, k in zip(bases, each) if k) for each in exponents]
    return Matrix(np.array(products).T, tuple(".".join(map(str, each)) for each in exponents))


def _exponents(variables: int, total: int) -> list[tuple[int, ...]]:
    """Every choice of exponents up to a total, but all zeros, with the first varying fastest."""
    picks = itertools.combinations_with_replacement(range(variables + 1), total)
    counts = (np.bincount(pick, minlength=variables + 1)[:-1].tolist() for pick in picks)
    return sorted(map(tuple, counts), key=lambda each: each[::-1])[1:]


def _recurrence(x: Array, degree: int) -> list[list[float]]:
    points, counts = np.unique(observed(x), return_counts=True)
    if degree >= len(points):
        raise DataError(
            f"the degree must be less than the number of distinct values, {len(points)}."
        )
    # About the median, so that a column far from zero loses no digits.
    origin = float(points[len(points) // 2])
    basis, centres, norms = lanczos(points - origin, counts, degree)
    rebuilt = _orthonormal(points, [origin], centres, norms)[-1] * np.sqrt(counts)
    if not abs(rebuilt - basis[:, -1]).max() < 1e-6:
        raise DataError("the degree is too high to compute accurately. Lower it, or use ns().")
    return [[origin], centres, norms]


def _orthonormal(
    x: Array, origin: list[float], centres: list[float], norms: list[float]
) -> list[Array]:
    x = x - origin[0]
    basis = [np.zeros(len(x)), np.full(len(x), 1 / norms[0])]
    for k, centre in enumerate(centres):
        basis.append(((x - centre) * basis[-1] - norms[k] * basis[-2]) / norms[k + 1])
    return basis[2:]
