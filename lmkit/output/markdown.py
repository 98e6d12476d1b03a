"""A page as Markdown, with pipe tables."""

from __future__ import annotations

import re
from collections.abc import Sequence

from tabulate import DataRow

from lmkit.output.elements import Code, Grid, Item, Prose, Section, Title, aligned, blocks, cells

_ROW = DataRow("| ", " | ", " |")
_SPECIAL = re.compile(
    r"""[\\`*\[<&|$^\#{}@]
    | (?<![^\W_])_ | _(?![^\W_])  # within a word it is no emphasis
    | (?<!\ )~ | ~(?!\ )          # nor is a formula's tilde, between spaces
    | :(?=//|\w+:)                # links and emoji""",
    re.VERBOSE,
)
# What would begin a list or a quotation, or underline a heading.
_OPENING = re.compile(r"^(?:[-+=>:]|\d+[.)](?= |$))")
_ESCAPES = {
    "&": "&amp;",
    "<": "&lt;",
    # MathJax reads the page after the escapes are undone, but pairs no marks across elements.
    "$": r"<span>\$</span>",
    "\\": "<span>&#92;</span>",
    **{character: "\\" + character for character in "`*_|#"},
}


def as_markdown(sections: Sequence[Section]) -> str:
    """Write sections as CommonMark with GitHub's tables."""
    return "\n\n".join(
        _table(block) if isinstance(block, Grid) else _lines(*block)
        for section in sections
        for block in blocks(section)
    )


def _escape(match: re.Match[str]) -> str:
    """Every dialect reads an entity, but they differ on what may follow a backslash."""
    return _ESCAPES.get(match[0], f"&#{ord(match[0])};")


def _lines(kind: type[Prose], lines: list[str]) -> str:
    if kind is Code:
        return "\n".join(f"    {line}" for line in lines)
    lines = [_OPENING.sub(_opening, _SPECIAL.sub(_escape, line)) for line in lines]
    if kind is Item:
        return "\n".join(f"- {line}" for line in lines)
    return "  \n".join(f"**{line}**" if issubclass(kind, Title) else line for line in lines)


def _opening(match: re.Match[str]) -> str:
    return match[0][:-1] + f"&#{ord(match[0][-1])};"


def _table(grid: Grid) -> str:
    headers, *rows = (
        [_SPECIAL.sub(_escape, text.strip() + mark) for text, mark in row] for row in cells(grid)
    )
    for at in grid.titles:
        rows[at][0] = f"*{rows[at][0]}*"
    sides = [":--" if side == "l" else "--:" for side in grid.alignments]
    return "\n".join(aligned([headers, sides, *rows], grid.alignments, _ROW))
