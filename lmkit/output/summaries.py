"""The sections of a model's summary, laid out as R's."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from lmkit.arrays import Array
from lmkit.errors import counted
from lmkit.output import numbers
from lmkit.output.elements import DIVIDER, Code, Grid, Item, Section, Title

QUARTILES = ["Min", "1Q", "Median", "3Q", "Max"]


def call(text: str) -> Section:
    """The call that made the model."""
    return ["Call:", Code(text, hanging=4)]


def residuals(title: str, count: int, labels: list[str], values: list[float]) -> Section:
    """The residuals of some labelled rows; their quartiles; or no values if all are zero."""
    if not values:
        return [title, f"ALL {count} residuals are 0: no residual degrees of freedom!"]
    headers = labels or QUARTILES
    shown = values if labels else numbers.without_dust(np.array(values), 5)
    cells = numbers.column(shown)
    cells = [cell.rjust(max(map(len, cells))) for cell in cells]
    return [title, Grid(headers, [cells], "r" * len(cells))]


def coefficients(
    table: pd.DataFrame, aliased: Array, letter: str, title: str = "Coefficients:", df: bool = False
) -> Section:
    """The coefficient table, with `letter` naming the statistic, and perhaps each row's `df`."""
    if not len(table):
        return ["No Coefficients"]
    if aliased.any():
        title += f" ({aliased.sum()} not defined because of singularities)"
    p_values = table["p_value"].to_numpy()
    estimates = numbers.estimates(table[["estimate", "std_error"]].to_numpy())
    statistics = numbers.column(numbers.rounded(table["statistic"].to_numpy(), 3))
    freedoms = [numbers.column(numbers.rounded(table["df"].to_numpy(), 2), 5)] if df else []
    cells = np.column_stack([estimates, *freedoms, statistics, numbers.p_values(p_values)])
    cells[aliased] = "NA"
    headers = ["", "Estimate", "Std. Error", *["df"] * df, f"{letter} value", f"Pr(>|{letter}|)"]
    rows = [[name, *row] for name, row in zip(table.index, cells)]
    return [Title(title), *starred(headers, rows, p_values)]


def starred(headers: list[str], rows: list[list[str]], p_values: Array) -> Section:
    """A labelled table, with stars and their legend if any p-value earns them."""
    alignments = "l" + "r" * (len(headers) - 1)
    if not (p_values <= 0.1).any():
        return [Grid(headers, rows, alignments)]
    marked = [[*row, numbers.stars(p_value)] for row, p_value in zip(rows, p_values)]
    return [Grid([*headers, ""], marked, alignments + "l"), DIVIDER, numbers.LEGEND]


def with_one_legend(tables: Sequence[Section]) -> list[Section]:
    """Tables of coefficients, with the legend of their stars only under the last."""
    legend = [DIVIDER, numbers.LEGEND]
    bare = [[each for each in table if not any(each is x for x in legend)] for table in tables]
    bare[-1] += legend if sum(map(len, bare)) < sum(map(len, tables)) else []
    return list(bare)


def deleted(count: int) -> list[str]:
    """R's line on the rows that were dropped, if any were."""
    rows = counted(count, "observation").replace(",", "")
    return [f"  ({rows} deleted due to missingness)"] if count else []


def deviances(null: float, df_null: int, residual: float, df_residual: int) -> list[str]:
    """The null and residual deviances, aligned."""
    shown, freedoms = numbers.column([null, residual], 5), [str(df_null), str(df_residual)]
    return [
        f"{name:>8} deviance: {value:>{max(map(len, shown))}}  "
        f"on {df:>{max(map(len, freedoms))}}  degrees of freedom"
        for name, value, df in zip(("Null", "Residual"), shown, freedoms)
    ]


def criteria(aic: float, bic: float, loglik: float, df: int) -> Grid:
    """The criteria of a mixed model that was fitted by maximum likelihood."""
    cells = [f"{value:.1f}" for value in (aic, bic, loglik, -2 * loglik)]
    return Grid(["AIC", "BIC", "logLik", "-2*log(L)", "df.resid"], [[*cells, str(df)]], "r" * 5)


def correlations(names: Sequence[str], matrix: Array) -> Section:
    """The lower triangle of the correlations of the fixed effects."""
    rows = [
        [name, *(f"{each:z.3f}" for each in matrix[at, :at]), *[""] * (len(names) - 1 - at)]
        for at, name in enumerate(names)
    ]
    grid = Grid(["", *names[:-1]], rows[1:], "l" + "r" * (len(names) - 1))
    return ["Correlation of Fixed Effects:", grid]


def notes(texts: Sequence[str]) -> Section:
    """What the reader must know, in plain words."""
    return ["Notes:", *(Item(text, hanging=2) for text in texts)] if texts else []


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
