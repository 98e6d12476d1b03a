"""The direct solvers of least squares on a dense array, each as the textbook has it."""

from __future__ import annotations

from typing import Any

import numpy as np

from lmkit.arrays import Array, lengths
from lmkit.linalg.arguments import is_sparse, representable
from lmkit.linalg.exact import Double
from lmkit.linalg.factor import SmallFactor, floors_of
from lmkit.linalg.gram_roots import gram_root
from lmkit.linalg.householder import Triangle, echelon
from lmkit.linalg.normal import FORCED_ERROR, defeat, solve_normal
from lmkit.linalg.orthogonal import length, lost_orthogonality, orthogonalize
from lmkit.linalg.refinement import Misfit, misfit, refine

_BLOCK_CELLS = 200_000


def spans(x: Any) -> list[slice]:
    """Runs of rows that fit in cache, and are long enough to outweigh merging their summaries."""
    size = max(_BLOCK_CELLS // x.shape[1], 2 * x.shape[1])
    return [slice(start, start + size) for start in range(0, x.shape[0], size)]


def by_householder(x: Any, y: Array, tol: float) -> tuple[SmallFactor, Array]:
    """The small factor and the effects Q'y. A sparse x is made dense only a block at a time."""

    def triangle(span: slice) -> Triangle:
        return Triangle.of(_beside(x[span].toarray() if is_sparse(x) else x[span], y[span]))

    triangles = map(triangle, spans(x))
    return _pivoted(representable(sum(triangles, next(triangles)).r), len(y), "qr", tol)


def _pivoted(r: Array, rows: int, method: str, tol: float) -> tuple[SmallFactor, Array]:
    """The small factor and the effects, from the R of [x y]."""
    shift = np.zeros(r.shape[1] - 1)
    r, kept = echelon(r, floors_of(r[:, :-1], shift, False, tol), rows)
    return SmallFactor(r[: len(kept), :-1], kept, shift, method), r[: len(kept), -1]


def refined(x: Array, y: Array, factor: SmallFactor, start: Array) -> Array:
    """The coefficients, taken to the exact solution's digits as those of `lm` are."""

    def measure(coef: Double, exponent: int) -> Misfit:
        parts = [misfit(np.array(x[s], order="F"), y[s], None, coef, exponent) for s in spans(x)]
        gradients, squares = zip(*parts)
        return Misfit(sum(gradients[1:], gradients[0]), sum(squares))

    return refine(factor, start, length(y), measure)[0].high


def by_gram_schmidt(x: Array, y: Array, method: str, tol: float) -> tuple[SmallFactor, Array]:
    """The small factor and the coefficients.

    y is orthogonalized as one more column. That keeps the modified method as accurate as
    Householder's, though its Q is not as orthogonal.
    """
    q, shift = _beside(x, y), np.zeros(x.shape[1])
    r = representable(orthogonalize(q, method, tol))
    if method == "mgs":  # rounding can leave it more columns than there are rows
        factor, effects = _pivoted(r, len(y), method, tol)
        return factor, factor.solve(effects)
    kept = np.flatnonzero(r.diagonal()[:-1])
    factor, basis = SmallFactor(r[kept, :-1], kept, shift, method), q[:, kept]
    coef = factor.solve(r[kept, -1])
    # The residuals would have no effects if Q were orthogonal.
    error = factor.column_lengths * factor.solve(np.dot(y - x @ coef, basis))
    size = max(length(factor.column_lengths * coef), length(y))
    if not (lost_orthogonality(basis) <= FORCED_ERROR and length(error) <= FORCED_ERROR * size):
        raise defeat(method)
    return factor, coef


def by_normal_equations(x: Array, y: Array, method: str, tol: float) -> tuple[SmallFactor, Array]:
    """The small factor, which is Cholesky's, and the coefficients by the method named."""
    gram, width, scales = _gram(x, y), x.shape[1], np.ones(x.shape[1])
    if not ((gram.diagonal() > 1e-200) & (gram.diagonal() < 1e200))[:-1].all():
        scales = np.ldexp(0.5, np.frexp(abs(x).max(axis=0))[1])
        gram = _gram(x / scales, y)
    floors = tol * np.sqrt(gram.diagonal()[:width])
    r, kept = gram_root(gram, floors)
    factor = SmallFactor(representable(r[:, :width] * scales), kept, np.zeros(width), method)
    # Squares can only suggest that a column is aliased. The rows must confirm it.
    aliased = lengths(x @ factor.null_space()) <= (floors * scales)[factor.dropped]
    if not (factor.error <= FORCED_ERROR and aliased.all()):
        raise defeat(method)
    if method == "cholesky":
        return factor, factor.solve(r[:, width])
    coef = np.zeros(width)
    coef[kept] = solve_normal(gram, kept, method)
    return factor, coef / scales


def _gram(x: Array, y: Array) -> Array:
    moments = np.dot(y, x)
    return np.block([[np.dot(x.T, x), moments[:, None]], [moments, np.dot(y, y)]])


def _beside(x: Array, y: Array) -> Array:
    """[x y], newly made in Fortran order."""
    matrix = np.empty((len(x), x.shape[1] + 1), order="F")
    matrix[:, :-1], matrix[:, -1] = x, y
    return matrix
