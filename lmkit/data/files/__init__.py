"""Read tables from files as people save them, whole or in chunks."""

from __future__ import annotations

import itertools
import os
import re
import shutil
import tempfile
import weakref
from collections.abc import Mapping, Sequence
from typing import IO, Any

import pandas as pd

from lmkit.data.files.base import TableFile, joined
from lmkit.data.files.columnar import FeatherFile, ParquetFile
from lmkit.data.files.delimited import DelimitedFile
from lmkit.data.files.folders import files_in
from lmkit.data.files.labelled import ReadStatFile, StataFile
from lmkit.data.files.options import Options, checked
from lmkit.data.files.partitions import partition_keys, stacked_parts
from lmkit.data.files.rdata import RFile
from lmkit.data.files.source import Contents, Source, explained
from lmkit.data.files.workbooks import SheetFile
from lmkit.data.memory import check_fits, within_memory
from lmkit.data.provenance import NOTHING_EXPECTED, Expected, ReadWarning
from lmkit.errors import DataError, LmkitError, check_count, held_warnings, listing
from lmkit.limits import usable_memory
from lmkit.settings import options as settings

__all__ = ["TableFile", "open_file", "read_table", "read_with_warnings", "too_large"]

# How each kind of file starts.
_KINDS = re.compile(
    rb"(?P<parquet>PAR1[\x00-\x08\x15-\x1f])"
    rb"|(?P<feather>ARROW1\0\0|FEA1\0\0\0\0|\xff\xff\xff\xff)"
    rb"|(?P<excel>PK\x03\x04|\xd0\xcf\x11\xe0)"
    rb"|(?P<stata><stata_dta>|[\x66-\x73][\x01\x02]\x01[\x00\x01])"
    rb"|(?P<r>RD[ABX][23]\r?\n[ABX]\r?\n|[BX]\n[\0\2\3]\0\0|A\r?\n[23]\r?\n\d{6}\r?\n1(31840|97888))"
    rb"|(?P<sav>\$FL[23]@\(#\))|(?P<por>.{40}ASCII SPSS PORT FILE)"
    rb"|(?P<sas7bdat>\0{12}\xc2\xea\x81\x60)|(?P<xport>HEADER RECORD\*{7}LIB)",
    re.DOTALL,
)
# The kinds that each value of the option `format` stands for, with the likeliest first.
_FORMATS = {"spss": ("sav", "por"), "sas": ("sas7bdat", "xport")}
# No text file grows by more than this when it is loaded. Columnar and compressed files can.
_MOST_GROWTH = 1_000
# Reading a table takes about twice its size, and the user has other things in memory.
_SHARE = 0.25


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
    """Read a table from a file. What is left as None is found from the file.

    It may be delimited text, Parquet, Feather, a workbook, or from Stata, SPSS, SAS or R.

    Args:
        source: A path, "-" for standard input, or an open file. It may be compressed. A
            folder stands for all the files in it, as parts of one table.
        format: "text", "parquet", "feather", "excel" (any workbook), "stata", "spss", "sas" or "r".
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
        sheet: The name of a workbook's sheet or of a data frame in .RData, or its position from 0.

    Examples:
        >>> import io
        >>> read_table(io.StringIO("x;y\\n1,5;a\\n2,25;b\\n"))["x"].tolist()
        [1.5, 2.25]
    """
    given = {name: value for name, value in locals().items() if name != "source"}
    return read_with_warnings(source, **given)[0]


def read_with_warnings(
    source: str | os.PathLike[str] | IO[Any], expected: Expected = NOTHING_EXPECTED, **options: Any
) -> tuple[pd.DataFrame, list[ReadWarning]]:
    """What `read_table` returns, and the warnings that it gave, for a summary to repeat."""
    if isinstance(source, str | os.PathLike) and os.path.isdir(os.path.expanduser(source)):
        with within_memory(f"'{source}'"):
            return _read_folder(os.path.expanduser(source), checked(options), expected)
    chosen, held = checked(options), Source(source)
    held.hold()
    with within_memory(held.name):
        file = _opened(held, chosen, expected)
        check_fits(held.name, file.loaded_size())
        return file.read(), file.warnings


def open_file(
    source: str | os.PathLike[str] | IO[Any], expected: Expected = NOTHING_EXPECTED, **options: Any
) -> TableFile:
    """Look at the head of a file, to read it in chunks. The options are those of `read_table`."""
    chosen = checked(options)
    return _opened(Source(source), chosen, expected)


def too_large(path: str | os.PathLike[str]) -> bool:
    """Whether the table in a file or a folder would take more than `options.max_table_bytes`."""
    given = os.path.expanduser(path)
    if not (os.path.isfile(given) or os.path.isdir(given)):
        return False
    limit = settings.max_table_bytes
    if limit is None:
        limit = int(_SHARE * usable_memory())
    check_count("lmkit.options.max_table_bytes", limit, 0)
    paths = files_in(given) if os.path.isdir(given) else [os.fspath(path)]
    sizes = itertools.accumulate(_loaded_size(each, limit // len(paths)) for each in paths)
    return any(size > limit for size in sizes)


def _loaded_size(path: str, limit: int) -> int:
    """Roughly the bytes that a file's table would take, or less if they are surely within `limit`.

    A format that can only be read whole counts as zero, since a scan of it would save nothing.
    """
    source = Source(path)
    contents = Contents(source)
    with explained(source.name), contents.stack:
        kind = _kind(contents, None)
    small = (source.size or 0) * _MOST_GROWTH <= limit and kind not in ("parquet", "feather")
    if (small and not contents.packed) or kind in ("excel", "r"):
        return 0
    with held_warnings():  # they are given when it is read
        return _opened(source, Options(), Expected()).loaded_size()


def _read_folder(
    folder: str, options: Options, expected: Expected
) -> tuple[pd.DataFrame, list[ReadWarning]]:
    """The rows of all the files in a folder, with a column for each key of its partitions."""
    paths, tables, said, precedents = files_in(folder), list[Any](), [], dict[str, Any]()
    first = _opened(Source(paths[0]), options, expected)
    keys, size = partition_keys(paths, folder, first.schema, options), 0
    for at, path in enumerate(paths):
        file = _opened(Source(path), options, expected) if at else first
        file.add_partition({name: values[at] for name, values in keys.items()})
        if differing := sorted(set(file.names) ^ set(first.names)):
            raise DataError(
                f"Only one of '{paths[0]}' and '{path}' has {listing(differing, 3)}. Name one "
                "file, or a folder whose files are parts of one table."
            )
        check_fits(f"'{folder}'", size := size + file.loaded_size())
        file.follow(precedents)
        tables.append(joined(list(file.tables(first.names))))
        precedents |= file.precedents()
        said += file.warnings
    with explained(f"'{folder}'"):
        return first.provenance().attached_to(stacked_parts(tables)), said


def _kind(contents: Contents, format: str | None) -> str:
    found = _KINDS.match(contents.stream.peek())
    kind = str(found.lastgroup) if found else "text"
    allowed = _FORMATS.get(format or kind, (format or kind,))
    return kind if kind in allowed else allowed[0]


def _opened(source: Source, options: Options, expected: Expected) -> TableFile:
    contents = Contents(source)
    with contents.stack:
        with explained(source.name):
            kind = _kind(contents, options.format)
        if kind == "text":
            if options.sheet is not None:
                raise LmkitError(f"{source.name} is text, and has no sheets. Leave out ⟦sheet=⟧.")
            return DelimitedFile(source, contents, options, expected)
        if source.once or contents.packed:
            file = _opened(_copied(source, contents), options, expected)
            file.once = source.once
            return file
    if kind == "excel":
        return SheetFile(source, options, expected)
    if kind == "r":
        options.refuse_for("a file from R", "sheet", "encoding")
        return RFile(source, options)
    if kind in (*_FORMATS["spss"], *_FORMATS["sas"]):
        options.refuse_for("a file from SPSS or SAS", "encoding")
        return ReadStatFile(source, kind, options.encoding)
    options.refuse_for(f"a {kind.title()} file")
    if kind == "stata":
        return StataFile(source)
    return ParquetFile(source) if kind == "parquet" else FeatherFile(source)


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
