"""What must not change a fit, and what must change it as the algebra says."""

import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import assert_close
from threadpoolctl import threadpool_info

import lmkit
from lmkit import lm

FORMULA = "y ~ x + z + factor(g)"
seeds, methods = st.integers(0, 2**32), st.sampled_from(["qr", "cholesky"])
scales = st.integers(-120, 120).map(lambda power: 10.0**power)
quick = settings(max_examples=20)


def table(seed, count=200):
    rng = np.random.default_rng(seed)
    # Multiples of 2⁻¹⁰, to which a whole number adds exactly.
    x, z, e = np.round(1024 * rng.normal(size=(3, count))) / 1024
    g, w = rng.permutation(count) % 11, rng.integers(1, 4, count)
    return pd.DataFrame({"x": x, "z": z, "g": g, "w": w, "y": 1 + x - z + g + e})


def numbers(fit):
    return np.concatenate([fit.coef, fit.se, [fit.sigma, fit.r_squared]])


@quick
@given(seeds, methods, methods)
def test_row_order_and_back_end(seed, first, second):
    data = table(seed)
    shuffled = data.sample(frac=1, random_state=0)
    fit, other = (
        lm(FORMULA, data, weights="w", method=first),
        lm(FORMULA, shuffled, weights="w", method=second),
    )
    assert_close(numbers(other), numbers(fit), 1e-10)


@quick
@given(seeds, methods, scales, scales)
def test_rescaling(seed, method, of_x, of_y):
    data = table(seed)
    fit = lm(FORMULA, data, method=method)
    scaled = lm(FORMULA, data.assign(x=data.x * of_x, y=data.y * of_y), method=method)
    units = np.where(fit.coef.index == "x", of_y / of_x, of_y)
    assert_close(numbers(scaled) / np.concatenate([units, units, [of_y, 1]]), numbers(fit), 1e-10)


@quick
@given(seeds, methods, st.integers(-(10**12), 10**12), st.integers(-(10**12), 10**12))
def test_shifting(seed, method, of_x, of_y):
    data = table(seed)
    fit = lm(FORMULA, data, method=method)
    moved = lm(FORMULA, data.assign(x=data.x + of_x, y=data.y + of_y), method=method)
    assert_close(moved.coef[1:], fit.coef[1:], 1e-10)
    assert_close(moved.se[1:], fit.se[1:], 1e-10)
    assert_close(moved.residuals, fit.residuals, 1e-10)
    assert_close(moved.coef.iloc[0], fit.coef.iloc[0] + of_y - of_x * fit.coef["x"], 1e-10)


@quick
@given(seeds, methods)
def test_whole_weights_are_repeated_rows(seed, method):
    data = table(seed)
    data.loc[:5, "w"] = 0
    fit = lm(FORMULA, data, weights="w", method=method)
    repeated = lm(FORMULA, data.loc[data.index.repeat(data.w)], method=method)
    assert_close(fit.coef, repeated.coef, 1e-10)
    assert_close(fit.deviance, repeated.deviance, 1e-10)


@pytest.mark.parametrize("method", ["qr", "cholesky"])
def test_thread_count_changes_no_bit(method, monkeypatch):
    data, results = table(0, 140_000), set()
    for threads in (1, 2, 5):
        monkeypatch.setattr(lmkit.options, "threads", threads)
        results.add(numbers(lm(FORMULA, data, weights="w", method=method)).tobytes())
    assert len(results) == 1


def test_fitting_from_several_threads_at_once():
    tables = [table(seed, count) for seed, count in enumerate([70_000, 200] * 4)]

    def fitted(data):
        return numbers(lm(FORMULA, data))

    alone = list(map(fitted, tables))
    blas_threads = [library["num_threads"] for library in threadpool_info()]
    with ThreadPoolExecutor(4) as pool:
        assert_close(list(pool.map(fitted, tables)), alone, 1e-13)
    assert [library["num_threads"] for library in threadpool_info()] == blas_threads


@pytest.mark.parametrize("method", ["qr", "cholesky"])
def test_a_large_fit_never_holds_the_model_matrix(method, monkeypatch):
    monkeypatch.setattr(lmkit.options, "threads", 2)
    data = table(0, 1_000_000)
    data["g"] = pd.Categorical(data.g)
    tracemalloc.start()
    try:
        fit = lm("y ~ x * g + z", data, method=method)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    copied = data.memory_usage().sum() if pd.__version__ < "3" else 0  # with no copy-on-write
    assert peak - copied < 8 * fit.nobs * fit.rank / 3
