"""A fit's rows as the plots need them, in memory or from a stream."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from lmkit.arrays import Array
from lmkit.core.parts import Parts
from lmkit.data.columns import Column, Dates, Factor, Logical
from lmkit.data.kinds import stacked, take
from lmkit.design.blocks import Block
from lmkit.design.frame import Frame
from lmkit.errors import LmkitError
from lmkit.formula.parsing.syntax import Name, Node
from lmkit.streaming.stream import Stream

_MOST_WRITTEN_OUT = 2_000_000


class PlotRows:
    """The rows of positive weight. A fit that has no rows to give says why.

    Where a regression's weights count rows, each comes as many times, unless they are too many.
    """

    def __init__(self, parts: Parts) -> None:
        self.frame = parts.frame
        weights = self.frame.collect(parts.prior)
        self.counted: Array | slice = slice(None) if weights.all() else weights > 0
        self.weights = weights[self.counted]
        counting = parts.regression and parts.weights_count_rows and not (weights % 1).any()
        if counting and weights.sum() <= _MOST_WRITTEN_OUT:
            self.counted = np.repeat(np.arange(len(weights)), weights.astype(np.intp))
            self.weights = np.ones(len(self.counted))

    @cached_property
    def index(self) -> pd.Index:
        """The rows' labels."""
        return self.frame.index[self.counted]

    def collect(self, compute: Callable[[Block], Array], full: bool = False) -> Array:
        """Compute something for each row."""
        return self.frame.collect(compute, full)[self.counted]

    def names_in(self, nodes: Sequence[Node]) -> list[str]:
        """The table's columns that some expressions read."""
        known = self.frame.memory.kinds
        return list(dict.fromkeys(name for node in nodes for name in node.names if name in known))

    def columns(self, names: Sequence[str]) -> pd.DataFrame:
        """Some of those columns, as they were before any term transformed them."""
        for name in (name for name in names if self.frame.memory.kinds.get(name) == "matrix"):
            raise LmkitError(f"'{name}' is a matrix. To draw this, fit its columns one by one.")

        def read(frame: Frame) -> list[list[Column]]:
            kept, evaluate = frame.screening.kept, frame.variables.interpreter.evaluate
            rows = slice(None) if kept is None else kept
            return [[take(evaluate(Name(name)), rows) for name in names]]

        frame = self.frame
        parts = frame.fold_frames(read) if isinstance(frame, Stream) else read(frame)
        whole = (each[0] if len(each) == 1 else stacked(each) for each in zip(*parts))
        series = {name: _series(take(column, self.counted)) for name, column in zip(names, whole)}
        return pd.DataFrame(series, copy=False)


def _series(column: Column) -> pd.Series:
    if isinstance(column, Factor):
        labels = pd.Index(column.labels, tupleize_cols=False)
        return pd.Series(pd.Categorical.from_codes(column.codes, labels, column.ordered))
    if isinstance(column, Logical):
        return pd.Series(pd.array(column.values, "boolean"))
    if isinstance(column, Dates):
        return pd.Series(np.rint(column.values * 86_400_000).astype("datetime64[ms]"))
    return pd.Series(column, copy=False)


def as_numbers(values: pd.Series) -> Array:
    """Numbers, or dates as days from 1970, which is also how matplotlib counts them."""
    if values.dtype.kind == "M":
        values = (values - pd.Timestamp(0)) / pd.Timedelta(days=1)
    return values.to_numpy(float, na_value=np.nan)
