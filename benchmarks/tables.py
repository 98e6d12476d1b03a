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
