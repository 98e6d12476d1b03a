"""How often a smooth that is truly zero looks significant, and how often bands hold the truth.

python benchmarks/smooth_tests.py [family:method ...]    needs Rscript with mgcv
"""

from __future__ import annotations

import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from tabulate import tabulate

import lmkit

SAMPLES, ROWS = 1_000, 200
SETTINGS = ["gaussian:GCV", "gaussian:REML", "binomial:REML", "poisson:REML"]


def samples(family: str) -> pd.DataFrame:
    """The response follows a sine of x, and has nothing to do with z."""
    random, count = np.random.default_rng(1), SAMPLES * ROWS
    x, z = random.random((2, count))
    eta = np.sin(2 * np.pi * x)
    y = {
        "gaussian": random.normal(eta),
        "binomial": 1 * (random.logistic(size=count) < eta),
        "poisson": random.poisson(np.exp(eta)),
    }[family]
    return pd.DataFrame({"sample": np.arange(count) // ROWS, "x": x, "z": z, "eta": eta, "y": y})


def ours(rows: pd.DataFrame, family: str, method: str) -> list[float]:
    """The p-value of s(z), and the share of the rows that the band covers."""
    fit = lmkit.gam("y ~ s(x) + s(z)", rows, family, method=method)
    eta = fit.predict(type="link", se=True)
    covered = abs(eta["fit"] - rows["eta"]) < 1.96 * eta["se"]
    return [fit.smooths().loc["s(z)", "p_value"], covered.mean()]


def by_mgcv(table: pd.DataFrame, family: str, method: str) -> np.ndarray:
    """The same for every sample."""
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(path := f"{folder}/table.csv", index=False)
        command = ["Rscript", str(Path(__file__).with_suffix(".R")), path, family, method]
        return np.loadtxt(subprocess.check_output(command, text=True).splitlines())


if __name__ == "__main__":
    warnings.simplefilter("ignore", lmkit.LmkitWarning)
    lines = []
    for family, method in (setting.split(":") for setting in sys.argv[1:] or SETTINGS):
        table = samples(family)
        own = np.array([ours(rows, family, method) for _, rows in table.groupby("sample")])
        for name, (p, covered) in {
            "lmkit": own.T,
            "mgcv": by_mgcv(table, family, method).T,
        }.items():
            rates = [np.mean(p < level) for level in (0.01, 0.05, 0.1)]
            lines.append([f"{family}, {method}", name, *rates, covered.mean()])
    headers = [
        f"{SAMPLES:,} samples of {ROWS} rows",
        "",
        "p < 0.01",
        "p < 0.05",
        "p < 0.1",
        "coverage",
    ]
    print(tabulate(lines, headers, "github", ".3f"))
