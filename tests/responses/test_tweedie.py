"""The Tweedie family against statmod and mpmath, and families that are written as in R."""

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import assert_close, reference

import lmkit
from lmkit import glm, scan
from lmkit.families.distributions import Tweedie
from lmkit.families.links import LINKS


@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize("case", reference("responses")["tweedie"], ids=lambda c: str(c["power"]))
def test_the_fit_is_that_of_statmod(d, case, streamed):
    options = {name: case[name] for name in ("power", "link", "weights")}
    fit = glm(case["formula"], scan(d, chunk_rows=70) if streamed else d, "tweedie", **options)
    assert_close(fit.coef, case["coef"], 1e-5)
    assert_close(fit.vcov(), case["vcov"], 1e-5)
    assert_close(fit.vcov("HC3"), case["hc3"], 1e-5)
    assert_close(np.asarray(fit.residuals)[:12], case["residuals"], 1e-6)
    assert_close([fit.deviance, fit.null_deviance, fit.dispersion], case["statistics"], 1e-6)
    assert np.isnan(fit.aic)


@given(
    st.sampled_from([1 + 1e-9, 1.2, 1.5, 2 - 1e-9]),
    st.sampled_from([0.0, 1e-6, 3.0, 1e8]),
    st.floats(-30, 30),
)
def test_the_deviance_keeps_its_digits_near_both_ends(power, y, eta):
    with mpmath.workdps(60):
        p, y_, mean = mpmath.mpf(power), mpmath.mpf(y), mpmath.exp(eta)
        half = y_ ** (2 - p) / ((1 - p) * (2 - p)) - y_ * mean ** (1 - p) / (1 - p)
        exact = 2 * (half + mean ** (2 - p) / (2 - p)), (y_ - mean) * mean ** (1 - p)
    found = Tweedie(power).working(np.array([y]), np.array([eta]), LINKS["log"])
    np.testing.assert_allclose([*found.deviance, *found.score], np.array(exact, float), rtol=1e-6)


@pytest.mark.parametrize("power", [1, 1.5, 1.95])
def test_a_level_with_no_claims_is_named(d, power):
    d.loc[d.g == "r", "claim"] = 0.0
    with pytest.warns(lmkit.SeparationWarning, match="'gr'"):
        fit = glm("claim ~ x + g", d, "tweedie", power=power)
    rest = glm("claim ~ x + g", d[d.g != "r"], "tweedie", power=power)
    assert_close(fit.coef[:3], rest.coef, 1e-5)


@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize("right", ["g + many + offset(log(years))", "0 + g * I(z > 3)"])
def test_pooling_the_rows_of_each_cell_changes_nothing(d, right, streamed):
    d["w"] -= 1
    long = d.loc[d.index.repeat(120)].reset_index(drop=True)
    rows = scan(long, chunk_rows=13_000) if streamed else long
    fit = glm(f"claim ~ {right}", rows, "tweedie", power=1.6, weights="w")
    short = glm(f"claim ~ {right}", d, "tweedie", power=1.6, weights="120 * w")
    assert_close(fit.coef, short.coef, 1e-6)
    assert_close(fit.vcov() / fit.dispersion, short.vcov() / short.dispersion, 1e-6)
    assert_close([fit.deviance, fit.null_deviance], [short.deviance, short.null_deviance])


def test_a_pooled_level_with_no_claims_is_named(d):
    d.loc[d.g == "r", "claim"] = 0.0
    with pytest.warns(lmkit.SeparationWarning, match=f"{120 * (d.g == 'r').sum():,} rows"):
        glm("claim ~ g", d.loc[d.index.repeat(120)], "tweedie", power=1.5)


def test_the_power_is_kept_and_can_change(d, tmp_path):
    fit = glm("claim ~ x", d, "tweedie", power=1.4)
    fit.save(tmp_path / "m.json")
    assert str(lmkit.load(tmp_path / "m.json").summary()) == str(fit.summary())
    assert (fit.update(". ~ z").power, fit.update(family="quasipoisson").power) == (1.4, None)
    with pytest.raises(lmkit.LmkitError, match="different kinds"):
        lmkit.anova(fit, fit.update(". ~ . + z", power=1.5))


@pytest.mark.parametrize(
    ("family", "expected"),
    [
        ("poisson()", ("poisson", "log", None, None)),
        ("Gamma('log')", ("gamma", "log", None, None)),
        ('inverse.gaussian(link = "1/mu^2")', ("inverse_gaussian", "1/mu^2", None, None)),
        ("MASS::negative.binomial(2, link = sqrt)", ("negative_binomial", "sqrt", 2, None)),
        ("tweedie(var.power = 1.5, link.power = 0)", ("tweedie", "log", None, 1.5)),
        ("tweedie(2)", ("tweedie", "inverse", None, 2)),
        ("tweedie(power = 1.5)", ("tweedie", "log", None, 1.5)),
    ],
)
def test_a_family_may_be_written_as_in_r(d, family, expected):
    fit = glm("I(count + 1) ~ g", d, family).update()
    assert (fit.family, fit.link, fit.theta, fit.power) == expected


@pytest.mark.parametrize(
    ("formula", "family", "options", "words"),
    [
        ("x ~ z", "tweedie", {"power": 1.5}, "zero or more"),
        ("claim ~ z", "tweedie", {"power": 2}, "positive under a power of 2"),
        ("claim ~ z", "tweedie", {}, "from 1 to 2"),
        ("claim ~ z", "tweedie", {"power": 0.5}, "from 1 to 2"),
        ("claim ~ z", "tweedie", {"power": np.nan}, "from 1 to 2"),
        ("claim ~ z", "poisson", {"power": 1.5}, "belongs to"),
        ("claim ~ z", "tweedie(var.power = 1.5)", {}, "link.power = 0"),
        ("claim ~ z", "tweedie(var.power = p)", {}, "must be a number"),
        ("count ~ z", "poisson(sqrt)", {"link": "log"}, "disagrees"),
        ("count ~ z", "poisson(lnk = sqrt)", {}, "cannot be read"),
    ],
)
def test_bad_input_is_refused(d, formula, family, options, words):
    with pytest.raises(lmkit.LmkitError, match=words):
        glm(formula, d, family, **options)
