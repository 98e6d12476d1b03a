"""Additive models beside mgcv and mgcv-rust, and how their time and memory grow with the rows.

python benchmarks/smooths.py [gaussian] [binomial] [small] [growth]    needs Rscript with mgcv
"""

from __future__ import annotations

import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from tabulate import tabulate
from timing import best_times, check_agreement, peak_megabytes, setting

import lmkit

COLUMNS = ["x0", "x1", "x2", "x3"]


def curves(rows: int, family: str, seed: int = 1) -> pd.DataFrame:
    """Gu and Wahba's four test functions, of which the last is zero."""
    random = np.random.default_rng(seed)
    x0, x1, x2, _ = x = random.random((4, rows))
    eta = 2 * np.sin(np.pi * x0) + np.exp(2 * x1)
    eta += 0.2 * x2**11 * (10 * (1 - x2)) ** 6 + 10 * (10 * x2) ** 3 * (1 - x2) ** 10
    if family == "gaussian":
        y = eta + random.normal(0, 2, rows)
    else:
        y = 1 * (random.logistic(size=rows) < (eta - 7.5) / 3)
    return pd.DataFrame(dict(zip(COLUMNS, x), y=y))


def formula(basis: str) -> str:
    """A smooth of each column."""
    return "y ~ " + " + ".join(f's({name}, bs = "{basis}")' for name in COLUMNS)


def ours(data: object, family: str, basis: str = "cr") -> lmkit.AdditiveFit:
    """The fit by REML."""
    return lmkit.gam(formula(basis), data, family, method="REML")


def by_rust(table: pd.DataFrame, family: str) -> np.ndarray:
    """The first rows' linear predictors."""
    from mgcv_rust import Gam

    fit = Gam(COLUMNS, family=family, method="REML").fit(table[COLUMNS], table["y"])
    return fit.predict(table[COLUMNS].head(200), scale="link")


def by_mgcv(table: pd.DataFrame, *arguments: str) -> Iterator[tuple[str, float, np.ndarray]]:
    """The name, the seconds and the predictions of each of mgcv's ways."""
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(path := f"{folder}/table.csv", index=False)
        command = ["Rscript", str(Path(__file__).with_suffix(".R")), path, *arguments]
        lines = subprocess.check_output(command, text=True).splitlines()
    for name, seconds, *values in map(str.split, lines):
        yield name, float(seconds), np.array(values, float).reshape(2, -1).T


def predictions(fit: lmkit.AdditiveFit, table: pd.DataFrame) -> np.ndarray:
    """What `by_mgcv` gives."""
    return fit.predict(table.head(200), type="link", se=True).to_numpy()[:, :2]


def large(family: str) -> None:
    """Against the tools for long tables."""
    table = curves(500_000, family)
    answers = {"lmkit": predictions(ours(table, family), table)}
    contenders = {
        "lmkit": partial(ours, table, family),
        "lmkit, thin plate": partial(ours, table, family, "tp"),
        "mgcv-rust": lambda: answers.update({"mgcv-rust": by_rust(table, family)}),
    }
    times = best_times(contenders, rounds=5)
    ways = by_mgcv(table, formula("cr"), family, "1", "bam", "bam(discrete=TRUE)")
    for name, seconds, answer in ways:
        times[name], answers[name] = seconds, answer
    # bam(discrete=TRUE) rounds the covariates to a thousand values.
    worst = check_agreement({name: each.copy for name, each in answers.items()}, 2e-2)
    rows = [[name, time, time / times["lmkit"]] for name, time in times.items()]
    print(tabulate(rows, [f"500,000 rows, {family}", "seconds", "over lmkit"], "github", ".3g"))
    print(f"The predictions and their errors agree to {worst:.1g} of the largest.\n")


def small() -> None:
    """Against mgcv's gam, on a few hundred rows."""
    rows = []
    for family in ("gaussian", "binomial"):
        for basis in ("tp", "cr"):
            table = curves(400, family)
            fit = partial(ours, table, family, basis)
            seconds = best_times({"lmkit": fit}, rounds=3, repeats=10)["lmkit"]
            ((_, theirs, answer),) = by_mgcv(table, formula(basis), family, "10", "gam")
            check_agreement({"lmkit": predictions(fit(), table).copy, "gam": answer.copy}, 5e-3)
            rows.append([f"{family}, {basis}", 1e3 * seconds, 1e3 * theirs, theirs / seconds])
    print(tabulate(rows, ["400 rows", "lmkit, ms", "gam, ms", "over lmkit"], "github", ".3g"))


def chunks(count: int, family: str) -> Iterator[pd.DataFrame]:
    """A stream of 100,000 rows at a time."""
    return (curves(100_000, family, seed) for seed in range(count))


def growth() -> None:
    """Seconds for each million rows, and the memory of a scan."""
    for family in ("gaussian", "binomial"):
        for rows in (500_000, 5_000_000):
            seconds = best_times({"lmkit": partial(ours, curves(rows, family), family)}, 2)["lmkit"]
            print(f"{rows:,} {family} rows take {seconds / rows * 1e6:.2f} s a million.")
    for count in (20, 60):
        peak = peak_megabytes(
            partial(ours, lmkit.scan(partial(chunks, count, "gaussian")), "gaussian")
        )
        print(f"A scan of {100_000 * count:,} rows peaks at {peak:.0f} MB.")


if __name__ == "__main__":
    warnings.simplefilter("ignore", lmkit.LmkitWarning)  # one curve could use a larger k
    print(setting())
    for part in sys.argv[1:] or ["gaussian", "binomial", "small", "growth"]:
        {"small": small, "growth": growth}.get(part, partial(large, part))()
