"""A bound formula as plain values, and from those a model that has a design but no rows."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lmkit.data.columns import Dates, Factor, Logical
from lmkit.data.sources import Absent
from lmkit.data.table import Table
from lmkit.design.bars import expand_parts
from lmkit.design.binding import BoundFormula, Inputs, other_designs, variables_of
from lmkit.design.blocks import NamedDesign
from lmkit.design.columns import INTERCEPT, Variable, build_design, multiplier
from lmkit.design.frame import Roles, Weighting
from lmkit.design.groups import Grouping, Groups, SlopeBasis, factors_among
from lmkit.design.layout import Layout
from lmkit.design.periods import Clock
from lmkit.design.recoding import with_intercept
from lmkit.design.screening import Screening
from lmkit.design.study import Study
from lmkit.design.variables import Given, Variables
from lmkit.errors import DataError, FormulaError, listing
from lmkit.formula.contrasts import Coding
from lmkit.formula.environment import Environment
from lmkit.formula.interpreter import Interpreter, Memory
from lmkit.formula.parsing.parser import parse_expression
from lmkit.formula.parsing.syntax import Name, Node
from lmkit.formula.values import Matrix, Value
from lmkit.streaming.passes import Passes
from lmkit.streaming.stream import Stream

_ROLES = ("weights", "offset", "subset")


def described(model: BoundFormula) -> dict[str, Any]:
    """Everything about a model but its rows."""
    inputs, frame = model.inputs, model.frame
    memory, screening = frame.memory, frame.screening
    mentioned = {*memory.kinds, *(v.name for v in model.terms.variables if isinstance(v, Name))}
    given = {role: getattr(inputs, role) for role in _ROLES}
    weighting = frame.weighting()
    design: dict[str, Any] = {
        "formula": model.terms.formula.text,
        "grammar": 1 if memory.format_1 else 2,
        # What a dot stands for.
        "columns": [name for name in inputs.table.names if name in mentioned],
        # True stands for values that were given beside the table.
        **{role: v if v is None or isinstance(v, str) else True for role, v in given.items()},
        "missing": inputs.missing,
        "constants": inputs.env.used_constants(),
        "functions": sorted(inputs.env.used & inputs.env.functions.keys()),
        "kinds": memory.kinds,
        "learnt": memory.learnt,
        "reading": {
            "labels": memory.labels,
            "decimal": memory.decimal,
            "day_first": memory.day_first,
        },
        "variables": {text: _variable(v) for text, v in frame.predictors.items()},
        "names": list(frame.design.names),
        "shift": frame.shift,
        "response": _outcome(model.outcome),
    }
    if study := inputs.study.saved():
        design |= {"study": study, "clock": inputs.clock}
    if inputs.bars:  # without this key, a bar is "or"
        groupings = frame.groups.terms or frame.random.terms
        groups = [
            {"label": t.label, "levels": tuple(map(tuple, t.levels)), "cells": t.cells}
            | ({"bases": t.bases} if t.bases else {})
            for t in groupings
        ]
        shifts = {name: other.shift for name, other in frame.designs.items()}
        design["bars"] = {"meaning": inputs.bars, "groups": groups, "shifts": shifts}
    rows = {"used": screening.used, "dropped": screening.dropped}
    weights = {
        "positive": weighting.counted,
        "log_total": weighting.log_total,
        "least": weighting.least,
        "most": weighting.most,
    }
    return {
        "design": design,
        "rows": {
            **rows,
            "missing": screening.missing,
            "undefined": screening.undefined,
            "weights": weights,
        },
        "messages": {"design": list(model.warnings), "reading": list(model.read_warnings)},
    }


def _variable(variable: Variable) -> dict[str, Any]:
    described: dict[str, Any] = {"suffixes": variable.suffixes, "levels": variable.levels}
    described |= {"smooth": variable.smooth} if variable.smooth else {}
    if variable.stem:
        times = variable.times and variable.times.stem
        described |= {"stem": variable.stem, "fixed": variable.fixed, "times": times}
    if variable.contrast is None or isinstance(variable.contrast, str):
        return described | {"contrast": variable.contrast}
    return described | {"matrix": variable.contrasts.matrix, "names": variable.contrasts.suffixes}


def _outcome(outcome: Value) -> dict[str, Any]:
    if isinstance(outcome, Factor):
        return {"levels": outcome.levels, "labels": outcome.labels, "ordered": outcome.ordered}
    if isinstance(outcome, Matrix):
        return {"suffixes": outcome.suffixes}
    if isinstance(outcome, Logical | Dates):
        return {"kind": "logical" if isinstance(outcome, Logical) else "dates"}
    return {"kind": "whole" if np.asarray(outcome).dtype.kind in "iu" else "real"}


def rebuilt(
    sections: Mapping[str, Any], functions: Mapping[str, Callable[..., Any]], reason: str
) -> BoundFormula:
    """The model that was described. The `reason` says why it has no rows."""
    saved, rows, said = sections["design"], sections["rows"], sections["messages"]
    env, columns = _environment(saved, functions), tuple(saved["columns"])
    table, source = Table(pd.DataFrame(columns=columns)), Absent(reason, columns)
    weights, offset, subset = (saved[role] for role in _ROLES)
    inputs = Inputs(
        saved["formula"], table, weights, offset, subset, {}, env, saved["missing"], source
    )
    reading = [saved["reading"][key] for key in ("labels", "decimal", "day_first")]
    memory = Memory(
        saved["kinds"], saved["learnt"], reading[0], reading[1], reading[2], saved["grammar"] == 1
    )
    bars = saved.get("bars", {"meaning": "", "groups": []})
    inputs = replace(inputs, bars=bars["meaning"], study=Study(**saved.get("study", {})))
    inputs = replace(inputs, clock=Clock(*saved["clock"])) if saved.get("clock") else inputs
    terms = expand_parts(inputs.formula, columns, inputs.bars, memory.format_1)
    shifts = bars.get("shifts", {})  # version 2 kept no design but the first
    terms = replace(terms, others={name: terms.others[name] for name in shifts})
    nodes = variables_of(terms, table)[0]
    variables = {node.text: _rebuilt(node, saved["variables"][node.text]) for node in nodes}
    design = build_design(terms, variables)
    designs = {
        name: NamedDesign(Layout(other.layout.design, shifts[name]), shifts[name], other.offsets)
        for name, other in other_designs(terms, variables).items()
    }
    if saved["names"][:1] == [INTERCEPT]:  # lda and qda add one, whatever the formula says
        design = with_intercept(design)
    bare = Groups(tuple(map(_grouping, factors_among(terms.absorbed), bars["groups"])))
    groups = (
        replace(term, bases=tuple(SlopeBasis(*basis) for basis in each.get("bases", ())))
        for term, each in zip(bare.sloping(terms.absorbed).terms, bars["groups"])
    )
    random = map(_grouping, dict.fromkeys(term.grouping for term in terms.random), bars["groups"])
    if list(design.names) != saved["names"]:
        raise DataError(f"The saved formula no longer makes the columns {listing(saved['names'])}.")
    argument, outcome = _argument("offset", offset), _blank(saved["response"])
    offsets = (*terms.offsets, *filter(None, [argument]))
    stream = Stream(
        Variables(Interpreter(table, env, memory)),
        Roles(terms.formula.left, _argument("weights", weights), offsets),
        (),
        Screening(None, rows["used"], rows["dropped"], rows["missing"], rows["undefined"]),
        Layout(design, saved["shift"]),
        saved["shift"],
        inputs,
        terms,
        Passes(source, ()),
        outcome.levels if isinstance(outcome, Factor) else (),
        Weighting(*(rows["weights"][key] for key in ("positive", "log_total", "least", "most"))),
        None,
        groups=Groups(tuple(groups)),
        random=Groups(tuple(random), random=True),
        designs=designs,
    )
    return BoundFormula(
        inputs, terms, stream, outcome, argument, tuple(said["design"]), tuple(said["reading"])
    )


def _grouping(nodes: tuple[Node, ...], saved: Mapping[str, Any]) -> Grouping:
    """The label gives the order of the variables, which in version 2 was not the formula's."""
    orders = itertools.permutations(nodes)
    groupings = (Grouping(order, saved["levels"], saved["cells"]) for order in orders)
    return next(each for each in groupings if each.label == saved["label"])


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
    times = multiplier(parse_expression(saved["times"])) if saved.get("times") else None
    named = {key: saved[key] for key in ("smooth", "stem", "fixed") if key in saved}
    return Variable(node, saved["suffixes"], saved["levels"], contrast, times=times, **named)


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
    wrapper = {"logical": Logical, "dates": Dates}.get(saved["kind"], np.asarray)
    return wrapper(np.zeros(0, int if saved["kind"] == "whole" else float))
