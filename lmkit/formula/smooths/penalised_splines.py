"""The kinds of spline that a smooth is made of, each with the root E of its penalty ‖Eβ‖².

Their coefficients are those of Wood (2017), chapter 5. That matters wherever a penalty is built on
their plain sum of squares: in a tensor product, and in the selection of terms.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lmkit.arrays import Array
from lmkit.formula.smooths.margins import Cubic, Margin, ThinPlate, monomials, radial

# Knots nearer than this share of the range would make the slope between them rounding error.
_NEAREST_KNOTS = 1e-7


class Spline(NamedTuple):
    """A margin and the root of its penalty, which leaves so many dimensions `unpenalised`."""

    margin: Margin
    root: Array
    unpenalised: int


def cubic_regression(distinct: Array, k: int, cyclic: bool) -> Spline:
    """The spline through values β at k quantiles of the distinct values, penalised by ∫f''².

    A continuous slope makes B f'' = D β at the inner knots, so the penalty is D'B⁻¹D.
    """
    knots = np.interp(np.linspace(0, len(distinct) - 1, k), np.arange(len(distinct)), distinct)
    widths = np.diff(knots)
    # A cyclic spline's last knot is its first.
    at_knots = np.eye(k - cyclic)[np.arange(k) % (k - cyclic)]
    left, right = at_knots[:-1], at_knots[1:]
    d = -(right - left).T / widths @ (right - left)
    b = ((left + right).T * widths @ (left + right) + left.T * widths @ left) / 6
    b += right.T * widths @ right / 6
    free = slice(None) if cyclic else slice(1, -1)  # a natural spline is straight at its ends
    curvatures = np.zeros_like(d)
    curvatures[free] = np.linalg.solve(b[free, free], d[free])
    margin = Cubic(_interleaved(at_knots, at_knots @ curvatures), knots, cyclic)
    return Spline(margin, np.linalg.cholesky(b[free, free]).T @ curvatures[free], 2 - cyclic)


def p_spline(low: float, high: float, k: int, differences: int) -> Spline:
    """Cubic B-splines on even knots, with differences of β penalised (Eilers and Marx, 1996)."""
    slack = (high - low) / 1000  # as in mgcv
    knots, width = np.linspace(low - slack, high + slack, k - 2, retstep=True)
    before, centred, after = (np.eye(k - 2, k, shift) for shift in range(3))
    values, curvatures = (before + 4 * centred + after) / 6, before - 2 * centred + after
    margin = Cubic(_interleaved(values, curvatures / width**2), knots)
    return Spline(margin, np.diff(np.eye(k), differences, axis=0), differences)


def thin_plate(sites: Array, centre: Array, spread: Array, k: int, order: int) -> Spline:
    """The thin-plate regression spline of Wood (2003).

    The radial functions' matrix E among the sites is cut down to its k largest eigenvalues, U D U'.
    Their coefficients δ = U Z β must be orthogonal to the monomials T, so Z spans the null space of
    T'U, and the penalty δ'Eδ is β'Z'D Z β.
    """
    centred = sites - centre
    cubic = sites.shape[1] == 1 and order == 2
    if cubic:
        x = centred[:, 0] / spread[0]
        values, vectors = _largest_eigenpairs(lambda v: _cubed_distances(x, v), len(x), k)
    else:
        kernel = radial(centred, centred, order)
        values, vectors = _largest_eigenpairs(kernel.__matmul__, len(sites), k)
    polynomial = monomials(centred / spread, order)
    count = polynomial.shape[1]
    # Any Z gives the same model. This one, from the last coordinates back, starts the search for
    # smoothness where mgcv does, which matters if the criterion has several minima.
    z = np.linalg.qr((vectors.T @ polynomial)[::-1], mode="complete")[0][::-1, count:]
    energies, axes = np.linalg.eigh(z.T * values @ z)  # all of one sign, which η's factor sets
    sizes = np.sqrt(np.square(values) @ np.square(z) / len(sites))
    delta, root = (
        vectors @ z / sizes,
        np.pad((axes * abs(energies) ** 0.5).T / sizes, ((0, 0), (0, count))),
    )
    if not cubic:
        table = np.zeros((len(sites) + count, k))
        table[: len(sites), :-count], table[len(sites) :, -count:] = delta, np.eye(count)
        # Every function has a mean square of one, as those of the first degree have over the rows.
        higher = slice(k - count + 1 + sites.shape[1], None)
        table[:, higher] /= np.sqrt(np.square(polynomial[:, 1 + sites.shape[1] :]).mean(axis=0))
        return Spline(ThinPlate(table, centred, centre, spread, order), root, count)
    # Σδ|x - site|³ is a cubic spline, whose second derivative is 6Σδ|x - site|.
    below, moments = np.cumsum(delta, axis=0), np.cumsum(delta * x[:, None], axis=0)
    curvatures = np.pad(12 * (x[:, None] * below - moments) / spread[0] ** 2, ((0, 0), (0, 2)))
    heights = np.hstack([vectors * values @ z / sizes, polynomial])
    apart = np.append(True, np.diff(x) > _NEAREST_KNOTS * (x[-1] - x[0]))
    curvatures[np.flatnonzero(apart)[[0, -1]]] = 0.0
    margin = Cubic(_interleaved(heights[apart], curvatures[apart]), sites[apart, 0])
    return Spline(margin, root, count)


def polynomial_count(dimensions: int, order: int) -> int:
    """How many monomials a thin-plate spline leaves unpenalised."""
    return math.comb(order + dimensions - 1, dimensions)


def _interleaved(values: Array, curvatures: Array) -> Array:
    return np.stack([values, curvatures], axis=1).reshape(-1, values.shape[1])


def _cubed_distances(x: Array, vectors: Array) -> Array:
    """Σⱼ|xᵢ - xⱼ|³vⱼ for rising x, from running sums of xᵖv and with no matrix of distances."""
    x = x.reshape(-1, *[1] * (vectors.ndim - 1))
    term, product = vectors, np.zeros(vectors.shape)
    for multiple in (1, -3, 3, -1):
        running = np.cumsum(term, axis=0)
        product, term = product * x + multiple * (2 * running - running[-1]), term * x
    return product


def _largest_eigenpairs(times: Callable[[Array], Array], size: int, k: int) -> tuple[Array, Array]:
    """The k largest in size, in falling order, of the symmetric matrix that `times` applies."""
    if size <= 4 * k + 40:
        values, vectors = np.linalg.eigh(times(np.eye(size)))
    else:
        from scipy.sparse.linalg import LinearOperator, eigsh

        start = np.random.default_rng(0).normal(size=size)
        values, vectors = eigsh(LinearOperator((size, size), times, dtype=float), k, v0=start)
    largest = np.sort(np.argsort(-abs(values))[:k])[::-1]
    return values[largest], vectors[:, largest]
