"""Whatever the user gives as data, a path included, taken as a Table."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

import pandas as pd

from lmkit.data.convert import is_matrix, to_series
from lmkit.data.foreign import foreign_frame
from lmkit.data.provenance import NOTHING_EXPECTED, Expected
from lmkit.data.table import Table, matrix_parts, respellings
from lmkit.errors import DataError

# A table of up to this many cells is simply copied.
_COPIED_CELLS = 1_000_000


def as_table(data: Any, expected: Expected = NOTHING_EXPECTED) -> Table:
    """Take a snapshot of `data`. A file is read in the light of what is `expected` of it."""
    if isinstance(data, Table):
        return data
    if isinstance(data, pd.DataFrame):
        borrowed = data.size > _COPIED_CELLS and _copies_on_write()
        frame = data.copy(deep=not borrowed)
        if not _copies_on_write():  # pandas 2 lets a column be renamed through columns.values
            frame.columns = frame.columns.copy(deep=True)
        return Table(frame, borrowed)
    if isinstance(data, str | os.PathLike):
        from lmkit.data.files import read_with_warnings

        frame, doubts = read_with_warnings(data, expected)
        spelt = respellings(list(map(str, frame.columns)), expected.names)
        table = Table(frame.rename(columns=spelt) if spelt else frame, labelled=False)
        table.doubts = tuple(doubts)
        return table
    if isinstance(data, Mapping):
        labelled = any(isinstance(values, pd.Series | pd.DataFrame) for values in data.values())
        return Table(_from_mapping(data), labelled=labelled)
    shared = foreign_frame(data)
    borrowed = shared.size > _COPIED_CELLS
    return Table(shared if borrowed else shared.copy(), borrowed, labelled=False)


def as_rows(data: Any, expected: Expected) -> Table:
    """The same for new data, in which a Series with names for its index is one row."""
    if isinstance(data, pd.Series) and data.index.inferred_type == "string":
        row = pd.DataFrame([list(data)], columns=data.index.copy())
        return Table(row if data.name is None else row.set_axis([data.name]))
    return as_table(data, expected)


def _copies_on_write() -> bool:
    return not pd.__version__.startswith("2.") or pd.options.mode.copy_on_write is True


def _from_mapping(data: Mapping[Any, Any]) -> pd.DataFrame:
    """Join columns of equal length. A single value stands for a constant column."""
    columns: dict[Any, Any] = {}
    for name, values in data.items():
        if is_matrix(values):
            columns |= matrix_parts(values, str(name))
        else:
            scalar = pd.api.types.is_scalar(values)
            columns[name] = values if scalar else to_series(values, str(name))
    vectors = {name: values for name, values in columns.items() if isinstance(values, pd.Series)}
    sizes = {len(values): name for name, values in vectors.items()}
    if len(sizes) > 1:
        found = ", ".join(f"'{name}' has {size:,} values" for size, name in sizes.items())
        raise DataError(f"The columns must be equally long, but {found}.")
    indexed = {name: v.index for name, v in data.items() if isinstance(v, pd.Series | pd.DataFrame)}
    index = next(iter(indexed.values()), pd.RangeIndex(next(iter(sizes), 1))).copy()
    for name, own in indexed.items():
        if not own.equals(index):
            raise DataError(
                f"The Series '{name}' and '{next(iter(indexed))}' have different indexes. "
                "Align them in a DataFrame first."
            )
    arrays = {name: values.set_axis(index) for name, values in vectors.items()}
    return pd.DataFrame(columns | arrays, index=index, copy=False)
