"""A chunk of a stream: just the columns that a model needs, already converted."""

from __future__ import annotations

import zlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lmkit.arrays import Array
from lmkit.data.columns import Column, Factor
from lmkit.data.kinds import conformed, described, gaps, kind_of, stacked, take, unwrapped
from lmkit.data.table import Table
from lmkit.errors import DataError


class Chunk(Table):
    """A table made of converted columns."""

    def __init__(self, columns: Mapping[str, Column], index: pd.Index) -> None:
        self._columns = dict(columns)
        self._keys = {name: name for name in columns}
        self.index, self.borrowed, self.labelled = index, False, False

    def __reduce__(self) -> tuple[Any, ...]:
        return Chunk, (self._columns, self.index)

    def gaps(self, name: str) -> Array:
        return gaps(self._columns[name])

    def is_mostly_distinct(self, name: str, text: bool) -> bool:
        """Its levels are named already, so there is no work to save."""
        return False

    def take(self, rows: slice | Array) -> Chunk:
        return Chunk({name: take(c, rows) for name, c in self._columns.items()}, self.index[rows])

    def excerpt(self, rows: Array) -> Chunk:
        """A copy of a few rows, without the text that only the other rows have."""
        chunk = self.take(rows)
        for name, column in chunk._columns.items():
            if isinstance(column, Factor) and column.text:
                chunk._columns[name] = column.with_levels(column.used_levels())
        return chunk

    def kinds(self) -> dict[str, str]:
        """The kind of each column that has a value to tell it by."""
        return {name: kind_of(c) for name, c in self._columns.items() if not gaps(c).all()}

    def conformed(self, kinds: Mapping[str, str]) -> Chunk:
        """The chunk with its columns of the kinds that they had earlier in the stream."""
        columns = dict(self._columns)
        for name, kind in kinds.items():
            converted = conformed(columns[name], kind)
            if converted is None:
                raise DataError(
                    f"'{name}' holds {kind} at the start of the data, but "
                    f"{described(columns[name])} in the chunk that starts at row {self.index[0]}. "
                    "Correct the values, or give the column one type in every chunk."
                )
            columns[name] = converted
        return Chunk(columns, self.index)

    def digest(self, names: Sequence[str]) -> Array:
        """Sums that change with the values of these columns, but not with how rows are chunked."""
        sums = [len(self), *(_bits(self._columns[name]).sum() for name in names)]
        return np.array(sums, dtype=np.uint64)


def _bits(column: Column) -> Array:
    if not isinstance(column, Factor):
        return np.asarray(unwrapped(column), dtype=float).view(np.uint64)
    hashes = [zlib.crc32(level.encode(errors="replace")) + 1 for level in column.levels]
    return np.array([*hashes, 0], dtype=np.uint64)[column.codes]


def chunk_of(table: Table, values: Sequence[str], masks: Sequence[str] = ()) -> Chunk:
    """Convert the columns `values`. Of the columns `masks`, keep only where they are missing."""
    for name in (*values, *masks):
        if name not in table:
            place = f" that starts at row {table.index[0]}" if len(table) else ""
            raise DataError(f"The chunk{place} has no column '{name}'. Give each the same columns.")
    columns = {name: table.column(name) for name in values}
    columns |= {name: np.where(table.gaps(name), np.nan, 0.0) for name in masks}
    return Chunk(columns, table.index)


def joined(chunks: Sequence[Chunk]) -> Chunk:
    """The rows of several chunks. A column takes the kind that it first shows."""
    kinds = {name: kind for chunk in chunks[::-1] for name, kind in chunk.kinds().items()}
    kinds = {name: kinds.get(name, kind_of(chunks[0].column(name))) for name in chunks[0].names}
    alike = [chunk.conformed(kinds) for chunk in chunks]
    columns = {name: stacked([chunk.column(name) for chunk in alike]) for name in kinds}
    for name, column in columns.items():
        if isinstance(column, Factor) and column.text:
            _check_spellings(name, column)
    return Chunk(columns, chunks[0].index.append([chunk.index for chunk in chunks[1:]]))


def _check_spellings(name: str, column: Factor) -> None:
    """A chunk that has only 01 and 02 may come as numbers, which would make new levels 1 and 2."""
    pairs = list(zip(column.levels, column.labels))
    parsed = {_meaning(level): level for level, label in pairs if not isinstance(label, str)}
    for level, label in pairs if parsed else ():
        if isinstance(label, str) and (twin := parsed.get(_meaning(level))):
            raise DataError(
                f"'{name}' has the text '{level}' in one chunk and the value {twin} in another, "
                "which may or may not be the same level. Read the column as text in every chunk."
            )


def _meaning(level: str) -> float | str:
    """What a reader that guesses types would make of some text."""
    try:
        return float(level)
    except ValueError:
        return {"t": "true", "f": "false"}.get(level.casefold(), level.casefold())
