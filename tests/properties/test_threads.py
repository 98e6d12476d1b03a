"""Fitting, and reading one shared fit, from several threads at once."""

import pickle
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from every_fitter import FITTERS, STREAMING, TERMS, assert_identical, each, fitted, numbers, table

import lmkit
from lmkit import RankWarning, lm, scan

DATA = table(0)


@pytest.fixture(autouse=True)
def frequent_switches():
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(interval)


def together(function, items):
    with ThreadPoolExecutor(4) as pool:
        return list(pool.map(function, items))


def test_every_fitter_at_once():
    def fit_with(fitter):
        return fitter("poly(x, 2) + z + g", DATA, weights="w")

    for fit, fitter in zip(together(fit_with, FITTERS.values()), FITTERS.values()):
        assert_identical(fit, fit_with(fitter), DATA)


READINGS = [
    lambda fit: str(fit.summary()),
    lambda fit: fitted(fit, DATA).to_numpy().tobytes(),
    lambda fit: pickle.loads(pickle.dumps(fit)).predict(DATA).to_numpy().tobytes(),
    lambda fit: [np.asarray(values).tobytes() for values in numbers(fit).values()],
    lambda fit: fit.predict(DATA[:9]).to_numpy().tobytes(),
]


@each(
    {name: fitter for name, fitter in FITTERS.items() if " " not in name}
    | {f"{name} stream": STREAMING[name].streamed(99) for name in ("lm", "poisson", "lda")}
)
def test_reading_a_shared_fit(fitter):
    shared, alone = fitter(TERMS, DATA), fitter(TERMS, DATA)
    found = together(lambda read: read(shared), READINGS * 2)
    assert found == [read(alone) for read in READINGS] * 2


def test_a_result_that_is_first_read_while_the_fit_is_pickled():
    fit = lmkit.glm("count ~ x", DATA, "poisson")
    _, (statistics,) = fit._state.cache.__reduce__()
    assert fit.null_deviance > 0
    assert not statistics  # what is being pickled does not grow meanwhile


def test_a_shared_scan_of_files(tmp_path):
    for part in range(6):
        DATA[part::6].to_csv(tmp_path / f"{part}.csv", index=False)
    formulas, source = ["y ~ x + g", "y ~ z", "count ~ poly(x, 2)"] * 2, scan(tmp_path / "*.csv")
    for formula, fit in zip(formulas, together(lambda formula: lm(formula, source), formulas)):
        FITTERS["lm"].assert_alike(fit, lm(formula, DATA))


def test_a_committee_silences_no_other_thread():
    fitting, done = threading.Event(), threading.Event()
    calls = []

    def paused(x):
        calls.append(x)
        if len(calls) == 3:  # the committee has bound the formula, and its first member now does
            fitting.set()
            done.wait(10)
        return x

    with ThreadPoolExecutor(1) as pool, warnings.catch_warnings(action="error"):
        committee = pool.submit(lmkit.one_vs_rest, "kind ~ paused(x)", DATA, env={"paused": paused})
        try:
            assert fitting.wait(10)
            with pytest.raises(RankWarning):
                lm("y ~ x + I(2 * x)", DATA)
        finally:
            done.set()
        assert committee.result().nobs == len(DATA)
