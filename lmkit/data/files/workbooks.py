"""A sheet of a workbook. Its header is found as in text, and its cells keep their types."""

from __future__ import annotations

import contextlib
import csv
import dataclasses
import datetime
import io
import re
import unicodedata
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from lmkit.data.files import doubts
from lmkit.data.files.base import LoadedFile, narrowed
from lmkit.data.files.layout import sniff
from lmkit.data.files.options import Options, chosen_part
from lmkit.data.files.readings import TEXT, Choice, Reader, Reading, first, without
from lmkit.data.files.source import Source, explained, library
from lmkit.data.provenance import Expected, Provenance
from lmkit.errors import DataError

Rows = list[list[Any]]
# A sheet's title, whether it is visible, and a function that reads its rows.
Sheet = tuple[str, bool, Callable[[], Any]]
# How Office Open XML spells a character that XML cannot hold, such as a carriage return.
_ESCAPE = re.compile(r"_x(00[01][0-9A-Fa-f])_")
_HEAD_ROWS = 2_000
_KINDS = {bool: "logical", float: "number", int: "number", datetime.datetime: "date", str: "text"}
# Fewer distinct whole numbers than this, stored as text, are as likely to be codes.
_MANY = 10


class SheetFile(LoadedFile):
    """The sheet that `sheet` names, or else the first visible one that holds a table."""

    def __init__(self, source: Source, options: Options, xlsx: bool, expected: Expected) -> None:
        super().__init__(source)
        import pyarrow as pa

        self._options, self._expected = options, expected
        book = _xlsx_sheets if xlsx else _other_sheets
        with explained(source.name), source.opened() as file, book(file, source.name) as sheets:
            rows = _chosen_rows(sheets, options.sheet, source.name)
        head = io.StringIO()
        shown = (map(_spelling, row) for row in rows[: (options.skip or 0) + _HEAD_ROWS])
        csv.writer(head, lineterminator="\n").writerows(shown)
        plain = dataclasses.replace(options, separator=",", quote='"')
        self._layout = layout = sniff(head.getvalue(), plain, source.name, self._tell)
        self._lines = [line for line, row in enumerate(rows, 1) if self._is_row(line, row)]
        body = [rows[line - 1] for line in self._lines]
        self._check_total(body)
        columns = {name: [row[at] for row in body] for at, name in enumerate(layout.names)}
        if layout.row_names:
            self._row_names = list(map(_spelling, columns.pop(layout.names[0])))
        blank = [n for n in layout.unnamed if all(cell is None for cell in columns.get(n, ()))]
        self.names = [name for name in columns if name not in blank]
        if not self.names:
            raise DataError(f"{source.name} has no columns. Check its header and ⟦sheet=⟧.")
        self._check_names(list(options.types))
        self._table = pa.table({name: self._array(name, columns[name]) for name in self.names})

    def provenance(self) -> Provenance:
        return Provenance(unnamed=tuple(n for n in self._layout.unnamed if n in self.names))

    def _is_row(self, line: int, row: list[Any]) -> bool:
        if line <= self._layout.skipped or all(cell is None for cell in row):
            return False
        if isinstance(row[0], str) and row[0][0] == self._options.comment:
            return False
        header = self._layout.header
        if len(header) > 1 and all(_spelling(cell) == name for cell, name in zip(row, header)):
            self._tell("second header", doubts.second_header(line))
            return False
        return True

    def _check_total(self, body: Rows) -> None:
        label = next((cell for cell in body[-1] if cell is not None), None) if body else None
        total = isinstance(label, str) and doubts.TOTAL.fullmatch(label)
        if total and not any(label in row for row in body[:-1]):  # or else it is a level
            self._tell("total", doubts.total(self._lines[-1], str(label)))

    def _array(self, name: str, values: Sequence[Any]) -> Any:
        """Cells of one type are taken as they are. Only text that lies among them is parsed."""
        import pyarrow as pa
        import pyarrow.compute as pc

        options, demanded = self._options, self._options.types.get(name)
        gaps = options.gaps if options.na is not None else ("#N/A",)
        values = [None if cell is None or _spelling(cell) in gaps else cell for cell in values]
        cells = pa.array([None if v is None else _spelling(v) for v in values], pa.string())
        known_text = name.casefold() in map(str.casefold, self._expected.text)
        if demanded == "text" or (known_text and not demanded):
            return cells
        kinds = [_KINDS[type(cell)] for cell in values if cell is not None]
        typed = [kind for kind in kinds if kind != "text"]
        if not (typed or demanded):
            return self._text(name, cells)
        kind = demanded or max(set(typed), key=typed.count)
        own = pa.array([_KINDS.get(type(cell)) == kind for cell in values], pa.bool_())
        text = pa.array([cell if isinstance(cell, str) else None for cell in values], pa.string())
        text = without(text, options.value_gaps)
        reader = self._reader(dataclasses.replace(options, types={name: kind}))
        choice = reader.choose(name, text)
        # The reading that suits most of the text, to blame the cell that it does not suit.
        readings = reader.candidates(name) if choice.reading == TEXT else [choice.reading]
        parsed = min((reader.values(text, one)[0] for one in readings), key=lambda a: a.null_count)
        kept = [cell if _KINDS.get(type(cell)) == kind else None for cell in values]
        kept = [float(cell) if type(cell) is int else cell for cell in kept]
        merged = pc.if_else(own, pa.array(kept, parsed.type), parsed)
        strays = pc.and_(merged.is_null(), without(cells, options.value_gaps).is_valid())
        if choice.doubt is not None:
            message = f"{doubts.ambiguity(name, cells, choice.doubt, self._line)}."
        elif (row := first(strays)) is not None:
            message = doubts.misfit(name, cells, row, self._line, Reading(kind))
        else:
            if text.null_count < len(text):
                self._caution(reader, name, text, choice)
            whole = kind == "number" and pc.all(pc.equal(merged, pc.floor(merged))).as_py()
            return narrowed(merged) if whole else merged
        if demanded:
            raise DataError(f"In {self._source.name}, {message}")
        # Levels such as 1, 2, 3 and 4+ leave many cells over, and stray cells few.
        if choice.doubt is not None or pc.sum(strays).as_py() <= max(1, len(kinds) // 10):
            self._tell(name, f"{message} For now it was read as text.", name)
        return without(cells, options.gaps)

    def _reader(self, options: Options) -> Reader:
        return Reader(options, options.decimal, fitted=self._expected)

    def _line(self, row: int) -> int:
        return self._lines[row]

    def _caution(self, reader: Reader, name: str, text: Any, choice: Choice) -> None:
        reader = dataclasses.replace(reader, options=self._options)
        if message := doubts.caution(reader, name, text, choice, self._line, commas=True):
            self._tell(name, message, name)

    def _text(self, name: str, cells: Any) -> Any:
        """A column of text stays text, unless an option or a fitted model says how to read it."""
        import pyarrow as pa
        import pyarrow.compute as pc

        options, reader = self._options, self._reader(self._options)
        if cells.null_count == len(cells):
            return pa.nulls(len(cells))
        reading = reader.choose(name, without(cells, options.gaps)).reading
        said = options.day_first if reading.kind == "date" else options.decimal or options.thousands
        if reading.style and said is not None:
            return reader.values(cells, reading)[0]
        if reading.kind in ("number", "date"):
            codes = pc.any(pc.match_substring_regex(cells, r"^0\d+$")).as_py()
            if not codes and (reading.style or len(cells.unique()) >= _MANY):
                row = first(cells.is_valid()) or 0
                self._tell(name, doubts.stored_as_text(name, cells, row, self._line, reading), name)
        elif options.na is None and (at := first(pc.equal(cells, "NA"))) is not None:
            self._tell(name, doubts.stored_na(name, cells, at, self._line), name)
        return cells


@contextlib.contextmanager
def _xlsx_sheets(file: Any, name: str) -> Iterator[list[Sheet]]:
    openpyxl = library("openpyxl", "openpyxl", "excel", f"{name} is an Excel workbook")

    def reader(sheet: Any) -> Callable[[], Any]:
        sheet.reset_dimensions()  # some programs record a wrong size
        return lambda: sheet.iter_rows(values_only=True)

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # of styles that it does not keep
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        with contextlib.closing(book):
            yield [(s.title, s.sheet_state == "visible", reader(s)) for s in book.worksheets]


@contextlib.contextmanager
def _other_sheets(file: Any, name: str) -> Iterator[list[Sheet]]:
    what = f"{name} is an .xls, .xlsb or .ods workbook"
    calamine = library("python_calamine", "python-calamine", "excel", what)

    def reader(title: str) -> Callable[[], Any]:
        return lambda: book.get_sheet_by_name(title).to_python(skip_empty_area=False)

    try:
        book = calamine.CalamineWorkbook.from_filelike(file)
    except calamine.CalamineError as error:
        raise DataError(
            f"{name} cannot be read as a workbook: {error}. If it has a password, save it without."
        ) from None
    yield [
        (sheet.name, sheet.visible == calamine.SheetVisibleEnum.Visible, reader(sheet.name))
        for sheet in book.sheets_metadata
        if sheet.typ == calamine.SheetTypeEnum.WorkSheet
    ]


def _chosen_rows(sheets: list[Sheet], wanted: str | int | None, name: str) -> Rows:
    if wanted is not None:
        sheets = [sheets[chosen_part([title for title, _, _ in sheets], wanted, name, "sheet")]]
    found: Rows = []
    for read in (read for _, visible, read in sheets if visible or wanted is not None):
        rows = [list(map(_value, row)) for row in read()]
        for row in rows:
            while row and row[-1] is None:
                row.pop()
        # A sheet of notes seldom has two rows that each fill two cells.
        table = sum(len(row) - row.count(None) > 1 for row in rows[:_HEAD_ROWS]) > 1
        found = rows if table or not any(found) else found
        if table:
            break
    width = max(map(len, found), default=0)
    return [row + [None] * (width - len(row)) for row in found]


def _value(cell: Any) -> Any:
    """A cell as one of `_KINDS`. Times of day and durations are days, as the workbook has them."""
    match cell:
        case str():
            text = _ESCAPE.sub(lambda code: chr(int(code[1], 16)), cell)
            text = unicodedata.normalize("NFC", text)  # or one accent would make two levels
            return " ".join(text.splitlines()).replace("\0", "").strip() or None
        case datetime.timedelta():
            return cell / datetime.timedelta(days=1)
        case datetime.time():
            day = datetime.datetime.min
            return _value(day.combine(day, cell.replace(tzinfo=None)) - day)
        case datetime.date() if not isinstance(cell, datetime.datetime):
            return datetime.datetime(cell.year, cell.month, cell.day)
    return cell


def _spelling(cell: Any) -> str:
    """A cell as text: for a header, a level or a message."""
    if isinstance(cell, bool):
        return str(cell).upper()
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 2**53:
        return str(int(cell))
    if isinstance(cell, datetime.datetime):
        return str(cell).removesuffix(" 00:00:00")
    return "" if cell is None else str(cell)
