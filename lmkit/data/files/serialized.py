"""Parse what R's save() and saveRDS() write. Nothing in it is run.

The format is that of "R Internals", section 1.8. An object does not say how long it is, so every
kind must be understood, if only to find where the next one starts.
"""

from __future__ import annotations

import io
import struct
from collections.abc import Generator, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lmkit.arrays import Array
from lmkit.data.labels import number_text

NA_INTEGER = -(2**31)
# R's NA is the NaN that has 1954 in the low half of its bits.
_NA_PAYLOAD = 1954
_NA_REAL = np.array(0x7FF8 << 48 | _NA_PAYLOAD, np.uint64).view(np.float64)
# An object starts with an integer that holds its type in the low byte, and these flags.
_ATTRIBUTES, _TAG, _LATIN_1, _UTF_8 = 1 << 9, 1 << 10, 1 << 14, 1 << 15
_TYPES = {
    1: "symbol", 4: "environment", 9: "string", 10: "logical", 13: "integer", 14: "double",
    15: "complex", 16: "character", 19: "list", 20: "expression", 21: "bytecode", 22: "pointer",
    23: "weak reference", 24: "raw", 25: "S4", 238: "compact", 255: "reference",
    **dict.fromkeys((2, 3, 5, 6, 17), "pairs"),  # also functions, promises, calls and dots
    **dict.fromkeys((7, 8), "primitive"),
    **dict.fromkeys((247, 248, 249), "package"),  # and others that are saved by name alone
    **dict.fromkeys((0, 241, 242, 250, 251, 252, 253, 254), "constant"),  # NULL, .GlobalEnv, ...
}  # fmt: skip
_DTYPES = {"logical": "i4", "integer": "i4", "double": "f8", "complex": "c16", "raw": "u1"}
# The marks before a constant of byte code: more code, a call that is shared, a mention of such a
# call, and the cells of a call with and without attributes.
_CODE, _SHARED, _MENTION, _ATTRIBUTED, _CELLS = 21, 244, 243, (239, 240), (2, 6, 239, 240)

# A parse that yields the parse of each object inside it, and is sent that object.
_Parse = Generator[Any, Any, Any]


@dataclass
class Node:
    """An object of R.

    Attributes:
        values: Numbers are an array or a range. Text is str where its encoding is marked, and else
            bytes. Pairs are tuples of a name and a Node.
    """

    type: str
    values: Any = ()
    attributes: dict[Any, Node] = field(default_factory=dict)


@dataclass
class _Spellings:
    """R stores as.character(x) as the numbers x. `scipen` is how much longer fixed may be."""

    numbers: Node
    scipen: int

    def __len__(self) -> int:
        return len(self.numbers.values)

    def __iter__(self) -> Iterator[str | None]:
        if self.numbers.type != "double":
            return (None if each == NA_INTEGER else str(each) for each in self.numbers.values)
        values = np.array(self.numbers.values, np.float64)
        gaps = np.isnan(values) & (values.view(np.uint64).astype(np.uint32) == _NA_PAYLOAD)
        return (None if gap else self._spelt(value) for value, gap in zip(values.tolist(), gaps))

    def _spelt(self, value: float) -> str:
        short = number_text(value)
        fixed = np.format_float_positional(value, 15, fractional=False, trim="-")
        return fixed if "e" in short and len(fixed) <= len(short) + self.scipen else short


class Serialized:
    """The contents of a file.

    Attributes:
        objects: Those of a workspace by their names, or else the only one.
        encoding: That of the text which has no mark, if the file says.
        is_text: Whether it was saved with ascii=TRUE.
    """

    def __init__(self, data: bytes) -> None:
        self._file, self._size = io.BytesIO(data), len(data)
        self._referable: list[Node] = []
        if workspace := data.startswith(b"RD"):
            self._file.readline()
        style = self._file.readline(3).strip()
        self.is_text, self._order = style == b"A", ">" if style == b"X" else "<"
        if style not in (b"A", b"B", b"X") or (version := self._int()) not in (2, 3):
            raise ValueError("it is not in version 2 or 3 of R's format")
        self._numbers("i4", 2)  # the versions of R that wrote it and that can read it
        self.encoding = self._bytes(self._length()).decode() if version == 3 else None
        root = self._parsed()
        self.objects: dict[Any, Node] = dict(root.values) if workspace else {"": root}
        if self._file.read().strip():
            raise ValueError("more follows its end")

    def _parsed(self) -> Node:
        """A long formula nests deeper than Python may recurse, so the stack is a list."""
        stack, node = [self._object()], None
        while True:
            try:
                stack.append(stack[-1].send(node))
                node = None
            except StopIteration as finished:
                stack.pop()
                node = finished.value
                if not stack:
                    return finished.value

    def _object(self, flags: int | None = None) -> _Parse:
        flags = self._int() if flags is None else flags
        if flags & 255 not in _TYPES:
            raise ValueError(f"it holds an object of the unknown type {flags & 255}")
        node = Node(_TYPES[flags & 255])
        if node.type in ("symbol", "environment", "pointer", "weak reference", "package"):
            self._referable.append(node)
        match node.type:
            case "constant":
                return node
            case "reference":
                return self._referable[(flags >> 8 or self._int()) - 1]
            case "pairs":
                return (yield self._pairs(flags))
            case "compact":
                about, state = (yield self._object()), (yield self._object())
                node, flags = _expanded(about.values[0][1].values, state), _ATTRIBUTES
            case "environment":  # its lock, parent, variables and hash table
                self._int()
                for _ in range(3):
                    yield self._object()
                flags = _ATTRIBUTES
            case "pointer":
                yield self._object()
                yield self._object()
            case "bytecode":
                self._int()
                yield self._code(_CODE)
            case "list" | "expression":
                node.values = []
                for _ in range(self._length()):
                    node.values.append((yield self._object()))
            case _:
                node.values = self._flat(node.type, flags)
        if flags & _ATTRIBUTES:
            node.attributes = dict((yield self._object()).values)
        return node

    def _flat(self, type: str, flags: int) -> Any:
        """The values of an object that holds no others."""
        match type:
            case "symbol":
                return self._string(self._int())
            case "string" | "primitive":
                return self._string(flags)
            case "package" | "character":
                if type == "package":
                    self._int()
                return [self._string(self._int()) for _ in range(self._length())]
        return self._numbers(_DTYPES[type], self._length()) if type in _DTYPES else ()

    def _pairs(self, flags: int) -> _Parse:
        """A linked list, whose end may be an object of any type."""
        pairs = []
        while _TYPES.get(flags & 255) == "pairs":
            if flags & _ATTRIBUTES:
                yield self._object()
            name = (yield self._object()).values if flags & _TAG else None
            pairs.append((name, (yield self._object())))
            flags = self._int()
        end = yield self._object(flags)
        return Node("pairs", pairs if end.type == "constant" else [*pairs, (None, end)])

    def _code(self, mark: int) -> _Parse:
        """Pass over byte code or one of its constants."""
        if mark == _SHARED:
            _, mark = self._int(), self._int()
        if mark == _MENTION:
            self._int()
            return
        if mark in _ATTRIBUTED:
            yield self._object()
        yield self._object()  # the instructions, the name of a cell, or an ordinary constant
        for _ in range(self._length() if mark == _CODE else 2 if mark in _CELLS else 0):
            yield self._code(self._int())

    def _string(self, flags: int) -> str | bytes | None:
        if (size := self._int()) < 0:
            return None
        text = self._bytes(size)
        try:
            if flags & _LATIN_1:  # by which R means Windows-1252
                return text.decode("cp1252")
            return text.decode() if flags & _UTF_8 or text.isascii() else text
        except UnicodeDecodeError:
            return text

    def _length(self) -> int:
        if (length := self._int()) == -1:  # too long for one integer
            length = self._int() << 32 | self._int() % 2**32
        if not 0 <= length <= self._size - self._file.tell():
            raise EOFError("it is cut short")
        return length

    def _int(self) -> int:
        if self.is_text:
            return NA_INTEGER if (line := self._line()) == b"NA" else int(line)
        return struct.unpack(f"{self._order}i", self._bytes(4))[0]

    def _numbers(self, dtype: str, count: int) -> Array:
        if not self.is_text:
            stored = np.dtype(self._order + dtype)
            return np.frombuffer(self._bytes(count * stored.itemsize), stored).astype(dtype)
        if dtype == "i4":
            return np.array([self._int() for _ in range(count)], dtype)
        lines = [self._line().decode() for _ in range(2 * count if dtype == "c16" else count)]
        if dtype == "u1":
            return np.array([int(line, 16) for line in lines], dtype)
        reals = (
            _NA_REAL if n == "NA" else float.fromhex(n) if "x" in n else float(n) for n in lines
        )
        return np.fromiter(reals, np.float64).view(dtype)

    def _bytes(self, size: int) -> bytes:
        if self.is_text:  # escaped as in C
            text = self._line().replace(b"\\\\", b"\\134").replace(b"\\?", b"?")
            data = text.decode("unicode_escape").encode("latin-1")
        else:
            data = self._file.read(size)
        if len(data) != size:
            raise EOFError("it is cut short")
        return data

    def _line(self) -> bytes:
        if not (line := self._file.readline()):
            raise EOFError("it is cut short")
        return line.strip()


def _expanded(name: str, state: Node) -> Node:
    """A vector that R keeps in a compact form. A long one takes no memory until it is read."""
    if name in ("compact_intseq", "compact_realseq"):
        length, start, step = map(int, state.values)
        type = "integer" if name == "compact_intseq" else "double"
        return Node(type, range(start, start + length * step, step))
    if name == "deferred_string":
        (_, numbers), (_, scipen) = state.values
        return Node("character", _Spellings(numbers, int(scipen.values[0])))
    if name.startswith("wrap_"):
        return Node(state.values[0][1].type, state.values[0][1].values)
    return Node(name)
