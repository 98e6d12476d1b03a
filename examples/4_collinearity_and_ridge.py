"""Cement's four ingredients add up to about 100. Find that dependency, and tame it by ridge."""

import numpy as np
import pandas as pd

from lmkit import datasets, lm, ridge

cement = datasets.load("cement")
full, no_intercept = lm("y ~ .", cement), lm("y ~ . - 1", cement)

conditions = pd.Series(
    {
        "no intercept": no_intercept.collinearity().condition_number,
        "centred": full.collinearity(centred=True).condition_number,
        "with an intercept": full.collinearity().condition_number,
    }
)
print("Scaled condition numbers:", conditions.round(3).to_string(), sep="\n")
print("", full.collinearity(), "", sep="\n")

# Unlike the default, the textbook's ridge leaves the columns unscaled and shrinks the intercept.
best = ridge("y ~ .", cement, penalty="gcv", standardize=False, penalize_intercept=True)
ridges = {
    "Lawless-Wang": best.update(penalty="lw"),
    "Hoerl-Kennard-Baldwin": best.update(penalty="hkb"),
    "GCV on a grid": best.update(penalty=np.linspace(0, 10, 1001)),
}
fits = {"least squares": full, "no intercept": no_intercept, **ridges}

estimates = pd.DataFrame([fit.coef for fit in fits.values()], index=list(fits))
estimates["RSS/n"] = [fit.deviance / fit.nobs for fit in fits.values()]
estimates["penalty"] = pd.Series({name: fit.penalty for name, fit in ridges.items()})
print(estimates.round(3).assign(penalty=estimates["penalty"].round(5)).to_string(na_rep=""))
print(f"\nOff the grid, GCV is least at {best.penalty:.4f}.")

best.plot(["gcv", "trace"]).savefig("cement_ridge.png")
