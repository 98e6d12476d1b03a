"""What lmkit's tools cost, as a multiple of one lm() on the same table.

python benchmarks/tools.py [word ...]    runs the rows whose names hold a word, or all of them
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any

import pandas as pd
from tables import simulated
from tabulate import tabulate
from timing import best_times, setting

import lmkit

ROWS = 1_000_000
Tool = Callable[[pd.DataFrame], Callable[[], Any]]


def stepping(start: str, scope: str | None) -> Tool:
    """The search and the fit of the chosen model, from a fit that is already there."""

    def prepare(table: pd.DataFrame) -> Callable[[], Any]:
        fit = lmkit.lm(start, table)
        return lambda: lmkit.step(fit, scope).coef_table()

    return prepare


def tables_of_terms(table: pd.DataFrame) -> Callable[[], Any]:
    """All three types of ANOVA, and drop1."""
    fit = lmkit.lm("y ~ .", table)
    return lambda: (fit.anova(1), fit.anova(2), fit.anova(3), fit.drop1())


# Each row's tool, its number of columns, and how many of them have an effect.
WORK: dict[str, tuple[Tool, int, int]] = {
    "step down from 30 terms": (stepping("y ~ .", None), 30, 15),
    "step up among 30 terms": (stepping("y ~ 1", "."), 30, 15),
    "step up to all 30 terms": (stepping("y ~ 1", "."), 30, 30),
    "three ANOVAs and drop1, 30 terms": (tables_of_terms, 30, 15),
}


def main(words: list[str]) -> None:
    """Print milliseconds, and the ratio."""
    rows = []
    for name, (tool, columns, active) in WORK.items():
        if words and not any(word in name for word in words):
            continue
        table = simulated(ROWS, columns, active=active)
        contenders = {"tool": tool(table), "lm": lambda t=table: lmkit.lm("y ~ .", t).coef_table()}
        times = best_times(contenders, 5)
        rows.append([name, 1000 * times["tool"], 1000 * times["lm"], times["tool"] / times["lm"]])
    print(setting())
    print(tabulate(rows, ["work", "ms", "one lm, ms", "ratio"], "github", floatfmt=".2f"))


if __name__ == "__main__":
    main(sys.argv[1:])
