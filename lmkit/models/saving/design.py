"""A bound formula as plain values, and from those a model that has a design but no rows."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from lmkit.data.columns import Dates, Factor, Logical
from lmkit.data.sources import Absent
from lmkit.data.table import Table
from lmkit.design.binding import BoundFormula, Inputs, variables_of
from lmkit.design.columns import Variable, build_design
from lmkit.design.frame import Roles
from lmkit.design.layout import Layout
from lmkit.design.screening import Screening
from lmkit.design.variables import Given, Variables
from lmkit.errors import DataError, FormulaError, listing
from lmkit.formula.contrasts import Coding
from lmkit.formula.environment import Environment
from lmkit.formula.interpreter import Interpreter, Memory
from lmkit.formula.parsing.parser import parse_expression
from lmkit.formula.parsing.syntax import Name, Node
from lmkit.formula.terms import expand
from lmkit.formula.values import Matrix, Value
from lmkit.streaming.passes import Passes
from lmkit.streaming.stream import Stream

_REASON = "a saved model has none. Pass new data, or refit from the rows."
_ROLES = ("weights", "offset", "subset")


def described(model: BoundFormula) -> dict[str, Any]:
    """Everything about a model but its rows."""
    inputs, frame = model.inputs, model.frame
    memory, screening = frame.variables.interpreter.memory, frame.screening
    mentioned = {*memory.kinds, *(v.name for v in model.terms.variables if isinstance(v, Name))}
    given = {role: getattr(inputs, role) for role in _ROLES}
    return {
        "formula": model.terms.formula.text,
        # What a dot stands for.
        "columns": tuple(name for name in inputs.table.names if name in mentioned),
        # True stands for values that were given beside the table.
        **{role: v if v is None or isinstance(v, str) else True for role, v in given.items()},
        "missing": inputs.missing,
        "constants": inputs.env.used_constants(),
        "functions": sorted(inputs.env.used & inputs.env.functions.keys()),
        "kinds": memory.kinds,
        "learnt": memory.learnt,
        "reading": [memory.labels, memory.decimal, memory.day_first, memory.format_1],
        "variables": {text: _variable(v) for text, v in frame.design.variables.items()},
        "names": frame.design.names,
        "shift": frame.shift,
        "outcome": _outcome(model.outcome),
        "rows": [screening.used, screening.dropped, screening.missing, screening.undefined],
        "weighting": frame.weighting(),
        "warnings": model.warnings,
        "doubts": model.doubts,
    }


def _variable(variable: Variable) -> dict[str, Any]:
    described = {"suffixes": variable.suffixes, "levels": variable.levels}
    if variable.contrast is None or isinstance(variable.contrast, str):
        return described | {"contrast": variable.contrast}
    return described | {"matrix": variable.contrasts.matrix, "names": variable.contrasts.suffixes}


def _outcome(outcome: Value) -> dict[str, Any]:
    if isinstance(outcome, Factor):
        return {"levels": outcome.levels, "labels": outcome.labels, "ordered": outcome.ordered}
    if isinstance(outcome, Matrix):
        return {"suffixes": outcome.suffixes}
    return {
        "kind": outcome.dtype.kind if isinstance(outcome, np.ndarray) else type(outcome).__name__
    }


def rebuilt(saved: Mapping[str, Any], functions: Mapping[str, Callable[..., Any]]) -> BoundFormula:
    """The model that was described."""
    env, columns = _environment(saved, functions), saved["columns"]
    table, source = Table(pd.DataFrame(columns=columns)), Absent(_REASON, columns)
    weights, offset, subset = (saved[role] for role in _ROLES)
    inputs = Inputs(
        saved["formula"], table, weights, offset, subset, {}, env, saved["missing"], source
    )
    reading = saved.get("reading", [{}, None, None, True])
    terms = expand(inputs.formula, columns, reading[-1])
    nodes = variables_of(terms, table)[0]
    design = build_design(terms, {n.text: _rebuilt(n, saved["variables"][n.text]) for n in nodes})
    if design.names != saved["names"]:
        raise DataError(f"The saved formula no longer makes the columns {listing(saved['names'])}.")
    argument, outcome = _argument("offset", offset), _blank(saved["outcome"])
    offsets = (*terms.offsets, *filter(None, [argument]))
    stream = Stream(
        Variables(Interpreter(table, env, Memory(saved["kinds"], saved["learnt"], *reading))),
        Roles(terms.formula.left, _argument("weights", weights), offsets),
        (),
        Screening(None, *saved["rows"]),
        Layout(design),
        saved["shift"],
        inputs,
        terms,
        Passes(source, ()),
        outcome.levels if isinstance(outcome, Factor) else (),
        saved["weighting"],
        None,
    )
    return BoundFormula(
        inputs, terms, stream, outcome, argument, saved["warnings"], saved["doubts"]
    )


def _environment(saved: Mapping[str, Any], functions: Mapping[str, Any]) -> Environment:
    if absent := [name for name in saved["functions"] if name not in functions]:
        raise FormulaError(
            f"The model uses your own {listing(absent)}, and code is never saved. "
            f'Pass it again: load(path, env={{"{absent[0]}": ...}}).'
        )
    entries = saved["constants"] | {name: functions[name] for name in saved["functions"]}
    env = Environment(entries)
    env.used.update(entries)
    return env


def _rebuilt(node: Node, saved: Mapping[str, Any]) -> Variable:
    own = "matrix" in saved
    contrast = Coding(saved["matrix"], saved["names"]) if own else saved["contrast"]
    return Variable(node, saved["suffixes"], saved["levels"], contrast)


def _argument(role: str, given: Any) -> Node | None:
    if given is None:
        return None
    return parse_expression(given) if isinstance(given, str) else Given(role)


def _blank(saved: Mapping[str, Any]) -> Value:
    """A response of the saved kind, with no rows."""
    if "levels" in saved:
        return Factor(np.zeros(0, np.int8), saved["levels"], saved["labels"], saved["ordered"])
    if "suffixes" in saved:
        return Matrix(np.zeros((0, len(saved["suffixes"]))), saved["suffixes"])
    wrapper = {"Logical": Logical, "Dates": Dates}.get(saved["kind"], np.asarray)
    return wrapper(np.zeros(0, int if saved["kind"] in ("i", "u") else float))
