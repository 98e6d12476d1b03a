"""Turn a pandas Series of any ordinary dtype into one of lmkit's kinds of column."""

from __future__ import annotations

import datetime
import numbers
from collections.abc import Mapping, Set
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from lmkit.arrays import Array
from lmkit.data.arrow import UNREAD, to_values
from lmkit.data.columns import Column, Dates, Logical, Matrix, labelled_factor, text_factor
from lmkit.data.foreign import foreign_values
from lmkit.errors import DataError

_SECONDS_A_DAY = 86_400


def to_column(series: pd.Series, name: str) -> Column:
    """Convert a Series, without copying it where it already holds plain numbers."""
    dtype = series.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "fiub":
        values = series.to_numpy()
        if not dtype.isnative:
            values = values.astype(dtype.newbyteorder("="))
        return Logical(values.copy()) if dtype.kind == "b" else values
    if isinstance(dtype, pd.CategoricalDtype):
        codes = series.cat.codes.to_numpy()
        narrow = dtype.categories.dtype == np.float32  # whose 0.1 is spelt 0.1 only as it is
        labels = list(dtype.categories.to_numpy()) if narrow else dtype.categories.tolist()
        return labelled_factor(codes, labels, bool(dtype.ordered))
    if isinstance(dtype, pd.ArrowDtype):
        return _from_arrow(series, name)
    if isinstance(dtype, pd.SparseDtype):
        return to_column(series.sparse.to_dense(), name)
    if isinstance(dtype, pd.PeriodDtype):
        starts = series.array.asfreq("us", how="start").asi8
        return _dates(pd.Series(starts.view("datetime64[us]")))
    if isinstance(dtype, pd.StringDtype):
        return _text(series)
    match dtype.kind:
        case "i" | "u" if not series.hasnans:
            return series.to_numpy(dtype=dtype.numpy_dtype)
        case "i" | "u" | "f":
            return _floats(series)
        case "b":
            return Logical(_floats(series))
        case "M":
            return _dates(series)
        case "m":
            return _floats(series / pd.Timedelta(days=1))
    return _from_objects(series.astype(object), name)


def _from_arrow(series: pd.Series, name: str) -> Column:
    import pyarrow as pa

    array = pa.array(series)
    if array.type == pa.struct({UNREAD: pa.string()}) and len(array):
        raise DataError(
            f"'{name}' is of {array[0][UNREAD]}, which lmkit cannot read. Leave it out, or make "
            "numbers, text, dates or a factor of it before it is saved."
        )
    if pa.types.is_time(array.type):
        nanoseconds = array.cast(pa.time64("ns")).cast(pa.int64())
        return to_values(nanoseconds) / (_SECONDS_A_DAY * 1e9)
    values = pd.Series(to_values(array), series.index, copy=False)
    if isinstance(values.dtype, pd.ArrowDtype):
        # pandas cannot convert the view types in which polars stores bytes and lists of text.
        objects = np.fromiter(array.to_pylist(), object, len(array))
        return _from_objects(pd.Series(objects, series.index, dtype=object), name)
    return to_column(values, name)


def _from_objects(series: pd.Series, name: str) -> Column:
    present = series.dropna()
    match pd.api.types.infer_dtype(present):
        case "string":
            return _text(series)
        case "boolean":
            return Logical(_floats(series))
        case "date" | "datetime" | "datetime64":
            return _date_objects(series)
        case "time":
            return to_column(pd.to_timedelta(series.map(_clock, na_action="ignore")), name)
        case "timedelta":
            return to_column(pd.to_timedelta(series), name)
        case "integer" if len(present) == len(series) and series.abs().max() < 2**63:
            return series.to_numpy(dtype=np.int64)
    if all(isinstance(value, numbers.Real | Decimal) for value in present):
        try:
            return _floats(series)
        except OverflowError:
            raise DataError(f"'{name}' has a number too large for a float. Rescale it.") from None
    raise DataError(_unusable(present, name))


def _clock(time: datetime.time) -> pd.Timedelta:
    seconds = 3_600 * time.hour + 60 * time.minute + time.second
    return pd.Timedelta(seconds=seconds, microseconds=time.microsecond)


def _date_objects(series: pd.Series) -> Dates:
    try:
        return _dates(pd.to_datetime(series, utc=True))
    except pd.errors.OutOfBoundsDatetime:  # pandas 2 counts nanoseconds, from 1677 to 2262
        seconds = [np.nan if pd.isna(date) else pd.Timestamp(date).timestamp() for date in series]
        return Dates(np.array(seconds) / _SECONDS_A_DAY)


def _unusable(present: pd.Series, name: str) -> str:
    """Describe a column of objects by its rarest type, which is most likely the stray one."""
    types = present.map(lambda value: type(value).__name__)
    counts = types.value_counts()
    at = int(np.argmax((types == counts.index[-1]).to_numpy()))
    example = f"{present.iloc[at]!r:.60} (row {present.index[at]})"
    if len(counts) == 1:
        return (
            f"'{name}' holds values of type {counts.index[0]}, such as {example}. "
            "Convert it to numbers, text, booleans or dates."
        )
    return (
        f"'{name}' mixes values of type {counts.index[0]} with others, such as {example}. "
        "Correct those, or convert the column with pd.to_numeric() or .astype(str)."
    )


def _floats(series: pd.Series) -> Array:
    if series.dtype == object:
        series = series.where(series.notna(), np.nan)
    return series.to_numpy(dtype=float, na_value=np.nan)


def _dates(series: pd.Series) -> Dates:
    if series.dt.tz is not None:
        series = series.dt.tz_convert(None)
    return Dates((series.to_numpy() - np.datetime64(0, "D")) / np.timedelta64(1, "D"))


def _text(series: pd.Series) -> Column:
    if getattr(series.dtype, "storage", "") == "pyarrow" and len(series):
        # pandas takes several times as long to wrap this same call.
        encoded = series.array.__arrow_array__().dictionary_encode().combine_chunks()
        codes = encoded.indices.fill_null(-1) if encoded.null_count else encoded.indices
        return text_factor(codes.to_numpy(), encoded.dictionary.to_pylist())
    codes, labels = series.array.factorize()
    return text_factor(codes, labels.tolist())


def to_series(values: Any, name: str) -> pd.Series:
    """Copy a list, an array or another library's column into a Series."""
    if isinstance(values, pd.Series):
        return values.copy()
    shape = getattr(values, "shape", None)
    single = shape == () or not hasattr(values, "__len__")
    if single or isinstance(values, str | bytes | Mapping | Set):
        raise DataError(
            f"'{name}' must hold one value for each row, not be {values!r:.60}. "
            "Give a list, an array or a Series."
        )
    if shape is not None and len(shape) != 1:
        raise DataError(f"'{name}' must be one column, but its shape is {shape}. Select one.")
    try:
        values = foreign_values(values) if hasattr(values, "to_pandas") else values
        return pd.Series(values, copy=True)
    except (TypeError, ValueError, OverflowError, NotImplementedError) as error:
        raise DataError(
            f"'{name}' cannot be made a column: {error}. Give a list, an array or a Series."
        ) from None


def is_matrix(values: Any) -> bool:
    """Whether something has rows and columns."""
    shape = getattr(values, "shape", None)
    return isinstance(shape, tuple) and len(shape) == 2


def to_matrix(values: Any, name: str) -> Matrix:
    """Copy a two-dimensional array, whose columns are counted from 1, or a table of numbers."""
    frame = values if isinstance(values, pd.DataFrame) else None
    if frame is None and np.ndim(array := np.asanyarray(values)) == 2:
        frame = pd.DataFrame(array, columns=getattr(values, "columns", None))
    if frame is None or not frame.shape[1] or any(t.kind not in "fiub" for t in frame.dtypes):
        raise DataError(
            f"'{name}' has the shape {values.shape}, so it must be a dense matrix of numbers. "
            "Convert it, or give its columns one by one."
        )
    counted = isinstance(frame.columns, pd.RangeIndex)
    suffixes = tuple(map(str, range(1, frame.shape[1] + 1) if counted else frame.columns))
    if len(set(suffixes)) < len(suffixes):
        raise DataError(f"Two columns of the matrix '{name}' have the same name. Rename them.")
    return Matrix(frame.to_numpy(float, copy=True, na_value=np.nan), suffixes)
