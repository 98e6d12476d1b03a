"""A snapshot of the user's table, whose columns are converted when first used."""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lmkit.arrays import Array
from lmkit.data.columns import Column, Matrix
from lmkit.data.convert import to_column, to_matrix, to_series
from lmkit.data.kinds import gaps
from lmkit.data.provenance import Provenance, ReadWarning
from lmkit.errors import DataError, listing

_MADE_UP = re.compile(r"|Unnamed: \d+|\.\.\.\d+")


@dataclass(frozen=True)
class _Part:
    """The key of one column of a matrix. All its columns go by the matrix's name."""

    matrix: str
    suffix: str

    def __str__(self) -> str:
        return self.matrix


class Table:
    """Named columns of equal length, and the labels of their rows.

    Attributes:
        borrowed: Whether the columns share memory with the user's table. Its library copies
            before it writes, but an array that the table was built upon can still be edited.
        labelled: Whether the index is the user's own, and not just a count of the rows.
        doubts: What the reader of its file warned of.
        provenance: How it was stored, if it came from a file.
        given: The table without its derived columns, if it has any.
    """

    doubts: tuple[ReadWarning, ...] = ()
    provenance = Provenance()
    given: Table | None = None

    def __init__(self, frame: pd.DataFrame, borrowed: bool = False, labelled: bool = True) -> None:
        self._frame = frame
        self._columns: dict[str, Column] = {}
        self._keys = {str(key): key for key in frame.columns.tolist()}
        self._matrices: dict[str, Matrix] = {}
        if "" in self._keys:
            self._keys = _with_blank_named(self._keys)
        self.index: pd.Index = frame.index
        self.borrowed = borrowed
        self.labelled = labelled
        if frame.attrs:
            self.provenance = Provenance.of(frame)

    def __len__(self) -> int:
        return len(self.index)

    def __contains__(self, name: str) -> bool:
        return name in self._keys

    def __reduce__(self) -> tuple[Any, ...]:
        return (
            Table,
            (self._frame, False, self.labelled),
            {"doubts": self.doubts, "given": self.given},
        )

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the columns, less any that hold a stored index: what `.` stands for."""
        index = {name.casefold() for name in self.provenance.index}
        return tuple(name for name in self._keys if name.casefold() not in index)

    @property
    def all_names(self) -> tuple[str, ...]:
        """The names of the columns that a formula can use."""
        return tuple(self._keys)

    @property
    def unnamed(self) -> list[str]:
        """The columns that had no name, whatever lmkit, pandas or readr has since called them."""
        return [
            name
            for name, key in self._keys.items()
            if name in self.provenance.unnamed or _MADE_UP.fullmatch(str(key))
        ]

    def column(self, name: str) -> Column:
        """The column of that name."""
        if name not in self._columns:
            series = self.series(name)
            column = to_column(series, name)
            # pandas never copies an Arrow array, though it may be a view of a NumPy one.
            if isinstance(series.dtype, pd.ArrowDtype) and isinstance(column, np.ndarray):
                column = column if self.borrowed else column.copy()
            self._columns[name] = column
        return self._columns[name]

    def is_matrix(self, name: str) -> bool:
        """Whether a name stands for several columns."""
        return isinstance(self._keys.get(name), _Part)

    def matrix(self, name: str) -> Matrix:
        """The matrix of that name."""
        if name not in self._matrices:
            keys = [key for key in self._frame if isinstance(key, _Part) and key.matrix == name]
            suffixes = tuple(key.suffix for key in keys)
            self._matrices[name] = Matrix(self._frame[keys].to_numpy(), suffixes)
        return self._matrices[name]

    def with_matrices(self, matrices: Mapping[str, Any]) -> Table:
        """The table with those of the matrices whose names it lacks."""
        if not (wanted := {name: each for name, each in matrices.items() if name not in self}):
            return self
        frame = self._frame.copy(deep=False)
        for name, values in wanted.items():
            if values.shape[0] != len(self):
                raise DataError(
                    f"The matrix '{name}' has {values.shape[0]:,} rows, but the table has "
                    f"{len(self):,}. Give it a row for each."
                )
            if isinstance(values, pd.DataFrame) and not values.index.equals(self.index):
                raise DataError(
                    f"The matrix '{name}' and the table have different indexes. Align them, or "
                    "pass its .to_numpy() to match rows by position."
                )
            added = pd.DataFrame(matrix_parts(values, name)).set_axis(self.index)
            frame = pd.concat([frame, added], axis=1)
        table = Table(frame, self.borrowed, self.labelled)
        table.doubts, table.provenance = self.doubts, self.provenance
        return table

    def with_derived(self, name: str, values: Any) -> Table:
        """The table with one more column, which was computed from the others."""
        frame = self._frame.copy(deep=False)
        frame[name] = values
        table = Table(frame, self.borrowed, self.labelled)
        table.doubts, table.provenance, table.given = (
            self.doubts,
            self.provenance,
            self.given or self,
        )
        return table

    def gaps(self, name: str) -> Array:
        """Where a column is missing, whatever it holds."""
        if self.is_matrix(name):
            return gaps(self.matrix(name))
        series = self.series(name)
        # Arrow tells NaN from null, and may hide a null in a dictionary; lmkit does neither.
        if series.dtype.kind == "f" or str(series.dtype).startswith("dictionary"):
            return gaps(self.column(name))
        return np.asarray(pd.isna(series.array))

    def is_mostly_distinct(self, name: str, text: bool) -> bool:
        """Whether a sample of a column, which may have to be `text`, seldom repeats a value."""
        if name not in self or self.is_matrix(name):
            return False
        if text and self.series(name).dtype.kind not in "OU":
            return False
        sample = self.series(name).iloc[:: max(len(self) // 300, 1)]
        inferred = pd.api.types.infer_dtype(sample)
        countable = ["string", "categorical"]
        if not text:
            countable += ["integer", "floating", "datetime64"]
        return inferred in countable and 2 * sample.nunique() > len(sample)

    def count_distinct(self, name: str, rows: Array | None) -> int:
        """How many values a column has, in the rows of a mask or in all."""
        return int((self.series(name) if rows is None else self.series(name)[rows]).nunique())

    def take(self, rows: slice | Array) -> Table:
        """Some of the rows."""
        return Table(self._frame.iloc[rows], self.borrowed, self.labelled)

    def copy(self) -> Table:
        """The table in memory of its own."""
        return Table(self._frame.copy(), False, self.labelled)

    def numbered_from(self, first: int) -> Table:
        """The table with its rows counted from `first`, as a part of a longer one."""
        frame = self._frame.copy(deep=False)
        frame.index = pd.RangeIndex(first, first + len(self))
        return Table(frame, self.borrowed, labelled=False)

    def align(self, values: Any, name: str) -> Column:
        """Line up values that were given beside the table: a Series by its index."""
        series = to_series(values, name)
        if isinstance(values, pd.Series) and not series.index.equals(self.index):
            series = self._reindexed(series, name)
        if len(series) != len(self):
            raise DataError(
                f"'{name}' has {len(series):,} values, but the table has {len(self):,} rows. "
                "Give one value for each row, or name a column."
            )
        return to_column(series, name)

    def _reindexed(self, series: pd.Series, name: str) -> pd.Series:
        remedy = "Give it the table's index, or pass its .to_numpy() to match rows by position."
        if not self.labelled:
            raise DataError(
                f"'{name}' is a Series with an index of its own, but the table has no index to "
                f"match it with. Pass an array of {len(self):,} values in the order of the rows."
            )
        if not (series.index.is_unique and self.index.is_unique):
            raise DataError(
                f"'{name}' is a Series whose index differs from the table's, and labels repeat, "
                f"so its rows cannot be matched. {remedy}"
            )
        same_depth = series.index.nlevels == self.index.nlevels
        absent = self.index[~self.index.isin(series.index)] if same_depth else self.index
        if len(absent):
            raise DataError(f"'{name}' has no value for the rows {listing(absent, 3)}. {remedy}")
        return series.reindex(self.index)

    def series(self, name: str) -> pd.Series:
        if self.is_matrix(name):
            raise DataError(
                f"'{name}' is a matrix, where a single column is needed. Refit with its columns "
                "given one by one."
            )
        if len(self._keys) < self._frame.shape[1]:
            copies = Counter(map(str, self._frame.columns))[str(self._keys[name])]
            if copies > 1:
                raise DataError(f"The table has {copies} columns called '{name}'. Rename them.")
        return self._frame[self._keys[name]]


def _with_blank_named(keys: dict[str, Any]) -> dict[str, Any]:
    """No formula can spell an empty name. R's read.csv calls such a column X, or else X.1."""
    names = itertools.chain(["X"], (f"X.{number}" for number in itertools.count(1)))
    free = next(name for name in names if name not in keys)
    return {name or free: key for name, key in keys.items()}


def without_rows(names: Sequence[str]) -> pd.DataFrame:
    """A table that is only a header. Given just the names, pandas would build each column apart."""
    return pd.DataFrame(np.empty((0, len(names)), object), columns=list(names), dtype=object)


def respellings(header: Sequence[str], wanted: Iterable[str]) -> dict[str, str]:
    """New names for the columns that are the only match, in another case, for a wanted name."""
    names = set(wanted)
    absent = {name.casefold(): name for name in sorted(names.difference(header))}
    copies = Counter(name.casefold() for name in header)
    return {
        name: absent[name.casefold()]
        for name in header
        if name.casefold() in absent and copies[name.casefold()] == 1 and name not in names
    }


def matrix_parts(values: Any, name: str) -> dict[Any, pd.Series]:
    """The columns of a matrix. As in R, one that is alone has no suffix."""
    matrix = to_matrix(values, name)
    keys = [_Part(name, suffix) for suffix in matrix.suffixes] if matrix.suffixes[1:] else [name]
    return dict(zip(keys, map(pd.Series, matrix.values.T)))
