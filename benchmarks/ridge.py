"""A ridge path of 1,000 penalties on a million rows, beside one lm. The target is under 1.5 times.

python benchmarks/ridge.py
"""

from __future__ import annotations

import numpy as np
from tables import simulated
from tabulate import tabulate
from timing import best_times, setting

import lmkit
from lmkit import ridge


def measure(columns: int) -> list[object]:
    """One row of the report."""
    table, grid = simulated(1_000_000, columns), np.logspace(-3, 7, 1000)
    times = best_times(
        {
            "lm": lambda: lmkit.lm("y ~ .", table).coef_table(),
            "path": lambda: ridge("y ~ .", table, penalty=grid).path(),
            "gcv": lambda: ridge("y ~ .", table).coef_table(),
        },
        rounds=7,
    )
    return [columns, *(1000 * each for each in times.values()), times["path"] / times["lm"]]


if __name__ == "__main__":
    print(setting())
    headers = ["columns", "lm (ms)", "1,000 penalties (ms)", "GCV (ms)", "1,000 penalties / lm"]
    print(tabulate(map(measure, (10, 50)), headers, "github", floatfmt=".2f"))
