"""Summaries, diagnostics and predictions, against R."""

import pickle

import numpy as np
import pandas as pd
import pytest
from support import assert_close, reference

from lmkit import DataError, LmkitError, RankWarning, glm, lm

R = reference("results")
LINEAR = ["plain", "logged", "weighted", "gaps", "origin"]


def words(summary):
    """The printed words from the residuals on. Iterations are counted differently."""
    text = summary if isinstance(summary, str) else "\n".join(summary)
    text = text[text.index("Residuals:") :].split("Notes:")[0].split("Number of Fisher")[0]
    return text.replace("Gamma", "gamma").replace("p-value: NA", "p-value: NaN").split()


def test_summary_prints_as_r_does(name, fitted):
    assert words(str(fitted(name).summary())) == words(R[name]["summary"])


@pytest.mark.parametrize(
    ("key", "formula", "rows"),
    [("few_rows", "y ~ x", 5), ("saturated", "y ~ x + z", 3), ("mean_only", "y ~ 1", 48)],
)
def test_summary_of_small_models(d, key, formula, rows):
    d.index += 1
    assert words(str(lm(formula, d.head(rows)).summary())) == words(R[key])


def test_summary_marks_aliased_columns(d):
    with pytest.warns(RankWarning, match=r"I\(2 \* x\)"):
        text = str(lm("y ~ x + I(2 * x) + a", d).summary())
    assert words(text) == words(R["aliased"]["summary"])
    assert "'I(2 * x)' is aliased" in text


@pytest.mark.parametrize(
    ("formula", "rows", "note"),
    [
        ("y ~ x + u", 48, "Missing values dropped 3 rows. They are in u (3)."),
        ("y ~ 0 + x", 48, "With no intercept"),
        ("I(2 * x + 1) ~ x", 48, "essentially perfect"),
        ("y ~ x + z", 3, "as many coefficients as rows"),
    ],
)
def test_notes(d, formula, rows, note):
    assert note in " ".join(str(lm(formula, d.head(rows)).summary()).split())


def test_a_clean_summary_has_no_notes_and_fits_the_page(auto):
    text = str(lm("log(city_distance) ~ log(engine_size) + fuel", auto).summary())
    assert "Notes" not in text
    assert max(map(len, text.splitlines())) <= 80


def test_coefficients_and_criteria(name, fitted):
    fit = fitted(name)
    expected = np.reshape(R[name]["table"], (-1, 4))
    for at, column in enumerate(["estimate", "std_error", "statistic", "p_value"]):
        assert_close(fit.coef_table()[column], expected[:, at], 1e-6)
    assert_close(fit.vcov(), R[name]["vcov"], 1e-6)
    assert_close([fit.loglik, fit.aic, fit.bic], R[name]["criteria"], 1e-9)
    assert_close(fit.confint(method="wald"), R[name]["wald"], 1e-6)


@pytest.mark.parametrize("blocks", ["one", "many"])
def test_diagnostics(name, fitted, blocks, small_blocks):
    if blocks == "many":
        small_blocks()
    fit = fitted(name)
    assert_close(fit.diagnostics().iloc[:, :6], R[name]["diagnostics"], 1e-6)
    assert_close(fit.dfbetas(), R[name]["dfbetas"], 1e-5)


@pytest.mark.parametrize("name", LINEAR)
def test_linear_statistics_and_intervals(name, fitted, d):
    fit, new, ends = fitted(name), d.iloc[[4, 0, 29]], ["fit", "lower", "upper"]
    statistics = [fit.sigma, fit.r_squared, fit.adj_r_squared, fit.f_test.statistic, *fit.f_test.df]
    assert_close(statistics, R[name]["statistics"])
    assert_close(fit.diagnostics()[["dffits", "covratio"]], R[name]["influence"])
    assert_close(fit.predict(new, interval="confidence")[ends], R[name]["confidence"])
    wide = fit.predict(new, interval="prediction", level=0.8, weights="w")
    assert_close(wide[ends], R[name]["prediction"])


INFLUENCE = ["leverage", "std_residual", "student_residual", "cooks_distance"]


def test_rows_of_weight_zero_have_residuals_but_no_influence(d):
    fit = lm("y ~ x + a", d, weights="some")
    assert_close(fit.diagnostics()[INFLUENCE], R["zero_weights"]["influence"])
    assert_close(fit.residuals, R["zero_weights"]["residuals"])
    assert_close(fit.aic, R["zero_weights"]["aic"])
    assert list(fit.leverage.index) == list(d.index[d.some > 0])


def test_a_row_of_leverage_one(d):
    fit = lm("y ~ x + lone", d)
    assert fit.leverage[6] == 1
    assert_close(fit.diagnostics()[INFLUENCE], R["leverage_one"]["influence"])
    assert_close(fit.dfbetas(), R["leverage_one"]["dfbetas"], 1e-8)


@pytest.mark.parametrize(
    ("left", "undo"),
    [
        ("log(y)", np.exp),
        ("np.log10(y)", lambda v: 10**v),
        ("log(y, 2)", np.exp2),
        ("log(y + 1)", np.expm1),
        ("sqrt(y)", np.square),
        ("I(y^(1/3))", lambda v: v**3),
        ("100/y", lambda v: 100 / v),
        ("y", lambda v: v),
    ],
)
def test_the_original_scale(d, left, undo):
    fit = lm(f"{left} ~ x + a", d)
    back = undo(fit.fitted)
    assert_close(fit.predict(type="original"), back)
    assert_close(
        fit.r_squared_original, 1 - ((d.y - back) ** 2).sum() / ((d.y - d.y.mean()) ** 2).sum()
    )
    limits = undo(fit.predict(d.head(3), interval="confidence")[["lower", "upper"]].to_numpy())
    original = fit.predict(d.head(3), interval="confidence", type="original")
    assert_close(original[["lower", "upper"]], np.sort(limits))


def test_a_transformation_that_cannot_be_undone_is_refused(d):
    with pytest.raises(LmkitError, match=r"cannot undo 'abs\(y\)'"):
        lm("abs(y) ~ x", d).predict(type="original")


def test_an_offset_is_no_part_of_r_squared(d):
    fit = lm("y ~ x + offset(z)", d)
    assert_close(fit.r_squared, np.corrcoef(d.y - d.z, d.x)[0, 1] ** 2)


def test_a_prediction_that_aliasing_leaves_open_is_warned_of(d):
    with pytest.warns(RankWarning):
        fit = lm("y ~ x + z + total", d.assign(total=d.x + d.z))
    assert_close(fit.predict(d.assign(total=d.x + d.z)), lm("y ~ x + z", d).fitted)
    with pytest.warns(RankWarning, match="cannot determine the predictions"):
        fit.predict(d.assign(total=0.0))


def test_confusion_and_roc(heart):
    fit = glm("chd ~ famhist + I(age > 45)", heart, family="binomial")
    confusion = fit.confusion(threshold=0.4)
    (negatives, missed), (false, hits) = np.reshape(R["classes"]["confusion"], (2, 2))
    assert confusion.table.to_numpy().ravel().tolist() == R["classes"]["confusion"]
    assert_close(confusion.sensitivity, hits / (hits + missed))
    assert_close(confusion.specificity, negatives / (negatives + false))
    assert_close(confusion.precision, hits / (hits + false))
    assert_close(fit.roc().auc, R["classes"]["auc"])
    curve = fit.roc().curve
    assert len(curve) == 5
    for threshold, sensitivity, specificity in curve.to_numpy():
        there = fit.confusion(threshold=threshold)
        assert_close([there.sensitivity, there.specificity], [sensitivity, specificity])


def test_grouped_weighted_and_labelled_responses_count_alike(heart):
    heart = heart.assign(old=heart.age > 45, ill=heart.chd.map({0: "no", 1: "yes"}))
    cells = heart.groupby(["famhist", "old"], as_index=False).chd.agg(["sum", "size"])
    counted = heart.value_counts(["famhist", "old", "chd"]).reset_index()
    fits = [
        glm("ill ~ famhist + old", heart, family="binomial"),
        glm("cbind(sum, size - sum) ~ famhist + old", cells, family="binomial"),
        glm("chd ~ famhist + old", counted, family="binomial", weights="count"),
    ]
    for fit, data in zip(fits, [heart, cells, counted]):
        for new in (None, data):
            assert_close(fit.confusion(new, threshold=0.4).table, R["classes"]["confusion"])
            assert_close(fit.roc(new).auc, R["classes"]["auc"])
    assert list(fits[0].confusion().table.columns) == ["no", "yes"]
    new = pd.DataFrame({"famhist": ["Present", "Absent", None], "old": [True, False, True]})
    assert fits[0].classify(new).fillna("?").tolist() == ["yes", "no", "?"]


def test_classifying_needs_two_classes(d):
    with pytest.raises(DataError, match="0 and 1"):
        lm("y ~ x", d).confusion()


def test_results_and_tables_pickle(name, fitted):
    fit = fitted(name)
    for result in (fit, fit.summary(), fit.anova(), fit.coef_table("HC1")):
        assert repr(pickle.loads(pickle.dumps(result))) == repr(result)


def test_distant_rows_of_next_to_no_weight_do_not_alias_a_column():
    x = np.append([0.0, 1.0, 2.0], np.full(500, 1e16))
    table = {"x": x, "y": np.append([1.0, 2.0, 6.0], np.zeros(500)), "w": np.where(x < 3, 1, 1e-60)}
    assert_close(lm("y ~ x", table, weights="w").coef, [0.5, 2.5])


@pytest.mark.parametrize("response", ["I(exp(y))", "I(y^3 + y)"])
def test_a_left_side_that_cannot_be_undone_is_not_passed_off_as_original(d, response):
    with pytest.raises(LmkitError, match="cannot undo"):
        lm(f"{response} ~ x", d).predict(type="original")
