"""Robust fits to 100,000 × 10 with heavy-tailed noise: rlm beside statsmodels' RLM.

python benchmarks/robust.py
"""

from __future__ import annotations

from functools import partial

import numpy as np
import statsmodels.api as sm
from tables import simulated
from tabulate import tabulate
from timing import best_times, check_agreement, setting

import lmkit

NORMS = {
    "huber": sm.robust.norms.HuberT(),
    "bisquare": sm.robust.norms.TukeyBiweight(),
    "hampel": sm.robust.norms.Hampel(),
}


def main() -> None:
    """lmkit starts from the table, and statsmodels from its finished matrix."""
    table = simulated(100_000, 10)
    table["y"] += np.random.default_rng(2).standard_t(2, len(table))
    x, y = np.asfortranarray(sm.add_constant(table.iloc[:, :-1])), table["y"].to_numpy()

    def ours(fitter=lmkit.rlm, **options: object) -> np.ndarray:
        return fitter("y ~ .", table, **options).coef_table().to_numpy()[:, :2]

    def theirs(psi: str) -> np.ndarray:
        fit = sm.RLM(y, x, NORMS[psi]).fit()
        return np.column_stack([fit.params, fit.bse])

    rows = []
    for psi in NORMS:
        contenders = {"lmkit": partial(ours, psi=psi), "statsmodels": partial(theirs, psi)}
        check_agreement(contenders, 1e-4)
        own, peer = best_times(contenders, rounds=3).values()
        rows.append([f"rlm, {psi}", own, peer, peer / own])
    alone = {
        "rlm, MM": partial(ours, method="MM"),
        "heavy_lm, df = 4": partial(ours, lmkit.heavy_lm, df=4),
        "heavy_lm, df estimated": partial(ours, lmkit.heavy_lm),
    }
    rows += [[name, time, None, None] for name, time in best_times(alone, rounds=2).items()]
    print(setting("statsmodels"))
    print(tabulate(rows, ["fit", "lmkit (s)", "statsmodels (s)", "ratio"], "github", ".3g"))


if __name__ == "__main__":
    main()
