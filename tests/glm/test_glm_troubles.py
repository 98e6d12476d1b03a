"""Fits that go wrong: bad starts, boundaries, separation, and a θ that runs away."""

import itertools

import numpy as np
import pandas as pd
import pytest
from glm_problems import (
    RANGES,
    bounded_problem,
    fit_and_warnings,
    optimality,
    separated,
    separation_problem,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special, stats
from support import assert_close, table_called

import lmkit
from lmkit import glm
from lmkit.fitting.glm import separation

TABLE = table_called("glm_table")


@pytest.mark.parametrize(
    ("response", "family", "link", "start"),
    [
        ("event", "binomial", "logit", [5, 3]),
        ("event", "binomial", "cauchit", [8, -20]),
        ("event", "binomial", "log", [-6, 1]),
        ("count", "poisson", "log", [-2, 0]),
        ("count", "poisson", "identity", [300, -200]),
        ("size", "gamma", "log", [4, 1]),
    ],
)
def test_the_deviance_never_rises(response, family, link, start):
    options = {"formula": f"{response} ~ x", "data": TABLE, "family": family, "link": link}
    final = glm(**options, start=start)
    assert_close(final.coef, glm(**options).coef, 1e-6)
    path = [
        fit_and_warnings(**options, start=start, max_iter=steps)[0].deviance
        for steps in range(1, final.iterations + 1)
    ]
    assert path[0] > path[-1] * 1.01
    assert all(after <= before * (1 + 1e-13) for before, after in itertools.pairwise(path))


def test_running_out_of_iterations_is_said_twice():
    with pytest.warns(lmkit.ConvergenceWarning, match="Raise max_iter"):
        fit = glm("count ~ x", TABLE, family="poisson", start=[6, 0], max_iter=2)
    assert not fit.converged
    assert "did not converge" in str(fit.summary())


@pytest.mark.parametrize(("family", "link"), RANGES)
def test_a_bounded_link_finds_a_start_and_the_constrained_maximum(family, link):
    for seed in range(1, 13):
        formula, table, x = bounded_problem(seed, family, link)
        fit, said = fit_and_warnings(formula, table, family=family, link=link, weights="w")
        residual, on_edge = optimality(family, link, table, x, fit.coef.fillna(0).to_numpy())
        assert residual < 1e-6, seed
        assert ("boundary" in said) == (on_edge > 0), seed
        assert fit.converged or "separation" in said, seed


@pytest.mark.parametrize(
    ("family", "link", "y", "coef"),
    [
        ("binomial", "log", [1, 1, 1, 1, 1, 0, 0, 0], [0, np.log(0.25)]),
        ("poisson", "identity", [0, 0, 0, 0, 1, 4, 2, 5], [0, 3]),
    ],
)
def test_a_maximum_on_the_boundary(family, link, y, coef):
    with pytest.warns(lmkit.ConvergenceWarning, match="boundary: the mean of 4 rows"):
        fit = glm("y ~ x", {"y": y, "x": [0] * 4 + [1] * 4}, family=family, link=link)
    np.testing.assert_allclose(fit.coef, coef, atol=1e-7)


def test_no_valid_start_is_an_error():
    table = {"x": [-1, 1, 2], "y": [1, 2, 3]}
    with pytest.raises(lmkit.FitError, match="Add an intercept"):
        glm("y ~ 0 + x", table, family="poisson", link="identity")
    with pytest.raises(lmkit.FitError, match="Leave it out"):
        glm("y ~ x", table, family="poisson", link="identity", start=[0, 1])


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog", "cauchit"])
def test_complete_separation(link):
    with pytest.warns(lmkit.SeparationWarning, match="is complete separation by 'x'.*firth=True"):
        fit = glm("split ~ x", TABLE, family="binomial", link=link)
    assert not fit.converged
    assert "separation" in str(fit.summary())


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("I(event * (g != 'c')) ~ x + g", {"family": "binomial"}),
        ("I(event * (g != 'c')) ~ x + g", {"family": "binomial", "link": "probit"}),
        ("sparse ~ x + g + offset(o)", {"family": "poisson", "weights": "w"}),
        ("sparse ~ x + g", {"family": "negative_binomial"}),
    ],
)
def test_a_level_without_events_leaves_the_fit_to_the_others(formula, options):
    with pytest.warns(lmkit.SeparationWarning, match="quasi-complete separation by 'g'.*are right"):
        fit = glm(formula, TABLE, **options)
    rest = glm(formula, TABLE[TABLE.g != "c"], **options)
    assert_close(fit.coef[:3], rest.coef, 1e-6)
    assert_close(fit.se[:3], rest.se, 1e-6)


def test_separation_by_a_combination_of_columns():
    # Neither column separates alone. Their difference does, except in the rows where it is zero.
    gap = np.where(TABLE.g == "c", (2 * TABLE.event - 1) * TABLE.o, 0)
    table = TABLE.assign(u=TABLE["size"], v=TABLE["size"] + gap)
    for alone in "uv":
        assert glm(f"event ~ x + {alone}", table, family="binomial").converged
    with pytest.warns(lmkit.SeparationWarning, match="by 'u'(,| and) 'v':"):
        fit = glm("event ~ x + u + v", table, family="binomial")
    rest = glm("event ~ x + u", table[gap == 0], family="binomial")
    assert_close([*fit.coef[:2], fit.coef[2:].sum()], rest.coef, 1e-6)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_separation_agrees_with_a_linear_programme_on_all_rows(family):
    found = 0
    for seed in range(40):
        table, x = separation_problem(seed, family)
        sides = (table.y == 1) * float(family == "binomial") - (table.y == 0)
        rows, loose = separated(x, sides.to_numpy())
        fit, said = fit_and_warnings("y ~ a + b + g", table, family=family, weights="w")
        assert ("separation" in said) == rows.any() != fit.converged, seed
        if rows.any():
            found += 1
            assert f": {rows.sum()} row" in said, seed
            named = said.split("estimate for")[1].split("and the values")[0]
            assert [f"'{name}'" in named for name in fit.coef.index] == loose.tolist(), seed
    assert 5 < found < 35


@pytest.mark.parametrize(
    ("family", "link", "seed"),
    [
        ("binomial", "logit", 14),
        ("binomial", "logit", 20),
        ("binomial", "probit", 13),
        ("poisson", "log", 9),
    ],
)
def test_a_finite_coefficient_has_the_profile_of_the_rows_that_overlap(family, link, seed):
    table, x = separation_problem(seed, family)
    sides = (table.y == 1) * float(family == "binomial") - (table.y == 0)
    rows, loose = separated(x, sides.to_numpy())
    options = {"family": family, "link": link, "weights": "w"}
    limits = fit_and_warnings("y ~ a + b + g", table, **options)[0].confint()
    assert limits.notna().all(axis=None)
    assert np.isinf(limits).any(axis=1).tolist() == loose.tolist()
    rest = table[~rows]
    others = "a + g" if rest.g.nunique() > 1 else "a"
    best = glm(f"y ~ b + {others}", rest, **options).deviance
    for limit in limits.loc["b"]:
        held = glm(f"y ~ {others}", rest, offset=limit * rest.b, **options)
        assert held.deviance - best == pytest.approx(stats.chi2.ppf(0.95, 1), rel=1e-5)


@pytest.mark.parametrize("far", [40, 1e3, 1e6])
def test_one_extreme_fitted_value_is_no_separation(far):
    table = pd.concat([TABLE, pd.DataFrame({"x": [far], "wins": [5], "trials": [5]})])
    formula = "cbind(wins, trials - wins) ~ x"
    fit = glm(formula, table, family="binomial")
    assert fit.converged
    assert fit.fitted.iloc[-1] > 1 - 1e-14
    assert_close(fit.coef, glm(formula, TABLE, family="binomial").coef, 1e-7)


def test_an_ordinary_fit_solves_no_linear_programme(monkeypatch, heart):
    monkeypatch.setattr(separation, "_suspects", lambda *_: pytest.fail("looked for separation"))
    assert glm("chd ~ .", heart, family="binomial").converged


@settings(max_examples=20)
@given(st.lists(st.integers(0, 6), min_size=4, max_size=4))
def test_firth_adds_a_half_to_each_cell_of_a_table(cells):
    wins, losses = np.array(cells[:2]), np.array(cells[2:])
    losses += wins + losses == 0
    table = {"wins": wins, "losses": losses, "g": ["a", "b"]}
    odds = glm("cbind(wins, losses) ~ 0 + g", table, family="binomial", firth=True).coef
    np.testing.assert_allclose(odds, np.log((wins + 0.5) / (losses + 0.5)), atol=1e-7)
    rates = glm("wins ~ 0 + g", table, family="poisson", firth=True).coef
    np.testing.assert_allclose(rates, np.log(wins + 0.5), atol=1e-7)


@pytest.mark.parametrize("light", [1e-4, 1e-8, 1e-12])
@pytest.mark.parametrize(
    ("family", "link", "transform"),
    [("poisson", "log", np.log), ("poisson", "sqrt", np.sqrt), ("gamma", "log", np.log)],
)
def test_a_level_of_little_weight_keeps_its_digits(family, link, transform, light):
    weights = np.where(TABLE.g == "c", light, 1)
    fit = glm("count ~ 0 + g", TABLE, family=family, link=link, weights=weights)
    assert_close(fit.coef, transform(TABLE.groupby("g")["count"].mean()), 1e-7)


@pytest.mark.parametrize("true", [0.05, 2, 60])
def test_theta_solves_its_score_equation(true):
    y = np.random.default_rng(3).negative_binomial(true, true / (true + 30), 400)

    def score(theta):
        return special.digamma(y + theta).mean() - special.digamma(theta) - np.log1p(mean / theta)

    mean, fit = y.mean(), glm("y ~ 1", {"y": y}, family="negative_binomial")
    assert_close(fit.theta, optimize.brentq(score, true / 5, true * 5), 1e-7)
    assert_close(fit.fitted[0], mean, 1e-7)


def test_theta_of_counts_that_vary_too_little():
    with pytest.warns(lmkit.ConvergenceWarning, match="theta has no finite estimate"):
        fit = glm("even ~ x", TABLE, family="negative_binomial")
    assert_close(fit.coef, glm("even ~ x", TABLE, family="poisson").coef, 1e-5)


@pytest.mark.parametrize("link", ["log", "sqrt"])
def test_tiny_weights_cost_large_counts_no_digits(link):
    table = TABLE.assign(y=TABLE["count"] * 1000, light=1e-9)
    options = {"family": "negative_binomial", "link": link}
    expected = glm("y ~ x + g", table, tol=1e-12, **options).coef
    assert_close(glm("y ~ x + g", table, weights="light", **options).coef, expected, 3e-7)
