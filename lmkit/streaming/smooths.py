"""Bind a formula that has smooths, to a table or to a stream.

As in mgcv, a smooth learns from the rows that are used, and not from the whole table. So the
formula is first bound with the smooths' covariates in their place, which settles those rows.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from lmkit.arrays import Array
from lmkit.data.columns import Factor
from lmkit.data.fold import fold
from lmkit.design.binding import BoundFormula, Inputs, terms_of
from lmkit.design.blocks import Block
from lmkit.design.columns import Variable, build_design
from lmkit.design.frame import Frame
from lmkit.errors import DataError, FormulaError, held_warnings
from lmkit.formula.column_summaries import Moments
from lmkit.formula.interpreter import Interpreter, Memory, UnknownNameError
from lmkit.formula.limits import FEWER_LEVELS, check_width
from lmkit.formula.parsing.syntax import Call, Node
from lmkit.formula.smooths.basis import Basis
from lmkit.formula.smooths.construction import Draft, extent_of, random_effect, with_by
from lmkit.formula.smooths.request import SMOOTHS, Request, label_of
from lmkit.formula.terms import Terms
from lmkit.formula.values import Value
from lmkit.streaming.stream import Stream
from lmkit.streaming.survey import model_of

# On fewer rows, starting threads costs more than they save.
_THREADED_ROWS = 50_000


def additive_model(inputs: Inputs) -> BoundFormula:
    """The model whose design ends with the columns of its smooths."""
    terms = terms_of(inputs)
    with held_warnings() as raised:
        requests = _requests(terms, inputs)
    smooths = {request.node.text for request in requests}
    labels = [label for label in terms.labels if label not in smooths]
    labels += [node.text for request in requests for node in request.covariates]
    model = model_of(replace(inputs, formula=terms.spelt_with(labels)))
    frame, variables = model.frame, dict(model.frame.predictors)
    for request, basis in zip(requests, _bases(frame, requests)):
        frame.memory.learnt[request.node.text] = {0: basis.plain()}
        variables[request.node.text] = _variable(request.node, basis)
    if whole := [r.node for r in requests if frame.variables.interpreter.calls_env(r.node)]:
        frame = frame.prepared(functools.partial(_stored, whole))
    frame = frame.with_design(build_design(terms, variables)).centred()
    for term in frame.design.terms:
        if term.variables[0].smooth:  # ML would change with a constant added to a penalised column
            frame.shift[term.columns] = 0.0
    warnings = (*terms.warnings, *raised, *model.warnings[len(model.terms.warnings) :])
    return replace(model, inputs=inputs, terms=terms, frame=frame, warnings=warnings)


def _stored(smooths: Sequence[Call], frame: Frame) -> Frame:
    """A function of the user's takes whole columns, so its smooth cannot be made block by block."""
    for node in smooths:
        frame.variables.add(node)
    return frame


def _requests(terms: Terms, inputs: Inputs) -> list[Request]:
    interpreter, requests = Interpreter(inputs.table, inputs.env, Memory()), dict[str, Request]()

    def constant(node: Node) -> Value:
        if any(map(interpreter.is_column, node.names)):
            raise FormulaError(f"its options must be constants, and '{node.text}' reads a column.")
        try:
            return interpreter.evaluate(node)
        except UnknownNameError as error:
            raise error.in_argument() from None

    for label, term in zip(terms.labels, terms.terms):
        for node in (terms.variables[at] for at in term):
            if not isinstance(node, Call) or node.function not in SMOOTHS:
                continue
            if node.function in inputs.env.functions:
                continue
            if len(term) > 1:
                raise FormulaError(
                    f"In '{label}' a smooth is crossed with another variable. Write s(x, by = g) "
                    "for a curve in each level or times a number, or te(x, z) for a surface."
                )
            if (name := label_of(node)) in requests:
                raise FormulaError(f"The formula has two smooths called {name}. Keep one.")
            requests[name] = Request.of(node, constant)
    return list(requests.values())


def _bases(frame: Frame, requests: Sequence[Request]) -> list[Basis]:
    """Learn every basis in two passes: for the knots, and for the sums that centre it."""
    described = frame.predictors
    for request in requests:
        for node in (node for node in request.covariates if node.text not in described):
            raise FormulaError(
                f"In '{request.node.text}': '{node.text}' is the response or an offset, and "
                "cannot be a covariate too. Leave it out."
            )
        _check_covariates(request, [described[node.text] for node in request.covariates])

    def levels(node: Node | None) -> tuple[str, ...]:
        return described[node.text].levels if node else ()

    def extents(request: Request, block: Block) -> tuple[Any, ...]:
        margins = tuple(extent_of(m, _read(block, m.covariates)) for m in request.margins)
        return margins, request.by and Moments.of(*_read(block, [request.by]))

    splines = [request for request in requests if request.margins[0].kind != "re"]
    bases = {}
    if splines:
        summaries = _of_whole_columns(frame, splines, extents)
        drafts = [Draft.of(request, each[0]) for request, each in zip(splines, summaries)]
        totals = frame.fold(
            lambda block: tuple(d.totals(_read(block, d.request.covariates)) for d in drafts)
        )
        for draft, sums, (_, by) in zip(drafts, totals, summaries):
            # Times a number that varies, even a constant is no copy of the intercept.
            varies = by and not levels(draft.request.by) and by.low < by.high
            bases[draft.request] = draft.basis(sums, centred=not varies)
    for request in requests:
        if (margin := request.margins[0]).kind == "re":
            bases[request] = random_effect(list(map(levels, margin.covariates)), margin.fixed)
        if request.by:
            by = frame.variables.value(request.by, slice(0, 0)) if levels(request.by) else None
            ordered = isinstance(by, Factor) and by.ordered
            bases[request] = with_by(bases[request], levels(request.by), ordered)
    return [bases[request] for request in requests]


def _read(block: Block, nodes: Sequence[Node]) -> list[Array]:
    return [np.asarray(block.read(node), float) for node in nodes]


def _of_whole_columns(
    frame: Frame, requests: Sequence[Request], summarise: Callable[[Request, Block], Any]
) -> tuple[Any, ...]:
    """A summary for each smooth. One sort of a column is far faster than merging its blocks."""

    def of_table(part: Frame) -> tuple[Any, ...]:
        rows = part.sample(part.count)
        if part.count < _THREADED_ROWS:
            return tuple(summarise(request, rows) for request in requests)
        return tuple(fold(lambda request: [summarise(request, rows)], requests))

    return frame.fold_frames(of_table) if isinstance(frame, Stream) else of_table(frame)


def _check_covariates(request: Request, covariates: Sequence[Variable]) -> None:
    text, random = request.node.text, request.margins[0].kind == "re"
    for at, variable in enumerate(covariates):
        name, is_by = variable.node.text, request.by and at == len(covariates) - 1
        if len(variable.suffixes) > 1:
            raise FormulaError(f"In '{text}': '{name}' has several columns. Give them one by one.")
        if variable.levels and not (random or is_by):
            raise DataError(
                f"In '{text}': a spline needs numbers, but '{name}' is text or a factor. For a "
                f'random effect write s({name}, bs = "re"), and for a curve in each level '
                f"s(x, by = {name})."
            )
    sizes = [*(len(v.levels) or 1 for v in covariates), *(m.k for m in request.margins)]
    check_width(math.prod(sizes), f"The term '{text}'", remedy=FEWER_LEVELS)


def _variable(node: Call, basis: Basis) -> Variable:
    pairs = itertools.product(basis.copies, range(1, basis.width + 1))
    return Variable(node, tuple(f"{level}.{at}" for level, at in pairs), smooth=label_of(node))
