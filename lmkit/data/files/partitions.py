"""A table that is stored as many files, in folders such as year=2024/region=north."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Sequence
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd

from lmkit.data import chunks
from lmkit.data.arrow import arrow_series, pandas_columns
from lmkit.data.columns import Column, Dates, Factor, Logical
from lmkit.data.convert import to_column
from lmkit.data.files.base import joined, narrowed
from lmkit.data.files.options import Options
from lmkit.data.files.readings import INTEGER, TEXT, Reader
from lmkit.errors import DataError

_NULL = "__HIVE_DEFAULT_PARTITION__"


def partition_keys(
    paths: Sequence[str], root: str, schema: Any, options: Options
) -> dict[str, Any]:
    """For each key in the folders below `root`, an Arrow array with its value for each file.

    A key is text if pandas recorded it so in the files' `schema`, if it has leading zeros, or if
    two of its spellings would be one value, as 1.1 and 1.10 would.
    """
    import pyarrow as pa
    import pyarrow.compute as pc

    folders = (os.path.relpath(path, root).split(os.sep)[:-1] for path in paths)
    pairs = [dict(part.split("=", 1) for part in parts if "=" in part[1:]) for parts in folders]
    described, keys = {} if schema is None else pandas_columns(schema), {}
    for key in dict.fromkeys(key for each in pairs for key in each):
        for path in (path for path, each in zip(paths, pairs) if key not in each):
            raise DataError(
                f"'{path}' is in no folder {key}=..., as the other files are. Move it, or leave it "
                "out."
            )
        name = unquote(key)
        spelt = [None if each[key] == _NULL else unquote(each[key]) for each in pairs]
        cells, own = pa.array(spelt, pa.string()), described.get(name, {})
        text = own.get("pandas_type") == "unicode" or own.get("numpy_type") in ("str", "string")
        text = text or pc.any(pc.match_substring_regex(cells, r"^0\d+$")).as_py()
        demanded = {name: options.types[name]} if name in options.types else {}
        reader = Reader(Options(decimal=".", thousands="", na=(), types=demanded))
        reading = TEXT if text and not demanded else reader.choose(name, cells).reading
        values = reader.values(cells, reading)[0]
        if len(values.unique()) < len(cells.unique()) and not demanded:
            keys[name] = cells
        else:
            keys[name] = narrowed(values) if reading == INTEGER else values
    return keys


def stacked_parts(tables: Sequence[Any]) -> pd.DataFrame:
    """One table from an Arrow table for each file, with the levels and kinds that a scan gives."""
    # pandas' metadata describes every column, so it is parsed once and not carried with each.
    described = [pandas_columns(table.schema) for table in tables]
    bare, names = [table.replace_schema_metadata() for table in tables], tables[0].column_names
    return pd.DataFrame(
        {n: _stacked(n, [each.select([n]) for each in bare], described) for n in names}
    )


def _stacked(name: str, parts: list[Any], described: list[dict[str, Any]]) -> Any:
    import pyarrow as pa

    # Arrow would read every part by the first one's metadata, which may hold an Enum's levels.
    fields = [part.schema.field(0) for part in parts]
    alike = all((field.metadata or {}) == (fields[0].metadata or {}) for field in fields)
    if alike and not any(pa.types.is_dictionary(field.type) for field in fields):
        with contextlib.suppress(pa.ArrowException):  # such as text after a blank part of doubles
            return arrow_series(joined(parts), described[0])
    each, end = [], 0
    for part, own in zip(parts, described):
        start, end = end, end + len(part)
        column = to_column(arrow_series(part, own), name)
        each.append(chunks.Chunk({name: column}, pd.RangeIndex(start, end)))
    return _values(chunks.joined(each).column(name))


def _values(column: Column) -> Any:
    if isinstance(column, Factor):
        values = pd.Categorical.from_codes(column.codes, list(column.labels), column.ordered)
        return np.asarray(values) if column.text else values
    if isinstance(column, Logical):
        return pd.array(column.values, "boolean")
    if isinstance(column, Dates):
        return np.rint(column.values * 86_400e6).astype("datetime64[us]")
    return column
