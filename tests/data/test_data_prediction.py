"""New data is read as the fitting data was."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from data_support import holes, repeated, sample
from support import assert_close, reference

from lmkit import DataError, glm, lm

EXPECTED = np.array(reference("data")["predicted"], dtype=float)


@pytest.fixture(scope="module")
def fit():
    return lm("y ~ log(x) * g + b + poly(z, 2) + day", sample())


@pytest.mark.parametrize("copies", [1, 2_700])
def test_gaps_predict_nan_in_place(fit, copies):
    predicted = fit.predict(repeated(holes(), copies), interval="prediction")
    assert_close(predicted[["fit", "lower", "upper"]], np.tile(EXPECTED, (copies, 1)))


def test_only_the_predictors_are_needed(fit):
    assert_close(fit.predict(holes()[["day", "z", "b", "g", "x"]]), EXPECTED[:, 0])
    assert_close(fit.predict(holes().assign(y="unknown")), EXPECTED[:, 0])


@pytest.mark.parametrize("row", [0, 3, 9, 20, 47])
def test_one_row(fit, row):
    new = holes().iloc[[row]]
    for data in (new, new.to_dict("records")[0], pl.from_pandas(new)):
        assert_close(fit.predict(data), EXPECTED[row, 0])


def test_no_rows(fit):
    empty = sample()[:0]
    untyped = (pd.DataFrame(columns=empty.columns), {name: [] for name in empty})
    for data in (empty, pl.from_pandas(empty), pa.table(empty), *untyped):
        assert fit.predict(data).shape == (0,)
        assert fit.predict(data, interval="confidence").shape == (0, 4)


@pytest.mark.parametrize("name", ["x", "g", "b", "day"])
@pytest.mark.parametrize("gap", [None, np.nan])
def test_a_column_of_gaps(fit, name, gap):
    assert fit.predict(sample().assign(**{name: gap})).isna().all()


@pytest.mark.parametrize(
    "dtypes",
    [
        {"g": pd.CategoricalDtype(["unused", "C", "b", "a"])},
        {"g": pd.CategoricalDtype(["b", "C", "a"], ordered=True)},
        {"x": "category", "b": "category"},
        {"b": "Float64", "z": object},
    ],
    ids=str,
)
def test_other_dtypes_than_were_fitted(fit, dtypes):
    assert_close(fit.predict(holes().astype(dtypes)), EXPECTED[:, 0])


def test_numbered_levels_match_in_any_dtype():
    fit = lm("y ~ k", {"y": [1, 3, 10, 20], "k": pd.Categorical([1, 1, 2, 2])})
    for levels in ([2, 1], [2.0, 1.0], ["2", "1"], np.float32([2, 1])):
        assert_close(fit.predict({"k": levels}), [15, 2])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"g": "d"}, r"'g' has the level 'd' in the new data \(row 0\).*'a', 'b' and 'C'"),
        ({"x": "7"}, "'x' holds text such as '7'.*fitted with numbers"),
        ({"day": "2020-01-01"}, "'day' holds text.*fitted with dates"),
        ({"b": 2}, "'b' holds numbers.*fitted with logicals"),
        ({"x": 0}, r"'log\(x\)' is infinite in row 0.*drop them"),
    ],
)
def test_what_cannot_be_predicted_is_named(fit, change, message):
    with pytest.raises(DataError, match=message):
        fit.predict(sample().assign(**change))


def test_an_absent_column_is_named(fit):
    with pytest.raises(DataError, match=r"no column 'day'.*Did you mean 'Day'"):
        fit.predict(sample().rename(columns={"day": "Day"}))


def test_a_level_outside_the_subset_is_unseen():
    with pytest.raises(DataError, match="level 'C'"):
        lm("y ~ g", sample(), subset="g != 'C'").predict(sample())


def test_offsets_come_from_the_new_rows():
    table, expected = sample(), reference("data")["predicted_counts"]
    new = table.assign(w=2 * table["w"])
    within = glm("count ~ x + g + offset(log(w))", table, family="poisson")
    beside = glm("count ~ x + g", table, family="poisson", offset="log(w)")
    given = glm("count ~ x + g", table, family="poisson", offset=np.log(table["w"]))
    assert_close(within.predict(new), expected, 1e-7)
    assert_close(beside.predict(new), expected, 1e-7)
    for offset in ("log(w)", np.log(new["w"])[::-1]):
        assert_close(given.predict(new, offset=offset), expected, 1e-7)
    for zero in (0, np.int64(0), np.float32(0)):
        assert_close(given.predict(new, offset=zero) * new["w"], expected, 1e-7)
    with pytest.raises(DataError, match="Pass offset="):
        given.predict(new)
    with pytest.raises(DataError, match="no column 'w'"):
        beside.predict(new.drop(columns="w"))
