"""The parts that a page is made of. They hold plain text, which each format escapes for itself."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from tabulate import DataRow, TableFormat, tabulate

# The line that R prints above its legend. Formats that rule their tables leave it out.
DIVIDER = "---"
WIDTH = 80


@dataclass(frozen=True)
class Grid:
    """A table of text. `alignments` has an "l" or an "r" for each column.

    A first column that is set to the left labels the rows. A rule is drawn above each row whose
    number is in `rules`. With `overhang`, stars and closing brackets stand to the right of the
    edge on which the digits align. The rows in `titles` hold only a title for those below them.
    """

    headers: Sequence[str]
    rows: Sequence[Sequence[str]]
    alignments: str
    rules: Sequence[int] = ()
    overhang: bool = False
    titles: Sequence[int] = ()


@dataclass(frozen=True)
class Prose:
    """A sentence or more, to be wrapped, with `hanging` spaces before each later line."""

    text: str
    hanging: int = 0


class Title(Prose):
    """A heading. A plain string that ends with a colon is taken for one too."""


class Caption(Title):
    """The title of a page that is one table with its notes."""


class Code(Prose):
    """Text to be set as code."""


class Item(Prose):
    """An entry in a list."""


Section = Sequence[str | Prose | Grid]


def blocks(section: Section) -> Iterator[Grid | tuple[type[Prose], list[str]]]:
    """Each table of a section, and each run of lines of one kind, with that kind."""
    parts = [
        (Title if part.endswith(":") else Prose)(part) if isinstance(part, str) else part
        for part in section
        if part not in (DIVIDER, "")
    ]
    for kind, run in itertools.groupby(parts, type):
        if issubclass(kind, Prose):
            yield kind, [visible(part.text).strip() for part in run if isinstance(part, Prose)]
        else:
            yield from (part for part in run if isinstance(part, Grid))


def cells(grid: Grid) -> list[list[tuple[str, str]]]:
    """The headers and then the rows, each cell as its text and what overhangs it."""

    def split(cell: str, side: str) -> tuple[str, str]:
        mark = re.search(r"(?<=\d)(\*+|\))$", cell) if grid.overhang and side == "r" else None
        return (visible(cell[: mark.start()]), mark[0]) if mark else (visible(cell), "")

    rows = [list(map(split, row, grid.alignments)) for row in grid.rows]
    return [[(visible(header), "") for header in grid.headers], *rows]


def panels(grid: Grid, widths: Sequence[int]) -> list[list[int]]:
    """As R does, carry the columns that do not fit to another panel, with the labels again."""

    def fits(columns: Sequence[int]) -> bool:
        return sum(widths[at] + 1 for at in columns) - 1 <= WIDTH

    labels = [0] if grid.alignments.startswith("l") else []
    groups: list[list[int]] = []
    for at in range(len(labels), len(widths)):
        if groups and not grid.headers[at]:  # stars stay beside their p-values
            groups[-1].append(at)
        else:
            groups.append([at])
    if not any(fits(labels + group) for group in groups):  # no panel would fit either
        return [list(range(len(widths)))]
    found = [labels + groups[0]]
    for group in groups[1:]:
        if fits(found[-1] + group):
            found[-1] += group
        else:
            found.append(labels + group)
    return found


def visible(text: str) -> str:
    """Spell out control characters, so that a level's name cannot break its row."""
    if text.isprintable():
        return str(text)
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text))


def aligned(rows: Sequence[Sequence[str]], alignments: str, row: DataRow) -> list[str]:
    """A line for each row, padded into columns.

    tabulate only pads. Its own formats would read a level such as 007 as a number, and they leave
    some of a name's characters to act as markup.
    """
    return tabulate(
        rows,
        tablefmt=TableFormat(None, None, None, None, row, row, 0, None),
        colalign=["left" if side == "l" else "right" for side in alignments],
        disable_numparse=True,
        preserve_whitespace=True,
    ).split("\n")
