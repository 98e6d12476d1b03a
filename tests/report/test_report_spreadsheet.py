"""CSV in which text cannot become a formula."""

import csv
import io

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lmkit.output.spreadsheet import write_csv


def written(table, **options):
    file = io.StringIO()
    write_csv(table, file, **options)
    return file.getvalue()


def read(table, **options):
    return list(csv.reader(io.StringIO(written(table, **options))))


@pytest.mark.parametrize("text", ["=1+1", "+a", "-1+2", "@SUM(A1)", " =1", "\ta", "\ra", "＝1"])
@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_text_is_guarded_wherever_it_stands(text, dtype):
    table = pd.DataFrame({text: [text]}, pd.Index([text], name=text)).astype(dtype)
    assert read(table) == [["'" + text] * 2] * 2


def test_a_formula_after_another_locales_separator():
    assert read(pd.DataFrame({"a": ["x;=1", "x\n=1"]}), index=False)[1:] == [["x;'=1"], ["x\n'=1"]]


def test_other_values_are_unchanged():
    table = pd.DataFrame({"a": ["x-y", "-1.5", None], "b": [-(2**62) - 1, "=b", -0.5]})
    assert read(table) == [
        ["", "a", "b"],
        ["0", "x-y", "-4611686018427387905"],
        ["1", "-1.5", "'=b"],
        ["2", "", "-0.5"],
    ]


def test_repeated_names_and_several_levels(tmp_path):
    index = pd.MultiIndex.from_tuples([("=é", -1)], names=["a", "a"])
    write_csv(pd.DataFrame([[1, 2]], index, ["a", "a"]), tmp_path / "t.csv")
    assert (tmp_path / "t.csv").read_text("utf-8") == '"a","a","a","a"\n"\'=é",-1,1,2\n'


@settings(max_examples=50, derandomize=True, deadline=None)
@given(st.lists(st.floats(allow_nan=False), min_size=1))
def test_numbers_are_bare_and_exact(values):
    text = written(pd.DataFrame({"x": values}), index=False, header=False)
    assert list(map(float, text.split())) == values
