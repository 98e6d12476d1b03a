"""What gam refuses and warns of, and how it streams, saves, validates and draws."""

import json

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.collections import PolyCollection
from support import REFERENCE, assert_close, table_called

import lmkit
from lmkit import (
    ConvergenceWarning,
    DataError,
    FormulaError,
    LmkitError,
    LmkitWarning,
    SeparationWarning,
    gam,
)
from lmkit.cli import main
from lmkit.sklearn import FormulaClassifier, FormulaRegressor

TABLE = table_called("smooths_table")


@pytest.fixture(autouse=True)
def figures():
    plt.switch_backend("agg")
    yield
    plt.close("all")


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ("s(x, k = 2001)", "2,001 functions, and the limit is 2,000"),
        ("te(x, z, u, k = 20)", "8,000 functions"),
        ("s(w)", "'w' has only 3 distinct values .* Give k = 3 or less"),
        ("te(x, w)", "'w' has only 3 distinct values"),
        ("s(event)", "No k works"),
        ("s(x, I(0 * z))", "'I.0 . z.' has only 1 distinct value"),
        ("s(g)", 'bs = "re"'),
        ("s(x, bs = 'ts')", "select=True"),
        ("s(x, sp = 1)", "no argument 'sp'"),
        ("s(x, 10)", "k = 10"),
        ("s(x, k = z)", "must be constants"),
        ("s(x, k = size2)", "env="),
        ("s(x, k = 4.5)", "whole number"),
        ("te(x, z, k = c(3, 4, 5))", "one for each of the 2 margins"),
        ("s(x, z, m = 1)", "m must be one number from 2"),
        ("s(x, bs = 'ps', m = 3)", "cubic"),
        ("s(x, z, bs = 'cc')", "te()"),
        ("s(x, z, bs = 'cr')", "has one covariate"),
        ("s(x, z, bs = 'ps')", "has one covariate"),
        ("x + s(x, m = c(2, 0))", "without its straight part"),
        ("s(y)", "'y' is the response"),
        ("s(x, by = y)", "'y' is the response"),
        ("s(offset(x))", "or an offset"),
        ("s(x, by = 'g')", "by must be a column, with no quotes"),
        ("s(x, by = 2)", "by must be a column"),
        ("s(x, x)", "named once"),
        ("s(x):g", "by = g"),
        ("s(x) + s(x, k = 5)", r"two smooths called s\(x\)"),
        ("exp(s(x))", "a term of its own"),
        ("s(poly(x, 2))", "several columns"),
    ],
)
def test_a_smooth_that_cannot_be_made_is_explained(terms, words):
    with pytest.raises(LmkitError, match=words):
        gam(f"y ~ {terms}", TABLE)


def test_mgcvs_defaults_may_be_written_out():
    fit = gam("y ~ s(x, k = -1, fx = FALSE, bs = 'tp', m = NA, by = NA)", TABLE)
    assert fit.check_basis()["max_df"].to_dict() == {"s(x)": 9}


def test_a_tweedie_needs_its_power():
    with pytest.raises(LmkitError, match=r"Tweedie\(p = 1.5\)"):
        gam("claim ~ s(x)", TABLE, "tw()")


def test_the_k_that_an_error_gives_works():
    assert gam("y ~ s(w, k = 3)", TABLE).check_basis()["max_df"].tolist() == [2]


@pytest.mark.parametrize("fitter", [lmkit.lm, lmkit.glm, lmkit.ridge])
def test_other_models_name_gam(fitter):
    for data in (TABLE, lmkit.scan(TABLE)):
        with pytest.raises(FormulaError, match="Use gam"):
            fitter("y ~ te(x, z)", data)


def test_a_function_of_the_users_called_s_is_no_smooth():
    fit = gam("y ~ s(x)", TABLE, env={"s": np.sin})
    assert_close(fit.coef, lmkit.lm("y ~ sin(x)", TABLE).coef)


@pytest.mark.filterwarnings("ignore:The basis of")
@pytest.mark.parametrize("source", [pd.DataFrame, lmkit.scan])
@pytest.mark.parametrize("copies", [1, 250])
def test_a_function_of_the_users_may_make_a_covariate(source, copies):
    rows, formula = pd.concat([TABLE] * copies, ignore_index=True), "y ~ s({}, by = {}, k = 5)"
    env = {"half": lambda x: x / 2, "high": lambda u: u > 1}
    fit = gam(formula.format("half(gappy)", "high(u)") + " + high(u)", source(rows), env=env)
    plain = gam(formula.format("gappy / 2", "u > 1") + " + I(u > 1)", rows)
    assert_close(fit.predict(rows).dropna(), plain.fitted)
    assert_close(
        fit.marginal_effects("gappy")["estimate"], plain.marginal_effects("gappy")["estimate"], 1e-4
    )


def test_a_basis_that_is_too_small_is_noticed():
    with pytest.warns(LmkitWarning, match="nearly all of its degrees of freedom"):
        gam("acceleration ~ s(time)", lmkit.datasets.load("motorcycle"))
    wiggly = TABLE.assign(y=np.sin(60 * TABLE["x"]) + TABLE["o"])
    with pytest.warns(LmkitWarning, match="neighbouring rows have like residuals"):
        fit = gam("y ~ s(x)", wiggly)
    assert "may be too small" in str(fit.summary())
    assert fit.update(". ~ s(x, k = 80)").check_basis()["p_value"].item() > 0.05


def test_the_k_index_is_not_misled_by_ties_in_sorted_rows():
    rows = TABLE.assign(x=TABLE["x"].round(1)).sort_values("y")
    assert gam("y ~ s(x)", rows).check_basis()["k_index"].item() > 0.9


def test_curves_by_a_factor_need_its_own_term():
    with pytest.warns(LmkitWarning, match="Add 'g' to the formula"):
        gam("y ~ s(x, by = g)", TABLE)
    assert len(gam("y ~ s(x, by = g) + s(g, bs = 're')", TABLE).smooths()) == 4


def test_a_search_that_is_cut_short_says_so():
    with pytest.warns(ConvergenceWarning, match="smoothness did not converge in 1 step"):
        assert not gam("count ~ s(x)", TABLE, "poisson", max_iter=1).converged


def test_counts_that_vary_too_little_have_no_theta():
    with pytest.warns(ConvergenceWarning, match="theta has no finite estimate"):
        gam("wins ~ s(x) + s(z)", TABLE.assign(wins=TABLE["wins"] + 3), "negative_binomial")


def test_separated_rows_leave_the_others_to_choose_the_smoothness_and_theta():
    rows = TABLE.assign(burst=TABLE["burst"] * (TABLE["g"] != "c"))
    with pytest.warns(SeparationWarning, match="by 'g'"):
        fit = gam("burst ~ g + s(x)", rows, "negative_binomial")
    with pytest.warns(lmkit.RankWarning):
        rest = fit.update(weights="1 * (g != 'c')")
    assert_close([fit.theta, *fit.smooths()["edf"]], [rest.theta, *rest.smooths()["edf"]], 1e-3)


@pytest.mark.filterwarnings("ignore:The choice of smoothness")
@pytest.mark.parametrize("family", ["binomial", "quasibinomial"])
def test_a_curve_that_separates_the_rows_is_noticed(family):
    with pytest.warns(SeparationWarning, match="Only the penalty"):
        gam("I(abs(x - 0.5) > 0.2) ~ s(x)", TABLE, family)


@pytest.mark.parametrize(
    "family", ["gaussian(link = inverse)", "gaussian(link = log)", "quasipoisson"]
)
def test_a_tiny_response_is_not_taken_for_separation(family):
    fits = [gam(f"I(size * {unit}) ~ s(x) + s(z)", TABLE, family) for unit in (1, 1e-12)]
    assert_close(fits[1].edf, fits[0].edf, 1e-3)


@pytest.mark.parametrize("method", ["GCV", "REML"])
def test_an_exact_line_is_a_line(method):
    fit = gam("I(2 * x + 1) ~ s(x)", TABLE, method=method)
    assert_close(fit.predict({"x": [5.0]}), 11)
    assert "essentially perfect" in str(fit.summary())


def test_new_levels_and_gaps():
    fit = gam("y ~ s(x) + s(h, bs = 're')", TABLE, method="REML")
    levels = fit.predict({"x": [0.5] * 9, "h": list("ABCDEFGHI")})
    with pytest.warns(LmkitWarning, match="no random effect for 'new'"):
        others = fit.predict({"x": [0.5, np.nan, 0.5], "h": ["new", "A", None]})
    assert_close(others, [levels.mean(), np.nan, np.nan])  # the effects sum to zero
    with pytest.raises(DataError, match="smooths only for 'a', 'b' and 'c'"):
        gam("y ~ s(x, by = g) + s(g, bs = 're')", TABLE).predict({"x": [0.5], "g": ["d"]})


def test_fits_that_differ_by_almost_no_df_get_no_test():
    line, curve = (gam(f"y ~ {terms}", TABLE, method="REML") for terms in ("o", "s(o)"))
    assert curve.edf == pytest.approx(2, abs=1e-3)
    assert lmkit.anova(line, curve)["p_value"].isna().all()


def test_verbs_that_a_penalty_would_falsify_refuse():
    fit = gam("y ~ s(x) + z", TABLE)
    verbs = [fit.anova, fit.drop1, fit.vif, fit.plot_added, lambda: fit.vcov("HC1")]
    for verb in (*verbs, lambda: lmkit.durbin_watson(fit), lambda: lmkit.step(fit)):
        with pytest.raises(LmkitError):
            verb()


def test_many_distinct_points_give_the_same_knots_in_any_order_and_on_a_scan():
    random = np.random.default_rng(0)
    table = pd.DataFrame(random.random((2_500, 3)), columns=list("xzu"))
    table["y"] = np.sin(3 * table["x"]) + table["z"] * table["u"] + random.normal(size=2_500)
    formula = "y ~ s(x) + s(z, u, k = 8)"
    other = gam(formula, lmkit.scan(table[::-1], chunk_rows=900), method="REML")
    assert_close(other.smooths(), gam(formula, table, method="REML").smooths(), 1e-5)


def test_dask():
    frames = pytest.importorskip("dask.dataframe")
    formula = "count ~ s(x) + s(h, bs = 're')"
    fits = [gam(formula, data, "poisson") for data in (TABLE, frames.from_pandas(TABLE, 3))]
    assert_close(fits[1].smooths(), fits[0].smooths(), 1e-6)


def test_cross_validation_learns_each_basis_from_the_training_rows():
    fit, folds = gam("y ~ s(x, bs = 'cr') + z", TABLE), np.arange(len(TABLE)) % 2
    predicted = lmkit.cross_validate(fit, folds).predictions
    for fold in (0, 1):
        trained = gam(fit.formula, TABLE[folds != fold])
        assert_close(predicted[folds == fold], trained.predict(TABLE[folds == fold]))


def test_the_estimators():
    regressor = FormulaRegressor("~ s(x) + z", "gam", method="REML").fit(TABLE[["x", "z"]], TABLE.y)
    assert_close(regressor.predict(TABLE), gam("y ~ s(x) + z", TABLE, method="REML").fitted)
    classifier = FormulaClassifier("~ s(x)", "gam").fit(TABLE[["x"]], TABLE["event"])
    assert_close(
        classifier.predict_proba(TABLE)[:, 1], gam("event ~ s(x)", TABLE, "binomial").fitted
    )


def band_of(ax):
    """The x, and the lower and the upper edge."""
    band = next(each for each in ax.collections if isinstance(each, PolyCollection))
    edges = pd.DataFrame(band.get_paths()[0].vertices).groupby(0)[1].agg(["min", "max"])
    return edges.index.to_numpy(), edges["min"], edges["max"]


def test_a_panel_shows_the_term_its_band_and_the_partial_residuals():
    fit = gam("y ~ s(x) + s(z)", TABLE, method="REML")
    (ax,) = fit.plot_smooths("s(x)", level=0.8).axes
    x, lower, upper = band_of(ax)
    terms = fit.predict({"x": x, "z": 0 * x}, type="terms", se=True, level=0.8)
    assert_close([lower, upper], [terms["lower", "s(x)"], terms["upper", "s(x)"]], 1e-7)
    points = next(line for line in ax.lines if len(line.get_xdata()) == len(TABLE))
    assert_close(points.get_ydata(), fit.predict(type="terms")["s(x)"] + fit.residuals, 1e-7)


def test_every_kind_of_smooth_is_drawn_also_from_a_file_and_in_the_report(tmp_path):
    table = TABLE.rename(columns={"x": "$x_{"})
    terms = "g + s(`$x_{`, by = g) + te(z, u, k = 4) + s(h, bs = 're') + s(o, by = w)"
    fit = gam(f"y ~ {terms}", table, method="REML")
    fit.save(tmp_path / "model.json")
    for each in (fit, lmkit.load(tmp_path / "model.json")):
        figure = each.plot_smooths()
        figure.savefig(tmp_path / "smooths.png", dpi=30)
        assert [ax.get_xlabel() for ax in figure.axes][2:4] == ["`$x_{`", "z"]
    with pytest.raises(LmkitError, match="no smooth to draw"):
        gam("y ~ x", TABLE).plot_smooths()
    gam("count ~ s(x) + s(z)", TABLE, "poisson").report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "Approximate significance of smooth terms" in page and "The smooth s(z)" in page


@pytest.mark.parametrize("fitter", [lmkit.lm, lmkit.glm, lmkit.rlm])
def test_a_partial_residual_plot_has_the_band_of_its_term(fitter):
    fit = fitter("y ~ poly(x, 3) + g", TABLE)
    curve, levels = fit.plot_partial().axes
    x, lower, upper = band_of(curve)
    terms = fit.predict({"x": x, "g": ["a"] * len(x)}, type="terms", se=True)
    assert_close([lower, upper], [terms[edge, "poly(x, 3)"] for edge in ("lower", "upper")], 1e-7)
    terms = fit.predict({"x": [0, 0, 0], "g": list("abc")}, type="terms", se=True)
    assert_close([bar.get_y() for bar in levels.patches], terms["lower", "g"], 1e-7)


def test_the_command_gives_the_smooths(capsys):
    table = str(REFERENCE / "smooths_table.csv")
    assert main(["gam", "y ~ s(x)", table, "--method", "REML", "--format", "json"]) == 0
    (record,) = json.loads(capsys.readouterr().out)["smooths"]
    assert record["term"] == "s(x)"
    assert_close(record["edf"], gam("y ~ s(x)", TABLE, method="REML").edf - 1)


def test_predictions_that_two_smooths_leave_open():
    table = TABLE.assign(double=2 * TABLE["x"] + 1)
    fit = lmkit.gam("y ~ s(x) + s(double)", table)
    assert_close(fit.predict(table), fit.fitted)
    with pytest.raises(lmkit.LmkitError, match="would ignore its penalty"):
        fit.test("s(x)")
    with pytest.warns(lmkit.RankWarning, match="part smooths"):
        fit.predict({"x": [0.2], "double": [2.5]})
    lmkit.gam("y ~ s(x) + s(z) + te(x, z)", TABLE).predict({"x": [0.2, 3], "z": [0.9, -1]})


def test_a_line_is_tested_against_a_curve():
    curve = lmkit.gam("y ~ s(x)", TABLE)
    tables = (lmkit.anova(line("y ~ x", TABLE), curve) for line in (lmkit.lm, lmkit.glm))
    assert_close(*(table.iloc[1] for table in tables))
