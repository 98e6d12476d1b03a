"""What every kind of file offers: its names, the whole table, and chunks of some columns."""

from __future__ import annotations

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lmkit.data.files.source import Source, explained
from lmkit.errors import DataError, LmkitWarning, check_count, listing, suggestion, warn

Progress = Callable[[int], object]
# Arrow tables of consecutive rows, each with the number of stored bytes read up to its end.
Batches = Generator[tuple[Any, int], None, None]
# More levels than this are names or notes, whose case is nobody's concern.
_MOST_LEVELS = 1000


class TableFile(ABC):
    """A table in a file, of which only the head has been read.

    Attributes:
        names: The names of the columns.
        once: Whether it is a pipe, and so can be read only once.
        size: The bytes on disk, if known.
        memory: Roughly the bytes that the table would take if loaded, if known.
        warnings: Those that have been given so far.
    """

    names: list[str]
    memory: int | None = None

    def __init__(self, source: Source) -> None:
        self._source = source
        self._told: set[object] = set()
        self._levels: dict[str, dict[str, str] | None] = {}
        self._spent = False
        self.warnings: list[LmkitWarning] = []
        self.once = source.once
        self.size = source.size

    @abstractmethod
    def read(self) -> pd.DataFrame:
        """The whole table. It may take two passes, so a pipe must be held first."""

    @abstractmethod
    def _batches(self, columns: list[str]) -> Batches: ...

    def follow(self, precedents: dict[str, Any]) -> None:  # noqa: B027
        """Read cells as the earlier files of one table read theirs. Typed formats have no need."""

    def precedents(self) -> dict[str, Any]:
        """How the columns have been read, for later files to `follow`."""
        return {}

    def chunks(
        self, columns: Sequence[str], rows: int | None = None, progress: Progress | None = None
    ) -> Iterator[pd.DataFrame]:
        """Those columns, in tables of so many rows. A file without rows gives one empty table.

        `progress` is called with the number of stored bytes read since it was last called.
        """
        if rows is not None:
            check_count("rows", rows, 1)
        columns = list(dict.fromkeys(columns))
        self._check_names(columns)
        if self.once and self._spent:
            raise DataError(f"{self._source.name} can be read only once. Save it to a file first.")
        self._spent = True
        start = 0
        # With no column, a table would forget how many rows it has.
        with contextlib.closing(self._batches(columns or self.names[:1])) as batches:
            for table in _resized(self._watched(batches, progress), rows):
                with explained(self._source.name):
                    frame = to_frame(table, shared=True)
                frame.index = pd.RangeIndex(start, start + len(frame))
                start += len(frame)
                yield frame if columns else frame[[]]

    def _watched(self, batches: Batches, progress: Progress | None) -> Iterator[Any]:
        done = 0
        for table, position in batches:
            self._check_case(table)
            if progress and position > done:
                progress(position - done)
                done = position
            yield table
        if progress and self.size and self.size > done:
            progress(self.size - done)

    def _check_names(self, columns: Sequence[str]) -> None:
        known = set(self.names)
        for name in columns:
            if name not in known:
                hint = suggestion(str(name), self.names) or f" It has {listing(self.names)}."
                raise DataError(f"{self._source.name} has no column '{name}'.{hint}")

    def _tell(self, topic: object, message: str) -> None:
        """Warn of a topic once, however many passes meet it."""
        if topic not in self._told:
            self._told.add(topic)
            self.warnings.append(LmkitWarning(f"In {self._source.name}, {message}"))
            warn(self.warnings[-1])

    def _check_case(self, table: Any) -> None:
        import pyarrow as pa

        for name, column in zip(table.column_names, table.columns):
            if column.type not in (pa.string(), pa.large_string()):
                continue
            if (seen := self._levels.setdefault(name, {})) is None:
                continue
            levels = column.slice(0, 10 * _MOST_LEVELS).unique()
            levels = column.unique() if len(levels) <= _MOST_LEVELS else levels
            for level in levels.drop_null().slice(0, _MOST_LEVELS + 1).to_pylist():
                if (first := seen.setdefault(level.casefold(), level)) != level:
                    self._tell(
                        (name, "case"),
                        f"'{name}' has the levels '{first:.40}' and '{level:.40}', which differ "
                        "only by case. They are kept apart: if they are one, spell them alike.",
                    )
            if len(seen) > _MOST_LEVELS:
                self._levels[name] = None


def _resized(tables: Iterator[Any], rows: int | None) -> Iterator[Any]:
    held: list[Any] = []
    count, given = 0, False
    for table in tables:
        held = [*held, table] if count else [table]
        count += len(table)
        if count >= (step := rows or max(count, 1)):
            whole, end = joined(held), count - count % step
            yield from (whole.slice(start, step) for start in range(0, end, step))
            held, count, given = [whole.slice(end)], count - end, True
    if held and (count or not given):
        yield joined(held)


def joined(tables: list[Any]) -> Any:
    """Stack Arrow tables. A column with no value yet takes the type of the others."""
    import pyarrow as pa

    return pa.concat_tables(tables, promote_options="permissive") if tables[1:] else tables[0]


def to_frame(table: Any, shared: bool = False) -> pd.DataFrame:
    """Convert an Arrow table, with no Python object for a cell. `shared` leaves it read-only."""
    import pyarrow as pa

    def dtype(kind: Any) -> Any:
        if kind in (pa.string(), pa.large_string()):
            old = pd.__version__.startswith("2.")
            return pd.StringDtype("pyarrow") if old else pd.StringDtype("pyarrow", np.nan)
        return None

    table, logicals = table.replace_schema_metadata(), {}
    for at, column in enumerate(table.columns):
        name = table.field(at).name
        if pa.types.is_boolean(column.type) and column.null_count:
            logicals[name] = pd.BooleanDtype().__from_arrow__(column)
            table = table.set_column(at, name, column.fill_null(False))
        elif pa.types.is_null(column.type):
            table = table.set_column(at, name, column.cast(pa.float64()))
        elif pa.types.is_decimal(column.type):  # by way of text, which rounds correctly
            table = table.set_column(at, name, column.cast(pa.string()).cast(pa.float64()))
    frame = table.to_pandas(
        date_as_object=False,
        split_blocks=shared,
        use_threads=not shared and len(table) > 100_000,
        types_mapper=dtype,
    )
    for name, values in logicals.items():
        frame[name] = values
    return frame
