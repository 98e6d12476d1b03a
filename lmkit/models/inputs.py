"""Take a snapshot of the arguments that every fitter shares."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any

import pandas as pd

from lmkit.data.convert import to_series
from lmkit.data.table import as_table
from lmkit.errors import FormulaError
from lmkit.formula.binding import Inputs
from lmkit.formula.environment import Environment
from lmkit.formula.parser import parse_formula


def gather(
    formula: str,
    data: Any,
    weights: Any,
    offset: Any,
    subset: Any,
    contrasts: Mapping[str, Any] | None,
    env: Mapping[str, Any] | None,
    missing: str,
) -> Inputs:
    """Copy whatever the user could edit afterwards."""
    parse_formula(formula)  # a slip in the formula should not wait for a file to be read
    if contrasts is not None and not isinstance(contrasts, Mapping):
        raise FormulaError('contrasts must be a dict such as {"group": "sum"}.')
    return Inputs(
        formula,
        as_table(data),
        _own(weights, "weights"),
        _own(offset, "offset"),
        _own(subset, "subset"),
        copy.deepcopy(dict(contrasts or {})),
        env if isinstance(env, Environment) else Environment(env),
        missing,
    )


def _own(values: Any, name: str) -> Any:
    if values is None or isinstance(values, str):
        return values
    # Only the user's own Series is matched by its index.
    series = to_series(values, name)
    return series if isinstance(values, pd.Series) else series.array


def call_text(fitter: str, inputs: Inputs, formula: str, options: Mapping[str, Any]) -> str:
    """The call as R's summary shows it."""
    shared = {"weights": inputs.weights, "offset": inputs.offset, "subset": inputs.subset}
    shown = {
        name: v if isinstance(v, str) else "<given>" for name, v in shared.items() if v is not None
    }
    arguments = {"formula": formula, **options, **shown}
    return f"{fitter}({', '.join(f'{name} = {value}' for name, value in arguments.items())})"
