"""See new data through a fitted model's design."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np
import pandas as pd

from lmkit.data.columns import Factor
from lmkit.data.kinds import matched
from lmkit.data.labels import label_text
from lmkit.data.table import Table
from lmkit.errors import DataError, listing, warn
from lmkit.formula.binding import Model, check_roles, checked_weights
from lmkit.formula.frame import Frame, Roles
from lmkit.formula.interpreter import Interpreter
from lmkit.formula.screening import screen
from lmkit.formula.syntax import Node
from lmkit.formula.values import factor_column
from lmkit.formula.variables import Given, Variables


def rebind(
    model: Model, table: Table, *, response: bool = False, weights: Any = None, offset: Any = None
) -> Frame:
    """The complete rows of new data, with every term as it was fitted."""
    fitted = model.frame
    learnt = fitted.variables.interpreter
    variables = Variables(Interpreter(table, learnt.env, learnt.memory, new=True))
    for variable in fitted.design.variables.values():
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
    check_roles(variables, roles)
    screened = (*roles.nodes, *(variable.node for variable in fitted.design.variables.values()))
    screening = screen(variables, screened, None)
    warn(*screening.warnings)
    checked_weights(variables, roles, screening.kept, allow_none=not screening.used)
    return Frame(variables, roles, screened, screening, fitted.layout, fitted.shift)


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


def _offsets(model: Model, variables: Variables, given: Any) -> tuple[Node, ...]:
    argument = _argument(variables, "offset", given) or model.offset
    if given is None and isinstance(argument, Given):
        raise DataError(
            "The model's offset was given as an array, so new rows have none. Pass offset= to "
            "predict(), or fit with the offset as an expression on the table."
        )
    return (*model.terms.offsets, *([argument] if argument else []))
