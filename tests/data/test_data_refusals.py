"""Bad input is refused or warned of, with its cause and a remedy."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from data_support import repeated, sample

from lmkit import DataError, FormulaError, LmkitError, LmkitWarning, datasets, glm, lm

each_fitter = pytest.mark.parametrize("fitter", [lm, glm])
TABLE = sample()


def with_first(name, value):
    return TABLE.assign(**{name: pd.Series([value, *TABLE[name][1:]], dtype=object)})


@each_fitter
@pytest.mark.parametrize(
    ("data", "message"),
    [
        (TABLE[:0], "no rows. Check"),
        (TABLE.assign(x=np.nan), "No rows are left.*'x' lacks 48"),
        (with_first("x", np.inf), "'x' is infinite in row 0. Correct"),
        (with_first("y", -np.inf), "'y' is infinite in row 0"),
        (with_first("x", "?"), r"'x' mixes.*'\?' \(row 0\).*to_numeric"),
        (with_first("x", 10**400), "'x' has a number too large"),
        (TABLE.assign(x=1j), "'x' holds values of type complex.*Convert"),
        (TABLE.assign(x="same"), "'x' has only the level 'same'"),
        (TABLE.assign(y=TABLE["g"]), "response 'y' is text"),
        (TABLE[["y", "x", "x"]], "2 columns called 'x'. Rename"),
        ({"y": [1, 2, 3], "x": [1, 2]}, "'y' has 3 values, 'x' has 2"),
        ({"y": TABLE["y"], "x": TABLE["x"][::-1]}, "different indexes"),
        ({"y": [1, 2], "x": np.ones((2, 2, 2))}, "'x' must be one column"),
        ({"y": [1, 2], "x": frozenset([1, 2])}, "'x' must hold one value for each row"),
        (TABLE.to_dict("records"), "not list. pd.DataFrame"),
        (TABLE.iloc[0], r"not Series.*iloc\[\[0\]\]"),
        (None, "not NoneType"),
        (pl.from_pandas(TABLE).lazy(), "collect"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_tables(fitter, data, message):
    with pytest.raises(DataError, match=message):
        fitter("y ~ x", data)


@each_fitter
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"weights": "-w"}, "must not be negative, but row 0"),
        ({"weights": "0 * w"}, "all zero"),
        ({"weights": "ww"}, "Did you mean 'w'"),
        ({"weights": "g"}, "weights 'g' must be one column of numbers"),
        ({"weights": TABLE["day"]}, "weights must be one column of numbers"),
        ({"weights": [1, 2]}, "2 values, but the table has 48 rows"),
        ({"weights": 2}, "one value for each row"),
        ({"weights": [np.inf] * 48}, "infinite in row 0. Correct"),
        ({"offset": TABLE[["z"]]}, "'offset' must be one column"),
        ({"offset": "log(0 * w)"}, "infinite in row 0. The log of zero"),
        ({"subset": [0, 1, 2]}, "true or false.*row numbers"),
        ({"subset": "x"}, "true or false"),
        ({"subset": "x < 0"}, "selects no rows"),
        ({"missing": "drop"}, "'omit' or 'raise'"),
        ({"contrasts": "sum"}, "must be a dict"),
        ({"contrasts": {"x": "sum"}}, "'x', which is not a factor"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_arguments(fitter, arguments, message):
    with pytest.raises(LmkitError, match=message):
        fitter("y ~ x", TABLE, **arguments)


@pytest.mark.parametrize(
    ("formula", "message"),
    [("y ~ dya", "Did you mean 'day'"), ("y ~ x + * z", r"\n +\^"), ("~ x", "no response")],
)
def test_bad_formulas(formula, message):
    with pytest.raises(FormulaError, match=message):
        lm(formula, TABLE)


def test_unknown_names_get_the_nearest():
    with pytest.raises(LmkitError, match="Did you mean 'auto'"):
        datasets.load("Auto")
    with pytest.raises(LmkitError, match="Did you mean 'data'"):
        lm("y ~ x", TABLE).update(dat=TABLE)


def test_an_infinity_is_found_in_the_last_block():
    table = repeated(TABLE, 2_700)
    table.loc[129_599, "x"] = 0
    with pytest.raises(DataError, match=r"'log\(x\)' is infinite in row 129599"):
        lm("y ~ log(x)", table)


@each_fitter
@pytest.mark.parametrize("copies", [1, 2_700])
def test_undefined_values_are_warned_of_at_the_users_line(fitter, copies):
    table = repeated(TABLE, copies)
    message = f"undefined \\(NaN\\) in {(table['z'] < 0).sum():,} rows"
    with pytest.warns(LmkitWarning, match=message) as caught:
        fit = fitter("y ~ sqrt(z)", table)
        fit.update()
        fit.predict(table)
    assert [warning.filename for warning in caught] == [__file__] * 3
    assert "undefined" in str(fit.summary())


def with_levels(levels):
    return TABLE.assign(g=np.resize(levels, len(TABLE)))


@pytest.mark.parametrize(
    ("levels", "message"),
    [
        ([*map(str, range(12)), "l3"], "numbers except 'l3'"),
        (["4", "6", "8", "?"], r"numbers except '\?'"),
        (["4", "6", "#DIV/0!", "n/a"], "numbers except '#DIV/0!' and 'n/a'"),
        ([f"{number}.5" for number in range(12)], "all of them are numbers"),
        *(
            (["7", "8", odd], "look like numbers")
            for odd in ("1,200", "1,5", "1 200", "$5", "5%", "(3)", "−2", "2-")
        ),
        *(
            ([form.format(day) for day in range(10, 22)], "look like dates")
            for form in ("2020-01-{}", "{}/01/2020", "{}.01.2020", "{} Jan 2020")
        ),
        (["a", "b", "a "], "'a ', which differs from 'a' only by spaces"),
        (["a", "b", " NA"], "differs from a missing value"),
    ],
)
def test_text_that_was_probably_misread(levels, message):
    with pytest.warns(LmkitWarning, match=message):
        lm("y ~ g", with_levels(levels))
    lm("y ~ factor(g)", with_levels(levels))
    lm("y ~ g", with_levels(levels).astype({"g": "category"}))


@pytest.mark.parametrize(
    "levels",
    [
        ["1", "2", "3+"],
        ["2", "4", "more"],
        ["0.5", "1", "2"],
        ["18-24", "25-34", "35-44"],
        ["(0,5]", "(5,10]"],
        [" a", " b"],
        [str(year) for year in range(2000, 2020)],
    ],
)
def test_ordinary_labels_are_not_warned_of(levels):
    assert lm("y ~ g", with_levels(levels)).rank == len(levels)
