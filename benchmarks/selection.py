"""The lasso with 100 penalties and ten folds beside its peers, and best subsets beside R's leaps.

python benchmarks/selection.py [tall] [logistic] [wide] [subsets]

lmkit starts from a table and a formula, and the peers from an array in column order. All get the
same penalties and folds. It needs python-glmnet, and for the subsets Rscript with leaps.
"""

from __future__ import annotations

import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from timing import peak_megabytes, setting

import lmkit

LEAPS = """
library(leaps); d <- read.csv(commandArgs(TRUE)[1]); x <- as.matrix(d[-1])
times <- replicate(3, system.time(found <<- regsubsets(x, d$y, nvmax = 30))[["elapsed"]])
cat(min(times), format(summary(found)$rss, digits = 15))
"""


def simulated(rows: int, columns: int, signals: int, binary: bool = False) -> pd.DataFrame:
    """Columns that correlate by 0.2, of which the first few bear on y."""
    generator = np.random.default_rng(0)
    x = generator.normal(size=(rows, columns)) + 0.5 * generator.normal(size=(rows, 1))
    eta = x[:, :signals] @ (np.linspace(1, 0.1, signals) * (-1) ** np.arange(signals))
    y = eta + generator.logistic(size=rows)
    table = pd.DataFrame(x, columns=[f"x{at}" for at in range(columns)])
    table.insert(0, "y", (y > 0).astype(int) if binary else y)
    return table


def timed(run: Callable[[], Any]) -> tuple[float, Any]:
    """The best of three runs, or one that is slow, and the answer."""
    times: list[float] = []
    while len(times) < 3 and sum(times) < 4:
        start = time.perf_counter()
        answer = run()
        times.append(time.perf_counter() - start)
    return min(times), answer


def lasso(rows: int, columns: int, family: str, target: float) -> None:
    """Time each, and compare the coefficients at the penalty that lmkit chooses."""
    from glmnet import ElasticNet, LogitNet
    from sklearn.linear_model import LassoCV
    from sklearn.model_selection import PredefinedSplit

    table, folds = simulated(rows, columns, 15, family == "binomial"), np.arange(rows) % 10
    x, y = np.asfortranarray(table.iloc[:, 1:]), table["y"].to_numpy()
    spread = x.std(axis=0)
    scaled = np.asfortranarray((x - x.mean(axis=0)) / spread)
    grid = abs(y @ scaled).max() / rows * np.geomspace(1, 0.01 if rows < columns else 1e-4, 100)

    parts = [(np.asfortranarray(x[folds != at]), y[folds != at]) for at in range(10)]

    def ours() -> lmkit.LassoFit:
        return lmkit.lasso("y ~ .", table, family=family, penalty=grid, folds=folds)

    def glmnet() -> np.ndarray:
        """Only the eleven paths, on arrays cut beforehand, and with no scoring of the folds."""
        model = (ElasticNet if family == "gaussian" else LogitNet)(lambda_path=grid, n_splits=0)
        for training in parts:
            model.fit(*training)
        return model.fit(x, y).coef_path_.reshape(columns, -1)[:, at]

    def sklearn() -> np.ndarray:
        model = LassoCV(alphas=grid, cv=PredefinedSplit(folds), n_jobs=-1).fit(scaled, y)
        return model.coef_ / spread

    seconds, fit = timed(ours)
    at, coef = int(np.argmin(abs(grid - fit.penalty))), fit.coef.to_numpy()[1:]
    print(f"{family}, {rows:,} x {columns:,}: lmkit {seconds:.2f} s, target {target}", flush=True)
    # On the wide table scikit-learn takes many times as long as glmnet.
    for peer in (glmnet, sklearn) if family == "gaussian" and rows > columns else (glmnet,):
        with warnings.catch_warnings(action="ignore"):
            theirs, answer = timed(peer)
        gap = abs(answer - coef).max() / abs(coef).max()
        print(f"  {peer.__name__}: {theirs:.2f} s, ratio {theirs / seconds:.2f}, gap {gap:.0e}")
        if not gap < 0.02:  # the peers stop at their default tolerances
            raise SystemExit(f"{peer.__name__} does not agree with lmkit.")
    if rows < columns:
        print(f"  peak memory: {peak_megabytes(ours):.0f} MB, target 300")


def subsets() -> None:
    """Exhaustive search, with the fit of lm, on 30 columns of which none, half or all matter."""
    for signals in (0, 15, 30):
        table = simulated(10_000, 30, signals)
        seconds, found = timed(lambda table=table: lmkit.best_subsets(lmkit.lm("y ~ .", table)))
        with tempfile.NamedTemporaryFile(suffix=".csv") as file:
            table.to_csv(file.name, index=False)
            printed = subprocess.check_output(
                ["Rscript", "-e", LEAPS.replace("\n", ";")[1:], file.name]
            )
        theirs, *rss = map(float, printed.split())
        np.testing.assert_allclose(found.table["rss"][1:], rss, rtol=1e-9)
        print(
            f"subsets, {signals} signals: lmkit {seconds:.3f} s, leaps {theirs:.3f} s, "
            f"{seconds / theirs:.2f} times as long, target 5"
        )


WORK = {
    "tall": lambda: lasso(200_000, 100, "gaussian", 5),
    "logistic": lambda: lasso(50_000, 50, "binomial", 2),
    "wide": lambda: lasso(300, 3_000, "gaussian", 1),
    "subsets": subsets,
}

if __name__ == "__main__":
    print(setting("scipy", "scikit-learn"))
    for name in sys.argv[1:] or WORK:
        WORK[name]()
