"""Against exact solutions, at any condition and with means far from zero, or else a warning.

tests/numerics varies the condition and the means of `lm` one at a time. Here they come together.
"""

import warnings

import numpy as np
import pandas as pd
import pytest
from every_fitter import examples, seeds
from hypothesis import example, given
from hypothesis import strategies as st
from numerics.exact_fit import errors_of, exact_fit

from lmkit import LmkitWarning, glm, lm, ridge, rls, scan

FORMULA = "y ~ a + b + c"
# Those that are not refined have the error of QR, which grows with the condition.
WAYS = {
    "lm": lambda data: lm(FORMULA, data),
    "mgs": lambda data: lm(FORMULA, data, method="mgs"),
    "scan": lambda data: lm(FORMULA, scan(data, chunk_rows=25)),
    "one pass": lambda data: lm(FORMULA, scan(iter([data[:3], data[3:]]))),
    "ridge": lambda data: ridge(FORMULA, data, penalty=0),
    "rls": lambda data: rls(FORMULA, data),
    "glm": lambda data: glm(FORMULA, data),
}


@pytest.mark.parametrize("way", WAYS)
@examples(20)
@given(seeds, st.integers(0, 12), st.integers(0, 12))
@example(0, 8, 9)
@example(0, 4, 12)
@example(2450, 0, 9)
def test_accurate_or_warns(way, seed, digits, mean):
    a, apart, c, noise = np.random.default_rng(seed).normal(size=(4, 80))
    x = pd.DataFrame({"a": a + 10.0**mean, "b": a + apart * 10.0**-digits, "c": c})
    data = x.assign(y=a + c + noise)
    with warnings.catch_warnings(record=True, action="always", category=LmkitWarning) as heard:
        fit = WAYS[way](data)
    centred = (x - x.iloc[0]) - (x - x.iloc[0]).mean()
    condition = np.linalg.cond(centred / np.linalg.norm(centred, axis=0))
    if heard:
        assert condition > 1e8
        return
    exact = exact_fit(np.column_stack([np.ones(80), x]), data.y)
    coef = np.max(abs(fit.coef - exact.coef) / np.maximum(abs(exact.coef), exact.se))
    assert coef <= (1e-11 if way in ("lm", "mgs") else 1e-14 * condition)
    assert np.max(abs(fit.se / exact.se - 1)) <= 1e-14 * condition
    if way == "lm":
        assert errors_of(fit, exact)[2] <= 1e-11
