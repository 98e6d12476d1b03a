"""View the columns of polars and Arrow as arrays that pandas can hold, sharing their memory."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from lmkit.errors import DataError

# Under such names Arrow stores the unnamed index of a pandas table, which is no variable.
_STORED_INDEX = re.compile(r"__index_level_\d+__")


def foreign_frame(data: Any) -> pd.DataFrame:
    """View another library's table as a DataFrame."""
    import pyarrow as pa

    if isinstance(data, pa.Table | pa.RecordBatch):
        names, columns = data.schema.names, list(map(_arrow_values, data.columns))
    else:
        data = _eager(data)
        names, columns = data.columns, list(map(_shared_values, data.iter_columns()))
    # Built by position, since Arrow lets names repeat.
    kept = {at: columns[at] for at, name in enumerate(names) if not _STORED_INDEX.fullmatch(name)}
    frame = pd.DataFrame(kept, index=pd.RangeIndex(len(data)), copy=False)
    frame.columns = [names[at] for at in kept]
    return frame


def foreign_values(values: Any) -> Any:
    """View another library's column, just as it would be seen in a table."""
    import narwhals as nw
    import pyarrow as pa

    if isinstance(values, pa.Array | pa.ChunkedArray):
        return _arrow_values(values)
    series = nw.from_native(values, series_only=True, pass_through=True)
    return _shared_values(series) if isinstance(series, nw.Series) else values.to_pandas()


def _eager(data: Any) -> Any:
    import narwhals as nw

    frame = nw.from_native(data, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        raise DataError("The table is lazy. Load it first, with .collect() or .compute().")
    if not isinstance(frame, nw.DataFrame):
        remedy = "pd.DataFrame(...) makes a table of records, or of an array and column names."
        if isinstance(data, pd.Series):
            remedy = "Give one row as table.iloc[[0]], and one column as table[[name]]."
        raise DataError(
            "data must be a pandas, polars or Arrow table, a dict of columns or a file path, "
            f"not {type(data).__name__}. {remedy}"
        )
    return frame


def _arrow_values(array: Any) -> Any:
    import pyarrow as pa

    if pa.types.is_floating(array.type) or pa.types.is_integer(array.type):
        return array.to_numpy(zero_copy_only=False)
    return pd.arrays.ArrowExtensionArray(array)


def _shared_values(series: Any) -> Any:
    import narwhals as nw

    dtype = series.dtype
    if dtype in (nw.Int128, nw.UInt128):  # neither NumPy nor Arrow has these
        return series.cast(nw.Float64).to_numpy()
    if dtype in (nw.Float32, nw.Float64) or dtype.is_integer():
        return series.to_numpy()
    if series.implementation.is_polars():
        if dtype == nw.Enum:
            codes = series.to_native().to_physical().to_numpy()
            codes = np.nan_to_num(codes, nan=-1).astype(np.intp)
            return pd.Categorical.from_codes(codes, list(dtype.categories))
        if dtype == nw.Object:
            return series.to_numpy()
        if dtype.is_nested():
            return _nested_values(series)
        if dtype == nw.Categorical:  # polars gives these no order of their own
            series = series.cast(nw.String)
    return pd.arrays.ArrowExtensionArray(series.to_arrow())


def _nested_values(series: Any) -> Any:
    """No model can use lists or structs, but their presence must not stop the other columns."""
    import pyarrow as pa

    try:
        return pd.arrays.ArrowExtensionArray(series.to_arrow())
    except pa.ArrowException:
        return np.fromiter(series.to_list(), dtype=object)
