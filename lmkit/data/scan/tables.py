"""A scan of tables that come from an iterable or a function."""

from __future__ import annotations

import pickle
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any

import pandas as pd

from lmkit.data.progress import progress_bar
from lmkit.data.provenance import Provenance
from lmkit.data.scan.base import READ_ONCE, Scan
from lmkit.data.snapshot import as_table
from lmkit.data.sources import Tables, left_behind
from lmkit.data.table import Table
from lmkit.errors import DataError

_CHUNK_ROWS = 500_000


class TableScan(Scan):
    """Tables from an iterable, or from a function that returns one."""

    def __init__(self, tables: Any, chunk_rows: int | None) -> None:
        super().__init__(chunk_rows)
        self._given = tables
        self._columns: tuple[str, ...] = ()
        self._stored = Provenance()

    def __reduce_ex__(self, protocol: Any) -> Any:
        try:
            pickle.dumps(self._given if callable(self._given) or self._once else None)
        except (pickle.PicklingError, AttributeError, TypeError):
            return left_behind, (self._columns,)
        return (left_behind, (self._columns,)) if self._once else super().__reduce_ex__(protocol)

    @property
    def _described(self) -> str:
        name = getattr(self._given, "__name__", f"a {type(self._given).__name__}")
        return f"the tables of {name}"

    @property
    def _once(self) -> bool:
        return isinstance(self._given, Iterator) or hasattr(self._given, "read_next_batch")

    @property
    def _names(self) -> tuple[str, ...]:
        if not self._columns:
            with closing(self._start((), 0)) as tables:
                first = next(tables)
            self._columns = first.all_names
            self._stored = replace(first.provenance, unnamed=tuple(first.unnamed))
        return self._columns

    @property
    def _provenance(self) -> Provenance:
        return self._stored if self._names else Provenance()

    def _read(self, columns: Sequence[str]) -> Tables:
        given = self._given() if callable(self._given) else self._given
        given = [given] if is_table(given) else given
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


def is_table(data: Any) -> bool:
    """Whether this is one table, and not several."""
    shaped = hasattr(data, "columns") and hasattr(data, "shape")
    return shaped or isinstance(data, Mapping | Table)
