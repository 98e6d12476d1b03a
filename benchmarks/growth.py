"""How the time of each fitter, reader and verb grows, from a usual size to ten times it.

python benchmarks/growth.py [WORDS ...] [--list] [--profile]

It runs the rows that contain any of the WORDS, such as "lmer" or "CR2, columns", or else all of
them. Time that grows as sizeᵉ has the exponent e. Each row has the exponent that its mathematics
needs, and is flagged if the measured one exceeds it by more than the caches explain. Times are of
the CPU, with one thread for BLAS. Fixed costs can hide growth, so a low exponent proves little.
"""

from __future__ import annotations

import argparse
import cProfile
import gc
import pstats
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from timing import setting

import lmkit
from lmkit import glm, lm
from lmkit.data.fold import single_threaded_blas

# Larger arrays leave the caches, which can make ten times the work take twenty times as long.
SLACK = 0.3
Work = Callable[[], Any]


class Case(NamedTuple):
    """`prepare` takes a size, and returns the work to time."""

    name: str
    size: int
    exponent: float
    prepare: Callable[[int], Work]


def table(rows: int, columns: int = 5, levels: int = 10, clusters: int = 50) -> pd.DataFrame:
    """Normal x0, x1, ..., a factor g, clusters c with effects, and a response of each kind."""
    generator = np.random.default_rng(0)
    x = generator.normal(size=(rows, columns))
    g, c = generator.permutation(rows) % levels, generator.permutation(rows) % clusters
    eta = 0.5 * x[:, 0] - 0.3 * x[:, 1] + generator.normal(scale=0.4, size=clusters)[c]
    eta += generator.normal(scale=0.2, size=levels)[g]
    y = eta + generator.logistic(size=rows)
    others = {
        "g": pd.Categorical(g),
        "c": c,
        "w": generator.uniform(0.5, 2, rows),
        "push": x[:, 0] + generator.normal(size=rows),
        "y": y,
        "event": (y > 0) * 1,
        "count": generator.poisson(np.exp(1 + eta)) * (generator.random(rows) < 0.8),
        "share": 1 / (1 + np.exp(-y / 3)),
        "floored": np.maximum(y, 0),
        "kind": pd.Categorical(np.digitize(y, [-1, 1]), ordered=True),
    }
    return pd.concat([pd.DataFrame(x).add_prefix("x"), pd.DataFrame(others)], axis=1)


def terms(columns: int) -> str:
    return " + ".join(f"x{at}" for at in range(columns))


# Each fitter, with its formula around the terms {0}, and its usual number of rows.
FITTERS: dict[str, tuple[Callable[..., Any], str, int]] = {
    "lm": (lm, "y ~ {0}", 100_000),
    "lm by QR": (partial(lm, method="qr"), "y ~ {0}", 50_000),
    "sums": (lmkit.sums, "y ~ {0}", 100_000),
    "logistic": (partial(glm, family="binomial"), "event ~ {0}", 50_000),
    "Firth": (partial(glm, family="binomial", firth=True), "event ~ {0}", 20_000),
    "negative binomial": (partial(glm, family="negative_binomial"), "count ~ {0}", 20_000),
    "Tweedie": (partial(glm, family="tweedie", power=1.5), "floored ~ {0}", 20_000),
    "iv": (lmkit.iv, "y ~ {0} | {0} - x0 + push", 50_000),
    "ridge": (lmkit.ridge, "y ~ {0}", 100_000),
    "lasso": (lmkit.lasso, "y ~ {0}", 100_000),
    "logistic lasso": (partial(lmkit.lasso, family="binomial", folds=3), "event ~ {0}", 5_000),
    "pcr": (lmkit.pcr, "y ~ {0}", 100_000),
    "pls": (lmkit.pls, "y ~ {0}", 100_000),
    "rq": (lmkit.rq, "y ~ {0}", 10_000),
    "rlm": (lmkit.rlm, "y ~ {0}", 20_000),
    "rlm by MM": (partial(lmkit.rlm, method="MM"), "y ~ {0}", 5_000),
    "heavy_lm": (lmkit.heavy_lm, "y ~ {0}", 10_000),
    "rls": (lmkit.rls, "y ~ {0}", 10_000),
    "zeroinfl": (lmkit.zeroinfl, "count ~ {0} | x0", 20_000),
    "hurdle": (lmkit.hurdle, "count ~ {0} | x0", 20_000),
    "betareg": (lmkit.betareg, "share ~ {0}", 10_000),
    "tobit": (partial(lmkit.tobit, left=0), "floored ~ {0}", 20_000),
    "multinom": (lmkit.multinom, "kind ~ {0}", 20_000),
    "ordinal": (lmkit.ordinal, "kind ~ {0}", 20_000),
    "lda": (lmkit.lda, "kind ~ {0}", 100_000),
    "qda": (lmkit.qda, "kind ~ {0}", 100_000),
    "one_vs_rest": (lmkit.one_vs_rest, "kind ~ {0}", 20_000),
    "one_vs_one": (lmkit.one_vs_one, "kind ~ {0}", 20_000),
    "lmer": (lmkit.lmer, "y ~ {0} + (1 | c)", 50_000),
    "glmer": (partial(lmkit.glmer, family="binomial"), "event ~ {0} + (1 | c)", 5_000),
    "gam": (lmkit.gam, "y ~ {0} + s(push)", 20_000),
    "logistic gam": (partial(lmkit.gam, family="binomial"), "event ~ {0} + s(push)", 10_000),
    "absorbed lm": (lm, "y ~ {0} | c", 100_000),
    "absorbed Poisson": (partial(glm, family="poisson"), "count ~ {0} | c", 20_000),
}
# Within a class, a rare level's dummy is constant. And MM's subsamples are almost all singular.
WITHOUT_LEVELS = ("qda", "rlm by MM")

# Each verb, with the fitter that it is tried on, its usual rows, and its exponent in the columns.
VERBS: dict[str, tuple[Callable[[Any, pd.DataFrame], Any], str, int, float]] = {
    "summary": (lambda fit, _: str(fit.summary()), "lm", 100_000, 2),
    "predict": (lambda fit, rows: fit.predict(rows, interval="confidence"), "lm", 100_000, 2),
    "diagnostics": (lambda fit, _: fit.diagnostics(), "lm", 50_000, 2),
    "dfbetas": (lambda fit, _: fit.dfbetas(), "lm", 50_000, 2),
    "vif": (lambda fit, _: fit.vif(), "lm", 50_000, 3),
    "collinearity": (lambda fit, _: fit.collinearity(), "lm", 50_000, 3),
    "anova": (lambda fit, _: fit.anova(2), "lm", 50_000, 3),
    "drop1": (lambda fit, _: fit.drop1(), "lm", 50_000, 3),
    "step": (lambda fit, _: lmkit.step(fit), "lm", 50_000, 3),
    "anova of a GLM": (lambda fit, _: fit.anova(), "logistic", 10_000, 3),
    "profile intervals": (lambda fit, _: fit.confint(), "logistic", 5_000, 3),
    "HC3": (lambda fit, _: fit.coef_table("HC3"), "lm", 50_000, 2),
    "HAC": (lambda fit, _: fit.coef_table("HAC", lags=5), "lm", 50_000, 2),
    "cross_validate": (lambda fit, _: lmkit.cross_validate(fit), "lm", 50_000, 2),
    "bootstrap": (lambda fit, _: lmkit.bootstrap(fit, resamples=99), "lm", 5_000, 2),
    "breusch_pagan": (lambda fit, _: lmkit.breusch_pagan(fit), "lm", 50_000, 2),
    "durbin_watson": (lambda fit, _: lmkit.durbin_watson(fit), "lm", 20_000, 2),
    "box_cox": (lambda fit, _: lmkit.box_cox(fit.update("share ~ .")), "lm", 20_000, 2),
    "marginal_effects": (lambda fit, _: fit.marginal_effects(), "logistic", 10_000, 2),
    "roc": (lambda fit, _: fit.roc(), "logistic", 50_000, 1),
    "simulate": (lambda fit, _: fit.simulate(), "logistic", 50_000, 1),
    "summary of lmer": (lambda fit, _: str(fit.summary()), "lmer", 50_000, 3),
    "summary of gam": (lambda fit, _: str(fit.summary()), "gam", 20_000, 3),
    "save and load": (lambda fit, _: reloaded(fit), "lm", 50_000, 2),
}
# Each covariance by clusters, with its fitter, and its exponent in the columns.
CLUSTERED = {
    "clustered HC1": ("HC1", "lm", 2),
    "clustered HC3": ("HC3", "lm", 2),
    "CR2": ("CR2", "lm", 3),
    "CR2 of a GLM": ("CR2", "logistic", 3),
    "CR2 with absorbed effects": ("CR2", "absorbed lm", 3),
}
FOLDER = tempfile.TemporaryDirectory()


def reloaded(fit: Any) -> Any:
    fit.save(path := Path(FOLDER.name, "model.lmkit"))
    return lmkit.load(path)


def fitting(name: str, rows: int, right: str = "", **shape: int) -> Work:
    fitter, formula, _ = FITTERS[name]
    formula = formula.format(terms(shape.get("columns", 5)) + right)
    return partial(fitter, formula, table(rows, **shape))


def using(verb: Callable[..., Any], name: str, rows: int, right: str = "", **shape: int) -> Work:
    """Results keep what they have computed, so each run of this work needs a fit of its own."""
    fit = fitting(name, rows, right, **shape)
    return partial(verb, fit(), fit.args[1])  # type: ignore[attr-defined]


def by(
    make: Callable[..., Work], argument: str, *given: Any, **fixed: Any
) -> Callable[[int], Work]:
    """The work as a function of one of its sizes."""
    return lambda size: make(*given, **fixed, **{argument: size})


def fitters() -> Iterator[Case]:
    for name, (_, _, rows) in FITTERS.items():
        yield Case(f"{name}, rows", rows, 1, by(fitting, "rows", name))
        size = 4 if name == "rlm by MM" else 10
        yield Case(f"{name}, columns", size, 2, by(fitting, "columns", name, rows // 5 + 2_000))
        if name not in WITHOUT_LEVELS:
            yield Case(f"{name}, levels", 15, 2, by(fitting, "levels", name, 6_000, " + g"))


def verbs() -> Iterator[Case]:
    for name, (verb, fitter, rows, exponent) in VERBS.items():
        yield Case(f"{name}, rows", rows, 1, by(using, "rows", verb, fitter))
        size = 6 if name == "profile intervals" else 15
        yield Case(f"{name}, columns", size, exponent, by(using, "columns", verb, fitter, 2_000))

    def on_factor(name: str, exponent: int, verb: Callable[..., Any], size: int = 30) -> Case:
        return Case(f"{name}, levels", size, exponent, by(using, "levels", verb, "lm", 6_000, "+g"))

    yield on_factor("anova", 3, lambda fit, _: fit.anova(2))
    yield on_factor("marginal_effects", 2, lambda fit, _: fit.marginal_effects())
    yield on_factor("marginal_means", 2, lambda fit, _: fit.marginal_means("g"))
    for method in ("forward", "backward"):
        search = partial(lambda fit, _, method: lmkit.best_subsets(fit, method), method=method)
        yield Case(f"{method} subsets, columns", 80, 3, by(using, "columns", search, "lm", 2_000))
    yield Case("wide lasso, columns", 450, 1, by(fitting, "columns", "lasso", 100))


def clusters() -> Iterator[Case]:
    def errors(kind: str) -> Callable[..., Any]:
        return lambda fit, _: fit.coef_table(kind, cluster="c")

    def in_tens(verb: Callable[..., Any], name: str, right: str = "") -> Callable[[int], Work]:
        return lambda count: using(verb, name, 10 * count, right, clusters=count)

    for name, (kind, fitter, exponent) in CLUSTERED.items():
        verb = errors(kind)
        yield Case(f"{name}, rows in a cluster", 20_000, 1, by(using, "rows", verb, fitter))
        yield Case(f"{name}, clusters", 1_000, 1, in_tens(verb, fitter))
        yield Case(f"{name}, columns", 15, exponent, by(using, "columns", verb, fitter, 3_000))
    yield Case("CR2 with a dummy each, clusters", 50, 3, in_tens(errors("CR2"), "lm", "+factor(c)"))
    wild = in_tens(lambda fit, _: lmkit.bootstrap(fit, "wild", cluster="c", resamples=999), "lm")
    yield Case("wild bootstrap, clusters", 500, 1, wild)


def groups() -> Iterator[Case]:
    """Here the rows grow with the groups."""

    def panel(units: int, periods: int = 10) -> pd.DataFrame:
        rows, generator = np.arange(units * periods), np.random.default_rng(1)
        unit = rows // periods
        found = table(len(rows), clusters=units).sort_values("c", ignore_index=True)
        return found.assign(
            id=unit,
            t=rows % periods,
            chained=(rows + periods // 2) // periods,
            firm=generator.integers(max(units // 20, 2), size=len(rows)),
            region=unit // 10,
            treated=unit % 2,
            cohort=np.where(unit % 4, 2 + unit % 4 * periods // 6, 10 * periods),
        )

    def units(name: str, size: int, fitter: Any, formula: str, exponent: int = 1) -> Case:
        return Case(f"{name}, groups", size, exponent, lambda n: partial(fitter, formula, panel(n)))

    def periods(name: str, exponent: int, fitter: Any, formula: str, size: int = 10) -> Case:
        return Case(
            f"{name}, periods", size, exponent, lambda n: partial(fitter, formula, panel(500, n))
        )

    def studied(formula: str, rows: pd.DataFrame) -> Any:
        return lm(formula, rows, cluster="id").event_study()

    def many(count: int) -> Work:
        codes = np.random.default_rng(2).integers(20, size=(20_000, count))
        rows = table(20_000).join(pd.DataFrame(codes).add_prefix("f"))
        return partial(lm, "y ~ x0 | " + " + ".join(rows.columns[-count:]), rows)

    def smooths(count: int) -> Work:
        formula = "y ~ " + " + ".join(f"s(x{at}, bs = 'cr')" for at in range(count))
        return partial(lmkit.gam, formula, table(5_000, count))

    def basis(size: int) -> Work:
        return partial(lmkit.gam, f"y ~ s(x0, bs = 'cr', k = {size})", table(5_000))

    def classes(fitter: Any, count: int) -> Work:
        rows = table(10_000)
        return partial(fitter, "kind ~ x0 + x1", rows.assign(kind=pd.qcut(rows["y"], count)))

    poisson, lagged = partial(glm, family="poisson"), partial(lm, panel=("id", "t"))
    logistic = partial(lmkit.glmer, family="binomial")
    yield units("absorbed workers and firms", 5_000, lm, "y ~ x0 | id + firm")
    yield units("absorbed Poisson of both", 2_000, poisson, "count ~ x0 | id + firm")
    yield units("absorbed chain", 3_000, lm, "y ~ x0 | id + chained")
    yield units("absorbed slopes", 3_000, lm, "y ~ x0 | id[t]")
    yield units("absorbed slopes and firms", 2_000, lm, "y ~ x0 | id[t] + firm")
    yield Case("absorbed lm, terms", 5, 1, many)
    yield units("lags", 5_000, lagged, "y ~ l(x0, 1) + l(x0, 2) | id")
    yield periods("lags", 1, lagged, "y ~ l(x0, 1) + l(x0, 2) | id", 100)
    yield units("Driscoll and Kraay", 5_000, partial(lagged, vcov="DK"), "y ~ x0 | id")
    yield periods("HAC in a panel", 1, partial(lagged, vcov="HAC", lags=3), "y ~ x0 | id", 100)
    for name, term in {
        "event study": "i(t, treated, ref = 3)",
        "sunab": "sunab(cohort, t)",
    }.items():
        yield units(name, 2_000, studied, f"y ~ {term} | id + t")
        yield periods(name, 3, studied, f"y ~ {term} | id + t")
    yield units("lmer", 3_000, lmkit.lmer, "y ~ x0 + (1 | id)")
    yield units("lmer with slopes", 2_000, lmkit.lmer, "y ~ x0 + (x0 | id)")
    yield units("lmer nested", 2_000, lmkit.lmer, "y ~ x0 + (1 | region/id)")
    yield units("lmer crossed", 1_000, lmkit.lmer, "y ~ x0 + (1 | id) + (1 | firm)", 3)
    yield units("lmer on a chain", 150, lmkit.lmer, "y ~ x0 + (1 | id) + (1 | chained)")
    yield units("glmer", 1_000, logistic, "event ~ x0 + (1 | id)")
    yield units(
        "glmer by quadrature", 500, partial(logistic, quadrature=7), "event ~ x0 + (1 | id)"
    )
    yield units("glmer crossed", 400, logistic, "event ~ x0 + (1 | id) + (1 | firm)", 3)
    yield Case("gam, smooths", 3, 3, smooths)
    yield Case("gam, basis functions", 20, 3, basis)
    yield Case("multinom, classes", 4, 2, partial(classes, lmkit.multinom))
    yield Case("ordinal, classes", 10, 1, partial(classes, lmkit.ordinal))


def write_with_readstat(kind: str, rows: pd.DataFrame, path: Path) -> None:
    import pyreadstat

    getattr(pyreadstat, f"write_{kind}")(rows, path)


def write_partitions(rows: pd.DataFrame, path: Path) -> None:
    rows.assign(part=np.arange(len(rows)) % 2).to_parquet(path, partition_cols=["part"])


def write_with_r(rows: pd.DataFrame, path: Path) -> None:
    rows.to_csv(path, index=False)
    script = "path <- commandArgs(TRUE); saveRDS(read.csv(path), path)"
    subprocess.run(["Rscript", "-e", script, path], check=True)


# What writes each format, with the usual numbers of rows and of columns.
FORMATS: dict[str, tuple[Callable[[pd.DataFrame, Path], Any], int, int]] = {
    "csv": (partial(pd.DataFrame.to_csv, index=False), 30_000, 1_000),
    "parquet": (pd.DataFrame.to_parquet, 100_000, 1_000),
    "folder": (write_partitions, 100_000, 300),
    "feather": (pd.DataFrame.to_feather, 100_000, 1_000),
    "dta": (lambda rows, path: rows.to_stata(path, version=118), 100_000, 500),
    "xlsx": (lambda rows, path: rows.to_excel(path, index=False), 1_000, 200),
    "sav": (partial(write_with_readstat, "sav"), 10_000, 500),
    "xpt": (partial(write_with_readstat, "xport"), 10_000, 200),
    "rds": (write_with_r, 20_000, 500),
}


def reading(ending: str, scanned: bool, rows: int = 20, columns: int = 3) -> Work:
    path = Path(FOLDER.name, f"{rows}_{columns}.{ending}")
    if not path.exists():
        values = np.random.default_rng(0).normal(size=(rows, columns))
        FORMATS[ending][0](pd.DataFrame(values).add_prefix("x"), path)
    return lambda: lm("x0 ~ x1", lmkit.scan(path) if scanned else path)


def readers() -> Iterator[Case]:
    for ending, (_, rows, columns) in FORMATS.items():
        for scanned, how in enumerate(("read", "scan")):
            yield Case(f"{how} {ending}, rows", rows, 1, by(reading, "rows", ending, scanned))
            wide = by(reading, "columns", ending, scanned)
            yield Case(f"{how} {ending}, columns", columns, 1, wide)


def seconds(case: Case, size: int, runs: int) -> float:
    """The best of some runs, or of one that is slow."""
    times: list[float] = []
    while len(times) < runs and sum(times) < 0.5:
        work = case.prepare(size)
        gc.collect()
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return max(min(times), 1e-4)  # some clocks tick too slowly to see the quickest work


def measure(case: Case) -> bool:
    """Print a row, and say whether it grows too fast."""
    case.prepare(case.size)()  # loads the modules
    small, large = seconds(case, case.size, 2), seconds(case, 10 * case.size, 1)
    if large > small * 10 ** (case.exponent + SLACK):  # rule out a stall of the machine
        large = min(large, seconds(case, 10 * case.size, 2))
    exponent = np.log10(large / small)
    steep = bool(exponent > case.exponent + SLACK)
    times = f"{1000 * small:9.1f}{1000 * large:9.1f}{exponent:9.2f}{case.exponent:7}"
    print(f"{case.name:46}{case.size:8,}{times}{'  TOO STEEP' * steep}", flush=True)
    return steep


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("words", nargs="*", default=[""], help="run the rows that contain any")
    parser.add_argument("--list", action="store_true", help="only name the rows")
    parser.add_argument("--profile", action="store_true", help="profile each at the larger size")
    given = parser.parse_args()
    cases = [case for some in (fitters, verbs, clusters, groups, readers) for case in some()]
    cases = [case for case in cases if any(word in case.name for word in given.words)]
    if given.list or not cases:
        print(*(case.name for case in cases), sep="\n")
        sys.exit(0 if cases else "No row has those words. See --list.")
    print(setting("scipy"))
    print(f"{'work, and what grows':46}{'from':>8}{'ms':>9}{'then':>9}{'exponent':>9}{'needs':>7}")
    warnings.simplefilter("ignore")
    flagged = []
    with single_threaded_blas(), FOLDER:
        for case in cases:
            if measure(case):
                flagged.append(case.name)
            if given.profile:
                (profile := cProfile.Profile()).runcall(case.prepare(10 * case.size))
                pstats.Stats(profile).strip_dirs().sort_stats("cumulative").print_stats(25)
    print(f"{len(flagged)} of {len(cases)} grow too fast.", *flagged, sep="\n  ")
