"""One table in every dtype and library gives R's fit."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from data_support import GAPS, MIXED, assert_as_r, holes, repeated, sample
from support import assert_close, reference

from lmkit import DataError, glm, lm

ARROW = pd.ArrowDtype
OWN_ORDER = ["C", "unused", "b", "a"]
WHOLE = ["int8", "uint8", "int32", "uint64", ">i4"]
PANDAS = {
    "x": ["Int8", "UInt16", "Int64", "int16[pyarrow]", "float16", object],
    "z": [
        *("float16", "float32", "float64", "longdouble", "Float32", "Float64", object),
        *("float[pyarrow]", "double[pyarrow]", pd.SparseDtype(float)),
    ],
    "g": [object, "string", "string[pyarrow]", ARROW(pa.string()), ARROW(pa.large_string())],
    "b": ["boolean", "bool[pyarrow]", object],
    "day": [
        *("datetime64[s]", "datetime64[ns]", "timestamp[us][pyarrow]", "date32[pyarrow]"),
        *("period[D]", object),
    ],
}
POLARS = {
    "x": [pl.Int8, pl.UInt32, pl.Int64, pl.Int128],
    "z": [pl.Float32, pl.Float64, pl.Decimal(10, 2)],
    "g": [pl.String, pl.Categorical],
    "b": [pl.Boolean],
    "day": [pl.Date, pl.Datetime("ms"), pl.Datetime("ns", "UTC")],
}
ARROW_TYPES = {
    "x": [pa.int8(), pa.uint64()],
    "z": [pa.float32(), pa.decimal128(10, 2)],
    "g": [pa.string(), pa.large_string()],
    "b": [pa.bool_()],
    "day": [pa.date32(), pa.date64(), pa.timestamp("s"), pa.timestamp("us", "Asia/Tokyo")],
}
with_and_without_gaps = pytest.mark.parametrize("gaps", [[], GAPS], ids=["full", "gaps"])


def each(dtypes):
    pairs = [(name, dtype) for name in dtypes for dtype in dtypes[name]]
    return pytest.mark.parametrize(("name", "dtype"), pairs, ids=str)


def check(table, name, gaps):
    """Fit a table, and predict it both by that fit and by a fit to the plain table."""
    case = f"{name} with gaps" if gaps else name
    fit, expected = lm(f"y ~ {name}", table), reference("data")[case]
    assert_as_r(fit, case)
    for model in (fit, lm(f"y ~ {name}", sample(**{name: gaps}))):
        predicted = model.predict(table)
        assert list(np.flatnonzero(predicted.isna())) == gaps
        assert_close(predicted.dropna(), expected["fitted"])
    assert lm(f"y ~ w + {name} - {name}", table).nobs == len(expected["rows"])


@with_and_without_gaps
@each(PANDAS)
def test_pandas_dtypes(name, dtype, gaps):
    check(sample(**{name: gaps}).astype({name: dtype}), name, gaps)


@pytest.mark.parametrize("dtype", [*WHOLE, "float16", "Int8", "int8[pyarrow]"])
def test_narrow_numbers_do_not_overflow(dtype):
    assert_as_r(lm("y ~ I(x^2) + x:w", sample().astype({"x": dtype})), "square")


@with_and_without_gaps
@each(POLARS)
def test_polars_dtypes(name, dtype, gaps):
    table = pl.from_pandas(sample(**{name: gaps})).cast({name: dtype})
    check(table, name, gaps)
    check({column.name: column for column in table}, name, gaps)


@with_and_without_gaps
@each(ARROW_TYPES)
def test_arrow_types_in_chunks(name, dtype, gaps):
    table = pa.table(sample(**{name: gaps}))
    table = table.drop_columns(name).append_column(name, table[name].cast(dtype))
    chunked = pa.concat_tables([table[:5], table[5:5], table[5:]])
    check(chunked, name, gaps)
    check(table.to_batches()[0], name, gaps)
    check(dict(zip(chunked.column_names, chunked.columns)), name, gaps)


@pytest.mark.parametrize("gap", [None, np.nan, pd.NA, pd.NaT, Decimal("NaN")], ids=repr)
def test_decimals_with_any_kind_of_gap(gap):
    table = sample()
    values = [gap if row in GAPS else Decimal(z) for row, z in enumerate(table["z"])]
    check(table.assign(z=pd.Series(values, dtype=object)), "z", GAPS)


def test_nan_and_null_are_both_missing():
    values = sample()["z"].tolist()
    values[0], values[7] = None, np.nan
    check(pl.from_pandas(sample()).with_columns(z=pl.Series(values)), "z", GAPS)
    check(sample().assign(z=pd.arrays.ArrowExtensionArray(pa.array(values))), "z", GAPS)


def test_masked_array():
    table = sample()
    masked = np.ma.masked_array(table["x"], table.index.isin(GAPS))
    check({"y": table["y"].tolist(), "w": tuple(table["w"]), "x": masked}, "x", GAPS)


def test_dates_with_a_zone_are_instants():
    table = sample()
    table["day"] = table["day"].dt.tz_localize("UTC").dt.tz_convert("America/New_York")
    check(table, "day", [])


def test_durations_are_days():
    table = sample()
    durations = table.assign(day=table["day"] - pd.Timestamp("1970-01-01"))
    assert_as_r(lm("y ~ day", durations), "day")


def test_numbers_are_refused_where_dates_were_fitted():
    with pytest.raises(DataError, match=r"'day' holds numbers .* fitted with dates"):
        lm("y ~ day", sample()).predict({"day": [2020]})


def test_dates_beyond_the_range_of_nanoseconds():
    days = [datetime.date(1500, 1, 1), datetime.date(9999, 12, 31)] * 2
    table = {"y": [1, 2, 3, 6], "day": days}
    expected = [(day - datetime.date(1970, 1, 1)).days for day in days]
    assert lm("y ~ day", table).model_matrix()["day"].tolist() == expected
    assert lm("y ~ factor(day)", table).coef["factor(day)9999-12-31"] == pytest.approx(2)


@with_and_without_gaps
def test_categories_keep_their_order_and_lose_unused_levels(gaps):
    table = sample(g=gaps).astype({"g": pd.CategoricalDtype(OWN_ORDER)})
    enum = pl.from_pandas(sample(g=gaps)).cast({"g": pl.Enum(OWN_ORDER)})
    for data in (table, pa.table(table), enum, {"y": enum["y"], "g": enum["g"]}):
        assert_as_r(lm("y ~ g", data), "own_order_with_gaps" if gaps else "own_order")


def test_ordered_categories_get_polynomial_contrasts():
    table = sample().astype({"g": pd.CategoricalDtype(OWN_ORDER, ordered=True)})
    assert_as_r(lm("y ~ g", table), "ordered")
    assert_as_r(lm("y ~ g", pa.table(table)), "ordered")


def test_arrow_dictionaries_that_differ_repeat_or_hold_nulls():
    table = pa.table(sample(g=GAPS))
    values = table["g"].to_pylist()
    chunks = [
        pa.DictionaryArray.from_arrays([labels.index(value) for value in part], labels)
        for part, labels in [
            (values[:20], ["C", None, "b", "C", "a"]),
            (values[20:], ["a", "b", "C"]),
        ]
    ]
    table = table.drop_columns("g").append_column("g", pa.chunked_array(chunks))
    assert_as_r(lm("y ~ g", table), "own_order_with_gaps")
    assert lm("y ~ x + g - g", table).nobs == 46


def test_an_index_stored_by_arrow_is_no_variable():
    table = sample()[["y", "x"]].set_axis(np.arange(48) ** 2)
    assert_as_r(lm("y ~ .", pa.Table.from_pandas(table)), "x")


def test_unusable_columns_matter_only_when_used():
    nested = pl.Series([[1]] * 48, dtype=pl.List(pl.Int128))
    tables = [
        sample().assign(odd=[{"a": 1}] * 48),
        pl.from_pandas(sample()).with_columns(odd=nested, pair=pl.struct("x", "y")),
        pa.table(sample()).append_column("odd", [[1] * 48]).append_column("odd", [[2] * 48]),
    ]
    for table in tables:
        assert_as_r(lm("y ~ x", table), "x")
        with pytest.raises(DataError, match="'odd'"):
            lm("y ~ odd", table)


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([5] * 48),
        pd.Index([f"row {row % 7}" for row in range(48)], name="x"),
        pd.Index([np.nan, 1.0] * 24),
        pd.date_range("2020", periods=48, tz="Europe/Rome")[::-1],
        pd.MultiIndex.from_product([list("ab"), [1, 1, 2] * 8]),
        pd.CategoricalIndex(list("abc") * 16),
    ],
    ids=lambda index: type(index).__name__,
)
def test_any_index_labels_the_results(index):
    table = sample(x=GAPS).set_axis(index)
    fit = lm("y ~ x", table, weights=pd.Series(1.0, index))
    assert_as_r(fit, "x with gaps")
    for result in (fit.residuals, fit.diagnostics(), fit.model_matrix()):
        assert result.index.equals(index.delete(GAPS))
    assert fit.predict(table).index.equals(index)
    assert "Residuals" in str(fit.summary())


@pytest.mark.parametrize("name", [0, 2.5, "a b", "a`b", "größe", "class", "log", ("a", 1)])
def test_odd_column_names(name):
    table = sample()[["y", "x"]].set_axis(pd.Index(["y", name], tupleize_cols=False), axis=1)
    fit = lm("y ~ .", table)
    assert_close(fit.coef, reference("data")["x"]["coef"])
    assert_close(fit.update().predict(table), reference("data")["x"]["fitted"])


LIBRARIES = {
    "pandas": lambda table: table,
    "nullable": lambda table: table.convert_dtypes(),
    "arrow-backed": lambda table: table.convert_dtypes(dtype_backend="pyarrow"),
    "narrow": lambda table: table.astype({"x": "float16", "z": "float32", "count": "int8"}),
    "polars": pl.from_pandas,
    "arrow": lambda table: pa.concat_tables([pa.table(table[:17]), pa.table(table[17:])]),
    "dict": lambda table: {name: table[name].array for name in table},
}


# Over 32,000 rows terms are computed block by block; over a million cells memory is borrowed.
@pytest.mark.parametrize("copies", [1, 700, 2_700])
@pytest.mark.parametrize("library", LIBRARIES)
def test_every_size_gives_the_same_fit(library, copies):
    table, expected = LIBRARIES[library](repeated(holes(), copies)), reference("data")
    fit = lm(MIXED, table, weights="w")
    assert_close(fit.fitted, np.tile(expected["mixed"]["fitted"], copies), 1e-7)
    assert_close(fit.predict(table).iloc[fit.fitted.index], fit.fitted)
    assert f"{4 * copies} observations deleted" in str(fit.summary())
    fit = glm("count ~ x + g + b", table, family="poisson", offset="log(w)", subset="z > -8")
    assert_close(fit.coef, expected["counts"]["coef"], 1e-6)
    assert_close(fit.se * np.sqrt(copies), expected["counts"]["se"], 1e-6)
    assert_close(fit.fitted, np.tile(expected["counts"]["fitted"], copies), 1e-6)
