"""Time each solver of least squares, and measure its error as the columns grow collinear.

    python benchmarks/solvers.py

Errors are against the solution in 60 digits, relative to its largest coefficient.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import mpmath
import numpy as np
import pandas as pd
from tables import simulated
from tabulate import tabulate
from threadpoolctl import threadpool_limits
from timing import best_times, setting

import lmkit
from lmkit.arrays import Array
from lmkit.linalg import lstsq

METHODS = ("auto", "qr", "svd", "mgs", "cgs", "cholesky", "ldl", "lu", "cg")
SHAPES = ((500, 100), (1_000_000, 6))
DIGITS_LOST = (1, 3, 6, 8)


def on_arrays(table: pd.DataFrame) -> Callable[[str], Any]:
    """A function from a method's name to its coefficients, by `lstsq`."""
    x, y = table.drop(columns="y").to_numpy(), table["y"].to_numpy()
    return lambda method: lstsq(x, y, method).coef


def on_table(table: pd.DataFrame) -> Callable[[str], Any]:
    """The same by `lm`."""
    return lambda method: lmkit.lm("y ~ 0 + .", table, method=method).coef.to_numpy()


def relative_times(solve: Callable[[str], Any]) -> list[str]:
    """Each method's best time over that of "auto", once they are seen to agree."""
    for method in METHODS:
        np.testing.assert_allclose(solve(method), solve("auto"), rtol=0, atol=1e-10)
    times = best_times({method: partial(solve, method) for method in METHODS}, rounds=5)
    return [f"{times[method] / times['auto']:.1f}" for method in METHODS]


def collinear(condition: float) -> tuple[pd.DataFrame, Array]:
    """A noisy problem of 500 rows and 20 columns with this condition, and its exact solution."""
    generator = np.random.default_rng(1)
    u, v = (np.linalg.qr(generator.normal(size=(rows, 20)))[0] for rows in (500, 20))
    x = u * np.geomspace(1, 1 / condition, 20) @ v
    y = x @ generator.normal(size=20) + 0.01 * generator.normal(size=500)
    with mpmath.workdps(60):
        matrix, response = mpmath.matrix(x.tolist()), mpmath.matrix(y.tolist())
        exact = mpmath.lu_solve(matrix.T * matrix, matrix.T * response)
    return pd.DataFrame(x).add_prefix("x").assign(y=y), np.array(list(exact), dtype=float)


def error(solve: Callable[[str], Any], method: str, exact: Array) -> str:
    """A method's error, or what it does instead of being silent."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            size = abs(solve(method) - exact).max() / abs(exact).max()
        except lmkit.FitError:
            return "raises"
    return "warns" if caught else f"{size:.0e}" if size > 1e-16 else "exact"


def main() -> None:
    """Print a table for `lstsq` and one for `lm`."""
    print(setting("scipy"))
    problems = {digits: collinear(10.0**digits) for digits in DIGITS_LOST}
    for title, prepare in (("lstsq", on_arrays), ("lm", on_table)):
        columns = {title: list(METHODS)}
        for rows, width in SHAPES:
            columns[f"time, {rows:,} × {width}"] = relative_times(prepare(simulated(rows, width)))
        for digits, (table, exact) in problems.items():
            columns[f"κ = 1e{digits}"] = [error(prepare(table), name, exact) for name in METHODS]
        print(f"\n{tabulate(columns, 'keys', 'github', disable_numparse=True)}")


if __name__ == "__main__":
    # On matrices this small or narrow, BLAS's threads add more noise than speed.
    with threadpool_limits(1):
        main()
