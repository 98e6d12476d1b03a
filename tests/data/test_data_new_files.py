"""New data is read with what the model knows, and equal values match whatever their dtype."""

import datetime
import decimal

import numpy as np
import pandas as pd
import pytest
from support import assert_close

import lmkit
from lmkit import DataError, LmkitWarning, lm, read_table, scan

# A fitting file, a new file that alone would be read otherwise or not at all, and its predictions.
FILES = {
    "codes": ("g,y\n01,1\n02,2\nA3,4\n01,3\n02,6\nA3,8\n", "G,id\n01,a\n02,b\n", [2, 4]),
    "letters": ("g,y\nF,1\nM,2\nF,3\nM,6\n", "g,id\nF,a\n", [2]),
    "comma": ("x;y\n1,5;3,1\n1,5;2,9\n2,5;5,1\n2,5;4,9\n", "x;id\n1,250;a\n", [2.5]),
    "thousands": ("x;y\n1,5;3,1\n1,5;2,9\n2,5;5,1\n2,5;4,9\n", "x;id\n1.250;a\n", [2500]),
    "own mark": ("x;y\n1,5;3,1\n1,5;2,9\n2,5;5,1\n2,5;4,9\n", "x,id\n1.250,a\n", [2.5]),
    "point": ("x;y\n1.5;3.1\n1.5;2.9\n2.5;5.1\n2.5;4.9\n", "x;id\n1.250;a\n", [2.5]),
    "day": ("t,y\n31/01/2024,0\n02/02/2024,1\n02/02/2024,3\n", "t,id\n01/02/2024,a\n", [1]),
    "month": ("t,y\n01/31/2024,0\n02/02/2024,1\n02/02/2024,3\n", "t,id\n02/01/2024,a\n", [1]),
}


@pytest.mark.parametrize("case", FILES)
@pytest.mark.parametrize("entrance", [str, read_table, scan])
def test_a_new_file_is_read_as_the_old_one_was(case, entrance, tmp_path):
    old, new, saved = (tmp_path / name for name in ("old.csv", "new.csv", "model.json"))
    old.write_text(FILES[case][0])
    new.write_text(FILES[case][1])
    fit = lm("y ~ .", entrance(old))
    fit.save(saved)
    for model in (fit, lmkit.load(saved)):
        assert_close(model.predict(new), FILES[case][2])
        assert_close(model.predict(scan(new)).collect(), FILES[case][2])


DAYS = pd.date_range("2023-05-01", periods=3, freq="MS")
EQUAL = {
    "dates": [
        DAYS,
        DAYS.to_period("M"),
        DAYS.tz_localize("UTC"),
        DAYS.tz_localize("UTC").tz_convert("Asia/Tokyo"),
        [datetime.date(2023, month, 1) for month in (5, 6, 7)],
    ],
    "numbers": [
        [0.1, 2.0, 100000.0],
        np.float32([0.1, 2, 100000]),
        np.float32([0.1, 2, 100000]).astype(float),
        list(map(decimal.Decimal, ["0.10", "2.00", "100000"])),
        pd.to_timedelta([0.1, 2, 100000], "D"),
    ],
    "truths": [[False, True], [0, 1], [0.0, 1.0]],
}


@pytest.mark.parametrize("kind", EQUAL)
@pytest.mark.parametrize("declared", [True, False])
def test_equal_values_match(kind, declared, tmp_path):
    for old in EQUAL[kind]:
        column, means = pd.Series(old).repeat(2), np.arange(len(old)) ** 2
        table = pd.DataFrame({"g": column, "y": means.repeat(2) + [-1, 1] * len(old)})
        fit = (
            lm("y ~ g", table.astype({"g": "category"})) if declared else lm("y ~ factor(g)", table)
        )
        fit.save(tmp_path / "model.json")
        loaded = lmkit.load(tmp_path / "model.json")
        for new in map(pd.Series, EQUAL[kind]):
            assert_close(fit.predict({"g": new}), means)
            assert_close(loaded.predict({"g": new.astype("category")}), means)


def test_text_that_only_looks_equal_does_not_match():
    with pytest.raises(DataError, match="level '01'"):
        lm("y ~ g", {"g": ["1", "2"] * 2, "y": [1, 2, 4, 8]}).predict({"g": ["01"]})


def test_bs_warns_beyond_its_boundary_knots(auto):
    fit = lm("city_distance ~ bs(hp, df = 6)", auto)
    with pytest.warns(LmkitWarning, match="between 48 and 288, but the new data has 10") as said:
        fit.predict({"hp": [10] * 40_000})
    assert len(said) == 1
    assert np.isfinite(fit.predict(auto)).all() and lmkit.cross_validate(fit).error > 0
