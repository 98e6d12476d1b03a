"""Reduce weighted rows to the small factor, by orthogonal columns or by the Gram matrix.

With absorbed effects, the columns are first taken less what the groups explain.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from lmkit.arrays import Array, lengths
from lmkit.design.blocks import Block, Rows
from lmkit.errors import FitError
from lmkit.fitting.absorbed.within import Within, sweep
from lmkit.fitting.least_squares.gram import assemble, drift, gram_sums, with_margins
from lmkit.fitting.least_squares.roots import plain_root, rebased_root
from lmkit.linalg.factor import ALIASING_TOL, SmallFactor, aliasing_floors, floors_of
from lmkit.linalg.gram_roots import SMALLEST_LENGTH
from lmkit.linalg.householder import Triangle, echelon
from lmkit.linalg.normal import FORCED_ERROR, GRAM_METHODS, defeat
from lmkit.linalg.orthogonal import GramSchmidtTriangle
from lmkit.linalg.solvers import SOLVERS as SOLVERS

# The methods that serve any reweighted fit. Least squares has all the SOLVERS.
METHODS = ("auto", "qr", "cholesky")
# The relative error that Cholesky may be expected to make when it is chosen.
AUTO_ERROR = 1e-10
# With fewer entries than this in the model matrix, QR costs only milliseconds.
_LARGE_CELLS = 100_000


class Weighted(NamedTuple):
    """A block's part in a weighted problem. `sums` is any summary to merge in the same pass."""

    weights: Array | None
    response: Array | None = None
    sums: Any = None


class Reduction(NamedTuple):
    """A weighted problem, made small.

    Attributes:
        effects: Q'y, if there was a response.
        residual: The length of what the columns leave of the response.
        rows: The number of rows with positive weight, if the rank was sought.
        within: What any absorbed groups explain of the columns, and then of the response.
    """

    factor: SmallFactor
    effects: Array
    residual: float
    rows: int
    sums: Any
    within: Within | None = None

    def solve(self, products: Array, size: float) -> Array:
        """The shifted fit of a vector v of about this length, from `Block.gradient` of Wv."""
        if self.within:
            return self.within.solve(self.factor, products, size)
        return self.factor.solve(self.factor.project(products))


@dataclass(frozen=True)
class Backend:
    """How to reduce rows.

    Attributes:
        tol: Decides which columns are aliased.
        error: The most relative error at which Cholesky is chosen over QR.
        lenient: Whether a forced Cholesky gives way to QR where it would otherwise raise.
    """

    method: str = "auto"
    tol: float = ALIASING_TOL
    error: float = AUTO_ERROR
    lenient: bool = False

    def following(self, factor: SmallFactor) -> Backend:
        """The back end for reweighting rows that gave this factor, as an iteration does."""
        return Backend(factor.method, self.tol, self._limit, lenient=True)

    @property
    def _limit(self) -> float:
        return FORCED_ERROR if self._insists else self.error

    @property
    def _insists(self) -> bool:
        return self.method in GRAM_METHODS and not self.lenient

    @staticmethod
    def is_large(rows: Rows) -> bool:
        """Whether Cholesky would save any time."""
        return rows.count * rows.layout.design.width >= _LARGE_CELLS

    def reduce(
        self,
        rows: Rows,
        weigh: Callable[[Block], Weighted],
        kept: Array | None = None,
        near: Within | None = None,
    ) -> Reduction:
        """Factorize the columns `kept`, or by default all those that are not aliased.

        An iteration with absorbed effects starts from those that it found `near` these weights.
        """
        if rows.layout.design.absorbs:
            return self._within_groups(rows, weigh, kept, near)
        if self.method in GRAM_METHODS or (self.method in ("auto", "cg") and self.is_large(rows)):
            reduction = self._by_cholesky(rows, weigh, kept, careful=False)
            if reduction is not None:
                return reduction
            if self._insists:
                raise defeat(self.method)
        return self._by_qr(rows, weigh, kept)

    def confirms_aliasing(
        self, rows: Rows, weigh: Callable[[Block], Weighted], factor: SmallFactor
    ) -> bool:
        """Whether the columns that were left out of a factor are aliased on these rows."""
        floors = floors_of(factor.r, rows.shift, rows.layout.design.intercept, self.tol)
        return _aliased(rows, weigh, factor, floors)

    def _by_qr(
        self, rows: Rows, weigh: Callable[[Block], Weighted], kept: Array | None
    ) -> Reduction:
        method = self.method if self.method in ("svd", "mgs", "cgs") else "qr"

        def summarise(block: Block) -> tuple[Triangle | GramSchmidtTriangle, int, Any]:
            weights, response, sums = weigh(block)
            matrix = _beside(block, response)
            if weights is not None:
                matrix *= np.sqrt(weights)[:, None]
                if not weights.all():  # 0·∞ would be NaN
                    matrix[weights == 0] = 0.0
            count = _counted(block, weights, kept)
            if method in ("mgs", "cgs"):
                return GramSchmidtTriangle.of(matrix, method), count, sums
            return Triangle.of(matrix), count, sums

        triangle, count, sums = rows.fold(summarise, full=True)
        width = rows.layout.design.width
        if kept is None:
            columns = triangle.r[:, :width]
            require_finite(rows, columns)
            floors = floors_of(columns, rows.shift, rows.layout.design.intercept, self.tol)
            require_finite(rows, floors[None])
            r, kept = echelon(triangle.r, floors, count)
        else:
            r = restricted(triangle.r, kept, width)
        return _reduction(r, kept, rows.shift, method, count, sums)

    def _within_groups(
        self,
        rows: Rows,
        weigh: Callable[[Block], Weighted],
        kept: Array | None,
        near: Within | None,
    ) -> Reduction:
        def columns(block: Block) -> tuple[Array, Array, Any]:
            weights, response, sums = weigh(block)
            weights = np.ones(block.count) if weights is None else weights
            return _beside(block, response), weights, (_counted(block, weights, kept), sums)

        gram = self.method == "auto" and self.is_large(rows)
        within, r, (count, sums) = sweep(rows, columns, near, gram)
        width, (rank, _, exact) = len(rows.shift), within.redundancy
        if kept is None:
            floors = within.of(slice(width)).floors(rows.shift, self.tol)
            r[:, :width] *= lengths(r[:, :width]) > floors  # the rest is the error in Γ
            r, kept = echelon(r, floors, count - rank if exact else count)
        else:
            r = restricted(r, kept, width)
        # The effects hold the shift, so the slopes are the same with it and without.
        return _reduction(r, kept, np.zeros(width), "qr", count, sums)._replace(within=within)

    def _by_cholesky(
        self, rows: Rows, weigh: Callable[[Block], Weighted], kept: Array | None, careful: bool
    ) -> Reduction | None:
        """None if the result could not be trusted."""

        def summarise(block: Block) -> tuple[Any, int, Any]:
            weights, response, sums = weigh(block)
            parts = gram_sums(block, weights, response, careful)
            return parts, _counted(block, weights, kept), sums

        parts, count, sums = rows.fold(summarise)
        parts = with_margins(rows.layout, parts)
        gram, width = assemble(rows.layout, parts), rows.layout.design.width
        if not np.isfinite(gram).all() or _underflows(rows, weigh, gram[width:, width:]):
            return None
        if kept is None:
            floors = self._gram_floors(rows, gram[:width, :width])
        else:  # let just those columns through
            floors = np.full(width, np.inf)
            floors[kept] = 0.0
        # An iteration stops far short of the digits that drift could touch.
        harmless = careful or self.lenient
        drifts = np.zeros(width) if harmless else drift(rows.layout, parts, rows.count)
        method = self.method if self.method in GRAM_METHODS else "cholesky"
        root = plain_root(rows, gram, floors, drifts, method)
        if not root.error <= self._limit:
            root = rebased_root(rows, parts, floors, drifts, method) or root
        factor, effects, error = root
        if not factor.error <= self._limit:
            return None
        if error > self._limit:
            return self._by_cholesky(rows, weigh, kept, careful=True)
        sound = _aliased(rows, weigh, factor, floors) if kept is None else factor.rank == len(kept)
        if not sound:
            return None
        squares = gram[width:, width:].sum() - effects @ effects
        return Reduction(factor, effects, float(np.sqrt(max(squares, 0.0))), count, sums)

    def _gram_floors(self, rows: Rows, gram: Array) -> Array:
        total = np.sqrt(gram.diagonal())
        if not (rows.layout.design.intercept and total[0]):
            return aliasing_floors(total, 0 * total, self.tol)
        along = gram[0] / total[0]
        centred = np.sqrt(np.maximum(gram.diagonal() - along**2, 0.0))
        return aliasing_floors(centred, along + rows.shift * total[0], self.tol)


def _beside(block: Block, response: Array | None) -> Array:
    matrix = block.matrix(spare=response is not None)
    if response is not None:
        matrix[:, -1] = response
    return matrix


def _reduction(r: Array, kept: Array, shift: Array, method: str, rows: int, sums: Any) -> Reduction:
    """From an R in echelon form, with any response after the columns."""
    factor = SmallFactor(r[: len(kept), : len(shift)], kept, shift, method)
    response = r[:, len(shift) :].ravel()
    return Reduction(factor, response[: len(kept)], math.hypot(*response[len(kept) :]), rows, sums)


def _underflows(rows: Rows, weigh: Callable[[Block], Weighted], squares: Array) -> bool:
    """Whether the response's sum of squares is too small to hold, and not simply zero."""

    def nonzero(block: Block) -> int:
        weights, response, _ = weigh(block)
        assert response is not None
        return int(np.count_nonzero(response if weights is None else response[weights > 0]))

    return bool((squares < SMALLEST_LENGTH**2).any() and rows.fold(nonzero))


def require_finite(rows: Rows, r: Array) -> None:
    """An overflow spoils its own column of R and the later ones, which would pass for aliased."""
    finite = np.isfinite(r).all(axis=0)
    if not finite.all():
        name = rows.layout.design.names[int(finite.argmin())]
        raise FitError(f"The values of '{name}' are too large to fit in doubles. Rescale them.")


def _counted(block: Block, weights: Array | None, kept: Array | None) -> int:
    if kept is not None:
        return 0
    return block.count if weights is None else int(np.count_nonzero(weights))


def restricted(r: Array, kept: Array, width: int) -> Array:
    """Rotate R so that the kept columns are triangular, whatever their rank."""
    if len(kept) < width:
        places = np.arange(r.shape[1])
        places[kept] = np.arange(-len(kept), 0)  # so that they sort before the others
        order = places.argsort()
        r = Triangle.of(r[:, order]).r[:, order.argsort()]
    return np.pad(r, ((0, len(kept) - len(r)), (0, 0))) if len(r) < len(kept) else r


def _aliased(
    rows: Rows, weigh: Callable[[Block], Weighted], factor: SmallFactor, floors: Array
) -> bool:
    """Confirm on the rows themselves what squares can only suggest, at the cost of a pass."""
    if not len(factor.dropped):
        return True
    # In units of each floor. A column of zeros has no floor, and must come out as exactly zero.
    combinations = factor.null_space() / np.maximum(floors[factor.dropped], 1e-300)

    def remainders(block: Block) -> Array:
        squares, weights = np.square(block.times(combinations)), weigh(block).weights
        if weights is None:
            return squares.sum(axis=0)
        return np.dot(weights[weights > 0], squares[weights > 0])

    return bool((rows.fold(remainders, full=len(factor.dropped) > 50) <= 1).all())
