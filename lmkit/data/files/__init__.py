"""Read tables from files as people save them, whole or in chunks."""

from __future__ import annotations

import dataclasses
import os
import re
import shutil
import tempfile
import weakref
from collections.abc import Mapping, Sequence
from typing import IO, Any

import pandas as pd

from lmkit.data.files.base import TableFile
from lmkit.data.files.delimited import DelimitedFile
from lmkit.data.files.excel import sheet_as_text
from lmkit.data.files.options import Options, checked
from lmkit.data.files.source import Contents, Source, explained
from lmkit.data.files.typed import ParquetFile, StataFile
from lmkit.errors import DataError, LmkitError, LmkitWarning

__all__ = ["TableFile", "open_file", "read_table", "read_with_warnings"]

_FORMATS = re.compile(
    rb"(?P<parquet>PAR1[\x00-\x08\x15-\x1f])|(?P<excel>PK\x03\x04)"
    rb"|(?P<stata><stata_dta>|[\x66-\x73][\x01\x02]\x01[\x00\x01])|(?P<xls>\xd0\xcf\x11\xe0)"
)


def read_table(
    source: str | os.PathLike[str] | IO[Any],
    *,
    format: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    quote: str = '"',
    comment: str | None = None,
    skip: int | None = None,
    header: bool | None = None,
    row_names: bool | None = None,
    ragged: str = "raise",
    decimal: str | None = None,
    thousands: str | None = None,
    day_first: bool | None = None,
    na: str | Sequence[str] | None = None,
    types: Mapping[str, str] | None = None,
    sheet: str | int | None = None,
) -> pd.DataFrame:
    """Read delimited text, Parquet, Excel or Stata. What is left as None is found from the file.

    Args:
        source: A path, "-" for standard input, or an open file. It may be compressed.
        format: "text", "parquet", "excel" or "stata".
        encoding: The name of a Python codec.
        separator: The character between cells. " " is any run of spaces and tabs.
        quote: The character around cells, or "" if there is none.
        comment: Lines that start with this character are left out.
        skip: The number of lines above the header.
        header: False if there is none. The columns are then V1, V2 and so on.
        row_names: Whether the first cell of a row is its name.
        ragged: "raise" refuses a row of another length, "fill" pads a short one with missing
            values, and "skip" leaves it out.
        decimal: "." or ",".
        thousands: ",", ".", " ", "'", or "" if digits are never grouped.
        day_first: Whether 01/02/2024 is in February.
        na: The cells that mean missing, in place of the usual ones. A blank always does.
        types: For some columns, "number", "text", "date" or "logical".
        sheet: The name of a workbook's sheet, or its position from 0.
    """
    given = {name: value for name, value in locals().items() if name != "source"}
    return read_with_warnings(source, **given)[0]


def read_with_warnings(
    source: str | os.PathLike[str] | IO[Any], **options: Any
) -> tuple[pd.DataFrame, list[LmkitWarning]]:
    """What `read_table` returns, and the warnings that it gave, for a summary to repeat."""
    chosen, held = checked(options), Source(source)
    held.hold()
    file = _opened(held, chosen)
    return file.read(), file.warnings


def open_file(source: str | os.PathLike[str] | IO[Any], **options: Any) -> TableFile:
    """Look at the head of a file, to read it in chunks. The options are those of `read_table`."""
    chosen = checked(options)
    return _opened(Source(source), chosen)


def _opened(source: Source, options: Options) -> TableFile:
    with explained(source.name):
        contents = Contents(source)
    with contents.stack:
        with explained(source.name):
            found = _FORMATS.match(contents.stream.peek())
        kind = options.format or (found.lastgroup if found else "text")
        if kind == "text":
            if options.sheet is not None:
                raise LmkitError(f"{source.name} is text, and has no sheets. Leave out sheet=.")
            return DelimitedFile(source, contents, options)
        if kind == "xls":
            raise DataError(
                f"{source.name} is an old or encrypted Excel workbook. Save it as .xlsx or CSV."
            )
        if source.once or contents.packed:
            copy = _copied(source, contents)
            file = _opened(copy, options)
            file.once = source.once
            return file
    if kind == "excel":
        text = sheet_as_text(source, options.sheet)
        plain = {"format": "text", "sheet": None, "separator": ",", "quote": '"', "encoding": None}
        return _opened(text, dataclasses.replace(options, **plain))  # type: ignore[arg-type]
    options.refuse_for(f"a {str(kind).title()} file")
    return ParquetFile(source) if kind == "parquet" else StataFile(source)


def _copied(source: Source, contents: Contents) -> Source:
    """Put on disk a format that is read out of order, when it is piped or compressed."""
    with explained(source.name):
        file = tempfile.TemporaryFile()  # noqa: SIM115
        try:
            shutil.copyfileobj(contents.stream, file)
        except BaseException:
            file.close()
            raise
    file.seek(0)
    copy = Source(file)
    copy.name = source.name
    weakref.finalize(copy, file.close)
    return copy
