"""A page of prose and tables, and the formats that it can take."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from lmkit.output.elements import Caption, Code, Grid, Item, Prose, Section, Title
from lmkit.output.html import as_html
from lmkit.output.latex import as_latex
from lmkit.output.markdown import as_markdown
from lmkit.output.spreadsheet import inert, with_inert_tables
from lmkit.output.text import as_text
from lmkit.output.word import as_docx

__all__ = [
    "Caption",
    "Code",
    "Grid",
    "Item",
    "Printable",
    "Prose",
    "Section",
    "Summary",
    "Title",
    "as_text",
]


@with_inert_tables
class Printable:
    """Something that prints as a page, and shows as HTML in a notebook."""

    def to_markdown(self) -> str:
        """The page as Markdown, with pipe tables."""
        return as_markdown(self._sections())

    def to_html(self) -> str:
        """The page as a fragment of HTML, with its own style."""
        return as_html(self._sections())

    def to_latex(self, *, label: str | None = None) -> str:
        """The page as a fragment of LaTeX, for a document that loads booktabs.

        A table with a caption is a float, which may have a `label` to refer to it by.
        """
        return as_latex(self._sections(), label)

    def to_docx(self, path: str | os.PathLike[str] | None = None) -> bytes | None:
        """Write the page as a Word document, or with no path give its bytes. It needs python-docx.

        Examples:
            >>> compare(lm("hp ~ width", datasets.load("auto"))).to_docx("table.docx")
        """
        return as_docx(self._sections(), path)

    def _sections(self) -> Sequence[Section]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return as_text(self._sections())

    def _repr_html_(self) -> str:
        return self.to_html()


class Summary(Printable):
    """A page to print, or to take by `to_markdown()`, `to_html()`, `to_latex()` or `to_docx()`.

    A model's summary has its numbers as attributes: `coefficients`, `residuals`, and those of
    `glance()`.
    """

    def __init__(self, sections: Sequence[Section], **numbers: Any) -> None:
        self._content = sections
        vars(self).update(inert(numbers))

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any: ...

    @property
    def call(self) -> str:
        """The call that made the model."""
        return next(iter(self._texts(Code)), "")

    @property
    def notes(self) -> list[str]:
        """What the reader must know, a note at a time."""
        return self._texts(Item)

    def _texts(self, kind: type[Code | Item]) -> list[str]:
        parts = (part for section in self._content for part in section)
        return [part.text for part in parts if isinstance(part, kind)]

    def _sections(self) -> Sequence[Section]:
        return self._content
