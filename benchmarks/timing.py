"""Time contenders side by side, check that they agree, and print the ratios."""

from __future__ import annotations

import gc
import os
import platform
import time
import tracemalloc
from collections.abc import Callable, Mapping
from importlib.metadata import version
from typing import Any

import numpy as np

Contenders = Mapping[str, Callable[[], Any]]


def best_times(contenders: Contenders, rounds: int, repeats: int = 1) -> dict[str, float]:
    """Each contender's best time in seconds. They take turns, so that noise falls on all alike."""
    best = dict.fromkeys(contenders, np.inf)
    for _ in range(rounds):
        for name, run in contenders.items():
            if 3 < best[name] < np.inf:  # noise matters little in so slow a run
                continue
            gc.collect()
            time.sleep(0.2)  # lets the last contender's threads stop spinning
            start = time.perf_counter()
            for _ in range(repeats):
                run()
            best[name] = min(best[name], (time.perf_counter() - start) / repeats)
    return best


def check_agreement(contenders: Contenders, tolerance: float) -> float:
    """Stop unless every contender gives lmkit's numbers. Returns the worst relative difference.

    Each gives a row for each coefficient: its estimate, then its standard error if it has one.
    """
    ours, worst = np.asarray(contenders["lmkit"]()), 0.0
    for name, run in contenders.items():
        theirs = np.asarray(run(), dtype=float).reshape(len(ours), -1)[:, :2]
        expected = ours[:, : theirs.shape[1]]
        difference = float((abs(theirs - expected) / abs(expected).max(axis=0)).max())
        if not difference <= tolerance:
            raise SystemExit(f"{name} differs from lmkit by {difference:.1e}.")
        worst = max(worst, difference)
    return worst


def peak_megabytes(run: Callable[[], Any]) -> float:
    """The most memory that Python and NumPy hold at once during a run, above what they held."""
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def setting(*packages: str) -> str:
    """The machine and the versions that were measured."""
    versions = ", ".join(f"{name} {version(name)}" for name in ("numpy", "pandas", *packages))
    machine = f"{platform.machine()}, {os.cpu_count()} cores"
    return f"{machine}, Python {platform.python_version()}, {versions}"
