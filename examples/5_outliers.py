"""Belgian phone calls, which for some years were recorded in minutes: six lines through them."""

import warnings

import matplotlib.pyplot as plt
import pandas as pd

from lmkit import datasets, heavy_lm, lad, lm, rlm

phones = datasets.load("phones").set_index("year", drop=False)  # so that rows are named by year
formula = "calls ~ year"
warnings.filterwarnings("ignore", "The solution is not unique")  # of L1: this is printed below

weighted = {
    "Student-t": heavy_lm(formula, phones, errors="t", df=2.5),
    "contaminated": heavy_lm(formula, phones, errors="contaminated", epsilon=0.15, gamma=0.10),
    "Huber": rlm(formula, phones, psi="huber"),
    "MM": rlm(formula, phones, method="MM"),
}
fits = {"least squares": lm(formula, phones), "L1": lad(formula, phones), **weighted}

lines = pd.DataFrame([fit.coef for fit in fits.values()], index=list(fits))
lines["se of slope"] = [fit.se["year"] for fit in fits.values()]
lines["sum of |r|"] = [fit.residuals.abs().sum() for fit in fits.values()]
print(lines.round(3))

# L1 is a linear programme. Least squares with weights 1/|r| creeps towards its optimum.
reweighted = lad(formula, phones, method="irls")
print(f"\nThe L1 line passes through the years {list(fits['L1'].basis)}.")
print("It is the only best line." if fits["L1"].unique else "Other lines fit exactly as well.")
print(f"By reweighting, its absolute residuals also sum to {reweighted.residuals.abs().sum():.0f}.")

weights = pd.DataFrame({name: fit.robust_weights for name, fit in weighted.items()})
print("\nEach year's weight:", phones[["calls"]].join(weights).round(3), sep="\n")

figure, axes = plt.subplots(figsize=(8, 5), layout="constrained")
for name, fit in fits.items():
    fit.plot_fit(ax=axes, label=name, interval=None)
axes.get_legend().set_loc("upper left")
figure.savefig("phones_lines.png")

figure, grid = plt.subplots(2, 2, figsize=(9, 6), sharey=True, layout="constrained")
for axes, name in zip(grid.flat, weights):
    axes.bar(weights.index, weights[name])
    axes.set(title=name, xlabel="year", ylabel="weight")
figure.savefig("phones_weights.png")
