"""A page as a fragment of HTML, which takes its colours and its font from where it is put."""

from __future__ import annotations

import html
import re
from collections.abc import Sequence

from lmkit.output.elements import Caption, Code, Grid, Item, Prose, Section, Title, blocks, cells

# The class is given twice so as to outweigh a notebook's own rules for tables.
_STYLE = """<style>
& { line-height: 1.45; overflow-wrap: anywhere; min-width: 0; max-width: 100% }
& section { margin: 0 0 1em }
& p, & ul { margin: .25em 0; max-width: 46em; text-align: left }
& ul { padding-left: 1.3em }
& .lmkit-scroll { overflow-x: auto; margin: .35em 0 }
& table { width: auto; margin: 0; border: 0; border-collapse: collapse; table-layout: auto;
  border-top: 2px solid; border-bottom: 2px solid; color: inherit; font-size: inherit;
  font-variant-numeric: tabular-nums }
& table tr { background: none; border: 0 }
& th, & td { padding: .15em .55em; border: 0; font-weight: normal; text-align: right;
  white-space: nowrap }
& thead th { border-bottom: 1px solid; font-weight: 600 }
& .lmkit-rule > * { border-top: 1px solid }
& .lmkit-left { text-align: left }
& .lmkit-mark { display: inline-block; width: 1.5em; text-align: left }
@media (max-width: 600px) { & tbody th { white-space: normal; min-width: 8em } }
</style>""".replace("&", ".lmkit.lmkit")


def as_html(sections: Sequence[Section]) -> str:
    """Write sections as one <div>, in ASCII, so that it reads alike under any encoding."""
    lines = ['<div class="lmkit tex2jax_ignore mathjax_ignore">', _STYLE]
    for section in filter(None, sections):
        shown = (_table(b) if isinstance(b, Grid) else _lines(*b) for b in blocks(section))
        lines += ["<section>", *shown, "</section>"]
    return "\n".join([*lines, "</div>"]).encode("ascii", "xmlcharrefreplace").decode()


def _escaped(text: str) -> str:
    """Not every notebook heeds the classes that turn MathJax off, but it stops at an element."""
    return re.sub(r"[$\\`]", lambda match: f"<span>&#{ord(match[0])};</span>", html.escape(text))


def _lines(kind: type[Prose], lines: list[str]) -> str:
    if kind is Item:
        return "<ul>" + "\n".join(f"<li>{_escaped(line)}</li>" for line in lines) + "</ul>"
    text = "<br>\n".join(map(_escaped, lines))
    tag = {Title: "strong", Caption: "strong", Code: "code"}.get(kind)
    return f"<p><{tag}>{text}</{tag}></p>" if tag else f"<p>{text}</p>"


def _table(grid: Grid) -> str:
    def cell(text: str, mark: str, row: int, column: int) -> str:
        left = grid.alignments[column] == "l"
        scope = "col" if row == 0 else "row" if left and column == 0 else ""
        tag = "th" if scope and text else "td"
        attributes = (f' scope="{scope}"' if tag == "th" else "") + ' class="lmkit-left"' * left
        beyond = f'<span class="lmkit-mark">{mark}</span>' if grid.overhang and not left else ""
        text = _escaped(text.strip())
        text = f"<em>{text}</em>" if text and row - 1 in grid.titles else text
        return f"<{tag}{attributes}>{text}{beyond}</{tag}>"

    headers, *rows = (
        ('<tr class="lmkit-rule">' if row - 1 in (0, *grid.rules) else "<tr>")
        + "".join(cell(text, mark, row, column) for column, (text, mark) in enumerate(entries))
        + "</tr>"
        for row, entries in enumerate(cells(grid))
    )
    opening = f'<div class="lmkit-scroll"><table>\n<thead>{headers}</thead>\n<tbody>'
    return "\n".join([opening, *rows, "</tbody>\n</table></div>"])
