"""Parse a block of whole rows: straight to values if it is clean, and else by way of text."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from lmkit.data.files import doubts
from lmkit.data.files.decoding import Piece
from lmkit.data.files.dialect import Record
from lmkit.data.files.layout import Layout, is_remark
from lmkit.data.files.options import WHITESPACE
from lmkit.data.files.readings import INTEGER, LOGICAL, TEXT, Reader, Reading, without
from lmkit.data.labels import FALSE, TRUE
from lmkit.errors import DataError, counted

# A name that might pass for a value of its own column.
_LIKE_VALUE = re.compile(r"[-+.\d]|(t|f|true|false|na|nan|null|inf)$", re.IGNORECASE)


@dataclass
class Parsed:
    """The columns of a block, and what the user should be told of it.

    Attributes:
        columns: Values, or cells for those in `misfits`.
        misfits: The columns that their reading does not suit.
    """

    block: Piece
    columns: dict[str, Any] = field(default_factory=dict)
    misfits: list[str] = field(default_factory=list)
    notes: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Parser:
    """Parses the blocks of one file. It changes nothing, so threads can share it."""

    name: str
    layout: Layout
    reader: Reader

    def parse(self, block: Piece, readings: Mapping[str, Reading]) -> Parsed:
        """Read those columns in those ways."""
        import pyarrow as pa
        import pyarrow.compute as pc

        parsed = Parsed(block)
        table = self._table(parsed, readings)
        returns_in_cells = len(table) < block.lines and b"\r" in block.data
        for name, reading in readings.items():
            column = table[name]
            if column.type == pa.string():
                cells = without(pc.utf8_trim_whitespace(column), self.reader.options.gaps)
                if reading == TEXT and returns_in_cells:
                    cells = pc.replace_substring(cells, "\r\n", "\n")
                column, misfit = self.reader.values(cells, reading)
                if misfit is not None:
                    column = cells
                    parsed.misfits.append(name)
            elif reading == INTEGER:
                column = column.cast(pa.float64(), safe=False)
            parsed.columns[name] = column
        if len(table) < block.lines:
            self._check_quotes(parsed)
        if block.last:
            self._check_total(parsed)
        return parsed

    def line(self, block: Piece, row: int) -> int:
        """The line of the file on which a row of a block starts."""
        return next(itertools.islice(self._rows(Parsed(block)), row, None)).line

    def _table(self, parsed: Parsed, readings: Mapping[str, Reading]) -> Any:
        import pyarrow as pa

        data, dialect = parsed.block.data, self.layout.dialect
        if dialect.separator == WHITESPACE:
            data = dialect.single_spaced(data)
        marks = [reading.style for reading in readings.values() if reading.kind == "number"]
        decimal = max(".,", key=marks.count)
        direct = {INTEGER: pa.int64(), LOGICAL: pa.bool_()}
        direct[Reading("number", decimal)] = pa.float64()
        if INTEGER in readings.values() and _has_hexadecimal(data):
            del direct[INTEGER]
        text = dict.fromkeys(readings, pa.string())
        typed = {name: direct.get(reading, pa.string()) for name, reading in readings.items()}
        if not (dialect.comment and dialect.comment.encode() in data):
            for types in [typed, text] if typed != text else [text]:
                try:
                    table = self._by_arrow(data, types, decimal)
                except pa.ArrowInvalid:
                    continue
                if self._has_only_rows(table, data):
                    return table
                break
        rows = [record.cells for record in self._rows(parsed)]
        places = {name: at for at, name in enumerate(self.layout.names) if name in readings}
        return pa.table(
            {name: pa.array([row[at] for row in rows], pa.string()) for name, at in places.items()}
        )

    def _by_arrow(self, data: bytes, types: dict[str, Any], decimal: str) -> Any:
        import pyarrow as pa
        from pyarrow import csv

        dialect = self.layout.dialect
        quoted = bool(dialect.quote) and dialect.quote.encode() in data
        step = len(data) + 1  # so that each column is one array, which pandas need not copy
        return csv.read_csv(
            pa.BufferReader(data),
            csv.ReadOptions(column_names=self.layout.names, use_threads=False, block_size=step),
            csv.ParseOptions(
                delimiter=dialect.separator,
                quote_char=quoted and dialect.quote,
                newlines_in_values=quoted,
            ),
            csv.ConvertOptions(
                check_utf8=False,
                column_types=types,
                include_columns=list(types),
                null_values=self.reader.options.value_gaps,
                true_values=TRUE,
                false_values=FALSE,
                decimal_point=decimal,
            ),
        )

    def _has_only_rows(self, table: Any, data: bytes) -> bool:
        """Whether pyarrow has surely not taken an empty row or a second header for a row."""
        import pyarrow as pa
        import pyarrow.compute as pc

        typed = [field.name for field in table.schema if field.type != pa.string()]
        header = max(self.layout.header, key=len, default="")
        if header and all(map(_LIKE_VALUE.match, typed)) and len(self.layout.names) > 1:
            cells = (re.escape(cell.encode()) for cell in self.layout.header if cell)
            if header.encode() in data and re.search(rb"[^\w\n]+".join(cells), data):
                return False
        if not all(table[name].null_count for name in typed):
            return True
        blank = rf"\n[ \t\xc2\xa0{re.escape(self.layout.dialect.separator)}\"']+\r?\n"
        whole = pa.array([b"\n" + data], pa.large_binary())
        return not pc.match_substring_regex(whole, blank)[0].as_py()

    def _rows(self, parsed: Parsed) -> Iterator[Record]:
        """The records that are rows, each with a cell for every column."""
        layout, ragged = self.layout, self.reader.options.ragged
        width, comment = len(layout.names), layout.dialect.comment
        for record in layout.dialect.records(parsed.block.data.decode(), parsed.block.line):
            cells = record.cells
            if not any(cells) or record.text[0] == comment:
                continue
            if width > 1 and [cells[0].lstrip("\ufeff").strip('"'), *cells[1:]] == layout.header:
                parsed.notes.setdefault("second header", doubts.second_header(record.line))
            elif len(cells) == width:
                yield record
            elif is_remark(record):
                continue
            elif not any(cells[width:]) and (len(cells) > width or ragged == "fill"):
                yield record._replace(cells=(cells + [""] * width)[:width])
            elif ragged != "skip":
                raise self._ragged(record)

    def _ragged(self, record: Record) -> DataError:
        names, count = self.layout.names, len(record.cells)
        if count < len(names):
            fault = f"it stops before '{names[count]}'"
            remedy = "⟦ragged='fill'⟧ or ⟦ragged='skip'⟧"
        else:
            fault, remedy = f"it goes on after '{names[-1]}'", "⟦ragged='skip'⟧"
        return DataError(
            f"Line {record.line:,} of {self.name} has {counted(count, 'cell')} where the table has "
            f"{counted(len(names), 'column')}, so {fault}: {record.text.strip()[:60]!r}. Correct "
            f"it, or pass {remedy}. If the columns are wrong, give ⟦separator=⟧ or ⟦skip=⟧."
        )

    def _check_total(self, parsed: Parsed) -> None:
        """A row of totals would be fitted as one more observation."""
        data, dialect = parsed.block.data, self.layout.dialect
        end = len(data.rstrip(f" \r\n{dialect.separator}".encode()))
        start = data.rfind(b"\n", 0, end) + 1
        for record in dialect.records(data[start:end].decode()):
            label = next(filter(None, record.cells), "")
            # A label that other rows have too is a level.
            if doubts.TOTAL.fullmatch(label) and data.find(label.encode(), 0, start) < 0:
                line = parsed.block.line + data.count(b"\n", 0, start)
                parsed.notes["total"] = doubts.total(line, label)

    def _check_quotes(self, parsed: Parsed) -> None:
        """Two stray quotes take in the rows between them, and the result is well formed."""
        dialect, data = self.layout.dialect, parsed.block.data
        if not dialect.quote or dialect.quote.encode() not in data:
            return
        separator, breaks = dialect.separator.encode(), max(len(self.layout.names) - 1, 1)
        for cell in re.finditer(dialect.quoted.encode(), data):
            lines = cell[0].count(b"\n")
            if lines and cell[0].count(separator) >= breaks * lines:
                line = parsed.block.line + data.count(b"\n", 0, cell.start())
                parsed.notes["quote"] = (
                    f"a quoted cell on line {line:,} runs over {lines + 1:,} lines that look like "
                    f"rows: {cell[0].decode()[:40]!r}. If they are, they were not read. Close or "
                    "remove the quote that opens it, or pass ⟦quote=''⟧."
                )
                return


def _has_hexadecimal(data: bytes) -> bool:
    """pyarrow would read 0x1F as an integer. The search for one letter is the quicker by far."""
    return any(mark[1:] in data and mark in data for mark in (b"0x", b"0X"))
