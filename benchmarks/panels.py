"""Absorbed effects beside pyfixest and R's fixest: table in, clustered coefficient table out.

python benchmarks/panels.py [random] [nearby] [poisson] [events] [scale] [--rscript PATH]

`--rscript` names an R that has fixest. The time of reading the table is not counted.
"""

from __future__ import annotations

import argparse
import subprocess
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from timing import best_times, peak_megabytes, setting

import lmkit

FORMULAS = dict.fromkeys(("random", "nearby"), "y ~ x1 + x2 | worker + firm + year") | {
    "poisson": "count ~ x1 + x2 | worker + firm + year",
    "events": "y ~ x1 + i(year, treated, ref = 2009) | worker + year",
}


def panel(rows: int, nearby: bool = False) -> pd.DataFrame:
    """Ten years of each worker, at one of 4,000 firms for each million rows."""
    random, workers, firms = np.random.default_rng(0), rows // 10, rows // 250
    worker, year = np.divmod(np.arange(rows), 10)
    firm = random.integers(firms, size=rows)
    if nearby:
        moves = random.choice([-3, -2, -1, 1, 2, 3], rows) * (random.random(rows) < 0.05)
        firm = (random.integers(firms, size=workers)[worker] + moves) % firms
    level = random.normal(size=workers)[worker] + random.normal(size=firms)[firm] + year / 10
    x1, x2 = random.normal(size=(2, rows)) + level / 2
    columns = {"worker": worker, "firm": firm, "year": 2000 + year, "x1": x1, "x2": x2}
    columns["y"] = x1 - x2 / 2 + level + random.normal(size=rows)
    columns["count"] = random.poisson(np.exp(0.5 + 0.2 * x1 - 0.1 * x2 + level / 3))
    return pd.DataFrame(columns)


def events(rows: int) -> pd.DataFrame:
    """Twenty years of each worker, of whom half are treated from the eleventh."""
    random, (worker, year) = np.random.default_rng(0), np.divmod(np.arange(rows), 20)
    level, treated = random.normal(size=rows // 20)[worker] + year / 10, worker % 2
    columns = {"worker": worker, "year": 2000 + year, "treated": treated}
    columns["x1"] = random.normal(size=rows) + level / 2
    columns["y"] = columns["x1"] + level + treated * (year - 9) / 5 + random.normal(size=rows)
    return pd.DataFrame(columns)


def ours(data: pd.DataFrame, work: str) -> Any:
    family = ["poisson"] * (work == "poisson")
    fit = (lmkit.glm if family else lmkit.lm)(FORMULAS[work], data, *family, cluster="worker")
    return fit.coef_table()


def theirs(data: pd.DataFrame, work: str, demeaner: Any) -> Any:
    import pyfixest

    fitter = pyfixest.fepois if work == "poisson" else pyfixest.feols
    options = {"lean": True, "copy_data": False, "store_data": False, "demeaner": demeaner}
    return fitter(FORMULAS[work], data, vcov={"CRV1": "worker"}, **options).tidy()


def race(work: str, rscript: str | None) -> None:
    import pyfixest

    data = events(1_000_000) if work == "events" else panel(1_000_000, work == "nearby")
    tables = {}
    runs = {"lmkit": lambda: tables.update(lmkit=ours(data, work))}
    demeaners = {"LSMR": pyfixest.LsmrDemeaner()}
    if work != "nearby":  # where the others take thousands of iterations
        demeaners["diagonal LSMR"] = pyfixest.LsmrDemeaner(preconditioner="diagonal")
        demeaners["projections"] = pyfixest.MapDemeaner()
    for name, each in demeaners.items():
        runs[name] = lambda n=name, d=each: tables.update({n: theirs(data, work, d)})
    times = best_times(runs, 3)
    expected = tables["lmkit"].to_numpy()[:, :2]
    for name, seconds in times.items():
        miss = abs(tables[name].to_numpy()[:, :2] / expected - 1).max()
        ratio = seconds / times["lmkit"]
        print(
            f"{work}: {name} {seconds:.2f} s, ratio {ratio:.1f}, differs by {miss:.0e}", flush=True
        )
    if rscript:
        with tempfile.TemporaryDirectory() as folder:
            data.to_csv(path := f"{folder}/d.csv")
            command = [rscript, str(Path(__file__).with_suffix(".R")), path, FORMULAS[work]]
            seconds, *coef = map(float, subprocess.check_output(command).split())
        miss, ratio = abs(coef / expected[:, 0] - 1).max(), seconds / times["lmkit"]
        print(f"{work}: fixest {seconds:.2f} s, ratio {ratio:.1f}, differs by {miss:.0e}")


def scale() -> None:
    data, long = panel(1_000_000), panel(10_000_000)
    text = data.assign(**{name: name + data[name].astype(str) for name in ("worker", "firm")})
    tables = {"1,000,000 rows": data, "text ids": text, "10,000,000 rows": long}
    runs = {name: lambda table=table: ours(table, "random") for name, table in tables.items()}
    for name, seconds in best_times(runs, 3).items():
        print(f"{name}: {seconds:.2f} s")
    for work in ("random", "poisson"):
        print(f"peak for {work}: {peak_megabytes(lambda w=work: ours(data, w)):.0f} MB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "work", nargs="*", default=["random", "nearby", "poisson", "events", "scale"]
    )
    parser.add_argument("--rscript")
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", module="pyfixest")
    print(setting("scipy", *["pyfixest"] * (arguments.work != ["scale"])))
    for work in arguments.work:
        scale() if work == "scale" else race(work, arguments.rscript)
