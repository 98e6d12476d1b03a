"""Each check fires on its own fault, and true models are left alone."""

import numpy as np
import pytest
from simulated_fits import KINDS, predictors, raised, simulated

import lmkit
from lmkit import glm, lm
from lmkit.errors import held_warnings

FORMULA = "y ~ x + z + g"


def test_the_cars_fan_out(auto):
    fit = lm("city_distance ~ engine_size + I(engine_size^2) + I(engine_size^3) + fuel", auto)
    found = raised(fit)
    assert found["variance"].heading == "The variance is not constant"
    assert "grows" in found["variance"].meaning
    assert "log" in found["variance"].advice
    assert "collinearity" not in found


def test_cement_is_collinear():
    found = raised(lm("y ~ .", lmkit.datasets.load("cement")))
    assert list(found) == ["collinearity"]
    assert "'x1', 'x2', 'x3' and 'x4'" in found["collinearity"].heading
    assert "x1 38.5, x2 254, x3 46.9, x4 283" in found["collinearity"].statistic  # published


@pytest.mark.parametrize("kind", KINDS)
def test_true_models_are_quiet(kind):
    assert sum(bool(raised(simulated(kind, 100, seed))) for seed in range(40)) <= 2


@pytest.mark.parametrize("kind", KINDS)
def test_curvature(kind):
    assert "along 'x'" in raised(simulated(kind, 1000, 0, bend=0.5))["curvature"].meaning


def test_a_bend_too_small_to_matter_is_not_raised():
    fit = simulated("lm", 50_000, 0, bend=0.03)
    assert fit.update(". ~ . + I(x^2)").coef_table()["p_value"]["I(x^2)"] < 1e-10
    assert not raised(fit)


@pytest.mark.parametrize("scale", [1e-120, 1, 1e120])
@pytest.mark.parametrize(
    ("check", "words", "noise"),
    [
        ("normality", "heavy tails", lambda random, t: random.standard_t(3, len(t))),
        ("normality", "right", lambda random, t: random.exponential(size=len(t))),
        ("variance", "not constant", lambda random, t: random.normal(size=len(t)) * (0.3 + t.z)),
        ("order", "Neighbouring", lambda random, t: random.normal(size=len(t) // 4).repeat(4)),
        ("outliers", "1 row", lambda random, t: random.normal(size=len(t)) + 9 * (t.index == 7)),
    ],
)
def test_faults_in_the_errors(check, words, noise, scale):
    table, eta, random = predictors(400, 1)
    fit = lm(FORMULA, table.assign(y=scale * (eta + noise(random, table))))
    assert words in raised(fit)[check].heading


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_mistyped_predictor_is_named_by_its_label(family):
    table, eta, random = predictors(200, 2)
    table["y"] = random.poisson(np.exp(eta + 1)) if family == "poisson" else random.normal(eta)
    table.index = [f"case {at}" for at in table.index]
    table.loc["case 9", "x"] = 25
    table.loc["case 2", "y"] = np.nan
    fit = glm(FORMULA, table, family=family, weights=np.arange(200) != 4)
    assert "'case 9'" in raised(fit)["influence"].meaning


def test_a_far_row_in_the_wrong_class():
    table, eta, random = predictors(100, 0)
    table["y"] = random.binomial(1, 1 / (1 + np.exp(-2 * eta)))
    table.loc[5, ["x", "y"]] = 10, 0
    assert "'5'" in raised(glm(FORMULA, table, family="binomial"))["influence"].meaning


def test_overdispersion():
    table, eta, random = predictors(300, 3)
    table["y"] = random.poisson(np.exp(eta + 1) * random.gamma(2, 0.5, 300))
    assert "negative_binomial" in raised(glm(FORMULA, table, family="poisson"))["dispersion"].advice
    assert not raised(glm(FORMULA, table, family="negative_binomial"))
    for spread in (0, 1):
        table["y"] = random.binomial(20, 1 / (1 + np.exp(-random.normal(eta, spread))))
        fit = glm("cbind(y, 20 - y) ~ x + z + g", table, family="binomial")
        assert ("dispersion" in raised(fit)) == bool(spread)


def test_frequencies_are_not_overdispersion(heart):
    counts = heart.groupby(["chd", "famhist", heart.age // 10], observed=True).size()
    table = counts.rename("n").reset_index()
    assert not raised(glm("chd ~ famhist + age", table, family="binomial", weights="n"))


def test_separation():
    table, *_ = predictors(50, 4)
    with held_warnings():
        found = raised(glm("I(x > 0) ~ x + z", table, family="binomial"))
    assert list(found) == ["separation"]


@pytest.mark.parametrize("terms", ["x + I(x^2) + z", "x * z", "x * g", "0 + g + x + z", "x + z"])
def test_collinearity_of_coding_is_no_fault(terms):
    table, eta, random = predictors(200, 5)
    table = table.assign(y=random.normal(eta), x=table.x + 2000, z=table.z + 500)
    assert "collinearity" not in raised(lm(f"y ~ {terms}", table))
    table["w"] = table.x + random.normal(0, 0.1, 200)
    found = raised(lm(f"y ~ {terms} + w", table))["collinearity"]
    assert found.heading == "The columns 'x' and 'w' are collinear"


def ordered_fit(seed, spread):
    """The odds are proportional unless the latent spread differs between the groups."""
    table, eta, random = predictors(400, seed)
    latent = eta + random.logistic(size=400) * np.where(table.g == "b", spread, 1)
    return lmkit.ordinal(FORMULA, table.assign(y=np.digitize(latent, [-1, 0, 1])))


def test_odds_that_are_not_proportional():
    assert "describe 'g' at every threshold" in raised(ordered_fit(0, 4))["equal slopes"].meaning
    assert sum(bool(raised(ordered_fit(seed, 1))) for seed in range(20)) <= 1
