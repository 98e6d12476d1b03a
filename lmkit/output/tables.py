"""A DataFrame that prints as R's tables do."""

from __future__ import annotations

import functools
import os
from collections.abc import Iterable, Sequence
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from lmkit.data.atomic import write_atomically
from lmkit.output import numbers, summaries
from lmkit.output.document import Prose, Section, Summary, Title
from lmkit.output.spreadsheet import InertFrame


def index_of(labels: Iterable[str]) -> pd.Index:
    """An index of text. Making one takes a tenth of a small fit, so the latest are remembered."""
    return _index_of(tuple(labels)).copy(deep=True)


@functools.lru_cache(maxsize=32)
def _index_of(labels: tuple[str, ...]) -> pd.Index:
    return pd.Index(labels)


class ReportTable(InertFrame):
    """A DataFrame with a heading and notes. Whatever is derived from it is a plain DataFrame.

    `to_markdown`, `to_html` and `to_latex` give the table as it prints, or write that to `buf`, a
    path or an open file. Given any other of pandas' arguments, they are pandas' own.
    """

    _metadata: ClassVar[list[str]] = ["heading", "notes"]
    heading: Sequence[str] = ()
    notes: Sequence[str] = ()

    def to_markdown(self, buf: Any = None, **options: Any) -> str | None:
        """The table as Markdown."""
        if options:
            return super().to_markdown(buf, **options)
        return _delivered(self._page().to_markdown(), buf)

    def to_html(self, buf: Any = None, **options: Any) -> str | None:
        """The table as a fragment of HTML."""
        if options:
            return super().to_html(buf, **options)
        return _delivered(self._page().to_html(), buf)

    def to_latex(self, buf: Any = None, **options: Any) -> str | None:
        """The table as a fragment of LaTeX, for a document that loads booktabs."""
        if options:
            # pandas does not escape unless asked, and a column such as p_value would not compile.
            return super().to_latex(buf, **{"escape": True, **options})
        return _delivered(self._page().to_latex(), buf)

    def to_docx(self, path: str | os.PathLike[str] | None = None) -> bytes | None:
        """Write the table as a Word document, or with no path give its bytes."""
        return self._page().to_docx(path)

    def headed(self, heading: Sequence[str], notes: Sequence[str] = ()) -> Self:
        """Give this table the lines that print above it and the notes that print below."""
        self.heading, self.notes = tuple(heading), tuple(notes)
        return self

    def _sections(self) -> Sequence[Section]:
        cells = [_cells(name, values) for name, values in self.items()]
        rows = [[str(label), *row] for label, *row in zip(self.index, *cells)]
        # Stars belong beside their p-values, so only a table that ends with them gets any.
        starred = self.columns[-1:].tolist() == ["p_value"] and self.dtypes.iloc[-1] == np.float64
        p_values = self.iloc[:, -1].to_numpy() if starred else np.ones(len(self))
        return [
            [(Prose if at else Title)(line, 4) for at, line in enumerate(self.heading)],
            summaries.starred(["", *map(str, self.columns)], rows, p_values),
            summaries.notes(self.notes),
        ]

    def _page(self) -> Summary:
        return Summary(self._sections())

    def __repr__(self) -> str:
        return repr(self._page())

    def _repr_html_(self) -> str:
        return self._page().to_html()

    def __copy__(self) -> Self:
        return self._copied(deep=False)

    def __deepcopy__(self, memo: Any = None) -> Self:
        return self._copied(deep=True)

    def _copied(self, deep: bool) -> Self:
        """The same table for the `copy` module, to which pandas would give a plain DataFrame."""
        table = type(self)(self.copy(deep=deep))
        for name in self._metadata:  # these never change, so they are shared
            setattr(table, name, getattr(self, name))
        return table


def _delivered(text: str, buf: Any) -> str | None:
    """Return the text or write it, as pandas does."""
    if buf is None:
        return text
    if hasattr(buf, "write"):
        buf.write(text)
    else:
        write_atomically(buf, text)
    return None


def _cells(name: Any, values: pd.Series) -> list[str]:
    """A column's text. As in R, a value that does not apply is blank."""
    if values.dtype != np.float64:
        return list(map(str, values))
    array = values.to_numpy()
    if name == "p_value":
        texts = numbers.p_values(array)
    elif name in ("statistic", "sum_sq", "mean_sq", "deviance"):
        texts = numbers.column(numbers.without_dust(array, 6), 4 if name == "statistic" else 5)
    else:
        digits = 5 if name in ("aic", "rss", "residual_deviance", "loglik") else 4
        texts = numbers.column(array, digits)
    blank = "NA" if name in ("estimate", "std_error") else ""
    return [blank if missing else text for text, missing in zip(texts, np.isnan(array))]
