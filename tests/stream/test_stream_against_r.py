"""A stream gives R's model matrices and fits, however it is cut up."""

import numpy as np
import pandas as pd
import pytest
from formula_cases import TABLE, assert_sums, cases, quiet
from support import assert_close

from lmkit import lm, scan

# Every written formula, and a share of the random ones.
CASES = cases("written") | dict(list(cases("random").items())[::4])


@pytest.mark.parametrize("formula", CASES)
def test_formula_on_a_stream(formula):
    expected = CASES[formula]
    fit = quiet(lm, formula, scan(TABLE, chunk_rows=25))
    matrix = quiet(fit.model_matrix().collect)
    assert list(matrix.columns) == expected["names"]
    assert fit.nobs == expected["rows"]
    assert_sums(matrix, expected["sums"])
    assert_sums(quiet(fit.predict, TABLE)[matrix.index], expected["fitted"])


@pytest.mark.parametrize("formula", list(CASES)[::12])
def test_levels_that_come_late(formula):
    """Sorted, the table gives chunks that each lack most levels."""
    if "unique(" in formula:
        pytest.skip("the order of first appearance changes with the order of the rows")
    table = TABLE.sort_values(["g", "a", "k"], ascending=False)
    fit = quiet(lm, formula, scan(table, chunk_rows=5))
    assert list(fit.coef.index) == CASES[formula]["names"]
    assert_sums(quiet(fit.fitted.collect).sort_index(), CASES[formula]["fitted"])


@pytest.mark.parametrize("rows", [1, 4, 1000])
def test_an_ill_conditioned_polynomial_keeps_its_digits(rows):
    x = np.arange(21.0)
    table = pd.DataFrame({"x": x, "y": sum(x**k for k in range(6))})
    chunks = (table[start : start + rows] for start in range(0, 21, rows))
    fit = lm("y ~ poly(x, 5, raw = TRUE)", scan(chunks))
    assert_close(fit.coef, np.ones(6), 1e-8)


def test_timestamps_far_from_zero():
    steps = np.arange(3000.0)
    wobble = np.tile([1.0, -1.0, -1.0, 1.0], 750)  # orthogonal to a line
    table = pd.DataFrame({"t": 1.7e12 + steps, "y": 5e9 + 2 * steps + wobble})
    fit = lm("y ~ t", scan(table, chunk_rows=170))
    assert fit.coef["t"] == pytest.approx(2, rel=1e-13)
    assert fit.deviance == pytest.approx(3000, rel=1e-10)


def test_large_chunks_with_a_wide_factor_give_the_means_of_its_levels():
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"g": np.sort(rng.integers(0, 60, 40_000)), "y": rng.normal(size=40_000)})
    fit = lm("y ~ 0 + factor(g)", scan(table, chunk_rows=15_000))
    assert_close(fit.coef, table.groupby("g")["y"].mean(), 1e-10)
