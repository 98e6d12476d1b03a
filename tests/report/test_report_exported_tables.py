"""A level, class or row label that looks like a formula is text in every table that is written."""

import contextlib
import csv
import inspect
import io
import pickle

import numpy as np
import pandas as pd
import pytest

import lmkit
from lmkit.core.rows import Chunks
from lmkit.errors import held_warnings
from lmkit.models.registry import MODELS

RANDOM = np.random.default_rng(0)
TABLE = pd.DataFrame(RANDOM.normal(size=(90, 3)), [f"=r{at}" for at in range(90)], list("xzy"))
TABLE["g"] = np.resize(["=a", "+b", "@c"], 90)
TABLE["k"] = pd.Categorical(RANDOM.choice(["=u", "-v", "@w"], 90), ordered=True)


def tables_of(result):
    """What each public member gives when called with nothing."""
    for name in dir(result):
        if name.startswith(("_", "plot")) or name in ("update", "relax", "result"):
            continue
        with contextlib.suppress(lmkit.LmkitError):
            value = getattr(result, name)
            if callable(value):
                parameters = inspect.signature(value).parameters.values()
                if any(each.default is each.empty for each in parameters):
                    continue
                value = value()
            yield from value.values() if isinstance(value, dict) else [value]


def count_guarded(*values):
    """Refuse a cell that would run, and count the tables that had to guard one."""
    guarded = 0
    for table in values:
        if isinstance(table, pd.DataFrame | pd.Series):
            cells = [cell for row in csv.reader(io.StringIO(table.to_csv())) for cell in row]
            for cell in cells:
                if cell[:1] in tuple("=+-@"):
                    float(cell)
            guarded += any(cell.startswith("'") for cell in cells)
    return guarded


@pytest.mark.parametrize("name", MODELS)
def test_every_member_of_every_model(name):
    own = dict.fromkeys(["zeroinfl", "hurdle"], "floor(abs(2 * y)) ~ x + g")
    own |= {"iv": "y ~ g | x ~ z", "betareg": "I(1 / (1 + exp(y))) ~ x + g"}
    own |= {"lmer": "y ~ x + g + (1 | k)", "glmer": "I(y > 0) ~ x + g + (1 | k)"}
    own["gam"] = "y ~ s(x, by = g) + g"
    formula = own.get(name, f"{'k' if MODELS[name].classes else 'y'} ~ x + g")
    family = ["binomial"] * (name == "glmer")
    with held_warnings():
        assert count_guarded(*tables_of(getattr(lmkit, name)(formula, TABLE, *family))) >= 1


def test_the_results_of_verbs():
    fit, classifier = lmkit.lm("y ~ x + g", TABLE), lmkit.multinom("k ~ x", TABLE)
    means = fit.marginal_means("g")
    tables = [
        means,
        means.table,
        means.contrasts(),
        classifier.confusion().table,
        classifier.summary().coefficients,
        lmkit.cross_validate(fit, TABLE["k"]).by_fold,
        lmkit.cross_validate(classifier, 3).predictions,
        lmkit.lm("y ~ x | g", TABLE).fixed_effects()["g"],
        pickle.loads(pickle.dumps(classifier.coef)),
    ]
    assert count_guarded(*tables) == len(tables)


def test_the_chunks_of_a_stream():
    chunks = lmkit.multinom("k ~ x", TABLE).predict(lmkit.scan([TABLE[:40], TABLE[40:]]))
    assert isinstance(chunks, Chunks)
    assert count_guarded(*chunks, chunks.collect()) == 3


def test_only_the_text_changes_and_pandas_options_hold():
    chances = lmkit.multinom("k ~ x", TABLE).predict()
    assert list(chances.columns) == ["-v", "=u", "@w"]
    written = chances.to_csv(columns=["=u"], sep="|", float_format="%.2f", lineterminator="\n")
    assert written.split("\n")[:2] == ["|'=u", f"'=r0|{chances['=u'].iloc[0]:.2f}"]


def test_a_table_without_such_text_is_pandas_own(auto):
    fit = lmkit.lm("hp ~ width + fuel", auto)
    assert (type(fit.coef), type(fit.vcov())) == (pd.Series, pd.DataFrame)
    assert fit.coef_table().to_csv() == pd.DataFrame(fit.coef_table()).to_csv()


def test_a_workbook_gets_no_formula(tmp_path):
    openpyxl = pytest.importorskip("openpyxl")
    lmkit.lm("y ~ g", TABLE).marginal_means("g").to_excel(tmp_path / "means.xlsx")
    cells = [c for row in openpyxl.load_workbook(tmp_path / "means.xlsx").active for c in row]
    assert "'=a" in [cell.value for cell in cells]
    assert "f" not in [cell.data_type for cell in cells]
