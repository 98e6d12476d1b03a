"""ANOVA, drop1, VIF, nested models and step, against R."""

import numpy as np
import pandas as pd
import pytest
from support import assert_close, reference

from lmkit import DataError, LmkitError, LmkitWarning, RankWarning, anova, glm, lm, step

R = reference("results")


def assert_table(table, expected):
    table = table.drop("Residuals", errors="ignore")
    assert list(table.index) == expected["terms"]
    values = np.array(expected["values"], dtype=float).reshape(-1, 3)
    for at, column in enumerate(["df", "statistic", "p_value"]):
        assert_close(table[column], values[:, at], 1e-6)


@pytest.mark.parametrize("type", [1, 2, 3])
def test_anova(name, fitted, type):
    assert_table(fitted(name).anova(type), R[name][f"anova{type}"])


@pytest.mark.parametrize("contrast", ["helmert", "poly", [[1, 0], [3, 1], [0, 2]]])
def test_type_3_is_the_same_under_any_contrasts(d, contrast):
    fit = lm("log(y) ~ log(z) + x * a + b", d, contrasts={"a": contrast})
    assert_table(fit.anova(3), R["logged"]["anova3"])


def test_drop1_and_vif(name, fitted):
    fit = fitted(name)
    assert_table(fit.drop1(), R[name]["drop1"])
    assert_close(fit.drop1()["aic"], R[name]["drop1_aic"], 1e-7)
    assert_close(fit.vif()["gvif"], R[name]["vif"], 1e-6)


def test_tables_with_an_aliased_term(d):
    with pytest.warns(RankWarning):
        fit = lm("y ~ x + I(2 * x) + a", d)
    assert_table(fit.anova(), R["aliased"]["anova"])
    assert_table(fit.drop1(), R["aliased"]["drop1"])
    assert "aliased" in repr(fit.anova())
    with pytest.raises(LmkitError, match="aliased"):
        fit.vif()


def test_linear_tables_make_no_pass_over_the_data(fitted, monkeypatch):
    fit = fitted("logged")
    monkeypatch.delattr("lmkit.design.frame.Frame.fold")
    for type in (1, 2, 3):
        assert_table(fit.anova(type), R["logged"][f"anova{type}"])
    assert_table(fit.drop1(), R["logged"]["drop1"])


def test_a_table_is_a_dataframe_that_prints_itself(fitted):
    table = fitted("plain").anova()
    assert list(table.columns) == ["df", "sum_sq", "mean_sq", "statistic", "p_value"]
    assert repr(table).startswith("Analysis of variance, type 1")
    assert "***" in repr(table)
    assert "nan" not in repr(table).lower()
    assert type(table.head(2)) is pd.DataFrame
    table["remark"] = "text"
    assert "text" in repr(table)


def test_a_model_with_no_terms_has_empty_tables(d):
    assert list(lm("y ~ 1", d).anova(2).index) == ["Residuals"]
    for fit in (lm("y ~ 1", d), glm("k ~ 1", d, family="poisson")):
        assert fit.drop1().empty
        assert fit.vif().empty
        assert "Single term" in repr(fit.drop1())


def test_nested_models(d, fitted):
    tables = {
        "linear": anova(lm("y ~ x", d), lm("y ~ x + a", d), lm("y ~ x * a + z", d)),
        "reversed": anova(lm("y ~ x + a", d), lm("y ~ x", d)),
        "logistic": anova(fitted("logistic").update(". ~ x"), fitted("logistic")),
        "quasi": anova(fitted("quasi").update(". ~ x"), fitted("quasi")),
    }
    for key, table in tables.items():
        assert_close(table[["df_residual", "df", "p_value"]], R["nested"][key], 1e-6)


def test_nested_negative_binomials_each_have_their_own_theta(d):
    small, large = (glm(f, d, family="negative_binomial") for f in ("k ~ x", "k ~ x + b"))
    assert_close(anova(small, large).loc[2, ["statistic", "p_value"]], R["nested"]["theta"], 1e-6)


def test_models_that_cannot_be_compared(d):
    fit = lm("y ~ x", d)
    with pytest.raises(DataError, match="48 and 45"):
        anova(fit, lm("y ~ x + u", d))
    with pytest.raises(DataError, match="different rows"):
        anova(lm("y ~ x", d.head(40)), lm("y ~ x + z", d.tail(40)))
    with pytest.raises(DataError, match="responses"):
        anova(fit, lm("log(y) ~ x + z", d))
    with pytest.raises(DataError, match="weights"):
        anova(fit, lm("y ~ x + z", d, weights="w"))
    with pytest.raises(LmkitError, match="different kinds"):
        anova(fit, glm("y ~ x + z", d, family="gamma"))
    with pytest.warns(LmkitWarning, match="not nested"):
        anova(fit, lm("y ~ z + a", d))


def test_nesting_is_judged_by_span_and_not_by_name(d):
    assert anova(lm("y ~ x", d), lm("y ~ poly(x, 3)", d)).loc[2, "df"] == 2
    assert anova(lm("y ~ offset(x)", d), lm("y ~ x", d)).loc[2, "df"] == 1


GAMMA = {"family": "gamma", "link": "log"}
STEPS = {
    "backward": ("log(y) ~ (x + z + a + b)^2", {}, {}),
    "forward": ("log(y) ~ 1", {}, {"scope": "(x + z + a + b)^2", "direction": "forward"}),
    "both_bic": ("log(y) ~ b + year", {}, {"scope": "~ x * a + z + b + year", "criterion": "bic"}),
    "lower": ("log(y) ~ x + b + year", {}, {"scope": {"lower": "year", "upper": ". + a"}}),
    "origin": ("log(y) ~ 0 + b + a + x + year", {}, {}),
    "gaps": ("log(y) ~ x + u + a + year", {}, {}),
    "gaps_in_scope": ("log(y) ~ 1", {}, {"scope": "x + u + a + year"}),
    "logistic": ("s ~ x * b + a + z", {"family": "binomial"}, {}),
    "rates": ("k ~ offset(log(w))", {"family": "poisson"}, {"scope": "x * b + z"}),
    "gamma": ("y ~ x + z + a + b + year", GAMMA, {}),
}


@pytest.mark.parametrize("key", STEPS)
def test_step(d, key):
    formula, options, search = STEPS[key]
    chosen = step((glm if options else lm)(formula, d, **options), **search)
    assert list(chosen.coef.index) == list(R["step"][key])
    assert_close(chosen.coef, list(R["step"][key].values()), 1e-6)
    assert "were chosen by" in str(chosen.summary())


def test_step_drops_an_aliased_term_first(d):
    with pytest.warns(RankWarning):
        fit = lm("log(y) ~ x + z + I(x + z) + year", d)
    assert list(step(fit).coef.index) == list(R["step"]["aliased"])


def test_step_refuses_what_it_cannot_do(d, fitted):
    with pytest.raises(LmkitError, match="quasi"):
        step(fitted("quasi"))
    with pytest.raises(LmkitError, match="lower scope has 'b'"):
        step(fitted("plain"), {"lower": "b"})
    with pytest.raises(LmkitError, match="no column 'nope'"):
        step(fitted("plain"), "nope")
