"""env, unusual names, warnings, and the places where the language leaves R."""

import pickle

import numpy as np
import pandas as pd
import pytest
from formula_cases import TABLE, fit_of
from support import assert_close

import lmkit
from lmkit import lm


def column(term, table=TABLE, **options):
    return fit_of(f"y ~ 0 + {term}", table, **options).model_matrix()


@pytest.mark.parametrize(
    ("name", "term"),
    [
        *((name, name) for name in ("class", "lambda", "log", "Sepal.Length", "größe", "身長")),
        *((name, name) for name in ("T", "pi", "c", "C", "letters", "length", ".hidden")),
        *((name, f"`{name}`") for name in ("a b", "2nd", "_x", "if", "TRUE", "a:b", "x~y", ".")),
        ("a`b", r"`a\`b`"),
    ],
)
def test_unusual_column_names(name, term):
    table = pd.DataFrame({"y": TABLE["y"], name: TABLE["z"]})
    fit = lm("y ~ .", table).update(f". ~ . + log({term})")
    assert list(fit.coef.index) == ["(Intercept)", term, f"log({term})"]
    assert_close(fit.model_matrix().iloc[:, 2], np.log(TABLE["z"]))


@pytest.mark.parametrize("dtype", ["int8", "uint8", "int64", "float32", "Int16"])
def test_arithmetic_is_in_doubles(dtype):
    table = pd.DataFrame({"y": [1.0, 2.0, 4.0], "k": pd.array([3, 100, 127], dtype)})
    k = np.array([3.0, 100.0, 127.0])
    assert_close(column("I(-k^12 * k / 7)", table), -(k**13) / 7, 1e-14)


def test_constants_and_functions_from_env():
    env = {"hinge": lambda x, at=0: np.maximum(x - at, 0), "knot": 4, "edges": np.array([0, 5, 9])}
    fit = lm("y ~ hinge(z, at = knot) + cut(z, edges) + hinge(z, edges[2])", TABLE, env=env)
    z = TABLE["z"]
    expected = np.column_stack([np.maximum(z - 4, 0), z > 5, np.maximum(z - 5, 0)])
    assert_close(fit.model_matrix().iloc[:, 1:], expected)
    assert_close(fit.predict(TABLE.iloc[:1]), fit.fitted.iloc[:1])


def test_columns_come_before_env_and_env_before_the_table_of_functions():
    assert_close(column("log(z)", env={"z": 1, "log": np.sqrt}), np.sqrt(TABLE["z"]))


def test_a_number_from_an_env_function_is_learnt():
    fit = lm("y ~ I(x - middle(x))", TABLE, env={"middle": np.median})
    assert_close(fit.predict(TABLE.iloc[:1]), fit.fitted.iloc[:1])


def test_an_env_function_that_mixes_rows_warns_on_new_data():
    fit = lm("y ~ running(x)", TABLE, env={"running": np.cumsum})
    with pytest.warns(lmkit.LmkitWarning, match="depends on the other rows"):
        fit.predict(TABLE)


@pytest.mark.parametrize(
    "function",
    [lambda x: 1 / 0, lambda x: None, lambda x: [[1], [1, 2]], lambda x: np.empty((len(x), 0))],
)
def test_an_env_function_that_fails_is_named(function):
    with pytest.raises(lmkit.FormulaError, match=r"own\(x\)"):
        lm("y ~ own(x)", TABLE, env={"own": function})


def test_unused_entries_of_env_are_never_a_fault():
    loop = []
    loop.append(loop)
    env = {"loop": loop, "vast": 10**400, "bytes": b"ab", "function": lambda: 0, "two": 2}
    fit = pickle.loads(pickle.dumps(lm("y ~ I(x * two)", TABLE, env=env)))
    assert_close(fit.model_matrix().iloc[:, 1], 2 * TABLE["x"])


def test_what_was_learnt_survives_pickling():
    fit = lm("y ~ ns(scale(z), 3) + cut(x, 3) + C(a, base = 2) + I(p/diff(range(p)))", TABLE)
    assert_close(pickle.loads(pickle.dumps(fit)).predict(TABLE.iloc[:1]), fit.fitted.iloc[:1])


def test_new_data_need_not_have_a_column_that_was_only_summarised():
    fit = lm("y ~ I(x * mean(y))", TABLE)
    assert_close(fit.predict(TABLE[["x"]]), fit.fitted)


def test_statistics_skip_gaps():
    assert_close(column("I(x - mean(m))"), TABLE["x"] - TABLE["m"].mean())


def test_ifelse_and_paste_keep_labels_and_gaps():
    assert list(column("ifelse(t, factor(b), 0)").columns.str.split(")").str[-1]) == [
        "0",
        "no",
        "yes",
    ]
    assert len(column("paste(h, b)")) == TABLE["h"].count()


def test_a_whole_number_is_one_level_whatever_its_dtype():
    assert column("factor(k * 1e5)").columns[0] == "factor(k * 1e+05)100000"


def test_update_keeps_the_brackets_that_a_term_needs():
    fit = lm("y ~ (x > 0) * z + (!t)", TABLE)
    assert_close(fit.update(". ~ . + p").fitted, lm("y ~ (x > 0) * z + t + p", TABLE).fitted)
    assert lm("y ~ (x > 0)", TABLE).update(". ~ . * z").rank == 4


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x^2", r"I\(x\^2\)"),
        ("y ~ x/1", r"I\(x/1\)"),
        ("y ~ x + y", "response 'y'"),
        ("y ~ x - offset(z)", "simply added"),
        ("y ~ bs(z, df = 2)", "least, 3"),
        ("y ~ log(x + 0.001)", "undefined"),
    ],
)
def test_likely_slips_warn(formula, message):
    with pytest.warns(lmkit.LmkitWarning, match=message):
        lm(formula, TABLE)


def test_subtracting_an_offset_in_an_update_warns():
    with pytest.warns(lmkit.LmkitWarning, match="simply added"):
        lm("y ~ x + offset(z)", TABLE).update(". ~ . - offset(z)")


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y = x", "put ~ after the response"),
        ("y ~ my column", "backticks"),
        ("y ~ table$x", "name alone"),
        ("y ~ x − z", "minus sign"),
        ("y ~ 2 * x", r"I\(2 \* x\)"),
        ("y ~ x + (1 | g)", "random effects"),
        ("y ~ x + (z | g)", "random effects"),
        ("y ~ lgo(z)", "Did you mean 'log'"),
        ("y ~ x[x > 0]", "subset"),
        ("y ~ diff(x)", "neighbours"),
        ("y ~ bs(z, knots = 20)", "knots must lie between"),
        ("y ~ I(a == c('lo', 'hi'))", "%in%"),
        ("y ~ ifelse(t, c('a', 'b'), 'c')", "single constant"),
    ],
)
def test_errors_say_what_to_do(formula, message):
    with pytest.raises(lmkit.LmkitError, match=message):
        lm(formula, TABLE)
