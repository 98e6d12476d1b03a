"""A streamed lm beside pyarrow's parsing of the same file, each in a process of its own.

python benchmarks/streams.py            a CSV of 20,000,000 × 7, written to a temporary folder
python benchmarks/streams.py billion    a generated stream of 1,000,000,000 rows
"""

from __future__ import annotations

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv
from tabulate import tabulate
from timing import setting

import lmkit

COEF = np.array([0.5, 1.0, -2.0, 3.0, 0.25, -0.5, 0.0])
CHUNK = 500_000


def chunks(rows: int) -> Iterator[dict[str, np.ndarray]]:
    """Six uniform columns, and a response with normal noise."""
    generator = np.random.default_rng(1)
    for _ in range(rows // CHUNK):
        x = generator.random((6, CHUNK))
        y = COEF[0] + COEF[1:] @ x + generator.normal(size=CHUNK)
        yield {**{f"x{at}": column for at, column in enumerate(x)}, "y": y}


def write(path: Path, rows: int) -> None:
    """Write them with six decimals."""
    tables = (pa.table({n: c.round(6) for n, c in chunk.items()}) for chunk in chunks(rows))
    first = next(tables)
    with csv.CSVWriter(path, first.schema) as writer:
        writer.write(first)
        for table in tables:
            writer.write(table)


def peak_megabytes() -> float:
    """The most that this process has held, interpreter and libraries included. Linux only."""
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    return int(status["VmHWM"].split()[0]) * 1024 / 1e6


def work(kind: str, path: str) -> None:
    """Do one piece of work, and print its seconds and peak memory."""
    start = time.perf_counter()
    if kind == "lmkit":
        lmkit.lm("y ~ .", lmkit.scan(path)).coef_table()
    elif kind == "pyarrow, whole":
        csv.read_csv(path)
    else:
        sum(batch.num_rows for batch in csv.open_csv(path))
    print(json.dumps([time.perf_counter() - start, peak_megabytes()]))


def on_files() -> None:
    """Print the best of three runs."""
    kinds, rows = ("lmkit", "pyarrow, whole", "pyarrow, in batches"), []
    for count in (2_000_000, 20_000_000):
        with tempfile.TemporaryDirectory() as folder:
            write(path := Path(folder) / "rows.csv", count)
            commands = [[sys.executable, __file__, kind, str(path)] for kind in kinds]
            runs = np.array(
                [[json.loads(subprocess.check_output(c)) for c in commands] for _ in "123"]
            )
        seconds, peak = runs[..., 0].min(axis=0), runs[:, 0, 1].max()
        rows.append([f"{count:,}", *seconds, seconds[0] / seconds[1:].min(), round(peak)])
    headers = ["rows", *(f"{kind}, s" for kind in kinds), "ratio", "lmkit's peak MB"]
    print(tabulate(rows, headers, "github", floatfmt=".2f"))


def on_a_billion() -> None:
    """Print the rate, the memory on the way, and how far the estimates are from the truth."""
    making, peaks = 0.0, []

    def timed() -> Iterator[dict[str, np.ndarray]]:
        nonlocal making
        resumed = time.perf_counter()
        for chunk in chunks(1_000_000_000):
            making += time.perf_counter() - resumed
            peaks.append(peak_megabytes())
            yield chunk
            resumed = time.perf_counter()

    start = time.perf_counter()
    fit = lmkit.lm("y ~ .", lmkit.scan(timed()))
    seconds = time.perf_counter() - start
    print(f"{fit.nobs:,} rows in {seconds:.0f} s, of which {making:.0f} s made them")
    print(f"peak MB: {peaks[len(peaks) // 100]:.0f} after a hundredth, {peaks[-1]:.0f} at the end")
    errors = abs(fit.coef - COEF)
    print(f"worst error: {errors.max():.1e}, or {(errors / fit.se).max():.1f} standard errors")


if __name__ == "__main__":
    if len(sys.argv) == 3:
        work(*sys.argv[1:])
    else:
        print(setting("pyarrow"))
        on_a_billion() if sys.argv[1:] == ["billion"] else on_files()
