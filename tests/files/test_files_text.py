"""Delimited text, however it was saved, gives the clean table or a message."""

import bz2
import gzip
import io
import lzma
import unicodedata
import zipfile

import pandas as pd
import pyarrow as pa
import pytest
from files_support import Pipe, cells, opened, read, streamed
from support import REFERENCE, reference

from lmkit import DataError, LmkitError, LmkitWarning
from lmkit.data.files import read_table

R = reference("files")
CLEAN = "y,n,town,day\n1234.5,1,Köln,2020-01-31\n-2.25,2000,Zürich,2020-02-03\n,3,,2021-12-01\n"
DAYS = list(pd.to_datetime(["2020-01-31", "2020-02-03", "2021-12-01"]))
EXPECTED = {"y": [1234.5, -2.25, None], "n": [1, 2000, 3], "town": ["Köln", "Zürich", None]}
EXPECTED["day"] = DAYS
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
HEADER, *ROWS = CLEAN.splitlines(keepends=True)


def zipped(**members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return buffer.getvalue()


def as_in_r(column):
    if column["class"] in ("numeric", "integer"):
        return [None if text in ("NA", "NaN") else float(text) for text in column["values"]]
    return column["values"]


def test_a_clean_file_is_read_as_by_r():
    table = read_table(REFERENCE / "files" / "clean.csv")
    expected = {name: as_in_r(column) for name, column in R["clean"].items()}
    # On purpose: to R these are text, but they are how Python's libraries write booleans.
    assert cells(table) == expected | {"words": [word == "true" for word in expected["words"]]}
    kinds = {"integer": "i", "numeric": "f", "logical": "b", "character": "O"}
    for name in table.columns.drop("nothing"):
        assert table[name].dtype.kind == (
            "b" if name == "words" else kinds[R["clean"][name]["class"]]
        )


@pytest.mark.parametrize("name", ["csv.csv", "csv2.csv", "bare.txt"])
def test_tables_that_r_wrote(name):
    table = read_table(REFERENCE / "files" / name)
    assert cells(table) == {name: as_in_r(column) for name, column in R["cars"].items()}


@pytest.mark.parametrize("name", ["table.txt", "tabs.txt", "commas.txt"])
def test_row_names_are_the_index(name):
    table = read_table(REFERENCE / "files" / name)
    assert cells(table) == {name: as_in_r(column) for name, column in R["cars"].items()}
    assert list(table.index) == R["rows"]
    assert cells(streamed(REFERENCE / "files" / name)) == cells(table)


SAVED = {
    "mark": CLEAN.encode("utf-8-sig"),
    **{name: CLEAN.encode(name) for name in ("utf-16", "utf-16-be", "utf-32", "cp1252")},
    "decomposed": unicodedata.normalize("NFD", CLEAN),
    **{repr(end): CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", "\n\n", ",\n")},
    "no last line end": CLEAN.rstrip(),
    "end-of-file mark": CLEAN + "\x1a",
    **{repr(mark): CLEAN.replace(",", mark) for mark in ("\t", "|", ";", " , ", "\xa0,")},
    "aligned": " y   n town  day\n" + "".join(ROWS[:2]).replace(",", " \t ") + "NA 3 . 2021-12-01 ",
    "decimal commas": EUROPEAN,
    "thousands points": EUROPEAN.replace("1234", "1.234").replace("2000", "2.000"),
    "thousands spaces": EUROPEAN.replace("1234", "1\u202f234").replace("2000", "2 000"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"').replace("2000", '"2,000"'),
    "minus sign": CLEAN.replace("-2.", "−2."),
    "declared": "sep=;\r\n" + EUROPEAN,
    "comments": '# by "me, today\n#\n' + HEADER + ROWS[0] + "# check\n" + "".join(ROWS[1:]),
    "commented header": "# made today\n# " + CLEAN,
    "title": "Sales by town\nSource: a, b\n\n" + CLEAN,
    "padded title": "Sales,,,\nMade:,2024-01-01,,\n,,,\n" + CLEAN + ",,,\n,,,\n",
    "empty rows": HEADER + ROWS[0] + ' , ,"",\n   \n,\n' + "".join(ROWS[1:]),
    "empty columns": "".join(f",,{line},\n" for line in CLEAN.splitlines()),
    "rows end in separators": HEADER + "".join(ROWS).replace("\n", ",\n"),
    "padded quotes": "".join(
        '"' + '", "'.join(line.split(",")) + '"\n' for line in CLEAN.splitlines()
    ),
    **{gap: CLEAN.replace(",3,", f"{gap},3,{gap}") for gap in ("NA", "#N/A", ".", "  ", '"NA"')},
    "n/a": CLEAN.replace(",3,", "n/a,3,"),
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "bz2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zstd": pa.compress(CLEAN.encode(), "zstd", asbytes=True),
    "zip": zipped(table=CLEAN),
}


@pytest.mark.parametrize("name", SAVED)
def test_ways_of_saving(name):
    assert cells(read(SAVED[name])) == EXPECTED
    assert cells(read_table(Pipe(SAVED[name]))) == EXPECTED
    assert cells(streamed(opened(SAVED[name]), rows=2)) == EXPECTED
    assert cells(streamed(Pipe(SAVED[name]), ["town"])) == {"town": EXPECTED["town"]}


@pytest.mark.parametrize(
    "form",
    ["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%Y/%m/%d", "%d %b %Y", "%B %d, %Y", "%d%b%Y", "%d-%m-%Y"],
)
def test_dates(form):
    assert list(read("day;n\n" + "".join(f"{day:{form}};1\n" for day in DAYS))["day"]) == DAYS


@pytest.mark.parametrize(
    "time",
    ["2020-01-31T14:05:00Z", "2020-01-31 15:05+01:00", "1/31/2020 2:05 PM", "31.01.2020 14:05:00"],
)
def test_times(time):
    assert read(f"t,n\n{time},1\n")["t"][0] == pd.Timestamp("2020-01-31 14:05")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x\n1,5\n2,25\n", {"x": [1.5, 2.25]}),
        ("town\nNew York\nLos Angeles\n", {"town": ["New York", "Los Angeles"]}),
        ("net pay\n1\n2\n", {"net pay": [1, 2]}),
        ("a, kg;b, cm\n1,5;2,5\n", {"a, kg": [1.5], "b, cm": [2.5]}),
        ("a,b\nx;y,1\nz;w,2\n", {"a": ["x;y", "z;w"], "b": [1, 2]}),
        ("#,b\n1,#ff0000\n", {"#": [1], "b": ["#ff0000"]}),
        ("# of cars,b\n1,2\n", {"# of cars": [1], "b": [2]}),
        ("c,n\n#f00,1\n#0f0,2\n", {"c": ["#f00", "#0f0"], "n": [1, 2]}),
        (",g\na,b\nc,d\n", {"X": ["a", "c"], "g": ["b", "d"]}),
        ("land,2019,2020\na,1,2\n", {"land": ["a"], "2019": [1], "2020": [2]}),
        ('size,n\n5" pipe,1\n6" pipe,2\n', {"size": ['5" pipe', '6" pipe'], "n": [1, 2]}),
        ("v,n\n1.2.10,1\n1.3.11,2\n", {"v": ["1.2.10", "1.3.11"], "n": [1, 2]}),
        ("a,b\nNA,NA\n1,2\n", {"a": [None, 1], "b": [None, 2]}),
        ('"x"\n"1" 5\n"2" 6\n', {"x": [5, 6]}),
        ("Title\nx,y\n1,2\n", {"x": [1], "y": [2]}),
        ("a,b\n", {"a": [], "b": []}),
    ],
)
def test_layouts_that_could_be_mistaken(text, expected):
    assert cells(read(text)) == expected


@pytest.mark.parametrize(
    ("text", "message", "options", "settled"),
    [
        ('x,n\n7,1\n"1,234",2\n', "'x' has '1,234' on line 3", {"thousands": ","}, [7, 1234]),
        ("x;n\n1,234;2\n", "'x' has '1,234' on line 2.*decimal=", {"decimal": ","}, [1.234]),
        ("x;n\n1.234;2\n", "'x' has '1.234' on line 2.*decimal=", {"decimal": ","}, [1234]),
        ('x,n\n"1,5",2\n', "'1,5' on line 2.*decimal commas", {"types": {"x": "text"}}, ["1,5"]),
        ("x,n\n03/02/2020,1\n", "on line 2.*day_first=", {"day_first": True}, DAYS[1:2]),
        ("x,n\n31-Jan-20,1\n", "1969 to 2068", {"types": {"x": "date"}}, DAYS[:1]),
        ("x,n\n1,1\n\n?,2\n3,3\n", r"'x' has '\?' on line 4", {"na": "?"}, [1, None, 3]),
        ("x,n\na,1,5\nb,2,6\n", "row names", {"row_names": True}, [1, 2]),
        (
            "x\n90071992547409920\n90071992547409921\n",
            "cannot be told apart",
            {"types": {"x": "text"}},
            ["90071992547409920", "90071992547409921"],
        ),
        ("x\nПривет\n".encode("cp1251"), "Windows-1252", {"encoding": "cp1251"}, ["Привет"]),
    ],
)
def test_doubts_are_told_and_options_settle_them(text, message, options, settled):
    with pytest.warns(LmkitWarning, match=message):
        read(text)
    assert cells(read(text, **options))["x"] == settled


@pytest.mark.parametrize(
    ("text", "message", "expected"),
    [
        ("x,x\n1,2\n", "line 1 repeats 'x'", {"x": [1], "x.1": [2]}),
        ("x,g\n1,a\nx,g\n2,b\n", "line 3 repeats the header", {"x": [1, 2], "g": ["a", "b"]}),
        ("g\nMale\nmale\n", "'Male' and 'male'", {"g": ["Male", "male"]}),
        ("1.5,2\n3,4\n", "header=False", {"1.5": [3], "2": [4]}),
        ("g,x\na,1\nTotal,1\n", "line 3, is labelled 'Total'", {"g": ["a", "Total"], "x": [1, 1]}),
    ],
)
def test_other_warnings(text, message, expected):
    with pytest.warns(LmkitWarning, match=message):
        assert cells(read(text)) == expected


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("1,2\n3,4\n", {"header": False}, {"V1": [1, 3], "V2": [2, 4]}),
        ("a,b\nc,d\n1,2\n", {"skip": 1}, {"c": [1], "d": [2]}),
        ("a:b\n1:2\n", {"separator": ":"}, {"a": [1], "b": [2]}),
        ("a,b\n'x,y',2\n", {"quote": "'"}, {"a": ["x,y"], "b": [2]}),
        ('a,b\n"x,2\n', {"quote": ""}, {"a": ['"x'], "b": [2]}),
        ("a,b\n%x,1\ny,2\n", {"comment": "%"}, {"a": ["y"], "b": [2]}),
        ("a,b\n1,2\n3\n", {"ragged": "fill"}, {"a": [1, 3], "b": [2, None]}),
        ("a,b\n1,2\n3\n4,5\n6,7,8\n", {"ragged": "skip"}, {"a": [1, 4], "b": [2, 5]}),
        ("a,b\nNA,-99\nDE,1\n", {"na": [-99]}, {"a": ["NA", "DE"], "b": [None, 1]}),
        ("a,b\n007,F\n", {"types": {"a": "text", "b": "text"}}, {"a": ["007"], "b": ["F"]}),
        ("a\nTrue\nfalse\n", {"types": {"a": "logical"}}, {"a": [True, False]}),
        ("a,b\n1 234,1\n", {"thousands": ""}, {"a": ["1 234"], "b": [1]}),
        ("a,b\nr,1\n", {"row_names": True}, {"b": [1]}),
    ],
)
def test_options(text, options, expected):
    assert cells(read(text, **options)) == expected
    assert cells(streamed(opened(text), **options)) == expected


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ('y,x\n1,"a\nb"\n\n3\n', {}, "Line 5 .* stops before 'x'"),
        ("y,x\n1,2\n3,4\n5,6,7\n", {}, "Line 4 .* goes on after 'x'"),
        ('y,x\n1,a\n2,"b\n3,c\n', {}, "line 3 .* never closed"),
        ("y,x\n1,2\n2,b\n", {"types": {"x": "number"}}, "'x' has 'b' on line 3"),
        ("y,x\n1,2\n", {"types": {"xx": "text"}}, "Did you mean 'x'"),
        ("g\né\n".encode() + b"\xe9\n", {}, "Line 3 .* not UTF-8"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", {}, "not text"),
        ('[{"a": 1, "b": 2}]', {}, "JSON"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], {}, "cannot be read"),
        (zipped(a="", b=""), {}, "archive of 'a' and 'b'"),
        (b"\xd0\xcf\x11\xe0", {}, "cannot be read as a workbook"),
        (" \n\n", {}, "is empty"),
    ],
)
def test_refusals(content, options, message):
    with pytest.raises(DataError, match=message):
        read(content, **options)


@pytest.mark.parametrize(
    "options",
    [
        {"separator": "ab"},
        {"encoding": "klingon"},
        {"skip": -1},
        {"types": {"y": "float"}},
        {"types": "text"},
        {"decimal": ",", "thousands": ","},
        {"sheet": 0},
        {"seperator": ";"},
    ],
)
def test_bad_options(options):
    with pytest.raises(LmkitError):
        streamed(opened(CLEAN), **options)


def test_a_text_file_is_read_and_left_open():
    file = io.StringIO(CLEAN)
    table = read_table(file)
    assert cells(table) == EXPECTED
    assert not file.closed
    table.loc[0, "y"] = 0  # the table is the user's to edit
