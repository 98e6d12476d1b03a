"""Figures of a wide model, with aliased columns, many levels and a row of leverage one."""

import warnings

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import lmkit
from lmkit import LmkitError, lm

RANDOM = np.random.default_rng(0)
TABLE = pd.DataFrame(RANDOM.normal(size=(600, 53))).add_prefix("x").rename(columns={"x52": "y"})
TABLE = TABLE.assign(
    g=[f"district {at % 24}" for at in range(599)] + ["lonely"], total=TABLE.x0 + TABLE.x1
)
with warnings.catch_warnings(action="ignore", category=lmkit.RankWarning):
    WIDE = lm("y ~ .", TABLE)


@pytest.fixture(autouse=True)
def closed():
    yield
    pyplot.close("all")


def test_a_long_legend_and_title_leave_the_data_in_view():
    figure = WIDE.plot_fit("x3", by="g")
    figure.canvas.draw()
    ax = figure.axes[0]
    assert not ax.get_legend().get_window_extent().overlaps(ax.bbox)
    assert ax.bbox.height > 0.6 * figure.bbox.height and ax.bbox.width > 0.5 * figure.bbox.width
    assert "aliased 'total'" in " ".join(ax.get_xlabel().split())


@pytest.mark.parametrize("panel", ["qq", "scale", "cooks", "leverage", "cooks_leverage"])
def test_a_row_of_leverage_one_is_named(panel):
    assert WIDE.plot(panel).axes[0].get_xlabel().endswith("leverage 1: row 599")


def test_an_aliased_column_has_no_curve():
    for draw in (WIDE.plot_fit, WIDE.plot_added):
        with pytest.raises(LmkitError, match="'total' is aliased"):
            draw("total")
    assert "aliased" in WIDE.plot_partial("total").axes[0].get_xlabel()


def test_an_empty_cell_has_no_point():
    table = {"a": list("ppqqppqq"), "b": list("uuuuvvuu"), "y": RANDOM.normal(size=8)}
    with pytest.warns(lmkit.RankWarning):
        fit = lm("y ~ a * b", table)
    drawn = fit.plot_fit("a", at={"b": "v"}).axes[0].get_lines()[-1].get_ydata()
    assert np.isnan(drawn).tolist() == [False, True]


def test_constant_leverage_is_drawn_by_level():
    fit = lm("y ~ g", {"y": RANDOM.normal(size=18), "g": ["low", "mid", "top"] * 6})
    assert [tick.get_text() for tick in fit.plot(5).axes[0].get_xticklabels()] == [
        "low",
        "mid",
        "top",
    ]


def test_many_classes_keep_their_panels():
    figure = lmkit.lda("g ~ x0 + x1", TABLE).plot()
    figure.canvas.draw()
    assert min(ax.bbox.width for ax in figure.axes) > 3 * figure.dpi


@pytest.mark.parametrize("name", ["hatvalues", "rstudent", "rstandard", "cooks_distance", "dffits"])
def test_rs_names_point_to_lmkits(name):
    with pytest.raises(AttributeError, match=r"diagnostics|leverage"):
        getattr(WIDE, name)


def test_a_row_of_leverage_one_that_is_drawn_is_not_said_to_be_missing():
    fit = lmkit.glm("n ~ g", TABLE.assign(n=1 + np.arange(600) % 7), family="poisson")
    qq, scale, leverage = fit.plot(["qq", "scale", "leverage"]).axes
    assert "Not shown" not in qq.get_xlabel() + scale.get_xlabel()
    assert "Not shown" in leverage.get_xlabel()


def test_the_empty_path_of_an_aliased_column_says_why():
    with warnings.catch_warnings(action="ignore", category=lmkit.RankWarning):
        figure = lmkit.rls("y ~ x0 + x1 + total", TABLE).plot(["x0", "total"])
    assert [ax.get_title() for ax in figure.axes] == ["x0", "total (aliased)"]


def test_a_lasso_path_names_the_columns_that_are_kept():
    # Twins have the largest coefficients once the penalty is gone, but the fit keeps few of them.
    random = np.random.default_rng(1)
    x = random.normal(size=(200, 8))
    table = pd.DataFrame(np.hstack([x, x + 0.02 * random.normal(size=x.shape)])).add_prefix("x")
    table["weak"] = random.normal(size=200)
    table["y"] = 0.3 * table.weak + x[:, 0] + random.normal(size=200)
    fit = lmkit.lasso("y ~ .", table, penalty=np.geomspace(1, 1e-6, 40), rule="1se")
    named = {text.get_text() for text in fit.plot("path").axes[0].get_legend().get_texts()}
    assert "weak" in set(fit.coef[1:][fit.coef[1:] != 0].index) <= named


def test_means_at_uneven_values_keep_a_straight_line_straight():
    fit = lm("y ~ x0", TABLE)
    ax = fit.marginal_means("x0", at={"x0": [0, 1, 2, 10]}).plot().axes[0]
    x, y = ax.lines[0].get_xydata().T
    np.testing.assert_allclose(np.diff(y) / np.diff(x), fit.coef["x0"])
    np.testing.assert_allclose(ax.get_xticks(), x)
    far = fit.marginal_means("x0", at={"x0": [0, 1, 1000]}).plot().axes[0]
    assert "not spaced to scale" in far.get_xlabel()
