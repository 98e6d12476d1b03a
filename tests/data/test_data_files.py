"""A file is read rightly, or else refused or warned of."""

import pytest
from data_support import assert_as_r
from support import REFERENCE

from lmkit import DataError, LmkitWarning, datasets, lm

TEXT = (REFERENCE / "data_table.csv").read_text(encoding="utf-8")


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8"):
        path = tmp_path / "täble (1).CSV"
        path.write_bytes(text.encode(encoding))
        return path

    return save


@pytest.mark.parametrize(
    "text",
    [TEXT, "\ufeff" + TEXT, TEXT.replace("\n", "\r\n"), TEXT.replace("\n", "\r"), TEXT + "\n\n"],
    ids=["plain", "byte-order mark", "CRLF", "CR", "blank lines"],
)
def test_files_that_are_read(saved, text):
    for name in ("x", "z", "g", "b", "day"):
        assert_as_r(lm(f"y ~ {name}", saved(text)), name)


def test_a_european_spreadsheet_gives_the_same_fit(saved):
    path = saved("Survey\r\n" + TEXT.replace(",", ";").replace(".", ","), "utf-16")
    for name in ("x", "z", "g", "b", "day"):
        assert_as_r(lm(f"y ~ {name}", path), name)


def test_na_and_empty_cells_are_missing(saved):
    fit = lm("y ~ g", saved("y,g\n1,a\nNA,a\n,b\n3,\n4,NA\n5,b\n7,b\nNaN,a\n"))
    assert list(fit.fitted.index) == [0, 5, 6]


@pytest.mark.parametrize(
    ("text", "encoding", "message"),
    [
        ("", "utf-8", "is empty"),
        ("y,x\n", "utf-8", "no rows"),
        ("y,x\n1,2\n3\n", "utf-16", "Line 3 .* stops before 'x'"),
        ('y,x\n1,2\n3,"4\n5,6\n', "utf-8", "line 3 .* never closed"),
    ],
)
def test_files_that_are_refused(saved, text, encoding, message):
    with pytest.raises(DataError, match=message) as caught:
        lm("y ~ x", saved(text, encoding))
    assert str(caught.value).isprintable()


@pytest.mark.parametrize(
    "path",
    ["absent.csv", "~nobody-at-all/a.csv", "y,x\n" * 500, "a\0b"],
    ids=lambda path: str(len(path)),
)
def test_paths_to_nothing(path):
    with pytest.raises(DataError, match="There is no file"):
        lm("y ~ x", path)


def test_a_folder(tmp_path):
    with pytest.raises(DataError, match="has no files"):
        lm("y ~ x", tmp_path)


def test_a_stray_quote_that_swallows_rows_is_warned_of(saved):
    path = saved('y,x,note\n1,1,a\n2,3,a\n4,2,"b\n7,4,b\n8,5,"c\n')
    with pytest.warns(LmkitWarning, match="line 4 runs over 3 lines") as caught:
        lm("y ~ x", path)
    assert caught[0].filename == __file__


def test_a_cell_may_hold_several_lines(saved):
    assert lm("y ~ x", saved('y,x,note\n1,1,a\n2,3,"one, two\nthree"\n4,2,b\n')).nobs == 3


def test_a_column_without_a_name_is_called_x(saved):
    with pytest.warns(LmkitWarning, match="takes in 'X.1'"):
        fit = lm("y ~ .", saved(",X,y\n1,4,1\n2,3,5\n3,9,2\n4,1,7\n"))
    assert list(fit.coef.index) == ["(Intercept)", "X.1", "X"]


def test_bundled_tables():
    shapes = {name: datasets.load(name).shape for name in datasets.names()}
    assert shapes == {
        "auto": (203, 18),
        "cement": (13, 5),
        "heart": (462, 10),
        "phones": (24, 2),
        "articles": (915, 6),
        "sleep": (180, 3),
        "motorcycle": (133, 2),
    }
