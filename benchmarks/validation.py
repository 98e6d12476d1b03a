"""Cross-validation of lm on 1,000,000 x 20, beside one fit. Ten folds must cost under 4 times.

python benchmarks/validation.py
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from tables import simulated
from tabulate import tabulate
from timing import best_times, setting

import lmkit
from lmkit import cross_validate


def by_refitting(table: pd.DataFrame, folds: pd.Series) -> pd.Series:
    """The predictions of a plain loop over the folds."""
    parts = [
        lmkit.lm("y ~ .", table[folds != fold]).predict(table[folds == fold])
        for fold in folds.unique()
    ]
    return pd.concat(parts).sort_index()


if __name__ == "__main__":
    table = simulated(1_000_000, 20)
    fit = lmkit.lm("y ~ .", table)
    result = cross_validate(fit)
    difference = np.abs(result.predictions - by_refitting(table, result.folds)).max()
    if not difference < 1e-10:
        raise SystemExit(f"The predictions differ from those of refits by {difference:.1e}.")
    times = best_times(
        {
            "one fit": lambda: lmkit.lm("y ~ .", table),
            "ten folds": lambda: cross_validate(fit).error,
            "ten folds, with predictions": lambda: cross_validate(fit).predictions,
            "leave-one-out": lambda: cross_validate(fit, "loo").error,
            "ten folds by a loop of lm": lambda: by_refitting(table, result.folds),
        },
        rounds=5,
    )
    print(setting())
    rows = [[name, 1000 * each, each / times["one fit"]] for name, each in times.items()]
    print(tabulate(rows, ["", "ms", "fits"], "github", floatfmt=".1f"))
