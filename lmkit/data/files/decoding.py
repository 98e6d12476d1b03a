"""Turn a stream of bytes into pieces of UTF-8 that end where lines do."""

from __future__ import annotations

import codecs
import re
import unicodedata
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from lmkit.data.files.source import Contents, Source, explained
from lmkit.errors import DataError

HEAD_BYTES = 1 << 20
PIECE_BYTES = _USUAL_PIECE = 1 << 23
LONGEST_ROW = 1 << 26
_HEAD_LINES = 20
# Each column of a piece has a fixed cost, so long lines get pieces of up to so many times the size.
_PIECE_LINES, _MOST_STRETCH = 250, 4
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Western words seldom have three accents running, and words of other scripts nearly always do.
_OTHER_SCRIPT = re.compile(rb"[\xa1-\xff]{3}|[\x81\x8d\x8f\x90\x9d]|[a-z][\x80-\x89\xb3\xb9][a-z]")
_UTF8_ACCENT = re.compile(rb"\xc3[\xa0-\xbf]")

Tell = Callable[[object, str], None]


class Piece(NamedTuple):
    """Whole lines of a file."""

    data: bytes
    line: int  # the number of the first
    lines: int
    position: int  # how many stored bytes have been read
    last: bool


def count_lines(data: bytes) -> int:
    """The number of line feeds. NumPy is several times as quick as bytes.count."""
    codes, step = np.frombuffer(data, np.uint8), 1 << 18
    parts = (codes[at : at + step] for at in range(0, len(data), step))
    return sum(int(np.count_nonzero(part == 10)) for part in parts)


class Decoder:
    """Reads text in the encoding that is given or marked, or else UTF-8 or Windows-1252.

    The choice between those two waits for the first byte that is not ASCII.
    """

    def __init__(self, source: Source, encoding: str | None, tell: Tell) -> None:
        self._name, self._tell = source.name, tell
        self._encoding = "utf-8" if source.decoded else encoding and codecs.lookup(encoding).name
        self._line = 1

    def pieces(self, contents: Contents) -> Iterator[Piece]:
        """The text in pieces, of which the first is the head. There is at least one."""
        stream = contents.stream
        with explained(self._name):
            declared = self._encoding or _marked(stream.peek())
        recoded = declared not in (None, "utf-8")
        decoder = codecs.getincrementaldecoder(str(declared))() if recoded else None
        rest, last, first, size = b"", False, True, HEAD_BYTES
        while not last:
            with explained(self._name):
                data = stream.read(size)
            last = len(data) < size
            if decoder:
                data = self._transcoded(decoder, data, last, rest, str(declared))
            end = len(data) if last else data.rfind(b"\n") + 1 or data.rfind(b"\r", 0, -1) + 1
            short = first and len(rest) < PIECE_BYTES
            few = short and len((rest + data).splitlines()) < _HEAD_LINES
            if not last and (few or not end):
                rest += data
                if len(rest) > LONGEST_ROW:
                    raise DataError(
                        f"Line {self._line:,} of {self._name} never ends. Is it a table?"
                    )
                continue
            whole, rest = b"".join([rest, memoryview(data)[:end]]), data[end:]
            whole = self._cleaned(whole, first, last, recoded)
            lines = count_lines(whole)
            yield Piece(whole, self._line, lines, contents.position, last)
            self._line, first = self._line + lines, False
            wanted = _PIECE_LINES * len(whole) // max(lines, 1)
            size = PIECE_BYTES * min(1 + wanted // _USUAL_PIECE, _MOST_STRETCH)

    def _cleaned(self, data: bytes, first: bool, last: bool, decoded: bool) -> bytes:
        if first and data.startswith(codecs.BOM_UTF8):
            data, self._encoding = data[3:].removeprefix(codecs.BOM_UTF8), "utf-8"
        if last:
            data = data.rstrip(b"\x1a\0")  # DOS marks the end of a file, and tape pads it
            data += b"" if data.endswith(b"\n") else b"\n"
        if b"\r" in data and _has_lone_return(data):
            data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        if (at := data.find(b"\0")) >= 0:
            raise DataError(
                f"{self._name} is not text: line {self._line_of(data, at):,} has a zero byte. "
                "Save it as CSV, Parquet, .xlsx or .dta, or give its ⟦encoding=⟧."
            )
        if data.isascii():
            return data
        # macOS may store an accent apart from its letter, which would make a level of its own.
        return unicodedata.normalize("NFC", data.decode() if decoded else self._text(data)).encode()

    def _text(self, data: bytes) -> str:
        if self._encoding != "cp1252":
            try:
                text = data.decode()
            except UnicodeDecodeError as error:
                before = data[: data.rfind(b"\n", 0, error.start) + 1]
                if self._encoding or not before.isascii() or _UTF8_ACCENT.search(data):
                    raise self._undecodable(self._line_of(data, error.start), "UTF-8") from None
            else:
                self._encoding = "utf-8"
                return text
        self._encoding = "cp1252"
        text = data.decode("cp1252", "replace")
        if "\ufffd" in text:
            raise self._undecodable(self._line_of(data, text.index("\ufffd")), "UTF-8 or cp1252")
        if odd := _OTHER_SCRIPT.search(data) or _UTF8_ACCENT.search(data):
            shown = text[max(odd.start() - 5, 0) : odd.end() + 5]
            self._tell(
                "encoding",
                f"the text is not UTF-8, and was read as Windows-1252, which gives {shown!r} on "
                f"line {self._line_of(data, odd.start()):,}. If that is wrong, give ⟦encoding=⟧.",
            )
        return text

    def _transcoded(
        self, decoder: codecs.IncrementalDecoder, data: bytes, last: bool, rest: bytes, name: str
    ) -> bytes:
        try:
            return decoder.decode(data, last).encode()
        except UnicodeError as error:
            before = (rest + data[: getattr(error, "start", 0)]).count(b"\n")
            raise self._undecodable(self._line + before, name) from None

    def _line_of(self, data: bytes, at: int) -> int:
        return self._line + data.count(b"\n", 0, at)

    def _undecodable(self, line: int, encoding: str) -> DataError:
        return DataError(
            f"Line {line:,} of {self._name} is not {encoding} text. "
            "Give its encoding, such as ⟦encoding='cp1250'⟧, or save it all as UTF-8."
        )


def _marked(start: bytes) -> str | None:
    """The wide encoding that a byte-order mark, or the zero bytes in ASCII letters, show."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) <= len(start) / 32:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _has_lone_return(data: bytes) -> bool:
    codes = np.frombuffer(data, np.uint8)
    return data.endswith(b"\r") or bool((codes[np.flatnonzero(codes[:-1] == 13) + 1] != 10).any())
