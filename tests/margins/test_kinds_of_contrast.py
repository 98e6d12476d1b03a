"""Trends, interactions, one-sided and joint tests, against tests/reference/contrasts.R."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from support import assert_close, reference

import lmkit
from lmkit import LmkitError, glm, lm
from lmkit.inference import largest

R, AUTO = reference("contrasts"), lmkit.datasets.load("auto")
STYLES = np.array(["coupe", "estate", "hatch", "saloon", "van"])
AUTO = AUTO.assign(
    doors=2 + (AUTO.index + 1) % 3,
    style=STYLES[(AUTO.index + 1) ** 2 % 23 % 5],
    turbo=(AUTO["aspiration"] == "turbo").astype(int),
    power=np.searchsorted([70, 95, 120], AUTO["hp"]) + 1,
)
LINEAR = lm("city_distance ~ style * factor(doors) + width * style + turbo * width", AUTO)
PLAIN = lm("city_distance ~ width * style", AUTO)
COUNTS = glm("hp ~ style * factor(doors)", AUTO, "poisson")
MEANS, CELLS = LINEAR.marginal_means("style"), LINEAR.marginal_means(["style", "doors"])
RATES, SLOPES = COUNTS.marginal_means("style"), PLAIN.marginal_effects("width", by="style")
SHOWN = ["estimate", "std_error", "lower", "upper", "p_value"]

CONTRASTS = {
    "poly": lambda: MEANS.contrasts("poly"),
    "reverse": lambda: MEANS.contrasts(reverse=True, adjust="fdr"),
    "reverse_control": lambda: MEANS.contrasts("control", reverse=True, adjust="sidak"),
    "effect": lambda: MEANS.contrasts("effect"),
    "less": lambda: MEANS.contrasts(alternative="less", null=0.5),
    "greater": lambda: MEANS.contrasts("consec", adjust="holm", alternative="greater", null=-1),
    "interaction": lambda: CELLS.contrasts(interaction=True),
    "mixed_kinds": lambda: CELLS.contrasts(interaction=["consecutive", "poly"]),
    "regrouped": lambda: CELLS.contrasts(by="style", adjust="bonferroni"),
    "binary": lambda: LINEAR.marginal_means(
        "width", by="turbo", at={"width": [160, 170]}
    ).contrasts("consecutive"),
    "ratio": lambda: RATES.contrasts(adjust="none", alternative="greater", null=np.log(1.05)),
    "ratio_of_ratios": lambda: COUNTS.marginal_means(["style", "doors"]).contrasts(
        "consecutive", interaction=True
    ),
    "slopes": lambda: SLOPES.contrasts(adjust="holm"),
}
JOINT = {
    "by": lambda: LINEAR.marginal_means("style", by="doors").test(),
    "interaction": lambda: CELLS.test(interaction=True),
    "counts": RATES.test,
    "slopes": SLOPES.test,
    "clustered": lambda: PLAIN.marginal_means("style", cluster="brand").test(),
    "line": lambda: PLAIN.marginal_means("width", at={"width": [160, 170, 175]}).test(),
}


@pytest.mark.parametrize("name", CONTRASTS)
def test_contrasts(name):
    found = CONTRASTS[name]()[SHOWN].replace([np.inf, -np.inf], np.nan)
    np.testing.assert_allclose(found, np.array(R["contrasts"][name], float), 1e-6, 1e-9)


@pytest.mark.parametrize("name", JOINT)
def test_joint_tests(name):
    table, (df, f, denominator) = JOINT[name](), np.array(R["joint"][name], float).T
    assert table["df"].tolist() == df.tolist()
    if np.isnan(denominator).all():
        np.testing.assert_allclose(table["statistic"] / df, f, 0, 5e-4)
        assert_close(table["p_value"], stats.chi2.sf(table["statistic"], df))
    else:
        np.testing.assert_allclose(table["statistic"], f, 0, 5e-4)
        assert_close(table["p_value"], stats.f.sf(table["statistic"], df, denominator))


def test_names_and_notes():
    assert MEANS.contrasts(reverse=True).index[:3].tolist() == [
        "estate - coupe",
        "hatch - coupe",
        "hatch - estate",
    ]
    assert CONTRASTS["mixed_kinds"]().index[4] == "(estate - coupe):quadratic"
    assert "The alternative is that a ratio is greater than 1.05." in CONTRASTS["ratio"]().notes
    assert "equally spaced" in CONTRASTS["poly"]().notes[0]
    assert (CONTRASTS["less"]()["lower"] == -np.inf).all()


@pytest.mark.parametrize("which", R["largest"])
def test_dunnett_on_one_side(which):
    table = MEANS.contrasts(which, adjust="dunnett", alternative="greater")
    np.testing.assert_allclose(table["p_value"], R["largest"][which], 0, 1e-4)
    edge = MEANS.contrasts(
        which, adjust="dunnett", alternative="greater", null=table["lower"].iloc[0]
    )
    assert edge["p_value"].iloc[0] == pytest.approx(0.05, abs=1e-6)


def test_the_largest_of_equally_correlated_statistics_is_negative_once_in_k_plus_one():
    assert largest.on_one_side(0.5 + 0.5 * np.eye(4))(np.zeros(1)) == pytest.approx(0.8, abs=1e-7)


def test_an_ordinal_model_has_log_odds_ratios():
    fit = lmkit.ordinal("power ~ style + engine_size", AUTO)
    means, expected = fit.marginal_means("style", type="link"), R["ordinal"]
    # polr takes its Hessian by differences.
    assert_close(means[SHOWN[:4]], np.array(expected["means"])[:, :4], 1e-4)
    assert_close(means.contrasts(adjust="none")[SHOWN], expected["pairs"], 1e-4)
    effects = fit.marginal_effects(type="link")
    assert_close(effects[SHOWN[:2]], np.column_stack([fit.coef, fit.se]), 1e-9)


def test_a_mixed_model_has_satterthwaites_and_kenward_rogers_tests():
    fit = lmkit.lmer("city_distance ~ style + aspiration + (1 | brand)", AUTO)
    shown = ["df", "statistic", "df_residual"]
    assert_close(fit.marginal_means("style").test()[shown].iloc[0], R["satterthwaite"], 1e-4)
    term, row = fit.test("style", vcov="KR"), fit.marginal_means("style", vcov="KR").test().iloc[0]
    assert_close(row[shown], [term.df[0], term.statistic, term.df[1]], 1e-8)


def test_cr2_has_hotellings_test_and_a_loaded_model_refuses_what_it_lacks(tmp_path):
    fit, choice = lm("hp ~ style + width", AUTO), {"vcov": "CR2", "cluster": "brand"}
    term, row = fit.test("style", **choice), fit.marginal_means("style", **choice).test().iloc[0]
    assert_close(row[["statistic", "df_residual"]], [term.statistic, term.df[1]], 1e-8)
    fit.save(tmp_path / "fit.json", **choice)
    with pytest.raises(LmkitError, match="only for single coefficients"):
        lmkit.load(tmp_path / "fit.json").marginal_means("style", **choice).test()


@pytest.mark.filterwarnings("ignore::lmkit.LmkitWarning")
@pytest.mark.parametrize(
    "fitter",
    [
        lambda: glm("hp ~ aspiration + width", AUTO, "quasipoisson"),
        lambda: lm("hp ~ aspiration + width | brand", AUTO),
        lambda: lmkit.iv("hp ~ aspiration | width ~ length", AUTO),
        lambda: lmkit.rq("hp ~ aspiration + width", AUTO),
        lambda: lmkit.multinom("drive_wheels ~ aspiration + width", AUTO),
        lambda: lmkit.hurdle("I(power - 1) ~ aspiration + width | width", AUTO),
        lambda: lmkit.lmer("hp ~ aspiration + (1 | brand)", AUTO),
    ],
)
def test_the_joint_test_of_two_means_is_that_of_their_contrast(fitter):
    means = fitter().marginal_means("aspiration")
    pair, joint = means.contrasts(), means.test()
    assert_close(joint["statistic"], pair["statistic"] ** 2, 1e-8)
    assert_close(joint["p_value"], pair["p_value"], 1e-7)


def test_what_cannot_be_tested_is_said():
    rows = AUTO[(AUTO["style"] != "coupe") | (AUTO["doors"] != 2)]
    with pytest.warns(lmkit.RankWarning):
        means = lm("hp ~ style * factor(doors)", rows).marginal_means("style", by="doors")
    assert means.test()["df"].tolist() == [3, 4, 4]
    assert "can determine" in means.test().notes[1]
    parallel = lm("hp ~ width + style", AUTO).marginal_effects("width", by="style")
    assert parallel.contrasts()["p_value"].isna().all()
    assert parallel.test()["df"].tolist() == [0]
    few = PLAIN.marginal_means("style", cluster="doors")
    with pytest.warns(lmkit.LmkitWarning, match="fewer clusters"):
        assert few.test()["statistic"].isna().all()


def test_each_effect_is_a_family_of_its_own():
    fit = lm("hp ~ (width + length) * turbo", AUTO)
    table = fit.marginal_effects(["width", "length"], by="turbo").contrasts(reverse=True)
    assert table["effect"].tolist() == ["width", "length"]
    assert table.index.tolist() == ["turbo1 - turbo0"] * 2
    assert_close(table[SHOWN], fit.coef_table().loc[["width:turbo", "length:turbo"], SHOWN], 1e-8)


def test_a_loaded_model_knows_its_columns_of_zero_and_one(tmp_path):
    LINEAR.save(tmp_path / "fit.json")
    loaded = lmkit.load(tmp_path / "fit.json").marginal_means("style", by="turbo")
    expected = LINEAR.marginal_means("style", by="turbo", at={"turbo": [0, 1]})
    assert_close(loaded[["turbo", "estimate"]], expected[["turbo", "estimate"]])


@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.integers(2, 7), st.integers(0, 1000))
def test_trends_part_the_sum_of_squares_of_a_balanced_design(levels, seed):
    y = np.random.default_rng(seed).normal(size=(levels, 3))
    fit = lm("y ~ factor(g)", pd.DataFrame({"y": y.ravel(), "g": np.arange(levels).repeat(3)}))
    means, f = fit.marginal_means("g"), stats.f_oneway(*y).statistic
    assert np.square(means.contrasts("poly")["statistic"]).mean() == pytest.approx(f)
    assert means.test()["statistic"].iloc[0] == pytest.approx(f)


def test_effects_along_a_number_are_curves_in_bands():
    fit = lm("hp ~ width * length * fuel", AUTO)
    effects = fit.marginal_effects("width", by="fuel", at={"length": [450, 400, 425]})
    (ax,) = effects.plot().axes
    diesel = effects[effects["fuel"] == "diesel"].sort_values("length")
    assert_close(ax.lines[0].get_xydata(), diesel[["length", "estimate"]])
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert_close([band.min(), band.max()], [diesel["lower"].min(), diesel["upper"].max()])
    several = fit.marginal_effects(["width", "fuel"], at={"length": [400, 425, 450]})
    assert len(several.plot().axes) == 2
    assert len(several.plot(ax=plt.subplots()[1]).axes[0].collections) == 2
    plt.close("all")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: MEANS.contrasts(interaction=True), "two or more columns"),
        (lambda: CELLS.contrasts(interaction=["poly"]), "a kind for each"),
        (lambda: CELLS.contrasts("poly"), "along one column"),
        (lambda: CELLS.contrasts(interaction=True, adjust="tukey"), "all pairs"),
        (lambda: MEANS.contrasts("poly", reverse=True), "not pairs"),
        (lambda: MEANS.contrasts(alternative="greater", adjust="tukey"), "both sides"),
        (lambda: MEANS.contrasts(alternative="up"), "alternative"),
        (lambda: MEANS.contrasts(null="0"), "finite number"),
        (lambda: MEANS.contrasts(by="doors"), "not a column of this table"),
        (lambda: PLAIN.marginal_effects("width").contrasts(), "one effect"),
        (lambda: PLAIN.marginal_means().test(), "one mean"),
    ],
)
def test_bad_options(call, message):
    with pytest.raises(LmkitError, match=message):
        call()
