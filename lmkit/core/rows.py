"""A fit's rows, and new ones: in memory, or a chunk at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lmkit.arrays import Array, ignore_float_errors
from lmkit.core.estimability import check_estimable
from lmkit.core.parts import Parts
from lmkit.core.state import Cache
from lmkit.data.scan import as_source
from lmkit.data.snapshot import as_rows
from lmkit.data.sources import Source
from lmkit.data.table import Table
from lmkit.design.blocks import Block
from lmkit.design.frame import Frame
from lmkit.design.rebinding import rebind
from lmkit.errors import DataError, LmkitError
from lmkit.formula.parsing.parser import parse_expression
from lmkit.formula.parsing.syntax import LAGS
from lmkit.output.spreadsheet import inert
from lmkit.streaming.stream import Stream


class Chunks:
    """A Series or DataFrame in parts. Each time it is iterated over, it makes a pass."""

    def __init__(self, name: str, parts: Callable[[], Iterator[Any]]) -> None:
        self._name, self._parts = name, parts

    def __iter__(self) -> Iterator[Any]:
        return map(inert, self._parts())

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self.collect(), dtype=dtype)

    def __repr__(self) -> str:
        return f"<{self._name}, a chunk at a time: loop over it, or call .collect()>"

    def collect(self) -> Any:
        """All the parts as one Series or DataFrame, in memory."""
        return inert(pd.concat(list(self._parts())))


def chunked(parts: Parts, compute: Callable[[Parts], Any]) -> Any:
    """Compute a value for each fitting row: at once in memory, and on a stream as `Chunks`."""
    stream, state, compute = parts.frame, parts.state, ignore_float_errors(compute)
    if not isinstance(stream, Stream):
        return compute(parts)
    stream.require_rows()

    def on(frame: Frame) -> Any:
        model, cache = replace(state.model, frame=frame), Cache(state.cache.statistics.copy())
        return compute(Parts(parts.fit_of(replace(state, model=model, cache=cache)), parts.verb))

    return Chunks(parts.verb.removesuffix("()"), lambda: map(on, stream.frames()))


def predicted(
    parts: Parts,
    new: Any,
    compute: Callable[[Block], Array],
    label: Callable[[Array, pd.Index], Any],
    full: bool = True,
    **arguments: Any,
) -> Any:
    """Compute for each fitting row or new row, and label the values. A gap stays as NaN."""
    return predicted_by(parts, new, lambda frame: frame.collect(compute, full), label, **arguments)


def predicted_by(
    parts: Parts,
    new: Any,
    compute: Callable[[Frame], Array],
    label: Callable[[Array, pd.Index], Any],
    **arguments: Any,
) -> Any:
    """The same, from a function of all the rows of a table or a chunk."""

    @ignore_float_errors
    def of_table(table: Any) -> Any:
        frame = rows_of(parts, table, **arguments)
        check_estimable(parts, frame)
        values, kept = compute(frame), frame.screening.kept
        if kept is None:
            return label(values, frame.index)
        spread = np.full((len(kept), *values.shape[1:]), np.nan)
        spread[kept] = values
        return label(spread, frame.variables.table.index.copy())

    if new is None:
        rows_of(parts, None, **arguments)
        return chunked(parts, lambda own: label(compute(own.frame), own.frame.index))
    if (source := as_source(new)) is None:
        return of_table(new)
    name = parts.verb.removesuffix("()")
    return Chunks(name, lambda: map(of_table, chunks_of(parts, source, *arguments.values())))


def rows_of(parts: Parts, new: Any, **arguments: Any) -> Frame:
    """The fitting rows, or the complete rows of new data."""
    if new is not None:
        return rebind(parts.model, as_rows(new, parts.frame.memory.expected()), **arguments)
    if any(arguments.get(name) is not None for name in ("weights", "offset")):
        raise LmkitError("weights and offset describe new rows. Pass the new data as well.")
    return parts.frame


def chunks_of(parts: Parts, source: Source, *arguments: Any) -> Iterator[Table]:
    """The tables of a stream of new rows, with the columns that the model or the arguments read."""
    given = [parse_expression(text) for text in arguments if isinstance(text, str)]
    expected = parts.frame.memory.expected(*(name for node in given for name in node.names))
    source = source._expecting(expected)
    lags = (name for name in expected.names if name.partition("(")[0] in LAGS and "(" in name)
    if parts.model.inputs.study.panel and (absent := [x for x in lags if x not in source._names]):
        raise DataError(
            f"A stream cannot have the lag '{absent[0]}', since a unit's earlier rows may lie in "
            "any chunk. Pass a table, or add a column of that name."
        )
    return source._tables([name for name in source._names if name in expected.names])


def by_row(parts: Parts, name: str) -> Array:
    """The "linear_predictor", "fitted", "residual" or "robust_weight" of each fitting row."""
    if name == "fitted":
        return parts.cache.get(
            name, lambda: parts.predictor.mean(by_row(parts, "linear_predictor"))
        )
    compute: Any = parts.predictor.eta
    if name != "linear_predictor":
        compute = parts.residuals.values if name == "residual" else parts.residuals.robust_weights
    return parts.cache.get(name, lambda: parts.frame.collect(compute))


def series(parts: Parts, name: str) -> Any:
    """The same, as the user gets it."""
    return chunked(parts, lambda p: pd.Series(by_row(p, name), p.frame.index, name=name, copy=True))


def counted_rows(parts: Parts) -> Array | slice:
    """Selects the rows of positive weight."""
    if parts.state.count == parts.frame.count and parts.model.inputs.source is None:
        return slice(None)
    return parts.cache.get("counted", lambda: parts.frame.collect(lambda b: parts.prior(b) > 0))
