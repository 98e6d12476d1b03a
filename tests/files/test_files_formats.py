"""Parquet, Stata and Excel."""

import datetime
import decimal
import gzip
import io
import sys

import pandas as pd
import pyarrow as pa
import pytest
from files_support import Pipe, cells, opened, read, streamed
from pyarrow import parquet
from support import REFERENCE, reference

from lmkit import DataError, LmkitError, LmkitWarning
from lmkit.data.files import base, open_file, read_table

TABLE = pd.DataFrame(
    {
        "y": [0.1 + 0.2, None, -3.0, 4e-200, 5.0],
        "n": [1, 2, 3, 4, 5],
        "town": ["Köln", "a, b", None, "Köln", "c"],
        "size": pd.Categorical(list("llhmh"), list("lmh")),
        "day": pd.date_range("2020-01-30", periods=5),
    }
)


def saved(kind, table=TABLE, **options):
    getattr(table, f"to_{kind}")(buffer := io.BytesIO(), **options)
    return buffer.getvalue()


def workbook(**sheets):
    book = pytest.importorskip("openpyxl").Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("parquet", {"row_group_size": 3, "index": True}),
        ("stata", {"write_index": False, "version": 114}),
        ("stata", {"write_index": False, "version": 118, "convert_strl": ["town"]}),
    ],
)
def test_typed_files(kind, options, monkeypatch):
    monkeypatch.setattr(base, "_BATCH_ROWS", 2)
    content = saved(kind, **options)
    table = read(content)
    assert cells(table) == cells(TABLE)
    assert list(table["size"].cat.categories) == list("lmh")
    assert not table["size"].cat.ordered
    for source in (opened(content), Pipe(content), opened(gzip.compress(content))):
        assert cells(streamed(source, ["size", "y"], rows=3)) == cells(TABLE[["size", "y"]])
    steps = []
    list(open_file(opened(content)).chunks(["n"], progress=steps.append))
    assert sum(steps) == len(content)
    with pytest.raises(DataError, match="cannot be read"):
        read(content[: len(content) // 2])
    with pytest.raises(LmkitError, match="'decimal' cannot be used"):
        read(content, decimal=",")


@pytest.mark.parametrize(("kind", "options"), [("parquet", {}), ("stata", {"write_index": False})])
def test_no_rows(kind, options):
    content = saved(kind, TABLE[["y", "n"]][:0], **options)
    assert cells(read(content)) == cells(streamed(opened(content))) == {"y": [], "n": []}


def test_parquet_needs_no_objects():
    table = pa.table({"b": [True, None], "d": [decimal.Decimal("0.1"), None]})
    parquet.write_table(table, buffer := io.BytesIO())
    table = read(buffer.getvalue())
    assert cells(table) == {"b": [True, None], "d": [0.1, None]}
    assert list(map(str, table.dtypes)) == ["boolean", "float64"]


@pytest.mark.skipif(pd.__version__ < "3", reason="R writes format 110, which pandas 2 cannot read")
def test_stata_as_r_wrote_it():
    table = read_table(REFERENCE / "files" / "stata.dta")
    assert list(table["g"].cat.categories) == reference("files")["levels"]
    assert cells(table)["g"] == reference("files")["cars"]["g"]["values"]


def test_stata_values_that_are_partly_labelled_are_numbers():
    content = saved("stata", TABLE[["n"]], value_labels={"n": {5: "refused"}})
    with pytest.warns(LmkitWarning, match="'refused' for 5"):
        assert list(read(content)["n"]) == [1, 2, 3, 4, 5]


def test_a_sheet_as_people_lay_it_out():
    day = datetime.datetime(2020, 1, 31)
    rows = [["Sales"], [], [None, "y", "ok", "day"], [None, 1e-5, True, day], []]
    rows += [[None, "#N/A", False, "2020-01-31"], [None, " 2.5", None, day]]
    content = workbook(notes=[["Made by me, today"], ["for you"]], data=rows, more=[["a"], [1]])
    expected = {"y": [1e-5, None, 2.5], "ok": [True, False, None], "day": [day] * 3}
    assert cells(read(content)) == cells(streamed(Pipe(content), rows=2)) == expected
    assert cells(read(content, sheet="more")) == cells(read(content, sheet=3)) == {"a": [1]}
    with pytest.raises(DataError, match="Did you mean 'data'"):
        read(content, sheet="date")


def test_a_stray_cell_is_placed_by_its_row():
    with pytest.warns(LmkitWarning, match="'#DIV/0!' on line 4"):
        read(workbook(data=[["y", "note"], [1, "a\nb"], [2, "c"], ["#DIV/0!", "d"]]))


def test_without_openpyxl(monkeypatch):
    content = workbook(data=[["y"], [1]])
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(DataError, match="pip install openpyxl"):
        read(content)
