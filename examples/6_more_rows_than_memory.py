"""Least squares from sums of chunks, from Dask, from a file that is never loaded, and by row."""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from lmkit import datasets, lm, ridge, rls, scan, sums

auto = datasets.load("auto").astype({"fuel": "category"})
formula = "log(city_distance) ~ log(engine_size) + fuel"

# Six sums of each chunk are all that least squares needs, and they add up in any grouping.
a, b, c, d = (sums(formula, auto[start : start + 51]) for start in range(0, len(auto), 51))
total = (a + b) + (c + d)
print("X'X", total.xtx.round(2), "", sep="\n")
print(pd.DataFrame({"X'y": total.xty, "X'1": total.x_sum}).round(2))
print(f"\ny'1 = {total.y_sum:.2f}, y'y = {total.yty:.2f}, n = {total.n}\n")

sources = {"in memory": auto, "chunks": total, "regrouped": d + (b + (a + c))}
try:
    import dask.dataframe as dd
except ImportError:
    print('Dask is left out. To see it too: pip install "dask[dataframe]"\n')
else:
    sources["Dask"] = dd.from_pandas(auto, npartitions=4)

fits = {name: lm(formula, source) for name, source in sources.items()}
ridges = {name: ridge(formula, source, penalty=5) for name, source in sources.items()}
for title, group in (("Least squares", fits), ("Ridge", ridges)):
    columns = {name: pd.concat({"coef": fit.coef, "se": fit.se}) for name, fit in group.items()}
    print(title, pd.DataFrame(columns).to_string(float_format="%.9f"), "", sep="\n")

# Simple regression on five million points, and on the same points read a chunk at a time.
random = np.random.default_rng(1)
points = pd.DataFrame({"x": random.normal(size=5_000_000)})
points["y"] = 1 + 2 * points["x"] + random.normal(size=len(points))
large = {}
with tempfile.TemporaryDirectory() as folder:
    path = Path(folder) / "points.parquet"
    points.to_parquet(path, row_group_size=250_000, use_dictionary=False)
    for name, source in (("in memory", points), ("from a file", scan(path))):
        start = time.perf_counter()
        large[name] = lm("y ~ x", source)
        print(f"{large[name].nobs:,} points {name}, in {time.perf_counter() - start:.2f} s")
        print(large[name].coef_table(), end="\n\n")

# Recursive least squares, from an exact fit of the first rows or from V = I. The cars are shuffled,
# in such a way that the first three have both fuels and so determine the three coefficients.
arrivals = auto.sample(frac=1, random_state=5, ignore_index=True)
exact, identity = rls(formula, arrivals[:3]), rls(formula, arrivals[:3], prior=1)
for row in range(3, len(arrivals)):
    exact.add(arrivals[row : row + 1])
identity.add(arrivals[3:])  # many rows at once give the same history

history = exact.history()
print("As the cars arrive:")
print(history[["deviance", "sigma_squared", "se"]].iloc[22::30].round(4).to_string())
print("\nAt the end. Starting from V = I is ridge with a penalty of 1:")
print(pd.DataFrame({"lm": fits["in memory"].coef, "exact": exact.coef, "V = I": identity.coef}))
exact.plot().savefig("recursive_exact.png")
identity.plot().savefig("recursive_identity.png")
