"""Find the classes of a response, which a block holds as numbers or codes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lmkit.arrays import Array
from lmkit.design.blocks import Block
from lmkit.errors import DataError

_MOST_CLASSES = 1000


@dataclass(frozen=True, eq=False)
class ClassCounts:
    """The values that the response takes in rows of positive weight. Tallies add.

    Attributes:
        values: In rising order.
        rows: How many rows have each.
        weights: Their total weight.
    """

    values: Array
    rows: Array
    weights: Array

    @classmethod
    def of(cls, block: Block) -> ClassCounts:
        """ClassCounts a block, refusing a response that is a measurement."""
        counted = slice(None) if block.weights is None else block.weights > 0
        response = block.response[counted]
        tally = cls._pooled(response, np.ones(len(response)), block.prior[counted])
        if (odd := tally.values[(tally.values % 1 != 0) | (abs(tally.values) >= 2**53)]).size:
            row = block.label(np.argmax(block.response == odd[0]))
            raise DataError(
                f"The response is {odd[0]:g} in row {row}, but classes must be text, categories, "
                "booleans or whole numbers under 2^53. If each value is a class, wrap the "
                "response in factor(); otherwise use lm()."
            )
        return tally

    @classmethod
    def _pooled(cls, values: Array, rows: Array, weights: Array) -> ClassCounts:
        distinct = np.unique(values)
        if len(distinct) > _MOST_CLASSES:
            raise DataError(
                f"The response has over {_MOST_CLASSES:,} classes. Merge some; or if it is a "
                "measurement, use lm()."
            )
        place = np.searchsorted(distinct, values)
        return cls(distinct, np.bincount(place, rows).astype(int), np.bincount(place, weights))

    def __add__(self, other: ClassCounts) -> ClassCounts:
        pairs = (self.values, other.values), (self.rows, other.rows), (self.weights, other.weights)
        return self._pooled(*map(np.concatenate, pairs))

    @property
    def size(self) -> int:
        """The number of classes."""
        return len(self.values)

    def codes(self, block: Block) -> Array:
        """The position of each row's class. A value that is no class gets a neighbour's."""
        return np.searchsorted(self.values[:-1], block.response)


def log_softmax(scores: Array) -> Array:
    """Log-probabilities from scores with a column for each class, accurate near 0 and near 1."""
    gaps = scores - scores.max(axis=1, keepdims=True)
    top = gaps == 0
    rest = np.where(top, 0.0, np.exp(gaps)).sum(axis=1) + (top.sum(axis=1) - 1)
    return gaps - np.log1p(rest)[:, None]
