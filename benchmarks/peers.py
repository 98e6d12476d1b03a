"""Table in, coefficient table out: lmkit beside its peers, each on its own best input format.

python benchmarks/peers.py [word ...]    runs the rows whose names hold a word, or all of them
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from functools import partial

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


def _estimates(model: LinearRegression) -> np.ndarray:
    """scikit-learn and glum are spared the standard errors, which they do not give by default."""
    return np.append(model.intercept_, model.coef_)


def _table(result: sm.regression.linear_model.RegressionResults) -> np.ndarray:
    return np.column_stack([result.params, result.bse, result.pvalues])


def linear(rows: int, columns: int) -> Contenders:
    """Least squares."""
    table = simulated(rows, columns)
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


def logistic(rows: int, columns: int) -> Contenders:
    """Logistic regression. Peers keep their default tolerances, which are looser than lmkit's."""
    table = simulated(rows, columns, binary=True)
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


def poisson(rows: int) -> Contenders:
    """Poisson regression with wide factors: categories for glum, a sparse matrix for scikit-learn.

    polars-ds has no form for factors, and statsmodels needs a dense matrix of a gigabyte.
    """
    table = claims(rows)
    x, y = table.drop(columns="y"), table["y"].to_numpy()
    dense = pd.get_dummies(x, drop_first=True).to_numpy(dtype=float)
    with_ones, thin = sm.add_constant(dense), sparse.csr_matrix(dense)
    newton = PoissonRegressor(alpha=0, solver="newton-cholesky")
    glum = partial(GeneralizedLinearRegressor, family="poisson", alpha=0, drop_first=True)
    return {
        "lmkit": lambda: lmkit.glm("y ~ .", table, family="poisson").coef_table(),
        "statsmodels": lambda: _table(sm.Poisson(y, with_ones).fit(disp=False)),
        "scikit-learn": lambda: _estimates(newton.fit(thin, y)),
        "glum": lambda: _estimates(glum().fit(x, y)),
    }


def small() -> Contenders:
    """A textbook model on 203 rows, where everything is overhead."""
    auto, formula = (
        lmkit.datasets.load("auto"),
        "np.log(city_distance) ~ fuel + np.log(engine_size)",
    )
    return {
        "lmkit": lambda: lmkit.lm(formula, auto).coef_table(),
        "statsmodels": lambda: _table(smf.ols(formula, auto).fit()),
    }


# Each row's contenders, how closely they must agree, and how many runs make one timing.
WORK: dict[str, tuple[Callable[[], Contenders], float, int]] = {
    "lm, 5,000,000 × 1": (partial(linear, 5_000_000, 1), 1e-8, 1),
    "lm, 1,000,000 × 6": (partial(linear, 1_000_000, 6), 1e-8, 1),
    "lm, 1,000,000 × 50": (partial(linear, 1_000_000, 50), 1e-8, 1),
    "logistic, 1,000,000 × 20": (partial(logistic, 1_000_000, 20), 2e-3, 1),
    "Poisson, 500,000 × 263": (partial(poisson, 500_000), 2e-2, 1),
    "lm on auto": (small, 1e-8, 100),
}


def main(words: list[str]) -> None:
    """Print milliseconds, and lmkit's speed over the fastest peer."""
    rows = []
    for name, (build, tolerance, repeats) in WORK.items():
        if words and not any(word in name for word in words):
            continue
        contenders = build()
        difference = check_agreement(contenders, tolerance)
        times = best_times(contenders, 5, repeats)
        ratio = min(time for peer, time in times.items() if peer != "lmkit") / times["lmkit"]
        row = {"work": name, **{peer: f"{1000 * time:.1f}" for peer, time in times.items()}}
        peak = peak_megabytes(contenders["lmkit"])
        rows.append(
            row
            | {"ratio": f"{ratio:.1f}", "peak MB": f"{peak:.0f}", "agree to": f"{difference:.0e}"}
        )
    print(setting("statsmodels", "scikit-learn", "polars-ds", "glum"))
    print(tabulate(rows, "keys", "github", disable_numparse=True, stralign="right"))


if __name__ == "__main__":
    main(sys.argv[1:])
