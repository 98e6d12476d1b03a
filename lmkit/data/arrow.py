"""Convert Arrow tables to pandas, alike whether they come from memory or from a file."""

from __future__ import annotations

import json
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from lmkit.data.provenance import Provenance
from lmkit.errors import DataError

# The names under which pandas and Dask store an index that has none.
UNNAMED_INDEX = re.compile(r"__index_level_\d+__|__null_dask_index__")
UNREAD = "not read"
# The frequencies of periods that pandas 2.2 renamed.
_FREQUENCIES = {"A": "Y", "H": "h", "T": "min", "S": "s", "L": "ms", "U": "us", "N": "ns"}


def arrow_frame(table: Any, shared: bool = True, lazy: bool = False) -> pd.DataFrame:
    """The table with the column types that its writer had, and without an unnamed index.

    Args:
        shared: Numbers stay in Arrow's memory, and are read-only.
        lazy: Columns other than numbers stay in Arrow's types until a model uses them.
    """
    schema = table.schema
    described = pandas_columns(schema)
    # By position, since Arrow lets names repeat.
    kept = {at: name for at, name in enumerate(schema.names) if not UNNAMED_INDEX.fullmatch(name)}
    columns = {at: _restored(table.column(at), schema.field(at), described, lazy) for at in kept}
    frame = pd.DataFrame(columns, index=pd.RangeIndex(len(table)), copy=not shared)
    frame.columns = list(kept.values())
    return Provenance(index=index_columns(schema)).attached_to(frame)


def arrow_series(table: Any, described: dict[str, dict[str, Any]]) -> pd.Series:
    """The same for a table of one column, given the `pandas_columns` of the one that it is from."""
    return pd.Series(
        _restored(table.column(0), table.schema.field(0), described, False), copy=False
    )


def unread(what: str, rows: int) -> Any:
    """Stands for a column that was not read, and says what it is. A model may leave it alone."""
    import pyarrow as pa

    return pa.repeat(pa.scalar({UNREAD: what}), rows)


def _pandas_metadata(schema: Any, key: str) -> list[Any]:
    try:
        return list(schema.pandas_metadata[key])
    except (TypeError, ValueError, KeyError):  # another writer's file has none
        return []


def pandas_columns(schema: Any) -> dict[str, dict[str, Any]]:
    """What pandas recorded of each column's dtype, by the column's name."""
    columns = _pandas_metadata(schema, "columns")
    return {each.get("field_name", each.get("name")): each for each in columns}


def index_columns(schema: Any) -> tuple[str, ...]:
    """The columns that hold the named levels of a pandas index."""
    stored = _pandas_metadata(schema, "index_columns")
    return tuple(n for n in stored if isinstance(n, str) and not UNNAMED_INDEX.fullmatch(n))


def range_index(schema: Any) -> tuple[str, range] | None:
    """A named pandas index of evenly spaced integers, of which only the ends are stored."""
    for index in _pandas_metadata(schema, "index_columns"):
        if isinstance(index, dict) and index.get("name") is not None:
            return str(index["name"]), range(index["start"], index["stop"], index["step"])
    return None


def _restored(array: Any, field: Any, described: dict[str, dict[str, Any]], lazy: bool) -> Any:
    """Apply what pandas and polars keep in metadata: periods, and the kinds of categorical."""
    import pyarrow as pa

    tags, own = field.metadata or {}, described.get(field.name, {})
    # Arrow knows pandas' types only once pandas has had a reason to register them.
    if (extension := tags.get(b"ARROW:extension:name", b"").decode()) in _EXTENSIONS:
        key, decode = _EXTENSIONS[extension]
        setting = json.loads(tags[b"ARROW:extension:metadata"])[key]
        if pa.types.is_dictionary(array.type):
            return _categorical(array, lambda labels: decode(labels, setting))
        return decode(array, setting)
    if own.get("pandas_type") == "categorical" and isinstance(array.type, pa.BaseExtensionType):
        # Once it knows the type, Arrow takes the bytes of the codes for values.
        raise DataError(
            f"'{field.name}' was saved as a categorical of periods, which Arrow cannot read back. "
            "Convert it with .astype(str), and save the table again."
        )
    if pa.types.is_dictionary(array.type):
        array = array if isinstance(array, pa.ChunkedArray) else pa.chunked_array([array])
        if listed := tags.get(b"_PL_ENUM_VALUES2") or tags.get(b"_PL_ENUM_VALUES"):
            return to_values(array).set_categories(_enum_levels(listed), ordered=False)
        if any(tag.startswith(b"_PL_CATEGORICAL") for tag in tags):  # which has no order
            parts = [c.dictionary.cast(pa.large_string()).take(c.indices) for c in array.chunks]
            return to_values(pa.chunked_array(parts, pa.large_string()))
    elif own.get("pandas_type") == "categorical":  # Parquet keeps dictionaries only of text
        if pa.types.is_string(array.type) or pa.types.is_large_string(array.type):
            # A partition's key. Its order is lost, and the alphabet's would make false trends.
            return to_values(array)
        ordered = bool((own.get("metadata") or {}).get("ordered"))
        values = pd.Series(to_values(array))
        whole = pa.types.is_integer(array.type) and array.null_count
        return pd.Categorical(values.astype("Int64") if whole else values, ordered=ordered)
    numeric = pa.types.is_floating(array.type) or pa.types.is_integer(array.type)
    plain = not (numeric or isinstance(array.type, pa.BaseExtensionType))
    return pd.arrays.ArrowExtensionArray(array) if lazy and plain else to_values(array)


def to_values(array: Any) -> Any:
    """An Arrow column in the nearest type of NumPy or pandas. One that has none stays Arrow's."""
    import pyarrow as pa

    kind, types = array.type, pa.types
    array = array if isinstance(array, pa.ChunkedArray) else pa.chunked_array([array])
    if isinstance(kind, pa.BaseExtensionType):
        storage = pa.chunked_array([chunk.storage for chunk in array.chunks], kind.storage_type)
        if kind.extension_name not in _EXTENSIONS:
            return to_values(storage)
        key, decode = _EXTENSIONS[kind.extension_name]
        return decode(storage, getattr(kind, key))
    if types.is_null(kind):
        return np.full(len(array), np.nan)
    if types.is_floating(kind) or types.is_integer(kind):
        return array.chunk(0).to_numpy(False) if array.num_chunks == 1 else array.to_numpy()
    if types.is_boolean(kind):
        return pd.BooleanDtype().__from_arrow__(array) if array.null_count else array.to_numpy()
    if types.is_decimal(kind):  # by way of its digits, since Arrow's own cast can be an ulp out
        return array.cast(pa.string()).cast(pa.float64()).to_numpy()
    if types.is_dictionary(kind):
        return _categorical(array)
    if kind in (pa.string(), pa.large_string(), pa.string_view()):
        old = pd.__version__.startswith("2.")
        text = pd.StringDtype("pyarrow") if old else pd.StringDtype("pyarrow", np.nan)
        return text.__from_arrow__(array.cast(pa.large_string()))
    if types.is_timestamp(kind) or types.is_date(kind) or types.is_duration(kind):
        return array.to_pandas(date_as_object=False).array
    return pd.arrays.ArrowExtensionArray(array)


def _categorical(array: Any, decode: Callable[[Any], Any] = to_values) -> pd.Categorical:
    """Each chunk has its own dictionary, and unlike categories these may hold nulls and repeats."""
    position: dict[Any, int] = {}
    codes = [np.empty(0, dtype=np.intp)]
    for chunk in getattr(array, "chunks", [array]):
        lookup = [
            -1 if pd.isna(label) else position.setdefault(label, len(position))
            for label in pd.Series(decode(chunk.dictionary)).tolist()
        ]
        indices = chunk.indices.cast("int64").fill_null(-1).to_numpy()
        codes.append(np.array([*lookup, -1])[indices])
    return pd.Categorical.from_codes(np.concatenate(codes), list(position), array.type.ordered)


def _periods(ordinals: Any, frequency: str) -> Any:
    frequency = re.sub(r"(?<![-A-Z])[AHTSLUN]\b", lambda old: _FREQUENCIES[old[0]], frequency)
    values = np.array(ordinals.fill_null(pd.NaT.value).to_numpy(zero_copy_only=False))
    return pd.arrays.PeriodArray(values, dtype=pd.PeriodDtype(frequency))


def _intervals(ends: Any, closed: Any) -> Any:
    return pd.arrays.IntervalArray.from_arrays(*map(to_values, ends.flatten()), closed=closed)


# pandas' own types: the setting that each has, and what makes its values from those stored.
_EXTENSIONS: dict[str, tuple[str, Callable[[Any, Any], Any]]] = {
    "pandas.period": ("freq", _periods),
    "pandas.interval": ("closed", _intervals),
}


def _enum_levels(listed: bytes) -> list[str]:
    """polars writes each level of an Enum as its length in bytes, a semicolon, and the bytes."""
    levels, at = [], 0
    while at < len(listed):
        start = listed.index(b";", at) + 1
        at = start + int(listed[at : start - 1])
        levels.append(listed[start:at].decode())
    return levels
