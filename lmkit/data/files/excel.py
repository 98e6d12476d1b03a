"""Spell a sheet of a workbook as CSV, so that titles, gaps and types are treated as in text."""

from __future__ import annotations

import contextlib
import csv
import datetime
import io
import re
import warnings
from typing import Any

from lmkit.data.files.source import Source, explained
from lmkit.errors import DataError, listing, suggestion

# A row with two cells that hold something, which a sheet of notes seldom has.
_FILLED_ROW = re.compile(r'^,*+(?:"[^\n]*?"|[^,\n"]++),++[^,\n]', re.MULTILINE)


def sheet_as_text(source: Source, sheet: str | int | None) -> Source:
    """The sheet of that name or position, or else the first visible one that holds a table."""
    try:
        import openpyxl  # type: ignore[import-untyped, unused-ignore]
    except ImportError:
        raise DataError(
            f"{source.name} is an Excel workbook, and reading one needs openpyxl. "
            "Install it with: pip install openpyxl"
        ) from None
    with explained(source.name), source.opened() as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # of styles that it does not keep
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        with contextlib.closing(book):
            text = ""
            for candidate in map(_spelt, _sheets(book.worksheets, sheet, source.name)):
                if len(_FILLED_ROW.findall(candidate, 0, 1 << 20)) > 1:
                    text = candidate
                    break
                text = text if text.strip(',\n"') else candidate
    spelt = Source(io.BytesIO(text.encode()))
    spelt.name = source.name
    return spelt


def _sheets(sheets: list[Any], wanted: str | int | None, name: str) -> list[Any]:
    if wanted is None:
        return [sheet for sheet in sheets if sheet.sheet_state == "visible"]
    if found := [sheet for at, sheet in enumerate(sheets) if wanted in (at, sheet.title)]:
        return found
    titles = [sheet.title for sheet in sheets]
    hint = suggestion(str(wanted), titles) or f" It has {listing(titles)}, counted from 0."
    raise DataError(f"{name} has no sheet {wanted!r}.{hint}")


def _spelt(sheet: Any) -> str:
    sheet.reset_dimensions()  # some programs record a wrong size
    rows = [list(map(_cell, row)) for row in sheet.iter_rows(values_only=True)]
    for row in rows:
        while row and not row[-1]:
            row.pop()
    width = max(map(len, rows), default=0)
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(row + [""] * (width - len(row)) for row in rows)
    return text.getvalue()


def _cell(value: object) -> str:
    if isinstance(value, bool):
        value = str(value).upper()
    if isinstance(value, datetime.timedelta):
        value = value / datetime.timedelta(days=1)
    # A row stays on one line, so that the lines in messages are the rows of the sheet.
    return "" if value is None else " ".join(str(value).splitlines())
