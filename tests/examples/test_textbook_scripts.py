"""Run each script of examples/, and hold what it finds to the published figures."""

import ast
import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import PredefinedSplit, cross_val_predict
from support import assert_close, reference
from threadpoolctl import threadpool_limits

import lmkit

SCRIPTS = sorted((Path(__file__).parents[2] / "examples").glob("*.py"))


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a section's script in an empty folder. Give its variables, and its output as `out`."""
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")

    def run_section(section, figures):
        with threadpool_limits(1):  # BLAS threads spin when the cores are shared
            variables = runpy.run_path(
                str(next(path for path in SCRIPTS if path.name.startswith(f"{section}_"))),
                run_name="__main__",
            )
        saved = list(tmp_path.iterdir())
        assert len(saved) == figures
        assert all(plt.imread(path).std() > 0.02 for path in saved)  # none is blank
        printed = capsys.readouterr().out
        assert printed.isascii()
        return SimpleNamespace(**variables, out=printed)

    yield run_section
    plt.close("all")


def assert_rounds_to(actual, published, places=3):
    np.testing.assert_allclose(np.asarray(actual, float), published, 0, 0.5001 * 10.0**-places)


def peer_error(x, y, folds):
    """The cross-validated error of scikit-learn's LDA, on the same folds."""
    predicted = cross_val_predict(LinearDiscriminantAnalysis(), x, y, cv=PredefinedSplit(folds))
    return np.mean(predicted != y)


def test_the_scripts_use_only_the_public_interface():
    assert sorted(int(path.name.partition("_")[0]) for path in SCRIPTS) == list(range(1, 12))
    for node in (node for path in SCRIPTS for node in ast.walk(ast.parse(path.read_bytes()))):
        if isinstance(node, ast.Attribute):
            assert not node.attr.startswith("_")
        elif isinstance(node, ast.ImportFrom) and node.module.startswith("lmkit"):
            assert node.module == "lmkit"
            assert {alias.name for alias in node.names} <= set(lmkit.__all__)


def test_cars(run):
    found = run(1, figures=7)
    assert_rounds_to(found.fits["cubic"].coef, [28.045, -10.980, 2.098, -0.131, -3.214])
    assert_rounds_to(found.fits["logs"].coef, [3.060, -0.682, -0.278])
    assert_rounds_to(found.fits["weight"].coef, [9.423, -0.180, -0.943, -0.353, -0.481])
    assert_rounds_to(found.r_squared, [[0.5973, 0.6196, 0.8819], [0.5973, 0.5848, 0.8690]], 4)
    assert list(found.worst["n_cylinders"] == 2) == [True] * 4 + [False]
    assert "0.5848" in found.out


def test_heart_disease(run):
    found = run(2, figures=1)
    logit, confusion = found.logit, found.logit.confusion()
    assert_rounds_to(logit.coef, [-4.130, 0.006, 0.080, 0.185, 0.939, -0.035, 0.001, 0.043])
    assert_rounds_to([logit.deviance, logit.null_deviance], [483.17, 596.11], 2)
    assert confusion.table.to_numpy().tolist() == [[255, 78], [47, 82]]
    assert_rounds_to([confusion.accuracy, confusion.specificity], [0.729, 0.844])
    assert_rounds_to(found.errors.loc["AUC", "logistic"], 0.782)
    assert "0.5125" in found.out
    x = pd.get_dummies(found.heart.drop(columns=["chd", "adiposity", "typea"]), drop_first=True)
    expected = peer_error(x, found.heart["chd"], found.folds)
    assert_close(found.errors.loc["cross-validated error", "LDA"], expected)


def test_solving_least_squares(run):
    found = run(3, figures=1)
    errors = found.races.xs("error", axis=1, level=1)
    assert errors.shape == (10, 2)
    assert (errors < 1e-10).all(axis=None)

    copied, lauchli = found.outcomes["copied column"], found.outcomes["Lauchli"]
    assert copied["Householder QR"] == "drops column 101"
    # Rounding decides whether X'X is found singular, or gives coefficients that are far from 1.
    for method in ("explicit inverse", "Cholesky"):
        assert copied[method] == "fails" or float(copied[method].split()[-1]) > 10
    assert set(lauchli[["explicit inverse", "LU", "Cholesky", "LDL'"]]) == {"fails"}
    assert set(lauchli[["Householder QR", "SVD"]]) == {"largest coefficient 2"}

    epsilon = found.squaring.index.to_numpy()
    np.testing.assert_allclose(found.squaring["cond(X)^2"], 1 + 2 / epsilon**2, rtol=1e-6)
    np.testing.assert_allclose(
        found.squaring["cond(X'X)"].iloc[:3], 1 + 2 / epsilon[:3] ** 2, rtol=1e-3
    )
    worst = found.lost.max()
    assert worst["cgs"] > 1e4 * worst["mgs"] > 1e8 * worst["householder"]
    assert_rounds_to(found.conditions, [5001, 3611.556, 5001, 3555.778])
    assert_close(found.leverages, np.diag(found.x @ np.linalg.pinv(found.x)))


def test_collinearity_and_ridge(run):
    found = run(4, figures=1)
    assert_rounds_to(found.conditions, [9.432, 37.106, 249.578])
    published = [
        [62.405, 1.551, 0.510, 0.102, -0.144, 3.682],
        [np.nan, 2.193, 1.153, 0.759, 0.486, 4.047],
        [17.189, 2.016, 0.976, 0.578, 0.313, 3.873],
        [8.587, 2.105, 1.065, 0.668, 0.400, 3.953],
        [0.085, 2.165, 1.159, 0.738, 0.490, 4.055],
    ]
    assert_rounds_to(found.estimates.drop(columns="penalty"), published)
    assert_rounds_to(found.estimates["penalty"].dropna(), [0.00321, 0.00768, 1.97], 5)
    assert "1.9716" in found.out


def test_outliers(run):
    found = run(5, figures=2)
    assert len(found.lines) == 6
    assert_rounds_to(found.fits["Student-t"].coef, [-61.883, 1.278])
    assert_rounds_to(found.fits["contaminated"].coef, [-95.242, 1.909])
    assert_rounds_to(found.fits["MM"].coef, [-52.423, 1.101])
    assert_close([found.lines.loc["L1", "sum of |r|"], 2 * found.reweighted.deviance], [844, 844])
    for name in found.weights:
        assert set(found.weights[name].nsmallest(7).index) >= set(range(64, 70))


@pytest.mark.parametrize("dask", [True, False], ids=["with Dask", "without"])
def test_more_rows_than_memory(run, monkeypatch, dask):
    if not dask:
        monkeypatch.setitem(sys.modules, "dask.dataframe", None)
    found = run(6, figures=2)
    assert ("Dask" in found.fits, "pip install" in found.out) == (dask, not dask)
    whole = found.fits["in memory"]
    assert_rounds_to(whole.coef, [3.060, -0.682, -0.278])
    assert_close(np.linalg.solve(found.total.xtx, found.total.xty), whole.coef)
    for group in (found.fits, found.ridges, found.large):
        for fit in group.values():
            assert_close(fit.coef, group["in memory"].coef)
            assert_close(fit.se, group["in memory"].se)

    streamed = found.large["from a file"]
    assert streamed.nobs == 5_000_000
    assert (abs(streamed.coef - [1, 2]) < 4 * streamed.se).all()

    assert_close(found.history["se"].iloc[-1], whole.se)
    assert_close(found.history["sigma_squared"].iloc[-1], whole.sigma**2)
    shrunk = np.linalg.solve(found.total.xtx + np.eye(3), found.total.xty)
    assert_close(found.identity.coef, shrunk)


def test_several_classes(run):
    found = run(7, figures=2)
    tables = {name: fit.confusion().table.to_numpy().tolist() for name, fit in found.fits.items()}
    assert tables == reference("examples")
    x = found.auto[["curb_weight", "engine_size", "city_distance"]]
    expected = peer_error(x, found.auto["drive_wheels"], found.folds)
    assert_close(found.errors.loc["LDA", "cross-validated"], expected)


def test_what_a_model_means(run):
    found = run(9, figures=1)
    # An average effect of a level is the mean change in the predictions.
    absent, present = (
        found.fit.predict(found.heart.assign(famhist=level)).mean()
        for level in ("Absent", "Present")
    )
    assert_close(found.effects.loc["famhistPresent", "estimate"], present - absent)


def test_sleep_and_mixed_models(run):
    found = run(10, figures=1)
    # As Bates, Mächler, Bolker and Walker (2015) print them.
    assert_rounds_to([*found.slopes.coef, *found.slopes.se], [251.405, 10.467, 6.825, 1.546])
    assert found.new.error > 2 * found.known.error


def test_smooth_curves(run):
    found, expected = run(11, figures=2), reference("smooths")["others"]
    assert_close(found.crash.edf, expected["crashes"], 1e-4)
    assert_close(found.curves.smooths()["edf"], expected["disease"], 2e-3)
