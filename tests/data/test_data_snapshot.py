"""The user's data is never changed, and a result never changes with it."""

import copy
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from data_support import MIXED, assert_as_r, holes, repeated, sample
from support import assert_close, reference

from lmkit import DataError, glm, lm

each_size = pytest.mark.parametrize("copies", [1, 700, 2_700])


def assert_mixed(fit, copies):
    assert_close(fit.fitted, np.tile(reference("data")["mixed"]["fitted"], copies), 1e-7)


@each_size
def test_the_table_is_not_changed(copies):
    table = repeated(holes(), copies)
    before, weights = table.copy(), table["w"].to_numpy().copy()
    fit = lm(MIXED, table, weights=weights)
    fit.summary(), fit.diagnostics(), fit.predict(table, se=True)
    pd.testing.assert_frame_equal(table, before)
    assert weights.flags.writeable
    assert (weights == before["w"]).all()


@each_size
def test_editing_a_pandas_table_changes_no_result(copies):
    table = repeated(holes(), copies)
    weights = table["w"].to_numpy().copy()
    fit = lm(MIXED, table, weights=weights)
    weights[:] = 1
    table.loc[:20, ["x", "y", "z"]] = 5
    table.iloc[1, 2] = "new"
    table["b"] = False
    table.index.name = "renamed"
    table.columns = list("abcdefgh")
    assert_mixed(fit, copies)
    assert_mixed(fit.update(), copies)
    assert fit.fitted.index.name is None


@each_size
def test_editing_a_polars_table_changes_no_result(copies):
    table = pl.from_pandas(repeated(holes(), copies)).with_columns(pl.col("z", "w") * 1.0)
    fit = lm(MIXED, table, weights="w")
    table[1, "z"] = table[1, "w"] = 99.0
    assert_mixed(fit, copies)


VIEWS = {
    "dict": lambda columns: columns,
    "pandas": lambda columns: pd.DataFrame(columns, copy=False),
    "arrow-backed": lambda columns: pa.table(columns).to_pandas(types_mapper=pd.ArrowDtype),
    "polars": pl.DataFrame,
    "arrow": pa.table,
}


def arrays(copies, dtype=float):
    return {name: np.tile(sample()[name].to_numpy(dtype), copies) for name in ("x", "y")}


@pytest.mark.parametrize("view", VIEWS)
def test_editing_the_array_under_a_small_table_changes_no_result(view):
    columns = arrays(1)
    fit = lm("y ~ x", VIEWS[view](columns))
    columns["x"][:] = 0
    assert_as_r(fit, "x")


EDITS = {
    "one value": lambda x: x.put(-3, 0),
    "swap": lambda x: x.put([1, 2], x[[2, 1]]),
    "shuffle": lambda x: np.random.default_rng(0).shuffle(x[:1000]),
}


@pytest.mark.parametrize("edit", EDITS)
@pytest.mark.parametrize(("dtype", "first"), [(float, 1), (float, np.nan), ("f4", 1), ("i2", 1)])
def test_editing_the_array_under_a_large_table_is_noticed(edit, dtype, first):
    columns = arrays(10_500, dtype)
    columns["x"][0] = first
    fit = lm("y ~ x", pa.table(columns))
    coef = fit.coef
    EDITS[edit](columns["x"])
    pd.testing.assert_series_equal(fit.coef, coef)
    for read in (lambda: fit.residuals, fit.summary, fit.update, lambda: pickle.dumps(fit)):
        with pytest.raises(DataError, match="edited after the fit"):
            read()


def test_a_large_table_may_be_short():
    table = pa.table(sample())
    spare = {f"spare{at}": np.zeros(48 * 20) for at in range(1_100)}
    columns = {name: np.tile(table[name], 20) for name in ("x", "y")}
    fit = lm("y ~ x", pa.table(columns | spare))
    assert_close(fit.fitted[:48], reference("data")["x"]["fitted"])


def test_editing_what_is_returned_changes_no_result():
    fit = lm("y ~ x", sample())
    readers = [
        *(lambda name=name: getattr(fit, name) for name in ("coef", "se", "fitted", "leverage")),
        *(fit.predict, fit.vcov, fit.coef_table, fit.diagnostics, fit.model_matrix),
    ]
    for read in readers:
        returned, before = read(), read().copy()
        returned.iloc[:] = 0.0
        returned.index.name = "renamed"
        assert read().equals(before)
        assert read().index.name is None
    assert_as_r(fit, "x")


@pytest.mark.parametrize("copies", [1, 2_700])
@pytest.mark.parametrize("library", [pd.DataFrame, pl.from_pandas, pa.table])
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda fit: pickle.loads(pickle.dumps(fit))])
def test_copies_predict_and_summarise(clone, library, copies):
    table = repeated(holes(), copies)
    fit = lm(MIXED, library(table), weights=table["w"].to_numpy())
    twin = clone(fit)
    assert_mixed(twin, copies)
    assert str(twin.summary()) == str(fit.summary())
    assert twin.predict(holes()).equals(fit.predict(holes()))
    assert_close(twin.update().coef, fit.coef)


def test_a_glm_pickles():
    fit = glm("count ~ x + g + b", holes(), family="poisson", offset="log(w)", subset="z > -8")
    twin = pickle.loads(pickle.dumps(fit))
    assert_as_r(twin, "counts")
    assert str(twin.summary()) == str(fit.summary())


@pytest.mark.parametrize("gaps", [3, 3000])
def test_gaps_in_a_large_table_are_found_and_hide_no_edit(gaps):
    values = np.random.default_rng(0).normal(size=(2, 600_001))
    holes = np.linspace(0, 600_000, gaps).astype(int)
    values[0, holes] = np.nan
    fit = lm("y ~ x", pl.DataFrame({"x": values[0], "y": values[1]}))
    assert np.array_equal(np.setdiff1d(np.arange(600_001), fit.fitted.index), holes)
    values[0, 1021] += 1  # in the lane of the first gap
    with pytest.raises(DataError, match="edited after the fit"):
        fit.model_matrix()
