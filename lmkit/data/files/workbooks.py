"""A sheet of a workbook. Its header is found as in text, and its cells keep their types."""

from __future__ import annotations

import csv
import datetime
import io
import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from lmkit.data.files import doubts
from lmkit.data.files.base import LoadedFile, narrowed
from lmkit.data.files.layout import sniff
from lmkit.data.files.options import Options, chosen_part
from lmkit.data.files.readings import TEXT, Reader, Reading, first, without
from lmkit.data.files.sheets import Row, Runs, Sheet, check_cells, opened_sheets
from lmkit.data.files.source import Source, explained
from lmkit.data.provenance import Expected, Provenance
from lmkit.errors import DataError

# The rows that hold anything, by their lines from 1.
Rows = dict[int, Row]
_HEAD_ROWS = 1_100
_KINDS = {bool: "logical", float: "number", int: "number", datetime.datetime: "date", str: "text"}
# Fewer distinct whole numbers than this, stored as text, are as likely to be codes.
_MANY = 10


class SheetFile(LoadedFile):
    """The sheet that `sheet` names, or else the first visible one that holds a table."""

    def __init__(self, source: Source, options: Options, expected: Expected) -> None:
        super().__init__(source)
        import pyarrow as pa

        self._options, self._reader = options, Reader(options, options.decimal, fitted=expected)
        with (
            explained(source.name),
            source.opened() as file,
            opened_sheets(file, source.name) as sheets,
        ):
            rows = _chosen_rows(sheets, options.sheet, source.name)
        plain = replace(options, separator=",", quote='"')
        head = _head(rows, options.skip or 0)
        self._layout = layout = sniff(head, plain, source.name, self._tell)
        self._lines = [line for line, row in rows.items() if self._is_row(line, row)]
        body = [rows[line] for line in self._lines]
        self._check_total(body)
        used, unnamed = set[int]().union(*body), set(layout.unnamed)
        places = {n: at for at, n in enumerate(layout.names) if at in used or n not in unnamed}
        if layout.row_names:
            self._row_names = [_spelling(row.get(0)) for row in body]
            places.pop(layout.names[0], None)
        self.names = list(places)
        if not self.names:
            raise DataError(f"{source.name} has no columns. Check its header and ⟦sheet=⟧.")
        self._check_names(list(options.types))
        check_cells(source.name, len(body), len(places))
        self._table = pa.table(
            {name: self._array(name, [row.get(at) for row in body]) for name, at in places.items()}
        )

    def provenance(self) -> Provenance:
        return Provenance(unnamed=tuple(n for n in self._layout.unnamed if n in self.names))

    def _is_row(self, line: int, row: Row) -> bool:
        if line <= self._layout.skipped:
            return False
        if isinstance(row.get(0), str) and row[0][0] == self._options.comment:
            return False
        header = self._layout.header
        if len(header) > 1 and all(_spelling(row.get(at)) == n for at, n in enumerate(header)):
            self._tell("second header", doubts.second_header(line))
            return False
        return True

    def _check_total(self, body: list[Row]) -> None:
        label = next(iter(body[-1].values())) if body else None
        total = isinstance(label, str) and doubts.TOTAL.fullmatch(label)
        if total and not any(label in row.values() for row in body[:-1]):  # or else it is a level
            self._tell("total", doubts.total(self._lines[-1], str(label)))

    def _array(self, name: str, values: Sequence[Any]) -> Any:
        """Cells of one type are taken as they are. Only text that lies among them is parsed."""
        import pyarrow as pa
        import pyarrow.compute as pc

        options, demanded = self._options, self._options.types.get(name)
        gaps = options.gaps if options.na is not None else ("#N/A",)
        values = [None if cell is None or _spelling(cell) in gaps else cell for cell in values]
        cells = pa.array([None if v is None else _spelling(v) for v in values], pa.string())
        known_text = name.casefold() in map(str.casefold, self._reader.fitted.text)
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
        reader = replace(self._reader, options=replace(options, types={name: kind}))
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
                caution = doubts.caution(self._reader, name, text, choice, self._line, commas=True)
                if caution:
                    self._tell(name, caution, name)
            whole = kind == "number" and pc.all(pc.equal(merged, pc.floor(merged))).as_py()
            return narrowed(merged) if whole else merged
        if demanded:
            raise DataError(f"In {self._source.name}, {message}")
        # Levels such as 1, 2, 3 and 4+ leave many cells over, and stray cells few.
        if choice.doubt is not None or pc.sum(strays).as_py() <= max(1, len(kinds) // 10):
            self._tell(name, f"{message} For now it was read as text.", name)
        return without(cells, options.gaps)

    def _line(self, row: int) -> int:
        return self._lines[row]

    def _text(self, name: str, cells: Any) -> Any:
        """A column of text stays text, unless an option or a fitted model says how to read it."""
        import pyarrow as pa
        import pyarrow.compute as pc

        options, reader = self._options, self._reader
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


def _chosen_rows(sheets: list[Sheet], wanted: str | int | None, name: str) -> Rows:
    if wanted is not None:
        sheets = [sheets[chosen_part([title for title, _, _ in sheets], wanted, name, "sheet")]]
    chosen: Rows = {}
    for read in (read for _, visible, read in sheets if visible or wanted is not None):
        rows = _filled(read(), name)
        # A sheet of notes seldom has two rows that each fill two cells.
        table = sum(len(row) > 1 for row in itertools.islice(rows.values(), _HEAD_ROWS)) > 1
        chosen = rows if table or not chosen else chosen
        if table:
            break
    return chosen


def _filled(runs: Runs, name: str) -> Rows:
    """The rows that hold anything, within the limit on those rows times the columns in use."""
    rows: Rows = {}
    used: set[int] = set()
    for line, count, cells in runs:
        if row := {at: cell for at, cell in cells.items() if cell is not None}:
            used.update(row)
            check_cells(name, len(rows) + count, len(used))
            rows |= dict.fromkeys(range(line, line + count), row)
    return rows


def _head(rows: Rows, skip: int) -> str:
    """The first rows as text, each on the line that it has in the sheet."""
    below = ((line, row) for line, row in rows.items() if line > skip)
    shown = dict(itertools.islice(below, _HEAD_ROWS))
    width = max(map(max, rows.values()), default=-1) + 1
    writer, last = csv.writer(head := io.StringIO(), lineterminator="\n"), 0
    for line, row in shown.items():
        head.write("\n" * (line - last - 1))
        cells, last = [""] * width, line
        for at, cell in row.items():
            cells[at] = _spelling(cell)
        writer.writerow(cells)
    return head.getvalue()


def _spelling(cell: Any) -> str:
    """A cell as text: for a header, a level or a message."""
    if isinstance(cell, bool):
        return str(cell).upper()
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 2**53:
        return str(int(cell))
    if isinstance(cell, datetime.datetime):
        return str(cell).removesuffix(" 00:00:00")
    return "" if cell is None else str(cell)
