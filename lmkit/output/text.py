"""A page as plain text, 80 columns wide."""

from __future__ import annotations

import sys
import textwrap
import unicodedata
from collections.abc import Sequence

from tabulate import DataRow

from lmkit.output.elements import WIDTH, Grid, Item, Prose, Section, aligned, cells, panels, visible

# R parts its columns with one space.
_ROW = DataRow("", " ", "")


def as_text(sections: Sequence[Section]) -> str:
    """Print sections with a blank line between them."""
    return "\n\n".join("\n".join(map(_text, section)) for section in sections if section)


def _text(part: str | Prose | Grid) -> str:
    if isinstance(part, Grid):
        return _table(part)
    prose = Prose(part, 2) if isinstance(part, str) else part
    return textwrap.fill(
        _printable(visible(prose.text)),
        WIDTH,
        initial_indent="- " if isinstance(prose, Item) else "",
        subsequent_indent=" " * prose.hanging,
        break_long_words=False,
        break_on_hyphens=False,
    )


def _printable(text: str) -> str:
    """Spell out the characters that the console lacks, on which print() would raise."""
    if text.isascii():
        return text
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


def _table(grid: Grid) -> str:
    # Room for three stars, in the columns that have a mark at all.
    marked = cells(grid)
    rooms = [3 * any(mark for _, mark in column) for column in zip(*marked)]
    rows = [
        [_printable(text) + mark.ljust(room) for (text, mark), room in zip(row, rooms)]
        for row in marked
    ]
    widths = [max(map(_width, column)) for column in zip(*rows)]
    lines = []
    for panel in panels(grid, widths):
        sides = "".join(grid.alignments[at] for at in panel)
        shown = aligned([[row[at] for at in panel] for row in rows], sides, _ROW)
        if grid.rules:
            rule = "-" * (sum(widths[at] + 1 for at in panel) - 1)
            for at in sorted({0, *grid.rules, len(grid.rows)}, reverse=True):
                shown.insert(at + 1, rule)
        lines += shown
    return "\n".join(lines)


def _width(text: str) -> int:
    if text.isascii():
        return len(text)
    return sum(1 + (unicodedata.east_asian_width(c) in "WF") for c in text)
