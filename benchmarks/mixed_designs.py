"""Random unbalanced designs: does lmkit reach the optimum of lme4 and glmmTMB, or a better one?

python benchmarks/mixed_designs.py [count] [folder]    needs Rscript with lmerTest and glmmTMB

R's answers are kept in the folder, and used again if they are there.
"""

from __future__ import annotations

import json
import subprocess
import sys
import tempfile
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special
from tabulate import tabulate

import lmkit

TERMS = (
    *("(1 | g)", "(x | g)", "(x || g)", "(0 + f | g)", "(x + z | g)", "(1 | g/c)", "(1 | g/c/k)"),
    *("(1 | g) + (1 | h)", "(x | g) + (1 | h)", "(x | g) + (z | h)", "(x | g/c)", "(year | g)"),
    *("(1 | g/c) + (1 | h)", "(1 | g) + (1 | h) + (1 | g:h)", "(age || g)"),
)
FAMILIES = (
    *[("gaussian", "identity")] * 6,
    *(("binomial", "logit"), ("poisson", "log"), ("binomial", "probit")),
    *(("negative_binomial", "log"), ("gamma", "log")),
)
# Criteria that differ by less are the same optimum.
SAME = 2e-3


def design(seed: int) -> tuple[dict[str, object], pd.DataFrame]:
    """From 5 to 40 groups of very unequal sizes, with some variances at zero."""
    random, (family, link) = np.random.default_rng(seed), FAMILIES[seed % len(FAMILIES)]
    terms, groups = TERMS[seed % len(TERMS)], int(random.integers(5, 41))
    count = int(groups * random.uniform(6, 16) * (1 if family == "gaussian" else 2))
    g = random.choice(groups, count, p=random.dirichlet(np.full(groups, 1.5)))
    h, c, k, f = (random.integers(size, size=count) for size in (random.integers(4, 12), 3, 2, 3))
    x, z = random.normal(size=(2, count))
    eta = 0.3 + 0.4 * x - 0.2 * z + 0.2 * f
    for codes, column in ((g, 1), (g, x), (h, 1), (3 * g + c, 1), (3 * g + f, 1), (h, z)):
        spread = random.choice([0, 0.2, 0.5, 1, 5 if family == "gaussian" else 0.7])
        eta += (
            spread
            * random.normal(size=codes.max() + 1)[codes]
            * column
            * (1 if family == "gaussian" else 0.7)
        )
    y = {
        "gaussian": lambda: (eta + random.normal(size=count)) * 10.0 ** random.integers(-3, 4),
        "binomial": lambda: 1 * (random.random(count) < special.expit(eta)),
        "poisson": lambda: random.poisson(np.exp(eta)),
        "negative_binomial": lambda: random.poisson(np.exp(eta) * random.gamma(3, 1 / 3, count)),
        "gamma": lambda: np.exp(eta) * random.gamma(3, 1 / 3, count),
    }[family]()
    factors = {
        name: [f"{name}{at:02}" for at in codes] for name, codes in zip("ghckf", (g, h, c, k, f))
    }
    table = pd.DataFrame({"y": y, "x": x, "z": z, "year": 2000 + 5 * x, "age": 3 + x, **factors})
    formula = f"y ~ {'year' if 'year' in terms else 'x'} + z + f + {terms}"
    reml = family == "gaussian" and seed % 3 > 0
    return {
        "file": f"{seed}.csv",
        "formula": formula,
        "family": family,
        "link": link,
        "reml": reml,
    }, table


def main(count: int, folder: Path) -> None:
    """Count the outcomes, and name each design where lmkit is worse or does not converge."""
    designs, outcomes, errors = (
        list(map(design, range(count))),
        Counter(),
        {"lmer": [], "glmer": []},
    )
    if not (folder / "R.json").exists():
        (folder / "designs.json").write_text(json.dumps([each for each, _ in designs]))
        for each, table in designs:
            table.to_csv(folder / each["file"], index=False)
        subprocess.run(["Rscript", Path(__file__).with_suffix(".R"), folder], check=True)
    for (each, table), theirs in zip(designs, json.loads((folder / "R.json").read_text())):
        fitter = "lmer" if each["family"] == "gaussian" else "glmer"
        options = (
            {"reml": each["reml"]} if fitter == "lmer" else {k: each[k] for k in ("family", "link")}
        )
        try:
            fit = getattr(lmkit, fitter)(each["formula"], table, **options)
        except lmkit.DataError as error:
            print(each, error, "lme4 refuses it too." * (theirs["lme4"] is None))
            continue
        if not fit.converged:
            print(each, "did not converge")
        for peer in (peer for peer in ("lme4", "glmmTMB") if theirs.get(peer) is not None):
            gain = theirs[peer] + 2 * fit.loglik
            outcomes[
                fitter,
                peer,
                outcome := ("worse", "same", "better")[int(gain > -SAME) + int(gain > SAME)],
            ] += 1
            if outcome == "worse":
                print(each, f"is worse than {peer} by {-gain:.3g}")
            if (
                abs(gain) < 1e-5
                and theirs.get("table")
                and peer == ("lme4" if fitter == "lmer" else "glmmTMB")
            ):
                wanted = np.array(theirs["table"], float)
                found = fit.coef_table().filter(["estimate", "std_error", "df"]).to_numpy()
                errors[fitter].append(
                    (abs(found - wanted) / wanted[:, [1, 1, -1][: found.shape[1]]]).max(axis=0)
                )
    pairs = sorted({key[:2] for key in outcomes}, reverse=True)
    rows = [
        [*pair, *(outcomes[*pair, each] for each in ("same", "better", "worse"))] for pair in pairs
    ]
    print(tabulate(rows, ["fitter", "beside", "same", "better", "worse"], "github"))
    for fitter, found in errors.items():
        sizes = np.nanquantile(found, [0.5, 1], axis=0).T
        print(
            f"{fitter}, median and worst difference in estimates, errors and df:",
            *(f"{a:.1g}, {b:.1g};" for a, b in sizes),
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", lmkit.LmkitWarning)
    with tempfile.TemporaryDirectory() as scratch:
        main(int((sys.argv[1:] or [440])[0]), Path((sys.argv[2:] or [scratch])[0]))
