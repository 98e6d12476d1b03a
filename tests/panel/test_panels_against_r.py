"""Absorbed effects and instruments against R's fits with dummies, AER and fixest."""

import contextlib

import numpy as np
import pytest
from support import REFERENCE, assert_close, reference, table_called

import lmkit

CASES = reference("panel")
PATH = REFERENCE / "panel_table.csv"


def fitted(name, data):
    case = CASES[name]
    options = dict(case["options"] or {})
    fitter = lmkit.iv if name.startswith("iv") else lmkit.glm if "family" in options else lmkit.lm
    warned = pytest.warns(lmkit.RankWarning, match="'age' is aliased")
    with warned if name == "aliased" else contextlib.nullcontext():
        return fitter(case["formula"], data, **options)


def check(fit, case):
    names = np.atleast_1d(case["names"]).tolist()
    assert list(fit.coef.index) == names
    assert_close(fit.coef, case["coef"], 1e-7)
    assert_close(fit.se, case["se"], 1e-6)
    assert_close(np.asarray(fit.fitted)[:25], case["fitted"], 1e-7)
    scalars = "nobs df_residual deviance sigma aic r_squared adj_r_squared r_squared_within"
    for name in case.keys() & scalars.split():
        assert_close(getattr(fit, name), case[name], 1e-7)
    if "HC1" in case:
        assert_close(fit.coef_table("HC1")["std_error"].dropna(), case["HC1"], 1e-6)
    if "by_worker" in case:
        assert_close(fit.coef_table(cluster="worker")["std_error"], case["by_worker"], 1e-7)
    for ways, errors in case.get("clustered", {}).items():
        if ways == "g" and "gb" in names:
            continue  # the clusters are a term of the model
        expected = {name.removeprefix("fit_"): error for name, error in errors.items()}
        found = fit.coef_table(cluster=ways.split())["std_error"]
        assert_close(found, [expected[name] for name in names], 1e-6)
    if "statistic" in case:
        assert_close(fit.instrument_tests()["statistic"], case["statistic"], 1e-7)
        assert_close(fit.instrument_tests()["p_value"], case["p_value"], 1e-6)
    if "sargan" in case and fit.instrument_tests().loc["Sargan", "df"]:
        assert_close(fit.instrument_tests().loc["Sargan", "statistic"], case["sargan"], 1e-7)


@pytest.mark.parametrize("name", CASES)
def test_a_table_gives_rs_answers(name):
    check(fitted(name, table_called("panel_table")), CASES[name])


@pytest.mark.parametrize("name", ["gaps", "crossed", "poisson", "iv_two", "iv_absorbed_weights"])
def test_a_scan_gives_them_too(name):
    table = table_called("panel_table")
    chunks = lmkit.scan(lambda: (table[at : at + 150] for at in range(0, len(table), 150)))
    check(fitted(name, chunks), CASES[name])


def test_dask_gives_them_too():
    frames = pytest.importorskip("dask.dataframe")
    case = CASES["three"]
    fit = fitted("three", frames.from_pandas(table_called("panel_table"), npartitions=3))
    assert_close(fit.coef, case["coef"], 1e-7)
    errors = fit.coef_table(cluster="worker")["std_error"]
    assert_close(errors, list(case["clustered"]["worker"].values()), 1e-6)


@pytest.mark.parametrize("name", ["three", "crossed", "aliased", "logit", "iv_two", "iv_absorbed"])
def test_a_saved_fit_prints_and_predicts_alike(name, tmp_path):
    table = table_called("panel_table")
    fit = fitted(name, table)
    fit.save(tmp_path / "fit.json", cluster="worker")
    loaded = lmkit.load(tmp_path / "fit.json")
    assert str(loaded.summary(cluster="worker")) == str(fit.summary(cluster="worker"))
    rows = table.loc[fit.fitted.index[:25]]
    assert_close(loaded.predict(rows), CASES[name]["fitted"], 1e-7)
