"""Additive models against mgcv's, from tests/reference/smooths.R."""

import numpy as np
import pandas as pd
import pytest
from support import assert_close, reference, table_called

from lmkit import RankWarning, anova, gam, scan

pytestmark = pytest.mark.filterwarnings("ignore:The basis of")
TABLE = table_called("smooths_table")
CASES = {name: case for name, case in reference("smooths").items() if name != "others"}
OTHERS = reference("smooths")["others"]
BEYOND = [-0.3, 0.2, 0.5, 1.4]
NEW = TABLE[:4].assign(x=BEYOND, gappy=BEYOND, u=[2.7, 1, -0.4, 0.3])


def near(actual, expected, tolerance):
    np.testing.assert_allclose(np.asarray(actual, float), np.asarray(expected, float), 0, tolerance)


@pytest.mark.parametrize("name", CASES)
def test_the_fit_is_mgcvs(name):
    case = CASES[name]
    fit = gam(case["formula"], TABLE, **case["options"])
    assert fit.converged
    near(fit.linear_predictor[:12], case["eta"], 2e-4)
    predicted = fit.predict(NEW, type="link", se=True)
    near(predicted["fit"], case["fit"], 1e-3)
    assert_close(predicted["se"], case["se"], 1e-3)
    assert_close([fit.deviance, fit.dispersion], [case["deviance"], case["dispersion"]], 1e-4)
    near([fit.deviance_explained, fit.adj_r_squared], [case["explained"], case["r_squared"]], 1e-4)
    near(fit.coef_table().iloc[:, [0, 1, 3]], np.array(case["parametric"])[:, [0, 1, 3]], 1e-3)

    smooths, expected = fit.smooths(), np.array(case["smooths"])
    assert list(smooths.index) == case["names"]
    near(smooths[["edf", "ref_df"]], expected[:, :2], 3e-3)
    near(smooths["p_value"], expected[:, 3], 5e-4)
    # mgcv shows one of the two statistics whose p-values it averages, and lmkit their mean.
    assert_close(smooths["statistic"], expected[:, 2], 0.1)

    if fit.method == "GCV":
        assert_close(fit.gcv, case["score"], 1e-6)
    if name == "theta":
        assert_close(fit.theta, case["theta"], 1e-4)
    if name not in ("quasi", "tweedie"):
        near(fit.loglik, case["loglik"], 5e-3)
        # Under REML and ML, a small part of the correction depends on how a basis is written.
        near(fit.aic, case["aic"], 5e-3 if fit.method == "GCV" else 0.5)


def test_nested_fits_are_compared_as_in_mgcv():
    fits = [gam(f"y ~ s(x){more}", TABLE, method="REML") for more in ("", " + s(z)")]
    row, expected = anova(*fits).iloc[1], OTHERS["f_test"]
    near(row[["df_residual", "df"]], [expected[0], expected[2]], 0.1)
    assert_close(row["deviance"], expected[3], 1e-4)
    assert_close(row["statistic"], expected[4], 0.02)
    fits = [gam(f"count ~ s(x){more}", TABLE, "poisson", method="REML") for more in ("", "+ s(u)")]
    row, expected = anova(*fits).iloc[1], OTHERS["chi_squared"]
    assert_close(row["deviance"], expected[3], 1e-4)
    assert_close(row["p_value"], expected[4], 0.1)


def test_influence_counts_the_effective_degrees_of_freedom():
    rows = gam("count ~ s(x) + s(u)", TABLE, "poisson", method="REML").diagnostics()[:8]
    assert_close(rows["leverage"], OTHERS["leverage"], 1e-3)
    assert_close(rows["cooks_distance"], OTHERS["cooks"], 1e-3)


def test_concurvity():
    fit = gam("y ~ s(x) + s(I(x + u / 4))", TABLE, method="REML")
    near(fit.concurvity().T, OTHERS["concurvity"], 1e-4)


def test_an_ordered_factor_has_no_curve_for_its_first_level():
    table = TABLE.assign(g=pd.Categorical(TABLE["g"], ordered=True))
    edf = gam("y ~ g + s(x) + s(x, by = g)", table, method="REML").smooths()["edf"]
    assert edf.to_dict() == pytest.approx(OTHERS["ordered"], abs=3e-3)


def test_the_k_index_without_ties():
    fit = gam("y ~ s(x, k = 4)", TABLE.drop_duplicates("x"), method="REML")
    assert_close(fit.check_basis()["k_index"], OTHERS["k_index"], 1e-4)


@pytest.mark.parametrize("name", ["thin_plate", "cubic", "cyclic", "tensor", "mixed_margins"])
def test_a_gap_in_one_row_does_not_bend_the_others_beyond_the_data(name):
    case = CASES[name]
    rows = pd.concat([NEW, NEW[:1].assign(x=np.nan, u=np.nan)], ignore_index=True)
    predicted = gam(case["formula"], TABLE, **case["options"]).predict(rows, type="link")
    near(predicted, [*case["fit"], np.nan], 1e-3)


@pytest.mark.parametrize("source", [pd.DataFrame, scan])
def test_contrasts_do_not_decide_which_levels_have_a_curve(source):
    table = source(TABLE.assign(rank=pd.Categorical(TABLE["g"], ordered=True)))
    for by in ("rank", "ordered(g)", "C(rank, sum)"):
        formula, contrasts = (
            f"y ~ {by} + s(x) + s(x, by = {by})",
            {"rank": "treatment"} if by == "rank" else None,
        )
        fit = gam(formula, table, method="REML", contrasts=contrasts)
        near(fit.smooths()["edf"], list(OTHERS["ordered"].values()), 3e-3)
    fit = gam(CASES["by_factor"]["formula"], table, method="REML", contrasts={"g": "poly"})
    near(fit.predict(TABLE[:12]), CASES["by_factor"]["eta"], 2e-4)


@pytest.mark.parametrize(
    ("name", "term"),
    [
        ("thin_plate", "x"),
        ("cubic", "I(1e9 + 1024 * x)"),
        ("by_number", "u"),
        ("by_factor", "g:x"),
        ("tensor", "x * z"),
        ("no_intercept", "x"),
        ("logistic", "z"),
        ("theta", "x"),
    ],
)
def test_a_smooth_keeps_what_a_parametric_term_repeats(name, term):
    case = CASES[name]
    with pytest.warns(RankWarning, match="The smooths already hold"):
        fit = gam(f"{case['formula']} + {term}", TABLE, **case["options"])
    near(fit.smooths()[["edf", "ref_df"]], np.array(case["smooths"])[:, :2], 3e-3)
    near(fit.coef_table()["estimate"].dropna(), np.array(case["parametric"])[:, 0], 1e-3)
    near(fit.predict(NEW, type="link"), case["fit"], 1e-3)
    assert "earlier columns" not in str(fit.summary())


@pytest.mark.parametrize(
    ("name", "family"),
    [
        ("theta", "nb"),
        ("theta", "mgcv::nb(link = 'log')"),
        ("theta_fixed", "nb(theta = 3)"),
        ("theta_given", "negbin(3)"),
        ("tweedie", "Tweedie(1.5)"),
        ("tweedie", "Tweedie(1.5, 'log')"),
        ("tweedie", "Tweedie(p = 1.5, link = power(0))"),
    ],
)
def test_mgcvs_own_families_are_read(name, family):
    options = {"method": "REML", "weights": "w"} if name == "tweedie" else {}
    fit = gam(CASES[name]["formula"], TABLE, family, **options)
    near(fit.linear_predictor[:12], CASES[name]["eta"], 2e-4)
