"""The verbs of fits with absorbed effects or instruments, against R's fits with dummies."""

import numpy as np
import pytest
from support import assert_close, reference, table_called

import lmkit

CASES = reference("absorbed")
DATA = table_called("panel_table").assign(burst=lambda d: d["count"] * (1 + 2 * (d["z1"] > 0)))
RIGHT = "~ x + v + g | firm + year"
FITS = {
    "lm": lambda: lmkit.lm(f"y {RIGHT}", DATA, weights="w"),
    "poisson": lambda: lmkit.glm(f"count {RIGHT}", DATA, "poisson"),
    "negative_binomial": lambda: lmkit.glm(f"burst {RIGHT}", DATA, "negative_binomial"),
}


@pytest.mark.parametrize("name", FITS)
def test_verbs(name):
    fit, case = FITS[name](), CASES[name]
    assert isinstance(fit, lmkit.PanelFit)
    assert isinstance(fit, lmkit.LinearFit if name == "lm" else lmkit.GeneralizedFit)
    assert_close(fit.leverage[:20], case["leverage"], 1e-6)
    assert_close(fit.diagnostics()["cooks_distance"][:20], case["cooks"], 1e-5)
    assert_close(fit.coef_table("HC3")["std_error"], case["hc3"], 1e-6)
    counts_theta = 2 * (name == "negative_binomial")  # which MASS leaves out here
    assert_close(fit.drop1()["aic"] - counts_theta, case["drop1"], 1e-7)
    assert_close(fit.vif()["gvif"], case["vif"], 1e-6)
    assert_close(fit.marginal_means("g")["estimate"], case["means"], 1e-6)
    assert_close(fit.marginal_means("g")["std_error"], case["mean_errors"], 1e-6)
    assert_close(fit.predict(DATA[:5], se=True)["se"], case["errors"], 1e-6)
    if name != "lm":
        assert_close(fit.null_deviance, case["null_deviance"], 1e-6)
    if name == "negative_binomial":
        assert_close(fit.theta, case["theta"], 1e-6)


def test_an_ordinary_fit_is_no_panel_fit():
    assert not isinstance(lmkit.lm("y ~ x", DATA), lmkit.PanelFit)


def test_iv_tests_its_terms_resamples_and_reports(tmp_path):
    fit = lmkit.iv("y ~ v + g | x ~ z1 + z2", DATA)
    assert_close(fit.anova(type=2)["statistic"], CASES["iv"], 1e-8)
    errors = lmkit.bootstrap(fit, resamples=300).table["std_error"]
    assert_close(errors, fit.coef_table("HC0")["std_error"], 0.2)
    fit.report(tmp_path / "page.html")
    assert "The instruments are not weak" in (tmp_path / "page.html").read_text(encoding="utf-8")


def test_the_name_of_a_term_tests_all_its_coefficients():
    fit = FITS["lm"]()
    assert_close(fit.test("g").statistic, fit.drop1().loc["g", "statistic"], 1e-9)


def test_a_term_keeps_the_order_of_its_variables():
    fit = lmkit.lm("y ~ x | sector:year + g:year", DATA)
    assert fit.absorbed == ["sector:year", "g:year"]
    assert fit.fixed_effects()["g:year"].index[0] == "a:2001"


def test_a_column_that_four_terms_explain_is_aliased_in_a_glm():
    data = DATA.assign(fixed=np.sqrt(DATA["worker"] % 7) + (DATA["g"] == "a"))
    effects = "cohort:year + sector:year + g:year + cohort:sector:g"
    with pytest.warns(lmkit.RankWarning, match="'fixed' is aliased"):
        fit = lmkit.glm(f"cost ~ x + fixed | {effects}", data, "quasipoisson")
    assert_close(fit.coef["x"], fit.update(". ~ . - fixed").coef["x"], 1e-7)


def test_the_report_finds_a_curve_within_groups(tmp_path):
    data = DATA.assign(y=DATA["y"] + DATA["v"] ** 2)
    lmkit.lm("y ~ x + v | worker", data).report(tmp_path / "page.html")
    assert "the square of &#x27;v&#x27;" in (tmp_path / "page.html").read_text(encoding="utf-8")
