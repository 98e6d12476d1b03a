"""Ridge against MASS, and against its definition in 60 digits."""

import pickle

import mpmath
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import assert_close, reference, table_called

import lmkit
from lmkit import ridge
from lmkit.errors import DataError, FitError, LmkitError, RankWarning


def simulated(rows, columns, seed=0):
    generator = np.random.default_rng(seed)
    table = pd.DataFrame(generator.normal(3, 1, (rows, columns))).add_prefix("x")
    return table.assign(y=3 * table["x0"] + generator.normal(size=rows))


def penalised(x, weights, standardize, penalize_intercept):
    """The diagonal of the penalty, for a matrix whose first column is the intercept."""
    scales = np.ones(x.shape[1])
    if standardize:
        centred = x - np.average(x, axis=0, weights=weights)
        scales = weights @ centred**2 / np.count_nonzero(weights)
        scales[0] = weights.sum() / np.count_nonzero(weights)
    scales[0] *= penalize_intercept
    return scales


def gain(x, weights, diagonal):
    """(X'WX + diag)⁻¹X'√W."""
    with mpmath.workdps(60):
        a = mpmath.matrix(x * np.sqrt(weights)[:, None])
        return np.array(((a.T * a + mpmath.diag(diagonal)) ** -1 * a.T).tolist(), dtype=float)


@pytest.mark.parametrize("name", reference("ridge"))
def test_coefficients_are_those_of_lm_ridge(name):
    case = reference("ridge")[name]
    fit = ridge(
        case["formula"], table_called(case["table"])[: case["rows"]], penalty=case["penalty"]
    )
    np.testing.assert_allclose(fit.coef, case["coef"], rtol=1e-10)
    assert fit.aliased == []


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("penalize_intercept", [False, True])
@pytest.mark.parametrize("shape", [(20, 4), (6, 9)])
def test_every_result_follows_from_the_definition(shape, standardize, penalize_intercept):
    table, weights = simulated(*shape), np.arange(shape[0]) % 4 * 0.7
    options = {"standardize": standardize, "penalize_intercept": penalize_intercept}
    fit = ridge("y ~ .", table, weights=weights, penalty=1.7, **options)
    x, y, roots = fit.model_matrix().to_numpy(), table["y"].to_numpy(), np.sqrt(weights)
    mapping = gain(x, weights, 1.7 * penalised(x, weights, **options))
    coef, leverage = mapping @ (roots * y), roots * np.diag(x @ mapping)
    rows, edf, rss = np.count_nonzero(weights), leverage.sum(), weights @ (y - x @ coef) ** 2
    covariance = rss / (rows - edf) * mapping @ mapping.T
    assert_close(fit.coef, coef)
    assert_close(fit.residuals, y - x @ coef)
    assert_close(fit.leverage, leverage[weights > 0])
    assert_close([fit.edf, fit.deviance, fit.gcv], [edf, rss, rss / rows / (1 - edf / rows) ** 2])
    assert_close(fit.vcov(), covariance)
    assert_close(fit.predict(table, se=True)["se"], np.sqrt(np.diag(x @ covariance @ x.T)))
    assert_close(fit.path().loc[1.7], [*coef, edf, fit.gcv])


@pytest.mark.parametrize("penalize_intercept", [False, True])
@pytest.mark.parametrize("penalty", [1e-18, 1.0, 1e15])
def test_unscaled_columns_of_very_unequal_size(penalty, penalize_intercept):
    table = simulated(15, 4) * [1e-9, 1e9, 1, 1e4, 1] + [0, 0, 0, 1.7e9, 0]
    options = {"standardize": False, "penalize_intercept": penalize_intercept}
    fit = ridge("y ~ .", table, penalty=penalty, **options)
    x, ones = fit.model_matrix().to_numpy(), np.ones(15)
    expected = gain(x, ones, penalty * penalised(x, ones, **options)) @ table["y"]
    np.testing.assert_allclose(fit.coef, expected, rtol=1e-9)


def test_the_classical_rules():
    cement = lmkit.datasets.load("cement")
    plain = lmkit.lm("y ~ .", cement)
    fit = ridge("y ~ .", cement, penalty="hkb", standardize=False, penalize_intercept=True)
    variance = 5 * plain.sigma**2
    assert_close(fit.penalty, variance / (plain.coef**2).sum())
    assert_close(fit.update(penalty="lw").penalty, 13 * variance / (plain.fitted**2).sum())
    assert fit.update(penalty=np.arange(1001) / 100).penalty == 1.97
    assert round(fit.update(penalty="gcv").penalty, 4) == 1.9716


@given(st.integers(0, 10**6))
def test_gcv_finds_the_global_minimum(seed):
    """Columns of unequal size give the curve several dips."""
    table = simulated(12, 5, seed) * [*10 ** np.random.default_rng(seed).uniform(-4, 4, 5), 1]
    fit = ridge("y ~ .", table, standardize=False)
    assert fit.gcv <= fit.path(np.logspace(-14, 14, 3000))["gcv"].min() * (1 + 1e-12)


@pytest.mark.parametrize("shape", [(14, 4), (12, 14)])
def test_leave_one_out_agrees_with_refitting(shape):
    table, weights = simulated(*shape, seed=1), 1.0 + np.arange(shape[0]) % 3
    fit = ridge("y ~ .", table, weights=weights, penalty="loo")
    x, y = fit.model_matrix().to_numpy(), table["y"].to_numpy()
    diagonal = np.diag(penalised(x, weights, True, False))

    def error(penalty):
        total = 0.0
        for row, others in enumerate(weights * (1 - np.eye(len(y)))):
            coef = np.linalg.solve(x.T * others @ x + penalty * diagonal, x.T * others @ y)
            total += weights[row] * (y[row] - x[row] @ coef) ** 2
        return total

    rivals = [0.999 * fit.penalty, 1.001 * fit.penalty, *np.logspace(-4, 5, 40)]
    assert error(fit.penalty) < min(map(error, rivals))


def test_many_rows_with_a_wide_factor_and_an_aliased_column():
    table = simulated(20_000, 2).assign(g=[f"l{row % 12}" for row in range(20_000)])
    fit = ridge("y ~ x0 + g + x1 + I(x0 + x1)", table, penalty=300)
    x = fit.model_matrix().to_numpy()
    diagonal = np.diag(300 * penalised(x, np.ones(len(x)), True, False))
    assert_close(fit.coef, np.linalg.solve(x.T @ x + diagonal, x.T @ table["y"]), 1e-7)


def test_the_ends_of_the_path():
    table = simulated(20, 2)
    assert_close(ridge("y ~ .", table, penalty=0).se, lmkit.lm("y ~ .", table).se)
    with pytest.warns(RankWarning, match="penalty is zero"):
        twice = ridge("y ~ x0 + I(x0 + 1)", table, penalty=0)
    assert_close(twice.coef[1:], [lmkit.lm("y ~ x0", table).coef["x0"] / 2] * 2)
    noise = ridge("y ~ x", {"x": [1, 2, 3, 4, 5, 6], "y": [1, 3, 2, 2, 3, 1.1]})
    assert (noise.penalty, noise.edf, noise.coef["x"]) == (np.inf, 1, 0)
    assert "infinite" in str(noise.summary())


def test_a_constant_column_gets_zero():
    table = simulated(20, 2)
    with_it = ridge("y ~ .", table.assign(c=0.1))
    assert_close(with_it.coef, [*ridge("y ~ .", table).coef, 0])


@pytest.mark.parametrize("unit", [1e-170, 1e170])
@pytest.mark.parametrize("rule", ["gcv", "loo", "hkb", "lw"])
def test_units_do_not_change_the_penalty(rule, unit):
    table = simulated(20, 3)
    fit = ridge("y ~ .", table, penalty=rule)
    assert_close(fit.update(data=table * unit).penalty, fit.penalty)


def test_it_classifies_prints_and_pickles():
    table = simulated(40, 2)
    table["y"] = np.where(table["y"] > 9, 1, -1)
    fit = pickle.loads(pickle.dumps(ridge("y ~ .", table)))
    assert (fit.classify() == np.sign(fit.fitted)).all()
    assert fit.confusion().accuracy == (fit.classify() == table["y"]).mean()
    for page in (fit.summary(), fit.coef_table()):
        assert "conditional on the penalty" in str(page)


@pytest.mark.parametrize("penalty", [-1, np.nan, [], [1, -1], "GVC", None, True, [[1]], [1, "a"]])
def test_a_bad_penalty_is_refused(penalty):
    with pytest.raises(LmkitError, match="penalty must be"):
        ridge("y ~ .", simulated(9, 2), penalty=penalty)


def test_other_refusals():
    with pytest.raises(FitError, match="residual variance"):
        ridge("y ~ .", simulated(4, 6), penalty="hkb")
    with pytest.raises(LmkitError, match="True or False"):
        ridge("y ~ .", simulated(9, 2), standardize="no")
    with pytest.raises(DataError, match="needs numbers"):
        ridge("g ~ x", table_called("quantile_table"))


def test_short_columns_keep_their_digits_among_more_columns_than_rows():
    table = simulated(4, 6) * [1e-9, 1e8, 1e7, 1e-4, 1e8, 1, 1]
    fit = ridge("y ~ .", table, penalty=1, standardize=False)
    expected = gain(fit.model_matrix().to_numpy(), np.ones(4), [0, *[1] * 6]) @ table["y"]
    np.testing.assert_allclose(fit.coef, expected, rtol=1e-10)
