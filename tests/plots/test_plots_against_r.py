"""The figures show the right numbers."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from plot_support import closing, curves, labels, legend, points, title  # noqa: F401
from scipy import stats
from support import assert_close, reference

import lmkit
from lmkit.output.figures.smoothing import lowess

R = reference("plots")


@pytest.fixture
def fit(auto):
    table = auto.assign(w=(auto.index + 1) % 4).set_axis([f"car {at}" for at in auto.index])
    return lmkit.lm(
        "log(city_distance) ~ log(engine_size) + curb_weight + fuel", table, weights="w"
    )


@pytest.fixture
def logit(heart):
    return lmkit.glm("chd ~ age + ldl + famhist", heart, family="binomial")


def test_the_six_panels(fit):
    plain, qq, scale, cooks, leverage, both = fit.plot(range(1, 7)).axes
    assert_close(points(plain), [R["fitted"], R["residual"]])
    assert_close(points(qq), [R["normal"], sorted(R["standardized"])])
    assert_close(points(scale)[1], np.sqrt(np.abs(R["standardized"])))
    assert_close([spike[1, 1] for spike in cooks.collections[0].get_segments()], R["cooks"])
    assert_close(points(leverage), [R["leverage"], R["standardized"]])
    assert_close(points(both)[1], R["cooks"])
    assert_close(np.interp(R["smooth_x"], *curves(plain)[0]), R["smooth_y"], 1e-6)
    influential = fit.leverage.index[np.argsort(R["cooks"])[:-4:-1]]
    assert set(labels(leverage)) == set(labels(cooks)) == set(influential)


def test_cooks_contours(fit):
    contours = [line for line in fit.plot("leverage").axes[0].lines if line.get_linewidth() == 1.1]
    for line, distance in zip(contours, [0.5, 0.5, 1, 1], strict=True):
        h, residual = line.get_xydata().T
        assert_close(residual**2 * h / (4 * (1 - h)), np.full(len(h), distance))


def test_curves_and_bands_are_on_the_original_scale(fit, auto):
    (ax,) = fit.plot_fit("engine_size", by="fuel").axes
    assert legend(ax) == ["diesel", "gas"] and ax.get_ylabel() == "city_distance"
    assert "at curb_weight = " in title(ax)
    assert_close(np.sort(points(ax)[1]), np.sort(auto["city_distance"][(auto.index + 1) % 4 > 0]))
    for (x, y), band, level in zip(curves(ax), ax.collections, legend(ax), strict=True):
        outline = band.get_paths()[0].vertices
        for end, expected in zip((0, -1), R[level]):
            heights = outline[outline[:, 0] == x[end], 1]
            assert_close([y[end], heights.min(), heights.max()], expected)


def test_added_variable(fit):
    assert_close(points(fit.plot_added("curb_weight").axes[0]), [R["added_x"], R["added_y"]], 1e-8)


def test_glm_residuals(logit, heart):
    plain, leverage = logit.plot([1, 5], residuals="deviance").axes
    assert_close(points(plain)[1], R["deviance"], 1e-6)
    assert_close(points(leverage)[1], R["pearson"], 1e-6)
    assert_close(points(logit.plot_partial("ldl").axes[0]), [heart["ldl"], R["partial"]], 1e-5)
    x, y = points(logit.plot_added("ldl").axes[0])
    assert_close(x @ y / (x @ x), logit.coef["ldl"], 1e-6)
    assert_close((x @ x) ** -0.5, logit.se["ldl"], 1e-6)


def test_coefficients(logit):
    (ax,) = logit.plot_coef(["famhist", "age"], exponentiate=True, vcov="HC1", level=0.9).axes
    table = logit.coef_table("HC1", exponentiate=True, level=0.9).loc[["famhistPresent", "age"]]
    assert [tick.get_text() for tick in ax.get_yticklabels()] == list(table.index)
    assert_close(points(ax)[0], table["estimate"])
    assert_close([bar[:, 0] for bar in ax.collections[0].get_segments()], table[["lower", "upper"]])


def test_ridge_trace_is_that_of_mass():
    fit = lmkit.ridge("y ~ .", lmkit.datasets.load("cement"), penalty=list(range(1, 11)))
    trace, gcv = fit.plot(["trace", "gcv"]).axes
    assert_close([y for _, y in curves(trace)], R["ridge"])
    assert_close(curves(gcv)[0][1], fit.path()["gcv"])


def test_roc_and_confusion_are_the_textbooks(heart):
    fit = lmkit.glm("chd ~ . - adiposity - typea", heart, family="binomial")
    ((x, y),) = curves(fit.roc().plot().axes[0])
    assert np.diff(x) @ (y[1:] + y[:-1]) / 2 == pytest.approx(0.782, abs=5e-4)
    cells = {
        t.get_position(): t.get_text().split()[0] for t in fit.confusion().plot().axes[0].texts
    }
    assert cells == {(0, 0): "255", (1, 0): "78", (0, 1): "47", (1, 1): "82"}


def test_box_cox_profile_crosses_at_the_interval(auto):
    result = lmkit.box_cox(lmkit.lm("city_distance ~ engine_size", auto))
    ((x, y),) = curves(result.plot().axes[0])
    assert_close(np.interp(result.interval, x, y), [-stats.chi2.ppf(0.95, 1) / 2] * 2, 2e-3)


def test_scores_weights_and_paths(auto):
    fit = lmkit.lda("drive_wheels ~ engine_size + curb_weight", auto)
    assert_close(np.sort(points(fit.plot("scores").axes[0])), np.sort(fit.project().to_numpy().T))
    robust = lmkit.rlm("calls ~ year", lmkit.datasets.load("phones"), method="MM")
    assert_close(points(robust.plot("weights").axes[0])[1], robust.robust_weights)
    (path,) = lmkit.rls("city_distance ~ engine_size", auto).plot("engine_size").axes
    slope = np.polyfit(auto["engine_size"][:50], auto["city_distance"][:50], 1)[0]
    assert_close(curves(path)[0][:, 49], [50, slope])


@pytest.mark.parametrize("family", ["binary", "binomial", "poisson", "negative_binomial"])
def test_quantile_residuals_are_normal_and_lie_in_their_step(family):
    generator = np.random.default_rng(0)
    draws, x = generator.random(3000), generator.normal(size=3000)
    trials = generator.integers(1, 2 if family == "binary" else 9, 3000)

    def law(eta, theta=2.0):
        if family.startswith("bin"):
            return stats.binom(trials, 1 / (1 + np.exp(-eta)))
        mean = np.exp(eta)
        return (
            stats.poisson(mean)
            if family == "poisson"
            else stats.nbinom(theta, 1 / (1 + mean / theta))
        )

    y = law(x / 2).ppf(draws)
    formula = "cbind(y, n - y) ~ x" if family == "binomial" else "y ~ x"
    fit = lmkit.glm(formula, {"x": x, "y": y, "n": trials}, family=family.replace("ary", "omial"))
    eta, found = points(fit.plot(1).axes[0])
    fitted, shares = law(eta, fit.theta), stats.norm.cdf(found)
    assert (fitted.cdf(y - 1) - 1e-12 <= shares).all() and (shares <= fitted.cdf(y) + 1e-12).all()
    assert stats.kstest(found, "norm").pvalue > 0.01
    assert (points(fit.plot(1).axes[0])[1] == found).all()
    assert (points(fit.plot(1, seed=1).axes[0])[1] != found).any()


def test_a_far_count_keeps_its_size():
    fit = lmkit.glm("y ~ 1", {"y": [2] * 999 + [60]}, family="poisson")
    ends = stats.norm.isf(stats.poisson(2.058).sf([59, 60]))
    assert ends[0] <= points(fit.plot(1).axes[0])[1, -1] <= ends[1]


def test_binned_residuals_of_groups():
    table = pd.DataFrame({"x": np.repeat([0, 1, 2], 40), "y": np.arange(120) % 7 // 4})
    fit = lmkit.glm("y ~ x", table, family="binomial")
    expected = (table["y"] - fit.fitted).groupby(fit.fitted).mean()
    assert_close(points(fit.plot("binned").axes[0]), [expected.index, expected])


@given(st.integers(20, 3000), st.floats(-5, 5), st.integers(-8, 8))
def test_the_smoother_keeps_a_line(count, slope, exponent):
    x = np.random.default_rng(count).normal(size=count) * 10.0**exponent
    places, curve = lowess(x, slope * x / 10.0**exponent + 1, rounds=0)
    np.testing.assert_allclose(curve, slope * places / 10.0**exponent + 1, atol=1e-8)
