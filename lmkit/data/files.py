"""Read a table from a file."""

from __future__ import annotations

import os
from pathlib import Path

import pandas as pd

from lmkit.errors import DataError


def read_table(path: str | os.PathLike[str]) -> pd.DataFrame:
    """Read a UTF-8, comma-separated file with a header. NA and empty cells are missing."""
    import pyarrow as pa
    from pyarrow import csv

    file = Path(path).expanduser()
    if not file.is_file():
        raise DataError(f"There is no file '{path}'. Check the path.")
    gaps = csv.ConvertOptions(null_values=["", "NA"], strings_can_be_null=True)
    quoting = csv.ParseOptions(newlines_in_values=True)
    remedy = "Save it as comma-separated UTF-8 text with a header, or load it with pandas."
    try:
        table = csv.read_csv(file, convert_options=gaps, parse_options=quoting)
        # pyarrow keeps what is not UTF-8 as bytes.
        undecoded = [field.name for field in table.schema if pa.types.is_binary(field.type)]
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise DataError(f"'{path}' cannot be read: {error}. {remedy}") from None
    if undecoded:
        raise DataError(f"The column '{undecoded[0]}' of '{path}' is not UTF-8. {remedy}")
    return table.to_pandas(date_as_object=False)
