"""zeroinfl, hurdle, betareg and tobit beside pscl, betareg and AER."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import assert_close, reference

import lmkit
from lmkit.core.parts import parts_of
from lmkit.plots.residuals import PlotResiduals

R = reference("two_part")
TABLE = pd.DataFrame(R["table"])
NEW = TABLE[3:9]
# pscl climbs by BFGS, and takes its Hessian by differences.
TOLERANCES = {"zeroinfl": 2e-4, "hurdle": 2e-4, "betareg": 1e-6, "tobit": 1e-6}


@functools.cache
def fitted(at):
    case = R["cases"][at]
    fitter = getattr(lmkit, case["model"])
    return fitter(case["formula"], TABLE, weights=case["weights"], **case["options"])


def having(key):
    chosen = {at: case for at, case in enumerate(R["cases"]) if case.get(key)}
    ids = [f"{case['model']} {case['formula']} {case['options']}" for case in chosen.values()]
    values = [(at, case[key], TOLERANCES[case["model"]]) for at, case in chosen.items()]
    return pytest.mark.parametrize(("at", "expected", "tol"), values, ids=ids)


@having("names")
def test_estimates_errors_and_likelihood(at, expected, tol):
    fit, case = fitted(at), R["cases"][at]
    assert list(fit.coef.index) == list(fit.coef_table().index) == list(fit.vcov()) == expected
    assert_close(fit.coef, case["coef"], tol)
    assert_close(fit.se, case["se"], tol)
    assert_close([fit.loglik, fit.aic], [case["loglik"], case["aic"]], 1e-9)
    for name in {"theta", "sigma"} & {key for key in case if case[key]}:
        assert_close(getattr(fit, name), case[name], tol)


@having("theta_se")
def test_the_summary_has_the_error_of_log_theta(at, expected, tol):
    line = next(each for each in str(fitted(at).summary()).splitlines() if "Log(theta)" in each)
    assert_close(float(line.split()[2]), expected, 1e-3)


@having("predict")
def test_predictions_on_every_scale(at, expected, tol, tmp_path):
    fitted(at).save(tmp_path / "fit.json")
    for fit in (fitted(at), lmkit.load(tmp_path / "fit.json")):
        for scale, values in expected.items():
            assert_close(fit.predict(NEW, type=scale), values, tol)
            assert_close(fit.predict(NEW, type=scale, se=True)["fit"], values, tol)


@having("probabilities")
def test_the_chance_of_each_count(at, expected, tol):
    found = fitted(at).predict(NEW, type="probabilities")
    assert list(found) == list(range(TABLE["count"].max() + 1))
    np.testing.assert_allclose(found, expected, atol=1e-5)


@having("pearson")
def test_the_summary_shows_pearsons_residuals(at, expected, tol):
    assert_close(fitted(at).summary().residuals, expected, 5 * tol)


@having("robust")
def test_sandwiches(at, expected, tol):
    assert_close(fitted(at).coef_table(vcov="HC0")["std_error"], expected["HC0"], tol)
    assert_close(fitted(at).coef_table(cluster="site")["std_error"], expected["clustered"], tol)


@having("means")
def test_marginal_means_are_averaged_as_by_emmeans(at, expected, tol):
    assert_close(fitted(at).marginal_means("g")[["estimate", "std_error"]], expected, tol)


@having("quantile")
def test_quantile_residuals_of_shares(at, expected, tol):
    assert_close(PlotResiduals(parts_of(fitted(at), ""), 0).quantile.values, expected, 1e-4)


def bars(fit):
    """The observed and the expected numbers, as they were drawn."""
    ax = fit.plot("rootogram").axes[0]
    tops = np.array([bar.get_y() + bar.get_height() for bar in ax.patches])
    assert_close(tops, ax.lines[0].get_ydata())
    return np.square([bar.get_height() for bar in ax.patches]), np.square(tops)


@having("expected")
def test_the_rootogram_hangs_what_was_seen_from_what_is_expected(at, expected, tol):
    seen, hung = bars(fitted(at))
    assert_close(seen, np.bincount(TABLE["count"])[: len(seen)])
    np.testing.assert_allclose(hung, expected[: len(seen)], atol=2e-3)


def test_the_rootogram_of_a_glm():
    hung = bars(lmkit.glm("count ~ x", TABLE[:25], "poisson"))[1]
    assert_close(hung[:6], R["poisson_expected"], 1e-6)


def test_each_part_has_its_own_tests_after_a_bar():
    fit, own = lmkit.zeroinfl("count ~ x + g | z", TABLE, "negative_binomial"), R["deviances"]
    path = [own[right] for right in ("1 | 1", "x | 1", "x + g | 1", "x + g | z")]
    assert fit.anova()["df"].to_dict() == {"x": 1, "g": 2, "zero_z": 1}
    assert_close(fit.anova()["deviance"], -np.diff(path), 1e-6)
    assert_close(fit.null_deviance, path[0])
    without = np.array([own[right] for right in ("g | z", "x | z", "x + g | 1")])
    for table in (fit.drop1(), fit.anova(2), fit.anova(3)):
        assert_close(table["deviance"], without - path[-1], 1e-6)
    assert fit.test("zero_z").df == 1
    assert fit.test("count_g").df == 2


def test_without_a_bar_a_term_leaves_both_parts():
    fit, own = lmkit.zeroinfl("count ~ x + z", TABLE, "negative_binomial"), R["deviances"]
    assert fit.drop1()["df"].tolist() == [2, 2]
    assert_close(fit.drop1()["residual_deviance"], [own["z"], own["x"]])
    added = fit.update(". ~ x").add1(". + z")
    assert_close(added[["df", "deviance"]], [2, own["x"] - own["x + z"]], 1e-6)
    chosen = lmkit.step(fit.update(". ~ . + site"))
    assert chosen.formula == "count ~ x + z"
    assert_close(chosen.steps["aic"].iloc[-1], own["x + z"] + 14)


def test_a_poisson_is_tested_against_a_negative_binomial_at_the_boundary():
    small = lmkit.glm("count ~ x", TABLE[:25], "poisson")
    large, statistic = small.update(family="negative_binomial"), R["boundary"]
    for pair in ((small, large), (large, small)):
        row = lmkit.anova(*pair).iloc[1]
        assert abs(row["df"]) == 1
        assert_close(
            row[["statistic", "p_value"]], [statistic, stats.chi2.sf(statistic, 1) / 2], 1e-5
        )
    row = lmkit.anova(small.update(". ~ 1"), large).iloc[1]
    assert_close(row["p_value"], stats.chi2.sf(row["statistic"], [1, 2]).mean())
    with pytest.warns(lmkit.LmkitWarning, match="not nested"):
        lmkit.anova(small, large.update(". ~ 1"))
