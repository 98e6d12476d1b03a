"""What compiled kernels would gain: lmkit beside the bare arithmetic in C, on the same threads.

python benchmarks/compiled.py    needs a C compiler with OpenMP

The kernels read no formula, look for no missing values and check no accuracy, so a product made of
them would gain less.
"""

from __future__ import annotations

import ctypes
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats
from tables import simulated
from tabulate import tabulate
from timing import Contenders, best_times, check_agreement, setting

import lmkit

ROWS, MOST = 1_000_000, 64


def build(folder: str) -> ctypes.CDLL:
    source, library = Path(__file__).with_suffix(".c"), f"{folder}/kernels.so"
    flags = ["-O3", "-ffast-math", "-march=native", "-fopenmp", "-fPIC"]
    subprocess.run(["cc", *flags, "-c", source, "-o", f"{library}.o"], check=True)
    # Linking with -ffast-math would flush subnormal numbers in the whole process.
    subprocess.run(["cc", "-shared", "-fopenmp", f"{library}.o", "-o", library, "-lm"], check=True)
    return ctypes.CDLL(library)


def arguments_of(table: pd.DataFrame) -> tuple[object, ...]:
    """The address of each column, the number of predictors and the number of rows."""
    addresses = [np.asarray(column).ctypes.data for _, column in table.items()]
    assert all(np.asarray(column).flags.contiguous for _, column in table.items())
    return (ctypes.c_void_p * len(addresses))(*addresses), len(addresses) - 1, ctypes.c_long(ROWS)


def fitting(kernels: ctypes.CDLL, columns: int, binary: bool) -> Contenders:
    """The slopes, by one Gram matrix or by Newton's steps from zero."""
    table, size = simulated(ROWS, columns, binary), columns + 1
    arguments = arguments_of(table)

    def compiled() -> np.ndarray:
        coef = np.zeros(size)
        while True:
            sums = np.zeros((MOST, MOST))
            kernels.gram(*arguments, coef.ctypes if binary else None, sums.ctypes)
            sums = np.triu(sums) + np.triu(sums, 1).T
            coef += (step := np.linalg.solve(sums[:size, :size], sums[:size, size]))
            if not binary or abs(step).max() < 1e-5:
                return coef[1:]

    def ours() -> pd.DataFrame:
        fit = lmkit.glm("y ~ .", table, "binomial") if binary else lmkit.lm("y ~ .", table)
        return fit.coef_table()[1:]

    return {"lmkit": ours, "C": compiled}


def prediction(kernels: ctypes.CDLL) -> Contenders:
    table = simulated(ROWS, 10)
    fit, arguments = lmkit.lm("y ~ .", table), arguments_of(table)
    coef, critical = fit.coef.to_numpy(), stats.t.ppf(0.975, fit.df_residual)
    root = np.linalg.inv(np.linalg.cholesky(np.linalg.inv(fit.vcov())))

    def compiled() -> np.ndarray:
        out, scalars = np.empty((3, ROWS)), map(ctypes.c_double, (fit.sigma**2, critical))
        kernels.predict(*arguments, coef.ctypes, root.ctypes, *scalars, out.ctypes)
        return out[1:, :100].T

    return {
        "lmkit": lambda: fit.predict(table, interval="prediction")[["lower", "upper"]][:100],
        "C": compiled,
    }


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        kernels = build(folder)
    work = {
        "lm, 1,000,000 × 6": fitting(kernels, 6, False),
        "lm, 1,000,000 × 50": fitting(kernels, 50, False),
        "logistic, 1,000,000 × 20": fitting(kernels, 20, True),
        "predict with intervals, 1,000,000 × 10": prediction(kernels),
    }
    rows = []
    for name, contenders in work.items():
        check_agreement(contenders, 1e-7)
        ours, theirs = best_times(contenders, 5).values()
        rows.append([name, 1000 * ours, 1000 * theirs, ours / theirs])
    print(setting())
    print(tabulate(rows, ["work", "lmkit, ms", "C, ms", "gain"], "github", floatfmt=".1f"))
