"""Least squares without some of its rows, as a correction to the fit of them all.

With e the residuals of that fit, the training rows' coefficients differ from it by the solution
of X'WX δ = X'We over those rows. Rounding in the sums touches only δ, which is small.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from lmkit.arrays import Array
from lmkit.data.fold import merge
from lmkit.design.blocks import Block, Rows
from lmkit.fitting.least_squares.gram import assemble, gram_sums
from lmkit.fitting.least_squares.solve import LeastSquares, target
from lmkit.linalg.factor import floors_of

# Training rows with less than this share of the information in some direction need their own fit.
_LEAST_INFORMATION = 1e-3
# So do those with less of the residual sum: a wild row has pulled the whole fit far from theirs.
_LEAST_SQUARES = 1e-6
# Above this condition the rows are made orthonormal before they are squared.
_MOST_CONDITION = 100.0
# Up to so many folds, one product with all their coefficients costs less than parting a block.
_FEW_FOLDS = 32


@dataclass(frozen=True, eq=False)
class Omission:
    """A least-squares fit, to be parted from some rows. `tol` is the one that decided its rank."""

    estimate: LeastSquares
    intercept: bool
    tol: float

    def single_fits(self, block: Block) -> Array:
        """Each row's shifted Xβ when it alone is left out. NaN where that takes a refit."""
        linear = block.times(self.estimate.shifted_coef)
        residuals = (target(block) - self.estimate.origin) - linear
        factor, within = self.estimate.factor, self.estimate.within
        spread = factor.spread(within.columns(block) if within else block.matrix())
        leverage = block.prior * (spread + within.inverse.spread(block) if within else spread)
        lost = block.prior * np.square(residuals / self._unit) / (1 - leverage)
        sound = (1 - leverage >= self._least) & (1 - lost >= _LEAST_SQUARES)
        return np.where(sound, linear - residuals * leverage / (1 - leverage), np.nan)

    def without_folds(self, rows: Rows, folds: Array, count: int) -> tuple[Array, Array]:
        """For each fold a column of shifted coefficients, and one of its squared errors and weight.

        `folds` has the fold of every row of the table. Coefficients that take a refit are NaN, and
        so is a sum of squares that must be taken from the rows.
        """
        factor, (sums, weights) = self.estimate.factor, self._sums(rows, folds, count)
        total, corrections = sums.sum(axis=0), np.full((len(factor.shift), count), np.nan)
        squares = np.full(count, np.nan)
        for fold, own in enumerate(sums if np.isfinite(total).all() else ()):
            training = total - own
            shares, directions = np.linalg.eigh(training[:-1, :-1])
            if shares.min(initial=1.0) < self._least:
                continue
            step = directions @ (training[-1, :-1] @ directions / shares)
            if not training[-1, -1] - step @ training[-1, :-1] >= _LEAST_SQUARES * total[-1, -1]:
                continue
            corrections[:, fold] = factor.solve(step * self._unit)
            combination = np.append(-step, 1.0)
            missed = combination @ own @ combination
            if missed >= _LEAST_INFORMATION * (abs(combination) @ abs(own) @ abs(combination)):
                squares[fold] = missed * self._unit * self._unit
        return self.estimate.shifted_coef[:, None] + corrections, np.array([squares, weights])

    def _sums(self, rows: Rows, folds: Array, count: int) -> tuple[Array, Array]:
        """Each fold's Gram matrix of Q and the scaled residuals, and its weight."""
        factor, layout = self.estimate.factor, rows.layout
        careful = not factor.condition <= _MOST_CONDITION

        def summarise(block: Block) -> _ByFold:
            residuals, found = self.estimate.residuals(block) / self._unit, _ByFold()
            for fold, at, part in _parts(block, folds):
                if careful:
                    q = np.column_stack([np.dot(part.matrix(), factor.inverse), residuals[at]])
                    q *= np.sqrt(part.prior)[:, None]
                    found[fold] = np.dot(q.T, q), part.prior.sum()
                else:
                    found[fold] = gram_sums(part, part.weights, residuals[at]), part.prior.sum()
            return found

        change = np.pad(factor.inverse, (0, 1))
        change[-1, -1] = 1.0
        sums, weights = np.zeros((count, factor.rank + 1, factor.rank + 1)), np.zeros(count)
        for fold, (found, weight) in rows.fold(summarise, full=careful).items():
            sums[fold] = found if careful else change.T @ assemble(layout, found) @ change
            weights[fold] = weight
        return sums, weights

    @property
    def _unit(self) -> float:
        return self.estimate.residual or 1.0

    @property
    def _least(self) -> float:
        """The share of information above which a refit would keep every column that this kept."""
        factor = self.estimate.factor
        floors = floors_of(factor.r, factor.shift, self.intercept, self.tol)[factor.kept]
        margins = np.square(2 * floors / factor.triangle.diagonal())
        return float(margins.max(initial=_LEAST_INFORMATION))


def fold_fits(block: Block, folds: Array, coefficients: Array) -> Array:
    """Each row's Xβ, by the coefficients of its own fold."""
    if coefficients.shape[1] <= _FEW_FOLDS:
        return block.times(coefficients)[np.arange(block.count), folds[block.selector]]
    fits = np.empty(block.count)
    for fold, at, part in _parts(block, folds):
        fits[at] = part.times(coefficients[:, fold])
    return fits


class _ByFold(dict):  # type: ignore[type-arg]
    """A summary for each fold that has rows."""

    def __add__(self, other: _ByFold) -> _ByFold:
        shared = {fold: merge(self[fold], other[fold]) for fold in self.keys() & other.keys()}
        return _ByFold(self | other | shared)


def _parts(block: Block, folds: Array) -> Iterator[tuple[int, Array, Block]]:
    """Each fold in the block, where its rows are there, and those rows as a block."""
    own = folds[block.selector]
    order = np.argsort(own, kind="stable")
    dense, start = block._kept_dense().T.take(order, axis=1, mode="clip").T, 0
    for at in np.split(order, np.flatnonzero(np.diff(own[order])) + 1):
        yield int(own[at[0]]), at, _part(block, at, dense[start : start + len(at)])
        start += len(at)


def _part(block: Block, at: Array, dense: Array) -> Block:
    """The columns and weights of some rows of a block."""
    return replace(
        block,
        read=lambda node: block._value(node.text)[at],
        response=block.response[at],
        weights=None if block.weights is None else block.weights[at],
        offset=None,
        positions=range(len(at)),
        runs=None,
        _values={},
        _dense=dense,
        _cells={},
    )
