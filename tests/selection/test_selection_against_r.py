"""lasso, best_subsets, pcr and pls give the numbers of glmnet, leaps and pls."""

import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from support import assert_close, reference, table_called

import lmkit
from lmkit import best_subsets, lasso, lm

ROOT = Path(__file__).parents[2]
R = reference("selection")


def table_of(case):
    return pd.DataFrame(R["wide"]) if case["table"] == "wide" else table_called(case["table"])


@pytest.mark.parametrize("name", R["lasso"])
def test_the_grid_the_path_and_the_cross_validation_are_glmnets(name):
    case = R["lasso"][name]
    data = table_of(case)
    fit = lasso(
        case["formula"], data, folds=np.arange(len(data)) % case["folds"], **case["options"]
    )
    path = fit.path()
    assert_close(path.index, case["grid"], 1e-7)
    coef = path.iloc[case["some"], :-2].to_numpy()
    assert_close(coef, case["coef"], 1e-5)
    assert ((coef == 0) == (np.array(case["coef"]) == 0)).all()
    assert_close(path["cv_error"], case["error"], 1e-6)
    assert_close(path["cv_std_error"], case["std_error"], 1e-5)
    assert_close([fit.penalty, fit.update(rule="1se").penalty], [case["min"], case["se"]], 1e-7)
    assert_close([fit.deviance, fit.null_deviance], [case["deviance"], case["null_deviance"]], 1e-6)
    assert_close(fit.update(penalty=fit.penalty).coef, fit.coef, 1e-7)


@pytest.mark.parametrize("case", R["relaxed"], ids=lambda case: case["family"])
def test_a_relaxed_fit_is_the_glm_of_the_kept_columns(case):
    fit = lasso(
        case["formula"], table_called("heart"), family=case["family"], penalty=case["penalty"]
    )
    assert_close(fit.relax().coef, case["coef"], 1e-8)
    assert_close(fit.update(relax=True).coef, case["coef"], 1e-8)


@pytest.mark.parametrize("case", R["subsets"], ids=lambda case: case["method"])
def test_subsets_are_those_of_leaps(case):
    whole = lm(case["formula"], table_of(case), weights=case["weights"])
    found = best_subsets(whole, case["method"])
    table, best = found.table.loc[1:], found.best("bic")
    for name in ("rss", "cp", "adj_r_squared"):
        assert_close(table[name], case[name], 1e-8)
    assert table["terms"].tolist() == case["terms"]
    assert_close(np.sort(best.coef), np.sort(case["coef"]), 1e-8)
    assert_close(table.loc[best.rank - 1, ["aic", "bic"]], [case["aic"], case["bic"]])


@pytest.mark.parametrize("case", R["components"], ids=lambda case: case["fitter"])
def test_components_are_those_of_pls(case):
    data, most = table_of(case), len(case["error"])
    fit = getattr(lmkit, case["fitter"])(case["formula"], data, folds=np.arange(len(data)) % 4)
    path = fit.path().loc[1:most]
    assert_close(path.iloc[:, :-4], case["coef"], 1e-8)
    assert_close(path["cv_error"], case["error"], 1e-8)
    assert_close(path["x_explained"], case["x_explained"], 1e-8)
    assert fit.components == fit.path()["cv_error"].idxmin()
    assert_close(fit.deviance, np.square(fit.residuals).sum(), 1e-7)


def test_the_example_gives_the_errors_of_nested_folds_in_r(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    found = runpy.run_path(str(ROOT / "examples" / "8_choosing_predictors.py"))
    plt.close("all")
    for name, error in R["example"].items():
        assert_close(found["errors"][name], error, 1e-6)
    assert plt.imread(tmp_path / "auto_lasso.png").std() > 0.02
    table = capsys.readouterr().out.split("\n\n")[0]
    assert table in (ROOT / "docs" / "selection.md").read_text(encoding="utf-8")


def test_the_manual_opens_with_what_its_code_prints(capsys):
    page = (ROOT / "docs" / "selection.md").read_text(encoding="utf-8")
    exec(page.split("```python\n")[1].split("```")[0], {})
    assert capsys.readouterr().out == page.split("```text\n")[1].split("```")[0]
