"""The scikit-learn estimators, against scikit-learn's own."""

import pickle
import subprocess
import sys

import numpy as np
import pytest
from support import assert_close

import lmkit

pytest.importorskip("sklearn")
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from lmkit.sklearn import FormulaClassifier, FormulaRegressor


def test_scikit_learn_is_optional():
    code = "import sys, lmkit; assert 'sklearn' not in sys.modules; sys.modules['sklearn'] = None"
    command = [sys.executable, "-c", f"{code}; import lmkit.sklearn"]
    assert (
        "pip install scikit-learn" in subprocess.run(command, capture_output=True).stderr.decode()
    )


def test_weighted_scores_match_linear_regression(heart):
    heart = heart.set_axis(heart.age)
    x, params = heart[["age", "ldl"]], {"sample_weight": heart.tobacco}
    models = FormulaRegressor(), LinearRegression()
    assert_close(*(cross_val_score(each, x, heart.sbp, params=params) for each in models))


@pytest.mark.parametrize("output", ["default", "pandas"])
def test_a_grid_tunes_an_option_in_a_pipeline(heart, output):
    def scores(model, name):
        steps = make_pipeline(StandardScaler(), model).set_output(transform=output)
        search = GridSearchCV(steps, {name: [1.0, 300.0]}, cv=3, error_score="raise")
        return search.fit(heart[["age", "ldl"]], heart.sbp).cv_results_["mean_test_score"]

    ours = FormulaRegressor(fitter=lmkit.ridge, standardize=False)
    assert_close(scores(ours, "formularegressor__penalty"), scores(Ridge(), "ridge__alpha"))


def test_a_grid_tunes_the_formula_and_the_fitter(heart):
    grid = [{"formula": ["~ 1", "~ age + famhist"]}, {"fitter": ["rq"], "tau": [0.9]}]
    search = GridSearchCV(FormulaRegressor(), grid, cv=3, error_score="raise")
    search.fit(heart.drop(columns="sbp"), heart.sbp)
    assert search.best_params_ == {"formula": "~ age + famhist"}


def test_the_left_side_names_y_and_is_undone(heart):
    before = heart.copy()
    model = FormulaRegressor("log(sbp) ~ .").fit(heart, heart.sbp)
    expected = np.exp(lmkit.lm("log(sbp) ~ .", heart).fitted)
    assert_close(pickle.loads(pickle.dumps(model)).predict(heart.drop(columns="sbp")), expected)
    assert heart.equals(before)


def test_a_column_called_y_stays_a_predictor(heart):
    x = heart[["age"]].set_axis(["y"], axis=1)
    assert FormulaRegressor().fit(x, heart.sbp).model_.coef.index[1] == "y"


@pytest.mark.parametrize("fitter", ["glm", "multinom", "one_vs_rest", "one_vs_one"])
@pytest.mark.parametrize("labels", [["a", "B"], [7, -1], [True, False], [2.0, 1.0]])
def test_classes_keep_scikit_learns_order(heart, fitter, labels):
    x, y = heart[["age", "ldl"]], np.array(labels)[heart.chd]
    ours = FormulaClassifier(fitter=fitter).fit(x, y, heart.tobacco)
    theirs = LogisticRegression(C=1e15, solver="newton-cholesky", tol=1e-12).fit(
        x, y, heart.tobacco
    )
    assert_close(ours.predict_proba(x), theirs.predict_proba(x), 1e-6)
    np.testing.assert_array_equal(ours.predict(x), theirs.predict(x), strict=True)


def test_classifiers_in_a_grid(auto):
    grid = [{"fitter": ["lda", "multinom"]}, {"fitter": ["one_vs_rest"], "base_fitter": ["ridge"]}]
    search = GridSearchCV(FormulaClassifier("~ length + height"), grid, cv=3, error_score="raise")
    assert search.fit(auto, auto.drive_wheels).best_score_ > 0.6


def test_a_class_of_no_weight_keeps_its_column(auto):
    model = FormulaClassifier("~ length").fit(auto, auto.drive_wheels, auto.drive_wheels != "4wd")
    chances = model.predict_proba(auto)
    assert chances.shape[1] == 3 and not chances[:, 0].any()
    with pytest.raises(lmkit.DataError, match="missing value"):
        model.predict(auto.assign(length=np.nan))


def test_a_clone_has_the_options_but_not_the_fit(heart):
    model = FormulaRegressor("~ age", "ridge", penalty=[1, 2]).fit(heart, heart.sbp)
    assert clone(model).get_params() == {"formula": "~ age", "fitter": "ridge", "penalty": [1, 2]}
    with pytest.raises(NotFittedError):
        clone(model).predict(heart)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (FormulaRegressor(fitter="lda"), "must be one of lm"),
        (FormulaRegressor(penalty=1), "lm has no option 'penalty'"),
        (FormulaRegressor("age"), "formula must be"),
        (FormulaRegressor("log(abs(y)) ~ age"), "one name"),
        (FormulaClassifier("I(y > 0) ~ age"), "y holds the classes"),
        (FormulaClassifier(fitter="glm", family="poisson"), "binomial"),
    ],
)
def test_bad_parameters(heart, model, message):
    with pytest.raises(lmkit.LmkitError, match=message):
        model.fit(heart, heart.chd)
