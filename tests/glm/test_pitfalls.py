"""Small inputs of the kinds that trip regression packages, for lm and glm alike.

Separation and starts for the log-binomial, which only glm has, are in test_glm_troubles.py.
"""

import functools

import numpy as np
import pandas as pd
import pytest
from support import assert_close

from lmkit import DataError, LmkitWarning, RankWarning, glm, lm

TOL = 1e-7


@pytest.fixture(params=["lm", "glm"])
def kind(request):
    return request.param


@pytest.fixture
def fitter(kind):
    return lm if kind == "lm" else functools.partial(glm, family="poisson")


@pytest.fixture
def solve(kind):
    """Coefficients of an intercept and these columns, by plain least squares or Newton's method."""

    def coefficients(y, *columns):
        x, y = np.column_stack([np.ones(len(y)), *columns]).astype(float), np.asarray(y, float)
        coef = np.linalg.lstsq(x, y if kind == "lm" else np.log(y), rcond=None)[0]
        for _ in range(0 if kind == "lm" else 20):
            mean = np.exp(x @ coef)
            coef += np.linalg.solve(x.T * mean @ x, x.T @ (y - mean))
        return coef

    return coefficients


@pytest.fixture
def d():
    return pd.DataFrame(
        {
            "y": [3, 7, 4, 9, 6, 14, 8, 13, 19, 12, 22, 17],
            "x": np.arange(12.0),
            "z": [0.3, 1.9, 0.2, 1.1, 2.6, 0.7, 1.4, 0.1, 2.2, 0.9, 1.6, 2.9],
            "g": list("pqr") * 4,
        }
    )


def test_a_column_that_is_the_sum_of_two(fitter, solve, d):
    with pytest.warns(RankWarning, match="both"):
        fit = fitter("y ~ x + z + both", d.assign(both=d.x + d.z))
    assert_close(fit.coef, [*solve(d.y, d.x, d.z), np.nan], TOL)


@pytest.mark.parametrize("labels", [(False, True), ("absent", "present")])
def test_the_second_label_is_the_event(d, labels):
    events = np.array([1, 0, 0, 1, 1, 0, 1, 0, 1, 0, 1, 0])
    fit = glm("answer ~ 0 + g", d.assign(answer=np.array(labels)[events]), family="binomial")
    assert_close(fit.fitted[:3], [0.75, 0.5, 0.25], TOL)


def test_a_boolean_response_counts_as_zero_and_one(fitter, d):
    assert_close(fitter("high ~ 1", d.assign(high=d.y > 13)).fitted[0], 4 / 12, TOL)


@pytest.mark.parametrize(
    ("formula", "rows", "options", "named"),
    [
        ("g ~ x", slice(None), {}, "'g'"),
        ("y ~ g", slice(None, None, 3), {}, "'g'"),
        ("y ~ x", slice(0), {}, "rows"),
        ("y ~ log(x)", slice(None), {}, r"log\(x\)"),
        ("y ~ x", slice(None), {"weights": "z - 1"}, "weights"),
    ],
    ids=["text response", "one level", "no rows", "log of zero", "negative weights"],
)
def test_what_is_refused(fitter, d, formula, rows, options, named):
    with pytest.raises(DataError, match=named):
        fitter(formula, d[rows], **options)


def test_an_unseen_level(fitter, d):
    with pytest.raises(DataError, match="other"):
        fitter("y ~ g", d).predict({"g": ["p", "other"]})


def test_a_gap_in_new_data_keeps_its_place(fitter, d):
    fit = fitter("y ~ x", d)
    predicted = fit.predict(pd.DataFrame({"x": [1, None, 5]}), interval="confidence")
    assert predicted.isna().all(axis=1).tolist() == [False, True, False]
    assert_close(predicted["fit"].dropna(), fit.fitted[[1, 5]])


def test_the_log_of_a_negative_number_drops_its_row(fitter, solve, d):
    with pytest.warns(LmkitWarning, match=r"log\(x - 0.5\)"):
        fit = fitter("y ~ log(x - 0.5)", d)
    assert_close(fit.coef, solve(d.y[1:], np.log(d.x[1:] - 0.5)), TOL)


def test_editing_the_table_after_the_fit(fitter, d):
    expected, fit = fitter("y ~ x", d.copy()).residuals, fitter("y ~ x", d)
    d.loc[2, "y"], d["x"] = 999, 1.0
    assert_close(fit.residuals, expected)


def test_a_mean_inside_a_term_is_that_of_the_fitting_rows(fitter, d):
    fit = fitter("y ~ I((x - mean(x))^2)", d)
    assert_close(fit.predict(d[:3]), fit.fitted[:3])


def test_a_bare_power(fitter, solve, d):
    with pytest.warns(LmkitWarning, match=r"I\(z\^2\)"):
        assert_close(fitter("y ~ z^2", d).coef, solve(d.y, d.z), TOL)


def test_rows_of_weight_zero_are_not_counted(fitter, solve, d):
    fit, rest = fitter("y ~ x", d, weights=(d.g != "q") * 1.0), d[d.g != "q"]
    assert_close(fit.coef, solve(rest.y, rest.x), TOL)
    assert (fit.nobs, fit.df_residual) == (8, 6)
    assert_close([*fit.se, fit.aic], [*fitter("y ~ x", rest).se, fitter("y ~ x", rest).aic], TOL)


def test_an_unused_level(fitter, solve, d):
    fit = fitter("y ~ g", d.assign(g=pd.Categorical(d.g, list("opqrs"))))
    assert_close(fit.coef, solve(d.y, d.g == "q", d.g == "r"), TOL)


@pytest.mark.parametrize("backend", ["numpy_nullable", "pyarrow", None])
def test_gaps_in_any_dtype(fitter, solve, d, backend):
    d.loc[1, "x"] = d.loc[5, "g"] = None
    table, rest = (
        d.convert_dtypes(dtype_backend=backend) if backend else d.astype(object),
        d.dropna(),
    )
    expected = solve(rest.y, rest.x, rest.g == "q", rest.g == "r")
    assert_close(fitter("y ~ x + g", table).coef, expected, TOL)


def test_the_square_of_a_narrow_integer(fitter, solve, d):
    fit = fitter("y ~ x + I(x^2)", d.assign(x=(d.x * 1e5).astype("int32")))
    assert_close(fit.coef * [1, 1e5, 1e10], solve(d.y, d.x, d.x**2), TOL)


def test_names_with_dots_and_spaces(fitter, solve, d):
    fit = fitter(
        "n.seen ~ day.no + `rain mm`", d.set_axis(["n.seen", "day.no", "rain mm", "g"], axis=1)
    )
    assert list(fit.coef.index) == ["(Intercept)", "day.no", "`rain mm`"]
    assert_close(fit.coef, solve(d.y, d.x, d.z), TOL)


def test_timestamps_close_together(fitter, solve, d):
    fit = fitter("y ~ t", d.assign(t=1.6e12 + 500 * d.x))
    assert_close(fit.coef["t"] * 500, solve(d.y, d.x)[1], TOL)


def test_scale_learns_from_rows_that_are_then_dropped(fitter, solve, d):
    d.loc[0, "y"] = d.loc[4, "x"] = None
    rest = d.assign(x=(d.x - d.x.mean()) / d.x.std()).dropna()
    assert_close(fitter("y ~ scale(x)", d).coef, solve(rest.y, rest.x), TOL)


def test_clusters_follow_a_dropped_row(kind, fitter, solve, d):
    d.loc[3, "x"] = None
    rest = d.dropna()
    x = np.column_stack([np.ones(11), rest.x])
    eta = x @ solve(rest.y, rest.x)
    mean, weights = (eta, 1.0) if kind == "lm" else (np.exp(eta), np.exp(eta))
    scores = pd.DataFrame(x * (rest.y.to_numpy() - mean)[:, None]).groupby(rest.g.to_numpy()).sum()
    half = np.linalg.solve(x.T * weights @ x, scores.T)
    assert_close(fitter("y ~ x", d).vcov("HC0", cluster="g"), half @ half.T * 3 / 2, TOL)
