"""A table in delimited text, parsed block by block on a few threads."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import itertools
import weakref
from collections import Counter, deque
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import pandas as pd

from lmkit.data.files import doubts
from lmkit.data.files.base import Batches, TableFile, to_frame
from lmkit.data.files.decoding import Decoder, Piece
from lmkit.data.files.layout import sniff
from lmkit.data.files.options import Options
from lmkit.data.files.parsing import Parsed, Parser
from lmkit.data.files.readings import EMPTY, INTEGER, TEXT, Choice, Reader, Reading
from lmkit.data.files.source import Contents, Source, explained
from lmkit.errors import DataError

# Each thread holds a block of text and its values, so this bounds the memory.
_MOST_THREADS = 6


class DelimitedFile(TableFile):
    """CSV, TSV and the like. The head fixes the layout, and suggests how to read each column."""

    def __init__(self, source: Source, contents: Contents, options: Options) -> None:
        super().__init__(source)
        self._options = options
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
        reader = Reader(options, options.decimal, layout.dialect.separator == ";")
        self._parser = Parser(source.name, layout, reader)
        self._cells = self._parser.parse(self._head, dict.fromkeys(layout.names, TEXT)).columns
        self._fields = layout.names[layout.row_names :]
        blank = {name for name in layout.unnamed if len(self._cells[name].drop_null()) == 0}
        self.names = [name for name in self._fields if name not in blank]
        if not self.names:
            raise DataError(f"{source.name} has no columns. Check its header and separator=.")
        self._check_names(list(options.types))
        self._choices = self._first_choices()
        self._readings: dict[str, Reading] = {}
        if self.size is not None:
            held = sum(
                cells.nbytes * (self._choices[name].reading == TEXT) + 8 * len(cells)
                for name, cells in self._cells.items()
                if name in self._choices
            )
            self.memory = int(held * (1 if head.last else self.size / max(head.position, 1)))

    def _first_choices(self) -> dict[str, Choice]:
        """Choose on the head. The columns that leave no doubt show the others' decimal mark."""
        reader = self._parser.reader
        wary = dataclasses.replace(reader, semicolons=True)
        choices = {name: wary.choose(name, self._cells[name]) for name in self._fields}
        marks = {one.reading.style for one in choices.values()} & {".", ","}
        if len(marks) == 1 and self._layout.dialect.separator not in marks:
            reader = dataclasses.replace(reader, decimal=marks.pop())
            self._parser = dataclasses.replace(self._parser, reader=reader)
        return {
            name: choice if choice.doubt is None else reader.choose(name, self._cells[name])
            for name, choice in choices.items()
        }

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
        columns = {}
        for name in self._fields:
            column = pa.chunked_array([chunk for part in parts[name] for chunk in _chunks(part)])
            if (name in again or name in misfits) and len(sizes) > 1:
                choice = self._parser.reader.choose(name, column)
                readings[name] = self._accepted(name, column, choice, line, whole=True)
                column = self._parser.reader.values(column, readings[name])[0]
            else:
                self._accepted(name, self._cells[name], self._choices[name], line, whole=True)
            if readings[name] != EMPTY or name not in self._layout.unnamed:
                columns[name] = _narrowed(column) if readings[name] == INTEGER else column
        table = pa.table(columns)
        self._check_case(table)
        frame = to_frame(table)
        if self._layout.row_names:
            labels = [label for part in parts[self._layout.names[0]] for label in part.to_pylist()]
            if any(label != str(number) for number, label in enumerate(labels, 1)):
                frame.index = pd.Index(labels)
        return frame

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
            self._tell(name, message)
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
            self._readings[name] = self._accepted(name, cells, choice, line, whole=False)
            return reader.values(cells, choice.reading)[0]
        if not reading.style:  # blame the cell that no wider reading suits, not the first decimal
            kin = [one for one in reader.candidates(name) if one.kind == reading.kind]
            row = max(reader.values(cells, one)[1] or 0 for one in kin)
        raise self._error(doubts.misfit(name, cells, row, line, reading))

    def _parsed(self, readings: dict[str, Reading]) -> Generator[Parsed, None, None]:
        """Parse the blocks a few ahead of the caller, who may change `readings` meanwhile."""
        import pyarrow as pa

        threads = min(pa.cpu_count(), _MOST_THREADS)
        pool = ThreadPoolExecutor(threads, "lmkit-reader")
        waiting: deque[Future[Parsed]] = deque()
        try:
            with contextlib.closing(self._blocks()) as blocks:
                for block in blocks:
                    if block.last and not waiting:
                        yield self._noted(self._parser.parse(block, readings))
                        continue
                    waiting.append(pool.submit(self._parser.parse, block, dict(readings)))
                    if len(waiting) > threads + 1:
                        yield self._noted(waiting.popleft().result())
            while waiting:
                yield self._noted(waiting.popleft().result())
        finally:
            pool.shutdown(cancel_futures=True)

    def _noted(self, parsed: Parsed) -> Parsed:
        for topic, message in parsed.notes.items():
            self._tell((topic,), message)
        return parsed

    def _blocks(self) -> Generator[Piece, None, None]:
        if self._pipe:
            blocks, stack = self._pipe
            with stack:
                yield self._head
                yield from blocks
            return
        with explained(self._source.name):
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


def _chunks(array: Any) -> list[Any]:
    import pyarrow as pa

    return getattr(array, "chunks", [array]) or [pa.array([], array.type)]


def _narrowed(column: Any) -> Any:
    """Whole numbers as integers, if none is missing or so large that it has been rounded."""
    import pyarrow as pa
    import pyarrow.compute as pc

    largest = pc.max(pc.abs(column)).as_py() or 0
    return column if column.null_count or largest >= 2**53 else column.cast(pa.int64())
