"""What real data costs, beside the same fit to clean data; and how time and memory grow.

python benchmarks/real_data.py
"""

from __future__ import annotations

import subprocess
import sys
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from tables import claims, simulated
from tabulate import tabulate
from timing import Contenders, best_times, peak_megabytes, setting

import lmkit

ROWS = 1_000_000
LIBRARIES = "pandas, scipy.linalg, pyarrow.csv, formulaic, tabulate"
AUTO = Path(__file__).parents[1] / "datasets" / "auto.csv"
FITS: dict[str, tuple[int, Callable[..., Any]]] = {
    "lm, 6 columns": (6, lmkit.lm),
    "lm, 50 columns": (50, lmkit.lm),
    "logistic, 20 columns": (20, partial(lmkit.glm, family="binomial")),
}


def troubles(columns: int, fitter: Callable[..., Any]) -> Contenders:
    """The same fit with one trouble each."""
    generator = np.random.default_rng(3)
    clean = simulated(ROWS, columns, binary=fitter is not lmkit.lm)
    names = [f"x{at}" for at in range(columns)]
    plain = "y ~ " + " + ".join(names)
    logged = "y ~ log(x0) + log(x1) + " + " + ".join(names[2:])
    # One row in a hundred has a gap, in any of the columns.
    holes = generator.integers(100 * columns, size=ROWS)
    gappy = clean.assign(**{name: clean[name].mask(holes == at) for at, name in enumerate(names)})
    weighted = clean.assign(w=generator.integers(1, 5, ROWS) * 1.0)
    positive = clean.assign(x0=np.exp(clean["x0"]), x1=np.exp(clean["x1"]))
    aliased = clean.assign(copy=clean["x0"] + clean["x1"])
    far = clean.assign(**{name: clean[name] + 1e6 for name in names})

    def fit(formula: str, table: pd.DataFrame, **options: Any) -> Callable[[], Any]:
        return lambda: fitter(formula, table, **options).coef_table()

    return {
        "clean": fit(plain, clean),
        "1% missing": fit(plain, gappy),
        "weights": fit(plain, weighted, weights="w"),
        "log() terms": fit(logged, positive),
        "aliased": fit(f"{plain} + copy", aliased),
        "means of 1e6": fit(plain, far),
    }


def ratios(name: str, contenders: Contenders) -> dict[str, str]:
    """The first one's milliseconds, and each other's time over that."""
    (first, base), *others = best_times(contenders, 7).items()
    relative = {other: f"{time / base:.2f}" for other, time in others}
    return {"work": name, f"{first}, ms": f"{1000 * base:.0f}", **relative}


def string_factors() -> Contenders:
    """A Poisson fit whose factors are categories, and the same as text."""
    table = claims(500_000)
    texts = {kind: table.astype(dict.fromkeys(["g0", "g1", "g2"], kind)) for kind in (str, object)}
    tables = {"categories": table, "strings": texts[str], "objects": texts[object]}
    return {name: partial(lmkit.glm, "y ~ .", t, family="poisson") for name, t in tables.items()}


def growth() -> Contenders:
    """The same lm on more and more rows."""
    tables = {f"{count} million": simulated(count * ROWS, 6) for count in (1, 3, 10)}
    return {name: partial(lmkit.lm, "y ~ .", table) for name, table in tables.items()}


def start() -> Contenders:
    """A fresh interpreter that runs the README's command, or only imports the libraries."""
    programs = {
        "the libraries": ["-c", f"import {LIBRARIES}"],
        "lmkit lm": ["-m", "lmkit", "lm", "log(city_distance) ~ log(engine_size) + fuel", AUTO],
    }
    return {
        name: partial(subprocess.check_output, [sys.executable, *words])
        for name, words in programs.items()
    }


def main() -> None:
    """Print a table for each question."""
    warnings.simplefilter("ignore", lmkit.RankWarning)
    print(setting("scipy"))
    show = partial(tabulate, headers="keys", tablefmt="github", disable_numparse=True)
    print(show([ratios(name, troubles(*fit)) for name, fit in FITS.items()]))
    for name, build in {"Poisson": string_factors, "lm": growth}.items():
        print(show([ratios(name, build())]))
    print(show([ratios("start", start())]))
    wide = claims(2 * ROWS, (1000,))
    peak = peak_megabytes(lambda: lmkit.lm("y ~ .", wide).coef_table())
    print(f"A factor of 1,000 levels on 2,000,000 rows: {peak:.0f} MB above the table")


if __name__ == "__main__":
    main()
