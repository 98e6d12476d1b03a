"""See further rows through a model's design: new data, and the rows that rls is given later."""

from __future__ import annotations

import numbers
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lmkit.arrays import Array
from lmkit.data.columns import Factor
from lmkit.data.kinds import matched
from lmkit.data.labels import label_text
from lmkit.data.table import Table
from lmkit.design.binding import BoundFormula, Inputs, absorbed_by, bind, describe_used
from lmkit.design.blocks import INSTRUMENTS
from lmkit.design.checks import check_roles, checked_weights
from lmkit.design.columns import Variable
from lmkit.design.frame import Frame, Roles
from lmkit.design.groups import Groups
from lmkit.design.lags import with_lags
from lmkit.design.random_terms import RANDOM
from lmkit.design.screening import screen
from lmkit.design.variables import Given, Variables
from lmkit.errors import DataError, LmkitWarning, listing, warn
from lmkit.formula.functions.indicators import Indicators
from lmkit.formula.interpreter import Interpreter
from lmkit.formula.parsing.parser import parse_expression
from lmkit.formula.parsing.syntax import Node
from lmkit.formula.values import factor_column


def rebind(
    model: BoundFormula,
    table: Table,
    *,
    response: bool = False,
    weights: Any = None,
    offset: Any = None,
) -> Frame:
    """The complete rows of new data, with every term as it was fitted.

    New data need not have what has no part in the prediction: instruments, and random effects
    that are set to zero.
    """
    random = model.frame.random
    idle = (INSTRUMENTS, RANDOM) if random.use == "none" else INSTRUMENTS
    designs = {
        name: each for name, each in model.frame.designs.items() if not name.startswith(idle)
    }
    fitted = replace(model.frame, designs=designs, random=random if random.read else Groups())
    learnt = fitted.variables.interpreter
    if panel := model.inputs.study.panel:  # the lags of new rows come from the new rows
        nodes = [v.node for v in fitted.predictors.values()] + absorbed_by(model.terms)
        nodes += [node for each in fitted.predicting.values() for node in each.offsets]
        calls = [parse_expression(x.text) for x in nodes + [model.response] * response if x.names]
        table = with_lags(table, panel, model.inputs.clock, calls, learnt.env)
    variables = Variables(Interpreter(table, learnt.env, learnt.memory, new=True))
    for variable in fitted.predictors.values():
        variables.add(variable.node)
        if variable.levels:
            _recode(variables, variable.node, variable.levels)
    if response:
        variables.add(model.response)
        if isinstance(model.outcome, Factor):
            _recode(variables, model.response, model.outcome.levels)
    roles = Roles(
        model.response if response else None,
        _argument(variables, "weights", weights),
        _offsets(model, variables, offset),
    )
    offsets = tuple(node for other in designs.values() for node in other.offsets)
    check_roles(variables, replace(roles, offsets=roles.offsets + offsets))
    screened = (*roles.nodes, *(variable.node for variable in fitted.predictors.values()))
    for node in (*offsets, *(absorbed_by(model.terms) if random.read else ())):
        variables.add(node)
        screened += (node,)
    screening = screen(variables, screened, None)
    warn(*screening.warnings)
    checked_weights(variables, roles, screening.kept, allow_none=not screening.used)
    frame = Frame(variables, roles, screened, screening, fitted.layout, fitted.shift)
    return replace(frame, groups=fitted.groups, random=fitted.random, designs=designs).encoded()


def _recode(variables: Variables, node: Node, levels: tuple[str, ...]) -> None:
    factor = factor_column(variables.value(node, slice(None)))
    if not set(levels) >= set(factor.levels):
        values = pd.to_numeric(pd.Series(levels, dtype=object), errors="coerce").to_numpy(float)
        numeric = not np.isnan(values).any() and list(map(label_text, values)) == list(levels)
        factor = matched(factor, "numbers", dict(zip(levels, values))) if numeric else factor
    unseen = factor.positions_in(levels) == -2
    if unseen.any():
        at = int(np.argmax(unseen))
        raise DataError(
            f"'{node.text}' has the level '{factor.levels[factor.codes[at]]}' in the new data "
            f"(row {variables.table.index[at]}), but the model was fitted with {listing(levels)}. "
            "Drop those rows or refit with them."
        )
    variables.store(node, factor.with_levels(levels))


def _argument(variables: Variables, role: str, given: Any) -> Node | None:
    """Add an argument of the prediction itself, which may use columns that the fit never saw."""
    if given is None:
        return None
    own = variables.unlearnt()
    if isinstance(given, numbers.Real):
        given = np.full(len(variables.table), float(given))
    node = own.add_argument(role, given)
    assert node is not None
    variables.store(Given(role), own.value(node, slice(None)))
    return Given(role)


def _offsets(model: BoundFormula, variables: Variables, given: Any) -> tuple[Node, ...]:
    argument = _argument(variables, "offset", given) or model.offset
    if given is None and isinstance(argument, Given):
        raise DataError(
            "The model's offset was given as an array, so new rows have none. Pass ⟦offset=⟧ to "
            "predict(), or fit with the offset as an expression on the table."
        )
    return (*model.terms.offsets, *([argument] if argument else []))


def bind_first(inputs: Inputs) -> BoundFormula:
    """As `bind`, but every level that a factor declares gets a column, though no row has it yet."""
    if not len(inputs.table):
        raise DataError("rls starts from one or more rows. Give it some, and add() the rest.")
    model = bind(inputs, describe=_describe_declared)
    # A dummy stays unshifted, so that it is exactly zero for as long as its level is absent.
    for term in model.frame.design.terms:
        if any(term.codings):
            model.frame.shift[term.columns] = 0.0
    return model


def _describe_declared(
    variables: Variables, node: Node, kept: Array | None, warnings: list[LmkitWarning]
) -> Variable:
    value = variables.add(node)
    declared = isinstance(value, Factor) and not isinstance(value.contrast, Indicators)
    if declared and not value.text and len(value.levels) > 1:
        default = "poly" if value.ordered else "treatment"
        contrast = default if value.contrast is None else value.contrast
        return Variable(node, levels=value.levels, contrast=contrast)
    if isinstance(value, Factor) and len(value.used_levels(kept)) < 2:
        raise DataError(
            f"'{node.text}' has only one level in the first rows. Start with more rows, or "
            "with the column as a Categorical that declares every level."
        )
    return describe_used(variables, node, kept, warnings)


def bind_more(model: BoundFormula, table: Table, weights: Any, offset: Any) -> Frame:
    """The complete rows among further ones, with their response, weights and offsets."""
    learnt = model.frame.variables.interpreter
    variables = Variables(Interpreter(table, learnt.env, learnt.memory, new=True))
    arguments = ("weights", weights, model.frame.roles.weights), ("offset", offset, model.offset)
    for name, given, node in arguments:
        if given is None and isinstance(node, Given):
            raise DataError(
                f"The model was given its {name} as an array, so new rows have none. Pass {name}= "
                "to add(), or start the model with an expression on the table."
            )
    if offset is not None and model.offset is None:
        raise DataError("The model was started without ⟦offset=⟧, so add() cannot take one.")
    if weights is None and model.frame.roles.weights:
        weights = variables.array(model.frame.roles.weights, slice(None))
    weightless = _all_zero(weights, variables)
    try:
        frame = rebind(
            model, table, response=True, weights=1.0 if weightless else weights, offset=offset
        )
    except DataError:
        for variable in model.frame.design.variables.values():
            if variable.levels:
                _check_levels(variables, variable.node, variable.levels)
        raise
    if weightless:  # a whole model may not be, but one batch may
        frame.variables.store(Given("weights"), np.zeros(len(table)))
    if frame.screening.dropped and model.inputs.missing == "raise":
        raise DataError(
            f"The new rows have missing values in {listing(frame.screening.missing)}. "
            'Fill them, or start the model with ⟦missing="omit"⟧ to drop such rows.'
        )
    return frame


def _all_zero(weights: Any, variables: Variables) -> bool:
    if isinstance(weights, str):
        own = variables.unlearnt()
        weights = own.array(own.add_argument("weights", weights) or Given("weights"), slice(None))
    return weights is not None and bool(np.all(np.asarray(weights) == 0))


def _check_levels(variables: Variables, node: Node, levels: tuple[str, ...]) -> None:
    """Say what helps here, where refitting is not an option."""
    factor = factor_column(variables.add(node))
    if len(unseen := np.flatnonzero(factor.positions_in(levels) == -2)):
        raise DataError(
            f"'{node.text}' has the level '{factor.levels[factor.codes[unseen[0]]]}' in row "
            f"{variables.table.index[unseen[0]]}, but the model started with {listing(levels)}. "
            "No row was added. Start it with the column as a Categorical that declares every level."
        ) from None
