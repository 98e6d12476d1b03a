"""Table in, coefficient table out: lmkit beside its peers, each on its own best input format.

python benchmarks/peers.py [word ...]    runs the rows whose names hold a word, or all of them

With --slow it also times, once each, R and statsmodels' Poisson fit, which take minutes.
"""

from __future__ import annotations

import subprocess
import sys
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import polars_ds
import statsmodels.api as sm
import statsmodels.formula.api as smf
from glum import GeneralizedLinearRegressor
from scipy import sparse
from sklearn.linear_model import LinearRegression, LogisticRegression, PoissonRegressor
from tables import claims, simulated
from tabulate import tabulate
from timing import Contenders, best_times, check_agreement, peak_megabytes, setting

import lmkit

CARS = "log(city_distance) ~ fuel + log(engine_size)"


def _estimates(model: LinearRegression) -> np.ndarray:
    """scikit-learn and glum are spared the standard errors, which they do not give by default."""
    return np.append(model.intercept_, model.coef_)


def _table(result: sm.regression.linear_model.RegressionResults) -> np.ndarray:
    return np.column_stack([result.params, result.bse, result.pvalues])


def linear(table: pd.DataFrame) -> Contenders:
    """Least squares."""
    x, y = np.asfortranarray(table.iloc[:, :-1]), table["y"].to_numpy()
    with_ones, polars_table = np.asfortranarray(sm.add_constant(x)), pl.from_pandas(table)
    report = polars_ds.lin_reg_report(*table.columns[:-1], target="y", add_bias=True)

    def with_polars() -> np.ndarray:
        found = polars_table.select(report.alias("report")).unnest("report")
        return np.roll(found.select("beta", "std_err").to_numpy(), 1, axis=0)

    return {
        "lmkit": lambda: lmkit.lm("y ~ .", table).coef_table(),
        "statsmodels": lambda: _table(sm.OLS(y, with_ones).fit()),
        "scikit-learn": lambda: _estimates(LinearRegression().fit(x, y)),
        "polars-ds": with_polars,
        "glum": lambda: _estimates(GeneralizedLinearRegressor(alpha=0).fit(x, y)),
    }


def logistic(table: pd.DataFrame) -> Contenders:
    """Logistic regression. Peers keep their default tolerances, which are looser than lmkit's."""
    x, y = np.ascontiguousarray(table.iloc[:, :-1]), table["y"].to_numpy()
    with_ones, polars_table = sm.add_constant(x), pl.from_pandas(table)
    fit = polars_ds.logistic_reg(*table.columns[:-1], target="y", add_bias=True)
    newton = LogisticRegression(C=np.inf, solver="newton-cholesky")
    glum = partial(GeneralizedLinearRegressor, family="binomial", alpha=0)
    return {
        "lmkit": lambda: lmkit.glm("y ~ .", table, family="binomial").coef_table(),
        "statsmodels": lambda: _table(sm.Logit(y, with_ones).fit(disp=False)),
        "scikit-learn": lambda: _estimates(newton.fit(x, y)),
        "polars-ds": lambda: np.roll(polars_table.select(fit).item().to_numpy(), 1),
        "glum": lambda: _estimates(glum().fit(x, y)),
    }


def _dummies(table: pd.DataFrame) -> np.ndarray:
    return pd.get_dummies(table.drop(columns="y"), drop_first=True).to_numpy(dtype=float)


def poisson(table: pd.DataFrame) -> Contenders:
    """Wide factors: categories for glum, a sparse matrix for scikit-learn. polars-ds has no GLM
    that takes either."""
    x, y, thin = table.drop(columns="y"), table["y"].to_numpy(), sparse.csr_matrix(_dummies(table))
    newton = PoissonRegressor(alpha=0, solver="newton-cholesky")
    glum = partial(GeneralizedLinearRegressor, family="poisson", alpha=0, drop_first=True)
    return {
        "lmkit": lambda: lmkit.glm("y ~ .", table, family="poisson").coef_table(),
        "scikit-learn": lambda: _estimates(newton.fit(thin, y)),
        "glum": lambda: _estimates(glum().fit(x, y)),
    }


def small(table: pd.DataFrame) -> Contenders:
    """A textbook model on 203 rows, where everything is overhead."""
    formula = CARS.replace("log", "np.log")
    return {
        "lmkit": lambda: lmkit.lm(formula, table).coef_table(),
        "statsmodels": lambda: _table(smf.ols(formula, table).fit()),
    }


@dataclass(frozen=True)
class Work:
    """A row of the benchmark. `repeats` runs make one timing."""

    table: Callable[[], pd.DataFrame]
    contenders: Callable[[pd.DataFrame], Contenders] = linear
    tolerance: float = 1e-8
    family: str = "gaussian"
    formula: str = "y ~ ."
    repeats: int = 1


WORK = {
    "lm, 5,000,000 × 1": Work(partial(simulated, 5_000_000, 1)),
    "lm, 1,000,000 × 6": Work(partial(simulated, 1_000_000, 6)),
    "lm, 1,000,000 × 50": Work(partial(simulated, 1_000_000, 50)),
    "logistic, 1,000,000 × 20": Work(
        partial(simulated, 1_000_000, 20, binary=True), logistic, 2e-3, "binomial"
    ),
    "Poisson, 500,000 × 262": Work(partial(claims, 500_000), poisson, 2e-2, "poisson"),
    "lm on auto": Work(partial(lmkit.datasets.load, "auto"), small, formula=CARS, repeats=100),
}


def slow_times(work: Work, table: pd.DataFrame) -> dict[str, float]:
    """The seconds of those that are timed once. R's do not count its reading of the file."""
    with tempfile.TemporaryDirectory() as folder:
        pl.from_pandas(table).write_csv(path := f"{folder}/table.csv", float_precision=6)
        script = str(Path(__file__).with_suffix(".R"))
        command = ["Rscript", script, path, work.formula, work.family, str(work.repeats)]
        times = {"R": float(subprocess.check_output(command))}
    if work.family == "poisson":
        model = sm.GLM(table["y"], sm.add_constant(_dummies(table)), sm.families.Poisson())
        times |= best_times({"statsmodels": lambda: _table(model.fit())}, 1)
    return times


def measured(work: Work, slow: bool) -> dict[str, str]:
    """Milliseconds, and lmkit's speed over the fastest of its peers in Python."""
    table = work.table()
    contenders = work.contenders(table)
    difference = check_agreement(contenders, work.tolerance)
    columns = [column.to_numpy() for _, column in table.select_dtypes("number").items()]
    reading = {"one read": lambda: [column.sum() for column in columns]}
    times = best_times({**contenders, **reading}, 5, work.repeats)
    times |= slow_times(work, table) if slow else {}
    fastest = min(time for name, time in times.items() if name not in ("lmkit", "R", "one read"))
    row = {"ratio": f"{fastest / times['lmkit']:.1f}"}
    row |= {name: f"{1000 * time:,.{int(time < 0.1)}f}" for name, time in times.items()}
    peak = peak_megabytes(contenders["lmkit"])
    return row | {"peak MB": f"{peak:.0f}", "agree to": f"{difference:.0e}"}


def main(arguments: list[str]) -> None:
    """Print the table."""
    words = [word for word in arguments if word != "--slow"] or [""]
    rows = [
        {"work": name, **measured(work, "--slow" in arguments)}
        for name, work in WORK.items()
        if any(word in name for word in words)
    ]
    print(setting("statsmodels", "scikit-learn", "polars-ds", "glum"))
    print(tabulate(rows, "keys", "github", disable_numparse=True, stralign="right"))


if __name__ == "__main__":
    main(sys.argv[1:])
