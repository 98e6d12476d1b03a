"""Take a snapshot of the arguments that every fitter shares."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from lmkit.data.convert import to_series
from lmkit.data.provenance import Expected
from lmkit.data.scan import as_source
from lmkit.data.table import as_table
from lmkit.design.binding import BoundFormula, Inputs, bind
from lmkit.errors import DataError, FormulaError
from lmkit.formula.environment import Environment
from lmkit.formula.parsing.parser import parse_expression, parse_formula
from lmkit.streaming.survey import survey

_CANNOT_STREAM = (
    "This fitter needs all the rows in memory, and cannot stream a scan, a Dask frame or a file "
    "larger than lmkit.options.max_table_bytes. Pass a table or a sample of the rows, or use lm, "
    "ridge, glm, lda, qda or multinom, which stream."
)


def gather(
    formula: str,
    data: Any,
    weights: Any,
    offset: Any,
    subset: Any,
    contrasts: Mapping[str, Any] | None,
    env: Mapping[str, Any] | None,
    missing: str,
    streams: bool = False,
) -> Inputs:
    """Copy whatever the user could edit afterwards. `streams` says that the fitter can stream."""
    parsed = parse_formula(formula)  # a slip in the formula should not wait for a file to be read
    if contrasts is not None and not isinstance(contrasts, Mapping):
        raise FormulaError('contrasts must be a dict such as {"group": "sum"}.')
    environment = env if isinstance(env, Environment) else Environment(env)
    texts = (given for given in (weights, offset, subset) if isinstance(given, str))
    nodes = itertools.chain(filter(None, [parsed.left, parsed.right]), map(parse_expression, texts))
    wanted = Expected(
        tuple(n for node in nodes for n in node.names if n not in environment.constants)
    )
    if (source := as_source(data)) is None:
        table = as_table(data, wanted)
    elif streams:
        source = source._expecting(wanted)
        table = source._header()
    else:
        raise DataError(_CANNOT_STREAM)
    return Inputs(
        formula,
        table,
        _own(weights, "weights"),
        _own(offset, "offset"),
        _own(subset, "subset"),
        copy.deepcopy(dict(contrasts or {})),
        environment,
        missing,
        source,
    )


def model_of(inputs: Inputs) -> BoundFormula:
    """Bind the formula to a table or to a stream."""
    if inputs.source is None:
        return bind(inputs)
    model = survey(inputs).model()
    return replace(model, frame=model.frame.centred())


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
