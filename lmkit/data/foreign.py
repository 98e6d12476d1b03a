"""View the columns of polars and Arrow as arrays that pandas can hold, sharing their memory."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from lmkit.data.arrow import UNNAMED_INDEX, arrow_frame, to_values
from lmkit.errors import DataError


def foreign_frame(data: Any) -> pd.DataFrame:
    """View another library's table as a DataFrame."""
    import pyarrow as pa

    if isinstance(data, pa.Table | pa.RecordBatch):
        return arrow_frame(data, lazy=True)
    data = _eager(data)
    kept = (column for column in data.iter_columns() if not UNNAMED_INDEX.fullmatch(column.name))
    columns = {column.name: _shared_values(column) for column in kept}
    return pd.DataFrame(columns, index=pd.RangeIndex(len(data)), copy=False)


def foreign_values(values: Any) -> Any:
    """View another library's column, just as it would be seen in a table."""
    import narwhals as nw
    import pyarrow as pa

    if isinstance(values, pa.Array | pa.ChunkedArray):
        return to_values(values)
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


def _shared_values(series: Any) -> Any:
    import narwhals as nw
    import pyarrow as pa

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
        if dtype.is_nested():  # no model can use these, but they must not stop the other columns
            try:
                return pd.arrays.ArrowExtensionArray(series.to_arrow())
            except pa.ArrowException:
                return np.fromiter(series.to_list(), dtype=object)
        if dtype == nw.Categorical:  # polars gives these no order of their own
            series = series.cast(nw.String)
    return pd.arrays.ArrowExtensionArray(series.to_arrow())
