"""Seeded tables for the benchmarks."""

from __future__ import annotations

import numpy as np
import pandas as pd


def simulated(
    rows: int, columns: int, binary: bool = False, active: int | None = None
) -> pd.DataFrame:
    """Normal columns x0, x1, ... and a response y, which depends on the first `active` of them."""
    generator = np.random.default_rng(1)
    x = generator.normal(size=(columns, rows))
    coef = generator.normal(size=columns) / np.sqrt(columns)
    eta = 0.5 + coef[:active] @ x[:active]
    noise = generator.logistic(size=rows) if binary else generator.normal(size=rows)
    y = (eta + noise > 0) * 1.0 if binary else eta + noise
    return pd.DataFrame({**{f"x{at}": column for at, column in enumerate(x)}, "y": y})


def claims(rows: int, levels: tuple[int, ...] = (200, 50, 10)) -> pd.DataFrame:
    """Counts y, five normal columns, and categorical columns g0, g1, ... of so many levels."""
    generator = np.random.default_rng(2)
    table = simulated(rows, 5).drop(columns="y")
    eta = table.to_numpy() @ generator.normal(scale=0.15, size=5)
    for at, count in enumerate(levels):
        codes = generator.integers(count, size=rows)
        eta = eta + generator.normal(scale=0.3, size=count)[codes]
        table[f"g{at}"] = pd.Categorical.from_codes(codes, [f"l{k:04}" for k in range(count)])
    return table.assign(y=generator.poisson(np.exp(eta)) * 1.0)
