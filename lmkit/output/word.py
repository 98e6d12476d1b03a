"""A page as a Word document, by python-docx."""

from __future__ import annotations

import io
import os
import re
from collections.abc import Sequence
from typing import Any

from lmkit.data.atomic import write_atomically
from lmkit.output.elements import Caption, Code, Grid, Item, Section, Title, blocks, cells

# Lengths are in points. A digit of Times is half as wide as the font is high.
_FONT, _SIZE, _LEAST_SIZE, _DIGIT = "Times New Roman", 10.0, 7.0, 0.5
_MARGIN, _PADDING, _LONGEST_LABEL = 72, 3, 36
# The widths, in digits, of a raised star and of a bracket, and the room that is left for them.
_STAR, _BRACKET, _OVERHANG = 0.63, 0.67, 2.0


def as_docx(sections: Sequence[Section], path: str | os.PathLike[str] | None) -> bytes | None:
    """Write sections to a file, or without one give its bytes."""
    try:
        import docx
        from docx.shared import Pt
    except ImportError as error:
        raise ModuleNotFoundError(
            "to_docx() needs python-docx, which lmkit's extra 'word' brings. Install it with: "
            "pip install python-docx",
            name="docx",
        ) from error
    document = docx.Document()
    document.core_properties.author = document.core_properties.comments = ""
    page, normal = document.sections[0], document.styles["Normal"]
    page.left_margin = page.right_margin = Pt(_MARGIN)
    normal.font.name, normal.font.size = _FONT, Pt(_SIZE)
    normal.paragraph_format.space_after, normal.paragraph_format.line_spacing = Pt(0), 1
    caption = document.styles["Caption"].font
    caption.size, caption.color.rgb = Pt(_SIZE + 1), None
    for block in (block for section in sections for block in blocks(section)):
        if isinstance(block, Grid):
            _table(document, block)
            continue
        kind, lines = block
        for at, line in enumerate(lines):
            paragraph = document.add_paragraph(
                style={Caption: "Caption", Item: "List Bullet"}.get(kind)
            )
            run, spacing = paragraph.add_run(line), paragraph.paragraph_format
            run.bold, run.font.name = kind is Title or None, "Courier New" if kind is Code else None
            spacing.space_before, spacing.space_after = Pt(0 if at else 4), Pt(2)
            spacing.keep_with_next = issubclass(kind, Title)
    document.save(content := io.BytesIO())
    if path is None:
        return content.getvalue()
    write_atomically(path, content.getvalue())
    return None


def _table(document: Any, grid: Grid) -> None:
    """Ruled as booktabs does. Stars and brackets overhang the edge on which the digits align."""
    from docx.enum.style import WD_STYLE_TYPE
    from docx.enum.text import WD_ALIGN_PARAGRAPH
    from docx.shared import Pt

    marked = cells(grid)
    size, widths = _fitted(document.sections[0], grid, marked)
    style = document.styles.add_style(f"Table {len(document.tables) + 1}", WD_STYLE_TYPE.PARAGRAPH)
    style.base_style, style.font.size = document.styles["Normal"], Pt(size)
    style.paragraph_format.space_before = style.paragraph_format.space_after = Pt(1)
    style.paragraph_format.keep_with_next = True
    table = document.add_table(len(marked), len(widths))
    table.autofit = False
    padding = _child(table._tbl.tblPr, "tblCellMar", before=table._tbl.tblPr[-1])
    for side in ("left", "right"):
        _child(padding, side, w=20 * _PADDING, type="dxa")
    for column, width in zip(table.columns, widths):
        column.width = Pt(width)
    for number, (row, entries) in enumerate(zip(table.rows, marked), -1):
        if number < 0:  # the headers come again on each page
            _child(row._tr.get_or_add_trPr(), "tblHeader")
        boxes = row.cells
        for box, width in zip(boxes, widths):
            box.width = Pt(width)
        if number in grid.titles:
            boxes = [boxes[0].merge(boxes[-1])]
        for box, (text, mark), side in zip(boxes, entries, grid.alignments):
            borders = _child(box._tc.get_or_add_tcPr(), "tcBorders")
            if number in (-1, 0, *grid.rules):  # in eighths of a point
                _child(borders, "top", val="single", sz=8 if number < 0 else 4)
            if number == len(grid.rows) - 1:
                _child(borders, "bottom", val="single", sz=8)
            paragraph, text = box.paragraphs[0], text.strip()
            paragraph._p.style = style.style_id  # far quicker than a search by its name
            if side == "r":
                text = re.sub(r"^-(?=\d|Inf)", "−", text)
                paragraph.alignment = WD_ALIGN_PARAGRAPH.RIGHT
                if grid.overhang:
                    room = _OVERHANG - (_BRACKET if mark == ")" else _STAR * len(mark))
                    paragraph.paragraph_format.right_indent = Pt(max(room, 0) * _DIGIT * size)
            paragraph.add_run(text).italic = number in grid.titles or None
            if mark:
                paragraph.add_run(mark).font.superscript = mark != ")" or None


def _fitted(
    page: Any, grid: Grid, marked: Sequence[Sequence[tuple[str, str]]]
) -> tuple[float, list[float]]:
    """The size of the font and the width of each column. A wide table turns the page."""
    from docx.enum.section import WD_ORIENT

    plain = [row for at, row in enumerate(marked, -1) if at not in grid.titles]
    digits = [
        min(max(len(text) for text, _ in column), _LONGEST_LABEL)
        + 1.0
        + (_OVERHANG if grid.overhang and side == "r" else 0)
        for column, side in zip(zip(*plain), grid.alignments)
    ]

    def largest() -> float:
        room = page.page_width.pt - 2 * _MARGIN - 2 * _PADDING * len(digits)
        return min(_SIZE, int(2 * room / (_DIGIT * sum(digits))) / 2)

    if largest() < _LEAST_SIZE and page.page_width < page.page_height:
        page.orientation = WD_ORIENT.LANDSCAPE
        page.page_width, page.page_height = page.page_height, page.page_width
    size = max(largest(), _LEAST_SIZE)
    return size, [each * _DIGIT * size + 2 * _PADDING for each in digits]


def _child(parent: Any, tag: str, before: Any = None, **attributes: Any) -> Any:
    """Add an element for which python-docx has no method."""
    from docx.oxml import OxmlElement
    from docx.oxml.ns import qn

    child = OxmlElement(f"w:{tag}", {qn(f"w:{name}"): str(x) for name, x in attributes.items()})
    parent.insert(len(parent) if before is None else parent.index(before), child)
    return child
