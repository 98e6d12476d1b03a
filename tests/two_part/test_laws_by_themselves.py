"""The laws against SciPy's densities and their own differences; and fits at their boundaries."""

import re

import mpmath
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats
from support import assert_close, reference

import lmkit
from lmkit import ConvergenceWarning, DataError, SeparationWarning
from lmkit.core.parts import parts_of
from lmkit.families.beta import Beta
from lmkit.families.censored import Censored
from lmkit.families.counts import Hurdle, Inflated
from lmkit.families.links import LINKS
from lmkit.plots.residuals import PlotResiduals

TABLE = pd.DataFrame(reference("two_part")["table"])
COUNTS = np.array([0.0, 0, 1, 2, 7, 30])
LAWS = {
    **{
        f"{law.__name__} {k}": (law(k == 3), COUNTS, k)
        for law in (Inflated, Hurdle)
        for k in (2, 3)
    },
    **{
        link: (Beta(LINKS[link]), np.array([1e-4, 0.1, 0.3, 0.5, 0.8, 0.999]), 2)
        for link in ("logit", "probit", "cloglog", "cauchit")
    },
    "left": (Censored(0, np.inf), np.array([-1, 0, 0.1, 1, 2, 5]), 2),
    "both": (Censored(-0.5, 1), np.array([-1, 0, 0.1, 1, 2, 5]), 2),
}


@pytest.mark.parametrize("name", LAWS)
@settings(max_examples=10)
@given(seed=st.integers(0, 2**32))
@np.errstate(all="ignore")
def test_derivatives_agree_with_differences(name, seed):
    law, y, size = LAWS[name]
    eta, step = np.random.default_rng(seed).uniform(-1.5, 1.5, (size, len(y))), 1e-5
    eta[2:] = eta[2:, :1]
    functions = [lambda eta: law.loglik(y, eta), *(q.linked for q in law.quantities().values())]
    for function in functions:
        own = function(eta)
        for at, move in enumerate(step * np.eye(size)[:, :, None]):
            up, down = function(eta + move), function(eta - move)
            pairs = [(own.slopes[at], up.value - down.value)]
            pairs += zip(own.curvatures[at], map(np.subtract, down.slopes, up.slopes))
            for exact, change in pairs:
                np.testing.assert_allclose(change / (2 * step), exact, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(
    ("y", "mean", "theta"), [(3, 2.5, 1e12), (1e9, 1.0001e9, 1e7), (5, 1e9, 0.01)]
)
@np.errstate(all="ignore")
def test_extreme_counts_lose_no_digits(y, mean, theta):
    eta = np.log([[mean], [1.0], [theta]])
    with mpmath.workdps(60):
        m, t, gamma = mpmath.exp(eta[0, 0]), mpmath.exp(eta[2, 0]), mpmath.loggamma
        expected = gamma(y + t) - gamma(t) - gamma(y + 1) - mpmath.log(2)
        expected += t * mpmath.log(t / (t + m)) + y * mpmath.log(m / (t + m))
    assert_close(Inflated(True).loglik(np.array([float(y)]), eta).value, float(expected), 1e-10)


def test_a_censored_mean_far_beyond_its_limit_keeps_its_digits():
    mean = Censored(0, np.inf).quantities()["response"].linked(np.array([[-10.0], [0.0]])).value
    assert_close(mean, float(mpmath.npdf(10) - 10 * mpmath.ncdf(-10)), 1e-10)


@pytest.mark.parametrize("model", ["zeroinfl", "hurdle"])
def test_the_mean_is_that_of_the_chances(model):
    fit = getattr(lmkit, model)("count ~ x + g | z", TABLE)
    new = TABLE.nsmallest(5, "x")  # whose counts above the largest have no chance
    chances = fit.predict(new, type="probabilities")
    assert_close(chances.sum(axis=1), np.ones(5))
    assert_close(chances @ chances.columns, fit.predict(new))


FITS = {
    "zeroinfl": lambda rows: lmkit.zeroinfl("count ~ x + g | x + z", rows, "negative_binomial"),
    "hurdle": lambda rows: lmkit.hurdle("count ~ x + g | x + z", rows, "negative_binomial"),
    "betareg": lambda rows: lmkit.betareg("share ~ x | z", rows),
    "tobit": lambda rows: lmkit.tobit("spend ~ x + g", rows),
}


@pytest.mark.parametrize("model", FITS)
def test_an_effect_is_the_slope_of_the_predictions(model):
    fit = FITS[model](TABLE)
    up, down = (fit.predict(TABLE.assign(x=TABLE["x"] + step)).mean() for step in (1e-5, -1e-5))
    assert_close(fit.marginal_effects("x")["estimate"], (up - down) / 2e-5, 1e-7)


@pytest.mark.parametrize("model", FITS)
@np.errstate(all="ignore")
def test_quantile_residuals_of_a_true_model_are_normal(model):
    residuals = PlotResiduals(parts_of(FITS[model](TABLE), ""), 0).quantile.values
    assert stats.kstest(residuals, "norm").pvalue > 0.05


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_a_tobit_fit_follows_the_units_of_its_response(unit):
    fit, scaled = (FITS["tobit"](TABLE.assign(spend=TABLE["spend"] * by)) for by in (1, unit))
    assert_close(
        [*scaled.coef, *scaled.se, scaled.sigma], unit * np.r_[fit.coef, fit.se, fit.sigma]
    )


def test_a_tobit_fit_with_nothing_censored_is_least_squares():
    fit, plain = lmkit.tobit("z ~ x", TABLE, left=-np.inf), lmkit.lm("z ~ x", TABLE)
    assert_close([*fit.coef, fit.loglik], [*plain.coef, plain.loglik])


def test_the_held_out_deviance_is_minus_twice_the_log_density():
    rows = TABLE.assign(fold=TABLE.index % 2)
    found = lmkit.cross_validate(
        lmkit.betareg("share ~ x", rows), folds=rows["fold"], loss="deviance"
    )
    logs = []
    for fold in (0, 1):
        fit, new = lmkit.betareg("share ~ x", rows[rows["fold"] != fold]), rows[fold::2]
        mean, phi = fit.predict(new), fit.coef["(phi)"]
        logs += list(stats.beta.logpdf(new["share"], mean * phi, (1 - mean) * phi))
    assert_close(found.error, -2 * np.mean(logs), 1e-7)


@pytest.mark.parametrize(
    ("model", "formula", "message"),
    [
        ("zeroinfl", "I(count + 1) ~ x", 'none of the 400 rows.*glm.family="poisson"'),
        ("hurdle", "I(count * 0) ~ x", "zero in all 400 rows"),
        ("hurdle", "spend ~ x", "not a whole count.* of 400 rows.*tobit"),
        (
            "betareg",
            "ifelse(site == 1, 0, share) ~ x",
            r"exactly 0 or 1 in \d+ of 400.*quasibinomial",
        ),
        ("betareg", "I(100 * share) ~ x", "divide percentages"),
        ("tobit", "I(-z) ~ x", "censored in all 400 rows.*probit"),
    ],
)
def test_a_response_that_does_not_suit_is_counted(model, formula, message):
    for rows in (TABLE, lmkit.scan(TABLE, chunk_rows=70)):
        with pytest.raises(DataError, match=message):
            getattr(lmkit, model)(formula, rows)


EVEN = pd.DataFrame({"y": [0, *[1] * 6, *[2] * 8, *[3] * 5] * 2, "x": np.arange(40) % 3})


def test_no_inflation_leaves_the_poisson_fit(tmp_path):
    with pytest.warns(ConvergenceWarning, match="There is no inflation"):
        fit = lmkit.zeroinfl("y ~ x | 1", EVEN)
    plain = lmkit.glm("y ~ x", EVEN, "poisson")
    assert_close([*fit.coef[:2], *fit.se[:2]], [*plain.coef, *plain.se], 1e-6)
    fit.save(tmp_path / "fit.json")
    for table in (fit.coef_table(vcov="HC0"), lmkit.load(tmp_path / "fit.json").coef_table()):
        assert table["std_error"].isna().tolist() == [False, False, True]


def test_an_infinite_theta_leaves_the_poisson_hurdle():
    with pytest.warns(ConvergenceWarning, match="theta has no finite estimate"):
        fit = lmkit.hurdle("y ~ x | 1", EVEN, "negative_binomial")
    plain = fit.update(family="poisson")
    assert_close([*fit.coef, *fit.se], [*plain.coef, *plain.se], 1e-5)
    assert re.search(r"Log\(theta\) +\S+ +NaN", str(fit.summary()))
    assert_close(lmkit.anova(plain, fit)["p_value"].iloc[1], 0.5, 1e-3)


@pytest.mark.parametrize(
    ("model", "formula", "message", "lost"),
    [
        ("hurdle", "ifelse(g == 'r', count + 1, count) ~ x | g", "the zero part", "zero_gr"),
        ("zeroinfl", "ifelse(g == 'r', count + 1, count) ~ x | g", "the zero part", "zero_gr"),
        ("hurdle", "ifelse(g == 'r', pmin(count, 1), count) ~ g | x", "count part", "count_gr"),
        ("zeroinfl", "ifelse(g == 'r', 0, count) ~ g | x", "count part", "count_gr"),
        ("tobit", "ifelse(g == 'r', 0, spend) ~ x + g", "sure to be censored", "gr"),
    ],
)
def test_separation_is_named_and_has_no_error(model, formula, message, lost):
    with pytest.warns(SeparationWarning, match=f"{message}.*estimate for '{lost}',"):
        fit = getattr(lmkit, model)(formula, TABLE)
    assert fit.se.index[fit.se.isna()].tolist() == [lost]


def test_one_separated_row_among_many_is_seen():
    random = np.random.default_rng(0)
    y = random.poisson(2, 60_000) * random.integers(2, size=60_000)
    rows = pd.DataFrame({"y": [*y, 3], "rare": [0] * len(y) + [1]})
    with pytest.warns(SeparationWarning, match="for 'zero_rare',"):
        lmkit.hurdle("y ~ 1 | rare", rows)


def test_precisions_far_apart_are_no_boundary():
    random, group = np.random.default_rng(0), np.arange(400) % 2
    phi = np.where(group, 1e11, 5.0)
    fit = lmkit.betareg("y ~ g | g", {"y": random.beta(0.3 * phi, 0.7 * phi), "g": group})
    assert fit.converged
    assert abs(fit.coef["(phi)_g"] - np.log(2e10)) < 3 * fit.se["(phi)_g"]


def test_a_spread_that_runs_to_zero_has_no_errors():
    with pytest.warns(ConvergenceWarning, match="spread runs to zero"):
        fit = lmkit.tobit("pmax(x, 0) ~ x", TABLE)
    assert fit.se.isna().all()


@pytest.mark.parametrize(("share", "heading"), [(0, "No clear excess"), (0.2, "too many zeros")])
def test_the_report_of_a_poisson_fit_counts_the_zeros(share, heading, tmp_path):
    random = np.random.default_rng(1)
    y = random.poisson(np.exp(1 + TABLE["x"] / 3)) * (random.random(400) >= share)
    fit = lmkit.glm("y ~ x", TABLE.assign(y=y), "poisson")
    fit.report(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert heading in page
    assert f"{sum(y == 0)} zeros, where the model expects {np.exp(-fit.fitted).sum():.1f}" in page
    assert "Observed against expected counts" in page


def test_the_summary_says_which_event_the_zero_part_models():
    inflated, crossed = (FITS[model](TABLE) for model in ("zeroinfl", "hurdle"))
    assert "log odds of a structural zero" in str(inflated.summary())
    assert "log odds of a count above zero" in str(crossed.summary())
    assert inflated.coef["zero_z"] > 0 > crossed.coef["zero_z"]
    logit = lmkit.glm("I(count > 0) ~ x + z", TABLE, "binomial")
    assert_close(
        crossed.predict(type="inflation"), special.expit(-logit.predict(type="link")), 1e-6
    )
    assert str(lmkit.compare(inflated, inflated.update(". ~ x"))).count("\nz ") == 1
