"""A model that is only its rows' likelihood: the example of the manual, against nlme's gls."""

import re
import sys
from pathlib import Path

import numpy as np
import pytest
from support import assert_close, reference, table_called

import lmkit
from lmkit.families.laws import Expansion, Quantity
from lmkit.families.links import LINKS
from lmkit.models import registry

CASE, DATA = reference("absorbed")["spread"], table_called("panel_table")
PAGE = (Path(__file__).parents[2] / "docs" / "contributing.md").read_text(encoding="utf-8")


@pytest.fixture
def example():
    names = {}
    exec(re.search(r"```python\n(.*?)fit = spread_lm", PAGE, re.DOTALL)[1], names)
    yield names
    del registry.MODELS["spread_lm"], sys.modules["lmkit.models.spread"]


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_it_finds_the_maximum_in_any_units(example, unit):
    fit = example["spread_lm"]("y ~ x + g | v", DATA.assign(y=DATA["y"] * unit))
    expected = np.array(CASE["coef"]) * [unit, unit, unit, unit, 1, 1]
    assert_close(fit.coef, expected + np.log(unit) * np.eye(6)[4], 1e-4)
    assert_close(fit.loglik + len(DATA) * np.log(unit), CASE["loglik"], 1e-9)
    assert_close(fit.drop1().loc["g", "statistic"], 2 * (CASE["loglik"] - CASE["without_g"]), 1e-6)


def test_with_one_spread_it_is_least_squares(example, tmp_path):
    fit = example["spread_lm"]("y ~ x + g", lmkit.scan(DATA))
    plain = lmkit.lm("y ~ x + g", DATA)
    shrink = np.sqrt(plain.df_residual / plain.nobs)
    assert_close(fit.se[:4], plain.se * shrink, 1e-8)
    assert_close(fit.vcov("HC0").iloc[:4, :4], plain.vcov("HC0"), 1e-7)
    # The profile of a slope is where n·log(1 + t²/df) reaches the quantile of chi-squared.
    t = np.sqrt(plain.df_residual * np.expm1(1.959963984540054**2 / plain.nobs))
    limits = plain.coef["x"] + t * plain.se["x"] * np.array([-1, 1])
    assert_close(fit.confint(method="profile").loc["x"], limits, 1e-6)
    fit.save(tmp_path / "m.json")
    errors = lmkit.load(tmp_path / "m.json").predict(DATA[:3], se=True)["se"]
    assert_close(errors, plain.predict(DATA[:3], se=True)["se"] * shrink, 1e-8)


def test_a_mean_of_two_predictors_has_effects_and_errors(example):
    """The mean of exp(y) has the log μ + σ²/2."""

    def mean(eta):
        variance = np.exp(2 * eta[1])
        return Expansion(eta[0] + variance / 2, [1, variance], [[0, 0], [0, -2 * variance]])

    example["Spread"].quantities = lambda law: {"response": Quantity("{}", mean, LINKS["log"])}
    fit = example["spread_lm"]("I(y / 4) ~ x | x", DATA)
    x, coef = DATA["x"].to_numpy(), fit.coef.to_numpy()

    def effect(b):
        variance = np.exp(2 * (b[2] + b[3] * x))
        return np.mean(np.exp(b[0] + b[1] * x + variance / 2) * (b[1] + b[3] * variance))

    gradient = np.array([effect(coef + 1e-20j * step).imag * 1e20 for step in np.eye(4)])
    found = fit.marginal_effects().loc["x"]
    assert_close(found["estimate"], effect(coef), 1e-10)
    assert_close(found["std_error"], np.sqrt(gradient @ fit.vcov().to_numpy() @ gradient), 1e-9)


def test_an_aliased_column_of_the_second_design_is_named(example):
    with pytest.warns(lmkit.RankWarning, match=r"'spread:I\(2 \* v\)' is aliased"):
        fit = example["spread_lm"]("y ~ x + g | v + I(2 * v)", DATA)
    assert_close(fit.loglik, CASE["loglik"], 1e-9)
