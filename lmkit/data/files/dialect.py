"""Find where rows and cells end in delimited text, quotes considered."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lmkit.data.files.decoding import LONGEST_ROW, Piece, count_lines
from lmkit.data.files.options import WHITESPACE
from lmkit.errors import DataError


class Record(NamedTuple):
    """A row of a file, split in Python: for the head, and for rows that pyarrow refuses."""

    line: int
    text: str
    cells: list[str]


@dataclass(frozen=True)
class Dialect:
    """How cells are separated and quoted. `escaped` is R's way of writing a quote: \\"."""

    separator: str
    quote: str = '"'
    escaped: bool = False
    comment: str | None = None

    @property
    def _breaks(self) -> str:
        return " \t" if self.separator == WHITESPACE else re.escape(self.separator)

    @property
    def _opening(self) -> str:
        """A quote opens a cell only at its start, so 5" is five inches."""
        return f"(?<![^{self._breaks}\n]) *+{self.quote}" if self.quote else "(?!)"

    @property
    def quoted(self) -> str:
        """The pattern of a quoted cell."""
        quote = self.quote or '"'
        return f"{self._opening}(?:[^{quote}]++|{quote}{quote})*+{quote}"

    @property
    def _row(self) -> str:
        cell = f"(?:{self.quoted}|(?!{self._opening}))[^{self._breaks}\n]*+"
        remark = f"{re.escape(self.comment)}[^\n]*+\n|" if self.comment else ""
        return f"(?:{remark}{cell}(?:[{self._breaks}]{cell})*+\n)"

    def records(self, text: str, line: int = 1) -> Iterator[Record]:
        """Split lines into cells without their quotes and padding. An open quote is plain text."""
        row, at = re.compile(self._row), 0
        while at < len(text):
            end = text.find("\n", at) + 1 or len(text)
            if self.quote and self.quote in text[at:end] and (whole := row.match(text, at)):
                end = whole.end()
            yield Record(line, text[at:end], self._cells(text[at:end].rstrip("\r\n")))
            line, at = line + text.count("\n", at, end), end

    def _cells(self, row: str) -> list[str]:
        spaced = self.separator == WHITESPACE
        if not self.quote or self.quote not in row:
            cells = re.findall("[^ \t]+", row) if spaced else row.split(self.separator)
            return [cell.strip() for cell in cells]
        pattern = f"(?<![^{self._breaks}])({self.quoted})?([^{self._breaks}]*)"
        return [
            (inside.strip()[1:-1].replace(2 * self.quote, self.quote) + after).strip()
            for inside, after in re.findall(pattern, row)
            if inside or after or not spaced
        ]

    def blocks(self, pieces: Iterable[Piece], name: str) -> Iterator[Piece]:
        """Cut the pieces where rows end, and spell them as pyarrow expects."""
        held = b""
        for piece in pieces:
            data = piece.data.replace(b'\\"', b'""') if self.escaped else piece.data
            if held:
                lines = count_lines(held)
                piece = piece._replace(line=piece.line - lines, lines=piece.lines + lines)
                data, held = held + data, b""
            if not self._plainly_quoted(data):
                rows = re.match(f"{self._row}*+".encode(), data)
                end = rows.end() if rows else 0
                data, held = data[:end], data[end:]
                piece = piece._replace(lines=count_lines(data))
                if held and (piece.last or len(held) > LONGEST_ROW):
                    raise DataError(
                        f"A quote in the row on line {piece.line + piece.lines:,} of {name} is "
                        "never closed. Close or remove it, or pass ⟦quote=''⟧ if quotes are text."
                    )
                if self.separator != WHITESPACE and f" {self.quote}".encode() in data:
                    data = re.sub(self.quoted.encode(), lambda cell: cell[0].lstrip(), data)
            yield piece._replace(data=data)

    def _plainly_quoted(self, data: bytes) -> bool:
        """Whether quotes pair up, each pair opening a cell or doubling a quote."""
        if not self.quote or self.quote.encode() not in data:
            return True
        codes = np.frombuffer(data, np.uint8)
        quotes = np.flatnonzero(codes == ord(self.quote))
        allowed = np.zeros(256, dtype=bool)
        allowed[list(f"{self.separator}\n{self.quote}".encode())] = True
        # Before the first byte comes the last, which is a line feed.
        return len(quotes) % 2 == 0 and bool(allowed[codes[quotes[::2] - 1]].all())

    def single_spaced(self, data: bytes) -> bytes:
        """Put one space between the cells of a table that is aligned with spaces."""
        gaps = b"  ", b"\t", b"\n ", b" \n", b" \r"
        if data[:1] != b" " and not any(gap in data for gap in gaps):
            return data
        parts = [data]
        if self.quote and self.quote.encode() in data:
            parts = re.split(f"({self.quoted.replace(' *+', '')})".encode(), data)
        for at in range(0, len(parts), 2):
            part = parts[at].replace(b"\t", b" ")
            while b"  " in part:
                part = part.replace(b"  ", b" ")
            parts[at] = part.replace(b"\n ", b"\n").replace(b" \n", b"\n").replace(b" \r", b"\r")
        return b"".join(parts).lstrip(b" ")
