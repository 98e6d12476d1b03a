"""lm() against the exact solution, on data chosen to be awkward."""

import warnings

import numpy as np
import pytest
from exact_fit import errors_of, exact_fit

from lmkit import FitError, LmkitWarning, RankWarning, lm

EPSILON = np.finfo(float).eps
# With three columns, "auto" tries Cholesky on the second size.
SMALL, LARGE = 50, 34_000
sizes = pytest.mark.parametrize("count", [SMALL, LARGE])
methods = pytest.mark.parametrize("method", ["qr", "cholesky"])


def noise(count, seed=0):
    return np.random.default_rng(seed).normal(size=(3, count))


def check(data, formula="y ~ x + z", weights=None, method="auto", tol=1e-10):
    fit = lm(formula, data, weights=weights, method=method)
    assert max(errors_of(fit, exact_fit(fit.model_matrix(), data["y"], weights))) < tol
    return fit


def collinear(count, condition, spread):
    x, z, e = noise(count)
    z = x + 2 * z / condition
    return {"x": x, "z": z, "y": 1 + 2 * x - z + spread * e}


@pytest.mark.parametrize("condition", [1, 1e2, 1e4, 1e6, 1e8, 1e10, 1e12])
@pytest.mark.parametrize(("count", "spread"), [(SMALL, 1e-9), (SMALL, 1e6), (LARGE, 1)])
def test_auto_is_accurate_at_any_condition_or_warns(count, spread, condition):
    data = collinear(count, condition, spread)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = lm("y ~ x + z", data, tol=1e-14)
    assert [each.category for each in caught] == [LmkitWarning] * (condition >= 1e10)
    coef, se, sigma = errors_of(fit, exact_fit(fit.model_matrix(), data["y"]))
    if fit.method == "qr":
        assert max(coef, sigma) < 1e-13
        assert se < 10 * EPSILON * condition
    else:
        assert max(coef, se, sigma) < 1e-10


@pytest.mark.parametrize(
    ("condition", "method"), [(50, "cholesky"), (150, "cholesky"), (290, "cholesky"), (320, "qr")]
)
@pytest.mark.parametrize("spread", [1e-3, 1e3])
def test_cholesky_agrees_with_qr_up_to_its_threshold(condition, method, spread):
    assert check(collinear(LARGE, condition, spread)).method == method


@pytest.mark.parametrize("condition", [1e3, 8e3])
def test_forced_cholesky_goes_further(condition):
    check(collinear(SMALL, condition, 1), method="cholesky", tol=1e-7)


@pytest.mark.parametrize("condition", [2e4, 1e6, 1e8])
def test_forced_cholesky_raises_rather_than_lose_digits(condition):
    with pytest.raises(FitError, match='method="qr"'):
        lm("y ~ x + z", collinear(SMALL, condition, 1), method="cholesky")


@pytest.mark.parametrize("weight", [None, 0.3])
def test_rounding_of_repeated_values_does_not_add_up(weight):
    rng = np.random.default_rng(0)
    first = rng.random(64_000) < 0.5
    second = first ^ (np.arange(64_000) < 4)
    data = {"x": 0.1 * first, "z": 0.7 * second, "y": first + rng.normal(size=64_000)}
    assert check(data, weights=weight and np.full(64_000, weight)).method == "cholesky"


@pytest.mark.parametrize("formula", ["y ~ factor(g)", "y ~ factor(g) - 1"])
@pytest.mark.parametrize("exceptions", [10, 300])
def test_a_response_that_a_lopsided_factor_nearly_determines(formula, exceptions):
    rng = np.random.default_rng(1)
    g = np.where(rng.random(32_000) < 0.9, 3, rng.integers(0, 10, 32_000))
    y = rng.random(10)[g] + 0.3 * (np.arange(32_000) < exceptions)
    assert check({"g": g, "y": y}, formula, np.full(32_000, 0.1)).method == "cholesky"


@sizes
@methods
@pytest.mark.parametrize("spread", [1e-4, 1e-8, 1e-12, 0])
def test_nearly_perfect_fits(count, method, spread):
    x, z, e = noise(count)
    check({"x": x, "z": z, "y": 1 + x + 1e-6 * z + spread * e}, method=method)


@methods
def test_a_perfect_fit_is_exact_and_noted(method):
    x, z = np.random.default_rng(0).integers(-50, 50, (2, LARGE))
    fit = lm("y ~ x + z", {"x": x, "z": z, "y": 3 + 2 * x - 5 * z}, method=method)
    assert fit.coef.tolist() == [3, 2, -5]
    assert fit.sigma < 1e-20
    assert "essentially perfect" in " ".join(str(fit.summary()).split())


@sizes
@pytest.mark.parametrize("mean", [1e6, 1e13])
def test_means_far_from_zero(count, mean):
    x, z, e = noise(count)
    check({"x": x + mean, "z": z - mean, "y": mean + x + z + e})


@sizes
def test_sorted_timestamps(count):
    x = 1.7e9 + 60.0 * np.arange(count)
    _, z, e = noise(count)
    check({"x": x, "z": np.sort(z), "y": 1e-3 * x + np.cumsum(e)})


@pytest.mark.parametrize("method", ["auto", "qr"])
@pytest.mark.parametrize(
    ("columns", "response"),
    [(1e-120, 1e120), (1e120, 1e-120), (1e-120, 1e-120), (1e200, 1e200), (1e-130, 1e-200)],
)
def test_extreme_scales(method, columns, response):
    x, z, e = noise(LARGE)
    fit = check({"x": x * columns, "z": z * columns, "y": (x + e) * response}, method=method)
    plain = exact_fit(np.column_stack([np.ones(LARGE), x, z]), x + e).sigma ** 2 * (LARGE - 3)
    assert fit.r_squared == pytest.approx(1 - plain / (LARGE * np.var(x + e)), rel=1e-10)


@methods
def test_an_overflowing_product_is_not_taken_for_aliased(method):
    x, z, e = noise(SMALL)
    with pytest.raises(FitError, match="'x:z' are too large" if method == "qr" else "QR"):
        lm("y ~ x * z", {"x": 1e200 * x, "z": 1e200 * z, "y": e}, method=method)


@sizes
@pytest.mark.parametrize("powers", [(-5, 5), (-50, 50), (-300, -299), (250, 251)])
def test_weights_of_any_range(count, powers):
    x, z, e = noise(count)
    weights = 10 ** np.random.default_rng(1).uniform(*powers, count)
    check({"x": x, "z": z, "y": 1 + x + z + e}, weights=weights)


@sizes
@pytest.mark.parametrize("wild", [1e20, 1e300])
def test_rows_of_weight_zero_may_hold_anything(count, wild):
    x, z, e = noise(count)
    counted = np.arange(count) < count // 2
    tame = {"x": x, "z": z, "y": x + 1e-5 * e}
    data = {name: np.where(counted, values, wild) for name, values in tame.items()}
    fit = lm("y ~ x * z", data, weights=counted.astype(float))
    exact = exact_fit(np.column_stack([np.ones(count), x, z, x * z]), tame["y"], counted)
    assert max(errors_of(fit, exact)) < 1e-10
    assert fit.nobs == count // 2


@sizes
@methods
@pytest.mark.parametrize("light", [0, 1e-42])
def test_a_few_rows_hold_the_weight_and_the_other_responses_are_far_away(count, method, light):
    x, z, e = noise(count)
    weights = np.full(count, float(light))
    weights[3:23] = 1.0
    y = np.where(weights == 1, x + e, 1e18 * (5 + e))
    fit = check({"x": x, "z": z, "y": y}, weights=weights, method=method)
    residuals = y - fit.model_matrix().to_numpy() @ fit.coef.to_numpy()
    np.testing.assert_allclose(fit.residuals[3:23], residuals[3:23], atol=1e-12)


@sizes
@methods
@pytest.mark.parametrize("value", [0, 0.1, -1e100])
def test_a_constant_response(count, method, value):
    x, z, _ = noise(count)
    fit = lm("y ~ x + z", {"x": x, "z": z, "y": np.full(count, value)}, method=method)
    assert fit.coef.tolist() == [value, 0, 0]
    assert fit.sigma == 0


@methods
def test_only_an_intercept(method):
    check({"y": 1e8 + noise(LARGE)[0]}, "y ~ 1", method=method)


@methods
def test_no_columns(method):
    fit = lm("y ~ 0", {"y": [3.0, 4.0, 12.0, 0.0]}, method=method)
    assert (fit.rank, fit.df_residual) == (0, 4)
    assert fit.sigma == pytest.approx(6.5, rel=1e-15)


@methods
def test_as_many_rows_as_coefficients(method):
    fit = lm("y ~ x + I(x^2)", {"x": [0, 1, 2], "y": [1, 6, 17]}, method=method)
    np.testing.assert_allclose(fit.coef, [1, 2, 3], rtol=1e-14)
    assert fit.deviance == 0
    assert fit.se.isna().all()


@methods
def test_fewer_rows_than_coefficients(method):
    with pytest.warns(RankWarning, match="only 2 rows"):
        fit = lm("y ~ x + I(x^2) + I(x^3)", {"x": [1, 3], "y": [3, 7]}, method=method)
    np.testing.assert_allclose(fit.coef, [1, 2, np.nan, np.nan], rtol=1e-14)
