"""What every fitter shares: the check of its options, and a snapshot of its data."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from lmkit.calls import Function, public
from lmkit.data.convert import to_series
from lmkit.data.provenance import Expected
from lmkit.data.scan import as_source
from lmkit.data.snapshot import as_table
from lmkit.design.bars import CONSTANT
from lmkit.design.binding import Inputs, terms_of
from lmkit.errors import DataError, FormulaError, listing
from lmkit.formula.environment import Environment
from lmkit.formula.parsing.parser import parse_expression, parse_formula
from lmkit.models.registry import MODELS, with_option
from lmkit.streaming.survey import with_bars_read


def fitter(function: Function) -> Function:
    """Make a fitter public. Given an option that it lacks, it names the fitters that have it."""
    return public(function, with_option)


def gather(
    name: str,
    formula: str,
    data: Any,
    weights: Any,
    offset: Any,
    subset: Any,
    contrasts: Mapping[str, Any] | None,
    env: Mapping[str, Any] | None,
    missing: str,
    bars: str = "",
    constant: bool = False,
) -> Inputs:
    """Copy whatever the user could edit afterwards. `name` is the model's in the registry.

    `bars` is what the model allows after a bar in its formula, as `design/bars.py` says. With
    `constant`, it has a last linear predictor of only an intercept, such as log σ.
    """
    parsed = parse_formula(formula)  # a slip in the formula should not wait for a file to be read
    if parsed.instruments and bars != "instruments":
        raise FormulaError("A second ~ in the formula names instruments. Fit this with iv.")
    if contrasts is not None and not isinstance(contrasts, Mapping):
        raise FormulaError('contrasts must be a dict such as {"group": "sum"}.')
    environment = env if isinstance(env, Environment) else Environment(env)
    texts = (given for given in (weights, offset, subset) if isinstance(given, str))
    sides = filter(None, [parsed.left, parsed.right, parsed.instruments])
    nodes = itertools.chain(sides, map(parse_expression, texts))
    wanted = Expected(
        tuple(n for node in nodes for n in node.names if n not in environment.constants)
    )
    if (source := as_source(data)) is None:
        named = {name: each for name, each in environment.matrices.items() if name in wanted.names}
        table = as_table(data, wanted).with_matrices(named)
    elif MODELS[name].streams:
        source = source._expecting(wanted)
        table = source._header()
    else:
        able = listing((each for each, entry in MODELS.items() if entry.streams), 20, "or")
        raise DataError(
            f"{name} needs all the rows in memory, and cannot take ⟦scan()⟧, a Dask frame or a "
            "file larger than ⟦lmkit.options.max_table_bytes⟧. Pass a table or a sample of the "
            f"rows, or use {able.replace(chr(39), '')}, which stream."
        )
    inputs = Inputs(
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
    inputs = with_bars_read(inputs) if bars in ("", "effects") else replace(inputs, bars=bars)
    if inputs.bars == "effects" and not terms_of(inputs).absorbed:
        raise FormulaError("No factor follows the bar. Name one, or leave the bar out.")
    if inputs.bars and not bars:
        raise FormulaError(
            f"Only lm, glm and iv absorb factors after a bar, and only from the rows. Add "
            f"'{parsed.parts[-1].text}' to the other terms with factor(); or for R's \"or\", "
            "put the bar inside I()."
        )
    return replace(inputs, bars=inputs.bars + CONSTANT) if constant else inputs


def _own(values: Any, name: str) -> Any:
    if values is None or isinstance(values, str):
        return values
    # Only the user's own Series is matched by its index.
    series = to_series(values, name)
    return series if isinstance(values, pd.Series) else series.array
