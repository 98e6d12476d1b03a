"""A matrix as a column, and one row as new data."""

import pickle

import numpy as np
import pytest
from support import assert_close

import lmkit
from lmkit import lm

COLUMNS = ["x", "z", "gappy"]


@pytest.mark.parametrize("in_env", [False, True])
def test_a_matrix_is_its_columns(d, in_env, tmp_path):
    x, plain = d[COLUMNS].to_numpy(copy=True), lm("y ~ x + z + gappy + g", d)
    data = {"y": d.y, "X": x, "g": d.g}
    fit = lm("y ~ X + g", d, env={"X": x}) if in_env else lm("y ~ X + g", data)
    new = {"X": x[:5].copy(), "g": d.g[:5]}
    x[:] = 0
    assert list(fit.coef.index) == ["(Intercept)", "X1", "X2", "X3", "gq", "gr"]
    assert_close(fit.coef_table("HC3"), plain.coef_table("HC3"))
    assert_close(fit.update(". ~ . - g").coef, plain.update(". ~ . - g").coef)
    assert fit.drop1()["df"].tolist() == [3, 2]
    assert (
        str(lmkit.cross_validate(fit)).split()[-9:] == str(lmkit.cross_validate(plain)).split()[-9:]
    )
    fit.save(tmp_path / "m.json")
    for each in (fit, lmkit.load(tmp_path / "m.json"), pickle.loads(pickle.dumps(fit))):
        assert_close(each.predict(new), plain.predict(d[:5]))


def test_named_columns_are_matched_by_name(d):
    fit = lm("y ~ .", {"y": d.y, "X": d[["x", "z"]]})
    assert list(fit.coef.index) == ["(Intercept)", "Xx", "Xz"]
    for new in (d[["z", "x"]], d[["x", "z"]].to_numpy()):
        assert_close(fit.predict({"X": new}), fit.fitted)
    for new in ({"X": d[["x", "w"]]}, {"X": np.ones((2, 3))}, {"X": [1, 2]}, d):
        with pytest.raises(lmkit.DataError, match="matrix of the 2 columns"):
            fit.predict(new)


def test_a_matrix_can_be_a_response_be_transformed_and_be_long(d):
    trials = np.column_stack([d["count"], d.w])
    fit = lmkit.glm("Y ~ x", {"Y": trials, "x": d[["x"]].to_numpy()}, "binomial")
    assert_close(fit.coef, lmkit.glm("cbind(count, w) ~ x", d, "binomial").coef)
    fit = lm("y ~ log(X):g", d, env={"X": d[["z", "years"]].to_numpy()})
    assert_close(fit.fitted, lm("y ~ log(z):g + log(years):g", d).fitted)
    x = np.random.default_rng(0).normal(size=(250_000, 3))
    assert_close(lm("y ~ X", {"y": 4 + x @ [1, 2, 3], "X": x}).coef, [4, 1, 2, 3])


def test_a_bad_matrix_is_refused(d):
    with pytest.raises(lmkit.DataError, match="has 3 rows"):
        lm("y ~ X", d, env={"X": np.eye(3)})
    with pytest.raises(lmkit.DataError, match="equally long"):
        lm("y ~ X", {"y": d.y, "X": np.eye(3)})
    with pytest.raises(lmkit.DataError, match="matrix of numbers"):
        lm("y ~ X", {"y": d.y, "X": d[["x", "g"]]})
    with pytest.raises(lmkit.DataError, match="different indexes"):
        lm("y ~ X", d, env={"X": d[["x", "z"]][::-1]})
    with pytest.raises(lmkit.DataError, match="is a matrix in the new data"):
        lm("y ~ x", d).predict({"x": np.eye(2)})


def test_one_row_is_a_series_or_a_dict_of_scalars(d):
    fit = lm("y ~ poly(x, 2) + g + factor(w)", d)
    assert fit.predict(d.iloc[7]).index.tolist() == [7]
    for row in (d.iloc[7], d.iloc[7].to_dict()):
        assert_close(fit.predict(row), fit.fitted[7])
    numbers = lm("y ~ x + factor(w)", d)
    assert_close(numbers.predict(d[["x", "w"]].iloc[7]), numbers.fitted[7])
    classifier = lmkit.ordinal("grade ~ x + g", d)
    assert classifier.classify(d.iloc[7]).tolist() == [classifier.classify()[7]]


def test_a_matrix_is_drawn_as_one_term(d):
    fit = lm("y ~ X", d, env={"X": d[["x", "z"]]})
    assert fit.plot_partial().axes[0].get_xlabel() == "Part of the fit from X"
    with pytest.raises(lmkit.LmkitError, match="one by one"):
        fit.plot_fit()
