"""Solve D'WD γ = D'Wx for the effects γ that best explain some columns x.

The block of the term with most groups is a diagonal A, so that term is eliminated exactly:

    [A  B] [γ₁]   [b₁]        (C - B'A⁻¹B) γ₂ = b₂ - B'A⁻¹b₁
    [B' C] [γ₂] = [b₂]                     γ₁ = A⁻¹(b₁ - Bγ₂)

The Schur complement S = C - B'A⁻¹B is singular but consistent, and conjugate gradients solve it
(Saad, "Iterative Methods for Sparse Linear Systems", algorithm 9.1). Where groups are well linked,
a few products with B and C suffice. Where they are not, S is sparse, and is formed and factorized.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from lmkit.arrays import Array
from lmkit.data.fold import fold
from lmkit.design.groups import Groups
from lmkit.fitting.absorbed.links import Components, Pairs, Tables, by_size, weighted_dummies

_FACTORED_AT_ONCE = 300
# S is not formed if it may have more entries than this.
_MOST_ENTRIES = 60_000_000
# Nor is it made dense, for its exact rank or its inverse, with more rows than this.
MOST_DENSE = 4_000
_NARROW = 32
# With so many terms, a product with D itself is quicker than one with a table for each two.
_MANY_TERMS = 7
_BAND_ENTRIES = 250_000
# Beyond that, so many random vectors count the redundancy, if it is less than their number.
_PROBES = 6


class Redundancy(NamedTuple):
    """What the dummies cost, and what they leave open.

    Attributes:
        rank: That of D, or unless it is `exact` an upper bound.
        undetermined: Effects that give zero in just the combinations of groups that the rows
            determine. None if they determine all.
    """

    rank: int
    undetermined: Array | None
    exact: bool


class _Band(NamedTuple):
    """Some rows of A⁻¹, and of each wide term's part of B with its transpose."""

    sides: dict[int, tuple[Any, Any]]
    inverse: Array


def _rows_of(table: Any, rows: slice) -> tuple[Any, Any]:
    """Views of some rows and of their transpose. SciPy's constructors would copy them."""
    if not sparse.issparse(table):
        return table[rows], table[rows].T
    start, stop = rows.start, rows.stop
    shape, span = (stop - start, table.shape[1]), slice(*table.indptr[[start, stop]])
    views = sparse.csr_array(shape), sparse.csc_array(shape[::-1])
    for view in views:
        view.indptr = table.indptr[start : stop + 1] - span.start
        view.indices, view.data = table.indices[span], table.data[span]
    return views


class Schur:
    """D'WD under one set of weights. An `earlier` system of the same rows lends what it learnt.

    Attributes:
        tables: For each two terms, the weight in each pair of their groups.
        stage: 0 while S is not formed, 1 once it is, and 2 once it is factorized.
        converged: Whether every solution so far has met its tolerance.
    """

    def __init__(
        self, groups: Groups, totals: Array, tables: Sequence[Any], earlier: Schur | None = None
    ) -> None:
        self.groups, self.totals, self.converged = groups, totals, True
        self.first, *self.rest = by_size(groups)
        self.tables, self._sound = Tables(groups, tables), False
        many = len(groups.sizes) == len(groups.terms) >= _MANY_TERMS
        loose = many and isinstance(tables[0], Pairs) and tables[0].loose
        self._dummies = weighted_dummies(tables[: len(self.rest)]) if loose else None
        self.head = groups.spans[self.first]
        places = np.arange(len(totals))
        self.tail = np.concatenate([places[:0], *(places[groups.spans[at]] for at in self.rest)])
        ends = np.cumsum([0, *(groups.sizes[at] for at in self.rest)])
        self.spans = dict(zip(self.rest, itertools.starmap(slice, itertools.pairwise(ends))))
        self.inverse = np.where(totals[self.head] > 0, 1 / totals[self.head], 0.0)[:, None]
        self.stage: int = earlier.stage if earlier else 0
        self._free: Array | None = earlier._free if earlier else None
        self._trials: int | None = earlier._trials if earlier else None
        if not loose and len(self.tail) <= _FACTORED_AT_ONCE:
            self.stage = 2
        elif not (loose or self.stage) and self._products() <= 10 * len(self.inverse):
            self.stage = 1
        self.components: Components = earlier.components if earlier else self._components()

    def _components(self) -> Components:
        """Many terms have too many pairs to search, unless a random vector shows a need."""
        if self._dummies:
            self.components = Components.connected(self.groups)
            probe = np.random.default_rng(0).uniform(-1, 1, (len(self.totals), 1))
            # A later stage would take the components for granted.
            if abs(self._hidden(probe, patient=False)).max() < 1e-4:
                self._sound = True
                return self.components
        return Components.of(self.groups, self.tables)

    @cached_property
    def weight(self) -> float:
        """Σw."""
        return float(self.totals[self.head].sum())

    @cached_property
    def _caution(self) -> float:
        """An error that is slight in a weighted length may all lie in one light group."""
        lightest = self.totals.min(where=self.totals > 0, initial=self.weight)
        return min(1e3 * np.sqrt(lightest / self.weight), 1.0)

    @property
    def uneven(self) -> bool:
        """Whether one solution cannot give the lightest groups all their digits."""
        return bool(self._caution < 0.1)

    def solve(self, right: Array, sizes: Array, forcing: float = 0.0) -> Array:
        """The effects for each column of D'Wx, where √W x has about these lengths.

        They are found to full accuracy, or until the error has fallen to the share `forcing`.
        """
        effects, scaled = np.zeros_like(right), right[self.head] * self.inverse
        effects[self.head] = scaled
        if self.rest:
            right, totals = right[self.tail] - self._up(scaled), self.totals[self.tail, None]
            first = np.sqrt(np.sum(np.square(right) / totals, axis=0, where=totals > 0))
            allowed = np.maximum(self._caution * (forcing * first + 1e-12 * sizes), 1e-13 * sizes)
            effects[self.tail] = found = self._reduced(right, allowed)
            effects[self.head] -= self._down(found) * self.inverse
        return effects

    def _down(self, x: Array) -> Array:
        """Bx."""
        first, *rest = (self.tables[self.first, at] @ x[self.spans[at]] for at in self.rest)
        for each in rest:
            first += each
        return first

    def _up(self, x: Array) -> Array:
        """B'x."""
        return np.vstack([self.tables[self.first, at].T @ x for at in self.rest])

    def _times(self, x: Array) -> Array:
        """Sx."""
        if self.stage:
            return self._matrix @ x
        if self._dummies:
            largest, others = self._dummies
            fitted = others @ x
            return others.T @ (fitted - largest @ (largest.T @ fitted * self.inverse))

        def through(band: _Band) -> Array:
            first, *rest = (side @ x[self.spans[at]] for at, (side, _) in band.sides.items())
            within, product = sum(rest, first), np.zeros_like(x)
            within *= band.inverse
            for at, (_, transposed) in band.sides.items():
                product[self.spans[at]] = transposed @ within
            return product

        return self._narrow_part @ x - (fold(through, self._bands) if self._wide else 0.0)

    @cached_property
    def _bands(self) -> list[_Band]:
        """B in bands of rows, so that B'x finds each where Bx left it."""
        sides = {at: self.tables[self.first, at] for at in self._wide}
        return [
            _Band({at: _rows_of(side, rows) for at, side in sides.items()}, self.inverse[rows])
            for rows in self._cut(sum(side.size for side in sides.values()), 4 * len(self.tail))
        ]

    @cached_property
    def _wide(self) -> list[int]:
        """The terms whose part of B'A⁻¹B is dear to form. That of a few years is not."""
        sides = ((at, self.tables[self.first, at]) for at in self.rest)
        return [at for at, side in sides if sparse.issparse(side) or side.shape[1] > _NARROW]

    def _joined(self, block: Callable[[int, int], Any]) -> Any:
        """A symmetric sparse matrix, from its block for each two terms."""
        blocks: dict[tuple[int, int], Any] = {}
        for i, j in itertools.combinations_with_replacement(self.rest, 2):
            blocks[i, j] = sparse.csr_array(block(i, j))
            blocks[j, i] = blocks[i, j].T
        return sparse.block_array([[blocks[i, j] for j in self.rest] for i in self.rest]).tocsr()

    def _through(self, i: int, j: int, wide: bool) -> Any:
        """A block of B'A⁻¹B, or zero unless whether both its terms are wide is as asked."""
        left, right = self.tables[self.first, i], self.tables[self.first, j]
        if (i in self._wide and j in self._wide) != wide:
            return sparse.csr_array((left.shape[1], right.shape[1]))
        if sparse.issparse(right):
            return left.T @ (sparse.diags_array(self.inverse[:, 0]) @ right)

        def of_band(rows: slice) -> Array:
            return _rows_of(left, rows)[1] @ (right[rows] * self.inverse[rows])

        return fold(of_band, self._cut(left.size, left.shape[1] * right.shape[1]))

    def _cut(self, entries: int, summary: int) -> list[slice]:
        """Bands of rows that stay in the cache, but outweigh the merging of their summaries."""
        count = max(-(-entries // max(_BAND_ENTRIES, 4 * summary)), 1)
        ends = np.linspace(0, len(self.inverse), count + 1).astype(int).tolist()
        return list(itertools.starmap(slice, itertools.pairwise(ends)))

    @cached_property
    def _narrow_part(self) -> Any:
        """C, less the blocks of B'A⁻¹B that are cheap."""

        def own(i: int, j: int) -> Any:
            return (
                sparse.diags_array(self.totals[self.groups.spans[i]])
                if i == j
                else self.tables[i, j]
            )

        return self._joined(own) - self._joined(lambda i, j: self._through(i, j, False))

    @cached_property
    def _matrix(self) -> Any:
        """S."""
        return self._narrow_part - self._joined(lambda i, j: self._through(i, j, True))

    def _products(self) -> float:
        """The multiplications that forming the rest of S takes."""
        sides = (self.tables[self.first, at] for at in self._wide)
        widths = sum(np.diff(s.indptr) if sparse.issparse(s) else s.shape[1] for s in sides)
        return float(np.square(widths + np.zeros(len(self.inverse))).sum())

    def _formable(self) -> bool:
        for table in filter(sparse.issparse, self.tables.values()):
            table.sum_duplicates()
        vars(self).pop("_bands", None)  # whose entries have moved
        return min(self._products(), len(self.tail) ** 2) <= _MOST_ENTRIES

    @cached_property
    def _preconditioner(self) -> Callable[[Array], Array]:
        """The inverse of S without the references. A slight ridge covers any other redundancy."""
        totals, free = self.totals[self.tail], self.totals > 0
        for pair in self.components.partners(by_size(self.groups)):
            free[self.components.references(pair)] = False
        free = free[self.tail] if self._free is None else self._free & (totals > 0)
        if not free.any():
            return np.zeros_like
        ridge = 1e-10 * abs(self._matrix.diagonal()) + 1e-14 * totals
        matrix = sparse.csc_array((self._matrix + sparse.diags_array(ridge)).tocsr()[free][:, free])
        try:
            factor = splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        except RuntimeError:  # a pivot of zero, where weights have all but vanished
            self.converged = False
            return np.zeros_like

        def apply(residual: Array) -> Array:
            result = np.zeros_like(residual)
            result[free] = factor.solve(residual[free])
            return result

        return apply

    def _reduced(self, right: Array, allowed: Array, patient: bool = True) -> Array:
        """Solve with S, and if `patient` go on to the next stage whenever one stalls."""
        totals, found, residual = self.totals[self.tail, None], np.zeros_like(right), right.copy()
        if self.stage and len(totals) <= _FACTORED_AT_ONCE:
            self._drop_redundant()
        while True:
            diagonal = self._matrix.diagonal()[:, None] + 1e-4 * totals if self.stage else totals
            jacobi = np.where(totals > 0, 1 / diagonal, 0.0)
            apply = self._preconditioner if self.stage == 2 else jacobi.__mul__
            steps = 200 if self.stage or self._dummies else 40
            steps = self._worth_trying() if self.stage == 1 else steps
            if _descend(self._times, apply, found, residual, allowed, steps, self.stage < 2):
                return found
            if not patient:
                return found
            if self.stage == 2 and self._drop_redundant():
                return self._reduced(right, allowed)
            if self.stage == 2 or not (self.stage or self._formable()):
                break
            self.stage += 1
        if self.stage or not _descend(self._times, apply, found, residual, allowed, 10_000, False):
            self.converged = False
        return found

    def _worth_trying(self) -> int:
        """As many products with S as would take about the time of its factorization.

        That is at most the sum of the squares of its rows' widths, once they lie near the diagonal.
        """
        if self._trials is None:
            matrix = sparse.csr_array(self._matrix)
            # The few groups that meet most others, as years do, would be eliminated last.
            meetings = np.diff(matrix.indptr)
            usual = np.flatnonzero(meetings <= 10 * np.median(meetings) + 10)
            graph = matrix[usual][:, usual] + sparse.eye_array(len(usual))
            places = np.argsort(csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True))
            widths = places - np.minimum.reduceat(places[graph.indices], graph.indptr[:-1])
            work = np.square(widths + float(len(meetings) - len(usual))).sum()
            self._trials = int(max(40, min(work / max(matrix.nnz, 1), len(meetings) / 20)))
        return self._trials

    def _drop_redundant(self) -> bool:
        """Hold at zero the effects that three or more terms make redundant, if that is still to do.

        Otherwise rounding along them, which the ridge magnifies, can keep a solution from settling.
        """
        if self._free is not None or len(self.rest) < 2 or len(self.tail) > MOST_DENSE:
            return False
        self._free = np.isin(np.arange(len(self.tail)), self.pivoted()[1])
        vars(self).pop("_preconditioner", None)
        return True

    def pivoted(self) -> tuple[Array, Array, Array]:
        """The dense Cholesky factor of S once scaled, the rows that it keeps, and the scales."""
        totals = self.totals[self.tail]
        units = np.where(totals > 0, 1 / np.sqrt(totals), 0.0)
        scaled = self._matrix.toarray() * units * units[:, None]
        factor, order, rank, _ = lapack.dpstrf(scaled, least := 1e-14 * len(scaled))
        rank *= scaled.diagonal().max() > least  # LAPACK does not hold the first pivot to that
        return np.triu(factor[:rank, :rank]), order[:rank] - 1, units

    def __getstate__(self) -> dict[str, Any]:
        """A sparse factorization does not pickle, and can be made again."""
        return {
            key: value
            for key, value in vars(self).items()
            if key not in ("_preconditioner", "_bands")
        }

    def redundancy(self) -> Redundancy:
        """Pairs of terms show most of it, and random vectors show whether there is more."""
        order, known = by_size(self.groups), self.components
        # A slope has no weight in a group whose rows do not vary.
        idle = self.totals == 0
        rank, exact = known.rank(order) - int(idle.sum()), True
        probe = np.random.default_rng(0).uniform(-1, 1, len(self.totals))
        hidden = np.zeros(len(probe))
        if len(order) > 2 and not self._sound:
            hidden = self._hidden(probe[:, None])[:, 0]
            if abs(hidden).max() < 1e-4:
                hidden[:] = 0.0
            elif len(self.tail) <= MOST_DENSE:
                rank = len(self.inverse) + len(self.pivoted()[1])
            else:  # such as the one trend that units' slopes share with the periods
                probes = np.random.default_rng(1).uniform(-1, 1, (len(probe), _PROBES))
                more = np.linalg.matrix_rank(self._hidden(probes), 1e-3)
                exact = more < _PROBES
                rank -= int(more) * exact
        if exact and rank == len(probe) - len(self.groups.terms) + 1:
            return Redundancy(rank, None, True)
        shared = probe - known.normalised(probe, order)
        return Redundancy(rank, 1e3 * (hidden + shared + idle * probe), exact)

    def _hidden(self, probes: Array, patient: bool = True) -> Array:
        """What a solution cannot recover of some vectors is redundant. Pairs' share is left out."""
        totals, hidden = self.totals[self.tail], np.zeros_like(probes)
        own = probes[self.tail] * (totals > 0)[:, None]
        allowed = np.full(own.shape[1], 1e-9 * np.sqrt(totals.sum()))
        hidden[self.tail] = left = own - self._reduced(self._times(own), allowed, patient)
        hidden[self.head] = -self._down(left) * self.inverse
        return self.components.normalised(hidden, by_size(self.groups))


def _descend(
    times: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    x: Array,
    residual: Array,
    allowed: Array,
    steps: int,
    impatient: bool,
) -> bool:
    """Conjugate gradients on all columns at once, in place. Returns whether they converged."""
    direction = precondition(residual)
    first = size = np.einsum("ij,ij->j", residual, direction)
    for step in range(steps):
        if not (active := size > allowed**2).any():
            return bool(np.isfinite(size).all())
        # Give up early if the rate so far would take over twice the steps that there are.
        needed = (allowed**2 / first) ** (step / steps / 2)
        if impatient and step >= steps // 5 and (size > first * needed)[active].any():
            return False
        image = times(direction)
        curvature = np.einsum("ij,ij->j", direction, image)
        length = np.where(active & (curvature > 0), size / curvature, 0.0)
        x += length * direction
        residual -= length * image
        smoothed = precondition(residual)
        before, size = size, np.einsum("ij,ij->j", residual, smoothed)
        direction = smoothed + np.where(active, size / before, 0.0) * direction
    return bool((size <= allowed**2).all())
