"""cross_validate against R, and against a plain loop over the folds."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import assert_close, reference, table_called

import lmkit
from lmkit import cross_validate, glm, lm
from lmkit.evaluation.refits import Refits

WEIGHTED = ("glm_table", lm, "size ~ x * g + offset(o)", {"weights": "part"})
POISSON = {"family": "poisson", "weights": "w", "offset": "o"}
CASES = {
    "weighted": (*WEIGHTED, 1e-11),
    "weighted_loo": (*WEIGHTED, 1e-11),
    "wide": ("classify_table", lm, "z ~ 0 + gappy + many", {}, 1e-11),
    "spline": ("classify_table", lm, "z ~ ns(x, 3) + gappy", {}, 1e-11),
    "rq": ("heart", lmkit.rq, "sbp ~ ldl + obesity", {"tau": 0.3}, 1e-9),
    "rlm": ("heart", lmkit.rlm, "sbp ~ ldl + obesity", {}, 1e-6),
    "trials": (
        "glm_table",
        glm,
        "cbind(wins, trials - wins) ~ x + g",
        {"family": "binomial"},
        1e-7,
    ),
    "poisson": ("glm_table", glm, "count ~ poly(x, 2)", POISSON, 1e-7),
    "gamma": ("glm_table", glm, "size ~ x + g", {"family": "gamma", "link": "log"}, 1e-7),
    "lda": ("classify_table", lmkit.lda, "y ~ x + z", {}, 1e-9),
    "qda": ("classify_table", lmkit.qda, "y ~ x + z", {}, 1e-9),
    "multinom": ("classify_table", lmkit.multinom, "y ~ x + z", {"weights": "w"}, 1e-5),
}


def looped(fit, table, folds):
    parts = [fit.update(data=table[folds != k]).predict(table[folds == k]) for k in set(folds)]
    return pd.concat(parts).sort_index()


def simulated(rows, seed=0):
    generator = np.random.default_rng(seed)
    table = pd.DataFrame(generator.normal(size=(rows, 3)), columns=["a", "b", "y"])
    return table.assign(w=generator.integers(0, 4, rows), g=generator.integers(0, 12, rows))


@pytest.fixture
def refitted(monkeypatch):
    """The folds that were refitted."""
    folds, scores = [], Refits.scores
    monkeypatch.setattr(Refits, "scores", lambda self, k: folds.append(k) or scores(self, k))
    return folds


@pytest.mark.parametrize("case", CASES)
def test_agrees_with_r(case):
    name, fitter, formula, options, tol = CASES[case]
    table, expected = table_called(name), reference("validation")[case]
    folds = "loo" if case.endswith("loo") else np.arange(len(table)) % 4
    result = cross_validate(fitter(formula, table, **options), folds)
    assert_close(result.predictions, expected["predictions"], tol)
    assert_close(result.error, expected["error"], tol)


@pytest.mark.parametrize(
    ("fitter", "formula", "options"),
    [
        (lm, "sbp ~ 0 + I(age - mean(age)) + scale(ldl)", {}),
        (lm, "sbp ~ ns(age, 3)", {"subset": "ldl > 3"}),
        (lmkit.ridge, "sbp ~ .", {}),
        (lmkit.ridge, "sbp ~ .", {"penalty": "loo"}),
        (lmkit.lad, "sbp ~ ldl + obesity", {}),
        (lmkit.heavy_lm, "sbp ~ age", {}),
        (glm, "sbp ~ age", {"family": "negative_binomial"}),
        (glm, "sbp ~ age", {"family": "inverse_gaussian"}),
        (glm, "sbp ~ age", {"family": "quasipoisson"}),
        (glm, "famhist ~ age", {"family": "binomial", "firth": True}),
        (lmkit.lda, "chd ~ age", {"priors": [0.2, 0.8]}),
        (lmkit.one_vs_rest, "cut(age, c(0, 30, 50, 99)) ~ sbp", {"fitter": lmkit.ridge}),
        (lmkit.one_vs_one, "cut(age, c(0, 30, 50, 99)) ~ sbp", {}),
    ],
)
def test_each_fold_is_fitted_afresh(heart, fitter, formula, options):
    fit, folds = fitter(formula, heart, **options), np.arange(len(heart)) % 3
    expected = looped(fit, heart, folds).loc[fit.fitted.index]
    assert_close(cross_validate(fit, folds).predictions, expected, 1e-12)


def test_a_learnt_response_is_judged_as_each_fold_learnt_it(heart):
    folds, losses = np.arange(len(heart)) % 2, []
    for k in (0, 1):
        train, test = heart.sbp[folds != k], heart.sbp[folds == k]
        losses.append(np.mean(np.square((test - train.mean()) / train.std())))
    assert_close(cross_validate(lm("scale(sbp) ~ 1", heart), folds).by_fold, losses)


@pytest.mark.parametrize("count", [5, 40])
@pytest.mark.parametrize("formula", ["y ~ a * factor(g) + b", "y ~ a + I(a + b / 1e4)"])
def test_lm_needs_no_refit_over_many_blocks(refitted, formula, count):
    table = simulated(70_000)
    table.loc[::7, "b"] = np.nan
    fit, folds = lm(formula, table, weights="w", offset="b"), np.arange(len(table)) % count
    result = cross_validate(fit, folds)
    predictions = result.predictions
    assert not refitted
    expected = fit.update(data=table[folds != 3]).predict(table[folds == 3]).dropna()
    # With nearly collinear columns, any prediction carries the rounding of large terms that cancel.
    rounding = 8 * np.finfo(float).eps * (fit.model_matrix().abs() @ fit.coef.abs()).max()
    np.testing.assert_allclose(predictions[expected.index], expected, rtol=1e-8, atol=rounding)
    held = table.loc[expected.index]
    assert_close(result.by_fold[3], np.average(np.square(held.y - expected), weights=held.w), 1e-11)


@given(st.integers(0, 999), st.integers(-150, 150), st.sampled_from([2, 5, 24]), st.booleans())
def test_the_shortcuts_equal_refits_at_any_scale(seed, power, count, intercept):
    table, folds = simulated(24, seed), np.arange(24) % count
    table = table.assign(a=(table.a + 1e3) * 10.0**power, y=table.y / 10.0**power, w=table.w + 1)
    fit = lm(f"y ~ {int(intercept)} + a + b", table, weights="w")
    result, expected = cross_validate(fit, folds), looped(fit, table, folds)
    assert_close(result.predictions, expected)
    assert_close(result.error, np.average(np.square(table.y - expected), weights=table.w))


@pytest.mark.parametrize("count", [4, 40])
@pytest.mark.parametrize("column", ["a", "y"])
def test_only_the_fold_of_a_wild_row_is_refitted(refitted, column, count):
    table, folds = simulated(40), np.arange(40) % count
    table.loc[1, column] = 1e13
    fit = lm("y ~ a + b", table)
    predictions = cross_validate(fit, folds).predictions
    assert refitted == [1]
    np.testing.assert_allclose(predictions, looped(fit, table, folds), rtol=1e-9)


def test_large_means_cost_the_error_no_digits():
    table = (simulated(200) * 64).round() / 64
    moved = table.assign(a=table.a + 2**40, y=table.y + 2**40)
    for folds in (5, "loo"):
        errors = [cross_validate(lm("y ~ a + b", each), folds).error for each in (table, moved)]
        assert_close(*errors, 1e-12)


@pytest.mark.parametrize("loss", ["squared_error", "deviance", "misclassification"])
def test_two_classes_score_alike_by_glm_and_multinom(heart, loss):
    options = {"data": heart, "weights": "age"}
    fits = glm("chd ~ ldl", family="binomial", **options), lmkit.multinom("chd ~ ldl", **options)
    first = cross_validate(fits[0], 4, loss=loss)
    second = cross_validate(fits[1], first.folds, loss=loss)
    p, y = first.predictions, heart.chd
    losses = {"squared_error": (y - p) ** 2, "misclassification": (p > 0.5) != y}
    losses["deviance"] = -2 * np.log(np.where(y, p, 1 - p))
    assert_close(
        [first.error, second.error], [np.average(losses[loss], weights=heart.age)] * 2, 1e-7
    )


def test_least_squares_classifies_midway_between_its_codes(heart):
    result = cross_validate(lm("I(2 * chd - 1) ~ age + ldl", heart), loss="misclassification")
    assert_close(result.error, ((result.predictions > 0) != heart.chd).mean())


@pytest.mark.parametrize("terms", ["poly(width, 3) * fuel", "scale(width) + hp"])
def test_terms_whose_span_is_fixed_need_no_refits(terms, monkeypatch):
    auto = lmkit.datasets.load("auto")
    fit = lmkit.lm(f"city_distance ~ {terms}", auto)
    press = np.mean(np.square(fit.residuals / (1 - fit.leverage)))
    monkeypatch.setattr(Refits, "scores", None)
    assert_close(cross_validate(fit, "loo").error, press)
