import math
import pickle
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats
from support import assert_close, table_called

from lmkit import (
    ConvergenceWarning,
    DataError,
    LmkitError,
    LmkitWarning,
    RankWarning,
    heavy_lm,
    lm,
    rlm,
)
from lmkit.families.heavy_tails import Contaminated, Slash, Student

FITTERS = {
    "huber": rlm,
    "bisquare": partial(rlm, psi="bisquare"),
    "mm": partial(rlm, method="MM"),
    "t": heavy_lm,
    "cauchy": partial(heavy_lm, errors="cauchy"),
    "slash": partial(heavy_lm, errors="slash"),
}
each_fitter = pytest.mark.parametrize("fitter", FITTERS.values(), ids=FITTERS)
TABLE = table_called("robust_table")


@each_fitter
@pytest.mark.parametrize(("unit", "origin"), [(1e-170, 0), (1e170, 0), (1, 1e8)])
def test_the_units_do_not_matter(fitter, unit, origin):
    plain = fitter("y ~ x + g", TABLE)
    moved = fitter("y ~ x + g", TABLE.assign(y=TABLE.y * unit + origin, x=TABLE.x + origin))
    assert_close(moved.coef[1:] / unit, plain.coef[1:], 1e-5)
    assert_close(moved.sigma / unit, plain.sigma, 1e-5)


@each_fitter
def test_offsets_aliased_columns_and_pickles(fitter):
    with pytest.warns(RankWarning, match="I\\(2 \\* x\\)"):
        fit = fitter("y ~ x + I(2 * x) + g", TABLE, offset="z", subset="z < 8")
    plain = fitter("I(y - z) ~ x + g", TABLE[TABLE.z < 8])
    fit = pickle.loads(pickle.dumps(fit))
    assert_close(fit.coef.dropna(), plain.coef, 1e-7)
    assert_close(fit.se.dropna(), plain.se, 1e-7)
    assert_close(fit.predict(TABLE), plain.predict(TABLE) + TABLE.z, 1e-7)
    assert_close(fit.fitted + fit.residuals, TABLE.y[TABLE.z < 8])
    assert "aliased" in str(fit.summary())


@each_fitter
def test_a_scale_of_zero_is_reported(fitter):
    x = np.arange(1.0, 21) / 7
    with pytest.warns(ConvergenceWarning, match="scale has reached zero"):
        fit = fitter("y ~ x", {"x": x, "y": 2 + 3 * x + 50 * (np.arange(20) == 8)})
    assert_close(fit.coef, [2, 3])
    assert fit.sigma == 0 and fit.se.isna().all()
    assert fit.robust_weights.tolist() == [1] * 8 + [0] + [1] * 11
    assert "reached zero" in str(fit.summary())


@each_fitter
def test_degenerate_tables_warn(fitter):
    with pytest.warns(ConvergenceWarning, match="reached zero"):
        assert_close(fitter("y ~ 1", {"y": [0.0] * 17 + [4, 5, 9]}).coef + 1, [1])
    with pytest.warns(ConvergenceWarning, match="reached zero"):
        assert_close(fitter("y ~ x", {"x": [1, 2, 4], "y": [5, 5, 5]}).coef, [5, 0])
    with pytest.warns(LmkitWarning, match="as many coefficients"):
        fit = fitter("y ~ x", {"x": [1, 2], "y": [1, 4]})
    assert_close(fit.coef, [-2, 3])
    assert math.isnan(fit.sigma) and "NaN" in str(fit.summary())


@each_fitter
def test_how_wild_an_outlier_is_does_not_matter(fitter):
    if fitter is heavy_lm:
        fitter = partial(heavy_lm, df=3)
    near, far = (fitter("y ~ x", TABLE.assign(y=[size, *TABLE.y[1:]])) for size in (1e9, 1e30))
    assert_close(far.coef, near.coef, 1e-6)


@each_fitter
def test_non_convergence_is_reported(fitter):
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        fit = fitter("y ~ x", TABLE, max_iter=2)
    assert not fit.converged and fit.iterations == 2
    assert fit.update(max_iter=1000).converged


def test_a_level_whose_rows_are_all_rejected_is_named():
    table = TABLE.assign(g=["d", "d", *TABLE.g[2:]], y=[-90, 90, *TABLE.y[2:]])
    with pytest.warns(ConvergenceWarning, match="'gd' was rejected"):
        fit = rlm("y ~ x + z + g", table, psi="bisquare")
    assert fit.coef["x"] == pytest.approx(2, abs=0.5)


@pytest.mark.parametrize("rows", [200, 6000])
def test_mm_resists_outliers_in_the_predictors(rows):
    generator = np.random.default_rng(3)
    x, level = generator.normal(size=rows), np.where(np.arange(rows) < rows - 5, "a", "rare")
    y = 1 + 2 * x + 5 * (level == "rare") + generator.normal(size=rows) / 4
    x[: rows // 3] += 12
    table = {"x": x, "y": y, "level": level}
    assert rlm("y ~ x + level", table).coef["x"] < 0.5
    fit = rlm("y ~ x + level", table, method="MM", seed=4)
    assert fit.coef.to_numpy() == pytest.approx([1, 2, 5], abs=0.35)
    assert fit.coef.equals(fit.update().coef)


def test_how_wild_a_predictor_is_does_not_matter_to_mm():
    near, far = (
        rlm("y ~ x + z", TABLE.assign(x=[size, *TABLE.x[1:]]), method="MM") for size in (1e3, 1e20)
    )
    assert_close(far.coef, near.coef, 1e-7)


@each_fitter
def test_nearly_collinear_columns_give_the_same_fit(fitter):
    table = TABLE.assign(z=TABLE.z + 100)
    raw, plain = (fitter(f"y ~ x + poly(z, 4, raw = {raw})", table) for raw in ("TRUE", "FALSE"))
    assert_close(raw.fitted, plain.fitted, 1e-4)


def test_many_blocks_with_gaps_solve_the_estimating_equations():
    generator, rows = np.random.default_rng(1), 70_000
    table = pd.DataFrame({"x": generator.normal(size=rows), "w": generator.integers(0, 3, rows)})
    table["g"] = generator.choice(list("abcdefghijkl"), rows)
    table["y"] = (table.x + generator.standard_t(2, rows)).mask(generator.random(rows) < 0.01)
    fit = rlm("y ~ x + g", table, weights="w")
    roots = np.sqrt(table.w[fit.residuals.index])
    u = (fit.residuals * roots)[roots > 0] / fit.sigma
    assert abs(u).median() == pytest.approx(0.6745)
    scores = (u.clip(-1.345, 1.345) * roots[u.index]) @ fit.model_matrix().loc[u.index]
    assert abs(scores).max() < 1e-4


@settings(max_examples=8)
@given(st.integers(0, 1000), st.sampled_from(["t", "cauchy", "slash", "contaminated"]))
def test_the_likelihood_never_falls(seed, errors):
    generator = np.random.default_rng(seed)
    table = {"x": generator.normal(size=30), "y": generator.standard_t(2, 30)}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        path = [heavy_lm("y ~ x", table, errors=errors, max_iter=k).loglik for k in range(1, 12)]
    assert np.diff(path).min() > -1e-10


def test_light_tails_give_least_squares():
    table = TABLE.assign(y=TABLE.x + TABLE.w)
    fit, plain = heavy_lm("y ~ x", table), lm("y ~ x", table)
    assert fit.df == math.inf and "least-squares" in str(fit.summary())
    assert_close([*fit.coef, fit.loglik, fit.aic], [*plain.coef, plain.loglik, plain.aic + 2])


@pytest.mark.filterwarnings("ignore:The degrees of freedom stopped")
def test_estimated_degrees_of_freedom_escape_the_normal():
    phones = table_called("phones")
    fixed = max(heavy_lm("calls ~ year", phones, df=df).loglik for df in (1, 2.5, 30))
    assert heavy_lm("calls ~ year", phones).loglik > fixed


def test_degrees_of_freedom_at_their_limit_are_reported():
    y = np.random.default_rng(1).standard_t(0.25, 200)
    with pytest.warns(ConvergenceWarning, match="lower limit"):
        heavy_lm("y ~ 1", {"y": y})


@pytest.mark.parametrize("df", [0.3, 1, 2.5, 40, 1e7])
def test_quadrature_gives_the_information_of_t(df):
    assert_close(Student(df).information(), (df + 1) / (df + 3), 1e-9)


@pytest.mark.parametrize("law", [Student(2.5), Slash(), Contaminated(0.1, 0.04)])
def test_the_reach_holds_its_share_of_the_density(law):
    share = integrate.quad(lambda x: np.exp(law.log_density(np.square(x))), 0, law.reach(0.9))[0]
    assert_close(2 * share, 0.9)


def test_prediction_intervals_have_the_tails_of_the_errors():
    fit = heavy_lm("y ~ x", TABLE, df=2)
    found = fit.predict({"x": [0.0]}, interval="prediction", level=0.99).iloc[0]
    parts = stats.norm.isf(0.005) * fit.se.iloc[0], stats.t.isf(0.005, 2) * fit.sigma
    assert_close(found.upper - found.fit, math.hypot(*parts))
    assert_close(fit.test("x = 0").p_value, fit.coef_table().p_value["x"])


@pytest.mark.parametrize(
    ("fitter", "options", "message"),
    [
        (rlm, {"psi": "hubber"}, "Did you mean 'huber'"),
        (rlm, {"psi": "huber", "method": "MM"}, "uses the bisquare"),
        (rlm, {"method": "S"}, "method must be"),
        (rlm, {"seed": -1}, "seed must be"),
        (heavy_lm, {"df": 0}, "df must be"),
        (heavy_lm, {"errors": "cauchy", "df": 3}, 'df is for errors="t"'),
        (heavy_lm, {"errors": "contaminated", "gamma": 10}, "gamma must be"),
    ],
)
def test_bad_options_are_refused(fitter, options, message):
    with pytest.raises(LmkitError, match=message):
        fitter("y ~ x", TABLE, **options)


def test_text_responses_and_leverage_corrections_are_refused():
    with pytest.raises(DataError, match="needs numbers"):
        rlm("g ~ x", TABLE)
    with pytest.raises(LmkitError, match="HC3 needs a hat matrix"):
        rlm("y ~ x", TABLE).vcov("HC3")
