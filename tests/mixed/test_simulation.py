"""Simulated responses have the model's mean and variance, and the bootstrap its errors."""

import numpy as np
import pandas as pd
import pytest
from support import reference

import lmkit
from lmkit import glm, lm

TABLE = pd.DataFrame(reference("mixed")["table"]).assign(
    share=lambda t: t["amount"] / (3 + t["amount"]), zeros=lambda t: t["count"] * t["event"]
)


def assert_moments(draws, mean, variance):
    """The standardized draws have the mean 0 and the variance 1, in the low fits and the high."""
    scaled = (draws.to_numpy() - np.reshape(mean, (-1, 1))) / np.sqrt(np.reshape(variance, (-1, 1)))
    for half in np.array_split(np.argsort(np.asarray(mean)), 2):
        assert scaled[half].mean() == pytest.approx(0, abs=0.02)
        assert scaled[half].var() == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize(
    ("response", "family", "options", "variance"),
    [
        ("y", "gaussian", {"weights": "w"}, lambda mean, fit: 1 / TABLE["w"]),
        ("count", "poisson", {}, lambda mean, fit: mean),
        ("count", "negative_binomial", {}, lambda mean, fit: mean + mean**2 / fit.theta),
        ("event", "binomial", {}, lambda mean, fit: mean * (1 - mean)),
        ("amount", "gamma", {"weights": "w"}, lambda mean, fit: mean**2 / TABLE["w"]),
        ("amount", "inverse_gaussian", {"link": "log"}, lambda mean, fit: mean**3),
        ("zeros", "tweedie", {"power": 1.4}, lambda mean, fit: mean**1.4),
    ],
)
def test_families(response, family, options, variance):
    fit = glm(f"{response} ~ x", TABLE, family, **options)
    assert_moments(fit.simulate(600), fit.fitted, fit.dispersion * variance(fit.fitted, fit))


def test_trials_give_successes_and_labels_give_labels():
    fit, trials = glm("cbind(hits, w + 2 - hits) ~ x", TABLE, "binomial"), TABLE["w"] + 2
    assert_moments(fit.simulate(600), trials * fit.fitted, trials * fit.fitted * (1 - fit.fitted))
    assert set(glm("t ~ x", TABLE, "binomial").simulate()["sim_1"]) == {"no", "yes"}
    fit = glm("t ~ x", TABLE, "binomial", weights="w")
    assert_moments(fit.simulate(600), fit.fitted, fit.fitted * (1 - fit.fitted) / TABLE["w"])


@pytest.mark.parametrize("fitter", [lmkit.zeroinfl, lmkit.hurdle])
def test_two_parts(fitter):
    fit = fitter("zeros ~ x", TABLE, "negative_binomial")
    draws, chances = fit.simulate(400).to_numpy(), fit.predict(type="probabilities").mean()
    np.testing.assert_allclose([np.mean(draws == k) for k in range(9)], chances[:9], atol=0.004)


def test_shares_and_censored_amounts():
    fit = lmkit.betareg("share ~ x", TABLE)
    variance = fit.fitted * (1 - fit.fitted) / (1 + fit.coef["(phi)"])
    assert_moments(fit.simulate(600), fit.fitted, variance)
    fit = lmkit.tobit("pmax(y, 0) ~ x", TABLE)
    assert fit.simulate(600).to_numpy().mean() == pytest.approx(fit.fitted.mean(), abs=0.01)


def test_a_mixed_model_draws_new_groups():
    sleep = lmkit.datasets.load("sleep")
    fit = lmkit.lmer("reaction ~ days + (days | subject)", sleep)
    first, slope, correlation, sigma = fit.variance_components()["estimate"]
    z, cross = np.column_stack([np.ones(10), range(10)]), first * slope * correlation
    expected = z @ [[first**2, cross], [cross, slope**2]] @ z.T + sigma**2 * np.eye(10)
    subjects = np.hstack(np.split(fit.simulate(1000).to_numpy(), 18))
    np.testing.assert_allclose(np.cov(subjects), expected, rtol=0.06)
    assert fit.simulate(2, seed=1).equals(fit.simulate(2, seed=1))


@pytest.mark.parametrize(
    "fit",
    [
        lambda: lm("y ~ x", TABLE, weights="w"),
        lambda: glm("cbind(hits, w + 2 - hits) ~ x", TABLE, "binomial"),
        lambda: glm("cbind(hits, w + 2 - hits) ~ x", TABLE, "binomial", weights="w"),
        lambda: glm("count ~ x", TABLE, "poisson", weights="w"),
        lambda: lmkit.tobit("pmax(y, 0) ~ x", TABLE, weights="w"),
        lambda: lmkit.lmer("y ~ x + (1 | g)", TABLE),
    ],
)
def test_the_parametric_bootstrap_has_the_models_errors(fit):
    found = lmkit.bootstrap(fit := fit(), "parametric", resamples=300)
    np.testing.assert_allclose(found.table["std_error"], fit.se, rtol=0.13)
    assert (abs(found.draws.mean() - fit.coef) < 0.25 * fit.se).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: glm("count ~ x", TABLE, "quasipoisson").simulate(), "no law to draw from"),
        (lambda: lmkit.rq("y ~ x", TABLE).simulate(), "is for lm, glm"),
        (lambda: lm("y ~ x", lmkit.scan([TABLE])).simulate(), "in memory"),
        (lambda: lm("y ~ x", TABLE).simulate(0), "n must be"),
        (lambda: lmkit.bootstrap(lm("y ~ x", TABLE), "parametric", cluster="g"), "Leave out"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(lmkit.LmkitError, match=message):
        call()
