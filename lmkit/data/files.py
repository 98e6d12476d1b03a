"""Read a table from a file."""

from __future__ import annotations

import os
from typing import Any

import pandas as pd

from lmkit.errors import DataError, LmkitWarning, warn

_REMEDY = "Save it as comma-separated UTF-8 text with a header, or load it with pandas."
_OTHER_SEPARATORS = {";": "semicolons", "\t": "tabs", "|": "bars"}


def read_table(path: str | os.PathLike[str]) -> pd.DataFrame:
    """Read a UTF-8, comma-separated file with a header. NA and empty cells are missing."""
    import pyarrow as pa
    from pyarrow import csv

    gaps = csv.ConvertOptions(null_values=["", "NA"], strings_can_be_null=True)
    quoting = csv.ParseOptions(newlines_in_values=True)
    try:
        table = csv.read_csv(_source(path), convert_options=gaps, parse_options=quoting)
        _check_layout(table, path)
    except (pa.ArrowException, OSError, UnicodeError) as error:
        # The message quotes the file, which need not be text.
        cause = "".join(filter(str.isprintable, f"{error!s:.200}"))
        raise DataError(f"'{path}' cannot be read: {cause}. {_REMEDY}") from None
    _check_quotes(table, path)
    return table.to_pandas(date_as_object=False)


def _source(path: str | os.PathLike[str]) -> Any:
    import pyarrow as pa

    file = os.path.expanduser(path)
    if not os.path.exists(file):
        raise DataError(f"There is no file '{os.fspath(path):.300}'. Check the path.")
    if os.path.isdir(file):
        raise DataError(f"'{path}' is a folder. Name a CSV file in it.")
    if os.path.isfile(file):
        return file
    with open(file, "rb") as pipe:  # pyarrow cannot open what it cannot seek in
        return pa.BufferReader(pipe.read())


def _check_layout(table: Any, path: object) -> None:
    import pyarrow as pa

    for field in table.schema:
        if pa.types.is_binary(field.type):  # pyarrow keeps what is not UTF-8 as bytes
            raise DataError(f"The column '{field.name}' of '{path}' is not UTF-8. {_REMEDY}")
    for separator, called in _OTHER_SEPARATORS.items():
        if table.num_columns == 1 and separator in table.column_names[0]:
            raise DataError(f"The columns of '{path}' are separated by {called}. {_REMEDY}")


def _check_quotes(table: Any, path: object) -> None:
    """A quote that is never closed takes in the rows after it, and pyarrow says nothing."""
    import pyarrow as pa

    commas = max(table.num_columns - 1, 1)
    for name, column in zip(table.column_names, table.columns):
        if not pa.types.is_string(column.type) or not any(map(_has_line_break, column.chunks)):
            continue
        for row, cell in enumerate(column.to_pylist()):
            lines = (cell or "").splitlines()
            if len(lines) > 1 and cell.count(",") >= commas * (len(lines) - 1):
                warn(
                    LmkitWarning(
                        f"In '{path}', the cell of '{name}' in row {row} runs over {len(lines):,} "
                        f"lines that look like rows: {cell[:40]!r}. If they are, they were not "
                        "read. Close or remove the quote that opens it."
                    )
                )
                return


def _has_line_break(chunk: Any) -> bool:
    text = bytes(chunk.buffers()[2] or b"")
    return b"\n" in text or b"\r" in text
