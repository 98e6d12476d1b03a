"""A snapshot of the user's table, whose columns are converted when first used."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from lmkit.arrays import Array
from lmkit.data.columns import Column
from lmkit.data.convert import to_column, to_series
from lmkit.data.files import read_table
from lmkit.errors import DataError, listing

# A table of up to this many cells is simply copied.
_COPIED_CELLS = 1_000_000


class Table:
    """Named columns of equal length, and the labels of their rows.

    Attributes:
        borrowed: Whether the columns share memory with the user's table. Its library copies
            before it writes, but an array that the table was built upon can still be edited.
    """

    def __init__(self, frame: pd.DataFrame, borrowed: bool = False) -> None:
        self._frame = frame
        self._columns: dict[str, Column] = {}
        self._keys = {str(key): key for key in frame.columns.tolist()}
        self.index: pd.Index = frame.index
        self.borrowed = borrowed

    def __len__(self) -> int:
        return len(self.index)

    def __contains__(self, name: str) -> bool:
        return name in self._keys

    def __reduce__(self) -> tuple[Any, ...]:
        return Table, (self._frame,)

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the columns."""
        return tuple(self._keys)

    def column(self, name: str) -> Column:
        """The column of that name."""
        if name not in self._columns:
            self._columns[name] = to_column(self._series(name), name)
        return self._columns[name]

    def gaps(self, name: str) -> Array:
        """Where a column is missing, whatever it holds."""
        series = self._series(name)
        # Arrow tells NaN from null; lmkit does not.
        floats = self.column(name) if series.dtype.kind == "f" else None
        return np.isnan(floats) if isinstance(floats, np.ndarray) else pd.isna(series.array)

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

    def _series(self, name: str) -> pd.Series:
        if len(self._keys) < self._frame.shape[1]:
            copies = Counter(map(str, self._frame.columns))[name]
            if copies > 1:
                raise DataError(f"The table has {copies} columns called '{name}'. Rename them.")
        return self._frame[self._keys[name]]


def as_table(data: Any) -> Table:
    """Take a snapshot of anything that may be given as `data`."""
    if isinstance(data, Table):
        return data
    if isinstance(data, pd.DataFrame):
        borrowed = data.size > _COPIED_CELLS and _copies_on_write()
        return Table(data.copy(deep=not borrowed), borrowed)
    if isinstance(data, str | os.PathLike):
        return Table(read_table(data))
    if isinstance(data, Mapping):
        return Table(_from_mapping(data))
    return _from_other_library(data)


def _copies_on_write() -> bool:
    return not pd.__version__.startswith("2.") or pd.options.mode.copy_on_write is True


def _from_mapping(data: Mapping[Any, Any]) -> pd.DataFrame:
    """Join columns of equal length. A single value stands for a constant column."""
    columns = {
        name: values if pd.api.types.is_scalar(values) else to_series(values, str(name))
        for name, values in data.items()
    }
    vectors = {name: values for name, values in columns.items() if isinstance(values, pd.Series)}
    sizes = {len(values): name for name, values in vectors.items()}
    if len(sizes) > 1:
        found = ", ".join(f"'{name}' has {size:,} values" for size, name in sizes.items())
        raise DataError(f"The columns must be equally long, but {found}.")
    indexed = {name: v.index for name, v in data.items() if isinstance(v, pd.Series)}
    index = next(iter(indexed.values()), pd.RangeIndex(next(iter(sizes), 1)))
    for name, own in indexed.items():
        if not own.equals(index):
            raise DataError(
                f"The Series '{name}' and '{next(iter(indexed))}' have different indexes. "
                "Align them in a DataFrame first."
            )
    arrays = {name: values.set_axis(index) for name, values in vectors.items()}
    return pd.DataFrame(columns | arrays, index=index, copy=False)


def _from_other_library(data: Any) -> Table:
    """View a polars or Arrow table as a DataFrame that shares its memory."""
    import narwhals as nw

    frame = nw.from_native(data, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        raise DataError("The table is lazy. Load it first, with .collect() or .compute().")
    if not isinstance(frame, nw.DataFrame):
        raise DataError(
            "data must be a pandas, polars or Arrow table, a dict of columns or a file path, "
            f"not {type(data).__name__}."
        )
    columns = {series.name: _shared_values(series) for series in frame.iter_columns()}
    shared = pd.DataFrame(columns, index=pd.RangeIndex(len(frame)), copy=False)
    borrowed = shared.size > _COPIED_CELLS
    return Table(shared if borrowed else shared.copy(), borrowed)


def _shared_values(series: Any) -> Any:
    import narwhals as nw

    if series.dtype in (nw.Float32, nw.Float64) or series.dtype.is_integer():
        return series.to_numpy()
    if series.implementation.is_polars():
        if series.dtype == nw.Enum:
            return pd.Categorical(series.cast(nw.String).to_numpy(), series.dtype.categories)
        if series.dtype == nw.Object:
            return series.to_numpy()
        if series.dtype == nw.Categorical:  # polars gives these no order of their own
            series = series.cast(nw.String)
    return pd.arrays.ArrowExtensionArray(series.to_arrow())
