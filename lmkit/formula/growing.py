"""A design that is settled on the first rows, for a model to which more will be added."""

from __future__ import annotations

from typing import Any

import numpy as np

from lmkit.arrays import Array
from lmkit.data.columns import Factor
from lmkit.data.table import Table
from lmkit.errors import DataError, LmkitWarning, listing
from lmkit.formula.binding import Inputs, Model, bind, describe_used
from lmkit.formula.design import Variable
from lmkit.formula.frame import Frame
from lmkit.formula.interpreter import Interpreter
from lmkit.formula.rebinding import rebind
from lmkit.formula.syntax import Node
from lmkit.formula.values import factor_column
from lmkit.formula.variables import Given, Variables


def bind_first(inputs: Inputs) -> Model:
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
    if isinstance(value, Factor) and not value.text and len(value.levels) > 1:
        default = "poly" if value.ordered else "treatment"
        contrast = default if value.contrast is None else value.contrast
        return Variable(node, levels=value.levels, contrast=contrast)
    if isinstance(value, Factor) and len(value.used_levels(kept)) < 2:
        raise DataError(
            f"'{node.text}' has only one level in the first rows. Start with more rows, or "
            "with the column as a Categorical that declares every level."
        )
    return describe_used(variables, node, kept, warnings)


def bind_more(model: Model, table: Table, weights: Any, offset: Any) -> Frame:
    """The complete rows among further ones, with their response, weights and offsets."""
    learnt = model.frame.variables.interpreter
    variables = Variables(Interpreter(table, learnt.env, learnt.memory, new=True))
    for name, given, node in [
        ("weights", weights, model.frame.roles.weights),
        ("offset", offset, model.offset),
    ]:
        if given is None and isinstance(node, Given):
            raise DataError(
                f"The model was given its {name} as an array, so new rows have none. Pass {name}= "
                "to add(), or start the model with an expression on the table."
            )
    if offset is not None and model.offset is None:
        raise DataError("The model was started without offset=, so add() cannot take one.")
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
            'Fill them, or start the model with missing="omit" to drop such rows.'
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
