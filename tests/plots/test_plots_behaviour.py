"""Figures as a user meets them: odd names, odd data, shared axes, streams and mistakes."""

import subprocess
import sys
import types
import warnings

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from plot_support import closing, curves, labels, legend, points, rendered, title  # noqa: F401
from support import assert_close

import lmkit
from lmkit import LmkitError, glm, lm

METHODS = ("plot", "plot_fit", "plot_coef", "plot_added", "plot_partial")


@pytest.fixture
def fit(auto):
    return lm("city_distance ~ engine_size + fuel", auto)


@pytest.fixture
def table():
    generator = np.random.default_rng(3)
    x, z = generator.normal(size=(2, 60))
    return pd.DataFrame(
        {
            "x": x,
            "z": np.where(np.arange(60) == 7, np.nan, z),
            "k": np.arange(60) % 3 * 2,
            "g": np.tile(["b", "a"], 30),
            "flag": z > 0,
            "day": pd.date_range("2020-01-01", periods=60),
            "t": generator.uniform(1, 3, 60),
            "y": np.exp(x / 2 + generator.normal(size=60) / 3),
            "n": generator.poisson(3, 60),
        }
    )


def test_importing_lmkit_leaves_matplotlib_alone():
    code = "import sys, lmkit; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_pyplot_knows_one_figure_and_keeps_its_style(fit):
    before = dict(matplotlib.rcParams)
    figure = fit.plot()
    assert pyplot.get_fignums() == [figure.number] and len(figure.axes) == 4
    assert dict(matplotlib.rcParams) == before


def test_the_users_axes_need_no_pyplot(fit):
    figure = Figure()
    assert fit.plot(ax=figure.subfigures(1, 2)[0].subplots(2, 2)) is figure
    assert not pyplot.get_fignums()


def test_a_notebook_shows_it_once(fit, monkeypatch):
    shown, axes = [], pyplot.subplots()[1]
    monkeypatch.setitem(sys.modules, "IPython.display", types.SimpleNamespace(display=shown.append))
    with monkeypatch.context() as patch:
        inline = matplotlib.rcParams.copy()
        dict.update(inline, backend="inline")
        patch.setattr(matplotlib, "rcParams", inline)
        figure = fit.plot_fit(ax=axes)
    figure._ipython_display_()
    assert shown == [figure] and not pyplot.get_fignums()


def test_names_stay_text(table):
    name, levels = r"$\bad_%<$", [r"$\no$", "_low"]
    odd = table.assign(**{name: table["x"], "_g": np.tile(levels, 30)})
    odd.index = [rf"$\row{at}$" for at in range(60)]
    fit = lm(r"y ~ `$\\bad_%<$` + `_g`", odd)
    figures = [getattr(fit, method)() for method in METHODS[2:]]
    figures += [fit.plot(1), fit.plot_fit("_g"), fit.plot_fit(by="_g")]
    assert sorted(legend(figures[-1].axes[0])) == levels
    assert figures[-1].axes[0].get_xlabel() == name
    figures.append(lmkit.lda("`_g` ~ x", odd).plot())
    for figure in figures:
        texts = [text for text in rendered(figure) if "$" in text.get_text()]
        assert texts and not any(text.get_parse_math() for text in texts)


def test_fits_share_axes():
    phones, ax = lmkit.datasets.load("phones"), pyplot.subplots()[1]
    lm("calls ~ year", phones).plot_fit(ax=ax)
    lmkit.rlm("calls ~ year", phones, method="MM").plot_fit(ax=ax, label="_MM")
    assert legend(ax) == ["lm", "_MM"] and points(ax).shape == (2, 24)
    ax.clear()
    lm("calls ~ year", phones).plot_fit(ax=ax)
    assert ax.get_legend() is None and points(ax).shape == (2, 24)


def test_held_values_are_stated_and_used(table):
    fit = glm("n ~ x + g + factor(k) + offset(log(t))", table, family="poisson")
    (ax,) = fit.plot_fit("x", by="t", at={"g": "b", "t": [1, 2]}).axes
    assert title(ax).endswith("at g = b, k = 2") and legend(ax) == ["1", "2"]
    for (x, y), t in zip(curves(ax), (1, 2), strict=True):
        assert_close(
            y, t * np.exp(fit.coef[["(Intercept)", "gb", "factor(k)2"]].sum() + fit.coef["x"] * x)
        )


@pytest.mark.parametrize(
    "make",
    [
        lambda t: lm("sqrt(y) ~ poly(x, 2) + z + g", t, weights="k", subset="t > 1.1"),
        lambda t: lm("y ~ day + flag", t),
        lambda t: lm("y ~ factor(k) + day", t),
        lambda t: lm("y ~ flag + x + I(2 * x) - 1", t),
        lambda t: lm("y ~ g", t),
        lambda t: lm("y ~ x", t.head(3)),
        lambda t: lm("k ~ I(2 * k)", t),
        lambda t: lm("I(y * 1e-100) ~ I(x * 1e100) + I(n == 8)", t),
        lambda t: glm("n ~ x", t, family="poisson", offset=np.log(t["t"])),
        lambda t: glm("y ~ x", t, family="gamma"),
        lambda t: glm("cbind(n, k) ~ x", t, family="quasibinomial"),
        lambda t: glm("flag ~ z", t, family="binomial"),
    ],
)
def test_awkward_models_draw(make, table):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lmkit.LmkitWarning)
        fit = make(table)
    figure = Figure(figsize=(12, 12))
    axes = iter(figure.subplots(3, 3).flat)
    fit.plot([1, 2, 5, 6], ax=[next(axes) for _ in range(4)])
    fit.plot_fit(ax=(curve := next(axes)))
    fit.plot_coef(ax=next(axes), exponentiate=isinstance(fit, lmkit.GeneralizedFit))
    fit.plot_added(fit.coef.dropna().index[1], ax=next(axes))
    fit.plot_partial(fit.anova().index[0], ax=next(axes))
    rendered(figure)
    assert points(curve).shape[1] >= fit.nobs


@pytest.mark.parametrize("fitter", ["ridge", "lad", "rlm", "heavy_lm"])
def test_other_regressions(fitter, table):
    fit = getattr(lmkit, fitter)("y ~ x + t", table)
    assert_close(points(fit.plot("residuals").axes[0]), [fit.fitted, fit.residuals])
    ((x, y),) = curves(fit.plot_fit(at={"t": 2}).axes[0])
    assert_close(y, fit.coef @ [np.ones(len(x)), x, np.full(len(x), 2)])
    assert_close(points(fit.plot_coef().axes[0])[0], fit.coef[1:])
    assert len(fit.plot().axes) == (3 if fitter == "lad" else 4)


@pytest.mark.parametrize("fitter", ["multinom", "lda", "qda", "one_vs_rest", "one_vs_one"])
def test_classifiers(fitter, table):
    fit = getattr(lmkit, fitter)("k ~ x + t", table)
    assert len(legend(fit.plot(new=table[table["k"] > 0]).axes[-2])) == 2
    drawn = curves(fit.plot_fit("x", at={"t": 2}).axes[0])
    assert_close([y for _, y in drawn], fit.predict({"x": drawn[0][0], "t": 2}).T)


def test_many_rows_are_a_density_with_the_extremes():
    generator = np.random.default_rng(0)
    x, y = generator.normal(size=(2, 100_000))
    y[[5, 70_000]], x[100:110], y[100:110] = (12, -11), 2, 9
    (ax,) = lm("y ~ x", {"x": x, "y": y}).plot("residuals", labels=2).axes
    kept = points(ax)[1]
    assert len(kept) < 4000 and len(ax.images) == 1 and labels(ax) == ["5", "70000"]
    assert kept.max() > 11.9 and kept.min() < -10.9 and (abs(kept - 9) < 0.1).any()


def test_a_stream_draws_what_the_table_does(table, tmp_path):
    table.sort_values("g", ascending=False).to_csv(path := tmp_path / "rows.csv", index=False)
    whole, stream = (
        lm("log(y) ~ x + z + g", data, weights="k")
        for data in (path, lmkit.scan(path, chunk_rows=16))
    )
    for method in METHODS:
        options = {"by": "g"} if method == "plot_fit" else {}
        ours, theirs = (getattr(fit, method)(**options).axes for fit in (stream, whole))
        for one, other in zip(ours, theirs, strict=True):
            assert_close(points(one), points(other), 1e-7)
            assert labels(one) == labels(other) and title(one) == title(other)


def test_a_fit_without_its_rows_draws_only_coefficients(table, tmp_path):
    lm("y ~ x", table).save(tmp_path / "fit.json")
    spent = lm("y ~ x", lmkit.scan(iter([table[:30], table[30:]])))
    for fit in (lmkit.load(tmp_path / "fit.json"), spent, lmkit.rls("y ~ x", table).result()):
        for method in ("plot", "plot_fit", "plot_added", "plot_partial"):
            with pytest.raises(LmkitError):
                getattr(fit, method)()
        assert not pyplot.get_fignums()
        pyplot.close(fit.plot_coef())


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda fit: fit.plot("qqq"), "Did you mean 'qq'"),
        (lambda fit: fit.plot(7), "which must be"),
        (lambda fit: fit.plot([]), "which must be"),
        (lambda fit: fit.plot(labels=-1), "labels must be"),
        (lambda fit: fit.plot(residuals="quantile"), "whole counts"),
        (lambda fit: fit.plot(new={"x": [1]}), "shows the fitting rows"),
        (lambda fit: fit.plot(ax=Figure().subplots()), "4 panels, but ax holds 1"),
        (lambda fit: fit.plot_coef(ax=Figure()), "must be matplotlib Axes"),
        (lambda fit: fit.plot_coef("fule"), "Did you mean 'fuel'"),
        (lambda fit: fit.plot_fit("engine"), "Did you mean 'engine_size'"),
        (lambda fit: fit.plot_fit(by="length"), "by must be 'fuel'"),
        (lambda fit: fit.plot_fit(at={"fuel": "coal"}), "the level 'coal'"),
        (lambda fit: fit.plot_fit(at={"fuel": ["gas"]}), "one value"),
        (lambda fit: fit.update(". ~ 1").plot_fit(), "no predictor"),
        (lambda fit: fit.update(". ~ engine_size * fuel").plot_partial(), "in an interaction"),
    ],
)
def test_mistakes_are_named_and_leave_no_figure(fit, draw, message):
    with pytest.raises(LmkitError, match=message):
        draw(fit)
    assert not pyplot.get_fignums()


@pytest.mark.parametrize("count", [2, 5])
def test_along_a_factor_each_groups_rows_surround_its_mean(count):
    arm = np.repeat(np.arange(count), 40)
    data = {"dose": np.tile(["a", "b"], 20 * count), "arm": arm.astype(str)}
    data["y"] = 100 * arm + np.random.default_rng(0).normal(size=len(arm))
    lines = lmkit.lm("y ~ dose * arm", data).plot_fit("dose", by="arm").axes[0].lines
    sides = [line.get_xdata() - np.round(line.get_xdata()) for line in lines]
    rows, means = sides[:count], sides[count:]
    for own, mean in zip(rows, means, strict=True):
        assert own.min() < mean.min() <= mean.max() < own.max()
    assert all(rows[at].max() < rows[at + 1].min() for at in range(count - 1))
