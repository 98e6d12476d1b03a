"""What every kind of file offers: its names, the whole table, and chunks of some columns."""

from __future__ import annotations

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from typing import Any

import pandas as pd

from lmkit.data.arrow import arrow_frame, pandas_columns
from lmkit.data.files.source import Source, explained
from lmkit.data.labels import label_text
from lmkit.data.provenance import Expected, Provenance, ReadWarning
from lmkit.errors import DataError, LmkitWarning, check_count, listing, suggestion, warn

Progress = Callable[[int], object]
# Arrow tables of consecutive rows, each with the number of stored bytes read up to its end.
Batches = Generator[tuple[Any, int], None, None]
# More levels than this are names or notes, whose case is nobody's concern.
_MOST_LEVELS = 1000
_BATCH_ROWS = 1 << 17
_BATCH_CELLS = 1 << 21


class TableFile(ABC):
    """A table in a file, of which only the head has been read.

    Attributes:
        names: The names of the columns.
        once: Whether it is a pipe, and so can be read only once.
        size: The bytes on disk, if known.
        schema: Arrow's, if the file has one.
        warnings: Those that have been given so far.
    """

    names: list[str]
    schema: Any = None

    def __init__(self, source: Source) -> None:
        self._source = source
        self._told: set[object] = set()
        self._levels: dict[str, dict[str, str] | None] = {}
        self._partition: dict[str, Any] = {}
        self._labels: dict[str, Mapping[Any, str]] = {}
        self._precedents: dict[str, Any] = {}
        self._met: dict[str, Any] = {}
        self._spent = False
        self.warnings: list[ReadWarning] = []
        self.once = source.once
        self.size = source.size

    @abstractmethod
    def _batches(self, columns: list[str]) -> Batches: ...

    def read(self) -> pd.DataFrame:
        """The whole table. It may take two passes, so a pipe must be held first."""
        table = joined(list(self.tables(self.names)))
        with explained(self._source.name):
            return self.provenance().attached_to(arrow_frame(table, shared=False))

    def loaded_size(self) -> int:
        """Roughly the bytes that the table would take if loaded, or zero if that is not known."""
        return 0

    def provenance(self) -> Provenance:
        """What the file has shown so far about how its table was stored."""
        return Provenance()

    def add_partition(self, keys: dict[str, Any]) -> None:
        """Give every row the values that the file's folders name, which are Arrow scalars."""
        self._partition = {name: value for name, value in keys.items() if name not in self.names}
        names = [*self.names, *self._partition]
        written = {} if self.schema is None else pandas_columns(self.schema)
        own = set(names)
        self.names = [name for name in written if name in own] if own <= set(written) else names

    def follow(self, precedents: dict[str, Any]) -> None:
        """Read cells as the earlier files of one table read theirs."""
        self._precedents = dict(precedents)

    def expect(self, expected: Expected) -> None:  # noqa: B027
        """Read a pipe that is open already as a model would have it. Typed cells have no need."""

    def precedents(self) -> dict[str, Any]:
        """How the columns have been read, for later files to `follow`."""
        return self._met.copy()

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
        with contextlib.closing(self.tables(columns or self.names[:1], progress)) as tables:
            for table in _resized(tables, rows):
                with explained(self._source.name):
                    frame = arrow_frame(table)
                frame.index = pd.RangeIndex(start, start + len(frame))
                start += len(frame)
                yield frame if columns else frame[[]]

    def tables(
        self, columns: Sequence[str], progress: Progress | None = None
    ) -> Generator[Any, None, None]:
        """Those columns, as Arrow tables of whatever sizes the format gives."""
        import pyarrow as pa

        stored = [name for name in columns if name not in self._partition]
        stored = stored or [name for name in self.names if name not in self._partition][:1]
        done = 0
        with contextlib.closing(self._batches(stored)) as batches:
            for table, position in batches:
                self._check_case(table)
                self._check_digits(table)
                self._check_codes(table)
                if progress and position > done:
                    progress(position - done)
                    done = position
                for name, value in self._partition.items():
                    table = table.append_column(name, pa.repeat(value, len(table)))
                yield table.select(list(columns)) if self._partition else table
        if progress and self.size and self.size > done:
            progress(self.size - done)

    def _position(self, done: int, rows: int) -> int:
        """About how many bytes hold so many of the rows."""
        return (self.size or 0) * min(done, rows) // max(rows, 1)

    def _check_names(self, columns: Sequence[str]) -> None:
        known = set(self.names)
        for name in columns:
            if name not in known:
                hint = suggestion(str(name), self.names) or f" It has {listing(self.names)}."
                raise DataError(f"{self._source.name} has no column '{name}'.{hint}")

    def _tell(self, topic: object, message: str, column: str | None = None) -> None:
        """Warn of a topic once, however many passes meet it."""
        if topic not in self._told:
            self._told.add(topic)
            warning = LmkitWarning(message).after(f"In {self._source.name}, ")
            self.warnings.append(ReadWarning(str(warning), column))
            warn(warning)

    def _check_codes(self, table: Any) -> None:
        """In all the files of one table, a code has one level and a level one code."""
        for name in filter(self._labels.get, table.column_names):
            used = set(table[name].unique().to_pylist())
            for code, level in (pair for pair in self._labels[name].items() if pair[1] in used):
                own = f"'{level}' for {label_text(code)}", self._source.name
                for key in f"code {label_text(code)}", f"level {level}":
                    self._met[key := f"{key} of {name.casefold()!r}"] = own
                    if (earlier := self._precedents.get(key, own))[0] != own[0]:
                        raise DataError(
                            f"'{name}' has {' in '.join(earlier)} but {' in '.join(own)}, so codes "
                            "would merge or split. Label the files alike, or read each on its own."
                        )

    def _check_digits(self, table: Any) -> None:
        """Decimals, and integers with gaps, are held as doubles, in which two IDs may be one."""
        import pyarrow as pa
        import pyarrow.compute as pc

        for name, column in zip(table.column_names, table.columns):
            whole = pa.types.is_decimal(column.type) and not column.type.scale
            if whole or (pa.types.is_integer(column.type) and column.null_count):
                ends = pc.min_max(column).as_py().values()
                if (largest := max(abs(end or 0) for end in ends)) > 2**53:
                    self._tell(
                        (name, "digits"),
                        f"'{name}' has whole numbers as large as {largest}, which are read as "
                        "doubles and may not stay distinct. If they are IDs, save them as text.",
                        name,
                    )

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
                        name,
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


def narrowed(column: Any) -> Any:
    """Whole numbers as integers, if none is missing or so large that it has been rounded."""
    import pyarrow as pa
    import pyarrow.compute as pc

    largest = pc.max(pc.abs(column)).as_py() or 0
    return column if column.null_count or largest >= 2**53 else column.cast(pa.int64())


def batch_rows(columns: int) -> int:
    """How many rows of a typed file to read at a time."""
    return max(1, min(_BATCH_ROWS, _BATCH_CELLS // max(columns, 1)))


def with_row_names(frame: pd.DataFrame, labels: Sequence[str]) -> pd.DataFrame:
    """The table under its rows' names, unless they only count from 1, as R's do by default."""
    if any(label != str(number) for number, label in enumerate(labels, 1)):
        frame.index = pd.Index(labels)
    return frame


class LoadedFile(TableFile):
    """A file of a format that can only be read whole."""

    _table: Any
    _row_names: Sequence[str] = ()

    def read(self) -> pd.DataFrame:
        return with_row_names(super().read(), self._row_names)

    def _batches(self, columns: list[str]) -> Batches:
        yield self._table.select(columns), self.size or 0
