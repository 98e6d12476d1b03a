"""Files, chunks and sums that would each mean something else if they were read alone."""

import numpy as np
import pandas as pd
import pytest
from support import assert_close

from lmkit import DataError, lm, scan, sums

TABLE = pd.DataFrame({"y": [1.0, 3, 2, 7, 4, 9, 5, 6], "k": [1, 2, 3, 1, 2, 3, 1, 2]})
FIRST, LATER = TABLE[:4], TABLE[4:]


def written(folder, *texts):
    for number, text in enumerate(texts):
        (folder / f"{number}.csv").write_text(text)
    return scan(folder / "*.csv")


@pytest.mark.parametrize("level", ["F", "01", "1.10", "true", "13/01/2020", "n/a"])
def test_a_later_file_keeps_text_as_text(level, tmp_path):
    later = f"y;G\n4;{level}\n6;{level}\n"
    source = written(tmp_path, f"y;g\n1;zero\n3;zero\n2;{level}\n", "y;g\n5;\n", later)
    assert lm("y ~ 0 + g", source).coef.to_dict() == pytest.approx({f"g{level}": 4, "gzero": 2})


@pytest.mark.parametrize(
    ("first", "later", "values"),
    [
        ("y\tx\n1\t1,5\n2\t2,25\n", "y\tx\n4\t1.250\n", [1.5, 2.25, 1250]),
        ("y;x\n1;13/01/1970\n2;14/01/1970\n", "y;x\n4;01/02/1970\n", [12, 13, 31]),
        ("y;x\n1.5;1.5\n2;2.25\n", "y;x\n4,5;1,250\n", [1.5, 2.25, 1.25]),
    ],
    ids=["decimal mark", "order of dates", "a file that shows its own mark"],
)
def test_an_earlier_file_settles_a_doubt(first, later, values, tmp_path):
    fit = lm("y ~ x", written(tmp_path, first, later))
    assert_close(fit.model_matrix().collect()["x"], values)


@pytest.mark.parametrize(("text", "value"), [("01", 1), ("1.50", 1.5), ("true", True)])
def test_a_chunk_whose_text_was_taken_for_values(text, value):
    tables = [FIRST.assign(k=["a", text] * 2), LATER.assign(k=value)]
    with pytest.raises(DataError, match=f"'k' has the text '{text}' in one chunk"):
        lm("y ~ k", scan(tables))


def test_values_that_are_spelt_as_the_text_was():
    fit = lm("y ~ 0 + k", scan([FIRST.assign(k=["a", "1"] * 2), LATER.assign(k=[1, 2] * 2)]))
    assert fit.coef.to_dict() == pytest.approx({"k1": 4.75, "k2": 7.5, "ka": 1.5})


@pytest.mark.parametrize("dtype", ["category", str, bool, "datetime64[s]"])
def test_sums_of_columns_of_different_kinds(dtype):
    parts = sums("y ~ k", FIRST), sums("y ~ k", LATER.astype({"k": dtype}))
    for one, other in (parts, parts[::-1]):
        with pytest.raises(DataError, match=r"'k' holds .* in one part"):
            one + other


def test_a_function_whose_columns_change_with_the_chunk():
    def widening(k):
        return np.column_stack([k**power for power in range(1, 2 + (len(k) == 1))])

    with pytest.raises(DataError, match="in one part"):
        lm("y ~ f(k)", scan(TABLE, chunk_rows=7), env={"f": widening})


def test_sums_of_different_functions():
    first, same = (sums("y ~ f(k)", part, env={"f": lambda k: k}) for part in (FIRST, LATER))
    assert (first + same).x_sum["f(k)"] == pytest.approx(15)
    with pytest.raises(DataError, match="env"):
        first + sums("y ~ f(k)", LATER, env={"f": np.exp})


def test_sums_that_start_with_a_blank_part():
    total = sums("y ~ k", FIRST.assign(k=np.nan)) + sums("y ~ k", LATER.assign(k=list("abab")))
    assert_close(lm("y ~ k", total).predict({"k": ["a", "b"]}), [4.5, 7.5])
    with pytest.raises(DataError, match="'k' lacks 4"):
        lm("y ~ k", total, missing="raise")
