"""A likelihood in several linear predictors, from each row's value, score and curvature."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import linalg

from lmkit.arrays import Array, lengths
from lmkit.data.fold import merge
from lmkit.design.blocks import Block, Rows
from lmkit.errors import FitError
from lmkit.families.laws import Law
from lmkit.fitting.newton import FLAT, Point, Runaway
from lmkit.linalg.factor import SmallFactor

# A step that changes some row's η by this many units, and gains nothing, leads to a boundary.
_FAR = 1e-2
_PIECE_ROWS = 8_000
Summary = TypeVar("Summary")


class _Piece(NamedTuple):
    """Some rows, with the whitened columns of each design, transposed, and its offset."""

    response: Array
    weights: Array
    columns: list[Array]
    offsets: list[Array | float]


@dataclass(frozen=True, eq=False)
class RowLikelihood:
    """The likelihood of rows that count `weight` times in all, and `count` times once each.

    Attributes:
        factors: By name, that of each design, which has one linear predictor.
        spread: That of the residuals of least squares on the first design.
        units: A change in each η that matters to a typical row.
        reported: Whether the information is that of the standard errors, and not Newton's.
    """

    rows: Rows
    factors: Mapping[str, SmallFactor]
    law: Law
    spread: float
    weight: float
    count: int
    units: Array | float = 1.0
    reported: bool = False

    @property
    def flat(self) -> float:
        """A fall in the deviance that is too small to matter."""
        return FLAT * self.weight / np.sqrt(self.count)

    @cached_property
    def _scales(self) -> Array:
        """What each parameter is multiplied by, beyond R⁻¹."""
        units = np.sqrt(self.weight) * self.units * np.ones(len(self.factors))
        return np.repeat(units, [factor.rank for factor in self.factors.values()])

    def in_own_units(self) -> RowLikelihood:
        """With units from the curvature at the start, so that the response's do not matter."""
        old = self.start()
        curvatures = self._split(abs(old.information.diagonal()) / self.weight)
        units = np.array([np.mean(each) ** -0.5 if each.any() else 1.0 for each in curvatures])
        found = replace(self, units=self.units * units)
        by = found._scales / self._scales  # which saves the passes of another start
        start = Point(old.values / by, old.deviance, old.score * by, (old.information * by).T * by)
        vars(found)["_start"] = start
        return found

    def _split(self, values: Array) -> list[Array]:
        return np.split(values, np.cumsum([each.rank for each in self.factors.values()])[:-1])

    def bases(self) -> tuple[Array, Array]:
        """Take the parameters to the coefficients: of the shifted columns, and as reported."""
        shifted, plain = zip(*((each.inverse, each.root) for each in self.factors.values()))
        return linalg.block_diag(*shifted) * self._scales, linalg.block_diag(*plain) * self._scales

    def _fold(self, summarise: Callable[[_Piece], Summary]) -> Summary:
        """Go over the rows that count, so few at a time that their many vectors stay in cache."""
        # Designs that share a factor have the same columns.
        shared = {id(factor): (name, factor) for name, factor in self.factors.items()}

        def of_block(block: Block) -> Summary:
            block = block.take(np.flatnonzero(block.prior))
            offsets, prior = [block.under(name).offset for name in self.factors], block.prior
            matrices = {
                key: (own.inverse.T, block.under(name).view().T)
                for key, (name, own) in shared.items()
            }

            def of_piece(first: int) -> Summary:
                at = slice(first, first + _PIECE_ROWS)
                z = {key: whitening @ x[:, at] for key, (whitening, x) in matrices.items()}
                columns = [z[id(factor)] for factor in self.factors.values()]
                own = [0.0 if each is None else each[at] for each in offsets]
                return summarise(_Piece(block.response[at], prior[at], columns, own))

            return functools.reduce(merge, map(of_piece, range(0, block.count or 1, _PIECE_ROWS)))

        return self.rows.fold(of_block, full=True)

    def at(self, values: Array) -> Point | None:
        """One pass. None if some row has no likelihood that a double can hold."""
        coef = self._split(values * self._scales)
        terms = self.law.information if self.reported else self.law.loglik

        def summarise(piece: _Piece) -> tuple[float, Array, Array]:
            y, w, z, offsets = piece
            eta = np.array([b @ x + offset for x, b, offset in zip(z, coef, offsets)])
            logs, scores, curvatures = terms(y, eta)
            grams = [[np.zeros(0)] * len(z) for _ in z]
            for i, j in itertools.combinations_with_replacement(range(len(z)), 2):
                grams[i][j] = z[i] @ (z[j] * (w * curvatures[i][j])).T
                grams[j][i] = grams[i][j].T
            score = np.concatenate([x @ (w * each) for each, x in zip(scores, z)])
            return -2 * float(w @ logs), score, np.vstack(list(map(np.hstack, grams)))

        (deviance, score, information), by = self._fold(summarise), self._scales
        sound = np.isfinite(deviance) and np.isfinite(information).all()
        return Point(values, deviance, score * by, (information * by).T * by) if sound else None

    def start(self) -> Point:
        """The least-squares fit of the guesses, which in whitened columns is a mean."""
        return self._start

    @cached_property
    def _start(self) -> Point:
        def summarise(piece: _Piece) -> Array:
            y, w, z, offsets = piece
            targets = [w * (eta - at) for eta, at in zip(self.law.guess(y, self.spread), offsets)]
            targets[0] *= self.law.bearing(y)
            return np.concatenate(list(map(np.matmul, z, targets)))

        if (point := self.at(self._fold(summarise) / self._scales)) is None:
            raise FitError("The likelihood overflows at its start. Check the offset and the units.")
        return point

    def runaway(self, point: Point) -> Runaway | None:
        """The directions in which the information has faded, if the fit is at a boundary."""
        steps = self._split(point.step * np.sqrt(self.weight))

        def moved(piece: _Piece) -> int:
            return sum(int((abs(step @ x) > _FAR).any()) for x, step in zip(piece.columns, steps))

        if point.gain > self.flat:
            return None
        values, axes = np.linalg.eigh(point.information)
        slight = 1e-4 * self.weight
        least = min(1e-10 * abs(values).max(initial=0.0), slight)
        if self._fold(moved):
            along = point.gain / lengths(point.step) ** 2
            least = max(least, min(1e3 * along, slight), 2 * abs(values).min())
        faded = abs(values) <= least
        return Runaway(axes[:, faded]) if faded.any() else None
