"""The tree of an R expression. Each node prints itself as R does, which gives R's names."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

from lmkit.data.labels import number_text
from lmkit.errors import FormulaError

CONSTANTS = {word: word for word in ("TRUE", "FALSE", "NULL", "NA", "NaN", "Inf")}
CONSTANTS |= {"True": "TRUE", "False": "FALSE", "None": "NULL"}
NAMESPACES = ("base", "stats", "splines", "MASS")
LAGS = ("l", "f", "d")
ESCAPES = {"n": "\n", "t": "\t", "r": "\r"}
_RESERVED = {*CONSTANTS, "if", "else", "repeat", "while", "function", "for", "in", "next", "break"}
_UNSPACED = {"/", "^", ":", "%%", "%/%"}


@dataclass(frozen=True)
class Node:
    """An expression. `start` is where it begins in the text that it was read from."""

    start: int = field(default=0, compare=False, kw_only=True)

    @cached_property
    def text(self) -> str:
        """The expression as R prints it."""
        return self.print()

    def print(self) -> str:
        raise NotImplementedError

    @property
    def children(self) -> tuple[Node, ...]:
        return ()

    def walk(self) -> Iterator[Node]:
        """This node and all beneath it, from left to right."""
        pending: list[Node] = [self]
        while pending:
            node = pending.pop()
            yield node
            pending.extend(reversed(node.children))

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The names of the columns and constants that the expression mentions."""
        return tuple(dict.fromkeys(node.name for node in self.walk() if isinstance(node, Name)))


@dataclass(frozen=True)
class Number(Node):
    value: float

    def print(self) -> str:
        # R stops at 15 digits. Going on where they differ keeps distinct numbers distinct.
        spellings = (number_text(self.value, digits) for digits in (15, 16, 17))
        return next(text for text in spellings if float(text) == self.value)


@dataclass(frozen=True)
class String(Node):
    value: str

    def print(self) -> str:
        return _quoted(self.value, '"')


@dataclass(frozen=True)
class Constant(Node):
    word: str

    def print(self) -> str:
        return self.word


@dataclass(frozen=True)
class Name(Node):
    name: str

    def print(self) -> str:
        return _identifier(self.name)


@dataclass(frozen=True)
class Qualified(Name):
    """A constant or a contrast with its package, such as `base::pi`."""

    def print(self) -> str:
        return self.name


@dataclass(frozen=True)
class Lag(Name):
    """A lag such as `l(x, 1)`, once the table has it as a column."""

    def print(self) -> str:
        return self.name


@dataclass(frozen=True)
class Dot(Node):
    """The `.` that stands for the other columns, or in an update for the old formula."""

    def print(self) -> str:
        return "."


@dataclass(frozen=True)
class Brackets(Node):
    inner: Node

    def print(self) -> str:
        return f"({self.inner.text})"

    @property
    def children(self) -> tuple[Node, ...]:
        return (self.inner,)


@dataclass(frozen=True)
class Unary(Node):
    operator: str
    operand: Node

    def print(self) -> str:
        return self.operator + self.operand.text

    @property
    def children(self) -> tuple[Node, ...]:
        return (self.operand,)


@dataclass(frozen=True)
class Chain(Node):
    """Operands joined from the left by operators of equal precedence.

    A flat chain keeps a sum of thousands of columns from being thousands of levels deep.
    """

    operands: tuple[Node, ...]
    operators: tuple[str, ...]

    def print(self) -> str:
        pieces = [self.operands[0].text]
        for operator, operand in self.links:
            pieces += [operator if operator in _UNSPACED else f" {operator} ", operand.text]
        return "".join(pieces)

    @property
    def links(self) -> Iterator[tuple[str, Node]]:
        """Each operator with the operand to its right."""
        return zip(self.operators, self.operands[1:])

    @property
    def children(self) -> tuple[Node, ...]:
        return self.operands


@dataclass(frozen=True)
class Call(Node):
    """A call, with a keyword or None for each argument."""

    function: str
    arguments: tuple[Node, ...]
    keywords: tuple[str | None, ...]

    def print(self) -> str:
        pieces = (
            argument.text if keyword is None else f"{_identifier(keyword)} = {argument.text}"
            for keyword, argument in zip(self.keywords, self.arguments)
        )
        namespace, _, name = self.function.partition("::")
        qualified = namespace in NAMESPACES and name and _identifier(name) == name
        return f"{self.function if qualified else _identifier(self.function)}({', '.join(pieces)})"

    @property
    def children(self) -> tuple[Node, ...]:
        return self.arguments


@dataclass(frozen=True)
class Subscript(Call):
    """`x[i]` or `x[, j]`, which as in R is a call of `[`. A blank is the constant ""."""

    def print(self) -> str:
        base, *positions = (argument.text for argument in self.arguments)
        return f"{base}[{', '.join(positions)}]"


def rewritten(node: Node, change: Callable[[Node, bool], Node], among_terms: bool = True) -> Node:
    """The tree with each node changed, from the leaves up. `change` hears if it is in no call."""
    inside = among_terms and not isinstance(node, Call)
    parts = tuple(rewritten(child, change, inside) for child in node.children)
    match node:
        case Brackets():
            node = replace(node, inner=parts[0])
        case Unary():
            node = replace(node, operand=parts[0])
        case Chain():
            node = replace(node, operands=parts)
        case Call():
            node = replace(node, arguments=parts)
    return change(node, among_terms)


def name_length(text: str, start: int) -> int:
    """How many characters from `start` on could be part of a bare name, in any script."""
    end = start
    while end < len(text) and (text[end] == "." or f"a{text[end]}".isidentifier()):
        end += 1
    return end - start


def _identifier(name: str) -> str:
    starts_well = name[:1].isalpha() or re.match(r"\.\D", name)
    bare = starts_well and name not in _RESERVED and name_length(name, 0) == len(name)
    return name if bare else _quoted(name, "`")


def _quoted(text: str, quote: str) -> str:
    text = text.replace("\\", "\\\\").replace(quote, "\\" + quote)
    for letter, character in ESCAPES.items():
        text = text.replace(character, "\\" + letter)
    return quote + text + quote


def marked(message: str, source: str, start: int) -> FormulaError:
    """An error that shows the formula with a caret under the place at fault."""
    first = max(0, start - 50)
    shown = ("..." if first else "") + re.sub(r"\s", " ", source[first : start + 20])
    caret = " " * (start - first + (3 if first else 0)) + "^"
    more = "..." if len(source) > start + 20 else ""
    return FormulaError(f"{message}\n    {shown}{more}\n    {caret}")
