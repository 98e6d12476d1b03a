"""Factors kept as codes give the answer of dense least squares on the model matrix."""

import numpy as np
import pandas as pd
import pytest
from support import assert_close
from threadpoolctl import threadpool_limits

from lmkit import RankWarning, lm
from lmkit.fitting.least_squares.backends import Backend, Weighted

CONTRASTS = ["treatment", "sum", "helmert", "poly", "sas"]


@pytest.fixture(autouse=True, scope="module")
def one_blas_thread():
    """On matrices this small, BLAS's threads only wait for each other."""
    with threadpool_limits(1):
        yield


def table(count=2_500):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(count, 3)), columns=["x", "z", "y"])
    for name, levels in {"g": 12, "h": 10, "a": 3, "b": 6}.items():
        data[name] = pd.Categorical(rng.integers(0, levels, count))
    return data.assign(y=data.y + data.x + data.g.cat.codes, w=rng.integers(0, 4, count) * 0.7)


def assert_dense(fit, data, weighted):
    x = fit.model_matrix().drop(columns=fit.aliased)
    rows = data.loc[x.index]
    roots = np.sqrt(rows.w.to_numpy()) if weighted else np.ones(len(x))
    x, y = x.to_numpy(), rows.y.to_numpy()
    q, r = np.linalg.qr(x * roots[:, None])
    coef = np.linalg.solve(r, q.T @ (y * roots))
    sigma = np.linalg.norm(roots * (y - x @ coef)) / np.sqrt(np.count_nonzero(roots) - len(coef))
    assert fit.method == "cholesky"
    assert_close(fit.coef.dropna(), coef)
    assert_close(fit.se.dropna(), sigma * np.linalg.norm(np.linalg.inv(r), axis=1), 1e-10)
    assert_close(fit.fitted, x @ coef)


@pytest.mark.parametrize("contrast", CONTRASTS)
@pytest.mark.parametrize(
    "terms",
    ["g + h + x", "g * x", "poly(x, 2) * g", "g * h", "a * g", "a * b * x", "h + x:g:z", "a / g"],
)
@pytest.mark.parametrize(("intercept", "awkward"), [(" - 1", False), ("", True)])
def test_every_coding(contrast, terms, intercept, awkward):
    data = table()
    if awkward:
        data.loc[::50, "y"] = data.loc[7::90, "g"] = np.nan
    contrasts = {name: contrast for name in "ghab" if name in terms}
    weights = "w" if awkward else None
    fit = lm(
        f"y ~ {terms}{intercept}", data, weights=weights, contrasts=contrasts, method="cholesky"
    )
    assert_dense(fit, data, awkward)


@pytest.mark.parametrize("columns", [9, 11])
def test_the_users_own_contrasts(columns):
    data, matrix = table(), np.random.default_rng(1).normal(size=(12, columns))
    assert_dense(lm("y ~ g * x", data, contrasts={"g": matrix}, method="cholesky"), data, False)


def test_empty_cells_and_nested_factors_stay_on_cholesky():
    data = table().loc[lambda rows: (rows.g != 4) | (rows.h != 7)]
    data = data.assign(half=data.g.cat.codes >= 6)
    with pytest.warns(RankWarning):
        fit = lm("y ~ half + g * h", data)
    assert fit.aliased == ["g11", "g4:h7"]
    assert_dense(fit, data, False)


def rare_ends(count=100_000, levels=40):
    """The first and the last level have one row each."""
    rng = np.random.default_rng(2)
    g = rng.integers(1, levels - 1, count)
    g[:2] = 0, levels - 1
    return pd.DataFrame({"g": g, "y": rng.normal(size=count) + g, "w": 0.1})


@pytest.mark.parametrize("weights", [None, "w"])
def test_a_rare_baseline_stays_on_cholesky(weights):
    data = rare_ends()
    fit = lm("y ~ factor(g)", data, weights=weights)
    means, sizes = data.groupby("g").y.agg(["mean", "size"]).to_numpy().T
    sigma = np.sqrt(np.sum((data.y - means[data.g]) ** 2) / (len(data) - 40))
    assert fit.method == "cholesky"
    assert_close(fit.coef, np.append(means[0], means[1:] - means[0]), 1e-10)
    assert_close(fit.se, sigma * np.sqrt(np.append(1, 1 + 1 / sizes[1:])), 1e-10)
    assert fit.r_squared == pytest.approx(np.var(means[data.g]) / np.var(data.y), rel=1e-10)


@pytest.mark.parametrize("contrast", CONTRASTS)
def test_rare_levels_beside_other_columns(contrast):
    data = rare_ends(40_000, 11)
    data = data.assign(x=np.sin(data.y), high=data.g >= 5, g=pd.Categorical(data.g))
    with pytest.warns(RankWarning):
        fit = lm("y ~ x + g + high", data, weights="w", contrasts={"g": contrast})
    assert fit.aliased == ["highTRUE"]
    assert_dense(fit, data, True)


@pytest.mark.parametrize("left_out", [[], [5]])
def test_chosen_columns_of_a_factor_with_a_rare_baseline(left_out):
    """As an iteration asks for them: with no response, and whatever the rank."""
    data = rare_ends()
    rows, kept = lm("y ~ factor(g)", data)._state.model.frame, np.delete(np.arange(40), left_out)
    factor = Backend().reduce(rows, lambda block: Weighted(0.1 * block.prior), kept).factor
    sizes = 0.1 * np.bincount(data.g)
    baseline = 1 / sizes[[0, *left_out]].sum()
    assert factor.method == "cholesky"
    assert_close(factor.unit_errors[kept] ** 2, baseline + np.append(0, 1 / sizes[kept[1:]]), 1e-10)
