"""A likelihood in several linear predictors, from each row's value, score and curvature."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from lmkit.arrays import Array, lengths
from lmkit.design.blocks import Block, Rows
from lmkit.errors import FitError
from lmkit.families.laws import Law
from lmkit.fitting.newton import FLAT, Point, Runaway
from lmkit.linalg.factor import SmallFactor

# A step that changes some row's η by this many units, and gains nothing, leads to a boundary.
_FAR = 1e-2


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
    def _whitening(self) -> list[Array]:
        units = np.sqrt(self.weight) * self.units * np.ones(len(self.factors))
        return [factor.inverse * unit for factor, unit in zip(self.factors.values(), units)]

    def in_own_units(self) -> RowLikelihood:
        """With units from the curvature at the start, so that the response's do not matter."""
        curvatures = self._split(abs(self.start().information.diagonal()) / self.weight)
        units = np.array([np.mean(each) ** -0.5 if each.any() else 1.0 for each in curvatures])
        return replace(self, units=self.units * units)

    def _split(self, values: Array) -> list[Array]:
        return np.split(values, np.cumsum([each.shape[1] for each in self._whitening])[:-1])

    def bases(self) -> tuple[Array, Array]:
        """Take the parameters to the coefficients: of the shifted columns, and as reported."""
        plain = map(SmallFactor.unshifted, self.factors.values(), self._whitening)
        return linalg.block_diag(*self._whitening), linalg.block_diag(*plain)

    def _columns(self, block: Block) -> tuple[Block, list[Array], list[Array | float]]:
        """The rows that count, and each design's whitened columns and offset there."""
        block = block.take(np.flatnonzero(block.prior))
        designs = list(map(block.under, self.factors))
        offsets = [0.0 if each.offset is None else each.offset for each in designs]
        return block, list(map(Block.times, designs, self._whitening)), offsets

    def at(self, values: Array) -> Point | None:
        """One pass. None if some row has no likelihood that a double can hold."""
        coef, terms = (
            self._split(values),
            self.law.information if self.reported else self.law.loglik,
        )

        def summarise(block: Block) -> tuple[float, Array, Array]:
            block, z, offsets = self._columns(block)
            eta = np.array([x @ b + offset for x, b, offset in zip(z, coef, offsets)])
            (logs, scores, curvatures), w = terms(block.response, eta), block.prior
            grams = [[np.zeros(0)] * len(z) for _ in z]
            for i, j in itertools.combinations_with_replacement(range(len(z)), 2):
                grams[i][j] = (z[i].T * (w * curvatures[i][j])) @ z[j]
                grams[j][i] = grams[i][j].T
            score = np.concatenate([(w * each) @ x for each, x in zip(scores, z)])
            return -2 * float(w @ logs), score, np.block(grams)

        deviance, score, information = self.rows.fold(summarise, full=True)
        sound = np.isfinite(deviance) and np.isfinite(information).all()
        return Point(values, deviance, score, information) if sound else None

    def start(self) -> Point:
        """The least-squares fit of the guesses, which in whitened columns is a mean."""

        def summarise(block: Block) -> Array:
            block, z, offsets = self._columns(block)
            targets = zip(self.law.guess(block.response, self.spread), offsets, z)
            return np.concatenate(
                [(block.prior * (eta - offset)) @ x for eta, offset, x in targets]
            )

        units = np.repeat(
            self.units * np.ones(len(self.factors)), [w.shape[1] for w in self._whitening]
        )
        if (
            point := self.at(self.rows.fold(summarise, full=True) / units**2 / self.weight)
        ) is None:
            raise FitError("The likelihood overflows at its start. Check the offset and the units.")
        return point

    def runaway(self, point: Point) -> Runaway | None:
        """The directions in which the information has faded, if the fit is at a boundary."""
        steps, units = self._split(point.step), self.units * np.ones(len(self.factors))

        def moved(block: Block) -> int:
            moves = zip(self._columns(block)[1], steps, units)
            return sum(int((abs(x @ step) > _FAR * unit).any()) for x, step, unit in moves)

        if point.gain > self.flat:
            return None
        values, axes = np.linalg.eigh(point.information)
        least = 1e-10 * abs(values).max(initial=0.0)
        if self.rows.fold(moved, full=True):
            along = point.gain / lengths(point.step) ** 2
            least = max(least, min(1e3 * along, 1e-4 * self.weight), 2 * abs(values).min())
        faded = abs(values) <= least
        return Runaway(axes[:, faded]) if faded.any() else None
