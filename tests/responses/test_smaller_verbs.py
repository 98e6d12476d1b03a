"""add1, term predictions, score and specification tests, and covariances, against R."""

from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import assert_close, reference

import lmkit
from lmkit import anova, breusch_godfrey, breusch_pagan, glm, lm, overdispersion, ramsey_reset, scan
from lmkit.inference.lagged import Lagged

R = reference("responses")
OTHERS = R["others"]
both_ways = pytest.mark.parametrize("streamed", [False, True])


def fitted(d, case, streamed=False):
    rows = scan(d, chunk_rows=66) if streamed else d  # the last chunk is shorter than the lags
    if case.get("family"):
        return glm(case["formula"], rows, case["family"], weights=case["weights"])
    return lm(case["formula"], rows, weights=case.get("weights"))


def both(test):
    return [test.statistic, test.p_value]


@both_ways
@pytest.mark.parametrize("case", R["verbs"], ids=lambda case: str(case["family"]))
def test_the_verbs_of_a_regression(d, case, streamed):
    fit = fitted(d, case, streamed)
    added = fit.add1(". + z + many + x:g")
    assert list(added.index) == case["added"]
    for name, expected in zip(["aic", "statistic", "p_value"], np.transpose(case["add1"])):
        assert_close(added[name], expected, 1e-6)
    terms = fit.predict(d[3:9], type="terms", se=True)
    assert_close(terms["fit"], case["terms"], 1e-6)
    assert_close(terms["se"], case["errors"], 1e-6)
    assert_close(terms.attrs["constant"], case["constant"], 1e-6)
    assert_close(fit.vcov("HC4"), case["hc4"], 1e-5)
    assert_close(fit.vcov("HAC", lags=4, prewhiten=True), case["prewhitened"], 1e-5)
    assert_close(fit.vcov("HAC-prewhitened"), case["automatic"], 1e-5)
    table = fit.diagnostics(flag=True)
    flags = (table.collect() if streamed else table).filter(like="flag_")
    assert [np.flatnonzero(flags[name]).tolist() for name in flags] == case["flags"]


@pytest.mark.parametrize("case", R["verbs"][2:], ids=lambda case: case["family"])
def test_score_tests(d, case):
    fit = fitted(d, case)
    assert_close(fit.drop1(test="score")["p_value"], case["rao_drop"], 1e-5)
    assert_close(fit.anova(test="score")["p_value"], case["rao"], 1e-5)
    assert_close(fit.add1(". + z + x:g", test="score")["p_value"], case["rao_add"], 1e-5)
    larger = fit.update(". ~ . + z")
    for pair in ((fit, larger), (larger, fit)):
        assert_close(anova(*pair, test="score")["p_value"].iloc[1], case["rao_pair"], 1e-5)


def test_the_score_test_of_least_squares_is_the_gaussian_one(d):
    one, other = (fit("y ~ x * g", d).anova(3, test="score") for fit in (lm, glm))
    assert_close(one, other, 1e-7)


@both_ways
@pytest.mark.parametrize("case", R["specification"], ids=lambda case: case["formula"])
def test_specification_tests(d, case, streamed):
    fit = fitted(d, case, streamed)
    assert_close(both(ramsey_reset(fit)), case["reset"], 1e-7)
    assert_close(both(ramsey_reset(fit, (2, 4))), case["fourth"], 1e-7)
    assert_close(both(breusch_godfrey(fit, order=3)), case["godfrey"], 1e-7)
    assert_close(both(breusch_pagan(fit, "z + many")), case["pagan"], 1e-7)


@pytest.mark.parametrize("power", [2_000, 10**30])
def test_a_power_that_overflows_is_refused(d, power):
    with pytest.raises(lmkit.LmkitError, match="overflows"):
        ramsey_reset(lm("y ~ x + z", d), (2, power))


def test_bins_beyond_memory_are_refused(d, monkeypatch):
    monkeypatch.setattr(lmkit.options, "max_work_bytes", 10**9)
    with pytest.raises(lmkit.LmkitError, match="40,000,000 bins would need"):
        glm("I(y > median(y)) ~ x", d, "binomial").calibration(bins=4 * 10**7)


def test_weights_scale_the_rows_of_a_specification_test(d):
    d["w"] -= 1
    fit = lm("y ~ x + z", d, weights="w")
    larger = lm("y ~ x + z + I(f^2) + I(f^3)", d.assign(f=fit.fitted), weights="w")
    assert_close(ramsey_reset(fit).statistic, anova(fit, larger)["statistic"].iloc[1], 1e-7)
    far = fit.update("I(y + 1e7) ~ .")
    assert_close(ramsey_reset(far).statistic, ramsey_reset(fit).statistic, 1e-6)
    scaled = lm("I(y * s) ~ 0 + s + I(x * s) + I(z * s)", d[d.w > 0].assign(s=np.sqrt(d.w)))
    assert_close(both(breusch_godfrey(fit, 2)), both(breusch_godfrey(scaled, 2)))


@both_ways
def test_counts(d, streamed):
    fit = glm("count ~ x + z", scan(d, chunk_rows=66) if streamed else d, "poisson")
    tests = {kind: overdispersion(fit, kind) for kind in ("linear", "quadratic")}
    tests["repeated"] = overdispersion(fit.update(weights="w"))
    for name, test in tests.items():
        assert_close([*both(test), test.estimate], OTHERS[name], 1e-6)
    assert_close(ramsey_reset(fit).statistic, OTHERS["reset"], 1e-6)
    wider = fit.update(". ~ x + g + z", family="negative_binomial")
    assert_close(wider.drop1(theta="estimated")["statistic"], OTHERS["dropterm"], 1e-6)


def test_the_report_quotes_the_test_of_overdispersion(d, tmp_path):
    glm("count ~ x + z", d, "poisson").report(tmp_path / "r.html")
    assert f"z = {OTHERS['linear'][0]:.2f}" in (tmp_path / "r.html").read_text(encoding="utf-8")


def test_add1_holds_all_candidates_to_the_same_rows(d):
    with pytest.warns(lmkit.LmkitWarning, match="197 of the fit's 200"):
        assert_close(lm("y ~ x", d).add1("z + gappy")["statistic"], OTHERS["gappy"])
    assert list(lm("y ~ x", d).add1("x * z * g").index) == ["z", "g"]


@pytest.mark.parametrize("fitter", [lmkit.rlm, lmkit.heavy_lm, lmkit.multinom])
def test_add1_is_drop1_of_the_larger_model(d, fitter):
    fit = fitter("grade ~ x" if fitter is lmkit.multinom else "y ~ x", d)
    added = fit.add1(". + g").loc["g", ["df", "statistic", "p_value"]]
    assert_close(added, fit.update(". ~ . + g").drop1().loc["g", added.index], 1e-6)


@pytest.mark.parametrize("fitter", [lm, lmkit.rlm, lmkit.ridge, partial(lmkit.rq, tau=0.437)])
def test_terms_and_their_constant_sum_to_the_fit(d, fitter):
    fit = fitter("y ~ poly(z, 2) + x + g", d)
    terms = fit.predict(type="terms")
    assert_close(terms.sum(axis=1) + terms.attrs["constant"], fit.fitted)
    assert abs(terms.mean()).max() < 1e-10
    assert_close(fit.model_matrix(d[:4]), fit.model_matrix()[:4])


def test_step_keeps_its_path(d, tmp_path):
    chosen = lmkit.step(lm("y ~ x + z + g + years + w + many", d))
    assert chosen.steps["move"].tolist() == ["start", *OTHERS["moves"]]
    assert_close(chosen.steps["aic"], OTHERS["path"])
    chosen.save(tmp_path / "m.json")
    assert lmkit.load(tmp_path / "m.json").steps.equals(chosen.steps)


def test_standardized_coefficients_are_drawn(d, monkeypatch):
    drawn = []
    target = "lmkit.output.figures.estimates.coefficients"
    monkeypatch.setattr(target, lambda ax, names, values, *rest: drawn.append(values[:, 0]))
    lm("y ~ x + z", d).plot_coef(standardize=True)
    glm("event ~ x + z", d, "binomial").plot_coef(standardize=True, exponentiate=True)
    assert_close(drawn[0], OTHERS["standardized"])
    scaled = glm("event ~ scale(x) + scale(z)", d, "binomial")
    assert_close(drawn[1], np.exp(scaled.coef[1:]), 1e-6)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda fit: fit.add1("."), "every term"),
        (lambda fit: fit.steps, "not chosen by step"),
        (lambda fit: fit.drop1(theta="estimated"), "negative binomial"),
        (lambda fit: fit.anova(test="Cp"), "Rao"),
        (lambda fit: fit.vcov("HC3", prewhiten=True), "goes with"),
        (lambda fit: fit.vcov("HC4", cluster="many"), "goes with"),
        (lambda fit: fit.predict(type="terms", interval="prediction"), "no prediction interval"),
        (ramsey_reset, "nothing to test"),
        (lambda fit: ramsey_reset(fit, [1]), "powers"),
        (lambda fit: breusch_godfrey(fit, 500), "degrees of freedom"),
        (lambda fit: breusch_pagan(fit, "gappy"), "missing values"),
        (overdispersion, "counts"),
    ],
)
def test_what_cannot_be_done_is_refused(d, call, words):
    with pytest.raises(lmkit.LmkitError, match=words):
        call(lm("y ~ g", d))


@given(st.integers(1, 4), st.lists(st.integers(0, 12), max_size=5))
def test_lags_are_the_same_however_the_rows_are_cut(order, cuts):
    def windows(*lags):
        return np.hstack(lags).tolist()

    rows = np.arange(12.0)[:, None]
    first, *rest = (Lagged.of(part, order, windows) for part in np.split(rows, sorted(cuts)))
    assert sum(rest, first).total == [[t - j for j in range(order + 1)] for t in range(order, 12)]
