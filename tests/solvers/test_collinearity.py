"""Belsley's table, and the naming of dependencies."""

import pickle

import numpy as np
import pandas as pd
import pytest
from support import assert_close, reference

from lmkit import LmkitError, RankWarning, datasets, glm, lm


def test_the_cement_table():
    cement = datasets.load("cement")
    fit = lm("y ~ .", cement)
    tables = [lm("y ~ 0 + .", cement).collinearity(), fit.collinearity(centred=True)]
    tables.append(pickle.loads(pickle.dumps(fit.collinearity())))
    assert [round(table.condition_number, 3) for table in tables] == [9.432, 37.106, 249.578]
    shares = ["x1", "x2", "x3", "x4"]
    assert [table.dependencies for table in tables] == [[], [shares], [["(Intercept)", *shares]]]
    assert "No condition index is above 30" in str(tables[0])
    assert "'x3' and 'x4' are nearly dependent (index 37.11)" in str(tables[1])
    assert tables[1].table().columns.tolist() == ["condition_index", *shares]
    assert fit.collinearity(threshold=300).dependencies == []


def test_a_glm_uses_its_working_weights(heart):
    table = glm("chd ~ sbp + age + obesity", heart, family="binomial").collinearity()
    assert_close(table.condition_indices, reference("solvers")["logit"]["indices"], 1e-6)
    assert_close(table.variance_proportions, reference("solvers")["logit"]["proportions"], 1e-6)


@pytest.fixture
def noise():
    values = np.random.default_rng(0).normal(size=(300, 8))
    return pd.DataFrame(values, columns=list("abcdefgy"))


def test_separate_dependencies_are_told_apart(noise):
    noise["c"] = noise.a + noise.b + 1e-5 * noise.c
    noise["e"] = noise.d + 1e-2 * noise.e
    assert lm("y ~ .", noise).collinearity().dependencies == [["a", "b", "c"], ["d", "e"]]


def test_a_strong_dependency_does_not_hide_a_weak_one(noise):
    noise["b"] = noise.a + 1e-6 * noise.b
    noise["c"] = noise.a + 1e-2 * noise.c
    assert lm("y ~ .", noise).collinearity().dependencies == [["a", "b"], ["a", "b", "c"]]


def test_exact_dependencies_are_named(noise):
    with pytest.warns(RankWarning):
        fit = lm("y ~ a + b + c + I(a - b) + I(c + 5)", noise)
    assert fit.collinearity().condition_number == np.inf
    first = ["a", "b", "I(a - b)"]
    assert fit.collinearity().dependencies == [first, ["(Intercept)", "c", "I(c + 5)"]]
    assert fit.collinearity(centred=True).dependencies == [first, ["c", "I(c + 5)"]]


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("y ~ 0 + a + b", {"centred": True}, "intercept"),
        ("y ~ 1", {"centred": True}, "no columns"),
        ("y ~ 0", {}, "no columns"),
        ("y ~ a", {"threshold": 1}, "above 1"),
    ],
)
def test_refusals(noise, formula, options, words):
    with pytest.raises(LmkitError, match=words):
        lm(formula, noise).collinearity(**options)
