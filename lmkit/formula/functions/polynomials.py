"""Orthogonal polynomials: poly(), and the contrasts of an ordered factor."""

from __future__ import annotations

import functools
import itertools
import math
from dataclasses import dataclass

import numpy as np

from lmkit.arrays import Array
from lmkit.errors import DataError, FormulaError
from lmkit.formula.column_summaries import finite, require_values
from lmkit.formula.limits import check_width
from lmkit.formula.operators import power
from lmkit.formula.values import (
    ConstantMatrix,
    Learn,
    Matrix,
    Value,
    columns_in,
    flag,
    is_column,
    numbers,
    split,
    whole_number,
)

# Far beyond where R's poly() breaks down. Learning costs rows × degree².
_HIGHEST_DEGREE = 100
_MOST_POINTS = 2_000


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
) -> Matrix | ConstantMatrix:
    """Polynomials in one or more columns up to a total degree, orthonormal unless `raw`.

    `simple` is accepted for R's sake, where it only leaves attributes off the result.
    """
    if degree is None and len(columns) > 1 and not is_column(split(columns[-1])[0]):
        columns, degree = columns[:-1], columns[-1]
    order = whole_number(1.0 if degree is None else degree, "the degree")
    if len(columns) == 1 and isinstance(scores := columns[0], tuple):
        basis = poly(numbers(scores), degree=degree, raw=raw, learn=lambda f, rule: f(rule()))  # type: ignore[arg-type]
        return ConstantMatrix(basis.values, basis.suffixes)
    if not all(is_column(split(x)[0]) for x in columns):
        raise FormulaError("it takes columns, then a degree. Name other arguments, as raw = TRUE.")
    variables, slopes = zip(*(split(column) for x in columns for column in columns_in(x)))
    check_width(order, "it", remedy="Lower the degree")
    check_width(math.comb(order + len(variables), order) - 1, "it", remedy="Lower the degree")
    if order > _HIGHEST_DEGREE:
        raise FormulaError(f"the degree must be {_HIGHEST_DEGREE} or less. Lower it, or use ns().")
    if flag(raw, "raw"):
        bases = [[power(x, np.array(k + 1.0)) for k in range(order)] for x in variables]
    else:
        learnt = [learn(_recurrence, functools.partial(Quadrature.of, x, order)) for x in variables]
        bases = [_orthonormal(x, *recurrence) for x, recurrence in zip(variables, learnt)]
    exponents = _exponents(len(variables), order)

    def products(factors: list[list[Array]], chosen: tuple[int, ...]) -> Array:
        return math.prod(factor[k - 1] for factor, k in zip(factors, chosen) if k)  # type: ignore[return-value]

    suffixes = tuple(".".join(map(str, each)) for each in exponents)
    if all(slope is None for slope in slopes):
        return Matrix(np.array([products(bases, each) for each in exponents]).T, suffixes)
    total = np.zeros((len(exponents), len(variables[0])))
    for at in (at for at, slope in enumerate(slopes) if slope is not None):  # the product rule
        if raw:
            rates = [(k + 1) * variables[at] ** k for k in range(order)]
        else:
            rates = _derivatives(variables[at], bases[at], *learnt[at])
        factors = [*bases[:at], rates, *bases[at + 1 :]]
        for row, each in zip(total, exponents):
            row += slopes[at] * products(factors, each) if each[at] else 0.0
    return Matrix(total.T, suffixes)


def _exponents(variables: int, total: int) -> list[tuple[int, ...]]:
    """Every choice of exponents up to a total, but all zeros, with the first varying fastest."""
    picks = itertools.combinations_with_replacement(range(variables + 1), total)
    counts = (np.bincount(pick, minlength=variables + 1)[:-1].tolist() for pick in picks)
    return sorted(map(tuple, counts), key=lambda each: each[::-1])[1:]


@dataclass(frozen=True, eq=False)
class Quadrature:
    """Weighted points that have a column's moments, as far as polynomials of `degree` need them.

    They are its distinct values until those are too many. Computed points are kept less an
    `origin`, so that a column far from zero loses no digits.
    """

    points: Array
    weights: Array
    degree: int
    origin: float = 0.0

    @classmethod
    def of(cls, x: Array, degree: int) -> Quadrature:
        """The distinct values themselves."""
        points, counts = np.unique(finite(x), return_counts=True)
        return cls(points, counts, degree)

    def __add__(self, other: Quadrature) -> Quadrature:
        origin = self.origin or other.origin
        moved = np.concatenate([each.about(origin) for each in (self, other)])
        points, places = np.unique(moved, return_inverse=True)
        weights = np.bincount(places, np.append(self.weights, other.weights))
        return Quadrature(points, weights, self.degree, origin).compact()

    @property
    def middle(self) -> float:
        """A value from the middle."""
        return float(self.origin + self.points[len(self.points) // 2])

    def about(self, origin: float) -> Array:
        """The points less this origin."""
        return self.points + (self.origin - origin)

    def compact(self) -> Quadrature:
        """Gauss's rule: m points have the first 2m - 1 moments of any number (Golub and Welsch)."""
        if len(self.points) <= _MOST_POINTS:
            return self
        _, centres, norms = lanczos(self.about(self.middle), self.weights, self.degree + 1)
        points, vectors = np.linalg.eigh(np.diag(centres) + np.diag(norms[1:-1], -1))
        return Quadrature(points, np.square(norms[0] * vectors[0]), self.degree, self.middle)


def _recurrence(rule: Quadrature) -> list[list[float]]:
    count = len(rule.points)
    require_values(count)
    if rule.degree >= count:
        raise DataError(f"the degree must be less than the number of distinct values, {count}.")
    points = rule.about(rule.middle)
    basis, centres, norms = lanczos(points, rule.weights, rule.degree)
    rebuilt = _orthonormal(points, [0.0], centres, norms)[-1] * np.sqrt(rule.weights)
    if not abs(rebuilt - basis[:, -1]).max() < 1e-6:
        raise DataError("the degree is too high to compute accurately. Lower it, or use ns().")
    return [[rule.middle], centres, norms]


def _orthonormal(
    x: Array, origin: list[float], centres: list[float], norms: list[float]
) -> list[Array]:
    x = x - origin[0]
    basis = [np.zeros(len(x)), np.full(len(x), 1 / norms[0])]
    for k, centre in enumerate(centres):
        basis.append(((x - centre) * basis[-1] - norms[k] * basis[-2]) / norms[k + 1])
    return basis[2:]


def _derivatives(
    x: Array, basis: list[Array], origin: list[float], centres: list[float], norms: list[float]
) -> list[Array]:
    """From the same recurrence: b[k+1] p'[k+1] = p[k] + (x - a[k]) p'[k] - b[k] p'[k-1]."""
    x, rates = x - origin[0], [np.zeros(len(x))] * 2
    for k, (centre, p) in enumerate(zip(centres, [np.full(len(x), 1 / norms[0]), *basis])):
        rates.append((p + (x - centre) * rates[-1] - norms[k] * rates[-2]) / norms[k + 1])
    return rates[2:]
