"""What users do with the fits that choose among predictors, and what those refuse."""

import itertools
import json
import pickle
import warnings
from pathlib import Path

import dask.dataframe as dd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special
from support import assert_close

import lmkit
from lmkit import best_subsets, cross_validate, glm, lasso, lm, pcr, pls, scan
from lmkit.cli import main
from lmkit.evaluation import tuning
from lmkit.sklearn import FormulaClassifier, FormulaRegressor

ROOT = Path(__file__).parents[2]
AUTO, HEART = lmkit.datasets.load("auto"), lmkit.datasets.load("heart")
CARS = "city_distance ~ hp + width + curb_weight + bodystyle"
GRID = [0.3, 0.1, 0.03, 0.01]
FITS = {
    "lasso": lambda: lasso(CARS, AUTO, penalty=GRID),
    "logistic": lambda: lasso("chd ~ age + famhist", HEART, family="binomial", penalty=GRID),
    "pcr": lambda: pcr(CARS, AUTO),
    "pls": lambda: pls("city_distance ~ hp + fuel", AUTO, components=1),
}
SEEDED = settings(max_examples=20, deadline=None, derandomize=True)


@pytest.fixture(autouse=True)
def no_figures():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def simulated(seed, rows, columns, discrete=False):
    generator = np.random.default_rng(seed)
    x = generator.normal(size=(rows, columns)) + generator.normal(size=(rows, 1))
    x = (x > 0) * 1.0 if discrete else x
    table = pd.DataFrame(x).add_prefix("x")
    return table.assign(y=x[:, 0] - x[:, -1] + generator.normal(size=rows))


@SEEDED
@given(
    st.integers(0, 10**6),
    st.integers(4, 30),
    st.integers(2, 60),
    st.booleans(),
    st.sampled_from([1.0, 0.5]),
    st.sampled_from([0.2, 0.01, 1e-4]),
    st.sampled_from(["gaussian", "binomial", "poisson"]),
)
def test_solutions_meet_the_optimality_conditions(
    seed, rows, columns, discrete, mixing, size, family
):
    data = simulated(seed, rows, columns, discrete)
    if family != "gaussian":
        data["y"] = (data["y"] > data["y"].median()) * (1 if family == "binomial" else 3)
    with warnings.catch_warnings(action="ignore", category=lmkit.RankWarning):
        fit = lasso("y ~ .", data, penalty=size, mixing=mixing, family=family)
    x, y = data.drop(columns="y").to_numpy(), data["y"].to_numpy()
    eta = fit.coef.iloc[0] + x @ fit.coef.iloc[1:]
    misses = y - {"gaussian": np.positive, "binomial": special.expit, "poisson": np.exp}[family](
        eta
    )
    varying = x.std(axis=0) > 0
    x = x[:, varying]
    coef, unit = fit.coef.iloc[1:][varying] * x.std(axis=0), y.std() if family == "gaussian" else 1
    gradient = misses @ x / x.std(axis=0) / rows - size * (1 - mixing) * coef / unit
    assert abs(misses.mean()) < 1e-9
    assert (abs(gradient) <= size * mixing + 1e-8).all()
    np.testing.assert_allclose(
        gradient[coef != 0], size * mixing * np.sign(coef[coef != 0]), 0, 1e-8
    )


@SEEDED
@given(st.integers(0, 10**6), st.booleans())
def test_branch_and_bound_finds_what_trying_every_subset_finds(seed, whole_terms):
    data = simulated(seed, 25, 5).assign(g=np.arange(25) % 3)
    fit = lm("y ~ x0 + poly(x1, 2) + factor(g) + x3 + x4", data)
    units = [[1], [2, 3], [4, 5], [6], [7]] if whole_terms else [[at] for at in range(1, 8)]
    x, least = fit.model_matrix().to_numpy(), {}
    for mask in itertools.product([False, True], repeat=len(units)):
        columns = [0, *itertools.chain(*itertools.compress(units, mask))]
        rss = np.linalg.lstsq(x[:, columns], data["y"], rcond=None)[1][0]
        least[len(columns) - 1] = min(rss, least.get(len(columns) - 1, np.inf))
    found = best_subsets(fit, whole_terms=whole_terms)
    assert_close(found.table["rss"], [least[size] for size in sorted(least)])
    assert_close(found.best(3).deviance, least[3])


@pytest.mark.parametrize("method", ["forward", "backward"])
@pytest.mark.parametrize("whole_terms", [False, True])
def test_a_greedy_search_takes_the_best_step_each_time(method, whole_terms):
    generator = np.random.default_rng(1)
    table = pd.DataFrame(generator.normal(size=(90, 7)), columns=list("yabcdef"))
    for name, levels in zip("ghij", (3, 4, 3, 2)):
        table[name] = generator.choice(list("pqrs")[:levels], 90)
    fit = lm("y ~ .", table)
    x = fit.model_matrix()
    labels = [name[0] if whole_terms else name for name in x.columns]

    def rss(kept):
        columns = x.loc[:, [label in {labels[0], *kept} for label in labels]]
        return np.linalg.lstsq(columns, table["y"], rcond=None)[1][0]

    waiting = set(labels[1:])
    kept = set() if method == "forward" else set(waiting)
    expected = [rss(kept)]
    while waiting:
        step = min(waiting, key=lambda label: rss(kept ^ {label}))
        kept, waiting = kept ^ {step}, waiting - {step}
        expected.append(rss(kept))
    found = best_subsets(fit, method, whole_terms=whole_terms).table["rss"]
    assert_close(found, sorted(expected, reverse=True), 1e-12)


@pytest.mark.parametrize(("rows", "tolerance"), [(2400, 1e-6), (1200, 1e-10)])
def test_folds_that_step_together_agree_with_separate_fits(rows, tolerance):
    data = simulated(0, rows, 4).assign(rare=(np.arange(rows) < 3) * 1.0)
    data["y"], folds, grid = data["y"] > 0, 3 * np.arange(rows) // rows, [0.1, 0.01, 1e-3, 1e-4]
    path = lasso("y ~ .", data, family="binomial", penalty=grid, folds=folds).path()
    for size in grid:
        fit = lasso("y ~ .", data, family="binomial", penalty=size)
        assert_close(path.loc[size].iloc[:-2], fit.coef, 100 * tolerance)
        assert_close(path.loc[size, "cv_error"], cross_validate(fit, folds).error, tolerance)


@pytest.mark.parametrize("fitter", [lasso, pcr])
def test_a_stream_gives_the_answer_of_the_table(fitter):
    data = AUTO.assign(hp=AUTO["hp"].mask(AUTO.index % 17 == 0))
    for folds in (4, np.arange(len(data)) % 3):
        expected = fitter(CARS, data, folds=folds, weights="width").path()
        for source in (scan(data, chunk_rows=80), dd.from_pandas(data, npartitions=2)):
            assert_close(fitter(CARS, source, folds=folds, weights="width").path(), expected, 1e-7)


def test_a_long_stream_is_dealt_block_by_block(monkeypatch):
    monkeypatch.setattr(tuning, "_MOST_DEALT", 10)
    data = simulated(0, 3000, 3)
    streamed, whole = (
        lasso("y ~ .", d, penalty=GRID).path() for d in (scan(data, chunk_rows=900), data)
    )
    assert_close(streamed.iloc[:, :-2], whole.iloc[:, :-2])
    assert_close(streamed["cv_error"], whole["cv_error"], 0.01)


@pytest.mark.parametrize("fitter", [lasso, pls])
def test_cross_validate_chooses_again_in_each_fold(fitter):
    inner, outer = np.arange(len(AUTO)) % 3, np.arange(len(AUTO)) % 2
    found = cross_validate(fitter(CARS, AUTO, folds=inner), outer).predictions
    trained = fitter(CARS, AUTO[outer == 1], folds=inner[outer == 1])
    assert_close(found[outer == 0], trained.predict(AUTO[outer == 0]))


def test_the_absolute_error_and_the_standard_error():
    found = cross_validate(lm("y ~ 1", {"y": [0, 2, 4, 10]}), [0, 0, 1, 1], loss="absolute_error")
    assert (found.error, found.std_error) == pytest.approx((6, 0))
    found = cross_validate(lm("y ~ 1", {"y": [0, 0, 3]}), "loo", loss="absolute_error")
    assert (found.error, found.std_error) == pytest.approx((2, 0.5))
    with pytest.raises(lmkit.LmkitError, match="no absolute error"):
        cross_validate(lmkit.lda("chd ~ age", HEART), loss="absolute_error")


@pytest.mark.parametrize("name", FITS)
def test_a_fit_is_saved_printed_compared_and_drawn(name, tmp_path):
    fit, data = FITS[name](), HEART if name == "logistic" else AUTO
    fit.save(tmp_path / "fit.json")
    for copy in (lmkit.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit))):
        assert str(copy.summary()) == str(fit.summary())
        assert copy.path().equals(fit.path())
        assert_close(copy.predict(data), fit.fitted)
    assert "no p-values" in str(fit.summary())
    assert "(Intercept)" in str(lmkit.compare(fit, fit))
    assert len(fit.plot().axes) == 1 + (name != "pls")
    fit.plot_fit()
    for verb in (fit.coef_table, fit.confint, fit.anova, fit.vif, lambda: fit.predict(se=True)):
        with pytest.raises(lmkit.LmkitError, match="has no"):
            verb()


@pytest.mark.parametrize("name", ["lasso", "logistic"])
def test_the_report(name, tmp_path):
    FITS[name]().report(tmp_path / "fit.html")
    assert "The cross-validated error" in (tmp_path / "fit.html").read_text(encoding="utf-8")


def test_the_command(capsys):
    path = str(ROOT / "datasets" / "auto.csv")
    main(["lasso", CARS, path, "--folds", "4", "--unpenalized", "width", "--format", "json"])
    found, fit = (
        json.loads(capsys.readouterr().out),
        lasso(CARS, AUTO, folds=4, unpenalized="width"),
    )
    assert_close([row["estimate"] for row in found["coefficients"]], fit.coef)
    assert found["coefficients"][0]["p_value"] is None
    assert found["statistics"]["kept"] == fit.kept
    main(["pcr", CARS, path, "--components", "2", "--format", "csv"])
    assert capsys.readouterr().out.startswith('"term","estimate","std_error"')


def test_the_scikit_learn_estimators():
    x = HEART[["age", "famhist"]]
    found = FormulaRegressor(fitter="pls", components=1).fit(x, HEART["sbp"]).predict(x)
    assert_close(found, pls("sbp ~ age + famhist", HEART, components=1).fitted)
    chances = FormulaClassifier(fitter="lasso", penalty=0.02).fit(x, HEART["chd"]).predict_proba(x)
    fit = lasso("chd ~ age + famhist", HEART, family="binomial", penalty=0.02)
    assert_close(chances[:, 1], fit.fitted)


def test_duplicate_and_constant_columns():
    data, plain = AUTO.assign(twin=AUTO["hp"] * -3.1, flat=0.1), lasso(CARS, AUTO, penalty=0.05)
    with pytest.warns(lmkit.RankWarning, match="not unique: 'twin'"):
        fit = lasso(CARS + " + twin + flat", data, penalty=0.05)
    assert_close(fit.coef, [*plain.coef, 0, 0])
    assert "never vary have a coefficient of zero: 'flat'" in str(fit.summary())
    shared = lasso(CARS + " + twin", data, penalty=0.05, mixing=0.5).coef
    assert_close(shared["twin"] * -3.1, shared["hp"])


def test_the_ends_of_the_path_are_known_fits():
    assert_close(lasso(CARS, AUTO, penalty=0).coef, lm(CARS, AUTO).coef)
    assert_close(pls(CARS, AUTO, components=7).coef, lm(CARS, AUTO).coef)
    kept = lasso("chd ~ .", HEART, family="binomial", penalty=9, unpenalized="famhist + age")
    assert_close(kept.fitted, glm("chd ~ famhist + age", HEART, "binomial").fitted, 1e-7)
    far = lasso(CARS, AUTO.assign(hp=AUTO["hp"] + 1e12), penalty=0.05)
    assert_close(far.fitted, lasso(CARS, AUTO, penalty=0.05).fitted)


def test_doubtful_answers_are_warned_of():
    data = {"x": np.arange(20.0), "z": np.arange(20) % 3, "y": np.arange(20) > 9}
    for options in (
        {"penalty": 0},
        {"penalty": 0.1, "unpenalized": "x"},
        {"penalty": 0.1, "relax": True},
    ):
        with pytest.warns(lmkit.LmkitWarning) as said:
            assert not lasso("y ~ x + z", data, family="binomial", **options).converged
        assert any("perfectly" in str(each.message) for each in said)
    near = simulated(0, 50, 2).assign(near=lambda d: d["x0"] + 1e-6 * np.sin(d["y"]))
    with pytest.warns(lmkit.LmkitWarning, match="correct digits"):
        lasso("y ~ .", near, penalty=0)
    with pytest.warns(lmkit.LmkitWarning, match="does not determine"):
        pcr("y ~ a + b", {"a": [0, 0, 1, 1], "b": [0, 1, 0, 1], "y": [1, 2, 4, 9]}, components=1)
    with pytest.warns(lmkit.LmkitWarning, match=r"best_subsets\(\) chose"):
        cross_validate(best_subsets(lm(CARS, AUTO)).best(2))


def test_subsets_keep_their_rows_offsets_and_codings():
    data = AUTO.assign(width=AUTO["width"].mask(AUTO.index < 9))
    formula = "city_distance ~ hp * drive_wheels + width + offset(height / 9)"
    found = best_subsets(lm(formula, data, contrasts={"drive_wheels": "sum"}))
    for size, row in found.table.iterrows():
        assert_close([(fit := found.best(size)).deviance, fit.bic], row[["rss", "bic"]])
    assert "Best size by cp" in str(found)
    assert len(found.plot().axes) == 4


def test_forward_search_takes_more_columns_than_rows():
    data = simulated(0, 20, 45)
    with pytest.warns(lmkit.RankWarning):
        fit = lm("y ~ .", data)
    first = best_subsets(fit, "forward", max_size=3).table.loc[1, "terms"]
    assert first == data.corr()["y"].drop("y").abs().idxmax()
    with pytest.warns(lmkit.RankWarning, match="leaves out the aliased"):
        best_subsets(fit, max_size=2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lasso(CARS, AUTO, penalty=-1), "penalty must be"),
        (lambda: lasso(CARS, AUTO, mixing=2), "mixing must be"),
        (lambda: lasso(CARS, AUTO, family="gamma"), "family must be"),
        (lambda: lasso(CARS, AUTO, unpenalized="widht"), "Did you mean 'width'"),
        (lambda: lasso(CARS, AUTO, folds=[1, 2]), "folds"),
        (lambda: lasso("chd ~ age", scan(HEART), family="binomial"), "in memory"),
        (lambda: lasso("I(age > 0) ~ sbp", HEART, family="binomial"), "same outcome"),
        (lambda: lasso("hp ~ I(width * 1e200)", AUTO), "Rescale"),
        (lambda: lasso("hp ~ I(width * 1e-200)", AUTO), "Rescale"),
        (lambda: pcr(CARS, AUTO, components=8), "only 7 components"),
        (lambda: best_subsets(lm("y ~ .", simulated(0, 60, 41))), 'method="forward"'),
        (lambda: best_subsets(glm("chd ~ age", HEART, "binomial")), "sums of squares of lm"),
    ],
)
def test_bad_input_is_refused_with_its_cause(call, message):
    with pytest.raises(lmkit.LmkitError, match=message):
        call()
