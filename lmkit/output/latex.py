"""A page as a fragment of LaTeX, which needs only the booktabs package."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Sequence

from tabulate import DataRow

from lmkit.errors import LmkitError
from lmkit.output.elements import (
    Caption,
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
    visible,
)

_ROW = DataRow("", " & ", r" \\")
_KEPT_TOGETHER = "\n\n\\nopagebreak\n"
_MOST_MODELS = 7
# In points: the article class's line, and the width of a digit in each size of its font.
_LINE = 345
_DIGITS = {"": 5.0, r"\small": 4.62, r"\footnotesize": 4.25, r"\scriptsize": 3.99}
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
        "×": r"$\times$",
        "≤": r"$\leq$",
        "≥": r"$\geq$",
        "≈": r"$\approx$",
        "≠": r"$\neq$",
        "∞": r"$\infty$",
        "√": r"$\surd$",
        "∆": r"$\Delta$",
        "✓": r"$\surd$",
        **{digit: f"$_{at}$" for at, digit in enumerate("₀₁₂₃₄₅₆₇₈₉")},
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


def as_latex(sections: Sequence[Section], label: str | None = None) -> str:
    """Write sections as paragraphs and tabulars. Only a page with a caption is a float."""
    if sections and sections[0] and isinstance(caption := sections[0][0], Caption):
        return _float(caption, label, [sections[0][1:], *sections[1:]])
    if label is not None:
        raise LmkitError("A label refers to a table's caption. Give one: compare(..., caption=).")
    shown = []
    for section in filter(None, sections):
        parts = (_table(b) if isinstance(b, Grid) else _lines(*b) for b in blocks(section))
        shown.append(_KEPT_TOGETHER.join(parts))
    return "\n\n\\medskip\n".join(shown) + "\n"


def _float(caption: Caption, label: str | None, sections: Sequence[Section]) -> str:
    """The table is centred, and all that follows it is notes in small type, as wide as it is."""
    if label is not None and not (
        isinstance(label, str) and re.fullmatch(r"[\w:./-]+", label, re.A)
    ):
        raise LmkitError('label must be letters, digits and : . / - _, such as "tab:main".')
    lines = [
        r"\begin{table}[htbp]",
        r"\centering",
        rf"\caption{{{_escaped(visible(caption.text))}}}",
    ]
    lines += [rf"\label{{{label}}}"] if label else []
    notes, below = list[str](), False
    for block in (block for section in sections for block in blocks(section)):
        if isinstance(block, Grid):
            for each, _ in _side_by_side(block):
                lines += [rf"\sbox0{{{each}}}", r"\smallskip\makebox[\linewidth]{\usebox0}\par"]
            below = True
        elif not below:
            lines += [rf"\smallskip {_escaped(line)}\par" for line in block[1]]
        elif block[0] is not Title:
            notes += [rf"{_escaped(line)}\par" for line in block[1]]
    width = r"\ifdim\wd0<.75\linewidth.75\linewidth\else\wd0\fi"
    lines += [rf"\smallskip\makebox[\linewidth]{{\parbox{{{width}}}{{\footnotesize\raggedright"]
    return "\n".join([*lines, *notes, "}}", r"\end{table}"]) + "\n"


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
    if grid.overhang:  # one that is still too wide takes from both margins
        shown = [
            each if fits else rf"\makebox[\linewidth]{{{each}}}"
            for each, fits in _side_by_side(grid)
        ]
        return "\n\n".join(rf"\smallskip\noindent{each}\smallskip" for each in shown)
    marked = cells(grid)
    widths = [max(len(text + mark) for text, mark in column) for column in zip(*marked)]
    shown = [tabular(grid, panel) for panel in panels(grid, widths)]
    return "\n\n".join(rf"\smallskip\noindent{each}\smallskip" for each in shown)


def _side_by_side(grid: Grid) -> Iterator[tuple[str, bool]]:
    """Tabulars of up to seven models each, in the largest type that fits; and if any does."""
    count = len(grid.headers) - 1
    each = math.ceil(count / math.ceil(count / _MOST_MODELS))
    rows = [row for at, row in enumerate(cells(grid), -1) if at not in grid.titles]
    lengths = [max(len(text.strip()) for text, _ in column) for column in zip(*rows)]
    for first in range(1, count + 1, each):
        panel = [0, *range(first, min(first + each, count + 1))]
        # A letter is narrower than a digit, and each column has four digits' room for stars.
        digits = 0.9 * lengths[0] + sum(lengths[at] + 4 for at in panel[1:])
        sizes = [size for size, points in _DIGITS.items() if points * digits <= _LINE]
        size, table = (sizes or [r"\scriptsize"])[0], tabular(grid, panel)
        yield f"{{{size}{table}}}" if size else table, bool(sizes)


def tabular(grid: Grid, panel: Sequence[int] | None = None) -> str:
    """Some of a table's columns, or all, as one tabular."""
    panel = range(len(grid.headers)) if panel is None else panel
    sides = "".join(grid.alignments[at] for at in panel)
    rows = [[_cell(*row[at], grid.alignments[at]) for at in panel] for row in cells(grid)]
    lines = aligned(rows, sides, _ROW)
    for at in grid.titles:
        lines[at + 1] = rf"\multicolumn{{{len(sides)}}}{{l}}{{\emph{{{rows[at + 1][0]}}}}} \\"
    for at in sorted({0, *grid.rules}, reverse=True):
        lines.insert(at + 1, r"\midrule")
    columns = sides.replace("r", r"r@{\hspace{2em}}" if grid.overhang else "r")
    opening = rf"\begin{{tabular}}{{{columns}}}"
    return "\n".join([opening, r"\toprule", *lines, r"\bottomrule", r"\end{tabular}"])
