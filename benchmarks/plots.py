"""Each figure of a million rows, from the fit to a PNG. The target is under 3 seconds.

python benchmarks/plots.py
"""

from __future__ import annotations

import io
import pickle
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib import pyplot
from tables import simulated
from tabulate import tabulate
from timing import best_times, setting

import lmkit

ROWS, ROUNDS, TARGET = 1_000_000, 3, 3.0


def measure(name: str, fit: Any, draw: Callable[[Any], Any]) -> list[object]:
    """Each round has a copy of the fit that has not yet computed anything for its rows."""
    stored, processor = pickle.dumps(fit), []
    copies = [pickle.loads(stored) for _ in range(ROUNDS)]

    def run() -> None:
        start, figure = time.process_time(), draw(copies.pop())
        figure.savefig(io.BytesIO(), format="png")
        pyplot.close(figure)
        processor.append(time.process_time() - start)

    seconds = best_times({name: run}, ROUNDS)[name]
    return [name, seconds, min(processor), "yes" if seconds < TARGET else "NO"]


def cases() -> list[tuple[str, Any, Callable[[Any], Any]]]:
    """Ten numeric columns, and a factor for the fits that are drawn by group."""
    generator, table, binary = (
        np.random.default_rng(2),
        simulated(ROWS, 10),
        simulated(ROWS, 10, True),
    )
    table["group"] = generator.choice(["a", "b", "c"], ROWS)
    linear, logistic = lmkit.lm("y ~ .", table), lmkit.glm("y ~ .", binary, family="binomial")
    counts = table.assign(y=generator.poisson(np.exp(1 + table["x0"] / 2)))
    return [
        ("lm: plot()", linear, lambda fit: fit.plot()),
        ("lm: plot_fit(by=)", linear, lambda fit: fit.plot_fit("x0", by="group")),
        ("lm: plot_added(), 12 panels", linear, lambda fit: fit.plot_added()),
        ("lm: plot_partial(), 11 panels", linear, lambda fit: fit.plot_partial()),
        ("logistic: plot()", logistic, lambda fit: fit.plot()),
        ("logistic: roc().plot()", logistic, lambda fit: fit.roc().plot()),
        ("Poisson: plot()", lmkit.glm("y ~ .", counts, family="poisson"), lambda fit: fit.plot()),
        ("lda: plot()", lmkit.lda("group ~ .", table), lambda fit: fit.plot()),
    ]


if __name__ == "__main__":
    print(setting("matplotlib"))
    headers = ["figure", "seconds", "CPU seconds", f"under {TARGET:g} s"]
    print(tabulate([measure(*case) for case in cases()], headers, "github", floatfmt=".2f"))
