"""Every method of lm() against R, and where the conditioning defeats it."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import lapack
from support import assert_close, reference

import lmkit
from lmkit import ConvergenceWarning, FitError, LmkitError, RankWarning, lm

METHODS = ["qr", "cholesky", "ldl", "lu", "svd", "cg", "mgs", "cgs"]
CASES = [name for name in reference("solvers") if name != "logit"]


def fitted_case(auto, name, **options):
    case = reference("solvers")[name]
    auto["w"] = (np.arange(1, len(auto) + 1) % 5) / 2
    auto["curb_weight"] = auto["curb_weight"].mask(auto.index.isin([2, 39]))
    return lm(case["formula"], auto, weights=case.get("weights"), **options), case


def collinear(rows, columns, condition):
    generator = np.random.default_rng(0)
    u, v = (np.linalg.qr(generator.normal(size=(n, columns)))[0] for n in (rows, columns))
    x = u * np.geomspace(1, 1 / condition, columns) @ v
    return pd.DataFrame(x).add_prefix("x").assign(y=generator.normal(size=rows))


@pytest.mark.filterwarnings("ignore::lmkit.RankWarning")
@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("method", METHODS)
def test_agrees_with_r(auto, name, method):
    fit, case = fitted_case(auto, name, method=method)
    assert fit.method == method
    np.testing.assert_allclose(fit.coef, np.array(case["coef"], dtype=float), rtol=1e-8)
    np.testing.assert_allclose(fit.se, np.array(case["se"], dtype=float), rtol=1e-9)
    assert_close(fit.sigma, case["sigma"])
    assert_close(fit.anova()["sum_sq"], case["sum_sq"])


@pytest.mark.filterwarnings("ignore::lmkit.RankWarning")
@pytest.mark.parametrize("name", CASES)
def test_collinearity_agrees_with_r(auto, name):
    fit, case = fitted_case(auto, name)
    for kind in {"raw", "centred"} & case.keys():
        table = fit.collinearity(centred=kind == "centred")
        assert_close(table.condition_indices, case[kind]["indices"])
        # Among equal indices, as a factor's dummies have, only the total is determined.
        ties = table.condition_indices.round(7).to_numpy()
        expected = pd.DataFrame(np.array(case[kind]["proportions"])).groupby(ties).sum()
        assert_close(table.variance_proportions.groupby(ties).sum(), expected, 1e-7)


@pytest.mark.parametrize("method", METHODS)
def test_many_blocks_that_are_each_singular(method):
    generator = np.random.default_rng(1)
    time = np.linspace(0, 1, 50_001)
    data = {"t": time + 1e6, "g": np.floor(11.9 * time).astype(int).astype(str)}
    data |= {"late": time > 0.97, "y": time + generator.normal(size=len(time))}
    with pytest.warns(RankWarning, match="2 \\* t"):
        fit, exact = (lm("y ~ t + I(2 * t) + g + late", data, method=m) for m in (method, "qr"))
    assert (fit.method, fit.aliased) == (method, ["I(2 * t)"])
    assert_close(fit.coef / exact.se, exact.coef / exact.se, 1e-8)
    assert_close(fit.se / exact.se, exact.se / exact.se, 1e-8)


@pytest.mark.parametrize("method", METHODS)
def test_a_perfect_fit_and_too_few_rows(method):
    x = np.arange(9.0)
    fit = lm("y ~ x + I(x^2)", {"x": x, "y": 1 + 2 * x}, method=method)
    np.testing.assert_allclose(fit.coef, [1, 2, 0], atol=1e-13)
    with pytest.warns(RankWarning, match="only 2 rows"):
        fit = lm("y ~ x + I(x^2)", {"x": [1, 2], "y": [3, 5]}, method=method)
    assert_close(fit.coef, [1, 2, np.nan])


@pytest.mark.parametrize("method", ["cholesky", "ldl", "lu"])
def test_normal_equations_refuse_what_they_cannot_resolve(method):
    with pytest.raises(FitError, match='method="qr"'):
        lm("y ~ .", collinear(100, 5, 1e7), method=method)


@pytest.mark.parametrize("method", ["svd", "mgs", "cgs"])
def test_orthogonal_methods_survive_it(method):
    data = collinear(100, 5, 1e7)
    fit, exact = lm("y ~ .", data, method=method), lm("y ~ .", data)
    assert_close(fit.coef, exact.coef, 1e-12)
    assert_close(fit.se, exact.se, 1e-7)


def test_conjugate_gradients_says_when_it_stops_short():
    with pytest.warns(ConvergenceWarning, match="stopped short"):
        fit = lm("y ~ .", collinear(200, 60, 1e8), method="cg")
    assert "stopped short" in str(pickle.loads(pickle.dumps(fit)).summary())


@pytest.mark.parametrize(
    ("method", "owner", "routine"),
    [("ldl", lapack, "dsysv"), ("lu", lapack, "dgesv"), ("svd", lmkit.linalg.singular, "_svd")],
)
def test_the_named_routine_runs(auto, monkeypatch, method, owner, routine):
    calls, real = [], getattr(owner, routine)
    monkeypatch.setattr(owner, routine, lambda *args: calls.append(args) or real(*args))
    assert (
        lm("city_distance ~ length", auto, method=method).update(". ~ . + width").method == method
    )
    assert len(calls) >= 2


@pytest.mark.parametrize("method", ["mgs", "cgs"])
def test_gram_schmidt_makes_no_reflection(auto, monkeypatch, method):
    monkeypatch.delattr(lapack, "dgeqrf")
    assert lm("city_distance ~ length", auto, method=method).rank == 2


def test_glm_takes_only_its_own_methods(heart):
    with pytest.raises(LmkitError, match="'auto', 'qr' or 'cholesky'"):
        lmkit.glm("chd ~ age", heart, family="binomial", method="svd")


def test_a_column_whose_length_overflows_is_not_called_aliased(auto):
    with pytest.raises(FitError, match="too large"):
        lm("hp ~ I(length * 1e305)", auto)
