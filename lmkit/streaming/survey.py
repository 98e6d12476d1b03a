"""Bind a formula to a stream, by one pass that counts its rows and finds its levels."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lmkit.data.chunks import Chunk, joined
from lmkit.data.columns import Factor
from lmkit.data.fold import merge
from lmkit.data.kinds import kind_of
from lmkit.data.scan.base import READ_ONCE
from lmkit.data.sources import Source
from lmkit.design.bars import ambiguous, may_be_or, non_logical
from lmkit.design.binding import (
    BoundFormula,
    Evaluated,
    Inputs,
    bind,
    evaluate,
    relevant,
    terms_of,
    variables_of,
)
from lmkit.design.checks import check_rows
from lmkit.design.frame import Weighting
from lmkit.design.groups import Groups, factors_among
from lmkit.design.screening import Screening
from lmkit.design.variables import Variables
from lmkit.errors import DataError
from lmkit.formula.functions.table import CONTRAST_WORDS, plain_name
from lmkit.formula.interpreter import Interpreter, Memory, UnknownNameError
from lmkit.formula.parsing.parser import parse_expression, parse_formula
from lmkit.formula.parsing.syntax import Call, Name, Node
from lmkit.formula.terms import Terms
from lmkit.formula.values import Matrix, Value, take
from lmkit.streaming.grouping import groupings_of
from lmkit.streaming.learning import learn
from lmkit.streaming.level_examples import Fact, LevelExamples, first_rows
from lmkit.streaming.passes import Passes
from lmkit.streaming.stream import Stream


@dataclass(frozen=True, eq=False)
class Census:
    """What binding needs to know of all the rows, and whatever else was summed in the same pass.

    Attributes:
        kinds: What each predictor holds, if there are rows to tell it by.
    """

    screening: Screening
    weighting: Weighting
    examples: LevelExamples
    kinds: dict[str, str]
    sums: Any

    def __add__(self, other: Census) -> Census:
        for text, kind in self.kinds.items():
            if other.kinds.get(text, kind) != kind:
                raise DataError(
                    f"'{text}' holds {kind} in one part of the data, but {other.kinds[text]} in "
                    "another. Give it one type in every part."
                )
        ours, theirs = self.screening, other.screening
        screening = Screening(
            None,
            ours.used + theirs.used,
            ours.dropped + theirs.dropped,
            dict(Counter(ours.missing) + Counter(theirs.missing)),
            dict(Counter(ours.undefined) + Counter(theirs.undefined)),
        )
        either = self.sums if other.sums is None else other.sums
        sums = either if self.sums is None or other.sums is None else merge(self.sums, other.sums)
        weighting, examples = self.weighting + other.weighting, self.examples + other.examples
        return Census(screening, weighting, examples, self.kinds | other.kinds, sums)


@dataclass(frozen=True, eq=False)
class Survey:
    """A stream whose terms have learnt, and whose rows have been counted."""

    inputs: Inputs
    terms: Terms
    passes: Passes
    memory: Memory
    census: Census
    head: Chunk | None

    def model(self) -> BoundFormula:
        """The examples have every level, so the design that they give is that of all the rows."""
        inputs, census = self.inputs, self.census
        check_rows(census.screening, inputs.missing)
        small = bind(replace(inputs, table=census.examples.rows), self.memory, self.terms)
        frame, nothing = small.frame, census.examples.rows.take(np.arange(0))
        head = self.head and joined([self.head, census.examples.rows])
        stream = Stream(
            Variables(Interpreter(nothing, inputs.env, self.memory)),
            frame.roles,
            frame.screened,
            replace(census.screening, kept=None),
            frame.layout,
            np.zeros(frame.design.width),
            replace(inputs, source=None),
            self.terms,
            self.passes,
            small.outcome.levels if isinstance(small.outcome, Factor) else (),
            census.weighting,
            head,
            designs=frame.designs,
        )
        others = small.warnings[len(self.terms.warnings) + len(frame.screening.warnings) :]
        warnings = (*self.terms.warnings, *census.screening.warnings, *others)
        outcome = take(small.outcome, np.arange(0))
        self.memory.note_columns(census.examples.rows, self.passes.source._provenance)
        doubts = relevant(self.passes.source._doubts, self.terms, self.memory)
        return BoundFormula(inputs, self.terms, stream, outcome, small.offset, warnings, doubts)


def survey(inputs: Inputs, summarise: Callable[[Terms, Evaluated], Any] | None = None) -> Survey:
    """Make the first pass. A fit that needs no other takes its sums from `summarise`."""
    source = inputs.source
    assert source is not None
    try:
        if not source._readable:
            next(source._tables(()))  # which says why
        if source._once and summarise is None:
            raise DataError(
                f"This fit takes several passes, but the data can be read only once. {READ_ONCE}"
            )
        terms = terms_of(inputs)
        # Of the idle columns, which were subtracted, the gaps still drop rows.
        predictors, computed, idle = variables_of(terms, inputs.table)
        response = filter(None, [terms.formula.left])
        nodes = [*response, *predictors, *computed, *terms.offsets, *_arguments(inputs)]
        passes = _passes(source, nodes, list(dict.fromkeys([*idle, *inputs.needed])))
        _check_names(nodes, inputs)
        head = passes.head()
        memory = learn(nodes, passes, head, inputs.env)
        local = replace(inputs, source=None)
        evaluate(replace(local, table=head), terms, memory)  # a slip should not cost the pass

        def count(chunk: Chunk) -> Census:
            evaluated = evaluate(replace(local, table=chunk), terms, memory)
            return _census(chunk, evaluated, terms, summarise)

        return Survey(inputs, terms, passes, memory, passes.fold(count), head)
    finally:
        source._rest()


def _arguments(inputs: Inputs) -> list[Node]:
    given = {"weights": inputs.weights, "offset": inputs.offset, "subset": inputs.subset}
    for role, value in given.items():
        if value is not None and not isinstance(value, str):
            raise DataError(
                f"On a stream, {role} must be the name of a column or an expression on the "
                "columns, since values given beside it cannot be matched with its chunks."
            )
    return [parse_expression(value) for value in given.values() if value is not None]


def _check_names(nodes: list[Node], inputs: Inputs) -> None:
    """Look for an unknown name among all the columns, before only the known ones are read."""
    interpreter = Interpreter(inputs.table, inputs.env, Memory())
    calls = [part for node in nodes for part in node.walk() if isinstance(part, Call)]
    later = {name for call in calls for each in call.arguments[1:] for name in each.names}
    for name in {name for node in nodes for name in node.names}:
        try:
            if plain_name(name) not in CONTRAST_WORDS:
                interpreter.evaluate(Name(name))
        except UnknownNameError as error:
            raise (error.in_argument() if name in later else error) from None


def _passes(source: Source, nodes: list[Node], idle: list[str]) -> Passes:
    named = {name for node in nodes for name in node.names}
    values = tuple(name for name in source._names if name in named)
    return Passes(source, values, tuple(name for name in idle if name not in named))


def _census(
    chunk: Chunk,
    found: Evaluated,
    terms: Terms,
    summarise: Callable[[Terms, Evaluated], Any] | None,
) -> Census:
    kept = np.ones(len(chunk), bool) if found.screening.kept is None else found.screening.kept
    weights = found.weights()
    facts: dict[Fact, int] = {("", "any"): 0}
    if found.screening.used:
        facts["", "used"] = int(np.argmax(kept))
    if weights is not None and weights.any():
        facts["", "weighted"] = int(np.flatnonzero(kept)[np.argmax(weights)])
    for node in (*filter(None, [found.roles.response]), *found.predictors):
        if isinstance(factor := found.variables.add(node), Factor):
            facts |= first_rows(node.text, factor, kept)
    weighting = Weighting.of(weights, found.screening.used)
    sums = summarise(terms, found) if summarise and weighting.counted else None
    shown = found.predictors if found.screening.used else []
    kinds = {node.text: _kind(found.variables.add(node)) for node in shown}
    screening = replace(found.screening, kept=None)
    return Census(screening, weighting, LevelExamples.of(chunk, facts), kinds, sums)


def _kind(value: Value) -> str:
    return f"the columns {value.suffixes}" if isinstance(value, Matrix) else kind_of(value)


def with_bars_read(inputs: Inputs) -> Inputs:
    """Settle whether a bar is "or", as it is between logical values or columns of 0 and 1."""
    formula, source = parse_formula(inputs.formula), inputs.source
    if len(formula.parts) == 1:
        return inputs
    if not may_be_or(formula):
        return replace(inputs, bars="effects")
    if source is None:
        numeric, other = non_logical(formula, inputs.table, inputs.env)
    elif source._readable:
        _check_names(list(formula.parts), inputs)
        passes = _passes(source, list(formula.parts), [])
        numeric, other = non_logical(formula, passes.head(), inputs.env)
        if numeric and not (other or source._once):
            other = passes.fold(lambda chunk: non_logical(formula, chunk, inputs.env))[1]
    else:
        return inputs
    if other:
        return replace(inputs, bars="effects")
    return replace(inputs, warnings=(ambiguous(formula),) * bool(numeric))


def model_of(inputs: Inputs) -> BoundFormula:
    """Bind the formula to a table or to a stream."""
    model = bind(inputs) if inputs.source is None else survey(inputs).model()
    frame = model.frame
    if model.terms.absorbed:
        groups = Groups(groupings_of(frame, factors_among(model.terms.absorbed)))
        frame = replace(frame, groups=groups.sloping(model.terms.absorbed))
    if random := list(dict.fromkeys(term.grouping for term in model.terms.random)):
        frame = replace(frame, random=Groups(groupings_of(frame, random), random=True))
    return replace(model, frame=frame if inputs.source is None else frame.centred())
