"""Lags within the units of a panel: `l(x, k)`, the lead `f(x, k)` and the change `d(x, k)`.

Each is computed once from all the rows, and joins the table as a column under its own text. So a
fold or a resample keeps its true lags, and margins take a lag as a predictor of its own.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lmkit.arrays import Array
from lmkit.data.columns import Dates, Factor, Logical, Matrix
from lmkit.data.table import Table
from lmkit.design.periods import Clock, Panel, as_datetimes
from lmkit.errors import DataError, FormulaError, LmkitError
from lmkit.formula.environment import Environment
from lmkit.formula.interpreter import Interpreter, Memory
from lmkit.formula.parsing.parser import parse_expression, parse_formula
from lmkit.formula.parsing.syntax import LAGS, Brackets, Call, Chain, Node, rewritten
from lmkit.formula.values import Value, finite_vector, is_column, numbers


def _is_lag(node: Node, env: Environment) -> bool:
    return isinstance(node, Call) and node.function in LAGS and node.function not in env.functions


def _read(call: Call, env: Environment) -> tuple[Node, list[int]]:
    """What is lagged, and by how many steps."""
    named = dict(zip(call.keywords, call.arguments))
    if (
        not 1 <= len(call.arguments) <= 2
        or named.keys() - {None, "k", "lag", "lead"}
        or (call.keywords[0])
    ):
        raise FormulaError(
            f"'{call.text}' takes a column and a number of periods, as l(x, 2) does."
        )
    given = call.arguments[1:] or [parse_expression("1")]
    try:
        value = Interpreter(Table(pd.DataFrame()), env, Memory()).evaluate(given[0])
        steps = finite_vector(value, "its periods")
    except LmkitError:
        steps = [0.5]
    if any(step % 1 for step in steps):
        raise FormulaError(
            f"In '{call.text}', the periods must be whole numbers, such as 2 or 1:3."
        )
    return call.arguments[0], list(map(int, steps))


def spelt_singly(formula: str, env: Environment) -> str:
    """The formula with each l(x, 1:2) as (l(x, 1) + l(x, 2))."""

    def singly(node: Node, among_terms: bool) -> Node:
        if not (isinstance(node, Call) and _is_lag(node, env)):
            return node
        inner, steps = _read(node, env)
        if len(steps) == 1:
            return node
        if not among_terms:
            raise FormulaError(f"'{node.text}' makes several terms. Give it one period here.")
        each = (Call(node.function, (inner, parse_expression(str(k))), (None, None)) for k in steps)
        return Brackets(Chain(tuple(each), ("+",) * (len(steps) - 1)))

    parsed = parse_formula(formula)
    left = parsed.left and rewritten(parsed.left, singly, False)
    right, instruments = (x and rewritten(x, singly) for x in (parsed.right, parsed.instruments))
    if (right, instruments) == (parsed.right, parsed.instruments):
        return formula
    return " ~ ".join(node.text if node else "" for node in (left, right, instruments)).rstrip("~ ")


def with_lags(
    table: Table, panel: Sequence[str], clock: Clock | None, nodes: Iterable[Node], env: Environment
) -> Table:
    """The table with a column for each lag in some expressions that it lacks."""
    calls = [part for node in nodes for part in node.walk() if _is_lag(part, env)]
    rows, memory = None, Memory()
    for call in reversed(calls):  # so a lag within a lag comes first
        assert isinstance(call, Call)
        if call.text in table:
            continue
        rows, (inner, (steps, *more)) = rows or Panel.of(table, panel, clock), _read(call, env)
        value = Interpreter(table, env, memory).evaluate(inner)
        if more or isinstance(value, Matrix) or not is_column(value):
            raise FormulaError(
                f"'{call.text}' must be one lag of one column. Write each on its own."
            )
        if any(memory.learnt.values()):
            raise FormulaError(
                f"In '{call.text}', '{inner.text}' learns from all the rows. Put the lag inside, "
                "as in scale(l(x, 1)) or factor(l(x, 1))."
            )
        earlier = rows.earlier(-steps if call.function == "f" else steps)
        if call.function == "d":
            if isinstance(value, Factor):
                raise DataError(f"'{call.text}' needs numbers, but has text. Use l() for a factor.")
            lagged = numbers(value) - _shifted(numbers(value), earlier)
        else:
            lagged = _shifted(value, earlier)
        table = table.with_derived(call.text, lagged)
    return table


def _shifted(value: Value, earlier: Array) -> Any:
    """A column's values in the `earlier` rows, as pandas holds that kind."""
    if isinstance(value, Factor):
        codes = np.append(value.codes, -1)[earlier]
        return pd.Categorical.from_codes(codes, pd.Index(value.labels), value.ordered)
    values = np.append(numbers(value), np.nan)[earlier]
    if isinstance(value, Dates):
        return as_datetimes(values)
    return pd.array(values, dtype="boolean") if isinstance(value, Logical) else values
