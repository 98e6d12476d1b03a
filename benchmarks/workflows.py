"""From a table to a whole answer: lmkit beside its peers, each on its own best input.

python benchmarks/workflows.py [word ...]    runs the rows whose names hold a word, or all of them
"""

from __future__ import annotations

import sys
import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm
from tables import claims, simulated
from tabulate import tabulate
from timing import Contenders, best_times, check_agreement, setting

import lmkit

ROWS = 1_000_000
TERMS = " + ".join(f"x{at}" for at in range(10))


def _arrays(table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    return table["y"].to_numpy(), np.asfortranarray(sm.add_constant(table.filter(like="x")))


def _feols(formula: str, table: pd.DataFrame, **options: object) -> pd.DataFrame:
    import pyfixest

    return pyfixest.feols(
        formula, table, copy_data=False, store_data=False, lean=True, **options
    ).tidy()


def clustered() -> Contenders:
    """10,000 clusters."""
    table = simulated(ROWS, 10).assign(g=np.random.default_rng(0).integers(10_000, size=ROWS))

    def with_statsmodels(arrays: tuple[np.ndarray, np.ndarray] = _arrays(table)) -> np.ndarray:
        fit = sm.OLS(*arrays).fit(cov_type="cluster", cov_kwds={"groups": table["g"].to_numpy()})
        return np.column_stack([fit.params, fit.bse])

    return {
        "lmkit": lambda: lmkit.lm(f"y ~ {TERMS}", table).coef_table(cluster="g"),
        "statsmodels": with_statsmodels,
        "pyfixest": lambda: _feols(f"y ~ {TERMS}", table, vcov={"CRV1": "g"}),
    }


def diagnostics() -> Contenders:
    """statsmodels is spared the measures for which it refits without each row."""
    table = simulated(ROWS, 10)
    arrays = _arrays(table)

    def ours() -> np.ndarray:
        fit = lmkit.lm("y ~ .", table)
        str(fit.summary())
        return fit.diagnostics()[["leverage", "cooks_distance"]][:100]

    def theirs() -> np.ndarray:
        fit = sm.OLS(*arrays).fit()
        str(fit.summary())
        found = fit.get_influence()
        return np.column_stack([found.hat_matrix_diag[:100], found.cooks_distance[0][:100]])

    return {"lmkit": ours, "statsmodels": theirs}


def interactions() -> Contenders:
    """Years near 2010, and 12 levels of which the first is rare."""
    generator, formula = np.random.default_rng(0), "y ~ year * g + x0 + x1 * x2"
    codes = generator.choice(12, ROWS, p=[0.001, *[0.999 / 11] * 11])
    table = simulated(ROWS, 3).assign(
        year=generator.integers(2000, 2021, ROWS) * 1.0,
        g=pd.Categorical.from_codes(codes, list("abcdefghijkl")),
    )
    shared = ["year", "x0", "x1", "x2"]
    return {
        "lmkit": lambda: lmkit.lm(formula, table).coef_table().loc[shared],
        "pyfixest": lambda: _feols(formula, table).loc[shared],
    }


def exposure() -> Contenders:
    """Poisson claims on three numbers and five factors."""
    import polars as pl
    import rustystats
    from glum import GeneralizedLinearRegressor

    table = claims(700_000, (22, 11, 6, 6, 2)).drop(columns=["x3", "x4"])
    x, y = table.drop(columns="y"), table["y"].to_numpy()
    table["exposure"] = np.random.default_rng(0).uniform(0.5, 1.5, len(table))
    offset, polars_table = np.log(table["exposure"].to_numpy()), pl.from_pandas(table)
    terms = {name: {"type": "linear" if name[0] == "x" else "categorical"} for name in x}
    glum = GeneralizedLinearRegressor(family="poisson", alpha=0, drop_first=True)
    rusty = {"family": "poisson", "exposure": "exposure"}
    return {
        "lmkit": lambda: lmkit.glm(
            "y ~ . - exposure + offset(log(exposure))", table, "poisson"
        ).coef_table()[1:4],
        "glum": lambda: glum.fit(x, y, offset=offset).coef_[:3],
        "rustystats": lambda: (
            rustystats.glm_dict("y", terms, data=polars_table, **rusty)
            .fit()
            .coef_table()
            .filter(pl.col("Feature").is_in(["x0", "x1", "x2"]))["Estimate"]
        ),
    }


def prediction() -> Contenders:
    """Intervals for new rows, from a model that is fitted already."""
    table = simulated(ROWS, 10)
    arrays = _arrays(table)
    ours, theirs = lmkit.lm("y ~ .", table), sm.OLS(*arrays).fit()
    return {
        "lmkit": lambda: ours.predict(table, interval="prediction")[["lower", "upper"]][:100],
        "statsmodels": lambda: theirs.get_prediction(arrays[1]).conf_int(obs=True)[:100],
    }


def prediction_by_formula() -> Contenders:
    """The same where statsmodels, too, starts from the table and ends in one."""
    table = simulated(ROWS, 10)
    ours, theirs = lmkit.lm("y ~ .", table), sm.OLS.from_formula(f"y ~ {TERMS}", table).fit()
    limits = ["obs_ci_lower", "obs_ci_upper"]
    return {
        "lmkit": lambda: ours.predict(table, interval="prediction")[["lower", "upper"]][:100],
        "statsmodels": lambda: theirs.get_prediction(table).summary_frame()[limits][:100],
    }


WORK = {
    "clustered lm, 1,000,000 × 10": clustered,
    "lm, summary and diagnostics, 1,000,000 × 10": diagnostics,
    "interactions far from zero, 1,000,000 rows": interactions,
    "Poisson with exposure, 700,000 rows": exposure,
    "predict with intervals, 1,000,000 × 10": prediction,
    "predict, with statsmodels on the table": prediction_by_formula,
}


def measured(name: str) -> list[object]:
    """The fastest peer's time over lmkit's, and each one's in milliseconds."""
    contenders = WORK[name]()
    check_agreement(contenders, 1e-3)
    times = best_times(contenders, 3)
    ours = times.pop("lmkit")
    peers = ", ".join(f"{peer} {1000 * time:,.0f}" for peer, time in times.items())
    return [name, f"{min(times.values()) / ours:.1f}", f"{1000 * ours:.0f}", peers]


if __name__ == "__main__":
    warnings.simplefilter("ignore", FutureWarning)
    rows = [measured(name) for name in WORK if any(word in name for word in sys.argv[1:] or [""])]
    print(setting("statsmodels", "pyfixest", "glum", "rustystats"))
    print(tabulate(rows, ["work", "ratio", "lmkit", "peers"], "github", disable_numparse=True))
