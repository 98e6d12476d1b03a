"""A table in delimited text, parsed block by block on a few threads."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import itertools
import weakref
from collections import Counter
from collections.abc import Generator, Iterator, Sequence
from typing import Any

import pandas as pd

from lmkit.data.arrow import arrow_frame
from lmkit.data.files import doubts
from lmkit.data.files.base import Batches, TableFile, narrowed, with_row_names
from lmkit.data.files.decoding import Decoder, Piece
from lmkit.data.files.layout import sniff
from lmkit.data.files.options import Options
from lmkit.data.files.parsing import Parsed, Parser
from lmkit.data.files.readings import COMMA, EMPTY, INTEGER, POINT, TEXT, Choice, Reader, Reading
from lmkit.data.files.source import Contents, Source
from lmkit.data.fold import in_order
from lmkit.data.provenance import Expected, Provenance
from lmkit.errors import DataError

# Each thread holds a block of text and its values, so this bounds the memory.
_MOST_THREADS = 6


class DelimitedFile(TableFile):
    """CSV, TSV and the like. The head fixes the layout, and suggests how to read each column."""

    def __init__(
        self, source: Source, contents: Contents, options: Options, expected: Expected
    ) -> None:
        super().__init__(source)
        pieces = Decoder(source, options.encoding, self._tell).pieces(contents)
        head = next(pieces)
        self._layout = layout = sniff(head.data.decode(), options, source.name, self._tell)
        blocks = self._rows(itertools.chain([head], pieces))
        self._head = next(blocks)
        self._pipe = None
        if self.once:
            stack = contents.stack.pop_all()
            self._pipe = (blocks, stack)
            weakref.finalize(self, stack.close)
        self._options = options
        separator = layout.dialect.separator
        self._reader = Reader(options, options.decimal, separator == ";", separator == ",")
        self._parser = Parser(source.name, layout, self._reader)
        self._cells = self._parser.parse(self._head, dict.fromkeys(layout.names, TEXT)).columns
        self._fields = layout.names[layout.row_names :]
        blank = {name for name in layout.unnamed if len(self._cells[name].drop_null()) == 0}
        self.names = [name for name in self._fields if name not in blank]
        if not self.names:
            raise DataError(f"{source.name} has no columns. Check its header and ⟦separator=⟧.")
        self._check_names(list(options.types))
        self.expect(expected)

    def expect(self, expected: Expected) -> None:
        text, given = {name.casefold() for name in expected.text}, self._reader.options
        known = {name: "text" for name in self._fields if name.casefold() in text}
        self._options = dataclasses.replace(given, types={**known, **given.types})
        reader = dataclasses.replace(self._reader, options=self._options, fitted=expected)
        self._parser = dataclasses.replace(self._parser, reader=reader)
        self._choices = self._first_choices()
        self._readings: dict[str, Reading] = {}

    def loaded_size(self) -> int:
        held = sum(
            self._cells[name].nbytes * (choice.reading == TEXT) + 8 * len(self._cells[name])
            for name, choice in self._choices.items()
        )
        heads = 1 if self._head.last else (self.size or 0) / max(self._head.position, 1)
        return int(held * heads)

    def provenance(self) -> Provenance:
        readings = {name: choice.reading for name, choice in self._choices.items()}
        styles = {reading.style for reading in (readings | self._readings).values()}
        marks, orders = styles & {".", ","}, styles & {"day", "month"}
        return Provenance(
            unnamed=tuple(self._layout.unnamed),
            decimal=marks.pop() if len(marks) == 1 else self._options.decimal,
            day_first="day" in orders if len(orders) == 1 else self._options.day_first,
        )

    def _first_choices(self) -> dict[str, Choice]:
        """Choose on the head. The columns that leave no doubt show the others' decimal mark."""
        reader = self._parser.reader
        wary = Reader(reader.options, reader.decimal, semicolons=True)
        choices = {name: wary.choose(name, self._cells[name]) for name in self._fields}
        self._shown = {one.reading.style for one in choices.values()} & {".", ","}
        if len(self._shown) == 1 and self._layout.dialect.separator not in self._shown:
            reader = dataclasses.replace(reader, decimal=min(self._shown))
            self._parser = dataclasses.replace(self._parser, reader=reader)
        doubted = [name for name, choice in choices.items() if choice.doubt is not None]
        choices |= {name: reader.choose(name, self._cells[name]) for name in doubted}
        # Those whose 1.234 has decimals only for want of any evidence.
        self._presumed = [] if self._shown else [n for n in doubted if choices[n].reading == POINT]
        return choices

    def _overturns(self, reading: Reading) -> bool:
        """Whether a column, read thus after the head, shows that a presumed mark was wrong."""
        return reading == COMMA and bool(self._presumed) and self._layout.dialect.separator != ","

    def follow(self, precedents: dict[str, Any]) -> None:
        """Alone, a file would take the F of M and F for FALSE, or the 01 of A and 01 for 1."""
        decimal = self._parser.reader.decimal
        for name in self._fields:
            reading, mark = precedents.get(name.casefold(), (None, None))
            other_marks = decimal and mark and decimal != mark
            if reading and not (reading.kind == "number" and other_marks):
                self._readings.setdefault(name, reading)

    def precedents(self) -> dict[str, Any]:
        folded = Counter(name.casefold() for name in self._fields)
        return {
            name.casefold(): (reading, self._parser.reader.decimal)
            for name, reading in self._readings.copy().items()
            if (reading == TEXT or reading.style) and folded[name.casefold()] == 1
        }

    def read(self) -> pd.DataFrame:
        import pyarrow as pa

        readings = {name: self._choices[name].reading for name in self._fields}
        # Doubt may be dispelled further down, so such columns are judged whole, as misfits are.
        again = {name for name, reading in readings.items() if reading == TEXT}
        if self._layout.row_names:
            readings[self._layout.names[0]] = TEXT
        parts, misfits = self._gathered(readings)
        if misfits:
            parts |= self._gathered(dict.fromkeys(misfits, TEXT))[0]
        sizes = [len(part) for part in next(iter(parts.values()))]
        line = functools.partial(self._line, sizes)
        columns = {name: _whole(parts[name]) for name in self._fields}
        judged = again | misfits if len(sizes) > 1 else set()
        choices = {name: self._parser.reader.choose(name, columns[name]) for name in judged}
        if any(self._overturns(choice.reading) for choice in choices.values()):
            reader = dataclasses.replace(self._parser.reader, decimal=",")
            self._parser = dataclasses.replace(self._parser, reader=reader)
            for name, cells in self._gathered(dict.fromkeys(self._presumed, TEXT))[0].items():
                columns[name] = _whole(cells)
                choices[name] = reader.choose(name, columns[name])
        elif not self._shown and len(marks := _marks(self._parser.reader, choices, columns)) == 1:
            reader = dataclasses.replace(self._parser.reader, decimal=marks.pop())
            if reader.decimal != self._layout.dialect.separator:
                choices = {name: reader.choose(name, columns[name]) for name in choices}
        for name in self._fields:
            if name in choices:
                readings[name] = self._accepted(name, columns[name], choices[name], line, True)
                columns[name] = self._parser.reader.values(columns[name], readings[name])[0]
            else:
                self._accepted(name, self._cells[name], self._choices[name], line, whole=True)
            if readings[name] == EMPTY and name in self._layout.unnamed:
                del columns[name]
            elif readings[name] == INTEGER:
                columns[name] = narrowed(columns[name])
        self._readings = readings
        table = pa.table(columns)
        self._check_case(table)
        frame = self.provenance().attached_to(arrow_frame(table, shared=False))
        if not self._layout.row_names:
            return frame
        return with_row_names(frame, _whole(parts[self._layout.names[0]]).to_pylist())

    def _gathered(self, readings: dict[str, Reading]) -> tuple[dict[str, list[Any]], set[str]]:
        parts: dict[str, list[Any]] = {name: [] for name in readings}
        misfits: set[str] = set()
        with contextlib.closing(self._parsed(readings := dict(readings))) as blocks:
            for parsed in blocks:
                misfits.update(parsed.misfits)
                readings.update(dict.fromkeys(parsed.misfits, TEXT))
                for name, column in parsed.columns.items():
                    parts[name].append(column)
        return parts, misfits

    def _line(self, sizes: Sequence[int], row: int) -> int:
        with contextlib.closing(self._blocks()) as blocks:
            for size, block in zip(sizes, blocks):
                if row < size:
                    return self._parser.line(block, row)
                row -= size
        raise DataError(f"{self._source.name} changed while it was read. Read it again.")

    def _accepted(
        self, name: str, cells: Any, choice: Choice, line: doubts.Line, whole: bool
    ) -> Reading:
        """Warn of what is doubtful in a choice, or refuse it. `whole` says all cells were seen."""
        reader, demanded = self._parser.reader, self._options.types.get(name)
        if choice.doubt is not None and (demanded or not whole):
            raise self._error(f"{doubts.ambiguity(name, cells, choice.doubt, line)}.")
        if demanded == "text":
            return TEXT
        if demanded and choice.reading == TEXT and (near := doubts.nearest(reader, name, cells)):
            raise self._error(doubts.misfit(name, cells, near[1], line, near[0]))
        commas = self._layout.dialect.separator == ","
        if message := doubts.caution(reader, name, cells, choice, line, commas):
            self._tell(name, message, name)
        return choice.reading

    def _error(self, message: str) -> DataError:
        return DataError(f"In {self._source.name}, {message}")

    def _batches(self, columns: list[str]) -> Batches:
        import pyarrow as pa

        line = functools.partial(self._parser.line, self._head)
        for name in columns:
            if name not in self._readings:
                cells, choice = self._cells[name], self._choices[name]
                self._readings[name] = self._accepted(name, cells, choice, line, self._head.last)
        if not self.once:
            self._look_ahead([name for name in columns if self._readings[name] == EMPTY])
        readings = {name: self._readings[name] for name in columns}
        with contextlib.closing(self._parsed(readings)) as blocks:
            for parsed in blocks:
                for name in parsed.misfits:
                    parsed.columns[name] = self._widened(name, parsed)
                    readings[name] = self._readings[name]
                for name, reading in readings.items():
                    if reading != EMPTY and pa.types.is_null(parsed.columns[name].type):
                        blank = parsed.columns[name].cast(pa.string())
                        parsed.columns[name] = self._parser.reader.values(blank, reading)[0]
                yield pa.table(parsed.columns), parsed.block.position

    def _look_ahead(self, names: list[str]) -> None:
        """Find the first values of columns that start empty, so that all chunks have one type."""
        if not names or self._head.last:
            return
        with contextlib.closing(self._parsed(dict.fromkeys(names, EMPTY))) as blocks:
            for parsed in blocks:
                for name in parsed.misfits:
                    if self._readings[name] == EMPTY:
                        self._widened(name, parsed)
                if all(self._readings[name] != EMPTY for name in names):
                    return

    def _widened(self, name: str, parsed: Parsed) -> Any:
        """Read cells in a way that leaves the values of the earlier blocks as they were."""
        reader, cells, reading = self._parser.reader, parsed.columns[name], self._readings[name]
        values, row = reader.values(cells, reading)
        if row is None:
            return values
        line = functools.partial(self._parser.line, parsed.block)
        choice = reader.choose(name, cells)
        wider = not reading.style and choice.reading.kind == reading.kind
        if reading == EMPTY or wider or (choice.doubt is not None and not reading.style):
            relied_on = not self._readings.keys().isdisjoint(self._presumed)
            if relied_on and self._overturns(choice.reading):
                raise self._error(doubts.late_mark(name, cells, line, self._presumed[0]))
            self._readings[name] = self._accepted(name, cells, choice, line, whole=False)
            return reader.values(cells, choice.reading)[0]
        if not reading.style:  # blame the cell that no wider reading suits, not the first decimal
            kin = [one for one in reader.candidates(name) if one.kind == reading.kind]
            row = max(reader.values(cells, one)[1] or 0 for one in kin)
        raise self._error(doubts.misfit(name, cells, row, line, reading))

    def _parsed(self, readings: dict[str, Reading]) -> Generator[Parsed, None, None]:
        """Parse the blocks a few ahead of the caller, who may change `readings` meanwhile."""
        import pyarrow as pa

        with contextlib.closing(self._blocks()) as blocks:
            tasks = ((block, dict(readings)) for block in blocks)
            threads = 1 if self._head.last else min(pa.cpu_count(), _MOST_THREADS)
            results = in_order(lambda task: self._parser.parse(*task), tasks, threads, threads + 1)
            with contextlib.closing(results):
                for parsed in results:
                    for topic, message in parsed.notes.items():
                        self._tell((topic,), message)
                    yield parsed

    def _blocks(self) -> Generator[Piece, None, None]:
        if self._pipe:
            blocks, stack = self._pipe
            with stack:
                yield self._head
                yield from blocks
            return
        contents = Contents(self._source)
        with contents.stack:
            decoder = Decoder(self._source, self._options.encoding, self._tell)
            yield from self._rows(decoder.pieces(contents))

    def _rows(self, pieces: Iterator[Piece]) -> Iterator[Piece]:
        """The blocks of whole rows that follow the header."""
        head, skipped = next(pieces), self._layout.skipped
        data = b"".join(head.data.split(b"\n", skipped)[skipped:])
        head = head._replace(data=data, line=skipped + 1, lines=head.lines - skipped)
        return self._layout.dialect.blocks(itertools.chain([head], pieces), self._source.name)


def _whole(parts: list[Any]) -> Any:
    """One column from its part in each block."""
    import pyarrow as pa

    chunks = (getattr(part, "chunks", [part]) or [pa.array([], part.type)] for part in parts)
    return pa.chunked_array([chunk for each in chunks for chunk in each])


def _marks(reader: Reader, choices: dict[str, Choice], columns: dict[str, Any]) -> set[str]:
    """The decimal marks of those columns that can be read in only one way."""
    wary = Reader(reader.options, semicolons=True)
    marked = (name for name, choice in choices.items() if choice.reading in (POINT, COMMA))
    return {wary.choose(name, columns[name]).reading.style for name in marked} & {".", ","}
