"""Weights, offsets and subsets, and which rows are dropped."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from data_support import GAPS, assert_as_r, sample
from support import REFERENCE, reference

from lmkit import DataError, lm

each_role = pytest.mark.parametrize(
    ("role", "name"), [("weights", "w"), ("offset", "z"), ("subset", "b")]
)
FORMS = {
    "expression": lambda series: series.name,
    "list": list,
    "array": pd.Series.to_numpy,
    "series": lambda series: series,
    "reversed series": lambda series: series[::-1],
    "longer series": lambda series: pd.concat([series[:3].set_axis([-1, -2, -3]), series]),
    "polars": pl.from_pandas,
    "arrow": pa.array,
}


@each_role
@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_argument(role, name, form):
    table = sample().set_axis(np.arange(48)[::-1] * 2)
    assert_as_r(lm("y ~ x", table, **{role: FORMS[form](table[name])}), role)


@each_role
def test_a_series_that_cannot_be_aligned_is_refused(role, name):
    table = sample()
    with pytest.raises(DataError, match=f"'{role}' has no value for the rows '0'"):
        lm("y ~ x", table, **{role: table[name][1:]})
    with pytest.raises(DataError, match="has no value for the rows"):
        lm("y ~ x", table.set_index(["x", "g"], drop=False), **{role: table[name]})
    table.index = np.arange(48) // 2
    with pytest.raises(DataError, match="labels repeat"):
        lm("y ~ x", table, **{role: table[name][::-1]})


@each_role
def test_a_table_without_an_index_matches_no_labels(role, name):
    table = sample()
    whole = [pl.from_pandas(table), pa.table(table), table.to_dict("list")]
    for data in (*whole, REFERENCE / "data_table.csv"):
        assert_as_r(lm("y ~ x", data, **{role: table[name]}), role)
        with pytest.raises(DataError, match="no index to match"):
            lm("y ~ x", data, **{role: table[name].sort_values()})
    with pytest.raises(DataError, match="no index to match"):
        lm("y ~ x", whole[0].filter(pl.col("x") > 20), **{role: table[name]})


DROPPING = {
    "x with gaps": ("y ~ x", {"x": GAPS, "z": 3}, {}),
    "subtracted": ("y ~ x + z - z", {"z": GAPS}, {}),
    "weights_with_gaps": ("y ~ x", {"w": GAPS}, {"weights": "w"}),
    "offset_with_gaps": ("y ~ x", {"z": GAPS}, {"offset": "z"}),
    "subset_with_gaps": ("y ~ x", {"b": GAPS, "x": range(7, 13)}, {"subset": "b"}),
    "level_lost": ("y ~ g", {"y": np.flatnonzero(sample()["g"] == "a")}, {}),
}


@pytest.mark.parametrize("as_series", [False, True])
@pytest.mark.parametrize("case", DROPPING)
def test_rows_are_dropped_and_counted_as_in_r(case, as_series):
    formula, gaps, arguments = DROPPING[case]
    table, expected = sample(**gaps), reference("data")[case]
    arguments = {role: table[name] if as_series else name for role, name in arguments.items()}
    fit = lm(formula, table, **arguments)
    assert_as_r(fit, case)
    assert list(fit.residuals.index) == expected["rows"]
    assert f"({expected['dropped']} observations deleted" in str(fit.summary())
    with pytest.raises(DataError, match=r"missing values: .* lacks"):
        lm(formula, table, missing="raise", **arguments)


def test_a_missing_subset_alone_is_refused_on_request():
    with pytest.raises(DataError, match="'<subset>' lacks 2"):
        lm("y ~ x", sample(z=GAPS), subset="z > 0", missing="raise")


def test_rows_outside_the_subset_may_hold_anything():
    table = sample()
    table["x"] = table["x"].where(table["b"], np.nan)
    table["y"] = table["y"].where(table["b"], np.inf)
    weights = np.where(table["b"], 1, -1)
    assert_as_r(lm("y ~ x", table, subset="b", weights=weights, missing="raise"), "subset")
