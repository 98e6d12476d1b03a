"""The tests of an instrumental-variables fit."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from lmkit.core.covariance import Covariance
from lmkit.core.parts import Parts
from lmkit.design.bars import sections_of
from lmkit.design.binding import BoundFormula, contrasts_for
from lmkit.design.blocks import INSTRUMENTS
from lmkit.design.columns import Term
from lmkit.errors import DataError, LmkitWarning, listing
from lmkit.fitting.least_squares.two_stages import TwoStages
from lmkit.formula.parsing.syntax import Brackets, Chain, Name, Node, String, Subscript, Unary
from lmkit.inference import tails
from lmkit.inference.choice import Choice
from lmkit.inference.first_stage import weak
from lmkit.inference.hypotheses import TestResult
from lmkit.inference.refitting import same_rows
from lmkit.inference.sandwich import covariance_of
from lmkit.output.document import Section
from lmkit.output.tables import ReportTable

_PLAIN = "The tests of the instruments take the errors to be independent, with one variance."
_ROBUST = "The F tests use that covariance. Sargan's takes the errors to be independent and alike."


def _rows(parts: Parts, covariance: Covariance | None) -> dict[str, list[float]]:
    """Each test's statistic and its two degrees of freedom. As in AER, Sargan's is never robust."""
    rows = {name: list(row) for name, row in parts.instruments.tests.items()}
    if covariance and covariance.instruments:
        for row, statistic in zip(rows.values(), covariance.instruments):
            row[0], row[2] = statistic, row[2] if covariance.df is None else float(covariance.df)
    return rows


def tests_of(parts: Parts, covariance: Covariance | None = None) -> dict[str, TestResult]:
    """Each first stage's test, and then Wu and Hausman's and Sargan's."""
    found = {}
    for name, (statistic, df, left) in _rows(parts, covariance).items():
        if math.isnan(left):
            p_value = float(tails.chi_squared_tail(statistic, df))
            found[name] = TestResult(statistic, int(df), p_value, name, name)
        else:
            p_value = float(tails.f_tail(statistic, df, left))
            symbol = name.replace("Weak instruments", "First-stage F")
            found[name] = TestResult(statistic, (int(df), int(left)), p_value, name, symbol)
    return found


def instrument_tests(parts: Parts, choice: Choice) -> ReportTable:
    """A row for each test. Sargan's is NaN unless there are instruments to spare."""
    parts.require("instruments")
    covariance = covariance_of(parts, choice)
    if not (choice.plain or covariance.instruments):
        raise DataError("The saved covariance lacks these tests. Refit from the rows.")
    results, saved = tests_of(parts, covariance), _rows(parts, covariance)
    rows = [(int(saved[k][1]), saved[k][2], t.statistic, t.p_value) for k, t in results.items()]
    table = ReportTable(rows, list(results), ["df", "df_residual", "statistic", "p_value"])
    heading = ["Tests of the instruments", f"Model: {parts.model.terms.formula.text}"]
    notes = [_PLAIN] if choice.plain else [*covariance.notes, _ROBUST]
    return table.headed(heading, [*notes, *parts.cautions])


def section(parts: Parts, covariance: Covariance | None) -> Section:
    """The tests as a summary has them."""
    lines = [test.line() for test in tests_of(parts, covariance).values() if test.df]
    robust = covariance and covariance.instruments
    how = "with F under the same covariance" if robust else "for independent errors"
    return [f"Tests of the instruments, {how}:", *lines]


def first_stage(parts: Parts, fitter: Callable[..., Any]) -> dict[str, Any]:
    """The least-squares fit of each endogenous column to the instruments, on the same rows."""
    endogenous, model, frame = parts.instruments.endogenous, parts.model, parts.frame
    frame.require_rows()
    inputs, terms = model.inputs, model.terms.others[INSTRUMENTS]
    right = replace(terms, offsets=()).spelt_with(terms.labels).partition("~ ")[2]
    absorbed = sections_of(model.terms.formula, INSTRUMENTS).absorbed
    right += f" | {absorbed.text}" if absorbed else ""
    columns = {
        name: _column(term, at)
        for term in frame.design.terms
        for at, name in enumerate(term.names())
        if name in endogenous
    }
    options = {name: getattr(inputs, name) for name in ("weights", "subset", "env", "missing")}
    options |= inputs.study.arguments() | {"tol": parts.state.options["tol"]}
    formulas = {name: f"{column} ~ {right}" for name, column in columns.items()}
    return {
        name: fitter(
            text,
            inputs.source or inputs.table,
            **options | same_rows(parts, text, "effects"),
            contrasts=contrasts_for(replace(model, inputs=replace(inputs, bars="")), text),
        )
        for name, text in formulas.items()
    }


def _column(term: Term, at: int) -> str:
    """An expression for one column of a term."""
    factors, shape = [], [len(suffixes) for suffixes in term.suffixes]
    for variable, coding, place in zip(
        term.variables, term.codings, np.unravel_index(at, shape, "F")
    ):
        text = (
            Brackets(variable.node).text
            if isinstance(variable.node, Chain | Unary)
            else variable.node.text
        )
        if coding:
            entries = zip(variable.levels, coding.matrix[:, place].tolist())
            tests = {
                f"as.character({text}) == {String(level).text}": x for level, x in entries if x
            }
            text = " + ".join(
                f"({test})" if x == 1 else f"{x!r} * ({test})" for test, x in tests.items()
            )
            text = f"({text})" if len(tests) > 1 else text
        factors.append(f"{text}[, {place + 1}]" if len(variable.suffixes) > 1 else text)
    plain = len(factors) == 1 and not term.codings[0] and not factors[0].startswith("(")
    return factors[0] if plain else f"I({' * '.join(factors)})"


def instrument_warnings(model: BoundFormula, stages: TwoStages) -> list[LmkitWarning]:
    """What must be said of the instruments when the model is fitted."""
    strengths = {name: test[0] for name, test in zip(stages.endogenous, stages.tests.values())}
    return list(map(LmkitWarning, [*weak(strengths, "F"), *_contaminated(model, strengths)]))


def _contaminated(model: BoundFormula, endogenous: Collection[str]) -> Iterator[str]:
    """A warning for each endogenous term that a control, instrument or absorbed term is made of.

    What makes x:w endogenous is x, if w is also a control or an instrument by itself. A term is
    suspect only if it has all the columns that are left, so log(pop) may stand beside gdp/pop.
    """
    instruments, columns = model.terms.others[INSTRUMENTS], model.inputs.table.names
    exogenous = {
        ":".join(node.text for node in nodes): _ingredients(nodes, columns)
        for nodes in (
            *([instruments.variables[at] for at in term] for term in instruments.terms),
            *model.terms.absorbed,
        )
    }
    vouched = {name for names in exogenous.values() if len(names) == 1 for name in names}
    for term in model.frame.design.terms:
        if not any(name in endogenous for name in term.names()):
            continue
        names = _ingredients([variable.node for variable in term.variables], columns)
        core = names - vouched or names
        if core and (suspects := [label for label, used in exogenous.items() if core <= used]):
            yield (
                f"'{term.label}' is endogenous, but the formula takes {listing(suspects)}, made "
                f"from {listing(sorted(core))} too, to be exogenous. If that is not so, the "
                "estimates are biased. Make such a term endogenous, with an instrument of its "
                "own, as in y ~ w | x + x:w ~ z + z:w."
            )


def _ingredients(nodes: Iterable[Node], columns: Collection[str]) -> set[str]:
    """The columns that some variables are computed from. X[, 1] and X[, 2] are different ones."""
    names = set()
    for node in nodes:
        if isinstance(node, Name | Subscript):
            names.add(node.text)
        else:  # beside a column, a name from outside the table is a constant
            inside = [part for part in node.children if set(part.names) & set(columns)]
            names |= _ingredients(inside or node.children, columns)
    return names
