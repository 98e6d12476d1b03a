"""Which columns are dropped, and that the back ends agree on it."""

import numpy as np
import pytest
from exact_fit import errors_of, exact_fit

from lmkit import FitError, RankWarning, lm


def table(count):
    rng = np.random.default_rng(0)
    x, z, y = rng.normal(size=(3, count))
    a, b = rng.integers(0, 3, (2, count))
    b[(a == 2) & (b == 2)] = 0
    return {"x": x, "z": z, "y": y + x, "a": a.astype(str), "b": b.astype(str), "one": 0 * x + 1}


@pytest.mark.parametrize(
    ("terms", "aliased"),
    [
        ("x + z + I(0.1 * x - 0.3 * z)", ["I(0.1 * x - 0.3 * z)"]),
        ("I(x + z) + x + z + I(x^2)", ["z"]),
        ("x + z + I(x + 1e+09)", ["I(x + 1e+09)"]),
        ("I(0.1 * one) + x + z", ["I(0.1 * one)"]),
        ("I(0 * x) + x + z + one - 1", ["I(0 * x)"]),
        ("a + I(a == '1') + x", ['I(a == "1")TRUE']),
        ("a * b", ["a2:b2"]),
    ],
)
@pytest.mark.parametrize(
    ("count", "method", "ran"),
    [(80, "qr", "qr"), (80, "cholesky", "cholesky"), (26_000, "auto", "cholesky")],
)
def test_the_later_column_goes(terms, aliased, count, method, ran):
    data = table(count)
    with pytest.warns(RankWarning):
        fit = lm(f"y ~ {terms}", data, method=method)
    assert (fit.aliased, fit.method) == (aliased, ran)
    exact = exact_fit(fit.model_matrix().drop(columns=aliased), data["y"])
    assert max(errors_of(fit, exact)) < 1e-10


def nearly_aliased(count, remainder, mean=0.0):
    data = table(count)
    return data | {"near": mean + data["x"] + remainder * data["z"]}


@pytest.mark.parametrize("count", [200, 34_000])
@pytest.mark.parametrize("mean", [0, 1e3])
@pytest.mark.parametrize("tol", [1e-9, 1e-6, 1e-2])
def test_tol_is_a_share_of_the_centred_length(count, mean, tol):
    assert not lm("y ~ x + near", nearly_aliased(count, 1.5 * tol, mean), tol=tol).aliased
    for method in ("qr", "cholesky"):
        with pytest.warns(RankWarning, match="'near'"):
            lm("y ~ x + near", nearly_aliased(count, tol / 1.5, mean), tol=tol, method=method)


def test_cholesky_does_not_drop_a_column_that_it_merely_cannot_resolve():
    data = nearly_aliased(34_000, 1e-7)
    fit = lm("y ~ x + near", data)
    assert (fit.method, fit.aliased) == ("qr", [])
    with pytest.raises(FitError, match="QR"):
        lm("y ~ x + near", data, method="cholesky")


@pytest.mark.parametrize("method", ["qr", "cholesky"])
def test_only_rows_with_weight_tell_columns_apart(method):
    data = table(100)
    weights = (np.arange(100) >= 10).astype(float)
    data["z"] = np.where(weights, 2 * data["x"], data["z"])
    with pytest.warns(RankWarning):
        assert lm("y ~ x + z", data, weights=weights, method=method).aliased == ["z"]
