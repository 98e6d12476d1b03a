"""Absorbed effects beside pyfixest and R's fixest: table in, clustered coefficient table out.

python benchmarks/panels.py [random] [nearby] [poisson] [scale] [--rscript PATH]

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

RIGHT = "x1 + x2 | worker + firm + year"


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


def ours(data: pd.DataFrame, response: str) -> Any:
    formula = f"{response} ~ {RIGHT}"
    fit = lmkit.glm(formula, data, "poisson") if response == "count" else lmkit.lm(formula, data)
    return fit.coef_table(cluster="worker")


def theirs(data: pd.DataFrame, response: str, demeaner: Any) -> Any:
    import pyfixest

    fitter = pyfixest.fepois if response == "count" else pyfixest.feols
    options = {"lean": True, "copy_data": False, "store_data": False, "demeaner": demeaner}
    return fitter(f"{response} ~ {RIGHT}", data, vcov={"CRV1": "worker"}, **options).tidy()


def race(work: str, rscript: str | None) -> None:
    import pyfixest

    data, response = panel(1_000_000, work == "nearby"), "count" if work == "poisson" else "y"
    tables = {}
    runs = {"lmkit": lambda: tables.update(lmkit=ours(data, response))}
    demeaners = {"LSMR": pyfixest.LsmrDemeaner()}
    if work != "nearby":  # where the others take thousands of iterations
        demeaners["diagonal LSMR"] = pyfixest.LsmrDemeaner(preconditioner="diagonal")
        demeaners["projections"] = pyfixest.MapDemeaner()
    for name, each in demeaners.items():
        runs[name] = lambda n=name, d=each: tables.update({n: theirs(data, response, d)})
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
            data[[response, "x1", "x2", "worker", "firm", "year"]].to_csv(path := f"{folder}/d.csv")
            command = [rscript, str(Path(__file__).with_suffix(".R")), path, response]
            seconds, *coef = map(float, subprocess.check_output(command).split())
        miss, ratio = abs(coef / expected[:, 0] - 1).max(), seconds / times["lmkit"]
        print(f"{work}: fixest {seconds:.2f} s, ratio {ratio:.1f}, differs by {miss:.0e}")


def scale() -> None:
    data, long = panel(1_000_000), panel(10_000_000)
    text = data.assign(**{name: name + data[name].astype(str) for name in ("worker", "firm")})
    tables = {"1,000,000 rows": data, "text ids": text, "10,000,000 rows": long}
    runs = {name: lambda table=table: ours(table, "y") for name, table in tables.items()}
    for name, seconds in best_times(runs, 3).items():
        print(f"{name}: {seconds:.2f} s")
    for response in ("y", "count"):
        print(f"peak for {response}: {peak_megabytes(lambda r=response: ours(data, r)):.0f} MB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work", nargs="*", default=["random", "nearby", "poisson", "scale"])
    parser.add_argument("--rscript")
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", module="pyfixest")
    print(setting("scipy", *["pyfixest"] * (arguments.work != ["scale"])))
    for work in arguments.work:
        scale() if work == "scale" else race(work, arguments.rscript)
