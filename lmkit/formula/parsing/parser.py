"""A tokenizer and a precedence parser for R's expressions. They build a tree and run nothing."""

from __future__ import annotations

import functools
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from lmkit.errors import FormulaError
from lmkit.formula.parsing.syntax import (
    CONSTANTS,
    ESCAPES,
    NAMESPACES,
    Brackets,
    Call,
    Chain,
    Constant,
    Dot,
    Name,
    Node,
    Number,
    Qualified,
    String,
    Subscript,
    Unary,
    marked,
    name_length,
)
from lmkit.settings import options

_PATTERN = re.compile(
    r"""
      (?P<space>   \s+ | \#[^\n]* )
    | (?P<number>  (?: 0[xX][0-9a-fA-F]{1,15}
                     | (?:[0-9]+\.?[0-9]*|\.[0-9]+) (?:[eE][-+]?[0-9]+)? ) L? )
    | (?P<string>  "(?:[^"\\]|\\.)*" | '(?:[^'\\]|\\.)*' )
    | (?P<quoted>  `(?:[^`\\]|\\.)+` )
    | (?P<symbol>  \*\* | // | %% | %/% | %in% | [<>=!]= | && | \|\| | ::
                   | [-+*/^:~<>=!&|(),\[\]%] )
    """,
    re.VERBOSE | re.DOTALL,
)
_PYTHON_SPELLINGS = {"**": "^", "//": "%/%", "%": "%%"}
_HINTS = {
    "$": " Write the column's name alone, without the table's.",
    **dict.fromkeys("\"'`", " The quote is never closed."),
    **dict.fromkeys("‘’“”", " Use straight quotes."),
    **dict.fromkeys("−–—", " Use the keyboard's minus sign."),
    **dict.fromkeys("∼˜", " Use the keyboard's ~."),
}


class Token(NamedTuple):
    """One of: number, string, quoted (a backticked name), name, symbol, end."""

    kind: str
    text: str
    start: int


def tokenize(source: str) -> Iterator[Token]:
    """Yield the tokens of the text, and then one of kind `end`."""
    position = 0
    while position < len(source):
        if match := _PATTERN.match(source, position):
            kind, text = str(match.lastgroup), match.group()
            if kind in ("string", "quoted"):
                yield Token(kind, _unescaped(text[1:-1]), position)
            elif kind != "space":
                yield Token(kind, _PYTHON_SPELLINGS.get(text, text), position)
            position = match.end()
        elif length := name_length(source, position):
            yield Token("name", source[position : position + length], position)
            position += length
        else:
            character = source[position]
            hint = _HINTS.get(character, " Put a name that holds it in `backticks`.")
            raise marked(f"The formula cannot have {character!r} here.{hint}", source, position)
    yield Token("end", "", len(source))


def _unescaped(text: str) -> str:
    def character(match: re.Match[str]) -> str:
        escape = match.group(1)
        return chr(int(escape[1:], 16)) if len(escape) > 1 else ESCAPES.get(escape, escape)

    return re.sub(r"\\(u[0-9a-fA-F]{4}|[ntr\\\"'`])", character, text)


COMPARISONS = ("==", "!=", "<", ">", "<=", ">=")
_BINARY = {
    **dict.fromkeys(("|", "||"), 1),
    **dict.fromkeys(("&", "&&"), 2),
    **dict.fromkeys(COMPARISONS, 4),
    **dict.fromkeys(("+", "-"), 5),
    **dict.fromkeys(("*", "/"), 6),
    **dict.fromkeys(("%%", "%/%", "%in%"), 7),
    ":": 8,
    "^": 10,
}
_UNARY = {"!": 3, "+": 9, "-": 9}


@dataclass(frozen=True)
class Formula:
    """The two sides of a formula, and the text that they were read from.

    Attributes:
        instruments: What follows the second ~ of `y ~ w | x ~ z`.
    """

    left: Node | None
    right: Node
    source: str
    instruments: Node | None = None

    @property
    def parts(self) -> tuple[Node, ...]:
        """The right side, cut at any bars that are outside brackets."""
        barred = isinstance(self.right, Chain) and set(self.right.operators) == {"|"}
        return self.right.children if barred else (self.right,)

    @property
    def text(self) -> str:
        """The formula as R prints it."""
        right = self.right.text + (f" ~ {self.instruments.text}" if self.instruments else "")
        return f"{self.left.text} ~ {right}" if self.left else f"~{right}"


def parse_formula(source: str) -> Formula:
    """Read `response ~ terms`. The response may be left out."""
    if not isinstance(source, str):
        raise FormulaError(
            'The formula must be text such as "y ~ x", and come before the data, '
            f"but it is of type {type(source).__name__}."
        )
    return _cached_formula(source, options.max_nesting)


@functools.lru_cache(maxsize=256)
def _cached_formula(source: str, max_nesting: int) -> Formula:
    parser = _Parser(source, max_nesting)
    left = None if parser.at("~") else parser.whole_expression()
    parser.expect("~", 'Write it as "response ~ terms".')
    formula = Formula(left, parser.whole_expression(), source)
    if len(formula.parts) > 1 and parser.at("~"):
        parser.advance()
        formula = Formula(left, formula.right, source, parser.whole_expression())
    parser.expect_end()
    return formula


def parse_expression(source: str) -> Node:
    """Read one expression, such as `cyl > 4`."""
    parser = _Parser(source, options.max_nesting)
    node = parser.whole_expression()
    parser.expect_end()
    return node


class _Parser:
    def __init__(self, source: str, max_nesting: int) -> None:
        self.source = source
        self.tokens = list(tokenize(source))
        self.position = 0
        self.depth = 0
        self.max_nesting = max_nesting

    @property
    def token(self) -> Token:
        return self.tokens[self.position]

    def advance(self) -> Token:
        self.position += 1
        return self.tokens[self.position - 1]

    def at(self, symbol: str, ahead: int = 0) -> bool:
        return self.tokens[self.position + ahead][:2] == ("symbol", symbol)

    def precedence(self) -> int:
        return _BINARY.get(self.token.text, 0) if self.token.kind == "symbol" else 0

    def error(self, message: str) -> FormulaError:
        return marked(message, self.source, self.token.start)

    def unexpected(self, wanted: str, remedy: str = "") -> FormulaError:
        if self.token.kind == "end":
            return self.error(f"The formula ends where it needs {wanted}. {remedy}".strip())
        if self.at("="):
            remedy = "Compare with ==, and put ~ after the response."
        elif self.token.kind != "symbol" and self.tokens[self.position - 1].kind == "name":
            remedy = "Join terms with +, and put a name with spaces in `backticks`."
        found = f"The formula has '{self.token.text}' where it needs {wanted}."
        return self.error(f"{found} {remedy}".strip())

    def expect(self, symbol: str, remedy: str = "") -> None:
        if not self.at(symbol):
            raise self.unexpected(f"'{symbol}'", remedy)
        self.advance()

    def expect_end(self) -> None:
        if self.token.kind != "end":
            raise self.unexpected("an operator, or to end")

    def whole_expression(self) -> Node:
        try:
            node = self.expression()
            # Printing takes more stack than anything done later, so it proves the tree usable.
            _ = node.text
        except RecursionError:
            raise FormulaError(
                "The formula nests deeper than Python's stack allows. Simplify it, "
                "or raise the limit with sys.setrecursionlimit()."
            ) from None
        return node

    def expression(self, weakest: int = 1) -> Node:
        """Read as far as operators bind at least as tightly as `weakest`."""
        depth = self.depth
        self.descend()
        node = self.operand()
        while self.at("["):
            self.descend()
            node = self.subscript(node)
        while self.precedence() >= weakest:
            node = self.chain(node)
        self.depth = depth
        return node

    def descend(self) -> None:
        self.depth += 1
        if self.depth > self.max_nesting:
            raise self.error(
                f"The formula nests more than {self.max_nesting} levels deep. Simplify it, "
                "or raise ⟦lmkit.options.max_nesting⟧."
            )

    def subscript(self, base: Node) -> Subscript:
        arguments = [base]
        while len(arguments) == 1 or self.at(","):
            self.advance()
            arguments.append(Constant("") if self.at(",") or self.at("]") else self.expression())
        self.expect("]")
        return Subscript("[", tuple(arguments), (None,) * len(arguments), start=base.start)

    def chain(self, first: Node) -> Chain:
        level = self.precedence()
        operands, operators = [first], list[str]()
        while self.precedence() == level:
            if operators and operators[0] in COMPARISONS:
                raise self.error("Comparisons cannot be chained. Write (a < b) & (b < c).")
            operators.append(self.advance().text)
            # Only ^ groups from the right.
            operands.append(self.expression(level if operators[0] == "^" else level + 1))
        return Chain(tuple(operands), tuple(operators), start=first.start)

    def operand(self) -> Node:
        kind, text, start = self.token
        if kind == "end" or (kind == "symbol" and text not in (*_UNARY, "(", "[")):
            raise self.unexpected("a name, a number or '('")
        self.advance()
        if kind == "number":
            return _number(text, start)
        if kind == "string":
            return String(text, start=start)
        if kind != "symbol":
            return self.named(Token(kind, text, start))
        if text in _UNARY:
            return Unary(text, self.expression(_UNARY[text]), start=start)
        # Python's [1, 2] and (1, 2) are R's c(1, 2).
        listed = self.call("c", start, "]" if text == "[" else ")")
        if text == "(" and listed.keywords == (None,):
            return Brackets(listed.arguments[0], start=start)
        return listed

    def named(self, token: Token) -> Node:
        kind, text, start = token
        if self.at("::"):
            if text not in NAMESPACES:
                raise self.error(
                    f"A formula cannot reach the package '{text}'. Write the function's name alone."
                )
            self.advance()
            if self.token.kind != "name":
                raise self.unexpected("the name of a function")
            text += "::" + self.advance().text
            if not self.at("("):
                return Qualified(text, start=start)
        if self.at("("):
            self.advance()
            match call := self.call(text, start, ")"):
                case Call("Q", (String(name),), (None,)) if name:  # statsmodels' Q("a b") is `a b`
                    return Name(name, start=start)
            return call
        if kind == "name" and text in CONSTANTS:
            return Constant(CONSTANTS[text], start=start)
        return Dot(start=start) if token[:2] == ("name", ".") else Name(text, start=start)

    def call(self, function: str, start: int, closing: str) -> Call:
        arguments, keywords = list[Node](), list[str | None]()
        while not self.at(closing):
            if arguments:
                if not self.at(","):
                    raise self.unexpected(f"'{closing}'")
                self.advance()
            keyword = None
            if self.token.kind in ("name", "quoted", "string") and self.at("=", ahead=1):
                keyword = self.advance().text or None
                self.advance()
            keywords.append(keyword)
            arguments.append(self.expression())
        self.advance()
        return Call(function, tuple(arguments), tuple(keywords), start=start)


def _number(text: str, start: int) -> Node:
    digits = text.removesuffix("L")
    value = float(int(digits, 16)) if digits[:2].lower() == "0x" else float(digits)
    return Number(value, start=start) if math.isfinite(value) else Constant("Inf", start=start)
