"""What panels warn of and refuse, the meaning of the bar, and badly linked data."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies
from support import REFERENCE, assert_close, reference, table_called

import lmkit
from lmkit import FormulaError, LmkitError, LmkitWarning, RankWarning, glm, iv, lm
from lmkit.cli import main
from lmkit.errors import held_warnings
from lmkit.fitting.absorbed import schur


@pytest.fixture(scope="module")
def d():
    return table_called("panel_table")


@pytest.fixture(scope="module")
def fit(d):
    return lm("y ~ x + v | worker + firm", d)


def chunks(table, size=100):
    return lmkit.scan(lambda: (table[at : at + size] for at in range(0, len(table), size)))


def with_dummies(table, slopes, factors, weights):
    """The slopes, fitted values and residual df of least squares, by NumPy's SVD."""
    dummies = [pd.get_dummies(table[name]).to_numpy(float) for name in factors]
    x, root = np.hstack([table[slopes].to_numpy(), *dummies]), np.sqrt(weights)
    coef, _, rank, _ = np.linalg.lstsq(x * root[:, None], table["y"] * root, 1e-11)
    return coef[: len(slopes)], x @ coef, len(table) - rank


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(
    strategies.integers(0, 10**6),
    strategies.lists(strategies.integers(1, 25), min_size=1, max_size=4),
)
def test_any_small_panel_equals_its_dummies(seed, sizes):
    random, names = np.random.default_rng(seed), list("abcd"[: len(sizes)])
    table = pd.DataFrame(random.normal(size=(110, 2)), columns=["x", "y"])
    blocks, weights = random.integers(seed % 3 + 1, size=110), random.lognormal(0, seed % 4, 110)
    for name, size in zip(names, sizes):
        table[name] = random.integers(size, size=110) // (seed % 3 + 1) + 100 * blocks
    found = lm(f"y ~ x | {' + '.join(names)}", table, weights=weights)
    coef, fitted, df = with_dummies(table, ["x"], names, weights)
    assert found.df_residual == df
    assert_close(found.coef, coef, 1e-8)
    assert_close(found.fitted, fitted, 1e-7)
    effects = found.fixed_effects()
    total = sum(effects[name][table[name].astype(str)].to_numpy() for name in names)
    assert_close(total + table["x"] * found.coef["x"], fitted, 1e-7)


def chain(firms, spread=0.0):
    """Each firm is linked to the next by one worker. The residuals are ±1/w within each pair of
    rows that share a worker, a firm and x, so the true slope and effects are the exact fit."""
    random = np.random.default_rng(1)
    worker = np.repeat(np.arange(firms), 8)
    firm = worker + np.tile([0, 0, 0, 0, 0, 0, 1, 1], firms)
    x = np.repeat(random.normal(size=4 * firms), 2) + firm / 50
    w = np.repeat(10 ** random.uniform(-spread, spread, 4 * firms), 2)
    mean = (
        2 * x + np.cumsum(random.normal(size=firms + 1))[firm] + random.normal(size=firms)[worker]
    )
    y = mean + np.tile([1, -1], 4 * firms)
    return pd.DataFrame({"worker": worker, "firm": firm, "x": x, "y": y, "w": w, "mean": mean})


@pytest.mark.parametrize(("firms", "spread"), [(400, 0), (20_000, 0), (3_000, 3)])
def test_a_chain_of_firms_is_solved(firms, spread):
    table = chain(firms, spread).assign(sum=lambda t: np.sin(t["worker"]) + t["firm"] / 7)
    with pytest.warns(RankWarning, match="'sum' is aliased"):
        found = lm("y ~ x + sum | worker + firm", table, weights="w")
    assert found.df_residual == 6 * firms - 1
    assert_close(found.coef["x"], 2.0, 1e-9)
    assert abs(found.fitted - table["mean"]).max() < 1e-7


def test_poisson_on_a_chain_meets_its_score_equations():
    table = chain(1_000)
    table["n"] = 1 + np.random.default_rng(2).poisson(np.exp(np.sin(table["mean"])))
    misses = table["n"] - glm("n ~ x | worker + firm", table, "poisson").fitted
    for name in ("worker", "firm"):
        assert abs(misses.groupby(table[name]).sum().cumsum()).max() < 1e-7
    assert abs(misses @ table["x"]) < 1e-6


def test_a_solver_that_stalls_says_so(monkeypatch):
    monkeypatch.setattr(schur, "_descend", lambda *arguments: False)
    with pytest.warns(lmkit.ConvergenceWarning, match="full accuracy"):
        lm("y ~ x | worker + firm", chain(50))


def test_redundancy_that_cannot_be_counted_is_warned_of(d, monkeypatch):
    exact = lm("y ~ x | worker + year + age", d).df_residual
    monkeypatch.setattr(schur, "MOST_DENSE", 0)
    assert lm("y ~ x | worker + year + age", d).df_residual == exact
    monkeypatch.setattr(schur, "_PROBES", 1)
    with pytest.warns(LmkitWarning, match="df_residual is too small"):
        lm("y ~ x | worker + year + age", d)


def test_columns_far_from_zero_keep_their_digits(d):
    far = d.assign(x=(d["x"] * 1e4).round() + 1e13, y=(d["y"] * 1e4).round() + 1e14)
    found = lm("y ~ x + v | worker", far)
    assert_close(found.coef / [1, 1e4], reference("panel")["one"]["coef"], 1e-9)


def test_groups_without_information_are_counted(d):
    zero = d.groupby("worker")["count"].transform("sum") == 0
    notes = glm("count ~ x | worker", d, "poisson").summary().notes
    words = f"dropped {zero.sum()} rows, with {d['worker'][zero].nunique()} groups of worker"
    assert any(words in note for note in notes)
    light = lm("y ~ x | worker", d, weights="(worker > 2) * 1")
    assert_close(light.coef, lm("y ~ x | worker", d[d["worker"] > 2]).coef)
    with pytest.raises(lmkit.DataError, match="No rows are left"):
        glm("I(worker > 9) ~ x | worker", d, "binomial")


@pytest.mark.parametrize(("family", "response"), [("poisson", "count"), ("binomial", "event")])
def test_separation_by_a_slope_is_named(d, family, response):
    table = d.assign(rare=(d[response] == 0) & (d.index % 9 == 0))
    with pytest.warns(lmkit.SeparationWarning, match="no finite estimate for 'rareTRUE'"):
        found = glm(f"{response} ~ x + rare | firm + year", table, family)
    limit = glm(f"{response} ~ x | firm + year", table[~table["rare"]], family)
    assert_close(found.coef["x"], limit.coef["x"], 1e-6)


def test_too_few_iterations_warn(d):
    with pytest.warns(lmkit.ConvergenceWarning, match="2 iterations"):
        glm("count ~ x | firm", d, "poisson", max_iter=2)


def test_predictions_name_what_the_fit_cannot_know(d, fit):
    with pytest.raises(lmkit.DataError, match=r"'firm' has the level 'new'.*row 0"):
        fit.predict(d[:2].assign(firm="new"))
    assert fit.predict(d[:2].assign(firm=[None, "f01"])).isna().tolist() == [True, False]
    assert_close(fit.predict(d.astype({"worker": float})), fit.fitted)
    apart = lm("y ~ x | worker + site", d)
    apart.predict(d)
    with pytest.warns(RankWarning, match="no fitting rows link"):
        apart.predict(d[d["worker"] == 3].assign(site="s11"))
    with held_warnings():
        aliased = lm("y ~ x + age | worker + year", d)
    for found in (aliased, lm("y ~ x | worker + year + age", d)):
        found.predict(d)
        with pytest.warns(RankWarning, match="cannot determine"):
            found.predict(d[:1].assign(age=d["age"][0] + 1))


@pytest.mark.parametrize(
    "verb",
    [lambda f: f.collinearity(), lmkit.durbin_watson, lmkit.breusch_godfrey, lmkit.best_subsets],
)
def test_verbs_that_cannot_be_right_refuse(fit, verb):
    with pytest.raises(LmkitError, match="with absorbed effects"):
        verb(fit)


def test_other_verbs_equal_those_with_dummies(d, fit):
    plain = lm("y ~ x + v + factor(worker) + firm", d)
    for options in ({}, {"vcov": "HC1"}, {"lags": 3}):
        assert_close(*(f.test("x = -2 * v", **options).statistic for f in (fit, plain)))
    assert_close(fit.f_test.statistic, plain.test(["x = 0", "v = 0"]).statistic)
    assert_close(fit.confint(), plain.confint().loc[["x", "v"]])
    assert_close(fit.bic, plain.bic)
    errors = (
        lmkit.cross_validate(lm(f, d), seed=1).error for f in ("y ~ x | firm", "y ~ x + firm")
    )
    assert_close(*errors)
    assert_close(pickle.loads(pickle.dumps(fit)).vcov(cluster="g"), fit.vcov(cluster="g"))
    lines = [line.split() for line in str(lmkit.compare(fit, lm("y ~ x", d))).splitlines()]
    assert ["Absorbed:", "firm", "Yes", "No"] in lines


@pytest.mark.parametrize(
    ("fitter", "before", "change", "after"),
    [
        (lm, "y ~ x | firm", ". ~ . + v", "y ~ x + v | firm"),
        (lm, "y ~ x | firm", ". ~ . | . + year", "y ~ x | firm + year"),
        (lm, "y ~ x | firm", ". ~ . | . - firm", "y ~ x"),
        (lm, "y ~ x", ". ~ . | firm", "y ~ x | firm"),
        (lm, "y ~ x > 0 | v > 0", ". ~ . + w", "y ~ (x > 0 | v > 0) + w"),
        (iv, "y ~ v | x ~ z1", ". ~ . + w", "y ~ v + w | x ~ z1"),
        (iv, "y ~ v | x ~ z1", ". ~ . | firm | . ~ . + z2", "y ~ v | firm | x ~ z1 + z2"),
        (iv, "y ~ x | z1", ". ~ . + v | . + v", "y ~ x + v | z1 + v"),
    ],
)
def test_update_changes_each_part(d, fitter, before, change, after):
    assert fitter(before, d).update(change).formula == after


@pytest.mark.parametrize("source", [lambda table: table, chunks])
def test_a_bar_is_or_between_logical_values(d, source):
    table = d.assign(a=(d["x"] > 1) * 1, b=(d["v"] > 0) * 1)
    either = lm("y ~ I(a | b)", table).coef
    assert_close(lm("y ~ x > 1 | v > 0", source(table)).coef, either)
    with pytest.warns(LmkitWarning, match="no random effects"):
        assert_close(lm("y ~ (a | b)", source(table)).coef, either)
    with pytest.warns(LmkitWarning, match=r"I\(a \| b\).*a \| factor\(b\)"):
        assert_close(lm("y ~ a | b", source(table)).coef, either)
    assert lm("y ~ a | factor(b)", source(table)).absorbed == ["factor(b)"]
    late = pd.concat([table] * 6 + [table.assign(b=2)], ignore_index=True)
    assert lm("y ~ a | b", source(late)).absorbed == ["b"]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda d: lm("y ~ x + (1 | firm)", d), "Only lmer and glmer"),
        (lambda d: lm("y ~ x | firm | year", d), "too many bars"),
        (lambda d: lm("y ~ x | firm[v] * year", d), "slope in each group"),
        (lambda d: lm("y ~ x | firm:v", d), "has fractions"),
        (lambda d: lm("y ~ v | x ~ z1", d), "with iv"),
        (lambda d: lm("y ~ x | firm", d, method="lu"), "method"),
        (lambda d: lmkit.rq("y ~ x | worker", d), "Only lm, glm and iv"),
        (lambda d: lmkit.sums("y ~ x | worker", d), "Only lm, glm and iv"),
        (lambda d: glm("event ~ x | firm", d, "binomial", firth=True), "firth"),
        (lambda d: glm("count ~ x | firm", d, "poisson", link="identity"), "edge"),
        (lambda d: iv("y ~ x", d), "no instruments"),
        (lambda d: iv("y ~ x | x ~ z1", d), "cannot also be"),
        (lambda d: iv("y ~ 1 | x + x2 ~ z1", d), "too few instruments"),
        (lambda d: iv("y ~ 1 | worker | x ~ cohort", d), "too few instruments"),
        (lambda d: iv("y ~ x | x + z1", d), "No column is left"),
    ],
)
def test_bad_input_is_refused(d, call, words):
    with pytest.raises(LmkitError, match=words):
        call(d)


def test_a_dot_leaves_out_what_follows_the_bar(d):
    assert list(lm("y ~ . | firm", d[["y", "x", "firm"]]).coef.index) == ["x"]
    with pytest.raises(FormulaError, match="Name the columns"):
        lm("y ~ x | .", d)


def test_weak_instruments_are_warned_of(d):
    with pytest.warns(LmkitWarning, match="instruments for 'x' are weak"):
        found = iv("y ~ v | x ~ o", d)
    assert "First-stage F" in str(found.summary())


def test_the_command_fits_both(capsys):
    path = str(REFERENCE / "panel_table.csv")
    assert not main(["lm", "y ~ x | worker + firm", path, "--cluster", "firm"])
    assert not main(["iv", "y ~ v | firm | x ~ z1", path, "--format", "json"])
    assert "Absorbed effects: worker (60 levels), firm (12 levels)" in capsys.readouterr().out


def test_the_manual_shows_what_its_code_prints(capsys):
    page = (REFERENCE.parents[1] / "docs" / "panels.md").read_text(encoding="utf-8")
    exec("".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), {})
    shown = "".join(re.findall(r"```text\n(.*?)```", page, re.DOTALL))
    assert capsys.readouterr().out.split() == shown.split()


def test_a_tweedie_fit_with_absorbed_effects_is_the_fit_with_dummies():
    random = np.random.default_rng(0)
    table = pd.DataFrame({"x": random.normal(size=300), "g": random.integers(10, size=300)})
    table["y"] = random.poisson(np.exp(0.3 * table.x)) * random.gamma(2, size=300)
    absorbed, dummies = (
        lmkit.glm(formula, table, family="tweedie", power=1.5)
        for formula in ("y ~ x | g", "y ~ x + factor(g)")
    )
    np.testing.assert_allclose(
        absorbed.coef_table().loc["x"], dummies.coef_table().loc["x"], rtol=1e-6
    )
