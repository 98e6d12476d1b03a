"""Rows that are not in memory, seen through a design. Each chunk becomes a frame in its turn."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from lmkit.arrays import Array, ignore_float_errors
from lmkit.data.chunks import Chunk
from lmkit.data.fold import Summary
from lmkit.data.sources import travelling
from lmkit.design.binding import Inputs, evaluate
from lmkit.design.blocks import Block
from lmkit.design.frame import TYPICAL_ROWS, Frame, Weighting
from lmkit.errors import DataError
from lmkit.formula.terms import Terms
from lmkit.formula.values import factor_column
from lmkit.streaming.passes import CHANGED, Passes

# What needs a value for every row at once is refused beyond so many rows.
_MOST_COLLECTED = 5_000_000


@dataclass(eq=False)
class Stream(Frame):
    """A frame whose rows are in a source. Its own `variables` have a table of no rows.

    Attributes:
        levels: The levels of the response, if it is a factor.
        head: The first rows, or none if the model has been parted from its data.
        prepare: Something more to do to the frame of each chunk.
    """

    inputs: Inputs
    terms: Terms
    passes: Passes
    levels: tuple[str, ...]
    weights: Weighting
    head: Chunk | None
    prepare: Callable[[Frame], Frame] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | ({"head": None} if travelling.get() else {})

    @property
    def in_memory(self) -> bool:
        """Only a chunk is."""
        return False

    @property
    def readable(self) -> bool:
        return self.passes.source._readable

    @property
    def index(self) -> pd.Index:
        self.require_few_rows()
        first, *rest = self.fold_frames(lambda frame: [frame.index])
        return first.append(rest)

    def weighting(self) -> Weighting:
        return self.weights

    def fold(self, summarise: Callable[[Block], Summary], full: bool = False) -> Summary:
        return self.fold_frames(lambda frame: frame.fold(summarise, full))

    def collect(self, compute: Callable[[Block], Array], full: bool = False) -> Array:
        self.require_few_rows()
        return np.concatenate(self.fold(lambda block: [compute(block)], full))

    def sample(self, count: int) -> Block:
        """Some of the first rows, since finding others would take a pass."""
        frame = self._frame_of(self.head or next(self.passes.chunks()))
        return (frame if frame.count or not self.groups else next(self.frames())).sample(count)

    def frames(self) -> Iterator[Frame]:
        """The frame of each chunk that has rows to use."""
        frames = (self._frame_of(chunk) for chunk in self.passes.chunks() if len(chunk))
        return (frame for frame in frames if frame.count)

    def require_rows(self) -> None:
        if not self.readable:
            next(self.passes.chunks())

    def prepared(self, prepare: Callable[[Frame], Frame], names: tuple[str, ...] = ()) -> Frame:
        earlier = self.prepare
        both = prepare if earlier is None else lambda frame: prepare(earlier(frame))
        return replace(self, passes=self.passes.also(names), prepare=both)

    def _typical(self) -> Block:
        return self.sample(TYPICAL_ROWS)

    def require_few_rows(self) -> None:
        if self.count > _MOST_COLLECTED and self.readable:
            raise DataError(
                f"This holds a value for every row at once, which on a stream is done for up to "
                f"{_MOST_COLLECTED:,} rows, and not {self.count:,}. Use a sample of the rows."
            )

    def fold_frames(self, summarise: Callable[[Frame], Summary]) -> Summary:
        """Summarise the frame of each chunk that has rows to use, and merge the results."""

        def of_chunk(chunk: Chunk) -> Summary | None:
            frame = self._frame_of(chunk)
            return summarise(frame) if frame.count else None

        return self.passes.fold(of_chunk)

    @ignore_float_errors
    def _frame_of(self, chunk: Chunk) -> Frame:
        found = evaluate(replace(self.inputs, table=chunk), self.terms, self.memory)
        factors = [(v.node, v.levels) for v in self.predictors.values() if v.levels]
        if self.levels and self.roles.response:
            factors.append((self.roles.response, self.levels))
        kept = found.screening.kept
        for node, levels in factors:
            factor = factor_column(found.variables.value(node, slice(None))).with_levels(levels)
            if np.any(factor.codes < 0, where=True if kept is None else kept):
                raise DataError(f"'{node.text}' has a level that it had not before. {CHANGED}")
            found.variables.store(node, factor)
        frame = Frame(
            found.variables, self.roles, self.screened, found.screening, self.layout, self.shift
        )
        frame = replace(frame, groups=self.groups, random=self.random, designs=self.designs)
        frame = frame.encoded()
        return frame if self.prepare is None else self.prepare(frame)
