"""The filled cells of each kind of workbook. A stray cell costs no more than any other."""

from __future__ import annotations

import contextlib
import datetime
import functools
import io
import itertools
import re
import struct
import unicodedata
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from importlib.util import find_spec
from typing import Any
from xml.etree import ElementTree

import pandas as pd

from lmkit.data.files.source import library
from lmkit.errors import DataError, LmkitWarning, warn

# The cells of a row, by their columns from 0.
Row = dict[int, Any]
# Each row with the line that it starts on, and the number of lines that it fills.
Runs = Iterable[tuple[int, int, Row]]
# A sheet's title, whether it is visible, and a function that reads its rows.
Sheet = tuple[str, bool, Callable[[], Runs]]

_MOST_CELLS = 50_000_000
# How Office Open XML spells a character that XML cannot hold, such as a carriage return.
_ESCAPE = re.compile(r"_x(00[01][0-9A-Fa-f])_")
# What a number's format shows as it stands: quoted and escaped text, padding, colours and locales.
_LITERAL = re.compile(r'"[^"]*"|[\\_*].|\[(?![hms]+\])[^\]]*\]|general|e[-+]|[ap]m?/[ap]m?')
# Built-in formats are known by number. Those from 27 to 36 and from 50 vary with the language.
_DATE_FORMATS = {*range(14, 18), 22, *range(27, 32), 36, *range(50, 55), 57, 58}
_TABLE, _OFFICE, _TEXT, _STYLE = (
    f"{{urn:oasis:names:tc:opendocument:xmlns:{part}:1.0}}"
    for part in ("table", "office", "text", "style")
)
_DURATION = re.compile(r"(-?)P(?:0Y)?(?:0M)?(?:(\d+)D)?T?(?:(-?\d+)H)?(?:(\d+)M)?(?:([\d.]+)S)?")
# The record of an .xlsb sheet that gives its first and last rows and columns.
_EXTENT = re.compile(rb"\x94\x01\x10(.{16})", re.DOTALL)


def opened_sheets(file: Any, name: str) -> contextlib.AbstractContextManager[list[Sheet]]:
    """The sheets of a workbook of any kind."""
    data = io.BytesIO(file.read())
    if not data.getvalue().startswith(b"PK"):
        if "EncryptedPackage".encode("utf-16-le") in data.getvalue():
            raise DataError(f"{name} has a password. Save it without.")
        # The extra once brought only calamine, so an older installation may lack xlrd.
        older = not find_spec("xlrd") and find_spec("python_calamine")
        return _by_calamine(data, None, name) if older else _xls(data, name)
    members = zipfile.ZipFile(data).namelist()
    if "xl/workbook.bin" in members:
        return _by_calamine(data, _unstyled(data, name), name)
    return _ods(data, name) if "content.xml" in members else _xlsx(data, name)


def check_cells(name: str, rows: int, columns: int) -> None:
    """Refuse a sheet that is too large, before it is laid out."""
    if rows * columns > _MOST_CELLS:
        raise DataError(
            f"{name} has a sheet of at least {rows:,} rows by {columns:,} columns, and the limit "
            f"is {_MOST_CELLS:,} cells. Delete any stray cells, or save the table as CSV."
        )


@contextlib.contextmanager
def _xlsx(data: io.BytesIO, name: str) -> Iterator[list[Sheet]]:
    openpyxl = library("openpyxl", "openpyxl", "excel", f"{name} is an Excel workbook")

    def value(cell: Any) -> Any:
        if cell.data_type == "n" and _shows_date(cell.style_array.numFmtId, cell.number_format):
            return _date(cell.value, book.epoch.year == 1904)
        return _plain(cell.value)

    def runs(sheet: Any) -> Runs:
        sheet.reset_dimensions()  # some programs record a wrong size
        for line, cells in enumerate(sheet.iter_rows(), 1):
            yield line, 1, {at: value(c) for at, c in enumerate(cells) if c.value is not None}

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # of styles that it does not keep
        book = openpyxl.load_workbook(data, read_only=True, data_only=True)
        # openpyxl would make a date of a time that is negative or over 24 hours.
        book._date_formats = set()
        with contextlib.closing(book):
            if not book.worksheets:
                raise DataError(
                    f"{name} has no sheet that can be read. If it was saved as Strict Open XML, "
                    "save it as an ordinary Excel workbook."
                )
            yield [
                (sheet.title, sheet.sheet_state == "visible", functools.partial(runs, sheet))
                for sheet in book.worksheets
            ]


@contextlib.contextmanager
def _xls(data: io.BytesIO, name: str) -> Iterator[list[Sheet]]:
    xlrd = library("xlrd", "xlrd", "excel", f"{name} is an .xls workbook")

    def value(cell: Any) -> Any:
        if cell.ctype in (xlrd.XL_CELL_NUMBER, xlrd.XL_CELL_DATE):
            key = book.xf_list[cell.xf_index].format_key
            dated = _shows_date(key, book.format_map[key].format_str)
            return _date(cell.value, bool(book.datemode)) if dated else cell.value
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        return None if cell.ctype == xlrd.XL_CELL_ERROR else _plain(cell.value)

    def runs(sheet: Any) -> Runs:
        for line, cells in enumerate(sheet.get_rows(), 1):
            yield line, 1, dict(enumerate(map(value, cells)))

    try:
        book = xlrd.open_workbook(
            file_contents=data.getvalue(),
            logfile=io.StringIO(),
            formatting_info=True,
            ragged_rows=True,
        )
    except xlrd.XLRDError as error:
        raise _unreadable(name, error) from None
    yield [(s.name, not s.visibility, functools.partial(runs, s)) for s in book.sheets()]


def _unstyled(data: io.BytesIO, name: str) -> io.BytesIO:
    """An .xlsb workbook without its formats, in which a time is the number that was stored."""
    with zipfile.ZipFile(data) as archive, zipfile.ZipFile(bare := io.BytesIO(), "w") as copy:
        for member in set(archive.namelist()) - {"xl/styles.bin"}:
            copy.writestr(member, content := archive.read(member))
            # calamine lays out the whole rectangle, and ends the process if that fails.
            if member.startswith("xl/worksheets/") and (extent := _EXTENT.search(content[:1024])):
                _, rows, _, columns = (last + 1 for last in struct.unpack("<4I", extent[1]))
                check_cells(name, rows, columns)
    return bare


@contextlib.contextmanager
def _by_calamine(data: io.BytesIO, bare: io.BytesIO | None, name: str) -> Iterator[list[Sheet]]:
    """It drops the sign of a time of day, so such a cell is taken from the `bare` workbook."""
    calamine = library("python_calamine", "python-calamine", "excel", f"{name} is a workbook")

    def runs(title: str) -> Runs:
        shown, stored = (b.get_sheet_by_name(title).to_python(False) for b in (book, unstyled))
        if bare is None and any(type(cell) is datetime.time for row in shown for cell in row):
            lost = f"Any negative times in {name} lose their sign. To keep it: pip install xlrd"
            warn(LmkitWarning(lost))
        for line, (cells, numbers) in enumerate(zip(shown, stored), 1):
            values = (n if type(cell) is datetime.time else cell for cell, n in zip(cells, numbers))
            yield line, 1, dict(enumerate(map(_plain, values)))

    try:
        book, unstyled = (
            calamine.CalamineWorkbook.from_filelike(io.BytesIO(each.getvalue()))
            for each in (data, bare or data)
        )
    except calamine.CalamineError as error:
        raise _unreadable(name, error) from None
    yield [
        (s.name, s.visible == calamine.SheetVisibleEnum.Visible, functools.partial(runs, s.name))
        for s in book.sheets_metadata
        if s.typ == calamine.SheetTypeEnum.WorkSheet
    ]


@contextlib.contextmanager
def _ods(data: io.BytesIO, name: str) -> Iterator[list[Sheet]]:
    """calamine would lay out the whole rectangle, and give a duration of a day or more as text."""
    sheets: list[Sheet] = []
    hidden, runs, line = set(), list[tuple[int, int, Row]](), 1
    with zipfile.ZipFile(data) as archive, archive.open("content.xml") as content:
        try:
            for _, element in ElementTree.iterparse(content):
                if element.find(f"{_STYLE}table-properties[@{_TABLE}display='false']") is not None:
                    hidden.add(element.get(f"{_STYLE}name"))
                elif element.tag == f"{_TABLE}table-row":
                    count = int(element.get(f"{_TABLE}number-rows-repeated", 1))
                    runs.append((line, count, _ods_row(element)))
                    line += count
                    element.clear()
                elif element.tag == f"{_TABLE}table":
                    visible = element.get(f"{_TABLE}style-name") not in hidden
                    sheets.append((element.get(f"{_TABLE}name", ""), visible, runs.copy))
                    runs, line = [], 1
        except ElementTree.ParseError as error:
            raise _unreadable(name, error) from None
    yield sheets


def _ods_row(element: Any) -> Row:
    row: Row = {}
    start = 0
    for cell in element:
        end = start + int(cell.get(f"{_TABLE}number-columns-repeated", 1))
        if (value := _ods_value(cell)) is not None:
            if end > 2**14:
                raise ValueError("a row has more cells than a spreadsheet can hold")
            row.update(zip(range(start, end), itertools.repeat(value)))
        start = end
    return row


def _ods_value(cell: Any) -> Any:
    # LibreOffice marks an error in an attribute of its own, and calls it a string or zero.
    if any(key.endswith("}value-type") and kind == "error" for key, kind in cell.items()):
        return None
    match cell.get(f"{_OFFICE}value-type"):
        case "float" | "percentage" | "currency":
            return float(cell.get(f"{_OFFICE}value"))
        case "boolean":
            return cell.get(f"{_OFFICE}boolean-value").lower() in ("true", "1")
        case "date":
            moment = pd.Timestamp(cell.get(f"{_OFFICE}date-value"))
            return (moment.tz_convert(None) if moment.tz else moment).to_pydatetime(warn=False)
        case "time" if parts := _DURATION.fullmatch(cell.get(f"{_OFFICE}time-value")):
            counts = (abs(float(count or 0)) for count in parts.groups()[1:])
            seconds = sum(n * unit for n, unit in zip(counts, (86_400, 3_600, 60, 1)))
            return (-seconds if "-" in parts[0] else seconds) / 86_400
    shown = "\n".join(map(_ods_text, cell.findall(f"{_TEXT}p")))
    return _plain(cell.get(f"{_OFFICE}string-value") or shown)


def _ods_text(element: Any) -> str:
    if element.tag in (f"{_TEXT}s", f"{_TEXT}tab", f"{_TEXT}line-break"):
        blank = "\t" if element.tag == f"{_TEXT}tab" else " "
        return blank * min(int(element.get(f"{_TEXT}c", 1)), 1_000)
    return (element.text or "") + "".join(_ods_text(part) + (part.tail or "") for part in element)


def _unreadable(name: str, error: Exception) -> DataError:
    return DataError(
        f"{name} cannot be read as a workbook: {error}. If it has a password, save it without."
    )


@functools.lru_cache(maxsize=1024)
def _shows_date(key: int, format: str | None) -> bool:
    """Whether a format shows a day, month or year. Beside hours or seconds, m is minutes."""
    codes = _LITERAL.sub("", (format or "").lower()).split(";")[0]
    if "[" in codes:  # elapsed time
        return False
    return key in _DATE_FORMATS or bool(re.search("[dy]|^[^hs]*m[^hs]*$", codes))


def _date(serial: float, from_1904: bool) -> Any:
    """Excel counts a 29 February 1900. A number beyond the calendar is an error cell."""
    if not from_1904 and 0 <= serial < 1:  # a time of day, before the first date
        return serial
    origin = (1904, 1, 1) if from_1904 else (1899, 12, 31 if 0 < serial < 60 else 30)
    try:
        return datetime.datetime(*origin) + datetime.timedelta(milliseconds=round(serial * 864e5))
    except OverflowError:
        return "#VALUE!"


def _plain(cell: Any) -> Any:
    """A cell as a logical, a number, a datetime or text. Times of day and durations are days."""
    match cell:
        case str():
            text = _ESCAPE.sub(lambda code: chr(int(code[1], 16)), cell)
            text = unicodedata.normalize("NFC", text)  # or one accent would make two levels
            return " ".join(text.splitlines()).replace("\0", "").strip() or None
        case datetime.timedelta():
            return cell / datetime.timedelta(days=1)
        case datetime.time():
            day = datetime.datetime.min
            return _plain(day.combine(day, cell.replace(tzinfo=None)) - day)
        case datetime.date() if not isinstance(cell, datetime.datetime):
            return datetime.datetime(cell.year, cell.month, cell.day)
    return cell
