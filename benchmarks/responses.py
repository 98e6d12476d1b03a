"""ordinal beside statsmodels' OrderedModel, and the Tweedie family beside glum.

python benchmarks/responses.py [ordinal] [tweedie]
"""

from __future__ import annotations

import sys

import numpy as np
import pandas as pd
from tabulate import tabulate
from timing import Contenders, best_times, check_agreement, setting

import lmkit


def ordinal() -> tuple[str, Contenders]:
    """Both give standard errors. statsmodels takes BFGS, which is far quicker than its default."""
    from statsmodels.miscmodels.ordinal_model import OrderedModel

    random = np.random.default_rng(1)
    x = random.normal(size=(100_000, 10))
    y = np.digitize(x @ np.linspace(-0.5, 0.5, 10) + random.logistic(size=len(x)), [-2, -1, 0, 1.5])
    table = pd.DataFrame(x).add_prefix("x").assign(y=y)

    def ours() -> np.ndarray:
        return lmkit.ordinal("y ~ .", table).coef_table().to_numpy()[:10, :2]

    def theirs() -> np.ndarray:
        fit = OrderedModel(y, x, distr="logit").fit(method="bfgs", disp=False)
        return np.column_stack([fit.params, fit.bse])[:10]

    return "ordinal, 100,000 × 10, five classes", {"lmkit": ours, "statsmodels": theirs}


def tweedie() -> tuple[str, Contenders]:
    """Pure premiums, 95% of them zero, weighted by exposure. Only lmkit gives standard errors."""
    from glum import GeneralizedLinearRegressor, TweedieDistribution

    random, count = np.random.default_rng(1), 700_000
    levels = {"area": 6, "power": 12, "brand": 11, "fuel": 2, "region": 22}
    codes = {name: random.integers(size, size=count) for name, size in levels.items()}
    eta = sum(random.normal(0, 0.2, levels[name])[each] for name, each in codes.items())
    factors = pd.DataFrame({name: pd.Categorical(each) for name, each in codes.items()})
    years = random.uniform(0.1, 1, count)
    premium = random.gamma(random.poisson(0.09 * years * np.exp(eta)), 1000) / years
    table, formula = factors.assign(y=premium, years=years), "y ~ " + " + ".join(levels)

    def ours() -> np.ndarray:
        fit = lmkit.glm(formula, table, "tweedie", power=1.5, weights="years")
        return fit.coef_table().to_numpy()[:, :2]

    def theirs() -> np.ndarray:
        model = GeneralizedLinearRegressor(
            family=TweedieDistribution(1.5), link="log", alpha=0, drop_first=True
        ).fit(factors, premium, sample_weight=years)
        return np.append(model.intercept_, model.coef_)

    return "Tweedie, 700,000 rows, five factors", {"lmkit": ours, "glum": theirs}


def main() -> None:
    """Time the cases that are named, or both."""
    rows = []
    for case in (ordinal, tweedie):
        if case.__name__ in (sys.argv[1:] or [case.__name__]):
            name, contenders = case()
            check_agreement(contenders, 1e-3)
            (_, own), (peer, time) = best_times(contenders, rounds=3).items()
            rows.append([name, own, peer, time, time / own])
    print(setting("statsmodels", "glum"))
    print(tabulate(rows, ["fit", "lmkit (s)", "peer", "peer (s)", "ratio"], "github", ".3g"))


if __name__ == "__main__":
    main()
