"""Summaries of a column merge to those of the whole."""

import functools
import operator

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import assert_close

from lmkit import lm, scan
from lmkit.formula.column_summaries import Histogram, Moments

NUMBERS = st.lists(st.floats(-1e6, 1e6, allow_subnormal=False), min_size=2, max_size=40)


def merged(kind, values, parts):
    return functools.reduce(operator.add, map(kind.of, np.array_split(np.array(values), parts)))


@given(NUMBERS, st.integers(1, 9))
def test_merged_summaries(values, parts):
    shares = [0, 0.1, 0.5, 0.77, 1]
    found = merged(Histogram, values, parts).quantiles(shares)
    assert found == pytest.approx(np.quantile(values, shares), abs=1e-8)
    moments = merged(Moments, values, parts)
    assert moments.mean == pytest.approx(np.mean(values), abs=1e-8)
    assert moments.deviation() == pytest.approx(np.std(values, ddof=1), abs=1e-8)


def test_beyond_the_exact_size_quantiles_are_close_and_free_of_the_chunking(monkeypatch):
    monkeypatch.setattr("lmkit.formula.column_summaries.EXACT_VALUES", 5000)
    values, shares = np.random.default_rng(0).normal(size=50_000), [0, 0.1, 0.5, 0.9, 1]
    few, many = (merged(Histogram, values, parts) for parts in (2, 37))
    assert len(few.keys) <= 5000
    assert few.quantiles(shares) == many.quantiles(shares)
    assert few.quantiles(shares) == pytest.approx(np.quantile(values, shares), rel=5e-3)


def test_poly_is_orthonormal_on_many_distinct_values():
    x = 1e9 + np.random.default_rng(0).lognormal(size=30_000)
    matrix = lm("y ~ poly(x, 4)", scan({"x": x, "y": np.sin(x)}, chunk_rows=4000)).model_matrix()
    basis = matrix.collect().to_numpy()[:, 1:]
    assert_close(basis.T @ basis + 1, np.eye(4) + 1, 1e-10)
