"""Lay out a labelled matrix."""

from __future__ import annotations

import pandas as pd

from lmkit.report import numbers
from lmkit.report.document import Grid, Section


def grid(title: str, table: pd.DataFrame, digits: int = 7) -> Section:
    """A matrix of numbers as R prints it, continued below if it is too wide for the page."""
    labels = [str(label) for label in table.index]
    margin = max(map(len, labels), default=0)
    pages, room = list[list[list[str]]](), 0
    for name, values in table.items():
        cells = [str(name), *(c.replace("NaN", "NA") for c in numbers.column(values, digits))]
        if (width := max(map(len, cells)) + 1) > room:
            pages.append([["", *labels]])
            room = 80 - margin
        pages[-1].append(cells)
        room -= width
    rows = [list(zip(*page)) for page in pages]
    return [title, *(Grid(head, rest, "l" + "r" * (len(head) - 1)) for head, *rest in rows)]
