"""The multinomial logit as a likelihood to maximise: where it starts, and when it runs away."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from lmkit.arrays import Array
from lmkit.design.blocks import Block, Rows, Summary
from lmkit.design.groups import Groups
from lmkit.errors import overflow
from lmkit.fitting.classes.counts import ClassCounts
from lmkit.fitting.classes.separation import find_class_separation
from lmkit.fitting.classes.softmax import Softmax
from lmkit.fitting.least_squares.backends import Backend, Weighted
from lmkit.fitting.newton import Control, Point, Runaway, maximise
from lmkit.limits import check_memory
from lmkit.linalg.factor import SmallFactor

# A sample for the start has so many rows for each coefficient, and is at most a fifth of the data.
_SAMPLE_ROWS, _LEAST_SAMPLE = 150, 5000


@dataclass(eq=False)
class ByClass:
    """Rows with a count for each class, as a row for each class with the count as its weight."""

    counted: Rows

    def __post_init__(self) -> None:
        self.layout, self.shift = self.counted.layout, self.counted.shift

    @property
    def count(self) -> int:
        """How many rows of counts there are."""
        return self.counted.count

    @property
    def groups(self) -> Groups:
        """The levels of any absorbed factors."""
        return self.counted.groups

    def fold(self, summarise: Callable[[Block], Summary], full: bool = False) -> Summary:
        """Summarise every block and merge the results."""
        return self.counted.fold(lambda block: summarise(self._written_out(block)), full)

    def sample(self, count: int) -> Block:
        """The classes of up to so many rows."""
        return self._written_out(self.counted.sample(count))

    @staticmethod
    def _written_out(block: Block) -> Block:
        """No row is without a count, so if there are no more cells than rows they are the rows."""
        rows, classes = np.nonzero((block.response > 0) | (block.prior == 0)[:, None])
        weights = np.where(block.prior[rows] > 0, block.response[rows, classes], 0.0)
        return replace(
            block.take(rows), response=classes.astype(float), weights=weights * block.prior[rows]
        )


def survey(rows: Rows) -> tuple[ClassCounts, SmallFactor]:
    """The classes and the factor of the design, from one pass."""
    found = Backend(error=1e-8).reduce(rows, lambda b: Weighted(b.weights, sums=ClassCounts.of(b)))
    return found.sums, found.factor


@dataclass(frozen=True, eq=False)
class Multinomial(Softmax):
    """The coefficients are those of each class but the first in turn."""

    @classmethod
    def of(cls, rows: Rows, tally: ClassCounts, factor: SmallFactor) -> Multinomial:
        """That of the columns which the factor keeps."""
        what = f"A model of {tally.size:,} classes and {factor.rank:,} columns"
        count = (tally.size - 1) * factor.rank
        check_memory(8 * count**2, what, "Merge some classes, or drop terms")
        return cls(rows, tally, factor.inverse * np.sqrt(tally.weights.sum()))

    def bases(self) -> tuple[Array, Array]:
        """Take the parameters to the coefficients: of the shifted columns, and as reported."""
        plain, classes = self.basis.copy(), np.eye(self.tally.size - 1)
        plain[:1] -= self.rows.shift @ self.basis
        return np.kron(classes, self.basis), np.kron(classes, plain)

    def runaway(self, point: Point) -> Runaway | None:
        """Any separation."""
        return find_class_separation(self, point)

    def start(self) -> Point:
        """The classes' shares; or on many rows, the fit to a sample if that does better."""
        weights = self.tally.weights
        coef = np.zeros((len(weights) - 1, self.basis.shape[1]))
        shares = np.full(len(weights), 1 / len(weights))
        if self.rows.layout.design.intercept and coef.size and self.basis[0, 0]:
            coef[:, 0] = np.log(weights[1:] / weights[0]) / self.basis[0, 0]
            shares = weights / weights.sum()
        warm = self._from_sample(coef.ravel())
        if warm and warm.deviance < -2 * weights @ np.log(shares):
            return warm
        if (cold := self.at(coef.ravel())) is None:
            raise overflow()
        return cold

    def _from_sample(self, values: Array) -> Point | None:
        """None if the rows are few, or if the sample has no maximum, as when it misses a class."""
        count = max(_LEAST_SAMPLE, _SAMPLE_ROWS * len(values))
        if self.rows.count < 5 * count:
            return None
        sampled = replace(self, rows=self.rows.sample(count))
        first = sampled.at(values)
        end = maximise(sampled, first, Control(15, 0.01), judge=False) if first else None
        return self.at(end.values) if end and end.converged else None
