"""Redraw the figures of the README and the manual, beside this file."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from PIL import Image

from lmkit import datasets, gam, glm, hurdle, lm, lmer


def save(figure, name):
    """Write a PNG of 256 colours, which is a third of the usual size."""
    drawn = io.BytesIO()
    figure.savefig(drawn, dpi=110)
    image = Image.open(drawn).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
    image.save(Path(__file__).with_name(name), optimize=True)


fit = lm("log(city_distance) ~ log(engine_size) + fuel", datasets.load("auto"))
save(fit.plot_fit("engine_size", by="fuel"), "cars.png")
save(fit.plot(labels=4), "diagnostics.png")
fit = glm("chd ~ ns(age, 3) + ldl * famhist + tobacco", datasets.load("heart"), "binomial")
save(fit.marginal_means("ldl", by="famhist", at={"ldl": [3, 6, 9]}).plot(), "means.png")
articles, formula = datasets.load("articles"), "articles ~ gender + children + mentor"
figure = Figure(figsize=(9, 3.8), layout="constrained")
left, right = figure.subplots(1, 2, sharey=True)
glm(formula, articles, "poisson").plot("rootogram", ax=left)
hurdle(formula, articles, "negative_binomial").plot("rootogram", ax=right)
left.set_title("Poisson")
right.set_title("Negative binomial hurdle")
save(figure, "rootograms.png")
fit = gam("acceleration ~ s(time, k = 20)", datasets.load("motorcycle"), method="REML")
save(fit.plot_smooths(), "motorcycle.png")
formula = "chd ~ s(age) + s(obesity) + te(tobacco, ldl) + famhist"
fit = gam(formula, datasets.load("heart"), "binomial", method="REML")
save(fit.plot_smooths(residuals=False), "heart_smooths.png")
fit = lmer("reaction ~ days + (days | subject)", datasets.load("sleep"))
figure = Figure(figsize=(12, 4), layout="constrained")
left, *others = figure.subplots(1, 3, width_ratios=[3, 2, 2])
fit.plot_fit(ax=left)
fit.plot_random(ax=others)
save(figure, "sleep.png")
random = np.random.default_rng(2)
state, year = np.divmod(np.arange(600), 10)
states = pd.DataFrame({"state": state, "year": 2011 + year, "treated": 1 * (state < 20)})
untreated = 60 + random.normal(size=60)[state] + year / 4 + random.normal(0, 0.6, 600)
states["employment"] = untreated + 0.5 * states["treated"] * np.maximum(year - 4, 0)
fit = lm("employment ~ i(year, treated, ref = 2015) | state + year", states, cluster="state")
save(fit.event_study().plot(), "events.png")
