"""Large formulas work, runaway ones are refused, and nothing but the table and env can run."""

import contextlib
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from formula_cases import TABLE, fit_of
from support import assert_close

import lmkit
from lmkit.formula.terms import expand


def wide(rows, columns):
    values = np.random.default_rng(1).normal(size=(rows, columns + 1))
    return pd.DataFrame(values, columns=["y", *(f"x{at}" for at in range(columns))])


def listed(count, operator=" + "):
    return operator.join(f"x{at}" for at in range(count))


@contextlib.contextmanager
def refused_in_little_memory(message):
    tracemalloc.start()
    try:
        with pytest.raises(lmkit.FormulaError, match=message):
            yield
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


def test_two_thousand_listed_columns():
    table = wide(12, 2000)
    matrix = fit_of(f"y ~ {listed(2000)}", table).model_matrix()
    assert list(matrix.columns) == ["(Intercept)", *table.columns[1:]]
    assert_close(matrix.iloc[:, 1:], table.iloc[:, 1:])


@pytest.mark.parametrize(
    ("term", "total"),
    [(f"I({listed(2000)})", np.sum), (f"pmax({listed(2000, ', ')})", np.max)],
    ids=["I", "pmax"],
)
def test_two_thousand_columns_in_one_term(term, total):
    table = wide(12, 2000)
    fit = fit_of(f"y ~ {term}", table).update(". ~ . - 1")
    assert_close(fit.model_matrix(), total(table.to_numpy()[:, 1:], axis=1))


def test_a_polynomial_in_a_thousand_columns():
    table = wide(12, 1000)
    fit = fit_of(f"y ~ 0 + I(poly({listed(1000, ', ')}, degree = 1, raw = TRUE)[, 999])", table)
    assert_close(fit.model_matrix(), table["x998"])


NESTED = {
    "brackets": lambda n: "(" * n + "x" + ")" * n,
    "calls": lambda n: "abs(" * n + "x" + ")" * n,
    "signs": lambda n: "I(" + "-" * n + "x)",
    "powers": lambda n: "I(x" + "^1" * n + ")",
    "subscripts": lambda n: "x" + "[, 1]" * n,
}


@pytest.mark.parametrize("kind", NESTED)
def test_nesting(kind):
    assert fit_of(f"y ~ {NESTED[kind](95)}").update(". ~ . + z").rank == 3
    with pytest.raises(lmkit.FormulaError, match=r"100 levels.*options\.max_nesting"):
        fit_of(f"y ~ {NESTED[kind](5000)}")


@pytest.mark.parametrize("kind", NESTED)
def test_nesting_beyond_the_stack_is_a_formula_error(kind, monkeypatch):
    monkeypatch.setattr(lmkit.options, "max_nesting", 10**6)
    with pytest.raises(lmkit.FormulaError, match="stack"):
        fit_of(f"y ~ {NESTED[kind](5000)}")


@pytest.mark.parametrize(
    "term", [".^9", ".^1e+300", ".:.", "(.^2)^2", listed(40, " * ")], ids=lambda term: term[:12]
)
def test_runaway_crossing(term):
    with refused_in_little_memory(r"'\(?(\.|x0).*limit is 5,000.*options\.max_columns"):
        fit_of(f"y ~ {term}", wide(5, 300))


def test_crossing_that_only_repeats_itself_is_cut_short(monkeypatch):
    monkeypatch.setattr(lmkit.options, "max_columns", 300)
    assert len(expand(f"y ~ ({listed(8)})^8", ()).terms) == 2**8 - 1
    with pytest.raises(lmkit.FormulaError, match="pairs of terms"):
        expand(f"y ~ ({listed(8)})^8:({listed(8)})^8", ())


@pytest.mark.parametrize(
    ("term", "named"),
    [
        ("poly(x0, 1e8)", r"poly\(x0, 1e\+08\)"),
        ("poly(x0, x1, degree = 100)", r"poly\(x0, x1"),
        ("bs(x0, df = 1e8)", r"bs\(x0"),
        ("ns(x0, 1e8)", r"ns\(x0"),
        ("cut(x0, 1e8)", r"cut\(x0"),
        ("I(x0 %in% 1:1e12)", r"1:1e\+12"),
        ("cut(x0, seq(0, 1, 1e-12))", r"seq\(0"),
        ("id", "'id'"),
        ("factor(x0)", r"factor\(x0\)"),
        ("ordered(id)", r"ordered\(id\)"),
        ("interaction(id, id)", r"interaction\(id"),
        ("paste(id, id)", r"paste\(id"),
        ("cut(x0, 100):cut(x1, 100)", r"100\):cut"),
    ],
)
def test_runaway_width(term, named):
    table = wide(10_000, 2).assign(id=[f"row {at}" for at in range(10_000)])
    with refused_in_little_memory(rf"{named}.*limit is 5,000.*options\.max_columns"):
        fit_of(f"y ~ {term}", table)


@pytest.mark.parametrize(("term", "limit"), [("poly(x0, 4000)", 100), ("ordered(x0)", 500)])
def test_polynomials_of_runaway_degree(term, limit):
    with refused_in_little_memory(rf"x0.* {limit}\b"):
        fit_of(f"y ~ {term}", wide(4500, 1))


def test_the_limit_on_columns_can_be_changed(monkeypatch):
    assert fit_of("y ~ (x + z + p)^3").rank == 8
    monkeypatch.setattr(lmkit.options, "max_columns", 6)
    with pytest.raises(lmkit.FormulaError, match="limit is 6"):
        fit_of("y ~ (x + z + p)^3")


@pytest.mark.parametrize(
    "term",
    [
        "open('{path}', 'w')",
        "np.save('{path}', x)",
        "x.tofile('{path}')",
        "base::writeLines('text', '{path}')",
        "eval('x')",
        "__import__('math')",
        "I(x.__class__)",
        "I(np.log.__doc__)",
        "I((lambda: x)())",
        "{{x + 1}}",
        "I([v for v in x])",
        'Q(\'open("{path}", "w")\')',
        "`open('{path}', 'w')`",
        "TABLE$x",
        "I(x * nearby)",
        "log(x, learn = 1)",
        "scale(x, learn = 1)",
    ],
)
def test_nothing_else_runs(term, tmp_path):
    nearby = 2.0  # noqa: F841
    with pytest.raises(lmkit.FormulaError):
        lmkit.lm("y ~ " + term.format(path=(tmp_path / "made").as_posix()), TABLE)
    assert not list(tmp_path.iterdir())


def test_a_module_in_env_gives_no_access_to_its_attributes():
    with pytest.raises(lmkit.FormulaError, match="no function"):
        lmkit.lm("y ~ module.exp(x)", TABLE, env={"module": np})
