"""Split the text of a formula into tokens."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import NamedTuple

from lmkit.formula.syntax import ESCAPES, marked, name_length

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
