"""Simulated models for the report's checks. Run it to measure their rate of false alarms."""

import sys
from collections import Counter

import numpy as np
import pandas as pd

import lmkit
from lmkit.arrays import ignore_float_errors
from lmkit.core.parts import parts_of
from lmkit.errors import held_warnings
from lmkit.report.checklist import findings
from lmkit.report.evidence import Evidence
from lmkit.report.findings import Omissions

KINDS = ("lm", "weighted", "binomial", "poisson")


@ignore_float_errors
def raised(fit):
    found = findings(Evidence(parts_of(fit, "report()")), Omissions())
    return {finding.check: finding for finding in found if finding.raised}


def predictors(count, seed):
    """A normal, a skewed and a categorical column, with the true linear predictor."""
    random = np.random.default_rng([count, seed])
    table = pd.DataFrame({"x": random.normal(size=count), "z": random.exponential(size=count)})
    table["g"] = random.permutation(np.resize(["a", "b"], count))
    return table, (0.7 * table.x - 0.4 * table.z + 0.5 * (table.g == "b")).to_numpy(), random


def simulated(kind, count, seed, bend=0.0):
    """A model that is true, unless it is given a bend."""
    table, eta, random = predictors(count, seed)
    eta, formula = eta - bend * (table.x.to_numpy() ** 2 - 1), "y ~ x + z + g"
    if kind in ("lm", "weighted"):
        weights = random.lognormal(size=count) if kind == "weighted" else np.ones(count)
        table["y"] = eta + random.normal(size=count) / np.sqrt(weights)
        return lmkit.lm(formula, table, weights=weights if kind == "weighted" else None)
    table["y"] = {
        "binomial": lambda: random.binomial(1, 1 / (1 + np.exp(-eta))),
        "poisson": lambda: random.poisson(np.exp(eta + 0.5)),
        "gamma": lambda: random.gamma(2, np.exp(eta)),
    }[kind]()
    with held_warnings():
        return lmkit.glm(formula, table, family=kind, link="log" if kind == "gamma" else None)


if __name__ == "__main__":
    for kind in sys.argv[1:] or KINDS:
        for count, runs in {30: 500, 100: 500, 1000: 300, 10_000: 100, 100_000: 30}.items():
            alarms = [raised(simulated(kind, count, seed)) for seed in range(runs)]
            causes = Counter(check for each in alarms for check in each)
            print(kind, count, f"{sum(map(bool, alarms))}/{runs}", dict(causes), flush=True)
