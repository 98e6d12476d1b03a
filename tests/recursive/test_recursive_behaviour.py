import copy
import pickle

import mpmath
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import assert_close, table_called

from lmkit import DataError, FitError, LmkitError, LmkitWarning, RankWarning, lm, rls

TABLE = table_called("robust_table")


@settings(max_examples=20)
@given(st.integers(0, 1000), st.sampled_from([1, 0.99, 0.8]), st.sampled_from([0.01, 1, 100]))
def test_a_prior_follows_the_textbook_recursion(seed, forgetting, prior):
    x, z, y = np.random.default_rng(seed).normal(1, size=(3, 150))
    history = (
        model := rls("y ~ x + z", {"x": x, "y": y, "z": z}, forgetting=forgetting, prior=prior)
    ).history()
    v, coef, deviance, steps = prior * np.eye(3), np.zeros(3), 0.0, []
    for row, value in zip(np.column_stack([np.ones(150), x, z]), y):
        v = (v + v.T) / 2 / forgetting
        variance, error = 1 + row @ v @ row, value - row @ coef
        coef, v = coef + v @ row * error / variance, v - np.outer(v @ row, v @ row) / variance
        deviance = forgetting * deviance + error**2 / variance
        steps.append([*coef, deviance, error / np.sqrt(variance), *v.diagonal()])
    steps = np.array(steps)
    assert_close(history["coef"], steps[:, :3], 1e-8)
    assert_close(history["deviance"], steps[:, 3], 1e-8)
    assert_close(model.recursive_residuals, steps[:, 4], 1e-8)
    assert_close(
        (history["se"] ** 2).div(history["sigma_squared"], axis=0)[3:], steps[3:, 5:], 1e-8
    )
    assert_close(model.coef, coef, 1e-8)


def test_timestamps_keep_their_digits_over_many_rows():
    # Within each group of four the errors are orthogonal to any line, so the fit is known exactly.
    time = 1.7e9 + np.arange(1_000_000)
    table = pd.DataFrame({"time": time, "y": 3 + time / 4 + np.tile([1, -1, -1, 1], 250_000)})
    model = rls("y ~ time", table[:1], keep_history=False)
    for first in range(1, len(table), 3001):
        model.add(table[first : first + 3001])
    assert_close(model.coef["time"], 0.25, 1e-13)
    assert_close(model.deviance, 1e6, 1e-9)
    with pytest.raises(LmkitError, match="keep_history"):
        model.history()


def test_a_level_that_has_faded_keeps_its_coefficient():
    generator = np.random.default_rng(2)
    table = pd.DataFrame({"g": ["b"] * 6 + ["a"] * 594, "y": generator.normal(size=600)})
    model = rls("y ~ g", table[:8], forgetting=0.8)
    model.add(table[8:])
    weights = [mpmath.mpf("0.8") ** (599 - row) for row in range(600)]
    a, b = (mpmath.fdot(weights[s], table.y[s]) / sum(weights[s]) for s in (np.s_[6:], np.s_[:6]))
    assert_close(model.coef, [a, b - a])
    assert_close(model.history()["coef"].iloc[-1], [a, b - a])


def test_a_start_of_too_low_rank_recovers():
    table = TABLE.assign(z=TABLE.z.where(TABLE.index >= 30, 2 * TABLE.x))
    with pytest.warns(RankWarning, match="'z'"):
        model = rls("y ~ x + z", table[:10])
    model.add(table[10:])
    assert model.history()["coef"]["z"].first_valid_index() == 30
    assert TABLE.index.difference(model.recursive_residuals.index).tolist() == [0, 1, 30]
    assert_close(model.coef, lm("y ~ x + z", table).coef)
    assert_close(model.f_test.p_value, lm("y ~ x + z", table).f_test.p_value)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"g": ["a", "new"]}, DataError, "'new' in row 51.*Categorical"),
        ({"x": [1, np.inf]}, DataError, "infinite in row 51"),
        ({"x": ["p", "q"]}, DataError, "fitted with numbers"),
        ({"y": ["p", "q"]}, DataError, "fitted with numbers"),
        ({"w": [1, -1]}, DataError, "negative"),
        ({"x": [1, np.nan]}, DataError, "missing values in 'x'"),
        ({"x": [1.7e308, -1.7e308]}, FitError, "too extreme"),
    ],
)
def test_a_refused_addition_changes_nothing(change, error, message):
    model = rls("y ~ x + g", TABLE[:50], weights="w", missing="raise")
    with pytest.raises(error, match=message):
        model.add(TABLE[50:52].assign(**change))
    model.add(TABLE[50:])
    assert_close(model.coef, lm("y ~ x + g", TABLE, weights="w").coef)
    assert model.history().index.equals(TABLE.index)


def test_gaps_are_dropped_and_counted():
    model = rls("y ~ gappy + g", TABLE[:20].to_dict("list"))
    model.add({"y": 1, "gappy": None, "g": None})
    model.add(TABLE[:0])
    model.add({"y": 1, "gappy": 2, "g": "a"})
    model.add(TABLE.iloc[60])
    assert (model.nobs, model.dropped) == (21, 2)
    assert model.history().index[-3:].tolist() == [19, 21, 60]
    assert "2 observations deleted" in str(model.summary())


def test_weights_and_offsets_given_as_arrays_must_be_given_again():
    model = rls("y ~ x", TABLE[:30], weights=TABLE.w[:30], offset=TABLE.z[:30])
    with pytest.raises(DataError, match="Pass weights= to add"):
        model.add(TABLE[30:])
    with pytest.raises(DataError, match="Pass offset= to add"):
        model.add(TABLE[30:], weights="w")
    model.add(TABLE[30:], weights=TABLE.w, offset="z")
    assert_close(model.se, lm("y ~ x", TABLE, weights="w", offset="z").se)


def test_results_and_copies_stand_apart_from_the_model():
    model = rls("y ~ x + g", TABLE[:30].astype({"g": "category"}))
    result, twins = model.result(), [copy.copy(model), pickle.loads(pickle.dumps(model))]
    text = str(result.summary())
    model.add(TABLE[30:])
    assert str(pickle.loads(pickle.dumps(result)).summary()) == text != str(model.summary())
    for twin in twins:
        assert len(twin.history()) == 30
        twin.add(TABLE[30:])
        assert_close(twin.history(), model.history())


def test_the_first_rows_never_pass_for_all():
    result = rls("y ~ x", TABLE).result()
    reads = [lambda: result.fitted, lambda: result.residuals]
    for read in (*reads, result.predict, result.model_matrix, result.update):
        with pytest.raises(LmkitError, match="does not keep"):
            read()


def test_a_column_that_stops_varying_under_forgetting_is_warned_of():
    model = rls("y ~ z", TABLE, forgetting=0.5)
    model.add(TABLE.assign(z=20.0))
    with pytest.warns(LmkitWarning, match="aliased|collinear"):
        model.coef_table()


@pytest.mark.parametrize("options", [{"forgetting": 0}, {"forgetting": 1.1}, {"prior": 0}])
def test_bad_options_are_refused(options):
    with pytest.raises(LmkitError, match=next(iter(options))):
        rls("y ~ x", TABLE, **options)


def test_what_the_reader_doubted_is_repeated_under_the_summary(tmp_path):
    path = tmp_path / "days.csv"
    path.write_text("day,y\n1/25/20,2\n1/26/20,3.5\n1/27/20,3\n1/29/20,6\n")
    with pytest.warns(LmkitWarning, match="1969 to 2068") as given:
        model = rls("y ~ day", path)
    assert model.summary().notes == [str(given[0].message)]
