"""Robust covariances, hypotheses, intervals and checks of assumptions, against R."""

import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special
from support import assert_close, reference, table_called

import lmkit
from lmkit import DataError, FitError, LmkitError, LmkitWarning, SeparationWarning, glm, lm

R = reference("results")


@pytest.mark.parametrize("blocks", ["one", "many"])
def test_sandwiches(name, fitted, blocks, small_blocks):
    fit, expected = fitted(name), R[name]
    if blocks == "many":
        small_blocks()
    for kind in ("HC0", "HC1", "HC2", "HC3"):
        assert_close(fit.vcov(kind), expected[kind], 1e-5)
    assert_close(fit.vcov("HAC", lags=2), expected["HAC"], 1e-5)
    assert_close(fit.vcov("HAC"), expected["HAC_automatic"], 1e-5)
    assert_close(fit.vcov(cluster="site"), expected["cluster"], 1e-5)
    assert_close(fit.coef_table("HC1").iloc[:, :4], expected["robust_table"], 1e-5)


def test_clustering_two_ways(fitted):
    found = fitted("origin").vcov("HC1", cluster=["site", "year"])
    assert_close(found, R["origin"]["two_ways"])


@pytest.mark.parametrize("kind", ["HC2", "HC3"])
def test_clusters_corrected_for_leverage(fitted, kind):
    assert_close(fitted("plain").vcov(kind, cluster="site"), R[f"cluster_{kind}"])


def test_clustered_hc3_is_the_jackknife(d, fitted):
    fit = fitted("weighted")
    moves = [fit.update(subset=d.site != site).coef - fit.coef for site in d.site.unique()]
    assert_close(fit.vcov("HC3", cluster="site"), sum(np.outer(move, move) for move in moves))


def test_lags_longer_than_a_block(d, small_blocks):
    fit, x = lm("y ~ x", d), np.column_stack([np.ones(48), d.x])
    pulls = np.linalg.solve(x.T @ x, x.T * fit.residuals.to_numpy())
    bartlett = np.maximum(1 - abs(np.subtract.outer(range(48), range(48))) / 14, 0)
    small_blocks()
    assert_close(fit.vcov(lags=13), pulls @ bartlett @ pulls.T)


def test_clusters_follow_the_rows_however_they_are_given(d, fitted):
    fit, used = fitted("gaps"), d.site[d.u.notna()]
    for cluster in (d.site, d.site[::-1], d.site.tolist(), used, used[::-1], used.to_numpy()):
        assert_close(fit.vcov(cluster=cluster), R["gaps"]["cluster"])
    assert_close(fit.vcov(cluster="factor(site)"), R["gaps"]["cluster"])


def test_bad_clusters(d):
    with pytest.raises(DataError, match="missing in row 2"):
        lm("y ~ x", d).vcov(cluster="u")
    with pytest.raises(DataError, match="only one cluster"):
        lm("y ~ x", d.assign(one=1)).vcov(cluster="one")
    with pytest.raises(LmkitError, match="Did you mean 'site'"):
        lm("y ~ x", d).vcov(cluster="sites")
    with pytest.raises(FitError, match="fewer clusters"):
        lm("y ~ x + z", d).test(["x = 0", "z = 0"], cluster="b")


def test_rows_of_weight_zero_are_as_if_absent(d):
    fit = lm("y ~ x + a", d, weights="some")
    assert_close(fit.vcov("HC3"), R["zero_weights"]["HC3"])
    without = fit.update(subset="some > 0")
    for choice in ({"kind": "HC1"}, {"lags": 3}, {"cluster": "site"}):
        assert_close(fit.vcov(**choice), without.vcov(**choice))


def test_a_row_of_leverage_one_spoils_only_its_own_coefficient(d):
    with pytest.warns(LmkitWarning, match="NaN for 'lone'"):
        found = lm("y ~ x + lone", d).vcov("HC3")
    assert_close(found.iloc[:2, :2], R["leverage_one"]["HC3"])
    assert found["lone"].isna().all()


def test_the_summary_uses_and_names_the_covariance(fitted):
    fit = fitted("origin")
    text = str(fit.summary(vcov="HC3"))
    assert "robust to heteroskedasticity (HC3)" in text
    coef, covariance = fit.coef.to_numpy(), np.reshape(R["origin"]["HC3"], (2, 2))
    assert f"F-statistic: {coef @ np.linalg.solve(covariance, coef) / 2:.4g} " in text
    reach = special.stdtrit(46, 0.975) * np.sqrt(covariance.diagonal())
    assert_close(fit.confint(vcov="HC3"), np.column_stack([coef - reach, coef + reach]))


def test_hypotheses(name, fitted):
    fit = fitted(name)
    first, second = fit.coef.index[:2]
    matrix = np.pad([[1, -2], [0, 1]], ((0, 0), (0, fit.rank - 2)))
    for result in (
        fit.test(matrix, rhs=[0.5, 0.1]),
        fit.test([f"{first} = 2 * {second} + 0.5", f"10 {second} == 1"]),
        fit.test(f"({first} - 1/2) / 2 = {second}, `{second}` - 1e-1"),
        fit.test(pd.DataFrame({second: [-2, 1], first: [1, 0]}), [0.5, 0.1]),
    ):
        assert_close([result.statistic, result.p_value], R[name]["test"], 1e-6)
    robust = fit.test(matrix, [0.5, 0.1], vcov="HC3")
    assert_close([robust.statistic, robust.p_value], R[name]["robust_test"], 1e-5)


def test_hypotheses_read_awkward_names(d):
    fit = lm("y ~ x * a + I(x^2) + cut(z, c(0, 4, 10)) + I(year == 2)", d)
    for name, statistic in fit.coef_table()["statistic"].items():
        assert_close(fit.test(f"{name} = 0").statistic, statistic**2)
    assert fit.test("aq = ar = 0").df == (2, fit.df_residual)


@pytest.mark.parametrize(
    ("hypothesis", "message"),
    [
        ("xx = 0", "no coefficient 'xx'"),
        ("x * z = 1", "not a linear equation"),
        ("x = ", "not a linear equation"),
        (["x = 0", "2 * x = 1"], "contradicts"),
        ("1 = 2", "empty"),
        ("x / 0 = 1", "finite"),
        ([[1, 0]], "a column for each"),
    ],
)
def test_bad_hypotheses(fitted, hypothesis, message):
    with pytest.raises(LmkitError, match=message):
        fitted("plain").test(hypothesis)


PLAIN = lm("y ~ x + z + a", table_called("results"))


@given(st.lists(st.sampled_from([*"xz+-*/()=,.e012 `", "aq", "(Intercept)", "b7"])).map("".join))
def test_any_hypothesis_gives_a_test_or_an_error(text):
    try:
        assert 0 <= PLAIN.test(text).p_value <= 1
    except LmkitError as error:
        assert str(error)


@pytest.mark.parametrize("name", ["logistic", "rates", "quasi", "gamma"])
def test_profile_intervals(name, fitted):
    assert_close(fitted(name).confint(), R[name]["profile"], 1e-5)


def test_a_profile_under_separation_is_open_on_one_side():
    table = {"k": [3, 5, 4, 0, 0, 0], "g": list("aaabbb")}
    with pytest.warns(SeparationWarning):
        limits = glm("k ~ g", table, family="poisson").confint()
    # With the intercept profiled out, the deviance rises by 2·12·log(1 + ratio).
    rise = special.ndtri(0.975) ** 2
    assert limits.loc["gb", "lower"] == -math.inf
    assert_close(limits.loc["gb", "upper"], math.log(math.expm1(rise / 24)), 1e-5)
    ends = [optimize.brentq(lambda t: 24 * (math.expm1(t) - t) - rise, 0, far) for far in (-3, 3)]
    assert_close(limits.loc["(Intercept)"], math.log(4) + np.array(ends), 1e-5)


def test_ratios(fitted):
    fit = fitted("logistic")
    ratios = fit.coef_table(exponentiate=True)
    assert_close(ratios[["lower", "upper"]], np.exp(R["logistic"]["wald"]), 1e-6)
    assert_close(ratios["estimate"], np.exp(R["logistic"]["table"][::4]), 1e-6)


def pair(result):
    return [result.statistic, result.p_value]


def test_breusch_pagan(d, fitted, auto):
    cars = lm("city_distance ~ engine_size + fuel", auto)
    assert_close(pair(lmkit.breusch_pagan(fitted("plain"))), R["breusch_pagan"]["plain"])
    assert_close(pair(lmkit.breusch_pagan(cars)), R["breusch_pagan"]["cars"])
    cells = lm("y ~ 0 + a + x + z", d)
    assert_close(pair(lmkit.breusch_pagan(cells)), R["breusch_pagan"]["plain"])


def test_breusch_pagan_judges_pearson_residuals(d):
    fit = lm("y ~ x", d, weights="w")
    expected = 48 * np.corrcoef(d.w * fit.residuals**2, d.x)[0, 1] ** 2
    assert_close(lmkit.breusch_pagan(fit).statistic, expected)


def test_durbin_watson(fitted, auto, small_blocks):
    fits = {name: fitted(name) for name in ("plain", "origin")}
    fits["cars"] = lm("city_distance ~ engine_size + fuel", auto)
    fits["phones"] = lm("calls ~ year", lmkit.datasets.load("phones"))
    small_blocks()
    for key, fit in fits.items():
        statistic, p_value = R["durbin_watson"][key]
        assert lmkit.durbin_watson(fit).statistic == pytest.approx(statistic, rel=1e-10)
        assert lmkit.durbin_watson(fit).p_value == pytest.approx(p_value, rel=1e-5, abs=0)


def test_box_cox(fitted):
    for name in ("plain", "origin"):
        found = lmkit.box_cox(fitted(name))
        assert [found.power, *found.interval] == pytest.approx(R["box_cox"][name], abs=1e-4)
    weighted = lmkit.box_cox(fitted("weighted")).power
    assert weighted == pytest.approx(R["box_cox"]["weighted"], abs=1e-4)


def test_checks_refuse_what_they_cannot_judge(d):
    with pytest.raises(DataError, match="positive response"):
        lmkit.box_cox(lm("u ~ x", d))
    for check in (lmkit.breusch_pagan, lmkit.durbin_watson):
        with pytest.raises(FitError, match="exact"):
            check(lm("I(2 * x) ~ x", d))


def test_profiles_under_complete_separation():
    x, y = np.arange(10.0), np.repeat([0, 1], 5)
    table = {"x": x, "y": y, "z": np.sin(3 * x)}
    with pytest.warns(SeparationWarning):
        alone, both = (glm(f, table, family="binomial").confint() for f in ("y ~ x", "y ~ x + z"))

    def deviance(intercept, slope):
        return -2 * special.log_expit((2 * y - 1) * (intercept + slope * x)).sum()

    intercept, slope = alone.loc["(Intercept)", "upper"], alone.loc["x", "lower"]
    profiles = (lambda b: deviance(intercept, b), lambda a: deviance(a, slope))
    rises = [optimize.minimize_scalar(profile).fun for profile in profiles]
    assert_close(rises, [special.ndtri(0.975) ** 2] * 2, 1e-5)
    assert (alone.loc["(Intercept)", "lower"], alone.loc["x", "upper"]) == (-math.inf, math.inf)
    # x separates the classes whatever z's coefficient is.
    assert both.loc["z"].tolist() == [-math.inf, math.inf]


def test_two_right_sides_are_refused(d):
    with pytest.raises(LmkitError, match="Leave out rhs"):
        lm("y ~ x", d).test("x = 1", rhs=2)


def test_an_empty_subset_is_not_blamed_on_its_gaps(d):
    with pytest.raises(LmkitError, match="subset selects no rows"):
        lm("y ~ x", d, subset="u > 1e9")
