"""lad on 100,000 × 10 with heavy-tailed noise. The target is 5 times the speed of QuantReg.

python benchmarks/quantile.py    also times R's rq(method="pfn") if Rscript has quantreg
"""

from __future__ import annotations

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
from tables import simulated
from tabulate import tabulate
from timing import best_times, check_agreement, setting

from lmkit import lad

ROUNDS = 5
IN_R = f"""
d <- read.csv(commandArgs(TRUE)[1])
fit <- function() suppressWarnings(quantreg::rq(y ~ ., data = d, method = "pfn"))
seconds <- replicate({ROUNDS}, system.time(fit())[["elapsed"]])
cat(format(c(min(seconds), coef(fit())), digits = 17))
"""


def in_r(table: pd.DataFrame) -> list[float]:
    """R's best time, then its coefficients; or nothing if it cannot be run."""
    if not shutil.which("Rscript"):
        return []
    with tempfile.TemporaryDirectory() as folder:
        data, script = Path(folder, "table.csv"), Path(folder, "time.R")
        table.to_csv(data, index=False)
        script.write_text(IN_R)
        done = subprocess.run(["Rscript", script, data], capture_output=True, text=True)
    return [] if done.returncode else list(map(float, done.stdout.split()))


def main() -> None:
    """Print each contender's time, and how far its sum of |r| is above the least."""
    table = simulated(100_000, 10)
    table["y"] += np.random.default_rng(2).standard_t(2, len(table))
    x, y = sm.add_constant(table.iloc[:, :-1].to_numpy()), table["y"].to_numpy()
    contenders = {
        "lmkit": lambda: lad("y ~ .", table).coef.to_frame(),
        "lmkit, with standard errors": lambda: lad("y ~ .", table).coef_table()[["estimate"]],
        "statsmodels": lambda: sm.QuantReg(y, x).fit().params,
    }
    check_agreement(contenders, 1e-3)
    times = best_times(contenders, ROUNDS)
    coef = {name: np.ravel(run()) for name, run in contenders.items()}
    if found := in_r(table):
        times["R, pfn"], coef["R, pfn"] = found[0], np.array(found[1:])
    losses = {name: abs(y - x @ each).sum() for name, each in coef.items()}
    rows = [
        [name, 1000 * time, time / times["lmkit"], losses[name] - min(losses.values())]
        for name, time in times.items()
    ]
    print(setting("statsmodels"))
    headers = ["", "ms", "times lmkit's", "excess of sum |r|"]
    print(tabulate(rows, headers, "github", floatfmt=("", ".0f", ".1f", ".1e")))


if __name__ == "__main__":
    main()
