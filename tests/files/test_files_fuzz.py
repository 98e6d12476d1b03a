"""Any bytes give a table or an LmkitError, and chunks never disagree with the table."""

import contextlib
import csv
import io

import pytest
from files_support import cells, opened, read, small_blocks, streamed
from hypothesis import given
from hypothesis import strategies as st

from lmkit import LmkitError

pytestmark = pytest.mark.filterwarnings("ignore::lmkit.LmkitWarning")

VALUES = ["1", "-2.5", "1,5", "1.234", "", "NA", "n/a", "a", "é", "T", "01/02/2020", "13/02/2020"]
TOKENS = [*VALUES, *',,,;\t|  ""\'#\n\n\n\r\\\0\ufeff', "sep=", "x,y\n", "1,2\n"]


def agree(content):
    with small_blocks(64, 16), contextlib.suppress(LmkitError):
        table = read(content)
        for names in (None, list(table)[-1:]):
            chunks = streamed(opened(content), names, rows=3)
            assert cells(chunks) == cells(table[list(chunks)])


@given(st.lists(st.sampled_from(TOKENS), max_size=80), st.sampled_from(["utf-8", "utf-16"]))
def test_scraps_of_text(tokens, encoding):
    agree("".join(tokens).encode(encoding))


@given(st.sampled_from([b"", b"\x1f\x8b", b"PAR1\x15", b"PK\3\4", b"<stata_dta>"]), st.binary())
def test_any_bytes(start, rest):
    agree(start + rest)


@given(st.lists(st.tuples(st.sampled_from(VALUES), st.integers(1, 25)), min_size=1, max_size=3))
def test_runs_of_cells(runs):
    agree("n;x\n" + "".join(f"1;{cell}\n" * count for cell, count in runs))


@given(
    st.lists(st.tuples(st.floats(allow_nan=False), st.text('ab,;"\n\t #')), min_size=1),
    st.sampled_from(",;\t"),
)
def test_what_the_csv_module_writes_is_read_back(rows, separator):
    rows = [(number, f"<{text}>") for number, text in rows]
    csv.writer(text := io.StringIO(), delimiter=separator).writerows([("y", "g"), *rows])
    with small_blocks():
        table = read(text.getvalue(), decimal=".")
    assert cells(table) == dict(zip("yg", map(list, zip(*rows))))
