"""A model of each kind. To store those that a version's folder lacks, run under its release:

python tests/saving/saved_models.py tests/saving/version_1 [the start of their names]
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import lmkit
from lmkit import glm, lm

AUTO = lmkit.datasets.load("auto").assign(
    day=lambda table: pd.Timestamp("2020-01-01") + pd.to_timedelta(table.index % 3, "D"),
    gappy=lambda table: table["height"].where(table.index % 9 > 0),
    row=lambda table: table.index,
    twice=lambda table: 2 * table["hp"],
    moment=lambda table: pd.Timestamp("2020-01-01") + pd.to_timedelta(table.index % 9 * 12, "h"),
    code=lambda table: np.array(["01", "02", "A3"])[table.index % 3],
    month=lambda table: [f"m{row % 12:02}" for row in table.index],
)
ENV = {"halved": lambda x: x / 2, "power": 1.5}
LEARNT = "log(city_distance) ~ poly(hp, 2) + ns(width, 3) + scale(gappy) * fuel"
LEARNT += " + I(length - mean(length))"
PLAIN, CLASSES = "city_distance ~ hp + fuel", "drive_wheels ~ hp + width"
MODELS = {
    "lm": lambda: lm(LEARNT, AUTO, weights="width"),
    "contrasts": lambda: lm(
        "hp ~ C(fuel, contr.sum) + drive_wheels + ordered(day) + cut(width, 3)",
        AUTO,
        contrasts={"drive_wheels": np.array([[1, 1], [-1, 1], [0, -2]])},
        weights=AUTO["width"],
    ),
    "env": lambda: lm("hp ~ halved(width) + I(length^power)", AUTO, env=ENV, offset="height"),
    "aliased": lambda: lm("width ~ . - fuel", AUTO[["hp", "twice", "fuel", "width"]]),
    "step": lambda: lmkit.step(lm("hp ~ width + height + length", AUTO)),
    "streamed": lambda: lm(PLAIN, lmkit.scan(iter([AUTO[:99], AUTO[99:]]))),
    "logistic": lambda: glm("fuel ~ hp + width", AUTO, family="binomial"),
    "separated": lambda: glm("I(hp > 100) ~ hp", AUTO, family="binomial", link="probit"),
    "trials": lambda: glm("cbind(hp, 300 - hp) ~ width", AUTO, family="quasibinomial"),
    "poisson": lambda: glm("hp ~ fuel + offset(log(width))", AUTO, family="poisson", firth=True),
    "negative_binomial": lambda: glm("hp ~ width", AUTO, family="negative_binomial"),
    "gaussian": lambda: glm(PLAIN, AUTO, link="log"),
    "gamma": lambda: glm(PLAIN, AUTO, family="gamma"),
    "inverse_gaussian": lambda: glm(PLAIN, AUTO, family="inverse_gaussian", link="log"),
    "ridge": lambda: lmkit.ridge("I(hp > 100) ~ width + fuel", AUTO),
    "rq": lambda: lmkit.rq(PLAIN, AUTO, tau=0.3),
    "lad": lambda: lmkit.lad(PLAIN, AUTO),
    "rlm": lambda: lmkit.rlm(PLAIN, AUTO, psi="bisquare"),
    **{
        errors: lambda errors=errors: lmkit.heavy_lm(PLAIN, AUTO, errors=errors)
        for errors in ("t", "slash", "contaminated")
    },
    "rls": lambda: lmkit.rls(PLAIN, AUTO, forgetting=0.99).result(),
    "rls_with_gaps": lambda: lmkit.rls("hp ~ gappy", AUTO, prior=100.0).result(),
    "one_vs_rest_lm": lambda: lmkit.one_vs_rest(CLASSES, AUTO, fitter=lm),
    "multinom": lambda: lmkit.multinom(CLASSES, AUTO),
    "lda": lambda: lmkit.lda("factor(day) ~ hp + width", AUTO, priors=[0.2, 0.3, 0.5]),
    "lasso": lambda: lmkit.lasso(PLAIN, AUTO),
    "pcr": lambda: lmkit.pcr(PLAIN, AUTO),
    "pls": lambda: lmkit.pls(PLAIN, AUTO),
    "ordinal": lambda: lmkit.ordinal("ordered(day) ~ hp + fuel", AUTO),
    "tweedie": lambda: glm(PLAIN, AUTO, "tweedie", power=1.5),
    "iv": lambda: lmkit.iv("city_distance ~ fuel | hp ~ width", AUTO),
    "absorbed": lambda: lm("city_distance ~ hp | brand + fuel", AUTO),
    "zeroinfl": lambda: lmkit.zeroinfl(
        "pmax(hp - 70, 0) ~ width | length", AUTO, "negative_binomial"
    ),
    "hurdle": lambda: lmkit.hurdle("pmax(hp - 70, 0) ~ width + offset(log(length))", AUTO),
    "betareg": lambda: lmkit.betareg("I(1 / city_distance) ~ hp + fuel", AUTO, "probit"),
    "tobit": lambda: lmkit.tobit(PLAIN, AUTO, left=8),
    "lmer": lambda: lmkit.lmer(
        "hp ~ width + (width | brand) + (1 | month)", AUTO, weights="length"
    ),
    "lmer_nested": lambda: lmkit.lmer("hp ~ fuel + (width || brand/fuel)", AUTO, reml=False),
    "glmer": lambda: lmkit.glmer("hp ~ width + (1 | brand)", AUTO, "negative_binomial"),
    "gam": lambda: lmkit.gam(
        'log(hp) ~ fuel + s(width, by = fuel, k = 5) + s(brand, bs = "re")'
        " + s(length, height, k = 6)",
        AUTO,
        method="REML",
    ),
    "gam_counts": lambda: lmkit.gam(
        'hp ~ te(width, length, bs = c("ps", "cc"), k = 4)', AUTO, "negative_binomial", select=True
    ),
    "study": lambda: lm(
        "hp ~ i(drive_wheels, width, ref = '4wd') | brand[length]", AUTO, cluster=AUTO["month"]
    ),
    "lagged": lambda: lm("hp ~ l(width, 0:1)", AUTO, panel=("fuel", "row"), vcov="HAC"),
    "qda": lambda: lmkit.qda(CLASSES, AUTO),
    "one_vs_rest": lambda: lmkit.one_vs_rest(CLASSES, AUTO, fitter=lmkit.ridge, penalty=2.0),
    "one_vs_one": lambda: lmkit.one_vs_one(CLASSES, AUTO),
    # Beside a wide factor, version 1 shifted the dummy of a narrow one's commonest level.
    "wide_lm": lambda: lm("hp ~ month * fuel", AUTO),
    "wide_glm": lambda: glm("hp ~ month + fuel + width", AUTO, family="poisson"),
    "wide_ridge": lambda: lmkit.ridge("hp ~ month + drive_wheels", AUTO, penalty=2.0),
    "wide_multinom": lambda: lmkit.multinom("I(hp > 100) ~ month + fuel", AUTO),
    "lda_without_intercept": lambda: lmkit.lda("drive_wheels ~ 0 + hp + width", AUTO),
    "qda_without_intercept": lambda: lmkit.qda("drive_wheels ~ 0 + hp + width", AUTO),
    "absorbed_poisson": lambda: glm("hp ~ width | brand + month", AUTO, "poisson"),
    "absorbed_gamma": lambda: glm("hp ~ width | brand", AUTO, "gamma", link="log"),
    "absorbed_crossed": lambda: lm("hp ~ width | fuel:code + drive_wheels:code", AUTO),
    "absorbed_aliased": lambda: lm("width ~ hp + twice + fuel | brand + code", AUTO),
    "absorbed_iv": lambda: lmkit.iv("city_distance ~ fuel | brand | hp ~ width + length", AUTO),
}
# Formulas that release 0.1.0 read otherwise. Their files must keep its meaning.
REREAD = {
    "as_date": lambda: lm("hp ~ as.Date(moment) + code", AUTO),
    "cut_dates": lambda: lm("hp ~ cut(moment, 2) + as.vector(ordered(code))", AUTO),
    "prefixed_offset": lambda: glm("hp ~ fuel + stats::offset(log(width))", AUTO, family="poisson"),
    "bar": lambda: lm("hp ~ as.numeric(width > 1.7) | as.numeric(length > 4.5)", AUTO),
}


def fitted(name):
    with warnings.catch_warnings(action="ignore", category=lmkit.LmkitWarning):
        return (MODELS | REREAD)[name]()


if __name__ == "__main__":
    for name in MODELS:
        if (
            name.startswith(tuple(sys.argv[2:]) or "")
            and not (path := Path(sys.argv[1]) / f"{name}.json").exists()
        ):
            fitted(name).save(path)
