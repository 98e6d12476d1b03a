"""What mixed models say, refuse and draw."""

import dask.dataframe
import numpy as np
import pandas as pd
import pytest
from support import assert_close, reference

import lmkit
from lmkit import DataError, FormulaError, LmkitError, LmkitWarning, glmer, lm, lmer
from lmkit.errors import held_warnings
from lmkit.fitting.mixed import checks
from lmkit.models import mixed

SLEEP, TABLE = lmkit.datasets.load("sleep"), pd.DataFrame(reference("mixed")["table"])
SLOPES = "reaction ~ days + (days | subject)"


@pytest.fixture(scope="module")
def fit():
    return lmer(SLOPES, SLEEP)


def words(page):
    return " ".join(str(page).split())


def test_a_variance_of_zero_is_exact_and_the_fit_is_that_of_lm():
    rows = TABLE.assign(y=TABLE["y"] - TABLE.groupby("g")["y"].transform("mean"))
    with pytest.warns(LmkitWarning, match=r"'\(1 \| g\)'.*zero.*\"y ~ x\" by lm"):
        fit = lmer("y ~ x + (1 | g)", rows)
    assert fit.singular
    assert fit.variance_components()["estimate"].iloc[0] == 0
    assert not fit.random_effects()["g"].to_numpy().any()
    assert_close(fit.coef_table().drop(columns="df"), lm("y ~ x", rows).coef_table(), 1e-9)
    assert fit.variance_components(0.95)["lower"].iloc[0] == 0


def test_a_correlation_of_one_is_exact():
    g, x = np.indices((12, 8)).reshape(2, -1)
    noise = np.tile([1, -1, -1, 1], 24) * 0.5
    rows = {"g": g, "x": x, "y": np.sin(g) * (3 + x) + noise}
    with pytest.warns(LmkitWarning, match=r"correlation.*\"y ~ x \+ \(1 \| g\)\""):
        fit = lmer("y ~ x + (x | g)", rows)
    assert fit.variance_components()["estimate"]["cor_x.(Intercept)|g"] == 1


def test_a_factor_before_two_bars_has_independent_variances():
    with held_warnings():
        fit = lmer("y ~ f + (f || g)", TABLE)
        dummies = TABLE.assign(b=1.0 * (TABLE["f"] == "b"), cc=1.0 * (TABLE["f"] == "c"))
        spelt = lmer("y ~ f + (1 | g) + (0 + b | g) + (0 + cc | g)", dummies)
    assert list(fit.variance_components().index[:3]) == ["sd_(Intercept)|g", "sd_fb|g", "sd_fc|g"]
    assert_close(fit.variance_components(), spelt.variance_components(), 1e-6)
    assert fit.drop1(random=True)["df"].tolist() == [2]


@pytest.mark.parametrize("terms", ["g + (1 | g)", "(1 | g) + (1 | same)", "(1 | g) + (x | g)"])
def test_variances_that_cannot_be_told_apart_are_named(terms):
    with pytest.warns(lmkit.ConvergenceWarning, match="cannot determine the variances of"):
        lmer(f"y ~ x + {terms}", TABLE.assign(same=TABLE["g"]))


@pytest.mark.parametrize(
    ("formula", "error", "message"),
    [
        ("y ~ x", FormulaError, "no random effects"),
        ("y ~ x | g", FormulaError, "stands in brackets"),
        ("y ~ z * (x | g) + (1 | h)", FormulaError, "crossed with another term"),
        ("y ~ (0 | g)", FormulaError, "intercept or a column"),
        ("y ~ (. | g)", FormulaError, "no dot"),
        ("y ~ (1 | 1)", FormulaError, "name the groups"),
        ("y ~ (1 | row)", DataError, "one row for each of its 260 groups"),
        ("y ~ (1 | one)", DataError, "only one group"),
        ("y ~ (x | pair)", DataError, "260 random effects for 260 rows"),
        ("y ~ (x + I(2 * x) | g)", DataError, "combination of its other columns"),
        ("pair ~ (1 | pair)", lmkit.FitError, "exactly"),
        ("I(2 * x) ~ x + (1 | g)", lmkit.FitError, "exactly"),
    ],
)
def test_refusals(formula, error, message):
    with pytest.raises(error, match=message):
        lmer(formula, TABLE.assign(one="a", pair=(TABLE["row"] - 1) // 2))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.predict({"days": [1], "subject": [9]}), "'9'.*new_groups=True"),
        (lambda fit: fit.coef_table(cluster="subject"), '"model" and "KR"'),
        (lambda fit: fit.update(reml=False).vcov("KR"), "needs a fit by REML"),
        (lambda fit: fit.update(". ~ . - (1 | subject)"), "not among the random terms"),
        (lambda fit: lmkit.bootstrap(fit), "parametric"),
        (lambda fit: lmkit.step(fit, ". + (1 | days)"), "only the fixed terms"),
        (lambda fit: fit.dfbetas(), "independent rows"),
        (lambda fit: lm("reaction ~ days", SLEEP).vcov("KR"), "is for lmer"),
        (lambda fit: lmkit.glm("reaction ~ (1 | subject)", SLEEP), "lmer and glmer"),
        (lambda fit: glmer(SLOPES, SLEEP, "gaussian"), "use lmer"),
        (lambda fit: glmer(SLOPES, SLEEP, "gamma", quadrature=5), "one random effect"),
        (lambda fit: glmer(SLOPES, lmkit.scan([SLEEP]), "gamma"), "in memory"),
    ],
)
def test_refusals_of_verbs(fit, call, message):
    with pytest.raises(LmkitError, match=message):
        call(fit)


def test_too_many_crossed_effects_are_refused_but_not_nested_ones(monkeypatch):
    monkeypatch.setattr(checks, "MOST_CROSSED", 6)
    assert lmer("y ~ (1 | g/c)", TABLE).converged
    with pytest.raises(LmkitError, match=r"not all nested.* 7 random effects. The limit is 6"):
        lmer("y ~ (1 | g) + (1 | h)", TABLE)


def test_update_treats_random_terms_as_terms():
    fit = lmer("y ~ . + (1 | g/c)", TABLE[["y", "x", "g", "c"]].join(TABLE["z"]))
    assert list(fit.coef.index) == ["(Intercept)", "x", "z"]
    assert fit.update(". ~ . - z - (1 | c:g)").formula == "y ~ x + (1 | g)"
    assert fit.update(". ~ x + (x | g)").formula == "y ~ x + (x | g)"


def test_intervals_say_whom_they_are_for(fit):
    new = {"days": [4], "subject": [999]}
    spreads = fit.variance_components()["estimate"].to_numpy()
    between = spreads[0] ** 2 + 16 * spreads[1] ** 2 + 8 * spreads[:3].prod()
    mean = fit.predict(new, random=False, se=True)
    stranger = fit.predict(new, new_groups=True, se=True)
    row = fit.predict({"days": [4]}, random=False, interval="prediction")
    assert "population" in words(mean)
    assert "For a new group" in words(stranger)
    assert "a row of a new group" in words(row)
    assert_close(stranger["se"] ** 2, mean["se"] ** 2 + between)
    widths = (row["upper"] - row["lower"]) / (mean["upper"] - mean["lower"])
    assert_close(widths**2, 1 + (between + fit.sigma**2) / mean["se"] ** 2)
    assert "own group" in words(fit.predict(se=True))


def test_criteria_of_reml_are_never_compared_across_fixed_parts(fit):
    smaller, likelihood = fit.update(". ~ . - days"), fit.update(reml=False).loglik
    table = lmkit.anova(smaller, fit)
    assert table["loglik"].iloc[1] == pytest.approx(likelihood)
    assert "refitted by maximum likelihood" in words(table)
    assert f"{likelihood:.3f}" in str(lmkit.compare(smaller, fit))
    assert f"{fit.loglik:.3f}" in str(
        lmkit.compare(lmer("reaction ~ days + (1 | subject)", SLEEP), fit)
    )
    rescaled = fit.update(data=SLEEP.assign(days=24 * SLEEP["days"]))
    assert str(lmkit.compare(fit, rescaled)).count(f"{likelihood:.3f}") == 2
    chosen = lmkit.step(smaller, ". + days")
    assert chosen.reml
    assert chosen.steps["aic"].iloc[-1] == pytest.approx(-2 * likelihood + 12)


def test_random_terms_that_are_not_nested_are_warned_of():
    with pytest.warns(LmkitWarning, match="not nested"):
        lmkit.anova(lmer("y ~ x + (1 | h)", TABLE), lmer("y ~ x + (x | g)", TABLE))
    lmkit.anova(lmer("y ~ x + (x || g)", TABLE), lmer("y ~ x + (x | g)", TABLE))
    with held_warnings():
        cells = lmer("y ~ f + (1 | g:f)", TABLE)
        for terms, nested in {"0 + f |": True, "0 + f ||": True, "0 + f:x |": False}.items():
            table = lmkit.anova(cells, lmer(f"y ~ f + ({terms} g)", TABLE))
            assert ("not nested" not in words(table)) == nested


def test_independent_slopes_far_from_zero_reach_the_higher_maximum():
    """From effects of the usual size, the search ends with no variance in the intercepts."""
    random, (g, x) = np.random.default_rng(28), np.indices((20, 6)).reshape(2, -1)
    y = random.normal(size=20)[g] + random.normal(size=20)[g] * (x - 2.5) + 0.3 * (x + 3)
    fit = lmer("y ~ x + (x || g)", {"g": g, "x": x + 3.0, "y": y + random.normal(size=120)})
    assert fit.loglik == pytest.approx(-250.15, abs=0.005)  # lme4's


def test_a_higher_maximum_at_zero_is_found():
    rows = {"y": [-2.96, 2.22, 3.27, 1.78, 2.49, 1.02], "x": [-3.15, 0.58, 4.97, 3.27, 2.74, 1.66]}
    with pytest.warns(LmkitWarning, match="singular"):
        fit = lmer("y ~ x + (1 | g)", rows | {"g": [0, 1, 2, 2, 2, 3]}, reml=False)
    assert fit.loglik == pytest.approx(lm("y ~ x", rows).loglik)


def test_the_units_of_weights_change_no_share(fit):
    assert fit.update(weights=np.full(180, 100.0)).icc == pytest.approx(fit.icc)


def test_separation_within_the_groups_is_named():
    random, g = np.random.default_rng(1), np.repeat(range(20), 8)
    x = random.normal(size=160)
    rows = {"g": g, "x": x, "y": x + 1.5 * random.normal(size=20)[g] > 0}
    with pytest.warns(lmkit.SeparationWarning, match="within the groups"):
        glmer("y ~ x + (1 | g)", rows, "binomial")


def test_tests_that_would_mislead_are_refused():
    options = {"data": TABLE, "family": "gamma", "link": "log"}
    with pytest.raises(LmkitError, match="different kinds"):
        lmkit.anova(lmkit.glm("amount ~ x", **options), glmer("amount ~ x + (1 | g)", **options))
    with pytest.raises(LmkitError, match="negative binomial"):
        lmkit.overdispersion(glmer("count ~ x + (1 | g)", TABLE, "poisson"))


def test_a_stream_is_read_once_after_its_levels_are_known():
    passes, formula = [], "y ~ x + f + (x | g) + (1 | h)"

    def chunks():
        yield from (rows[first : first + 700] for first in range(0, len(rows), 700))
        passes.append(True)

    rows = pd.concat([TABLE] * 10)  # more than are read to learn the columns' kinds
    expected = lmer(formula, rows).coef_table()
    fit = lmer(formula, lmkit.scan(chunks))
    assert_close(fit.coef_table(), expected, 1e-6)
    fit.anova(vcov="KR"), fit.random_effects(se=True), fit.variance_components(0.9)
    assert len(passes) == 3  # the factors' levels, the groups, and the sums
    assert_close(lmer(formula, dask.dataframe.from_pandas(rows, 3)).coef_table(), expected, 1e-6)


def test_a_large_model_is_saved_without_its_cross_products(fit, monkeypatch, tmp_path):
    monkeypatch.setattr(mixed, "_MOST_SAVED", 10)
    fit.save(tmp_path / "m.json", vcov="KR")
    loaded = lmkit.load(tmp_path / "m.json")
    assert_close(loaded.predict(SLEEP), fit.fitted)
    assert_close(loaded.random_effects(se=True)["subject"], fit.random_effects(se=True)["subject"])
    assert_close(loaded.anova(vcov="KR"), fit.anova(vcov="KR"))
    assert loaded.icc == fit.icc
    assert "left out" in words(lmkit.compare(loaded, lm("reaction ~ days", SLEEP)))
    with pytest.raises(DataError, match="too many groups"):
        loaded.predict(SLEEP, se=True)


def test_cross_validation_holds_out_whole_groups(fit):
    found = lmkit.cross_validate(fit, 3, cluster="subject")
    assert (found.folds.groupby(SLEEP["subject"]).nunique() == 1).all()
    held = found.folds == 0
    assert_close(
        found.predictions[held], lmer(SLOPES, SLEEP[~held]).predict(SLEEP[held], random=False)
    )
    assert (
        len(lmkit.cross_validate(lm("reaction ~ days", SLEEP), "loo", cluster="subject").by_fold)
        == 18
    )


def test_separation_by_a_fixed_term_leaves_the_other_estimates():
    rows = TABLE.assign(event=TABLE["event"] * (TABLE["f"] != "c"))
    with pytest.warns(lmkit.SeparationWarning, match="by 'f'.*'fc'"):
        fit = glmer("event ~ x + f + (1 | g)", rows, "binomial")
    rest = glmer("event ~ x + f + (1 | g)", rows[rows["f"] != "c"], "binomial")
    assert_close(fit.coef_table()[:3], rest.coef_table(), 1e-4)
    assert fit.se["fc"] > 100


@pytest.mark.parametrize(
    ("response", "message"), [("I(x > 0)", "by 'x'"), ('I(g < "g09")', "separation by 'g'")]
)
def test_complete_separation_is_named(response, message):
    with held_warnings() as said:
        glmer(f"{response} ~ x + (1 | g)", TABLE, "binomial")
    assert any(message in str(each) for each in said if isinstance(each, lmkit.SeparationWarning))


def test_an_infinite_theta_is_named_and_gives_the_poisson_fit():
    rows = TABLE.assign(
        count=np.round(np.exp(1 + TABLE.groupby("g")["y"].transform("mean") / 2)) + TABLE["row"] % 2
    )
    with pytest.warns(lmkit.ConvergenceWarning, match="theta has no finite"):
        fit = glmer("count ~ x + (1 | g)", rows, "negative_binomial")
    assert_close(fit.coef_table(), fit.update(family="poisson").coef_table(), 1e-4)


def test_margins_of_a_glmer_say_that_the_effects_are_zero():
    fit = glmer("event ~ x + f + (1 | g)", TABLE, "binomial")
    means = fit.marginal_means("f")
    new = {"f": list("abc"), "x": [TABLE["x"].mean()] * 3}
    assert_close(means["estimate"], fit.predict(new, random=False))
    for table in (means, means.contrasts(), fit.marginal_effects()):
        assert "random effects are at zero" in words(table)


def test_the_plots_show_the_groups(fit):
    ax = fit.plot_random().axes[1]
    slopes = fit.random_effects()["subject"]["days"].sort_values(ascending=False)
    assert [label.get_text() for label in ax.get_yticklabels()] == list(slopes.index)
    assert_close(ax.lines[-1].get_xdata(), slopes)
    (ax,) = fit.plot_fit().axes
    lines = next(each for each in ax.collections if hasattr(each, "get_segments")).get_segments()
    assert_close([line[[0, -1], 1] for line in lines], fit.fitted[SLEEP["days"].isin([0, 9])])
    assert len(fit.plot().axes) == 6
    assert [len(fit.plot_random(kind).axes) for kind in ("qq", "residuals")] == [2, 2]


def test_the_report_checks_both_levels(fit, tmp_path):
    fit.report(path := tmp_path / "r.html")
    page = path.read_text(encoding="utf-8")
    assert "The residuals are not normal" in page
    assert "The random effects are not clearly far from normal" in page
    assert "Left out" not in page
    glmer("count ~ x + (1 | t)", TABLE.assign(t=TABLE["g"] < "g05"), "poisson").report(path)
    assert "overdispersed" in (page := path.read_text(encoding="utf-8"))
    assert "very few groups" in page
