"""With options crossed, a fit with absorbed effects answers as the fit with dummies does."""

import re

import numpy as np
import pandas as pd
import pytest
from support import assert_close

import lmkit
from lmkit.errors import held_warnings
from lmkit.fitting.absorbed import inverse, schur

pytestmark = pytest.mark.filterwarnings("ignore::lmkit.LmkitWarning")
EFFECTS = ["worker", "worker + year", "firm + worker + year", "firm + sector:year"]
KINDS = {
    "lm": ("y", {}),
    "weighted": ("y", {"weights": "w"}),
    "poisson": ("count", {"family": "poisson", "offset": "v / 10"}),
    "gamma": ("size", {"family": "gamma", "link": "log", "weights": "w"}),
}
SLOPES = ["x", "v", "gb", "gc"]


def table(seed=0, count=260):
    random = np.random.default_rng(seed)
    worker, year = random.integers(40, size=count), random.integers(4, size=count)
    firm = np.where(random.random(count) < 0.7, worker % 8, random.integers(8, size=count))
    worker[0] = 99  # a singleton
    x, v = random.normal(size=(2, count)) + np.array([worker / 20, year / 2])
    mean = np.exp(1.5 + 0.3 * x + 0.1 * year + worker % 3 / 4)
    ids = {"worker": worker, "firm": firm, "year": year, "sector": firm % 2, "state": worker % 7}
    columns = {name: [f"{name[0]}{at:02}" for at in each] for name, each in ids.items()}
    columns |= {"x": x, "v": v, "g": random.choice(list("abc"), count)}
    columns |= {"y": np.log(mean) + random.normal(size=count), "count": random.poisson(mean)}
    columns |= {"size": mean * random.gamma(5, 0.2, count), "w": random.uniform(0.3, 3, count)}
    return pd.DataFrame(columns).assign(w=lambda d: d["w"] * (d.index != 5))


DATA = table()


def both(kind, effects, terms="x + v + g", data=DATA):
    response, options = KINDS[kind]
    fitter = lmkit.glm if "family" in options else lmkit.lm
    formulas = f"{response} ~ {terms} | {effects}", f"{response} ~ {terms} + {effects}"
    return [fitter(formula, data, **options) for formula in formulas]


def agree(fits, answer, tolerance=1e-6):
    found, expected = (np.asarray(answer(fit), float) for fit in fits)
    assert np.isfinite(expected).any()
    size = abs(expected[np.isfinite(expected)]).max()
    np.testing.assert_allclose(found, expected, tolerance, 1e-3 * tolerance * size)


@pytest.fixture(
    scope="module", params=[(kind, each) for kind in KINDS for each in EFFECTS], ids=str
)
def fits(request):
    return both(*request.param)


def test_influence(fits):
    agree(fits, lambda fit: fit.diagnostics()[1:])
    agree(fits, lambda fit: fit.dfbetas()[SLOPES][1:])
    agree(fits, lambda fit: fit.leverage)


@pytest.mark.parametrize("cluster", [None, "worker", "state", "year", "firm"])
def test_corrected_sandwiches(fits, cluster):
    for kind in ("HC2", "HC3", "CR2" if cluster else "HC4"):
        agree(fits, lambda fit, kind=kind: fit.coef_table(kind, cluster=cluster).loc[SLOPES])
    if cluster:
        agree(fits, lambda fit: fit.test(["x", "v"], vcov="CR2", cluster=cluster).p_value)


@pytest.mark.parametrize(
    "options",
    [{}, {"vcov": "HC1"}, {"vcov": "HC3"}, {"vcov": "HC0", "cluster": "state"}, {"lags": 2}],
    ids=str,
)
def test_predictions_and_margins(fits, options):
    agree(fits, lambda fit: fit.predict(DATA[1:30], se=True, **options))
    agree(fits, lambda fit: fit.marginal_effects(["x", "g"], **options))
    agree(fits, lambda fit: fit.marginal_means("g", average="observed", **options).iloc[:, 1:])


def test_margins_under_cr2(fits):
    options = {"vcov": "CR2", "cluster": "year"}
    agree(fits, lambda fit: fit.predict(DATA[6:9], se=True, **options))
    agree(fits, lambda fit: fit.marginal_effects("x", **options))


@pytest.mark.parametrize("kind", KINDS)
def test_means_over_the_groups(kind):
    fits = both(kind, "worker + year", "x + g + x:g")
    for terms, by in (("g", None), ("year", None), ("g", "year")):
        means = [
            fit.marginal_means(terms, by=by, at={"v": 0} if kind == "poisson" else None)
            for fit in fits
        ]
        agree(means, lambda each: each[["estimate", "std_error"]])
        agree(means, lambda each: each.contrasts()[["estimate", "p_value"]])
    agree(fits, lambda fit: fit.marginal_effects("year"))
    agree(fits, lambda fit: fit.marginal_effects("x", by="year").iloc[:, 1:])


def test_means_that_unlinked_groups_leave_open_still_have_contrasts():
    data = DATA[~DATA["firm"].isin(["f01", "f03"])]
    fits = both("lm", "firm + sector:year", data=data.assign(firm=data["firm"] + data["sector"]))
    means = fits[0].marginal_means("g")
    assert means["estimate"].isna().all()
    assert_close(means.contrasts("control")["std_error"], fits[1].se[["gb", "gc"]], 1e-8)


def test_terms(fits):
    agree(fits, lambda fit: fit.drop1().loc[["x", "v", "g"]])
    agree(fits, lambda fit: fit.anova(type=2).loc[["x", "v", "g"]])
    agree(fits, lambda fit: fit.add1(". + x:g + I(x^2)"))
    agree(fits, lambda fit: lmkit.anova(fit.update(". ~ . - g"), fit))
    agree(fits, lambda fit: lmkit.anova(fit.update(". ~ . - g"), fit, test="score"))
    if len(fits[1].coef) < 30:
        agree(fits, lambda fit: fit.confint(method="profile").loc[["x", "gb"]], 1e-5)
    agree(fits, lambda fit: [lmkit.ramsey_reset(fit).statistic, lmkit.breusch_pagan(fit).p_value])
    agree(fits, lambda fit: lmkit.breusch_pagan(fit, "w").statistic)
    chosen = [
        lmkit.step(fit, {"upper": ". + x:g + w", "lower": lower})
        for fit, lower in zip(fits, ["1", " + ".join(fits[0].absorbed)])
    ]
    agree(chosen, lambda fit: fit.steps.iloc[:, 1:])
    assert chosen[0].absorbed == fits[0].absorbed


@pytest.mark.parametrize("kind", KINDS)
def test_variance_inflation_and_sums_to_zero(kind):
    fits = both(kind, "worker + year", "x * g")
    agree(fits, lambda fit: fit.vif().loc[["x", "g", "x:g"]])
    agree(fits, lambda fit: fit.anova(type=3).loc[["x", "g", "x:g"]])


def test_models_that_absorb_different_terms_are_compared():
    small, large = both("lm", "worker"), both("lm", "worker + year")
    agree(zip(small, large), lambda pair: lmkit.anova(*pair))
    agree(zip([lmkit.lm("y ~ x", DATA)] * 2, large), lambda pair: lmkit.anova(*pair))
    with pytest.warns(lmkit.LmkitWarning, match="not nested"):
        lmkit.anova(lmkit.lm("y ~ x | firm", DATA), large[0])


@pytest.mark.parametrize("cluster", [None, "worker", "state", "year"])
@pytest.mark.parametrize("effects", EFFECTS[:3])
@pytest.mark.parametrize("kind", ["lm", "weighted"])
def test_the_wild_bootstrap(kind, effects, cluster):
    drawn = [
        lmkit.bootstrap(fit, "wild", cluster=cluster, resamples=99) for fit in both(kind, effects)
    ]
    agree(drawn, lambda each: each.table.loc[SLOPES, ["p_value", "lower", "upper"]])


@pytest.mark.parametrize("kind", KINDS)
def test_resampling(kind):
    fits = both(kind, "firm + year")
    for cluster in (None, "worker"):
        agree(
            fits,
            lambda fit, by=cluster: lmkit.bootstrap(fit, cluster=by, resamples=8).draws[SLOPES],
        )
    agree(both(kind, "worker"), lambda fit: lmkit.cross_validate(fit, 4).error)


def test_rows_are_left_out_by_their_leverage():
    agree(both("weighted", "worker + year"), lambda fit: lmkit.cross_validate(fit, "loo").error)


def test_a_resample_need_not_have_every_group():
    draws = lmkit.bootstrap(both("poisson", "worker")[0], cluster="worker", resamples=20).draws
    assert draws.shape == (20, 4) and draws.notna().all(axis=None)


def test_groups_with_no_finite_effect_in_a_fold_go_unscored():
    data = DATA.assign(count=DATA["count"] * (DATA["worker"] != "w03"))
    data.loc[data.index[data["worker"] == "w03"][0], "count"] = 2
    with pytest.warns(lmkit.LmkitWarning, match="w03, which has no finite effect"):
        assert np.isfinite(
            lmkit.cross_validate(lmkit.glm("count ~ x | worker", data[1:], "poisson")).error
        )


def test_many_groups_in_large_clusters(monkeypatch):
    """Clusters then hold more groups than columns, and MS⁻ is not formed."""
    monkeypatch.setattr(inverse, "_MOST_CELLS", 500)
    data = table(1, 900).assign(worker=lambda d: (d.index // 5).astype(str))
    for effects in ("worker", "worker + firm"):
        fits = both("lm", effects, "x", data)
        agree(fits, lambda fit: fit.leverage)
        for kind, cluster in (("CR2", "sector"), ("HC3", "year"), ("CR2", "year")):
            agree(fits, lambda fit, o=(kind, cluster): fit.coef_table(o[0], cluster=o[1]).loc["x"])


def test_beyond_the_limit_only_leverage_is_refused(monkeypatch, tmp_path):
    monkeypatch.setattr("lmkit.models.panel.MOST_DENSE", 3)
    monkeypatch.setattr(schur, "MOST_DENSE", 3)
    fits = both("lm", "worker + firm")
    for verb in (fits[0].diagnostics, lambda: fits[0].vcov("HC3")):
        with pytest.raises(lmkit.LmkitError, match=r"with absorbed effects.*up to 3 levels"):
            verb()
    agree(fits, lambda fit: fit.predict(DATA[:9], interval="prediction"))
    fits[0].plot()
    fits[0].report(tmp_path / "page.html")


def test_a_saved_fit_has_the_errors_of_its_predictions(tmp_path, monkeypatch):
    fit, plain = both("poisson", "firm + worker + year")
    fit.save(tmp_path / "m.json")
    agree([lmkit.load(tmp_path / "m.json"), plain], lambda each: each.predict(DATA[:9], se=True))
    monkeypatch.setattr("lmkit.saving.absorbed._MOST_LINKS", 0)
    fit.save(tmp_path / "m.json")
    with pytest.raises(lmkit.DataError, match=r"With absorbed effects.*Refit"):
        lmkit.load(tmp_path / "m.json").predict(DATA[:9], se=True)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog", "cauchit"])
def test_separation_is_found_and_named_as_with_dummies(link):
    verdicts = []
    for seed in range(12):
        random = np.random.default_rng(seed)
        a, x, q = random.integers(9, size=45), random.normal(size=45), random.random(45) < 0.2
        y = random.random(45) < 1 / (1 + np.exp(q - x - random.normal(size=9)[a]))
        data = pd.DataFrame(
            {"a": a, "t": a // 2 + random.integers(2, size=45), "x": x, "q": 1 * q, "y": y}
        )
        fit = lmkit.glm("y ~ x + q | a + t", data, "binomial", link=link)
        plain = lmkit.glm(
            "y ~ factor(a) + factor(t) + x + q", data.loc[fit.fitted.index], "binomial", link=link
        )
        said = [
            " ".join(n for n in each.summary().notes if "separation" in n) for each in (fit, plain)
        ]
        named = [[name in each.split(":")[0] for name in ("'x'", "'q'")] for each in said]
        assert (bool(said[0]), named[0]) == (bool(said[1]), named[1]), seed
        verdicts.append(bool(said[0]))
    assert any(verdicts) and not all(verdicts)


def test_a_gravity_model_has_margins_and_gives_no_warning():
    random = np.random.default_rng(0)
    cells = pd.MultiIndex.from_product([list("abcdef"), list("uvwxyz"), list("1234")])
    data = cells.to_frame(index=False, name=["seller", "buyer", "year"])
    data = data.assign(x=random.normal(size=144), v=0.0, count=random.poisson(9, 144))
    fits = both("poisson", "seller:year + buyer:year + seller:buyer", "x", data)
    assert not fits[0].summary().notes
    agree(fits, lambda fit: fit.marginal_effects("x"))
    agree(fits, lambda fit: fit.predict(data[:3], se=True, vcov="HC1"))


@pytest.mark.parametrize("weight", [1e-6, 1e-10])
def test_groups_that_only_light_rows_link(weight):
    data = DATA.assign(
        w=1.0, firm=DATA["sector"] + DATA["state"], year=DATA["sector"] + DATA["year"]
    )
    data.loc[[1, 2], ["w", "firm", "year"]] = weight, "s00s01", "s01y00"
    fits = both("weighted", "firm + year", "x", data)
    agree(fits, lambda fit: fit.leverage, 1e-3)
    agree(fits, lambda fit: fit.predict(data[1:5], se=True, vcov="HC1")["se"], 1e-3)


def test_means_over_nested_groups():
    fits = both("lm", "state + worker", data=DATA[1:])
    agree(fits, lambda fit: fit.marginal_means("g")[["estimate", "std_error"]])


def test_iv_does_not_test_absorbed_terms_by_wald():
    small, large = (
        lmkit.iv(f"y ~ 1 | {each} | x ~ v + w", DATA) for each in ("firm", "firm + year")
    )
    with pytest.raises(lmkit.LmkitError, match="same offset and absorbed effects"):
        lmkit.anova(small, large)


@pytest.mark.parametrize("more", ["", " + I(g0 %/% 2)", " + I(g1 + g2)"])
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_many_terms(more, family):
    random = np.random.default_rng(0)
    table = pd.DataFrame(random.integers(6, size=(400, 8))).add_prefix("g")
    terms = " + ".join(table) + more
    table = table.assign(x=random.normal(size=400), y=random.poisson(5, 400))
    dummies = " + ".join(f"factor({term})" for term in re.split(r" \+ (?!g2\))", terms))
    with held_warnings():
        fit, plain = (
            lmkit.glm(f"y ~ x {f}", table, family) for f in (f"| {terms}", f"+ {dummies}")
        )
        assert fit.df_residual == plain.df_residual
        assert_close(fit.fitted, plain.fitted, 1e-7)
        assert_close(*(each.coef_table("HC3").loc["x"] for each in (fit, plain)), 1e-6)


@pytest.mark.parametrize("order", [slice(None), slice(None, None, -1)])
def test_a_long_table_is_solved_in_bands_and_by_sums_of_squares(order):
    random, worker = np.random.default_rng(0), np.arange(300_000) // 5
    table = pd.DataFrame({"worker": worker, "firm": random.integers(400, size=300_000)})
    table[["x", "z", "y"]] = random.normal(size=(300_000, 3)) + np.sin(table[["firm"]].to_numpy())
    fit = lmkit.lm("y ~ x + z | worker + firm", table[order])
    left = table[["x", "z", "y"]]
    for _ in range(25):  # alternating projections
        for term in ("worker", "firm"):
            left = left - left.groupby(table[term]).transform("mean")
    assert_close(fit.coef, np.linalg.lstsq(left[["x", "z"]], left["y"])[0], 1e-10)
    assert fit.df_residual == 300_000 - 2 - 60_000 - 399
