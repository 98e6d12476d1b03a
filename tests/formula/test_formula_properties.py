"""Whatever is written gives a result or one of lmkit's errors. pytest fails on other warnings."""

import contextlib

import numpy as np
import pandas as pd
from formula_cases import TABLE, fit_of, quiet
from hypothesis import given, settings
from hypothesis import strategies as st

import lmkit
from lmkit.formula.functions.table import FUNCTIONS, _signature
from lmkit.formula.parsing.parser import parse_formula

OPERATORS = "+ - * / : ^ ** %% %/% %in% // % < <= > >= == != & | && ||".split()  # noqa: SIM905
PIECES = [
    *OPERATORS,
    *"~()[],=!.`'\"\\#$ \n",
    *("x", "y", "é", "1", "2.5", "1e", "0x", "L", "log", "::", "stats", "Q", "TRUE", "..1", "_"),
]


def expressions(leaves, functions, keywords):
    def grown(inner):
        argument = st.builds("{}{}".format, st.sampled_from(keywords), inner)
        arguments = st.lists(argument, max_size=3).map(", ".join)
        return st.one_of(
            st.builds("{} {} {}".format, inner, st.sampled_from(OPERATORS), inner),
            st.builds("{}{}".format, st.sampled_from("-+!"), inner),
            st.builds(str.format, st.sampled_from(["({})", "[{}, 1]", "x[{}]", "{}[, 1]"]), inner),
            st.builds("{}({})".format, st.sampled_from(functions), arguments),
        )

    return st.recursive(leaves, grown, max_leaves=6)


def quoted(quote):
    def spelt(text):
        return quote + text.replace("\\", "\\\\").replace(quote, "\\" + quote) + quote

    return st.text(min_size=1, max_size=4).map(spelt)


GRAMMATICAL = expressions(
    st.one_of(
        st.sampled_from(["x", "a.b", ".", ".x", "größe", "class", "`if`", "True", "NA", "2L", "_"]),
        st.floats(0, allow_infinity=False).map(repr),
        *map(quoted, "`'\""),
    ),
    ["log", "Q", "c", "np.log", "stats::poly", "`a b`", "`[`", "TRUE"],
    ["", "", "base = ", "`a b` = ", "'if' = "],
)


def check_round_trip(text):
    with contextlib.suppress(lmkit.FormulaError):
        text = parse_formula(text)
    if not isinstance(text, str):
        again = parse_formula(text.text)
        assert (again.left, again.right) == (text.left, text.right)


@settings(max_examples=300)
@given(st.one_of(st.text(), st.lists(st.sampled_from(PIECES), max_size=8).map("".join)))
def test_any_text_parses_or_is_refused(text):
    check_round_trip(text)
    check_round_trip(f"y ~ {text}")


@settings(max_examples=200)
@given(GRAMMATICAL, GRAMMATICAL)
def test_printing_then_parsing_gives_the_same_tree(left, right):
    check_round_trip(f"{left} ~ {right}")


ODD = TABLE.iloc[:24].assign(
    when=pd.to_datetime(TABLE["day"]),
    rank=pd.Categorical(TABLE["a"].iloc[:24], ["lo", "mid", "hi", "top"], ordered=True),
    one=1,
    none=np.nan,
    vast=TABLE["x"] * 1e307,
    tiny=TABLE["x"] * 1e-320,
)
COLUMNS = [
    *("x", "z", "k", "a", "t", "m", "h", "day", "when", "rank", "one", "none", "vast", "tiny"),
    *("cbind(x, m)", "factor(k)", "1/(k - 1)", "factor(none)", "m > 0"),
]
CONSTANTS = [
    *("0", "1", "2", "3", "-1", "0.5", "1e308", "1e-320", "Inf", "NA", "NULL", "TRUE", "FALSE"),
    *("'lo'", "''", "'2020-01-01'", "c()", "1:3", "c(1, NA)", "c(0, 'lo')", "c('lo', 'hi')"),
    *("c(-Inf, Inf)", "c(-1e308, 1e308)", "c(TRUE, FALSE)", "sum", "Treatment(9)", "contr.sum(3)"),
]
USES = ["y ~ {}", "y ~ {}", "y ~ I(x * {})", "{} ~ x", "y ~ C(a, {})", "y ~ b:factor({})"]


@st.composite
def calls(draw, depth=1):
    values = st.sampled_from(COLUMNS + CONSTANTS)
    if depth:
        values = st.one_of(values, values, calls(depth - 1))
    if draw(st.integers(0, 5)) == 0:
        return f"I(({draw(values)}) {draw(st.sampled_from(OPERATORS))} ({draw(values)}))"
    name = draw(st.sampled_from(sorted(FUNCTIONS)))
    keywords = ["", "", *(f"{word} = " for word in _signature(FUNCTIONS[name]).parameters)]
    first = draw(st.one_of(st.sampled_from(COLUMNS), values))
    others = draw(st.lists(st.tuples(st.sampled_from(keywords), values).map("".join), max_size=3))
    return f"`{name}`({', '.join([first, *others])})"


def check_call(formula):
    with contextlib.suppress(lmkit.LmkitError):
        fit = fit_of(formula, ODD)
        fit.model_matrix()
        quiet(fit.predict, ODD.iloc[:1])


@settings(max_examples=600)
@given(st.sampled_from(USES), calls())
def test_any_call_fits_or_is_refused(use, call):
    check_call(use.format(call))
