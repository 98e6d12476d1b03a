"""Few clusters, type 3 tables, and intervals on the original scale."""

import numpy as np
import pandas as pd
import pytest
from support import assert_close, reference, table_called

import lmkit
from lmkit import LmkitError, LmkitWarning, anova, compare, glm, lm, step

TABLE, R = table_called("clusters_table"), reference("clusters")
FITS = {
    "lm": lambda d: lm("y ~ x + z", d),
    "weighted": lambda d: lm("y ~ x + z", d, weights="w"),
    "effects": lambda d: lm("y ~ x + z + g", d),
    "weighted_effects": lambda d: lm("y ~ x + z + g", d, weights="w"),
    "poisson": lambda d: glm("k ~ x + z", d, family="poisson"),
    "probit": lambda d: glm("I(y > 2) ~ x + z", d, family="binomial", link="probit"),
    "gamma": lambda d: glm("I(k + 1) ~ x + z", d, family="gamma", link="log", weights="w"),
}


@pytest.mark.parametrize("name", FITS)
@pytest.mark.parametrize("data", [TABLE, lmkit.scan(TABLE, chunk_rows=17)], ids=["table", "scan"])
def test_cr2_is_clubsandwichs(name, data):
    fit, expected = FITS[name](data), R[f"cr2 {name}"]
    table = fit.coef_table("CR2", cluster="g").loc[["x", "z"]]
    for column, key in {"std_error": "se", "df": "df", "p_value": "p", "upper": "upper"}.items():
        assert_close(table[column], expected[key], 1e-6)
    assert_close(fit.confint(vcov="CR2", cluster="g")["upper"][1:3], expected["upper"], 1e-6)
    joint = fit.test("x = 0, z = 0", vcov="CR2", cluster="g")
    assert_close([joint.statistic, joint.df[1], joint.p_value], expected["joint"], 1e-6)


@pytest.mark.parametrize(("name", "cluster"), [("one", "g"), ("two", ["g", "h"])])
def test_clustered_tests_have_one_df_fewer_than_the_clusters(name, cluster):
    fit, expected = FITS["lm"](TABLE), R[f"few {name}"]
    assert_close(fit.coef_table(cluster=cluster)["p_value"], expected["p"])
    assert_close(fit.confint(cluster=cluster)["upper"], expected["upper"])
    assert_close(fit.test("x = 1, z = 0", cluster=cluster).p_value, expected["joint"])


def test_cr2_needs_one_way_of_clustering():
    for cluster in (None, ["g", "h"]):
        with pytest.raises(LmkitError, match="CR2"):
            FITS["lm"](TABLE).vcov("CR2", cluster=cluster)


@pytest.mark.parametrize("kind", ["HC0", "HC1", "HC2", "HC3", "CR2"])
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_variance_that_is_zero_by_construction_is_no_result(kind, family):
    fit = lm("k ~ b", TABLE) if family == "gaussian" else glm("k ~ b", TABLE, family=family)
    with pytest.warns(LmkitWarning, match="zero by construction"):
        assert fit.coef_table(kind, cluster="b")["p_value"].isna().all()
    with pytest.warns(LmkitWarning), pytest.raises(lmkit.FitError):
        fit.test("bv = 0", vcov=kind, cluster="b")


def test_only_the_zero_variance_is_lost():
    with pytest.warns(LmkitWarning, match="NaN for 'ga':"):  # a level of one row
        errors = lm("y ~ 0 + g", TABLE).coef_table("HC0")["std_error"]
    groups = TABLE.groupby("g")["y"]
    assert_close(errors[1:], (groups.std(ddof=0) / np.sqrt(groups.size()))[1:])


@pytest.mark.parametrize("right", [key[6:] for key in R if key.startswith("type3")])
@pytest.mark.parametrize("kind", ["treatment", "helmert", "sas"])
def test_type_3_is_the_sum_to_zero_answer(right, kind):
    contrasts, expected = {"a": kind, "b": kind}, R[f"type3 {right}"]
    assert_close(lm(f"y ~ {right}", TABLE, contrasts=contrasts).anova(3)["sum_sq"], expected["lm"])
    counts = glm(f"k ~ {right}", TABLE, family="poisson", contrasts=contrasts)
    assert_close(counts.anova(3)["deviance"], expected["glm"], 1e-7)


def test_type_3_keeps_a_factor_that_has_too_few_contrasts():
    fit = lm("y ~ a * b", TABLE, contrasts={"a": [[1], [2], [4]]})
    scores = TABLE["a"].map({"p": 1, "q": 2, "r": 4}) - 7 / 3
    expected = lm("y ~ a * b", TABLE.assign(a=scores)).anova(3)
    assert_close(fit.anova(3), expected)


def test_a_glms_tables_show_what_is_left():
    table = FITS["poisson"](TABLE).anova()
    assert_close(table["df_residual"], R["sequential"]["Resid. Df"])
    assert_close(table["residual_deviance"], R["sequential"]["Resid. Dev"])


def test_tables_show_theta_or_say_that_it_is_held():
    large = glm("k ~ z + x", TABLE, family="negative_binomial")
    nested = anova(large.update(". ~ z"), large)
    assert_close(nested["theta"], R["thetas"], 1e-6)
    assert "held fixed" not in str(nested)
    assert "held fixed" in str(large.anova()) and "held fixed" in str(large.drop1())


def test_a_glms_influence_is_rs():
    table = FITS["gamma"](TABLE).diagnostics()
    assert_close(table["dffits"], R["influence"]["dffit"], 1e-6)
    assert_close(table["covratio"], R["influence"]["cov.r"], 1e-6)


@pytest.mark.parametrize(("rows", "outlier"), [(2_000, 1e9), (2_000, 1e5), (120_000, 1e9)])
def test_the_covariance_is_that_at_the_final_coefficients(rows, outlier):
    random = np.random.default_rng(1)
    x, z = random.normal(size=(2, rows))
    y, z[0] = random.binomial(1, 1 / (1 + np.exp(-x))), outlier
    fit = glm("y ~ x + z", {"x": x, "z": z, "y": y}, family="binomial")
    matrix = fit.model_matrix().to_numpy()
    eta = abs(matrix @ fit.coef.to_numpy())
    weights = np.exp(-eta) / (1 + np.exp(-eta)) ** 2
    expected = np.sqrt(np.linalg.inv(matrix.T @ (matrix * weights[:, None])).diagonal())
    np.testing.assert_allclose(fit.se, expected, rtol=1e-6)


def test_step_stops_once_the_refitted_criterion_rises():
    random = np.random.default_rng(56)
    table = pd.DataFrame(random.normal(size=(80, 4)), columns=list("abcd"))
    table["w"] = random.integers(1, 10, 80)
    table["y"] = np.exp(0.07 * table[list("abcd")].sum(axis=1)) * random.gamma(5, 0.2, 80)
    fit = glm("y ~ a + b + c + d", table, family="gamma", link="log", weights="w")
    before, chosen = fit.update(". ~ . - c"), step(fit)
    assert chosen.formula == "y ~ a + d" and chosen.aic > before.aic < fit.aic
    assert "last step raised" in " ".join(chosen.summary().notes)


@pytest.mark.parametrize(
    "left",
    [
        *("1/y", "-1/y", "y^-1", "1/sqrt(y)", "y^-0.5", "3/(y + 1)", "1/log(y + 1)", "y^-2", "y^3"),
        *("5 - y", "-log(y)", "log(y, 0.5)", "base::log(base = 2, y)", "2^(y/4)", "log(1/y)"),
        *("1 - 1/y", "I(1/y^2)", "np.power(y, -1)", "(y - 3)^3"),
    ],
)
def test_an_interval_on_the_original_scale_holds_the_fit(left):
    table = {"x": [1, 2, 3, 4, 5, 6, 7, 8], "y": [1.1, 0.7, 2.4, 1.3, 3.9, 1.8, 7.5, 4.1]}
    fit = lm(f"{left} ~ x", table)
    found = fit.predict({"x": np.arange(-5.0, 25)}, interval="prediction", type="original")
    assert ((found["lower"] <= found["fit"]) & (found["fit"] <= found["upper"])).all()
    exact = lm(f"{left} ~ factor(x)", table)
    assert_close(exact.predict(type="original"), table["y"])


def test_compare_keeps_apart_two_coefficients_of_one_name():
    table = TABLE.assign(
        q=TABLE["a"].map({"p": "0", "q": "1", "r": "11"}), q1=1 * (TABLE["b"] == "v")
    )
    table["q1"] = table["q1"].astype(str)
    both, one = lm("y ~ q + q1", table), lm("y ~ q1", table)
    rows = [line.split() for line in str(compare(both, one)).splitlines() if line.startswith("q11")]
    assert [len(row) for row in rows] == [2, 3]
