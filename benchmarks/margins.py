"""Average effects beside statsmodels and marginaleffects, their memory, and the wild bootstrap.

python benchmarks/margins.py
"""

from __future__ import annotations

import importlib.util
import sys

import numpy as np
import pandas as pd
import statsmodels.api as sm
from timing import best_times, check_agreement, peak_megabytes, setting

import lmkit


def table_of(rows: int, columns: int) -> tuple[pd.DataFrame, str]:
    """Normal columns, a binary and a normal response, and 50 clusters."""
    generator = np.random.default_rng(0)
    table = pd.DataFrame(generator.normal(size=(rows, columns))).add_prefix("x")
    terms, eta = " + ".join(table.columns), table.to_numpy() @ np.linspace(-0.5, 0.5, columns)
    table["event"] = 1 * (eta + generator.logistic(size=rows) > 0)
    return table.assign(
        y=eta + generator.normal(size=rows), g=generator.integers(50, size=rows)
    ), terms


def effects() -> None:
    """A logistic fit and its effects with standard errors. The target is 6 times statsmodels."""
    table, terms = table_of(200_000, 10)
    x = sm.add_constant(table.filter(like="x").to_numpy())

    def with_statsmodels() -> np.ndarray:
        found = sm.Logit(table["event"].to_numpy(), x).fit(disp=0).get_margeff()
        return np.column_stack([found.margeff, found.margeff_se])

    def with_marginaleffects() -> np.ndarray:
        import marginaleffects
        import statsmodels.formula.api as smf

        found = marginaleffects.avg_slopes(smf.logit(f"event ~ {terms}", table).fit(disp=0))
        return found.sort("term").select("estimate", "std_error").to_numpy()

    contenders = {
        "lmkit": lambda: (
            lmkit.glm(f"event ~ {terms}", table, "binomial").marginal_effects().to_numpy()
        ),
        "statsmodels": with_statsmodels,
    }
    check_agreement(contenders, 1e-5)
    if importlib.util.find_spec("marginaleffects"):
        contenders["marginaleffects"] = with_marginaleffects
    for name, time in (times := best_times(contenders, 3)).items():
        print(f"effects, {name}: {time:.3f} s, {time / times['lmkit']:.1f} times lmkit")


def memory() -> None:
    """The target is under 200 MB."""
    table, terms = table_of(5_000_000, 10)
    fit = lmkit.glm(f"event ~ {terms}", table, "binomial")
    print(f"effects on 5,000,000 rows: {peak_megabytes(fit.marginal_effects):.0f} MB")


def wild() -> None:
    """The target is at most five clustered fits."""
    table, terms = table_of(1_000_000, 5)
    fit = lmkit.lm(f"y ~ {terms}", table)
    contenders = {
        "fit": lambda: lmkit.lm(f"y ~ {terms}", table).coef_table(cluster="g"),
        "wild": lambda: lmkit.bootstrap(fit, "wild", cluster="g", resamples=9999),
    }
    times = best_times(contenders, 3)
    print(
        f"9,999 wild resamples: {times['wild']:.3f} s, {times['wild'] / times['fit']:.1f} "
        f"clustered fits"
    )


if __name__ == "__main__":
    print(setting("statsmodels"))
    for measure in (effects, memory, wild):
        if measure.__name__ in sys.argv[1:] or not sys.argv[1:]:
            measure()
