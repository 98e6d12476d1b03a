"""A page of prose and tables, and its printing."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

from tabulate import DataRow, TableFormat, tabulate

_WIDTH = 80
# R parts its columns with one space and draws no rules.
_ROW = DataRow("", " ", "")
_BARE = TableFormat(None, None, None, None, _ROW, _ROW, 0, None)


@dataclass(frozen=True)
class Grid:
    """A table of text. `alignments` has an "l" or an "r" for each column."""

    headers: Sequence[str]
    rows: Sequence[Sequence[str]]
    alignments: str


@dataclass(frozen=True)
class Prose:
    """A sentence or more, to be wrapped, with `hanging` spaces before each later line."""

    text: str
    hanging: int = 0


Section = Sequence[str | Prose | Grid]


def as_text(sections: Sequence[Section]) -> str:
    """Print sections with a blank line between them."""
    return "\n\n".join("\n".join(map(_text, section)) for section in sections if section)


def _text(part: str | Prose | Grid) -> str:
    if isinstance(part, Prose):
        return textwrap.fill(
            part.text,
            _WIDTH,
            subsequent_indent=" " * part.hanging,
            break_long_words=False,
            break_on_hyphens=False,
        )
    if isinstance(part, Grid):
        # The headers go in as a row, since tabulate would pad real ones by two more spaces.
        rows = [[_visible(cell) for cell in row] for row in (part.headers, *part.rows)]
        sides = ["left" if side == "l" else "right" for side in part.alignments]
        return tabulate(
            rows, tablefmt=_BARE, colalign=sides, disable_numparse=True, preserve_whitespace=True
        )
    return part


def _visible(cell: str) -> str:
    """Spell out control characters, so that a level's name cannot break its row."""
    return (
        cell
        if cell.isprintable()
        else "".join(c if c.isprintable() else repr(c)[1:-1] for c in cell)
    )


class Printable:
    """Something that prints as a page."""

    def _sections(self) -> Sequence[Section]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return as_text(self._sections())


class Summary(Printable):
    """A model's summary in R's layout. Print it, or take `str()` of it."""

    def __init__(self, sections: Sequence[Section]) -> None:
        self._content = sections

    def _sections(self) -> Sequence[Section]:
        return self._content
