"""Quantile regression: minimise Σwρ(y - Xβ), where ρ(r) is τr above zero and (τ - 1)r below."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from lmkit.arrays import EPSILON, Array
from lmkit.data.fold import single_threaded_blas
from lmkit.design.blocks import Block, Rows
from lmkit.errors import overflow
from lmkit.fitting.least_squares.backends import Backend, Reduction
from lmkit.fitting.least_squares.solve import LeastSquares, target
from lmkit.fitting.quantile.interior_point import near_optimum
from lmkit.fitting.quantile.simplex import Programme, nearest_basis, optimal_basis
from lmkit.fitting.robust.reweighting import Observations, Weighing, reweight
from lmkit.limits import check_matrix
from lmkit.linalg.factor import SmallFactor
from lmkit.linalg.householder import Triangle

METHODS = ("exact", "irls")
# The size of ε, beside a typical residual, where a number must stand for it.
_NUDGE = 1e-6
_EM_STEPS, _EM_TOLERANCE = 500, 1e-6


@dataclass(frozen=True, eq=False)
class Vertex:
    """An optimal fit. Aliased columns have coefficients of zero.

    Attributes:
        start: The least-squares fit, whose factor, origin and count hold for this one too.
        basis: Where the rows that determine the fit lie in their table.
        loss: Σwρ(r).
        exact: Whether every residual is only rounding error.
    """

    start: LeastSquares
    coef: Array
    shifted_coef: Array
    basis: Array
    loss: float
    unique: bool
    exact: bool


@dataclass(frozen=True, eq=False)
class Sparsity:
    """Hendricks and Koenker's covariance, as scale²·(R'R)⁻¹. It is NaN if it cannot be had.

    Attributes:
        crossings: The number of rows at which the fits to each side of τ meet or cross.
    """

    factor: SmallFactor
    scale: float
    crossings: int


class QuantileProblem:
    """The rows of positive weight, held in memory, to be fitted at any τ."""

    def __init__(self, rows: Rows, start: LeastSquares) -> None:
        factor = start.factor
        check_matrix(rows.count, factor.rank, 4, "A quantile fit")

        def read(block: Block) -> list[tuple[Array, ...]]:
            whitened = np.dot(factor.inverse.T, block.matrix().T)
            parts = whitened, target(block) - start.origin, block.prior, block.table_rows
            return [parts if block.prior.all() else tuple(p[..., block.prior > 0] for p in parts)]

        whitened, self._y, self._weights, self._places = (
            np.concatenate(parts, axis=-1) for parts in zip(*rows.fold(read, full=True))
        )
        self._rows, self._start = rows, start
        # ρ(cr) = cρ(r), so a row's length can move into its weight. A row of zeros has no say.
        whitened *= math.sqrt(self._weights.max())
        self._sizes = np.sqrt(np.einsum("ij,ij->j", whitened, whitened))
        whitened /= np.where(self._sizes > 0, self._sizes, 1.0)
        self._x = whitened.T
        self._used = slice(None) if self._sizes.all() else self._sizes > 0

    @single_threaded_blas()  # on matrices this narrow, threads only wait for each other
    def solve(self, tau: float, method: str = "exact") -> Vertex:
        """Come close by the method, and finish by the simplex method."""
        basis, unique = np.zeros(0, np.intp), True
        if self._start.factor.rank:
            basis, unique = self._optimal_basis(tau, method)
        order = np.argsort(self._places[self._used][basis])
        places = self._places[self._used][basis[order]]
        shifted = self._through(places, self._y[self._used][basis[order]])
        coef = self._start.factor.unshifted(shifted, self._start.origin)
        residuals = self._y - self._fits(shifted)
        residuals[np.searchsorted(self._places, places)] = 0.0
        loss = float(self._weights @ np.maximum(tau * residuals, (tau - 1) * residuals))
        if not (np.isfinite(coef).all() and math.isfinite(loss)):
            raise overflow("them")
        size = abs(self._y).max() + abs(self._start.origin)
        exact = bool(abs(residuals).max() <= 64 * EPSILON * size)
        return Vertex(self._start, coef, shifted, places, loss, unique, exact)

    @single_threaded_blas()
    def sparsity(self, tau: float) -> Sparsity:
        """τ(1 - τ)H⁻¹JH⁻¹, where J = Σw²xx', H = Σwfxx', and f is each row's density at its fit.

        That density is 2h over the distance between the fits at τ + h and τ - h.
        """
        factor, reach = self._start.factor, bandwidth(tau, self._start.count)
        high, low = (self.solve(tau + side * reach).shifted_coef for side in (1, -1))
        gaps, sizes = self._fits(high - low), abs(self._fits(high)) + abs(self._fits(low))
        rounding = 8 * EPSILON * abs(self._start.origin)
        apart = gaps > 1e-11 * np.maximum(sizes, np.median(sizes)) + rounding
        crossings = int(np.count_nonzero(~apart & (self._sizes > 0)))
        unknown = Sparsity(factor, math.nan, crossings)
        if not apart.any():
            return unknown
        unit, weights = float(np.median(gaps[apart])), self._weights / self._weights.max()
        x = self._x * self._sizes[:, None]
        roots = np.sqrt(np.where(apart, weights * unit / gaps, 0.0))
        bread, meat = (Triangle.of(x * each[:, None]).r for each in (roots, weights))
        if np.linalg.cond(bread) > 1e9:
            return unknown
        # With H = B'B and J = M'M, the inverse of H⁻¹JH⁻¹ is the Gram matrix of M⁻ᵀB'B.
        root = Triangle.of(np.linalg.solve(meat.T, bread.T) @ bread).r
        scale = math.sqrt(tau * (1 - tau) * self._weights.max()) * unit / (2 * reach)
        return Sparsity(replace(factor, r=root @ factor.r), scale, crossings)

    def _optimal_basis(self, tau: float, method: str) -> tuple[Array, bool]:
        start, sizes = self._start, self._sizes[self._used]
        x, y = self._x[self._used], self._y[self._used] / sizes
        weights = self._weights[self._used] / self._weights.max() * sizes
        guess = self._whitened(start.shifted_coef)
        # A wild response spoils least squares, and zero coefficients are then the better start.
        unit, plain = _typical(y - x @ guess), _typical(y)
        if plain < unit:
            unit, guess = plain, 0 * guess
        nudges = np.random.default_rng(0).uniform(-1, 1, len(y))
        programme = Programme(x, y / unit, weights / weights.mean(), nudges)
        nudged = programme.y + _NUDGE * nudges
        if method == "irls":
            guess = self._whitened(_by_reweighting(self._rows, start, tau)) / unit
        else:
            guess = near_optimum(x, nudged, programme.weights, tau, guess / unit)
        return optimal_basis(programme, tau, nearest_basis(x, nudged - x @ guess))

    def _whitened(self, shifted_coef: Array) -> Array:
        return self._start.factor.r @ shifted_coef / math.sqrt(self._weights.max())

    def _fits(self, shifted_coef: Array) -> Array:
        def fits(block: Block) -> list[Array]:
            values = block.times(shifted_coef)
            return [values if block.weights is None else values[block.weights > 0]]

        return np.concatenate(self._rows.fold(fits))

    def _through(self, places: Array, values: Array) -> Array:
        """The fit through some rows, from their own columns, which whitening would have rounded."""

        def read(block: Block) -> list[Array]:
            own = np.isin(block.table_rows, places)
            return [block.matrix()[own]] if own.any() else []

        factor = self._start.factor
        shifted = np.zeros(len(factor.shift))
        if len(places):
            x = np.vstack(self._rows.fold(read, full=True))[:, factor.kept]
            for _ in range(2):
                shifted[factor.kept] += np.linalg.solve(x, values - x @ shifted[factor.kept])
        return shifted


def bandwidth(tau: float, count: int) -> float:
    """Hall and Sheather's, halved until it fits between τ and both 0 and 1."""
    z = ndtri(tau)
    shape = 1.5 * math.exp(-z * z) / (2 * math.pi) / (2 * z * z + 1)
    reach = float((ndtri(0.975) ** 2 * shape / count) ** (1 / 3))
    while reach >= min(tau, 1 - tau):
        reach /= 2
    return reach


def _typical(values: Array) -> float:
    """The median size of the values that are not zero."""
    sizes = abs(values[:: 1 + len(values) // 4001])
    sizes = sizes[sizes > 0] if sizes.any() else abs(values[values != 0])
    return float(np.median(sizes)) if len(sizes) else 1.0


class _Tilted(Observations):
    """2ρ(r) = |r| + (2τ - 1)r. The second part adds a constant to every row's score."""

    tilt = 0.0

    def reduce(
        self, backend: Backend, weights: Array, scores: Array, kept: Array | None
    ) -> Reduction:
        return super().reduce(backend, weights, scores + self.tilt, kept)


def _by_reweighting(rows: Rows, start: LeastSquares, tau: float) -> Array:
    """EM: weights of 1/|r| give a parabola that touches the loss from above."""
    observations = _Tilted(rows, start)

    def rule(residuals: Array) -> Weighing:
        unit = _typical(residuals)
        observations.tilt = (2 * tau - 1) * unit
        weights = 1 / np.maximum(abs(residuals) / unit, _EM_TOLERANCE)
        return Weighing(weights, float(abs(observations.scaled(residuals)).mean()))

    return reweight(observations, rule, _EM_STEPS, tol=_EM_TOLERANCE).shifted_coef
