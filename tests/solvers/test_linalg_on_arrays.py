"""lmkit.linalg, against mpmath and closed forms."""

import pickle
import subprocess
import sys
import tracemalloc
import warnings

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from support import assert_close

from lmkit import (
    ConvergenceWarning,
    DataError,
    FitError,
    LmkitError,
    LmkitWarning,
    RankWarning,
    linalg,
)

METHODS = ["auto", "qr", "cholesky", "ldl", "lu", "svd", "cg", "mgs", "cgs"]
LAUCHLI = np.vstack([np.ones(3), 1e-8 * np.eye(3)])


def problem(rows=30, columns=4, condition=10.0, seed=0):
    generator = np.random.default_rng(seed)
    u, v = (np.linalg.qr(generator.normal(size=(n, columns)))[0] for n in (rows, columns))
    x = u * np.geomspace(1, 1 / condition, columns) @ v
    return x, x @ generator.normal(size=columns) + 0.01 * generator.normal(size=rows)


@mpmath.workdps(60)
def exact(x, y):
    """The coefficients and their covariance."""
    x, y = mpmath.matrix(x.tolist()), mpmath.matrix(y.tolist())
    inverse = (x.T * x) ** -1
    coef = inverse * x.T * y
    covariance = inverse * mpmath.norm(y - x * coef) ** 2 / (x.rows - x.cols)
    return np.array(coef.tolist(), float).ravel(), np.array(covariance.tolist(), float)


def test_a_bare_import_reaches_every_name():
    code = (
        "import lmkit; assert all(callable(getattr(lmkit.linalg, n)) for n in lmkit.linalg.__all__)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("scales", [np.ones(4), np.array([1e-170, 1, 1e170, 1e5])])
@pytest.mark.parametrize("method", METHODS)
def test_estimates_and_inference(method, scales):
    x, y = problem()
    coef, covariance = exact(x, y)
    given_x = x * scales
    fit = pickle.loads(pickle.dumps(linalg.lstsq(given_x, y, method)))
    assert np.array_equal(given_x, x * scales)
    assert (fit.method, fit.rank, fit.df_residual) == (method.replace("auto", "qr"), 4, 26)
    assert_close(fit.coef * scales, coef, 1e-11)
    assert_close(fit.se * scales, np.sqrt(covariance.diagonal()), 1e-11)
    assert_close(fit.residuals, y - x @ coef, 1e-8)
    assert_close(linalg.lstsq(x, y, method).vcov(), covariance)


def test_auto_is_refined():
    x, y = problem(condition=1e8)
    assert_close(linalg.lstsq(x, y).coef, exact(x, y)[0], 1e-14)


@given(st.sampled_from(METHODS), st.floats(0, 12), st.integers(1, 6), st.integers(0, 999))
def test_right_or_not_silent(method, digits, columns, seed):
    x, y = problem(12, columns, 10**digits, seed)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        try:
            fit = linalg.lstsq(x, y, method)
        except (FitError, LmkitWarning):
            assert digits > 3
            return
    coef, covariance = exact(x, y)
    assert abs(fit.coef - coef).max() <= 1e-5 * max(abs(coef).max(), covariance.max() ** 0.5)


@pytest.mark.parametrize("method", METHODS)
def test_lauchli(method):
    y = LAUCHLI @ [1.0, 2.0, 4.0]
    if method in ("cholesky", "ldl", "lu", "cgs"):
        with pytest.raises(FitError, match='method="qr"'):
            linalg.lstsq(LAUCHLI, y, method)
    else:
        assert_close(linalg.lstsq(LAUCHLI, y, method).coef, [1, 2, 4], 1e-6)


@pytest.mark.parametrize("method", [name for name in METHODS if name != "svd"])
def test_the_later_column_is_aliased(method):
    x, y = problem()
    wider = np.column_stack([x[:, :2], x[:, 0] - x[:, 1], 0 * y, x[:, 2:]])
    with pytest.warns(RankWarning, match="Columns 2 and 3"):
        fit = linalg.lstsq(wider, y, method)
    coef, covariance = exact(x, y)
    assert (fit.rank, fit.aliased) == (4, [2, 3])
    assert_close(fit.coef, np.insert(coef, 2, [np.nan] * 2))
    assert_close(fit.se, np.insert(np.sqrt(covariance.diagonal()), 2, [np.nan] * 2))


@pytest.mark.parametrize("scale", [1.0, 1e-3, 1e-12, 1e12])
def test_svd_shares_a_coefficient_between_copies(scale):
    x, y = problem()
    x[:, 1] *= scale
    coef = exact(x, y)[0]
    with pytest.warns(RankWarning, match="shortest"):
        fit = linalg.lstsq(np.column_stack([x, 2 * x[:, 0]]), y, "svd")
    np.testing.assert_allclose(fit.coef, [coef[0] / 5, *coef[1:], 2 * coef[0] / 5], rtol=1e-8)


def test_svd_with_more_columns_than_rows():
    x, y = problem()[0].T, np.arange(4.0)
    with pytest.warns(RankWarning):
        assert_close(linalg.lstsq(x, y, "svd").coef, x.T @ np.linalg.solve(x @ x.T, y))


def test_svd_warns_when_the_rank_is_unclear():
    x, y = problem(60, 12, 1e11)
    with pytest.warns(LmkitWarning) as caught:
        linalg.lstsq(x, y, "svd")
    assert "no clear rank" in str(caught[-1].message)


def dummies(rows, levels):
    codes = np.arange(rows) % levels
    return sparse.coo_matrix((np.ones(rows), (np.arange(rows), codes))), codes


def test_a_sparse_matrix_is_never_made_dense():
    x, codes = dummies(40_000, 10_000)
    y = np.random.default_rng(0).normal(size=len(codes))
    tracemalloc.start()
    fit = linalg.lstsq(x, y)
    assert (fit.method, fit.rank, fit.converged) == ("cg", 10_000, True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e7
    assert_close(fit.coef, np.bincount(codes, y) / 4)
    with pytest.warns(RankWarning, match="dependent"):
        assert_close(linalg.lstsq(sparse.hstack([x, x]), y).fitted, fit.fitted)


def test_deferred_inference_notices_an_edit():
    x, y = problem()
    assert_close(linalg.lstsq(sparse.csc_array(x), y).vcov(), exact(x, y)[1])
    fit = linalg.lstsq(x, y, "cg")
    x[3, 1] += 1e-6
    with pytest.raises(DataError, match="changed"):
        fit.vcov()


def test_conjugate_gradients_stops_short_aloud():
    with pytest.warns(ConvergenceWarning, match="after 2 iterations"):
        assert not linalg.lstsq(*problem(), "cg", max_iter=2).converged


@pytest.mark.parametrize("method", ["householder", "mgs", "cgs", "cholesky"])
def test_qr(method):
    q, r = linalg.qr([[3, 10], [4, 5], [0, 12]], method)
    assert_close(r, [[5, 10], [0, 13]], 1e-13)
    assert_close(q, [[0.6, 4 / 13], [0.8, -3 / 13], [0, 12 / 13]], 1e-12)


def test_classical_gram_schmidt_loses_orthogonality_first():
    with pytest.warns(LmkitWarning, match="lost orthogonality"):
        classical = linalg.qr(LAUCHLI, "cgs").q
    modified = linalg.qr(LAUCHLI, "mgs").q
    assert classical[:, 1] @ classical[:, 2] == pytest.approx(0.5)
    assert modified[:, 1] @ modified[:, 2] == pytest.approx(0, abs=1e-15)


def test_successive_orthogonalization():
    x, y = problem()
    z, gamma = linalg.gram_schmidt(x)
    assert_close(z @ gamma, x)
    assert np.array_equal(np.tril(gamma), np.eye(4))
    assert_close(z[:, -1] @ y / (z[:, -1] @ z[:, -1]), exact(x, y)[0][-1])


def test_cholesky_and_substitution():
    r = linalg.cholesky([[4, 2], [2, 10]])
    assert r.tolist() == [[2, 1], [0, 3]]
    assert_close(linalg.backsolve(r, linalg.forwardsolve(r.T, [8, 22])), [1, 2])
    assert_close(linalg.backsolve(r, r.T, transpose=True), np.eye(2))
    with pytest.warns(LmkitWarning, match="backsolve"):
        assert_close(linalg.forwardsolve(r, [2, 3]), [1, 1])


def test_condition_numbers():
    a = np.array([[1, 1, 1], [0, 1, 0], [0, 0, 1]])
    for scale in (1, 1e-310, 1e308):
        found = [linalg.condition_number(a * scale, norm) for norm in (1, 2, np.inf)]
        assert_close(found, [4, 2 + 3**0.5, 9])
    assert_close(linalg.condition_number(LAUCHLI), 3**0.5 * 1e8, 1e-7)
    assert {linalg.condition_number([[1, 0], [0, 0]], norm) for norm in (1, 2)} == {np.inf}
    with pytest.warns(LmkitWarning, match="no correct digit"):
        linalg.condition_number([[1, 1], [1, 1 + 2**-50]], 1)


@pytest.mark.parametrize(
    ("name", "arguments", "error", "words"),
    [
        ("lstsq", ([[1], [np.nan]], [1, 2]), DataError, r"x\[1, 0\] is NaN"),
        ("lstsq", ([[1], [2]], [1, np.inf]), DataError, r"y\[1\] is inf"),
        ("lstsq", (sparse.csr_array([[0, 0], [0, np.nan]]), [1, 2]), DataError, r"x\[1, 1\]"),
        ("lstsq", (sparse.eye(2), [1, 2], "qr"), DataError, "toarray"),
        ("lstsq", ([[1], [2]], [1]), DataError, "same number of rows"),
        ("lstsq", ([1, 2], [1, 2]), DataError, "must be a matrix"),
        ("lstsq", ([[1], [2]], [[1], [2]]), DataError, "must be a vector"),
        ("lstsq", (np.empty((0, 2)), []), DataError, "empty"),
        ("lstsq", ([[1j]], [1]), DataError, "real numbers"),
        ("lstsq", ([[1], [1, 2]], [1, 2]), DataError, "equal length"),
        ("lstsq", (np.ma.masked_equal([[1], [2]], 2), [1, 2]), DataError, "masked"),
        ("lstsq", ([[1e-300]], [1e300]), FitError, "too extreme"),
        ("lstsq", ([[1]], [1], "choleski"), LmkitError, "Did you mean"),
        ("qr", ([[1, 2], [1, 2]], "mgs"), FitError, "Column 1"),
        ("qr", (LAUCHLI, "cholesky"), FitError, "householder"),
        ("gram_schmidt", ([[1, 2]],), DataError, "more columns"),
        ("cholesky", ([[1, 2], [2, 1]],), FitError, "not positive definite.*2 by 2"),
        ("cholesky", ([[2, 1], [0, 2]],), DataError, "symmetric"),
        ("backsolve", ([[1, 2], [0, 0]], [1, 1]), FitError, r"singular: upper\[1, 1\]"),
        ("forwardsolve", ([[1, 0]], [1]), DataError, "square"),
        ("condition_number", (LAUCHLI, 1), DataError, "square"),
        ("condition_number", ([[1]], "fro"), LmkitError, "norm must be"),
    ],
)
def test_refusals(name, arguments, error, words):
    with pytest.raises(error, match=words):
        getattr(linalg, name)(*arguments)
