"""Ordered responses, against R's ordinal and MASS and against closed forms."""

import pickle

import mpmath
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import assert_close, reference

import lmkit
from lmkit import anova, glm, ordinal, scan, step
from lmkit.families.links import LINKS
from lmkit.fitting.classes.cumulative import between

R = reference("responses")
EVERY_LINK = ("logit", "probit", "cloglog")


@pytest.mark.filterwarnings("ignore:With separate slopes")
@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize("case", R["cumulative"], ids=lambda case: case["link"])
def test_the_fit_and_its_verbs_are_those_of_clm(d, case, streamed):
    rows = scan(d, chunk_rows=70) if streamed else d
    fit = ordinal(case["formula"], rows, case["link"], weights=case["weights"])
    table = fit.coef_table()
    assert list(table.index) == case["names"]
    assert_close(table["estimate"], case["coef"], 1e-7)
    assert_close([*fit.coef, *fit.thresholds], case["coef"], 1e-7)
    assert_close(fit.vcov(), case["vcov"], 1e-6)
    assert_close([fit.loglik, fit.aic, fit.bic], case["statistics"])
    assert_close(fit.predict(d[3:9]), case["predicted"], 1e-7)
    assert_close(fit.predict(d[3:9], se=True)["se"], case["errors"], 1e-6)
    assert_close(fit.vcov("HC0"), case["hc0"], 1e-5)
    assert_close(fit.vcov(cluster="many"), case["clustered"], 1e-5)
    assert_close(fit.drop1()["statistic"], case["drop1"], 1e-7)
    if not streamed:
        assert_close(fit.confint().loc["x"], case["limits"], 1e-6)
        assert_close(fit.proportional_odds().loc["x", "statistic"], case["nominal"], 1e-6)


def test_thresholds_that_cross_are_warned_of(auto):
    fit = ordinal("n_cylinders ~ width + fuel", auto, subset="n_cylinders %in% 4:6")
    with pytest.warns(lmkit.LmkitWarning, match="for 'width'.*thresholds cross"):
        fit.proportional_odds()


def test_an_offset_has_the_sign_of_polr(d):
    fit = ordinal("grade ~ x + g", d, weights="w", offset="-z / 3")
    assert_close(fit.coef_table()["estimate"], R["ordered"]["offset"]["coef"], 1e-5)
    assert_close(fit.deviance, R["ordered"]["offset"]["deviance"])
    far = ordinal("grade ~ x + g + offset(1000 + 500 * x - z / 3)", d, weights="w")
    assert_close(far.thresholds - 1000, fit.thresholds, 1e-7)
    assert_close(fit.null_deviance, fit.update(". ~ 1").deviance)
    assert_close(fit.linear_predictor, fit.model_matrix().iloc[:, 1:] @ fit.coef - d.z / 3)


def test_terms_are_compared_and_chosen(d):
    small, large = ordinal("grade ~ x", d), ordinal("grade ~ x + g", d)
    fall = small.deviance - large.deviance
    assert_close(anova(small, large)["statistic"].iloc[1], fall)
    assert_close(large.anova()["statistic"].iloc[1], fall)
    assert_close(small.add1(". + g")[["statistic", "aic"]], [fall, large.aic])
    assert_close(large.anova(test="score")["statistic"].iloc[1], R["ordered"]["score"], 1e-6)
    assert_close(large.proportional_odds()["statistic"].iloc[-1], R["ordered"]["nominal"], 1e-6)
    assert large.proportional_odds()["df"].tolist() == [2, 4, 6]
    chosen = step(ordinal("grade ~ x + z + g + years + w", d))
    assert chosen.formula == "grade ~ " + " + ".join(R["ordered"]["step"])
    with pytest.raises(lmkit.LmkitError, match="different kinds"):
        anova(small, large.update(link="probit"))


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_two_classes_are_a_binomial_model(d, link):
    fit, binary = ordinal("event ~ x + z", d, link), glm("event ~ x + z", d, "binomial", link=link)
    assert_close([*-fit.thresholds, *fit.coef], binary.coef, 1e-7)
    assert_close(-fit.confint().iloc[-1, ::-1], binary.confint().iloc[0], 1e-6)
    assert_close(fit.predict(type="terms"), binary.predict(type="terms"), 1e-6)


def test_a_column_far_from_zero_and_an_aliased_one_lose_nothing(d):
    fit = ordinal("grade ~ x + w", d)
    with pytest.warns(lmkit.RankWarning, match="twice"):
        far = ordinal("grade ~ x + twice + w", d.assign(w=d.w + 1.7e9, twice=2 * d.x))
    assert_close(far.coef.dropna(), fit.coef, 1e-8)
    assert_close(far.se.dropna(), fit.se, 1e-8)
    assert_close(far.confint().loc[["x", "w"]], fit.confint().loc[["x", "w"]], 1e-6)
    assert_close(far.vcov("HC0").loc["w", "w"], fit.vcov("HC0").loc["w", "w"], 1e-7)
    assert_close(far.fitted, fit.fitted, 1e-8)


def test_it_is_saved_drawn_and_judged(d, tmp_path):
    names = np.array(["low", "fair", "good", "best"])
    d["mark"] = pd.Categorical(names[d.grade - 1], names, ordered=True)
    fit = ordinal("mark ~ x + g", d)
    assert list(fit.thresholds.index) == ["low|fair", "fair|good", "good|best"]
    fit.save(tmp_path / "m.json", vcov="HC0")
    for other in (lmkit.load(tmp_path / "m.json"), pickle.loads(pickle.dumps(fit))):
        assert str(other.summary(vcov="HC0")) == str(fit.summary(vcov="HC0"))
        assert_close(other.predict(d, se=True), fit.predict(d, se=True))
    assert (fit.classify() == fit.fitted.idxmax(axis=1)).all()
    assert fit.confusion().accuracy == (fit.classify().astype(str) == d.mark.astype(str)).mean()
    assert_close(fit.log_loss(), fit.deviance / 400)
    ticks = fit.plot_coef().axes[0].get_yticklabels()
    assert {tick.get_text() for tick in ticks} == {"x", "gq", "gr"}
    assert fit.plot_fit("x").axes
    assert "low|fair" in str(lmkit.compare(fit, fit.update(". ~ x")))
    assert lmkit.cross_validate(fit, folds=3)


@pytest.mark.parametrize("link", EVERY_LINK)
def test_separation_is_named(d, link):
    d["top"] = (d.grade == 4) & (d.z > 3)
    with pytest.warns(lmkit.SeparationWarning, match="by 'top'.*for 'topTRUE', and"):
        fit = ordinal("grade ~ x + top", d, link)
    rest = ordinal("grade ~ x", d[~d.top], link)
    assert not fit.converged
    assert_close([fit.coef["x"], fit.se["x"]], [rest.coef["x"], rest.se["x"]], 1e-6)
    with pytest.warns(lmkit.SeparationWarning, match="by 'x'"):
        ordinal("y ~ x", {"y": [1, 1, 2, 2, 3, 3], "x": [1, 2, 3, 4, 5, 6]}, link)


def test_empty_classes_are_named(d):
    with pytest.warns(lmkit.LmkitWarning, match="class '5'"):
        assert ordinal("ordered(grade, 1:5) ~ x", d).classes == [1, 2, 3, 4]
    with pytest.warns(lmkit.LmkitWarning, match="class '5'"):
        ordinal("ordered(grade, 1:5) ~ x", scan(d, chunk_rows=70))
    with pytest.warns(lmkit.LmkitWarning, match="class '2'"):
        fit = ordinal("ordered(grade) ~ x", d, weights=(d.grade != 2) * 1.0)
    other = ordinal("grade ~ x", d[d.grade != 2])
    assert_close(fit.coef_table("HC0"), other.coef_table("HC0"), 1e-7)


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("g ~ x", {}, r'ordered\(g, c\("p", "q", "r"\)\)'),
        ("factor(grade) ~ x", {}, "no order"),
        ("grade ~ 0 + x", {}, "thresholds"),
        ("y ~ x", {}, "whole numbers"),
        ("grade ~ x", {"link": "log"}, "link"),
        ("grade ~ x", {"subset": "grade == 1"}, "only the class"),
    ],
)
def test_bad_input_is_refused(d, formula, options, words):
    with pytest.raises(lmkit.LmkitError, match=words):
        ordinal(formula, d, **options)


def test_too_few_iterations_are_warned_of(d):
    with pytest.warns(lmkit.ConvergenceWarning, match="1 iteration"):
        fit = ordinal("grade ~ x", d, max_iter=1)
    with pytest.raises(lmkit.LmkitError, match="max_iter"):
        fit.confint()


@pytest.mark.parametrize(("link", "far"), [("logit", 700), ("probit", 35), ("cloglog", 6)])
def test_a_class_keeps_its_digits_in_both_tails(link, far):
    chance = {"logit": mpmath.sigmoid, "probit": mpmath.ncdf}.get(
        link, lambda q: -mpmath.expm1(-mpmath.exp(q))
    )
    lower = np.array([-far, -1.0, 0.3, far])
    with mpmath.workdps(400):
        exact = [mpmath.log(chance(mpmath.mpf(b) + 0.5) - chance(mpmath.mpf(b))) for b in lower]
    np.testing.assert_allclose(
        between(LINKS[link], lower + 0.5, lower)[0], np.array(exact, float), rtol=1e-12
    )


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.sampled_from(EVERY_LINK))
def test_weights_repeat_rows_and_probabilities_sum_to_one(seed, link):
    random = np.random.default_rng(seed)
    table = pd.DataFrame({"y": np.arange(40) % 4, "x": random.normal(size=40)})
    weights = random.integers(1, 4, 40)
    fit = ordinal("y ~ x", table, link, weights=weights)
    long = ordinal("y ~ x", table.loc[table.index.repeat(weights)], link)
    assert_close(fit.vcov(), long.vcov(), 1e-6)
    assert_close([fit.bic, *fit.thresholds], [long.bic, *long.thresholds], 1e-7)
    assert_close(fit.predict({"x": [-1e5, -50, 0, 1e5]}).sum(axis=1), np.ones(4))
