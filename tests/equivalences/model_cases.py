"""The models to try, which come from the registry, and a table that suits them all."""

import inspect
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

import lmkit
from lmkit.models.registry import MODELS

# As text these would sort otherwise, so a verb that loses their order shows it.
LEVELS = ["8", "9", "10"]
FIRST_ROW = 1000
# The second has a term that learns from the table, so it changes with the rows and their units.
FIXED, LEARNT = "x + sqrt(z) + g * h", "x + poly(z, 2) + g * h"


@dataclass(frozen=True)
class Case:
    """A model of the registry, with a response and options that suit it."""

    model: str
    response: str
    options: dict = field(default_factory=dict)
    absorbed: str = ""
    instrumented: str = ""
    later: str = ""
    random: str = ""
    smooths: str = ""

    @property
    def parameters(self):
        return inspect.signature(getattr(lmkit, self.model)).parameters

    def formula(self, terms):
        terms += self.smooths and f" + {self.smooths}"
        right = filter(None, [terms + self.random, self.absorbed, self.instrumented, self.later])
        return f"{self.response} ~ {' | '.join(right)}"

    def fit(self, terms, data, **options):
        fit = getattr(lmkit, self.model)(self.formula(terms), data, **self.options, **options)
        return fit.result() if MODELS[self.model].changes else fit


CASES = {name: Case(name, "kind" if entry.classes else "y") for name, entry in MODELS.items()}
CASES |= {
    "iv": Case("iv", "y", instrumented="dose ~ push + pull"),
    "glm": Case("glm", "count", {"family": "poisson"}),
    "rq": Case("rq", "y", {"tau": 0.4123}),
    "heavy_lm": Case("heavy_lm", "y", {"df": 4}),
    "zeroinfl": Case("zeroinfl", "gappy", {"family": "negative_binomial"}, later="x + h"),
    "hurdle": Case("hurdle", "gappy"),
    "betareg": Case("betareg", "share"),
    "tobit": Case("tobit", "pmax(y, 0)"),
    "lmer": Case("lmer", "grouped", random=" + (x | firm) + (1 | plot)"),
    "glmer": Case("glmer", "clumped", {"family": "poisson"}, random=" + (1 | firm)"),
    "gam": Case("gam", "y", {"method": "REML"}, smooths="s(dose) + s(firm, bs = 're')"),
    "gam poisson": Case("gam", "count", {"family": "poisson"}, smooths="te(push, pull, k = 3)"),
    "lm clustered": Case("lm", "y", {"cluster": "site"}),
    "lm root": Case("lm", "sqrt(size)"),
    "glm binomial": Case("glm", "event", {"family": "binomial"}),
    "glm gamma": Case("glm", "size", {"family": "gamma", "link": "log"}),
    "glm negative binomial": Case("glm", "burst", {"family": "negative_binomial"}),
}
CASES |= {
    f"{name} absorbed": replace(CASES[name], absorbed="firm + year")
    for name in ("lm", "glm", "iv", "glm negative binomial")
}


def table(seed):
    """Each cell of g and h has every class and outcome, so that no fit is separated or singular.

    It has an odd number of rows and an odd sum of weights, so that its median is unique. The rows
    come in falling order of g, which a scan therefore meets last level first.
    """
    rng, count = np.random.default_rng(seed), 132
    row = np.arange(count)
    cell, kind, event = row % 6, row // 6 % 3, row // 18 % 2
    cell[126:] = [1, 1, 4, 4, 4, 4]  # so that one level of each factor is the commonest
    level = cell % 3
    # Multiples of 2⁻¹⁰, to which a whole number adds exactly.
    x = np.round(1024 * rng.normal(0.4 * kind + 0.5 * event)) / 1024
    z = rng.uniform(1, 4, count) + 0.3 * kind
    firm, year, site = (rng.permutation(row % levels) for levels in (9, 3, 14))
    push, pull, shock = rng.normal(size=(3, count))
    dose = push + pull + 0.5 * shock + 0.5 * rng.normal(size=count)
    mean = np.exp(1 + 0.3 * x + 0.2 * level + 0.03 * firm)
    weights = rng.integers(1, 4, count)
    weights[:6] += 1 - np.bincount(cell, weights).astype(int) % 2
    columns = {
        "x": x,
        "z": z,
        "g": pd.Categorical.from_codes(level, LEVELS),
        "h": np.array(["dry", "wet"])[cell // 3],
        "extra": rng.normal(size=count),
        "push": push,
        "pull": pull,
        "dose": dose,
        "firm": [f"f{each}" for each in firm],
        "year": [f"t{each}" for each in year],
        "site": [f"s{each:02}" for each in site],
        "wave": [f"v{each:02}" for each in rng.permutation(row % 18)],
        "fold": row // 36 % 3,
        "w": weights,
        "y": 1
        + x
        - z
        + level
        + 0.1 * firm
        + 0.3 * dose
        + shock / rng.gamma(3, 1 / 3, count) ** 0.5,
        "count": rng.poisson(mean),
        "burst": rng.poisson(3 * mean * rng.gamma(2, 0.5, count)),
        "size": mean * rng.gamma(6, 1 / 6, count),
        "event": event,
        "kind": pd.Categorical.from_codes(kind, LEVELS, ordered=True),
    }
    order = np.lexsort([rng.random(count), -level])
    columns["gappy"] = np.where(row // 6 % 4 == 1, 0, columns["burst"])
    columns["share"] = rng.beta(3 * mean, 12)
    effects = np.sin([firm, 2 * firm, site])
    columns["plot"] = [f"p{each}" for each in site]
    columns["grouped"] = columns["y"] + 2 * (effects[0] + effects[1] * x + effects[2])
    columns["clumped"] = rng.poisson(mean * np.exp(effects[0] / 2))
    rows = pd.DataFrame(columns).iloc[order]
    return rows.set_axis(FIRST_ROW + row)
