"""Work on a few hundred rows, where the time is Python's and not the arithmetic's.

python benchmarks/small.py    needs Rscript
"""

from __future__ import annotations

import subprocess
import tempfile
from pathlib import Path

import numpy as np
from tabulate import tabulate
from timing import best_times, setting

import lmkit

RUNS = 2 * 5 * 5 + 1  # two tools, five rounds of five, and the check
MODELS = {
    "heart": "chd ~ .",
    "auto": "I(city_distance > 10) ~ engine_size + curb_weight + width + height + length",
}


def beside_r(name: str, formula: str) -> list[list[object]]:
    """A logistic fit's `anova` and `step`, once the stepped model is seen to have R's deviance."""
    table = lmkit.datasets.load(name)
    # A fit remembers its submodels, so each run takes a new one.
    fits = [lmkit.glm(formula, table, "binomial") for _ in range(RUNS)]
    work = {"anova": lambda: fits.pop().anova(), "step": lambda: lmkit.step(fits.pop())}
    times = best_times(work, 5, 5)
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(path := f"{folder}/table.csv", index=False)
        command = ["Rscript", str(Path(__file__).with_suffix(".R")), path, formula]
        *seconds, deviance = map(float, subprocess.check_output(command).split())
    np.testing.assert_allclose(work["step"]().deviance, deviance, rtol=1e-6)
    return [
        [f"{verb} on {name}", 1000 * ours, "R", 1000 * theirs, theirs / ours]
        for (verb, ours), theirs in zip(times.items(), seconds, strict=True)
    ]


def leave_one_out() -> list[object]:
    """The same cubic, written with `poly()` and with plain powers."""
    table = lmkit.datasets.load("auto")
    sides = "poly(width, 3)", "width + I(width^2) + I(width^3)"
    fits = {s: [lmkit.lm(f"city_distance ~ {s}", table) for _ in range(RUNS)] for s in sides}
    work = {s: lambda s=s: lmkit.cross_validate(fits[s].pop(), "loo").predictions for s in sides}
    np.testing.assert_allclose(*(run() for run in work.values()), rtol=1e-6)
    poly, powers = best_times(work, 5, 5).values()
    return ["leave-one-out with poly()", 1000 * poly, "plain powers", 1000 * powers, powers / poly]


if __name__ == "__main__":
    rows = [row for model in MODELS.items() for row in beside_r(*model)] + [leave_one_out()]
    print(setting())
    print(tabulate(rows, ["work", "ms", "beside", "ms", "ratio"], "github", floatfmt=".2f"))
