"""scan(): read files, or any run of tables, a chunk at a time."""

from __future__ import annotations

import glob
import itertools
import os
import pickle
import threading
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from typing import Any

import pandas as pd

from lmkit.data.cluster import DaskSource, is_dask
from lmkit.data.files import TableFile, open_file
from lmkit.data.memory import too_large
from lmkit.data.progress import progress_bar
from lmkit.data.sources import Source, Tables, left_behind
from lmkit.data.table import Table, as_table, respellings
from lmkit.errors import DataError, LmkitError, check_count

_CHUNK_ROWS = 500_000
READ_ONCE = (
    "Give scan() a file, a list of tables, or a function that returns the tables afresh each time."
)


class Scan(Source):
    """Rows that are read a chunk at a time, and never held whole. Made by `scan`."""

    def __init__(self, chunk_rows: int | None) -> None:
        self._chunk_rows = chunk_rows
        self._lock = threading.RLock()
        self._spent = False
        # The columns, tables and remainder of a pass that `_start` has begun.
        self._begun: tuple[Sequence[str], list[Table], Tables] | None = None

    def __repr__(self) -> str:
        return f"<lmkit scan of {self._described}>"

    def __getstate__(self) -> dict[str, Any]:
        return {name: v for name, v in vars(self).items() if name not in ("_lock", "_begun")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.RLock(), _begun=None)

    @property
    def _described(self) -> str:
        raise NotImplementedError

    def _read(self, columns: Sequence[str]) -> Tables:
        raise NotImplementedError

    def _serves(self, begun: Sequence[str], columns: Sequence[str]) -> bool:
        """Whether a pass that was begun for some columns gives these."""
        return True

    @property
    def _readable(self) -> bool:
        return not self._spent or self._begun is not None

    def _tables(self, columns: Sequence[str]) -> Tables:
        with self._lock:
            _, seen, rest = self._begin(columns)
            self._begun = None
        with closing(rest):
            while seen:
                yield seen.pop(0)
            yield from rest

    def _start(self, columns: Sequence[str], most_rows: int) -> Tables:
        with self._lock:
            _, seen, rest = self._begin(columns)
            for position in itertools.count():
                if position == len(seen):
                    if seen and seen[-1].borrowed:  # its memory may be reused for the next
                        seen[-1] = seen[-1].copy()
                    seen.extend(itertools.islice(rest, 1))
                if position == len(seen):
                    return
                yield seen[position]

    def _rest(self) -> None:
        with self._lock:
            if self._begun and not self._once:
                self._begun[2].close()
                self._begun = None

    def _begin(self, columns: Sequence[str]) -> tuple[Sequence[str], list[Table], Tables]:
        if self._begun is None or not self._serves(self._begun[0], columns):
            if self._spent:
                raise DataError(
                    f"This needs another pass over {self._described}, which can be read only "
                    f"once. {READ_ONCE}"
                )
            self._rest()
            self._spent, self._begun = self._once, (columns, [], self._read(columns))
        return self._begun


class _TableScan(Scan):
    """Tables from an iterable, or from a function that returns one."""

    def __init__(self, tables: Any, chunk_rows: int | None) -> None:
        super().__init__(chunk_rows)
        self._given = tables
        self._columns: tuple[str, ...] = ()

    def __reduce_ex__(self, protocol: Any) -> Any:
        try:
            pickle.dumps(self._given if callable(self._given) or self._once else None)
        except (pickle.PicklingError, AttributeError, TypeError):
            return left_behind, (self._columns,)
        return (left_behind, (self._columns,)) if self._once else super().__reduce_ex__(protocol)

    @property
    def _described(self) -> str:
        return "the tables of " + getattr(
            self._given, "__name__", f"a {type(self._given).__name__}"
        )

    @property
    def _once(self) -> bool:
        return isinstance(self._given, Iterator) or hasattr(self._given, "read_next_batch")

    @property
    def _names(self) -> tuple[str, ...]:
        if not self._columns:
            with closing(self._start((), 0)) as tables:
                self._columns = next(tables).names
        return self._columns

    def _read(self, columns: Sequence[str]) -> Tables:
        given = self._given() if callable(self._given) else self._given
        given = [given] if _is_table(given) else given
        if not isinstance(given, Iterable):
            raise DataError(f"The function must return tables, not {type(given).__name__}.")
        position = None
        with progress_bar(None, " rows") as advance:
            for table in map(as_table, given):
                position = position or 0
                if not table.labelled or table.index.equals(pd.RangeIndex(len(table))):
                    table = table.numbered_from(position)
                size = self._chunk_rows or _CHUNK_ROWS
                for start in range(0, len(table) or 1, size):
                    yield table if len(table) <= size else table.take(slice(start, start + size))
                position += len(table)
                advance(len(table))
        if position is None:
            raise DataError(f"There are no tables to read, or they have been read. {READ_ONCE}")


class _FileScan(Scan):
    """One file or several, which must stay as they are."""

    def __init__(self, paths: Sequence[Any], chunk_rows: int | None, options: Mapping[str, Any]):
        super().__init__(chunk_rows)
        self._paths, self._options = list(paths), dict(options)
        self._files = {0: open_file(paths[0], **options)}
        self._stamps = list(map(_stamp, paths))
        self._wanted: tuple[str, ...] = ()

    def __reduce_ex__(self, protocol: Any) -> Any:
        if None in self._stamps:
            return left_behind, (self._names,)
        return super().__reduce_ex__(protocol)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_files": {}, "_header": self._names}

    @property
    def _described(self) -> str:
        first = "standard input" if self._paths[0] == "-" else f"'{self._paths[0]}'"
        return first if len(self._paths) == 1 else f"{first} and {len(self._paths) - 1:,} more"

    @property
    def _once(self) -> bool:
        return any(file.once for file in self._files.copy().values())

    @property
    def _readable(self) -> bool:
        return super()._readable and list(map(_stamp, self._paths)) == self._stamps

    @property
    def _names(self) -> tuple[str, ...]:
        if not self._files:
            return vars(self)["_header"]
        header = Table(pd.DataFrame(columns=self._files[0].names)).names
        spelt = respellings(header, self._wanted)
        return tuple(spelt.get(name, name) for name in header)

    @property
    def _doubts(self) -> tuple[str, ...]:
        files = self._files.copy().values()
        return tuple(str(warning) for file in files for warning in file.warnings)

    def _spelt_as(self, names: Iterable[str]) -> Source:
        wanted = tuple(names)
        if not respellings(self._names, wanted):
            return self
        other = self if self._once else object.__new__(_FileScan)
        if other is not self:
            other.__setstate__(vars(self))
        other._wanted = (*wanted, *self._wanted)
        return other

    def _serves(self, begun: Sequence[str], columns: Sequence[str]) -> bool:
        return set(begun) >= set(columns)

    def _read(self, columns: Sequence[str]) -> Tables:
        sizes = [stamp[0] for stamp in self._stamps if stamp]
        position, precedents = 0, dict[str, Any]()
        with progress_bar(sum(sizes) or None, "B") as advance:
            for at, path in enumerate(self._paths):
                self._check_unchanged(at)
                file = self._file(at)
                file.follow(precedents)
                names = _header_names(file.names, columns, path)
                chunks = file.chunks(list(names), self._chunk_rows, advance)
                with closing(chunks):  # type: ignore[type-var]
                    for chunk in chunks:
                        yield Table(chunk.rename(columns=names)).numbered_from(position)
                        position += len(chunk)
                self._check_unchanged(at)
                precedents |= file.precedents()
        if not position:
            raise DataError(f"There are no rows in {self._described}.")

    def _file(self, at: int) -> TableFile:
        """Open a file once. Passes in several threads may reach it together."""
        if at not in self._files:
            self._files.setdefault(at, open_file(self._paths[at], **self._options))
        return self._files[at]

    def _check_unchanged(self, at: int) -> None:
        if _stamp(self._paths[at]) != self._stamps[at]:
            raise DataError(
                f"'{self._paths[at]}' has changed or gone since scan() opened it, so passes over "
                "it would not agree. Scan it again once it is complete, and refit."
            )


def _header_names(header: Sequence[str], columns: Sequence[str], path: Any) -> dict[str, str]:
    """For each of the columns, in any letter case, its name in a file's header."""
    plain = dict(zip(Table(pd.DataFrame(columns=header)).names, header))
    spelt = respellings(list(plain), columns)
    names = {own: spelt.get(name, name) for name, own in plain.items()}
    for absent in set(columns) - set(names.values()):
        raise DataError(f"'{path}' has no column '{absent}'. Scan files with the same columns.")
    return {own: name for own, name in names.items() if name in columns} or {header[0]: header[0]}


def _stamp(path: Any) -> tuple[int, int] | None:
    """What changes when a file is written to. A pipe has none."""
    if not (isinstance(path, str) and os.path.isfile(path)):
        return None
    status = os.stat(path)
    return status.st_size, status.st_mtime_ns


def _is_table(data: Any) -> bool:
    return isinstance(data, Mapping | Table) or (
        hasattr(data, "columns") and hasattr(data, "shape")
    )


def _expanded(pattern: str | os.PathLike[str]) -> list[str]:
    path = os.path.expanduser(pattern)
    if path == "-":
        return [path]
    if os.path.exists(path) or glob.escape(path) == path:
        return [os.path.abspath(path)]
    if not (paths := sorted(filter(os.path.isfile, glob.glob(path, recursive=True)))):
        raise DataError(f"No file matches '{path}'. Check the pattern.")
    return list(map(os.path.abspath, paths))


def scan(source: Any, *, chunk_rows: int | None = None, **options: Any) -> Source:
    """Stand for rows that are too many to hold. Pass the result as a fitter's `data`.

    Args:
        source: A path, a glob such as "logs/*.csv", a list of paths, "-" for standard input, an
            open file, an iterable of tables, or a function that returns one.
        chunk_rows: The most rows to hold at a time. The answer does not depend on it.
        options: For files, the options of `read_table`.
    """
    if chunk_rows is not None:
        check_count("chunk_rows", chunk_rows, 1)
    listed = source if isinstance(source, list | tuple) and source else [source]
    if all(isinstance(each, str | os.PathLike) for each in listed):
        return _FileScan([path for each in listed for path in _expanded(each)], chunk_rows, options)
    if hasattr(source, "read"):
        return _FileScan([source], chunk_rows, options)
    if options:
        raise LmkitError(f"The option '{next(iter(options))}' is for files. Leave it out.")
    if isinstance(source, Source) or is_dask(source):
        return source if isinstance(source, Source) else DaskSource(source)
    if _is_table(source):
        return _TableScan([as_table(source)], chunk_rows)
    if not (callable(source) or isinstance(source, Iterable)):
        raise DataError(
            "scan() takes a path, a glob, an iterable of tables or a function that returns one, "
            f"not {type(source).__name__}."
        )
    return _TableScan(source, chunk_rows)


def as_source(data: Any) -> Source | None:
    """The source that `data` is, if it is not to be held in memory."""
    large = isinstance(data, str | os.PathLike) and too_large(data)
    return scan(data) if large or isinstance(data, Source) or is_dask(data) else None
