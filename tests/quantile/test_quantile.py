"""Quantile regression against quantreg, against every vertex, and against HiGHS."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy.optimize import linprog
from support import assert_close, reference, table_called

import lmkit
from lmkit import lad, rq
from lmkit.errors import LmkitError, LmkitWarning, RankWarning
from lmkit.fitting.least_squares.backends import Backend
from lmkit.fitting.least_squares.solve import least_squares
from lmkit.fitting.quantile.interior_point import near_optimum
from lmkit.fitting.quantile.problem import _by_reweighting

may_tie = pytest.mark.filterwarnings("ignore:The solution is not unique")


@pytest.fixture
def table():
    return table_called("quantile_table")


def loss(residuals, tau):
    return np.maximum(tau * residuals, (tau - 1) * residuals).sum(axis=-1)


def least_loss(x, y, tau):
    """The value of the dual programme."""
    return -linprog(-y, A_eq=x.T, b_eq=np.zeros(x.shape[1]), bounds=(tau - 1, tau)).fun


@pytest.mark.parametrize("method", ["exact", "irls"])
@pytest.mark.parametrize("name", reference("quantile"))
def test_against_quantreg(table, name, method):
    case = reference("quantile")[name]
    fit = rq(case["formula"], table, tau=case["tau"], weights=case["weights"], method=method)
    assert list(fit.coef.index) == case["names"]
    assert_close(fit.coef, case["coef"], 1e-11)
    assert_close([fit.deviance, fit.aic], [case["loss"], case["aic"]], 1e-11)
    # quantreg takes 1.5e-8 off each distance between the neighbouring fits.
    assert_close(fit.vcov(), case["vcov"], 1e-6)
    assert_close(fit.coef_table()["statistic"], case["t"], 1e-6)
    assert_close(fit.predict(table[:2], se=True)["se"], case["fit_se"], 1e-6)
    assert len(fit.basis) == fit.rank
    assert_close(fit.fitted[fit.basis], table["y"][fit.basis], 1e-12)


@may_tie
@given(
    st.lists(st.tuples(*[st.integers(0, 3)] * 3), min_size=4, max_size=10),
    st.sampled_from([0.1, 0.25, 0.5, 2 / 3]),
    st.sampled_from([(1, 0), (0.1, 1000)]),
)
def test_tied_data_against_every_vertex(rows, tau, units):
    values = np.array(rows, float)
    x, y = np.column_stack([np.ones(len(rows)), values[:, :2]]), values[:, 2]
    bases = map(list, itertools.combinations(range(len(y)), 3))
    vertices = [np.linalg.solve(x[b], y[b]) for b in bases if abs(np.linalg.det(x[b])) > 0.5]
    assume(vertices)
    losses = loss(y - np.array(vertices) @ x.T, tau)
    best = np.array(vertices)[losses < losses.min() + 1e-9]
    fit = rq(
        "y ~ a + b",
        pd.DataFrame(values * [units[0], 1, 1] + [units[1], 0, 0], columns=[*"aby"]),
        tau=tau,
    )
    assert loss(y - fit.fitted.to_numpy(), tau) == pytest.approx(losses.min(), abs=1e-9)
    assert fit.unique == (np.ptp(best, axis=0).max() < 1e-9)


@may_tie
@pytest.mark.parametrize("tau", [0.02, 0.5])
@pytest.mark.parametrize(
    "formula", ["y ~ x + z", "count ~ i + g", "count ~ x", "y ~ x + rare", "mostly ~ x + z"]
)
def test_many_rows_reach_the_optimum(formula, tau):
    generator, rows = np.random.default_rng(1), 4000
    x, z = generator.normal(size=rows), generator.standard_cauchy(rows)
    columns = {
        "x": x,
        "z": z,
        "y": x + generator.standard_cauchy(rows),
        "count": generator.poisson(2, rows),
        "mostly": x - z + (generator.random(rows) < 0.3) * generator.normal(size=rows),
        "i": generator.integers(0, 4, rows),
        "g": generator.integers(0, 12, rows).astype(str),
        "rare": np.arange(rows) < 3,
    }
    fit, y = rq(formula, columns, tau=tau), columns[formula.split()[0]]
    matrix = fit.model_matrix().to_numpy()
    expected = least_loss(matrix, y, tau)
    assert loss(y - matrix @ fit.coef.to_numpy(), tau) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("tau", [0.1, 0.5])
def test_each_method_comes_close_without_the_simplex(tau):
    generator = np.random.default_rng(2)
    x = np.column_stack([np.ones(4000), generator.normal(size=4000)])
    y = x.sum(axis=1) + generator.standard_t(2, 4000)
    expected, sizes = least_loss(x, y, tau), np.hypot(*x.T)
    coef = near_optimum(x / sizes[:, None], y / sizes, sizes, tau, np.zeros(2))
    assert loss(y - x @ coef, tau) == pytest.approx(expected, rel=1e-9)
    frame = lmkit.lm("y ~ x", {"x": x[:, 1], "y": y})._state.model.frame
    start = least_squares(frame, Backend())
    coef = start.factor.unshifted(_by_reweighting(frame, start, tau))
    assert loss(y - start.origin - x @ coef, tau) == pytest.approx(expected, rel=1e-5)


def test_a_median_of_an_even_number_is_not_unique():
    with pytest.warns(LmkitWarning, match="not unique"):
        fit = lad("y ~ 1", {"y": [1, 2, 4, 8]})
    assert fit.coef.item() in (2, 4)
    assert "not unique" in str(fit.summary())
    assert lad("y ~ 1", {"y": [1, 2, 2, 8]}).unique


def test_how_far_out_an_outlier_is_does_not_matter(table):
    fit = lad("y ~ x + z", table)
    wild = fit.update(data=table.assign(y=table["y"].mask(fit.residuals > 60, 1e18)))
    assert_close(wild.coef, fit.coef, 1e-12)


@pytest.mark.parametrize("unit", [1e-150, 1e150])
def test_units_carry_through(table, unit):
    fit = rq("y ~ x + z", table, tau=0.3, weights="w")
    scaled = fit.update(data=table.assign(y=table["y"] * unit, w=table["w"] / unit))
    assert_close(scaled.coef / unit, fit.coef)
    assert_close(scaled.se / unit, fit.se)


def test_aliased_columns_are_nan(table):
    with pytest.warns(RankWarning):
        fit = lad("y ~ x + I(2 * x) + z", table)
    assert_close(fit.se, np.insert(lad("y ~ x + z", table).se.to_numpy(), 2, np.nan))
    assert np.isnan(fit.coef.iloc[2])


def test_an_exact_line_has_no_standard_errors():
    fit = lad("y ~ x", {"x": range(41), "y": [*range(1, 41), 500]})
    assert_close(fit.coef, [1, 1])
    with pytest.warns(LmkitWarning, match="standard errors are NaN"):
        assert fit.se.isna().all()
    assert "standard errors are NaN" in str(fit.summary())


def test_the_basis_has_the_labels_of_the_data(table):
    table.index = [f"row {at}" for at in table.index]
    fit = pickle.loads(pickle.dumps(lad("y ~ x + gappy", table, weights="some", subset="x > 2")))
    assert list(fit.basis) == list(fit.residuals.index[fit.residuals == 0])
    assert len(fit.basis) == 3


@pytest.mark.parametrize("tau", [0, 1, -0.5, np.nan, "0.5", [0.1, 0.9]])
def test_a_bad_quantile_is_refused(table, tau):
    with pytest.raises(LmkitError, match="tau must be"):
        rq("y ~ x", table, tau=tau)


def test_other_refusals(table):
    with pytest.raises(LmkitError, match="method must be"):
        lad("y ~ x", table, method="br")
    with pytest.raises(LmkitError, match=r"tau=0\.05"):
        lad("y ~ x", table).predict(interval="prediction")
