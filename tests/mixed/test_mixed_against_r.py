"""lmer and glmer beside lme4, lmerTest, pbkrtest, glmmTMB, emmeans and performance."""

import functools

import numpy as np
import pandas as pd
import pytest
from support import assert_close, reference

import lmkit
from lmkit.errors import held_warnings

R = reference("mixed")
TABLE, NEW = pd.DataFrame(R["table"]), pd.DataFrame(R["new"])
TESTS = ["df", "df_denominator", "statistic"]


@functools.cache
def fitted(kind, at):
    case = R[kind][at]
    with held_warnings() as said:
        fitter = lmkit.lmer if kind == "linear" else lmkit.glmer
        fit = fitter(case["formula"], TABLE, **case["options"])
    assert len(said) == case.get("singular", False)
    return fit


def having(kind, key):
    chosen = {at: case for at, case in enumerate(R[kind]) if case.get(key)}
    ids = [case["formula"] for case in chosen.values()]
    return pytest.mark.parametrize(("at", "case"), chosen.items(), ids=ids)


@having("linear", "table")
def test_the_fixed_effects_and_the_criteria(at, case):
    fit = fitted("linear", at)
    assert list(fit.coef.index) == case["names"]
    assert_close(fit.coef_table()[["estimate", "std_error", "df"]], case["table"], 2e-5)
    assert_close([fit.loglik, fit.aic, fit.bic], case["criteria"], 1e-11)
    assert fit.singular == case["singular"]


@having("linear", "components")
def test_the_variances_and_the_modes(at, case):
    fit = fitted("linear", at)
    components, expected = fit.variance_components()["estimate"], case["components"]
    assert list(components.index) == [*expected, "sigma"]
    assert_close(components, [*expected.values(), case["sigma"]], 1e-4)
    assert list(fit.random_effects()) == case["groupings"]
    for se, key in ((False, "modes"), (True, "spreads")):
        table = fit.random_effects(se=se)[case["groupings"][0]]
        assert list(table.index) == case["levels"]
        assert_close(table.T, case[key], 1e-4)


@having("linear", "fitted")
def test_fits_leverages_and_predictions(at, case):
    fit = fitted("linear", at)
    assert_close(fit.fitted[:12], case["fitted"], 1e-5)
    assert_close(fit.leverage[:12], case["leverage"], 1e-5)
    assert_close([fit.predict(NEW), fit.predict(NEW, random=False)], case["predictions"], 1e-5)
    assert_close(fit.predict(TABLE).dropna(), fit.fitted, 1e-12)


@having("linear", "anova")
def test_the_tests_of_terms(at, case):
    fit = fitted("linear", at)
    for type, expected in enumerate(case["anova"], 1):
        assert_close(fit.anova(type)[TESTS], expected, 1e-4)
    assert_close(fit.anova()[TESTS], case["anova"][2], 1e-4)
    assert_close(fit.drop1()[TESTS], case["drop1"], 1e-4)


@having("linear", "dropped")
def test_the_tests_of_random_terms(at, case):
    table = fitted("linear", at).drop1(random=True)
    assert list(table.index) == case["dropped"]
    np.testing.assert_allclose(table["statistic"], case["ratios"], atol=1e-5)


@having("linear", "kr")
def test_kenward_and_roger(at, case):
    fit = fitted("linear", at)
    assert_close(fit.coef_table("KR")[["std_error", "df"]], case["kr"], 1e-5)
    assert_close(fit.anova(vcov="KR")[TESTS], case["kr_anova"], 1e-4)


@having("linear", "profile")
def test_profiles(at, case):
    fit = fitted("linear", at)
    limits = [fit.variance_components(0.95)[["lower", "upper"]], fit.confint(method="profile")]
    np.testing.assert_allclose(np.vstack(limits), case["profile"], atol=3e-4)


@having("linear", "means")
def test_means_and_contrasts(at, case):
    means = fitted("linear", at).marginal_means("f")
    assert_close(means.table.iloc[:, 1:], case["means"], 1e-4)
    assert_close(means.contrasts()["p_value"], case["pairs"], 1e-4)


def test_shares_influence_and_comparisons():
    fit, expected = lmkit.lmer("y ~ x + f + (x | g)", TABLE), R["slopes"]
    shares = fit.icc, fit.r_squared_marginal, fit.r_squared_conditional
    assert_close(shares, expected["shares"], 1e-6)
    assert_close(fit.diagnostics()["cooks_distance"][:12], expected["cooks"], 1e-5)
    test = fit.test(["x = fb", "2 * fc = 0"])
    assert_close([test.df[1], test.statistic], expected["joint"], 1e-5)
    table = lmkit.anova(lmkit.lm("y ~ x", TABLE), fit.update(". ~ . - f"), fit)
    assert_close(table[["loglik", "statistic"]], expected["nested"], 1e-7)


@having("general", "table")
def test_generalized_fits(at, case):
    fit = fitted("general", at)
    expected = np.array(case["table"])
    np.testing.assert_allclose((fit.coef - expected[:, 0]) / fit.se, 0, atol=3e-4)
    assert_close(fit.se, expected[:, 1], 1e-4)
    assert_close([fit.loglik, fit.aic, fit.bic], case["criteria"], 1e-9)
    spreads = fit.variance_components()["estimate"][list(case["components"])]
    assert_close(spreads, list(case["components"].values()), 1e-4)
    assert_close(fit.theta or fit.dispersion**0.5, case["dispersion"], 1e-4)
    assert_close(fit.fitted[:12], case["fitted"], 1e-4)
    np.testing.assert_allclose(fit.drop1()["statistic"], case["ratios"], atol=1e-5)


@having("general", "shares")
def test_generalized_shares(at, case):
    fit = fitted("general", at)
    assert_close([fit.r_squared_marginal, fit.r_squared_conditional], case["shares"], 1e-4)


def test_quadrature():
    fit = lmkit.glmer("event ~ x + (1 | g)", TABLE, "binomial", quadrature=15)
    spread = fit.variance_components()["estimate"]
    assert_close([*fit.coef, *fit.se, *spread, fit.loglik], R["quadrature"], 1e-5)


def test_generalized_profiles_and_deviance():
    fit = lmkit.glmer("count ~ x + (1 | g)", TABLE, "poisson")
    limits = [fit.variance_components(0.95)[["lower", "upper"]], fit.confint(method="profile")]
    np.testing.assert_allclose(np.vstack(limits), R["laplace"]["profile"], atol=1e-4)
    assert_close(fit.deviance, R["laplace"]["deviance"], 1e-7)
    assert_close([fit.r_squared_marginal, fit.r_squared_conditional], R["laplace"]["shares"], 1e-5)
