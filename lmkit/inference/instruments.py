"""The tests of an instrumental-variables fit."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Iterator

from lmkit.core.parts import Parts
from lmkit.design.binding import BoundFormula
from lmkit.design.blocks import INSTRUMENTS
from lmkit.errors import LmkitWarning, listing
from lmkit.fitting.least_squares.two_stages import TwoStages
from lmkit.formula.parsing.syntax import Name, Node, Subscript
from lmkit.inference import tails
from lmkit.inference.first_stage import weak
from lmkit.inference.hypotheses import TestResult
from lmkit.output.document import Section
from lmkit.output.tables import ReportTable

_NOTE = "The tests of the instruments take the errors to be independent, with one variance."


def tests_of(parts: Parts) -> dict[str, TestResult]:
    """Each first stage's test, and then Wu and Hausman's and Sargan's."""
    found = {}
    for name, (statistic, df, left) in parts.instruments.tests.items():
        if math.isnan(left):
            p_value = float(tails.chi_squared_tail(statistic, df))
            found[name] = TestResult(statistic, int(df), p_value, name, name)
        else:
            p_value = float(tails.f_tail(statistic, df, left))
            symbol = name.replace("Weak instruments", "First-stage F")
            found[name] = TestResult(statistic, (int(df), int(left)), p_value, name, symbol)
    return found


def instrument_tests(parts: Parts) -> ReportTable:
    """A row for each test. Sargan's is NaN unless there are instruments to spare."""
    results, saved = tests_of(parts), parts.instruments.tests
    rows = [(int(saved[k][1]), saved[k][2], t.statistic, t.p_value) for k, t in results.items()]
    table = ReportTable(rows, list(results), ["df", "df_residual", "statistic", "p_value"])
    heading = ["Tests of the instruments", f"Model: {parts.model.terms.formula.text}"]
    return table.headed(heading, [_NOTE, *parts.cautions])


def section(parts: Parts) -> Section:
    """The tests as a summary has them."""
    lines = [test.line() for test in tests_of(parts).values() if test.df]
    return ["Tests of the instruments, for independent errors:", *lines]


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
