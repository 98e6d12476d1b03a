"""A model has every verb that its parts allow, and refuses the others with a reason."""

import pytest
from support import assert_close, reference
from verb_table import ROOT, verb_table

import lmkit
from lmkit import LmkitError, anova, compare, glm, lm, multinom, rlm, rq

AUTO, R = lmkit.datasets.load("auto"), reference("verbs")
FORMULA, CLASSES = (
    "city_distance ~ hp + width + drive_wheels",
    "drive_wheels ~ I(hp / 50) + engine_size",
)


@pytest.mark.parametrize("psi", ["huber", "bisquare"])
def test_rlm(psi):
    fit, expected = rlm(FORMULA, AUTO, psi=psi), R["robust"][psi]
    assert_close(fit.coef_table("HC0")["std_error"], expected["HC0"], 1e-5)
    assert_close(fit.coef_table(cluster="brand")["std_error"], expected["cluster"], 1e-5)
    assert_close(fit.anova(type=2)["statistic"], expected["terms"], 1e-5)
    assert_close(fit.vif()["gvif"], expected["vif"])


def test_rq():
    large, small = rq(FORMULA, AUTO, tau=0.3), rq("city_distance ~ hp", AUTO, tau=0.3)
    assert_close(anova(small, large)["statistic"].iloc[1], R["quantile"]["nested"], 1e-6)
    test = large.test(["width", "drive_wheelsfwd", "drive_wheelsrwd"])
    assert_close(test.statistic, R["quantile"]["nested"], 1e-6)
    with pytest.raises(LmkitError, match="different kinds"):
        anova(small.update(tau=0.7), large)


def test_ridge_and_heavy_tails():
    fit = lmkit.ridge(FORMULA, AUTO, penalty=5, standardize=False)
    assert_close(fit.coef_table("HC0")["std_error"], R["ridge"]["HC0"], 1e-8)
    # Student's t with very many degrees of freedom is the normal.
    normal = lmkit.heavy_lm(FORMULA, AUTO, df=1e9).vcov(cluster="brand")
    assert_close(normal, lm(FORMULA, AUTO).vcov("HC0", cluster="brand"), 1e-5)


def test_multinom():
    fit, expected = multinom(CLASSES, AUTO), R["multinom"]
    assert_close(fit.coef_table("HC0")["std_error"], expected["HC0"], 1e-4)
    assert_close(
        anova(fit.update(". ~ . - engine_size"), fit)["statistic"].iloc[1], expected["nested"], 1e-6
    )
    assert_close(fit.test(["fwd:engine_size", "rwd:engine_size"]).statistic, expected["test"], 1e-4)
    assert_close(fit.predict(AUTO[:1], se=True)["se"], expected["se"], 1e-4)
    wide = multinom("drive_wheels ~ hp + height + aspiration", AUTO)
    assert lmkit.step(wide).formula == f"drive_wheels ~ {' + '.join(expected['step'])}"
    assert "Accuracy" in str(compare(fit, lmkit.lda(CLASSES, AUTO)))


def test_a_clustered_prediction_also_from_a_saved_model(tmp_path):
    fit = lm(FORMULA, AUTO)
    fit.save(tmp_path / "m.json", cluster="brand")
    loaded = lmkit.load(tmp_path / "m.json")
    for each in (fit, loaded):
        assert_close(each.predict(AUTO[:3], se=True, cluster="brand")["se"], R["lm"]["se"])
    assert str(loaded.summary(cluster="brand")) == str(fit.summary(cluster="brand"))
    with pytest.raises(LmkitError, match="holds only vcov='HC1', cluster='brand'"):
        loaded.vcov("HC3")


def test_the_manual_has_the_table_of_verbs():
    assert verb_table() in (ROOT / "docs" / "verbs.md").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: lm(FORMULA, AUTO, weight="hp"), "Did you mean 'weights'"),
        (lambda: lm(FORMULA, AUTO, family="poisson"), "belongs to glm"),
        (lambda: lm(FORMULA, AUTO).predict(newdata=AUTO), "that is 'new'"),
        (lambda: lm(FORMULA, AUTO).update(tau=0.3), "no option 'tau'"),
    ],
)
def test_an_unknown_option(call, words):
    with pytest.raises(LmkitError, match=words) as caught:
        call()
    assert isinstance(caught.value, TypeError)


def test_the_family_may_come_third():
    assert glm("fuel ~ hp", AUTO, "binomial").family == "binomial"
