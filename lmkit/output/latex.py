"""A page as a fragment of LaTeX, which needs only the booktabs package."""

from __future__ import annotations

import re
from collections.abc import Sequence

from tabulate import DataRow

from lmkit.output.elements import (
    Code,
    Grid,
    Item,
    Prose,
    Section,
    Title,
    aligned,
    blocks,
    cells,
    panels,
)

_ROW = DataRow("", " & ", r" \\")
_KEPT_TOGETHER = "\n\n\\nopagebreak\n"
_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
)
_ESCAPES = str.maketrans(
    {
        **{character: "\\" + character for character in "&%$#_{}"},
        # At the start of a line these would be read as options of the \\ or \item before.
        **{character: f"{{{character}}}" for character in "[]*"},
        # pdfLaTeX has these only as mathematics.
        **{
            letter: f"$\\{name}$"
            for letter, name in zip("αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ", _GREEK.split())
        },
        "−": "$-$",
        "≤": r"$\leq$",
        "≥": r"$\geq$",
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
        "'": r"\textquotesingle{}",
        '"': r"\texttt{\char34}",
    }
)


def as_latex(sections: Sequence[Section]) -> str:
    """Write sections as paragraphs and tabulars, with no float around them."""
    shown = []
    for section in filter(None, sections):
        parts = (_table(b) if isinstance(b, Grid) else _lines(*b) for b in blocks(section))
        shown.append(_KEPT_TOGETHER.join(parts))
    return "\n\n\\medskip\n".join(shown) + "\n"


def _escaped(text: str) -> str:
    text = text.translate(_ESCAPES).replace(r" \textasciitilde{} ", r" $\sim$ ")
    # Two hyphens, or two commas, would be joined into another character.
    return re.sub(r"([-,])(?=\1)", r"\1{}", text)


def _lines(kind: type[Prose], lines: list[str]) -> str:
    lines = list(map(_escaped, lines))
    if kind is Item:
        return "\n".join([r"\begin{itemize}", *(rf"\item {x}" for x in lines), r"\end{itemize}"])
    font = {Title: r"\bfseries ", Code: r"\ttfamily "}.get(kind, "")
    return rf"{{\raggedright\noindent {font}" + "\\\\\n".join(lines) + r"\par}"


def _cell(text: str, mark: str, side: str) -> str:
    text = _escaped(text.strip())
    if side == "r":
        text = re.sub(r"^-(?=\d|Inf)", "$-$", text)
    if mark:
        text += r"\rlap{)}" if mark == ")" else rf"\rlap{{$^{{{mark}}}$}}"
    return text


def _table(grid: Grid) -> str:
    """A tabular that is too wide runs off the paper, so it is split as the text is."""
    marked = cells(grid)
    widths = [max(len(text + mark) for text, mark in column) for column in zip(*marked)]
    shown = (tabular(grid, panel) for panel in panels(grid, widths))
    return "\n\n".join(rf"\smallskip\noindent{each}\smallskip" for each in shown)


def tabular(grid: Grid, panel: Sequence[int] | None = None) -> str:
    """Some of a table's columns, or all, as one tabular."""
    panel = range(len(grid.headers)) if panel is None else panel
    sides = "".join(grid.alignments[at] for at in panel)
    rows = [[_cell(*row[at], grid.alignments[at]) for at in panel] for row in cells(grid)]
    lines = aligned(rows, sides, _ROW)
    for at in sorted({0, *grid.rules}, reverse=True):
        lines.insert(at + 1, r"\midrule")
    columns = sides.replace("r", r"r@{\hspace{2em}}" if grid.overhang else "r")
    opening = rf"\begin{{tabular}}{{{columns}}}"
    return "\n".join([opening, r"\toprule", *lines, r"\bottomrule", r"\end{tabular}"])
