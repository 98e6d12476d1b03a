"""What every fitter shares: the check of its options, and a snapshot of its data."""

from __future__ import annotations

import copy
import itertools
import re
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
from lmkit.design.periods import Panel
from lmkit.design.study import PLAIN, Study
from lmkit.errors import DataError, FormulaError, OptionError, check_choice, listing
from lmkit.formula.environment import Environment
from lmkit.formula.parsing.parser import parse_expression, parse_formula
from lmkit.inference.choice import check_kind
from lmkit.inference.cluster_formula import named_ways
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
    study: Study = PLAIN,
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
    inputs = _with_study(inputs, study).lagged()
    inputs = with_bars_read(inputs) if bars in ("", "effects") else replace(inputs, bars=bars)
    if inputs.bars == "effects" and not terms_of(inputs).absorbed:
        raise FormulaError("No factor follows the bar. Name one, or leave the bar out.")
    if study.singletons == "drop" and not terms_of(inputs).absorbed:
        raise OptionError(
            "⟦singletons⟧ is for absorbed effects. Name their factors after a bar, or leave it out."
        )
    if inputs.bars and not bars:
        raise FormulaError(
            f"Only lm, glm and iv absorb factors after a bar, and only from the rows. Add "
            f"'{parsed.parts[-1].text}' to the other terms with factor(); or for R's \"or\", "
            "put the bar inside I()."
        )
    return replace(inputs, bars=inputs.bars + CONSTANT) if constant else inputs


def _with_study(inputs: Inputs, study: Study) -> Inputs:
    """Check the study's arguments, and find the columns that they read."""
    check_choice("singletons", study.singletons, ("keep", "drop"))
    check_kind(kind := study.vcov or "model")
    table, cluster, panel, needed = inputs.table, study.cluster, study.panel, list[str]()
    if cluster is not None and (ways := named_ways(cluster, table.all_names, (len(table),))):
        cluster = cluster if isinstance(cluster, str) else list(cluster)
        for text in itertools.chain(*ways):
            names = [text] if text in table else parse_expression(text).names
            needed += filter(table.__contains__, names)
    elif cluster is not None:
        if inputs.source is not None:
            raise DataError(
                "On a stream, ⟦cluster⟧ must name columns. Put the labels in the table."
            )
        cluster = _own(cluster, "cluster")
    if panel is not None:
        panel = re.split(r"\s*[,+]\s*", panel.strip(" ~")) if isinstance(panel, str) else panel
        pair = isinstance(panel, list | tuple) and len(panel) == 2 and panel[0] != panel[1]
        if not (pair and all(isinstance(name, str) for name in panel)):
            raise OptionError(
                'Give ⟦panel⟧ the columns of the unit and of the period: ⟦panel=("id", "year")⟧.'
            )
        if inputs.source is not None:
            raise DataError(
                "A stream cannot have lags or a ⟦panel⟧, as a unit's earlier rows may lie in any "
                "chunk. Pass a table; or store the lags as columns, and use ⟦cluster⟧."
            )
        inputs = replace(inputs, clock=Panel.of(table, panel := (panel[0], panel[1])).clock)
        needed += panel
    study = replace(study, vcov=kind, cluster=cluster, panel=panel)
    return replace(inputs, study=study, needed=tuple(dict.fromkeys(needed)))


def _own(values: Any, name: str) -> Any:
    if values is None or isinstance(values, str):
        return values
    # Only the user's own Series is matched by its index.
    series = to_series(values, name)
    return series if isinstance(values, pd.Series) else series.array
