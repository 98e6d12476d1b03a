"""Which way of choosing among 18 columns best predicts a car's distance per litre in the city?"""

import numpy as np
import pandas as pd

from lmkit import best_subsets, cross_validate, datasets, lasso, lm, pcr, ridge

auto = datasets.load("auto")
formula = "log(city_distance) ~ . - brand - engine_location - highway_distance - n_cylinders"
formula += " + I(hp^2)"
# Every method is judged on the outer folds, and makes its own choices without them.
outer, inner = np.arange(len(auto)) % 5, np.arange(len(auto)) % 4

fits = {
    "least squares": lm(formula, auto),
    "ridge": ridge(formula, auto),
    "lasso": lasso(formula, auto, folds=inner),
    "PCR": pcr(formula, auto, folds=inner),
}
errors = {name: cross_validate(fit, outer).error for name, fit in fits.items()}

# cross_validate() does not repeat a search among subsets, so that is done here.
squares = 0.0
for fold in range(5):
    chosen, held = best_subsets(lm(formula, auto[outer != fold])).best("bic"), auto[outer == fold]
    squares += np.square(np.log(held["city_distance"]) - chosen.predict(held)).sum()
fits["best subset"] = best_subsets(fits["least squares"]).best("bic")
errors["best subset"] = squares / len(auto)

columns = {name: np.count_nonzero(fit.coef) - 1 for name, fit in fits.items()}
results = pd.DataFrame({"columns": columns, "mean squared error": errors})
print(results.round(5).to_string(), "", fits["lasso"].summary(), sep="\n")

fits["lasso"].plot().savefig("auto_lasso.png")
