"""Three models of how far a car goes on a litre of fuel, each mending a fault of the last."""

import matplotlib.pyplot as plt
import pandas as pd

from lmkit import breusch_pagan, datasets, lm

auto = datasets.load("auto")

figure, axes = plt.subplots(layout="constrained")
for (fuel, cars), marker in zip(auto.groupby("fuel"), "o^"):
    axes.scatter(cars["engine_size"], cars["city_distance"], marker=marker, alpha=0.6, label=fuel)
axes.set(xlabel="Engine size (litres)", ylabel="City distance (km per litre)")
axes.legend()
figure.savefig("cars_data.png")

formulas = {
    "cubic": "city_distance ~ engine_size + I(engine_size^2) + I(engine_size^3) + fuel",
    "logs": "log(city_distance) ~ log(engine_size) + fuel",
    "weight": "log(city_distance) ~ log(engine_size) + log(curb_weight) + fuel"
    " + I(n_cylinders == 2)",
}
fits = {name: lm(formula, auto) for name, formula in formulas.items()}
for name, fit in fits.items():
    print(fit.summary(), end="\n\n")
    # Any other columns are held at their medians, as the figure's title says.
    fit.plot_fit("engine_size", by="fuel").savefig(f"cars_{name}_fit.png")
    fit.plot(labels=4).savefig(f"cars_{name}_diagnostics.png")

print("The cubic's residuals fan out:")
print(breusch_pagan(fits["cubic"]))

print("\nThe second model's lowest residuals are those of the two-cylinder cars:")
worst = auto.assign(residual=fits["logs"].residuals).nsmallest(5, "residual")
print(worst[["brand", "n_cylinders", "engine_size", "residual"]].round(3))

print("\nThe models can be compared only on the original scale, y against exp(fitted):")
r_squared = pd.DataFrame(
    {name: [fit.r_squared, fit.r_squared_original] for name, fit in fits.items()},
    index=["R-squared", "R-squared, original scale"],
)
print(r_squared.round(4))
