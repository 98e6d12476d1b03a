"""Every function on every kind of column against R, and with a package's prefix."""

import re

import numpy as np
import pandas as pd
import pytest
from formula_cases import assert_as_in_r, fit_of, quiet
from hypothesis import given
from hypothesis import strategies as st
from support import REFERENCE, assert_close, reference

import lmkit
from lmkit import FormulaError, LmkitError, LmkitWarning, lm
from lmkit.data.labels import collated, collation_key
from lmkit.formula.functions.table import FUNCTIONS

TYPES = {"digits": str, "truth": str, "logical": "boolean"}
TABLE = pd.read_csv(REFERENCE / "functions_table.csv", dtype=TYPES, parse_dates=["date"]).astype(
    {
        "factor": pd.CategoricalDtype(["mid", "lo", "hi"]),
        "ordered": pd.CategoricalDtype(["lo", "mid", "hi"], ordered=True),
        "coded": pd.CategoricalDtype([30, 10, 20]),
    }
)
CASES = reference("functions")
# Where the manual says that lmkit leaves R.
OWN_WAY = re.compile(
    r"paste.*(gappy|logical|text)|ifelse\(z > 4, (factor|ordered|coded|date, \"other)"
    r"|cbind\(logical|day %in% as.Date"
    r"|length\(levels|length\(unique\((gappy|logical|text)|nchar\(date|cut\(date, 2"
    r"|ordered\(number|factor\((1 \+ date|date \+|pmin\(date|round\(date|trunc\(date)"
)
# Where R computes with the codes of a factor or with text, or makes numbers text, lmkit refuses.
REFUSED = re.compile(
    r"(cbind|sd|var|IQR|min|max|range|poly|polym|bs|reorder|ifelse)\((z, |b, )?"
    r"(text|digits|day|truth|factor|ordered|coded)|gamma\((gappy|logical)|\[1\]"
    r"|(text|digits|day|truth) > 1|(number|count|gappy|logical|\+ 2) >=? \""
    r"|(factor|ordered|coded) > as"
    r"|date %in% c\(\"lo|(text|digits|truth|factor|ordered|coded) (==|%in%) as.Date"
)


def template(formula):
    return re.sub(rf"(?<![.\w])({'|'.join(TABLE.columns[3:])})\b(?!\(| = )", "@", formula)


@pytest.mark.parametrize("kind", dict.fromkeys(map(template, CASES)))
def test_a_function_gives_rs_columns_on_each_kind_of_input(kind):
    for formula in (each for each in CASES if template(each) == kind):
        try:
            fit = fit_of(formula, TABLE)
        except LmkitError:
            assert REFUSED.search(formula), formula
            continue
        if not OWN_WAY.search(formula):
            assert_as_in_r(fit, CASES[formula])
        row = fit.fitted.index[-1:]
        assert_close(quiet(fit.predict, TABLE.loc[row]), fit.fitted[row], 1e-6)
        prefixed = re.sub(r"\b([a-zA-Z][\w.]*\(|contr\.\w+)", r"stats::\1", formula)
        assert_close(fit_of(prefixed, TABLE).coef, fit.coef)


def test_every_function_of_r_is_held_against_it():
    text = " ".join([*CASES, *reference("formula")])
    called = set(re.findall(r"[\w.]+", text))
    own = {"[", "Treatment", "Sum", "Helmert", "Poly", "standardize"}
    own |= {"s", "te", "ti"}  # which tests/smooths holds against mgcv
    own |= {"i", "sunab"}  # and tests/panel against fixest
    assert {name for name in FUNCTIONS if not name.startswith("np.")} - called == own


def test_intervals_of_dates_hold_their_start():
    assert_as_in_r(fit_of("y ~ cut(date, 2)", TABLE), CASES["y ~ cut(date, 2)"], names=False)


@pytest.mark.parametrize("zone", [None, "UTC"])
def test_as_date_drops_the_time_of_day(zone):
    hours = pd.to_timedelta([0, 5, 11, 24, 30, 36, 48, 53, 60], unit="h")
    table = pd.DataFrame({"t": pd.Timestamp("1965-05-01 06:00", tz=zone) + hours, "y": range(9)})
    assert_close(lm("y ~ factor(as.Date(t))", table).coef, [1, 3, 6])
    assert lm("y ~ 1", table, subset="as.Date(t) <= '1965-05-02'").nobs == 6


def test_sdif_by_name_is_the_difference_of_neighbouring_levels():
    fit = lm("y ~ factor", TABLE, contrasts={"factor": "contr.sdif"})
    assert list(fit.coef.index[1:]) == ["factorlo-mid", "factorhi-lo"]
    assert_close(fit.coef[1:], np.diff(TABLE.groupby("factor", observed=True)["y"].mean()))


@pytest.mark.parametrize("name", ["", "Unnamed: 0", "...1"])
def test_a_dot_warns_of_a_column_that_had_no_name(name):
    table = TABLE[["count", "y", "z"]].rename(columns={"count": name})
    for data in (table, lmkit.scan(table)):
        with pytest.warns(LmkitWarning, match="had no name"):
            lm("y ~ .", data)
    assert list(lm(f"y ~ . - `{name or 'X'}`", table).coef.index) == ["(Intercept)", "z"]


def test_the_warning_survives_read_table(tmp_path):
    TABLE[["y", "z"]].to_csv(path := tmp_path / "a.csv")
    with pytest.warns(LmkitWarning, match="had no name"):
        lm("y ~ .", lmkit.read_table(path))
    assert lm("y ~ X + z", path).rank == 3


@pytest.mark.parametrize("data", [TABLE, lmkit.scan(TABLE)])
def test_an_unknown_argument_points_to_env(data):
    with pytest.raises(FormulaError, match=re.escape('env={"k": k}')):
        lm("y ~ ns(z, knots = c(k, 5))", data)


@given(
    st.lists(st.text("aAbB 1_-\x01.éÉeß\u0301ø", max_size=4) | st.text("aAzZ0 ~\x7f", max_size=3))
)
def test_the_quick_collation_is_the_full_one(labels):
    labels = [label for label in labels if not label.startswith("\u0301")]
    for some in (labels, list(filter(str.isascii, labels))):
        assert collated(some) == sorted(some, key=collation_key)


@pytest.mark.parametrize("term", ["id", "factor(id)", "factor(x)", "id:x"])
def test_an_id_is_refused_before_its_levels_are_named(term, monkeypatch):
    x = np.random.default_rng(0).normal(size=6_000)
    table = pd.DataFrame({"y": x, "x": x, "id": [f"id{at}" for at in range(6_000)]})
    assert fit_of(f"y ~ {term}", table, subset="x > 3").nobs == (x > 3).sum()
    monkeypatch.setattr("lmkit.data.columns.collation_order", None)
    monkeypatch.setattr("lmkit.data.columns.label_text", None)
    with pytest.raises(FormulaError, match="5,999 columns"):
        lm(f"y ~ {term}", table)


@pytest.mark.parametrize("term", ["factor(round(x, 9))", "ns(x, 9):ns(y, 9)"])
def test_a_long_table_is_refused_from_a_sample(term, monkeypatch):
    monkeypatch.setattr(lmkit.options, "max_columns", 50)
    x, y, z = np.random.default_rng(0).normal(size=(3, 5_000))
    with pytest.raises(FormulaError, match="sample of 100 rows"):
        lm(f"z ~ {term}", {"x": x, "y": y, "z": z})
