"""Refuse weights, offsets and rows that no model can be fitted to."""

from __future__ import annotations

import numpy as np

from lmkit.arrays import Array
from lmkit.data.columns import Dates, Factor
from lmkit.design.frame import Roles
from lmkit.design.screening import Screening
from lmkit.design.variables import Given, Variables
from lmkit.errors import DataError
from lmkit.formula.values import Matrix


def check_roles(variables: Variables, roles: Roles) -> None:
    """Refuse weights and offsets that are not single columns of numbers."""
    for node in (roles.weights, *roles.offsets):
        role = "weights" if node is roles.weights else "offset"
        refused = Factor | Matrix | Dates if role == "weights" else Factor | Matrix
        if node and isinstance(variables.add(node), refused):
            called = "" if isinstance(node, Given) else f" '{node.text}'"
            raise DataError(
                f"The {role}{called} must be one column of numbers. Convert the values."
            )


def checked_weights(
    variables: Variables, roles: Roles, kept: Array | None, allow_none: bool
) -> Array | None:
    """The weights of the rows that are kept, which must not be negative, nor all zero."""
    if roles.weights is None:
        return None
    weights = np.asarray(variables.array(roles.weights, slice(None)), dtype=float)
    weights = weights if kept is None else weights[kept]
    if weights.min(initial=0.0) < 0:
        at, index = int(np.argmax(weights < 0)), variables.table.index
        row = (index if kept is None else index[kept])[at]
        raise DataError(
            f"The weights must not be negative, but row {row} has {weights[at]:g}. "
            "Correct them, or give a row that should not count a weight of zero."
        )
    if not (allow_none or weights.any()):
        raise DataError("The weights are all zero, so no row counts. Correct them.")
    return weights


def check_rows(screening: Screening, missing: str) -> None:
    """Refuse a fit with no rows, or with missing values if the user asked for that."""
    if not screening.used and screening.missing.keys() <= {"<subset>"}:
        raise DataError("subset selects no rows. Check its condition.")
    if not screening.dropped:
        return
    worst = sorted(screening.missing.items(), key=lambda item: -item[1])[:5]
    causes = ", ".join(f"'{name}' lacks {count:,}" for name, count in worst)
    if missing == "raise":
        raise DataError(
            f"There are missing values: {causes}. "
            'Fill them, or pass ⟦missing="omit"⟧ to drop their rows.'
        )
    if not screening.used:
        raise DataError(
            f"No rows are left once those with missing values are dropped: {causes}. "
            "Leave such a variable out of the formula, or fill it."
        )
