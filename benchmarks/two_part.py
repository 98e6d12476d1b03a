"""A zero-inflated negative binomial beside statsmodels and pscl, and its memory on a scan.

python benchmarks/two_part.py    needs Rscript with pscl
"""

from __future__ import annotations

import subprocess
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from tabulate import tabulate
from timing import best_times, check_agreement, peak_megabytes, setting

import lmkit


def counts(rows: int, seed: int = 1) -> pd.DataFrame:
    """Ten columns bear on both parts. θ is 2, and about 28% of the rows are structural zeros."""
    random = np.random.default_rng(seed)
    x = random.normal(size=(rows, 10))
    y = random.poisson(np.exp(1 + x @ np.linspace(-0.2, 0.2, 10)) * random.gamma(2, 0.5, rows))
    kept = random.logistic(size=rows) > x @ np.linspace(0.3, -0.3, 10) - 1
    return pd.DataFrame(x).add_prefix("x").assign(y=y * kept)


def ours(data: object) -> np.ndarray:
    """The estimates and their standard errors."""
    return lmkit.zeroinfl("y ~ .", data, "negative_binomial").coef_table().to_numpy()[:, :2]


def by_statsmodels(table: pd.DataFrame) -> np.ndarray:
    """It puts the zero part first."""
    from statsmodels.discrete.count_model import ZeroInflatedNegativeBinomialP

    x = np.column_stack([np.ones(len(table)), table.drop(columns="y")])
    fit = ZeroInflatedNegativeBinomialP(table["y"].to_numpy(), x, x).fit(maxiter=500, disp=False)
    return np.roll(np.column_stack([fit.params, fit.bse])[:-1], 11, axis=0)


def chunks(count: int) -> Iterator[pd.DataFrame]:
    """A stream of 100,000 rows at a time."""
    return (counts(100_000, seed) for seed in range(count))


def main() -> None:
    """Time the three, and then weigh two scans."""
    table = counts(200_000)
    contenders = {"lmkit": partial(ours, table), "statsmodels": partial(by_statsmodels, table)}
    times = best_times(contenders, rounds=5)
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(path := f"{folder}/table.csv", index=False)
        command = ["Rscript", str(Path(__file__).with_suffix(".R")), path]
        times["pscl"], *values = map(float, subprocess.check_output(command).split())
    # The estimates are checked against both peers, and the errors against pscl.
    theirs = {"statsmodels": lambda: by_statsmodels(table)[:, 0]}
    check_agreement(contenders | theirs | {"pscl": lambda: np.reshape(values, (2, -1)).T}, 2e-3)
    print(setting("statsmodels"))
    rows = [[name, time, time / times["lmkit"]] for name, time in times.items()]
    print(tabulate(rows, ["200,000 × 10", "seconds", "over lmkit"], "github", ".3g"))
    for count in (4, 20):
        peak = peak_megabytes(partial(ours, lmkit.scan(partial(chunks, count))))
        print(f"A scan of {100_000 * count:,} rows peaks at {peak:.0f} MB.")


if __name__ == "__main__":
    main()
