"""Cross-validate a whole path of fits at once, to choose a penalty or a count of components."""

from __future__ import annotations

import functools
import numbers
import operator
import zlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from lmkit.arrays import Array
from lmkit.data.fold import fold, merge
from lmkit.design.blocks import Block
from lmkit.design.frame import Frame
from lmkit.errors import DataError, check_count, overflow
from lmkit.evaluation.folds import Folds, check_refits, folds_of, folds_of_stream, standard_error
from lmkit.fitting.least_squares.solve import origin_of
from lmkit.fitting.penalized.samples import (
    Moments,
    Standardized,
    Values,
    moments_by_fold,
    values_of,
    without_each,
)
from lmkit.limits import check_memory
from lmkit.streaming.stream import Stream

RULES = ("min", "1se")
# The most numbers to hold in the folds' Gram matrices.
_MOST_CELLS = 20_000_000
# With fewer numbers than this, threads would only wait for each other.
_THREADED_CELLS = 200_000
# A longer stream is dealt into folds block by block, wherever each block is.
_MOST_DEALT = 1_000_000
# Each of its blocks then makes a Gram matrix for every fold.
_MOST_SCATTERED = 1_000


@dataclass(frozen=True, eq=False)
class Curve:
    """The mean held-out loss and its standard error along a path, from its simplest fit on."""

    error: Array
    std_error: Array

    @classmethod
    def of(cls, folds: Iterable[tuple[Array, Array]], by_row: bool) -> Curve:
        """From each fold's losses, a column for each row or for them all, and those weights.

        `by_row` takes the standard error over the rows, as glmnet does if the folds are tiny.
        """
        found = [(losses[:, weights > 0], weights[weights > 0]) for losses, weights in folds]
        found = [each for each in found if len(each[1])]
        if not by_row:
            found = [((each @ w / w.sum())[:, None], w.sum(keepdims=True)) for each, w in found]
        losses, weights = (np.concatenate(part, axis=-1) for part in zip(*found))
        return cls(losses @ weights / weights.sum(), standard_error(losses, weights))

    def chosen(self, rule: str) -> int:
        """The first with the least error, or the first within a standard error of that."""
        if not np.isfinite(self.error).any():
            raise overflow()
        least = int(np.nanargmin(self.error))
        if rule == "min":
            return least
        return int(np.argmax(self.error <= self.error[least] + self.std_error[least]))


def check_sizes(frame: Frame) -> None:
    """Refuse values whose squares underflow, since their columns would pass for constant."""
    block = frame.sample(255)
    for values in (block.matrix(), block.response):
        sizes = abs(values).max(axis=0)
        if np.any((sizes > 0) & (sizes < 1e-140)):
            raise overflow("the columns and the response")


def require_two_folds(weights: Iterable[float]) -> None:
    """Refuse folds that leave some fit with no rows."""
    if sum(weight > 0 for weight in weights) < 2:
        raise DataError("All the rows that have weight are in one fold. Give two or more.")


class Splits:
    """A least-squares problem and its folds, read in one pass. With no `folds` it is one piece.

    Attributes:
        origin: What was taken off the response.
        dealt: The folds, unless there are none or a long stream was dealt by blocks.
    """

    def __init__(self, frame: Frame, folds: Any = None, seed: int | None = 0) -> None:
        check_sizes(frame)
        self.frame = frame
        self.dealt: Folds | None = None
        self.origin = origin = origin_of(frame)
        self.count, width, scattered = 1, frame.design.width, False
        if folds is not None and not isinstance(frame, Stream):
            self.dealt = folds_of(frame, folds, seed, None)
        elif isinstance(folds, numbers.Number) and frame.count > _MOST_DEALT:
            check_count("folds", folds, 2)
            self.count, scattered = operator.index(folds), True  # type: ignore[arg-type]
            check_refits(self.count, _MOST_SCATTERED)
        elif folds is not None and isinstance(frame, Stream):
            self.dealt = folds_of_stream(frame, folds, seed)
        self.count = count = len(self.dealt.labels) if self.dealt else self.count
        check_refits(count)
        self.by_row = frame.weighting().counted < 3 * count
        large = count * width**2 > _MOST_CELLS
        self._whole: Moments | Values
        narrow = scattered or not (large and frame.count < count * width)
        by_values = self.by_row or width > frame.count or not narrow
        # Several copies are alive at once: for the folds in hand, or for the blocks in hand.
        check_memory(
            5 * frame.count * width if by_values else 4 * (count + 1) * width**2,
            f"A path of fits to {frame.count:,} rows and {width:,} columns",
            "Use fewer folds, or merge the rare levels of large factors",
        )
        if by_values:
            rows = frame.fold(lambda b: [(values_of(b, origin), b.prior)], full=True)
            self._whole = Values(*(np.concatenate(part, axis=-1) for part in zip(*rows)))
            weights = np.bincount(self.dealt.own, self._whole.weights) if self.dealt else None
        else:
            self._parts = self._moments(self.dealt, seed, scattered)
            self._whole = functools.reduce(operator.add, self._parts)
            weights = np.array([part.weight for part in self._parts])
        if count > 1 and weights is not None:
            require_two_folds(weights)
        self.weight, self.whole = self._whole.weight, self._standardized(self._whole)

    def curve(self, path: Callable[[Standardized], Array]) -> Curve:
        """Cross-validate what gives a row of shifted coefficients for each fit of a path."""
        whole = self._whole

        def of_moments(training: Moments, held: Moments) -> tuple[Array, Array]:
            squares = held.squares(path(self._standardized(training)))
            return squares[:, None] / held.weight, np.array([held.weight])

        def of_values(at: int) -> list[tuple[Array, Array]]:
            assert self.dealt is not None and isinstance(whole, Values)
            rows = self.dealt.own == at
            return [whole.take(rows).errors(path(self._standardized(whole.take(~rows))))]

        if isinstance(whole, Moments):
            return Curve.of(map(of_moments, without_each(self._parts), self._parts), False)
        if whole.values.size < _THREADED_CELLS:
            return Curve.of((of_values(at)[0] for at in range(self.count)), self.by_row)
        return Curve.of(fold(of_values, range(self.count)), self.by_row)

    def _standardized(self, sample: Moments | Values) -> Standardized:
        return sample.standardized(self.frame.shift, self.frame.design.intercept)

    def _moments(self, dealt: Folds | None, seed: int | None, scattered: bool) -> list[Moments]:
        frame, origin, count = self.frame, self.origin, self.count
        entropy = np.random.SeedSequence(seed).generate_state(1)[0]

        def by_codes(frame: Frame, codes: Array) -> tuple[Moments, ...]:
            return frame.fold(lambda b: moments_by_fold(b, origin, codes[b.selector], count), True)

        def at_random(block: Block) -> tuple[Moments, ...]:
            codes = np.zeros(0, np.intp)
            if scattered:
                own = zlib.crc32(block.response.tobytes())
                codes = np.random.default_rng([entropy, own]).integers(count, size=block.count)
            return moments_by_fold(block, origin, codes, count)

        def in_order(stream: Stream, own: Array) -> Iterator[tuple[Moments, ...]]:
            for part in stream.frames():
                codes, kept = np.zeros(len(part.variables.table), own.dtype), part.screening.kept
                codes[slice(None) if kept is None else kept] = own[: part.count]
                own = own[part.count :]
                yield by_codes(part, codes)

        if dealt is None:
            return list(frame.fold(at_random, full=True))
        if isinstance(frame, Stream):
            return list(functools.reduce(merge, in_order(frame, dealt.own)))
        return list(by_codes(frame, dealt.codes))
