"""R's own arguments, and the tests of terms under a sandwich, against R's stored output."""

import numpy as np
import pandas as pd
import pytest
from support import assert_close, reference, table_called

import lmkit
from lmkit import LmkitError, LmkitWarning, anova, bootstrap, glm, lm, multinom

R, TUNED = reference("arguments"), reference("tuned_arguments")
D = table_called("arguments_table")
LEFT = {"poisson": "k", "quasipoisson": "k", "binomial": "cbind(n1, n2 + n3)"}
COVARIANCES = {"HC3": {"vcov": "HC3"}, "cluster": {"cluster": "g"}}


def fit_of(family, right="a + b + x"):
    formula = f"{LEFT.get(family, 'y')} ~ {right}"
    return lm(formula, D) if family == "lm" else glm(formula, D, family)


def p_values(table):
    return table["p_value"].dropna()


def said(table):
    return " ".join(table.notes)


@pytest.mark.parametrize(("family", "test"), [(f, t) for f in R["named"] for t in R["named"][f]])
def test_named_tests_are_rs(family, test):
    fit, expected = fit_of(family), R["named"][family][test]
    tables = {
        "anova": fit.anova(test=test),
        "drop1": fit.drop1(test=test),
        "add1": fit.add1(". + z + a:b", test=test),
        "several": anova(fit_of(family, "x"), fit_of(family, "a + x"), fit, test=test),
    }
    for verb, table in tables.items():
        np.testing.assert_allclose(p_values(table), expected[verb], rtol=1e-5, err_msg=verb)


def test_named_tests_of_a_mixed_model():
    fit = lmkit.lmer("y ~ a + x + (1 | g)", D)
    assert_close(p_values(fit.anova(2, test="Chisq")), R["lmer"]["anova"], 1e-4)
    assert_close(p_values(fit.drop1(test="Chisq")), R["lmer"]["drop1"], 1e-4)
    assert_close(p_values(fit.add1(". + z", test="LRT")), R["lmer"]["add1"], 1e-4)
    larger = fit.update(". ~ . + z")
    assert_close(p_values(anova(fit, larger, test="Chisq")), R["lmer"]["add1"], 1e-4)
    assert fit.anova(test="F").equals(fit.anova())
    with pytest.raises(LmkitError, match="no F test"):
        anova(fit, larger, test="F")


@pytest.mark.parametrize("family", R["gam"])
@pytest.mark.parametrize("test", ["Chisq", "F"])
def test_named_tests_between_additive_models(family, test):
    fits = (lmkit.gam(f"k ~ {a}s(x, k = 5, fx = TRUE)", D, family=family) for a in ("", "a + "))
    assert_close(p_values(anova(*fits, test=test)), R["gam"][family][test], 1e-4)


@pytest.mark.parametrize(
    ("fitter", "left"), [(multinom, "cls"), (lmkit.ordinal, "n1"), (lmkit.zeroinfl, "k")]
)
def test_a_likelihood_has_ratios_and_scores_but_no_f(fitter, left):
    fit = fitter(f"{left} ~ b + x", D)
    assert fit.drop1(test="Chisq").equals(fit.drop1())
    assert fit.anova(test="LRT").equals(fit.anova())
    assert fit.anova(test="Rao").equals(fit.anova(test="score"))
    with pytest.raises(LmkitError, match=r'no F test.*test="LRT"'):
        fit.anova(test="F")


def test_step_shows_the_test_of_each_move():
    path = lmkit.step(lm("y ~ 1", D), "x", test="F").steps
    assert_close(path["statistic"].iloc[1], (len(D) - 2) / (D["x"].corr(D["y"]) ** -2 - 1))


@pytest.mark.parametrize("model", ["lm", "glm"])
@pytest.mark.parametrize("name", COVARIANCES)
def test_wald_tests_are_those_of_car_and_lmtest(model, name):
    expected, options = R["wald"][model][name], COVARIANCES[name]
    plain = lm("y ~ a * b + a * x", D, weights="w")
    plain = plain if model == "lm" else glm("k ~ a * b + a * x", D, "poisson")
    for fit, asked in ((plain, options), (plain.update(**options), {})):
        for type, values in enumerate(expected["types"], 1):
            table = fit.anova(type, **asked)
            assert_close(table["statistic"], values, 1e-6)
            assert ("clustered by" if name == "cluster" else "HC3") in said(table)
        small, middle = plain.update(". ~ x"), plain.update(". ~ a + x")
        assert_close(anova(small, middle, fit, **asked)["statistic"][1:], expected["several"], 1e-6)
        assert_close(anova(fit, middle, **asked)["statistic"][1:], expected["several"][1], 1e-6)
        assert_close(fit.drop1(**asked).loc["a:b", "statistic"], expected["drop1"], 1e-6)
        assert_close(fit.test("b:a", **asked).statistic, expected["drop1"], 1e-6)
        assert_close(fit.add1(". + z", **asked)["statistic"], expected["add1"], 1e-6)
        # A clustered lm has G - 1 degrees of freedom, where lmtest has the residuals'.
        for test in ["Chisq"] if (model, name) == ("lm", "cluster") else ["Chisq", "F"]:
            assert_close(p_values(anova(middle, fit, test=test, **asked)), expected[test], 1e-6)


def test_wald_tests_with_aliased_columns():
    with pytest.warns(lmkit.RankWarning):
        gap = lm("y ~ a * b", D, subset='!(a == "q" & b == "v")', vcov="HC3")
    assert_close(gap.anova(2)["statistic"], R["empty_cell"])
    with pytest.warns(lmkit.RankWarning):
        twice = lm("y ~ x + I(2 * x) + z", D, vcov="HC3")
    assert twice.drop1()["df"].tolist() == [0, 0, 1]


def test_wald_tests_of_several_linear_predictors():
    hurdle = lmkit.hurdle("k ~ a + x | b + z", D, cluster="g")
    assert_close(hurdle.anova(2)["statistic"], R["hurdle"], 1e-4)
    assert_close(hurdle.drop1()["statistic"], R["hurdle"], 1e-4)
    assert_close(anova(hurdle.update(". ~ . | z"), hurdle)["statistic"][2], R["hurdle"][2], 1e-4)
    ordinal = lmkit.ordinal("ordered(cls) ~ a + x", D, cluster="g")
    assert_close(ordinal.anova(3)["statistic"], R["ordinal"], 1e-4)


@pytest.mark.parametrize(
    ("fitter", "formula"),
    [
        (multinom, "cls ~ a * b + x"),
        (lmkit.ordinal, "n1 ~ a * b + x"),
        (lmkit.hurdle, "k ~ a * b + x"),
        (lmkit.betareg, "s ~ a * b + x | z"),
        (lmkit.tobit, "k ~ a * b + x"),
        (lmkit.iv, "y ~ a * b | s ~ x"),
        (lm, "y ~ a * b + x | n1"),
    ],
)
def test_type_3_is_the_test_of_coefficients_that_sum_to_zero(fitter, formula):
    fit = fitter(formula, D, cluster="g")
    summed = fit.update(contrasts={"a": "sum", "b": "sum"})
    for label, statistic in fit.anova(3)["statistic"].items():
        assert_close(statistic, summed.test(label).statistic, 1e-5)


def test_what_cannot_follow_a_fits_covariance_says_so(tmp_path):
    plain = glm("k ~ a + x + z", D, "poisson")
    fit = plain.update(cluster="g")
    for refused in (
        lambda: fit.anova(test="LRT"),
        lambda: fit.drop1(test="Rao"),
        lambda: fit.confint(method="profile"),
    ):
        with pytest.raises(LmkitError, match='vcov="model"'):
            refused()
    classical = fit.anova(vcov="model")
    assert classical.equals(plain.anova())
    assert "model's covariance" in said(classical)
    assert "model's covariance" in said(anova(fit.update(". ~ x"), plain))
    assert "model's covariance" in str(lmkit.step(fit).summary())
    fit.report(page := tmp_path / "page.html")
    assert "Wald tests, type 1" in page.read_text(encoding="utf-8")
    fit.save(path := tmp_path / "fit.json")
    assert_close(lmkit.load(path).anova(2), fit.anova(2))


def test_a_covariance_of_too_few_clusters_gives_no_number():
    fit = lm("y ~ x + poly(z, 4)", D, cluster="a")
    with pytest.warns(LmkitWarning, match="cannot support the test of 'poly"):
        assert fit.anova()["statistic"].isna().tolist() == [False, True]


def test_the_attributes_follow_the_covariance():
    fit = lm("y ~ a", D, cluster="g")
    assert_close(fit.f_test.statistic, fit.test("a").statistic)
    many = multinom("cls ~ x", D, cluster="g")
    assert_close(many.se, many.coef_table()["std_error"])


@pytest.mark.parametrize("vcov", ["model", "HC3"])
def test_effect_sizes(vcov):
    table = lm("y ~ a * b + x + z", D).anova(effect_size=True, vcov=vcov)
    for name, expected in TUNED["sizes"].items():
        assert_close(table[name].dropna(), expected)


def test_mcfaddens_r_squared():
    fits = {
        "multinom": lambda: multinom("cls ~ a + x", D),
        "ordinal": lambda: lmkit.ordinal("ordered(cls) ~ a + x", D),
        "hurdle": lambda: lmkit.hurdle("k ~ a + x | b + z", D),
        "lmer": lambda: lmkit.lmer("y ~ a + x + (1 | g)", D),
        "glmer": lambda: lmkit.glmer("k ~ a + x + (1 | g)", D, "poisson"),
        "negative_binomial": lambda: glm("k ~ a + b + x", D, "negative_binomial"),
    }
    for name, expected in R["pseudo"].items():
        fit = fits[name]() if name in fits else fit_of(name)
        assert_close(fit.pseudo_r_squared, expected, 1e-3 if name == "glmer" else 1e-6)


def test_mcfaddens_ratio_of_a_positive_log_likelihood_is_warned_of():
    with pytest.warns(LmkitWarning, match="no share"):
        _ = lmkit.betareg("s ~ x", D).pseudo_r_squared


@pytest.mark.parametrize("family", R["dfbeta"])
def test_dfbeta(family):
    assert_close(fit_of(family).dfbeta().head(), R["dfbeta"][family], 1e-5)


def test_standardized_and_exponentiated_coefficients():
    assert_close(lm("y ~ x + z", D).coef_table(standardize=True).iloc[:, :4], R["standardized"])
    fit = fit_of("poisson")
    assert_close(fit.confint(exponentiate=True), np.exp(fit.confint()))
    ratio = fit.coef_table(standardize=True, exponentiate=True).loc["x", "estimate"]
    assert_close(ratio, np.exp(fit.coef["x"] * D["x"].std()))


@pytest.mark.parametrize("name", ["pcr", "pls"])
def test_components_of_unscaled_columns(name):
    fit = getattr(lmkit, name)("y ~ a + x + z + w", D, standardize=False, folds="loo")
    assert_close(fit.path()["cv_error"][1:], TUNED[name]["press"], 1e-7)
    assert_close(fit.update(components=2).coef, TUNED[name]["coef"], 1e-7)


@pytest.mark.parametrize("family", TUNED["lasso"])
def test_a_lasso_predicts_at_another_penalty(family, tmp_path):
    fit = lmkit.lasso("k ~ a + x + z + w", D, family=family)
    assert_close(fit.predict(D.head(), penalty=0.037), TUNED["lasso"][family], 1e-6)
    assert_close(fit.predict(penalty="lambda.1se"), fit.update(rule="1se").fitted, 1e-6)
    fit.save(path := tmp_path / "fit.json")
    with pytest.raises(LmkitError, match="Refit at that penalty"):
        lmkit.load(path).predict(D, penalty=0.037)


@pytest.mark.parametrize("variance", R["quasi"])
def test_quasi_families(variance, tmp_path):
    link, expected = "logit" if "-" in variance else "log", R["quasi"][variance]
    fit = glm("s ~ a + x", D, f'quasi(link = "{link}", variance = "{variance}")')
    assert_close(p_values(fit.drop1(test="Chisq")), expected["drop1"], 1e-5)
    fit.save(path := tmp_path / "fit.json")
    for each in (fit, fit.update(), lmkit.load(path)):
        for name in ("coef", "se", "deviance"):
            assert_close(getattr(each, name), expected[name], 1e-6)
        assert f'variance = "{variance}"' in str(each)


def test_residuals_are_a_plain_series_and_a_call_is_explained():
    fit = fit_of("poisson")
    with pytest.raises(LmkitError, match="pearson_residual"):
        fit.residuals("pearson")
    with pytest.raises(TypeError, match="no brackets"):
        fit.residuals(type="pearson")
    total, residuals = fit.residuals.sum(), fit.residuals
    assert (type(residuals), total) == (pd.Series, residuals.sum())


@pytest.mark.parametrize("streamed", [False, True])
def test_multinom_of_counts(streamed):
    data = lmkit.scan(D, chunk_rows=70) if streamed else D
    fit, expected = multinom("cbind(n1, n2, n3) ~ a + poly(x, 2)", data), R["counts"]
    assert (fit.classes, fit.nobs) == (["n1", "n2", "n3"], len(D))
    for name in ("coef", "se", "deviance", "aic"):
        assert_close(getattr(fit, name), expected[name], 1e-4)
    assert_close(fit.predict(D.head()), expected["fitted"], 1e-4)
    assert_close(np.asarray(fit.residuals)[:5], expected["residuals"], 1e-4)


def test_counts_are_the_table_written_out(tmp_path):
    long = D.melt(["a", "x", "g"], ["n1", "n2", "n3"], "class_", "count")
    wide = multinom("cbind(n1, n2, n3) ~ a + x", D)
    tall = multinom("class_ ~ a + x", long, weights="count")
    wide.save(path := tmp_path / "fit.json")
    assert_close(lmkit.load(path).predict(D), tall.predict(D), 1e-6)
    for verb in (
        lambda fit: fit.vcov(cluster="g"),
        lambda fit: fit.drop1(test="Rao"),
        lambda fit: fit.anova(),
        lambda fit: fit.confusion().table,
        lambda fit: [fit.bic, fit.log_loss(), fit.brier_score(), fit.pseudo_r_squared],
        lambda fit: fit.marginal_effects("x").table["estimate"],
        lambda fit: fit.marginal_means("a", at={"x": 3}).table["estimate"],
    ):
        assert_close(verb(wide), verb(tall), 1e-6)
    for loss in ("misclassification", "deviance", "squared_error"):
        one, other = (
            lmkit.cross_validate(fit, (rows["g"] % 3).to_numpy(), loss=loss).error
            for fit, rows in ((wide, D), (tall, long))
        )
        assert_close(one, other, 1e-6)


def test_a_bootstrap_of_residuals_has_the_variance_of_its_pool():
    fit = lm("y ~ x + z", D, weights="w")
    rows = fit.diagnostics()
    spread = (rows["std_residual"] * fit.sigma).std(ddof=0)
    table = bootstrap(fit, "residuals", resamples=1500).table
    assert_close(table["std_error"], fit.se * spread / fit.sigma, 0.06)


@pytest.mark.parametrize("kind", ["rows", "wild"])
def test_a_bootstrap_follows_the_fits_clusters(kind):
    own = bootstrap(lm("y ~ x", D, cluster="g"), kind, resamples=20)
    assert own.draws.equals(bootstrap(lm("y ~ x", D), kind, cluster="g", resamples=20).draws)
    assert "The clusters are the fit's own." in " ".join(str(own).split())
    with pytest.warns(LmkitWarning, match="passes over the fit's clusters"):
        bootstrap(lm("y ~ x", D, cluster="g"), "residuals", resamples=20)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: fit_of("lm").anova(test="Cp"), "Chisq"),
        (lambda: fit_of("poisson").anova(effect_size=True), "sums of squares"),
        (lambda: fit_of("quasipoisson").pseudo_r_squared, "no likelihood"),
        (lambda: lmkit.rlm("y ~ x", D).drop1(test="LRT"), "no likelihood ratios"),
        (lambda: anova(lm("y ~ z", D), lm("y ~ a", D), vcov="HC1"), "every term of the smaller"),
        (lambda: glm("y ~ x", D, 'quasi(variance = "mu^4")'), r"mu\^3"),
        (lambda: glm("k ~ x", D, 'quasi("log", "mu^2")'), "infinite at zero"),
        (lambda: lmkit.lasso("y ~ x", D, penalty=1).predict(penalty=-1), "zero or more"),
        (lambda: lmkit.lasso("y ~ x", D, penalty=1).predict(penalty="min"), "not cross-valid"),
        (lambda: multinom("cbind(n1, n2) ~ x", D), "none at all"),
        (lambda: multinom("cbind(n1, n2, n3 - 1) ~ x", D), "name of its own"),
        (lambda: bootstrap(fit_of("poisson"), "residuals"), "no one law"),
        (lambda: bootstrap(fit_of("lm"), "residuals", cluster="g"), "drawn singly"),
        (lambda: lm("y ~ 1", D).coef_table(standardize=True), "no slope"),
    ],
)
def test_refusals_name_the_cause(call, words):
    with pytest.raises(LmkitError, match=words):
        call()
