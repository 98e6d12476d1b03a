"""Mixed models beside the peers from PyPI: a table in, and a table of coefficients out.

python benchmarks/mixed.py [work ...]    the fast peers, and then lmkit's growth and memory
python benchmarks/mixed.py --slow        also the slow ones, and Rscript's lme4 and glmmTMB
"""

from __future__ import annotations

import argparse
import contextlib
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from tabulate import tabulate
from timing import best_times, peak_megabytes, setting

import lmkit

SLOPES = [f"x{at}" for at in range(5)]


class Work(NamedTuple):
    """A model, and the peers that come within ten times of the fastest."""

    rows: int
    groups: int
    random: str
    fast: tuple[str, ...]
    others: int = 0
    family: str = "gaussian"
    slopes: int = 5

    @property
    def fixed(self) -> str:
        """The formula without its random terms."""
        return f"y ~ {' + '.join(SLOPES[: self.slopes])}"

    @property
    def formula(self) -> str:
        """The whole formula."""
        return f"{self.fixed} + {self.random}"


WORKS = {
    "slopes": Work(1_000_000, 50_000, "(x0 | g)", ("mixedlm-rs",)),
    "crossed": Work(200_000, 10_000, "(1 | g) + (1 | h)", ("gpboost",), others=1_000),
    "logistic": Work(200_000, 10_000, "(1 | g)", ("gpboost",), family="binomial"),
    "small": Work(180, 18, "(x0 | g)", ("mixedlm-rs", "lme-python", "mixedlm"), slopes=1),
}


def table_of(work: Work) -> pd.DataFrame:
    """The rows fall in their groups at random. With no `others`, ten groups make a school."""
    random = np.random.default_rng(1)
    x, g = (
        random.normal(size=(work.slopes, work.rows)),
        random.integers(work.groups, size=work.rows),
    )
    h = random.integers(work.others, size=work.rows) if work.others else g // 10
    eta = np.linspace(0.5, -0.3, work.slopes) @ x + 0.8 * random.normal(size=work.groups)[g]
    eta += 0.4 * random.normal(size=work.groups)[g] * x[0] if "x0" in work.random else 0.0
    eta += 0.5 * random.normal(size=work.groups)[h] if "h" in work.random else 0.0
    normal = work.family == "gaussian"
    y = eta + random.normal(size=work.rows) if normal else eta > random.logistic(size=work.rows)
    return pd.DataFrame({**dict(zip(SLOPES, x)), "g": g, "h": h, "y": 1.0 * y})


def ours(work: Work, table: object) -> np.ndarray:
    """The estimates and their standard errors. The table has degrees of freedom too."""
    fitter = lmkit.lmer if work.family == "gaussian" else partial(lmkit.glmer, family=work.family)
    return fitter(work.formula, table).coef_table().to_numpy()[:, :2]


def by_mixedlm_rs(work: Work, table: pd.DataFrame) -> np.ndarray:
    """It has one grouping and normal responses, and gives no degrees of freedom."""
    import mixedlm_rs

    if work.others or work.family != "gaussian":
        raise NotImplementedError
    fit = mixedlm_rs.mixedlm(work.fixed, table, groups="g", re_formula="~x0").fit()
    return np.column_stack([fit.fe_params, fit.bse_fe])


def by_lme_python(work: Work, table: pd.DataFrame) -> np.ndarray:
    """It takes a polars table, with the groups as text."""
    import lme_python
    import polars

    data = polars.from_pandas(table).cast({"g": str, "h": str})
    if work.family == "gaussian":
        fit = lme_python.lmer(work.formula, data=data, reml=True)
    else:
        fit = lme_python.glmer(work.formula, data, work.family)
    return np.column_stack([fit.coefficients, fit.std_errors])


def by_mixedlm(work: Work, table: pd.DataFrame) -> np.ndarray:
    """Without its degrees of freedom."""
    import mixedlm

    if work.family == "gaussian":
        fit = mixedlm.lmer(work.formula, table)
    else:
        fit = mixedlm.glmer(work.formula, table, family=mixedlm.families.Binomial())
    return np.column_stack([fit.beta, np.sqrt(np.diag(fit.vcov()))])


def by_gpboost(work: Work, table: pd.DataFrame) -> np.ndarray:
    """It fits by maximum likelihood, and a slope is independent of its intercept."""
    import gpboost

    slopes = {"group_rand_coef_data": table[["x0"]], "ind_effect_group_rand_coef": [1]}
    model = gpboost.GPModel(
        group_data=table[["g", "h"] if work.others else ["g"]],
        likelihood="gaussian" if work.family == "gaussian" else "bernoulli_logit",
        **(slopes if "x0" in work.random else {}),
    )
    x = np.column_stack([np.ones(len(table)), table[SLOPES[: work.slopes]]])
    model.fit(y=table["y"].to_numpy(), X=x)
    return np.asarray(model.get_coef(std_err=True)).T


PEERS: dict[str, Callable[[Work, pd.DataFrame], np.ndarray]] = {
    "mixedlm-rs": by_mixedlm_rs,
    "lme-python": by_lme_python,
    "mixedlm": by_mixedlm,
    "gpboost": by_gpboost,
}


def by_r(work: Work, table: pd.DataFrame) -> dict[str, tuple[float, np.ndarray]]:
    """The seconds and the answer of lme4 and of glmmTMB."""
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(path := f"{folder}/table.csv", index=False)
        arguments = path, work.formula, work.family, "20" if work.rows < 1000 else "1"
        printed = subprocess.check_output(["Rscript", Path(__file__).with_suffix(".R"), *arguments])
    lines = (line.split() for line in printed.decode().splitlines())
    return {
        name: (float(taken), np.array(rest, float).reshape(2, -1).T) for name, taken, *rest in lines
    }


def compared(name: str, slow: bool) -> list[list[object]]:
    """A row for each contender, with its worst difference from lmkit in standard errors."""
    work, results = WORKS[name], {}
    table, small = table_of(work), work.rows < 1000
    fitters = {"lmkit": ours} | {peer: PEERS[peer] for peer in (PEERS if slow else work.fast)}
    for contender, fit in fitters.items():
        with contextlib.suppress(NotImplementedError):
            start, found = time.perf_counter(), fit(work, table)
            results[contender] = time.perf_counter() - start, found
    fast = {each: partial(fitters[each], work, table) for each in ("lmkit", *work.fast)}
    for contender, seconds in best_times(fast, rounds=5, repeats=20 if small else 1).items():
        results[contender] = seconds, results[contender][1]
    results |= by_r(work, table) if slow else {}
    seconds, answer = results["lmkit"]
    return [
        [name, contender, taken, taken / seconds, (abs(found - answer) / answer[:, 1:]).max()]
        for contender, (taken, found) in results.items()
    ]


def growth() -> list[list[object]]:
    """lmkit alone, with twenty rows in a group."""
    rows = []
    for random in ("(x0 | g)", "(1 | g) + (1 | h)"):
        for count in (200_000, 2_000_000, 10_000_000):
            work = Work(count, count // 20, random, ())
            seconds = best_times({"": partial(ours, work, table_of(work))}, rounds=2)[""]
            rows.append([random, count, work.groups, seconds, 1e9 * seconds / count])
    return rows


def main() -> None:
    """Time the work that is named, or all of it."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("works", nargs="*", default=[*WORKS, "growth"])
    parser.add_argument("--slow", action="store_true")
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    print(setting(*PEERS))
    rows = [row for name in given.works if name in WORKS for row in compared(name, given.slow)]
    headers = ["work", "by", "seconds", "over lmkit", "difference in standard errors"]
    print(tabulate(rows, headers, "github", ".3g"))
    if "growth" in given.works:
        print(
            tabulate(growth(), ["terms", "rows", "groups", "seconds", "ns a row"], "github", ".3g")
        )
        peak = peak_megabytes(partial(ours, WORKS["slopes"], table_of(WORKS["slopes"])))
        print(f"The slopes peak at {peak:.0f} MB above the table.")


if __name__ == "__main__":
    main()
