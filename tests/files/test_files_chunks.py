"""Chunks hold what read_table gives, wherever the blocks of the file happen to end."""

import gzip
import io
import pickle
import sys
import threading
import warnings

import pandas as pd
import pytest
from files_support import Pipe, cells, opened, read, small_blocks, streamed

from lmkit import DataError, LmkitWarning
from lmkit.data.files import open_file


@pytest.fixture(autouse=True)
def _small():
    with small_blocks():
        yield


def changing(early, late, separator=","):
    rows = [f"{row}{separator}{cell}\n" for row, cell in enumerate([early] * 150 + [late] * 30)]
    return f"n{separator}x\n" + "".join(rows)


@pytest.mark.parametrize("rows", [None, 7, 1000])
@pytest.mark.parametrize("source", [opened, Pipe])
@pytest.mark.parametrize(
    ("early", "late", "separator", "value"),
    [
        ("1", "2.5", ",", 2.5),
        ("1", "2,5", ";", 2.5),
        ("1.5", '"1,234.5"', ",", 1234.5),
        ("1", " NA ", ",", None),
        ("", "2.5", ",", 2.5),
        ("", "a", ",", "a"),
        ("NA", "TRUE", ",", True),
        ("", "2020-01-31", ",", pd.Timestamp("2020-01-31")),
        ("01/01/2020", "31/01/2020", ",", pd.Timestamp("2020-01-31")),
        ("a", "1", ",", "1"),
        ("a", '"b\nc ""d"""', ",", 'b\nc "d"'),
    ],
)
def test_a_column_that_changes(early, late, separator, value, source, rows):
    text = changing(early, late, separator)
    whole = cells(read(text))
    assert whole["x"][150:] == [value] * 30
    table = streamed(source(text), rows=rows)
    assert cells(table) == whole
    assert list(table.index) == list(range(180))


@pytest.mark.parametrize(
    ("early", "late", "message", "options"),
    [
        ("1", "?", r"'x' has '\?' on line 152, among numbers.*na=", {"na": "?"}),
        ("F", "M", "'x' has 'M' on line 152.*types=", {"types": {"x": "text"}}),
        ("1", '"1,234"', "'x' has '1,234' on line 152.*decimal=", {"decimal": "."}),
        ("01/02/2020", "13/02/2020", "on line 2.*day_first=", {"day_first": True}),
    ],
)
def test_what_the_head_cannot_settle_is_refused(early, late, message, options):
    text = changing(early, late)
    with pytest.raises(DataError, match=message):
        streamed(opened(text))
    assert len(streamed(opened(text), ["n"])) == 180
    assert cells(streamed(opened(text), **options)) == cells(read(text, **options))


def test_a_stray_cell_far_down_is_found_in_a_whole_table():
    with pytest.warns(LmkitWarning, match=r"'x' has '\?' on line 182"):
        assert read(changing("1", "2.50") + "0,?\n")["x"][170] == "2.50"


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends_across_blocks(encoding, end):
    content = gzip.compress(changing("a", "é€").replace("\n", end).encode(encoding))
    assert list(streamed(Pipe(content))["x"]) == ["a"] * 150 + ["é€"] * 30
    with pytest.raises(DataError, match="Line 182 "):
        streamed(opened((changing("a", "é") + "1\n").replace("\n", end).encode(encoding)))


def test_sizes_types_and_progress(tmp_path):
    path = tmp_path / "table.csv.gz"
    path.write_bytes(gzip.compress(changing("", "a").encode()))
    file, steps = pickle.loads(pickle.dumps(open_file(path))), []
    chunks = list(file.chunks(["x", "n"], 50, steps.append))
    assert [len(chunk) for chunk in chunks] == [50, 50, 50, 30]
    assert {(chunk["x"].dtype.storage, chunk["n"].dtype.kind) for chunk in chunks} == {
        ("pyarrow", "f")
    }
    assert sum(steps) == file.size == path.stat().st_size
    assert sum(map(len, file.chunks([]))) == 180
    assert not file.once


def test_memory_allows_for_compression():
    text = "a,b\n" + "".join(f"{row * 7919 % 10007},{row}\n" for row in range(100_000))
    with small_blocks(1 << 18, 1 << 18):
        assert 0.5 < open_file(opened(gzip.compress(text.encode()))).loaded_size() / 1.6e6 < 2


def test_a_warning_is_given_once():
    file = open_file(opened(changing("a", "A") + "n,x\n"))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert [sum(map(len, file.chunks(["x"]))) for _ in range(2)] == [180, 180]
    assert len(caught) == len(file.warnings) == 2


def test_standard_input_is_read_once_and_as_needed(monkeypatch):
    pipe = Pipe("n,x\n" + "1,2\n" * 100_000)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BufferedReader(pipe)))
    file = open_file("-")
    assert (file.once, file.size, file.loaded_size(), file.names) == (True, None, 0, ["n", "x"])
    chunks = file.chunks(["x"])
    next(chunks)
    chunks.close()
    assert pipe.inner.tell() < 10_000
    assert not [one for one in threading.enumerate() if one.name.startswith("lmkit-reader")]
    with pytest.raises(DataError, match="only once"):
        next(file.chunks(["x"]))


def test_a_file_that_changes_is_refused(tmp_path):
    path = tmp_path / "table.csv"
    path.write_text("x\n1\n")
    file = open_file(path)
    path.write_text("x\n1\n2\n")
    with pytest.raises(DataError, match="has changed"):
        list(file.chunks(["x"]))
