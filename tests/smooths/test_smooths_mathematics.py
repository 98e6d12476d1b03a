"""Bases, criteria and tail areas against closed forms, SciPy and finite differences."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, interpolate, stats
from support import assert_close, table_called

from lmkit import gam, glm, lm
from lmkit.fitting.newton import Control
from lmkit.fitting.smooths import fit as fitting
from lmkit.fitting.smooths.search import NestedSearch
from lmkit.formula.smooths import sites
from lmkit.formula.smooths.penalised_splines import cubic_regression, thin_plate
from lmkit.inference.quadratic_forms import mixture_tail

pytestmark = pytest.mark.filterwarnings("ignore:The basis of")
TABLE = table_called("smooths_table")
SEEDS = st.integers(0, 10**6)


@given(SEEDS, st.integers(4, 12), st.booleans())
@settings(max_examples=15)
def test_a_cubic_basis_interpolates_and_is_penalised_by_its_curvature(seed, k, cyclic):
    random = np.random.default_rng(seed)
    knots = np.cumsum(random.uniform(0.1, 3, k))
    margin, root, _ = cubic_regression(knots, k, cyclic)
    heights = random.normal(size=k - cyclic)
    ends = "periodic" if cyclic else "natural"
    spline = interpolate.CubicSpline(knots, np.resize(heights, k), bc_type=ends)
    x = random.uniform(knots[0] - 20 * cyclic, knots[-1] + 20 * cyclic, 30)
    assert_close(margin.values([x]) @ heights, spline(x))
    assert_close(margin.values([x], 0) @ heights, spline(x, 1))
    energy = integrate.quad(lambda t: spline(t, 2) ** 2, knots[0], knots[-1], points=knots)[0]
    assert_close(np.square(root @ heights).sum(), energy)


def test_a_thin_plate_basis_of_one_covariate_spans_the_truncated_kernel():
    x = np.sort(np.random.default_rng(1).gamma(2, size=300))
    values, vectors = np.linalg.eigh(abs(x[:, None] - x) ** 3)
    vectors = vectors[:, np.argsort(-abs(values))[:8]]
    free = np.linalg.svd(np.vander(x, 2).T @ vectors)[2][2:].T
    grid = np.linspace(-5, 20, 200)
    exact = np.hstack([abs(grid[:, None] - x) ** 3 @ vectors @ free, np.vander(grid, 2)])
    margin = thin_plate(x[:, None], x.mean()[None], x.std()[None], 8, 2).margin
    ours = margin.values([grid])
    left = exact - ours @ np.linalg.lstsq(ours, exact, rcond=None)[0]
    assert (abs(left).max(axis=0) < 1e-7 * abs(exact).max(axis=0)).all()


def test_values_that_differ_only_by_rounding_do_not_spoil_the_line_beyond_them():
    x = np.append(np.linspace(0, 0.3, 40), 0.1 + 0.2)
    y = np.sin(12 * x) + np.resize([0.05, -0.05], 41)
    fit = gam("y ~ s(x)", {"x": x, "y": y})
    inside, edge, beyond = fit.predict({"x": [0.3 - 1e-5, 0.3, 1.3]})
    assert beyond - edge == pytest.approx((edge - inside) / 1e-5, rel=1e-4)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("event ~ s(x) + te(z, u, k = 3)", {"family": "binomial"}),
        ("event ~ s(x) + s(z)", {"family": "binomial", "link": "probit"}),
        ("size ~ s(x) + s(z)", {"family": "gamma", "link": "log"}),
        ("size ~ s(x) + s(z)", {"family": "gamma", "link": "identity", "method": "REML"}),
        ("count ~ s(x) + s(z)", {"family": "poisson", "method": "ML", "select": True}),
        ("burst ~ s(x) + s(z)", {"family": "negative_binomial"}),
    ],
)
def test_the_criteria_have_exact_derivatives(formula, options, monkeypatch):
    def run(search, start, control):
        here, steps = search.expansion(start)[0], 1e-3 * np.eye(len(start))
        pairs = [[search.expansion(start + s * step)[0] for s in (1, -1)] for step in steps]
        slopes = [(up.value - down.value) / 2e-3 for up, down in pairs]
        bends = [(up.gradient - down.gradient) / 2e-3 for up, down in pairs]
        np.testing.assert_allclose(here.gradient, slopes, 1e-5, 1e-5)
        np.testing.assert_allclose(here.hessian, bends, 1e-4, 1e-4)
        checked.append(start)
        return usual(search, start, Control())

    usual, checked = NestedSearch.run, []
    monkeypatch.setattr(NestedSearch, "run", run)
    gam(formula, TABLE, **options)
    assert checked


@pytest.mark.parametrize("count", [1, 2, 7, 300])
@pytest.mark.parametrize("tail", [0.999, 0.5, 0.01, 1e-12, 1e-60])
def test_equal_weights_give_the_chi_squared_and_f_tails(count, tail):
    weights, statistic = np.full(count, 3.0), stats.chi2.isf(tail, count)
    assert mixture_tail(3 * statistic, weights, np.inf) == pytest.approx(tail, rel=1e-7, abs=0)
    for df in (1, 20, 100_000):
        expected = stats.f.sf(statistic / count, count, df)
        assert mixture_tail(3 * statistic, weights, df) == pytest.approx(expected, rel=1e-7, abs=0)


@given(st.floats(1e-3, 200), st.floats(1e-4, 0.9))
def test_pairs_of_weights_give_a_sum_of_exponentials(statistic, small):
    expected = (np.exp(-statistic / 2) - small * np.exp(-statistic / 2 / small)) / (1 - small)
    tail = mixture_tail(statistic, np.array([1, 1, small, small]), np.inf)
    assert tail == pytest.approx(expected, rel=1e-7, abs=0)


def test_without_penalties_it_is_a_glm():
    knots = np.quantile(np.unique(TABLE["x"]), [0.25, 0.5, 0.75])
    spline = glm("count ~ g + ns(x, knots = inner)", TABLE, "poisson", env={"inner": knots})
    smooth = gam("count ~ g + s(x, bs = 'cr', k = 5, fx = TRUE)", TABLE, "poisson")
    assert_close(smooth.predict(se=True), spline.predict(se=True), 1e-7)
    assert_close([smooth.edf, smooth.aic], [7, spline.aic])
    plain = gam("count ~ g + x", TABLE, "poisson", method="REML")
    assert_close(plain.coef_table(), glm("count ~ g + x", TABLE, "poisson").coef_table(), 1e-6)


def test_a_balanced_random_effect_has_the_analysis_of_variance_estimates():
    random = np.random.default_rng(3)
    table = pd.DataFrame({"g": np.repeat(list("abcdefgh"), 6)})
    table["y"] = np.repeat(random.normal(size=8), 6) + random.normal(size=48)
    between, within = lm("y ~ g", table).anova()["mean_sq"]
    fit = gam("y ~ s(g, bs = 're')", table, method="REML")
    assert_close([fit.dispersion, fit.edf], [within, 1 + 7 * (1 - within / between)], 1e-4)
    assert_close(fit.smooths()["p_value"], stats.f.sf(between / within, 7, 41), 0.1)


@given(SEEDS, st.sampled_from(["tp", "cr", "ps", "cc"]), st.floats(-8, 8), st.floats(-8, 8))
@settings(max_examples=15)
def test_units_origins_and_the_order_of_the_rows_change_nothing(seed, basis, across, up):
    formula = f"y ~ s(x, bs = '{basis}') + s(z)"
    other = TABLE.sample(frac=1, random_state=seed)
    other = other.assign(x=(other["x"] + 100) * 10**across, y=other["y"] * 10**up)
    first, second = (gam(formula, rows, method="REML") for rows in (TABLE, other))
    assert_close(second.fitted.sort_index() / 10**up, first.fitted, 1e-4)
    assert_close(second.smooths(), first.smooths(), 1e-4)


@pytest.mark.parametrize(
    "terms",
    [
        "s(x)",
        "s(log(x + 1), bs = 'ps') + s(z, by = x, bs = 'cc')",
        "g + s(x, by = g, bs = 'cr') + s(h, x, bs = 're')",
        "s(z, x, k = 12)",
        "s(x, m = 3) + ti(z, x, k = 3)",
        "te(z, u, x, d = c(1, 2), k = c(3, 6))",
    ],
)
def test_marginal_effects_are_the_slopes_of_predictions(terms):
    fit = gam(f"count ~ {terms}", TABLE, "poisson", method="REML")
    up, down = (fit.predict(TABLE.assign(x=TABLE["x"] + step)) for step in (1e-6, -1e-6))
    slopes, effect = (up - down) / 2e-6, fit.marginal_effects("x").table["estimate"].item()
    assert effect == pytest.approx(slopes.mean(), abs=1e-7 * abs(slopes).mean())


@pytest.mark.parametrize("method", ["GCV", "REML"])
def test_working_models_come_close_to_the_exact_iteration(method, monkeypatch):
    random = np.random.default_rng(2)
    x, z = random.random((2, 12_000))
    table = {"x": x, "z": z, "y": 1 * (random.logistic(size=len(x)) < np.sin(6 * x) + 2 * z * z)}
    exact = gam("y ~ s(x) + s(z, bs = 'cr')", table, "binomial", method=method)
    monkeypatch.setattr(fitting, "EXACT_ROWS", 1_000)
    monkeypatch.setattr(fitting, "_SAMPLE_ROWS", 2_000)
    quick = exact.update()
    assert 0 < abs(quick.edf - exact.edf) < 0.2
    assert (abs(quick.fitted - exact.fitted) < 0.1 * exact.predict(se=True)["se"]).all()


@given(SEEDS, st.integers(1, 9))
@settings(max_examples=15)
def test_a_sample_of_distinct_values_does_not_depend_on_the_chunks(seed, chunks):
    random = np.random.default_rng(seed)
    x = random.integers(0, 4_000, 6_000) / 7
    parts = np.array_split(random.permutation(x), chunks)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sites, "EXACT_VALUES", 1_000)
        whole, (first, *rest) = sites.Distinct.of(x), map(sites.Distinct.of, parts)
        np.testing.assert_array_equal(sum(rest, first).points, whole.points)
    assert 400 < len(whole.points) <= 1_000
    assert (whole.points[0], whole.points[-1]) == (x.min(), x.max())
    assert abs(np.median(whole.points) / np.median(np.unique(x)) - 1) < 0.15
