"""The rows, folds, warnings and errors of cross_validate."""

import pickle

import numpy as np
import pandas as pd
import pytest
from support import assert_close

import lmkit
from lmkit import DataError, LmkitError, LmkitWarning, RankWarning, cross_validate, glm, lm


def test_random_folds_are_seeded_and_stratified(auto):
    fit = lmkit.lda("drive_wheels ~ length + width", auto)
    folds = cross_validate(fit, 4, seed=1).folds
    counts = pd.crosstab(folds, auto.drive_wheels, margins=True).iloc[:-1]
    assert (counts.max() - counts.min() <= 1).all()
    assert folds.equals(cross_validate(fit, 4, seed=1).folds)
    assert not folds.equals(cross_validate(fit, 4, seed=2).folds)


def test_rows_that_count_are_dealt_evenly(heart):
    result = cross_validate(lm("sbp ~ age", heart, weights=(heart.index < 20) * 1.0))
    assert result.folds[:20].value_counts().tolist() == [2] * 10
    assert result.predictions.notna().all()


@pytest.mark.parametrize("formula", ["sbp ~ age + ldl", "sbp ~ poly(age, 2) + ldl"])
def test_arrays_and_series_are_cut_with_the_table(heart, formula):
    heart.loc[::9, "ldl"] = np.nan
    labels = np.array(list("abc"))[np.arange(len(heart)) % 3]
    named = lm(formula, heart, weights="tobacco", offset="obesity", subset="typea > 40")
    expected = cross_validate(named, labels)
    assert expected.by_fold.index.tolist() == ["a", "b", "c"]
    assert expected.predictions.index.equals(named.fitted.index)
    given = {"weights": heart.tobacco, "offset": heart.obesity, "subset": heart.typea > 40}
    backwards = lm(formula, heart, **{name: each[::-1] for name, each in given.items()})
    repeated = lm(formula, heart.set_axis(heart.age), **{k: v.to_numpy() for k, v in given.items()})
    for fit, folds in [
        (backwards, pd.Series(labels)[::-1]),
        (backwards, expected.folds[::-1]),
        (repeated, labels),
        (repeated, list(expected.folds)),
        (repeated, cross_validate(repeated, labels).folds),
    ]:
        result = cross_validate(fit, folds)
        assert_close(result.predictions, expected.predictions)
        assert_close(result.by_fold, expected.by_fold)


def test_leave_one_out_with_repeated_labels(heart):
    fit = lm("sbp ~ age", heart.set_axis(heart.age))
    result = cross_validate(fit, "loo")
    assert_close(result.by_fold, np.square(fit.residuals / (1 - fit.leverage)))
    assert_close(cross_validate(fit, result.folds).error, result.error)


@pytest.mark.parametrize("fitter", [lm, glm])
@pytest.mark.parametrize("folds", [5, "loo"])
@pytest.mark.parametrize("levels", [["usual"], ["usual", "other"]])
def test_a_level_in_one_fold_is_left_unscored(heart, fitter, folds, levels):
    table = heart[:31].assign(g=["rare"] + levels * (30 // len(levels)))
    with pytest.warns(LmkitWarning, match="leaves out 1 row of 31 .*'g = rare'"):
        result = cross_validate(fitter("sbp ~ g", table), folds)
    # The prediction is the mean of the row's level in the other folds.
    means = [
        table.sbp[(table.g == level) & (result.folds != fold)].mean()
        for level, fold in zip(table.g, result.folds)
    ]
    assert_close(result.predictions, means)
    assert_close(result.error, np.square(table.sbp - means).mean())


def test_folds_that_leave_nothing_to_score_are_refused(heart):
    with pytest.raises(DataError, match="No row can be scored"):
        cross_validate(lm("sbp ~ famhist", heart), heart.famhist)


def test_a_level_of_no_weight_need_not_be_predicted(heart):
    table = heart.assign(famhist=["rare", *heart.famhist[1:]], w=np.sign(heart.index))
    with pytest.warns(RankWarning):
        result = cross_validate(glm("sbp ~ famhist", table, weights="w"), heart.index % 3)
    expected = cross_validate(lm("sbp ~ famhist", heart[1:]), heart.index[1:] % 3)
    assert np.isnan(result.predictions[0])
    assert_close(result.error, expected.error)


@pytest.mark.parametrize("options", [{}, {"priors": [0.2, 0.4, 0.4]}])
def test_a_class_that_training_lacks_keeps_its_column(auto, options):
    fit = lmkit.lda("drive_wheels ~ length + width", auto, **options)
    folds = np.where(auto.drive_wheels == "4wd", 0, auto.index % 3)
    with pytest.warns(LmkitWarning, match="In fold '0': The training rows have no '4wd'"):
        result = cross_validate(fit, folds)
    assert (result.predictions["4wd"][folds == 0] == 0).all()
    assert_close(result.error, (result.predictions.idxmax(axis=1) != auto.drive_wheels).mean())
    with pytest.warns(LmkitWarning, match="no '4wd'|infinite in 9 rows"):
        assert cross_validate(fit, folds, loss="deviance").error == np.inf


@pytest.mark.parametrize(
    ("fitter", "formula", "options"),
    [
        (lm, "sbp ~ age + I(2 * age)", {}),
        (glm, "sbp ~ age + I(2 * age)", {}),
        (glm, "I(age > 40) ~ age", {"family": "binomial"}),
    ],
)
def test_a_warning_is_given_once(heart, fitter, formula, options):
    with pytest.warns(LmkitWarning) as first:
        fit = fitter(formula, heart, **options)
    with pytest.warns(first[0].category, match="In 5 of 5 folds") as caught:
        result = cross_validate(fit, 5)
    assert [each.filename for each in caught] == [__file__]
    assert "In 5 of 5 folds" in str(result)


def test_a_column_that_only_one_fold_varies_is_warned_of(heart):
    fit = lm("sbp ~ age + spike", heart.assign(spike=(heart.index == 7) * 1.0))
    with pytest.warns(RankWarning, match="In fold '7'"):
        result = cross_validate(fit, "loo")
    assert_close(result.predictions[7], lm("sbp ~ age", heart.drop(7)).predict(heart)[7])


def test_step_is_said_not_to_be_repeated(heart):
    with pytest.warns(LmkitWarning, match="selection was not repeated"):
        assert "step()" in str(cross_validate(lmkit.step(lm("sbp ~ .", heart))))


def test_a_result_pickles_and_never_changes(heart):
    result = cross_validate(lm("sbp ~ age", heart))
    before, edited = result.predictions.sum(), result.predictions
    edited[:] = 0
    assert pickle.loads(pickle.dumps(result)).predictions.sum() == before
    assert "squared error" in result.to_markdown()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"folds": 1}, "2 or more"),
        ({"folds": 2.5}, "whole number"),
        ({"folds": 463}, "only 462 rows"),
        ({"folds": "famhist"}, "labels in a column"),
        ({"folds": [0, 1]}, "2 values"),
        ({"folds": [0] * 462}, "one fold"),
        ({"folds": [None, 1] + [0] * 460}, "no label for row 0"),
        ({"loss": "devience"}, "Did you mean 'deviance'"),
        ({"loss": "misclassification"}, "coded as 0 and 1"),
        ({"seed": -1}, "seed"),
    ],
)
def test_bad_options(heart, options, message):
    with pytest.raises(LmkitError, match=message):
        cross_validate(lm("sbp ~ age", heart), **options)


def test_models_that_cannot_be_cross_validated(heart):
    running = lmkit.rls("sbp ~ age", heart)
    for fit, message in [
        (running, "does not keep its table"),
        (running.result(), "does not keep its table"),
        (lm("sbp ~ age", lmkit.scan([heart])), "streamed or loaded"),
        ("sbp ~ age", "takes a fitted model"),
        (lmkit.rlm("sbp ~ age", heart), "no deviance loss"),
    ]:
        with pytest.raises(LmkitError, match=message):
            cross_validate(fit, loss="deviance")


def test_a_row_beyond_learnt_breaks_is_not_dropped_in_silence(heart):
    with pytest.raises(DataError, match=r"Without fold .*cut\(sbp, 2\)"):
        cross_validate(lm("age ~ cut(sbp, 2)", heart))


def test_folds_share_a_warning_by_where_it_was_made():
    """Each fold loses its own column, so the two warnings differ in their words."""
    table = pd.DataFrame({"a": np.eye(8)[0], "b": np.eye(8)[1], "y": np.arange(8.0) ** 2})
    with pytest.warns(LmkitWarning) as caught:
        lmkit.cross_validate(lmkit.lm("y ~ a + b", table), "loo")
    aliased = [str(each.message) for each in caught if "is aliased" in str(each.message)]
    assert len(aliased) == 1
    assert aliased[0].startswith("In 2 of 8 folds, such as '0': 'a' is aliased")
