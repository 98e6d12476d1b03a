"""step(): choose terms one at a time by AIC or BIC."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import zip_longest
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from lmkit.arrays import Array
from lmkit.calls import public
from lmkit.core.parts import Parts, parts_of
from lmkit.design.binding import absorbed_by, unnamed_terms
from lmkit.design.blocks import MEAN
from lmkit.design.columns import Term, build_design
from lmkit.design.lags import spelt_singly
from lmkit.design.recoding import has_margins
from lmkit.errors import (
    ConvergenceWarning,
    FitError,
    LmkitError,
    LmkitWarning,
    check_choice,
    counted,
    listing,
    warn,
)
from lmkit.fitting.least_squares.subsets import Change, Subsets
from lmkit.formula.parsing.parser import parse_formula
from lmkit.formula.parsing.syntax import Chain, Dot
from lmkit.formula.terms import expand, updated
from lmkit.inference.anova import (
    additions,
    by_likelihoods,
    columns_of,
    deletions,
    drop1,
    droppable,
    likelihood_table,
    refit_note,
)
from lmkit.inference.choice import Choice
from lmkit.inference.coefficients import unfollowed
from lmkit.inference.named_tests import SCORES, check_test, compared, model_line, own_submodels
from lmkit.inference.nested_models import score_change
from lmkit.inference.refitting import redesigned, refitted, same_rows, update
from lmkit.inference.term_hypotheses import coefficients_of, hypothesis_table
from lmkit.inference.wald_terms import WaldTests
from lmkit.output.tables import ReportTable
from lmkit.streaming.survey import model_of

Fitted = TypeVar("Fitted")
_OR = 'In a scope, write "or" inside I(), as in I(a | b).'


@public
def step(
    fit: Fitted,
    scope: str | Mapping[str, str] | None = None,
    *,
    direction: str = "both",
    criterion: str = "aic",
    test: str | None = None,
) -> Fitted:
    """Add or drop the one term that lowers the criterion most, until none does.

    A term is never in a model without those that it contains. Every model is fitted to the same
    rows: those that are complete for the whole scope. The result's `steps` is the path.

    Args:
        scope: The terms that may be added, such as "a + b + c" or ".^2", where `.` is the fit's
            terms, or every column if it has none. A dict gives them as "upper", and as "lower"
            the terms that must stay. By default it is the fit's own terms.
        direction: "both", "backward" or "forward".
        criterion: "aic" or "bic".
        test: As for `drop1`. Each move in `steps` then has that test, which plays no part in the
            choice. Like the criterion, it rests on the model's covariance.

    Examples:
        >>> step(lm("hp ~ 1", datasets.load("auto")), "width").formula
        'hp ~ width'
    """
    parts = parts_of(fit, "step()")
    check_choice("direction", direction, ("both", "backward", "forward"))
    check_choice("criterion", criterion, ("aic", "bic"))
    check_test(test)
    if math.isnan(parts.criteria.loglik):
        raise LmkitError(
            "A quasi family has no AIC to choose by, nor has the Tweedie. "
            "Use the F tests of drop1()."
        )
    if not (parts.has("comparisons") and parts.refit.quick):
        raise parts.refusal("its submodels cannot be refitted")
    lower, upper = _scope(parts, scope)
    restricted, parts = parts.criteria.restricted, parts.comparable
    widest = _widened(parts, upper) if direction != "backward" else parts
    penalty = 2.0 if criterion == "aic" else math.log(widest.criteria.rows)
    search = _Search(widest, penalty, _labelled(widest, parts.model.terms.labels))
    moves = search.run(direction, _labelled(widest, lower))
    formula = search.formula(search.terms)
    changes = same_rows(widest, formula) | ({"reml": True} if restricted else {})
    chosen = parts_of(update(widest, formula, changes), "step()")
    path = f" ({', '.join(moves[:12])}{', ...' if len(moves) > 12 else ''})" if moves else ""
    remarks = [
        f"The terms were chosen by {criterion.upper()} in {counted(len(moves), 'step')}{path}, on "
        f"the {widest.state.count:,} rows that are complete for all the candidates. The p-values "
        "take no account of that choice, and are too small."
    ]
    remarks += unfollowed(parts, f"The {criterion.upper()} and the path that chose the terms")
    if parts.has("random"):
        refit = ", by maximum likelihood. The chosen one was then refitted by REML" * restricted
        remarks.append(f"The models were compared with the random terms as they were{refit}.")
    if widest.comparisons.later:
        remarks.append("The terms after the bar were kept as they were. drop1() tests those too.")
    if search.risen:
        remarks.append(
            f"The last step raised the model's own {criterion.upper()}, so as in R the search "
            "stopped there. The model before that step is the better one."
        )
    ranks, values = map(list, zip(*search.path))
    steps = {"move": ["start", *moves], "rank": ranks, criterion: values}
    steps |= search.tests(test) if test else {}
    state = replace(chosen.state, estimate=replace(chosen.state.estimate, steps=steps))
    return chosen.fit_of(replace(state, remarks=(*state.remarks, *remarks), chosen_by="step()"))


def path_of(parts: Parts) -> ReportTable:
    """The moves by which `step` came to a model, with the rank and the criterion after each."""
    if (steps := parts.state.estimate.steps) is None:
        raise parts.refusal("it was not chosen by step()")
    heading = ["Stepwise path", f"Final model: {parts.model.terms.formula.text}"]
    return ReportTable(steps).headed(heading, ["The criterion is on the scale of drop1()."])


def add1(parts: Parts, scope: str, choice: Choice, test: str | None) -> ReportTable:
    """The test of adding each term of a scope whose margins the model has."""
    own, terms = parts.comparisons, parts.model.terms
    check_test(test)
    if not isinstance(scope, str):
        raise LmkitError('scope must be the terms to try, such as ". + a + b" or ".^2".')
    present = {term.members for term in parts.frame.design.terms}
    absent = {label: _members(label) for label in _scope(parts, scope)[1]}
    absent = {label: members for label, members in absent.items() if members not in present}
    labels = [label for label in absent if not any(o < absent[label] for o in absent.values())]
    if not labels:
        raise LmkitError(f"The model has every term of the scope '{scope}'. Name another.")
    if own.kind == "wald" or not choice.plain:
        return _add1_in_larger_fits(parts, labels, choice, test)
    compared(parts, test)  # which refuses, before any fit, a test that the model lacks
    changes, notes = dict[str, Change](), list[str]()
    widest, here = _widened(parts, labels), parts
    search = _Search(widest, 2.0, _labelled(widest, terms.labels))
    if widest.state.count < parts.state.count:
        notes.append(
            f"The tests use the {widest.state.count:,} of the fit's {parts.state.count:,} rows "
            "that are complete for all the candidates."
        )
        warn(LmkitWarning(notes[0]))
        here = search.refitted(search.terms, widest)
    for term in _labelled(widest, labels):
        if search.subsets:
            columns = columns_of(search.terms, search.design.intercept)
            changes[term.label] = search.subsets.gain(columns, term.columns)
            continue
        larger = search.refitted(search.toggled(term), widest)
        if test in SCORES:
            changes[term.label] = score_change(here, larger)
            continue
        small, large = here.comparisons, larger.comparisons
        changes[term.label] = Change(
            large.rank - small.rank, max(small.deviance - large.deviance, 0)
        )
        if larger.state.estimate.converged is False:
            notes.append(
                f"The model with '{term.label}' is separated or did not converge, so its test may "
                "be wrong. Fit it to see why."
            )
            warn(ConvergenceWarning(notes[-1]))
    return additions(parts, compared(here, test), changes, notes)


def _add1_in_larger_fits(
    parts: Parts, labels: Sequence[str], choice: Choice, test: str | None
) -> ReportTable:
    """Each term is judged in the model that has it, by that model's covariance or likelihood."""
    fits, heading = {}, ["Single term additions", model_line(parts)]
    for label in labels:
        fits[label] = parts_of(update(parts, f". ~ . + {label}", {}), parts.verb)
        if fits[label].state.count < parts.state.count:
            raise LmkitError(
                f"'{label}' has missing values in rows of the fit. Refit without those rows."
            )
    if by_likelihoods(parts, choice, test):
        unrestricted = {label: fit.comparable for label, fit in fits.items()}
        return likelihood_table(parts.comparable, unrestricted, heading, refit_note(parts))
    added = {label: _labelled(fit, [label])[0] for label, fit in fits.items()}
    if parts.comparisons.plain_factor:
        compared(parts, test)  # which refuses a score test
        tables = [
            hypothesis_table(fit, {label: coefficients_of(fit, added[label])}, choice, ())
            for label, fit in fits.items()
        ]
        return ReportTable(pd.concat(tables)).headed(heading, tables[0].notes[:2])
    if choice.plain:
        changes = {
            label: deletions(fit.frame.design, own_submodels(fit), [added[label]])[0]
            for label, fit in fits.items()
        }
        return additions(parts, compared(parts, test), changes, ())
    rows, notes = {}, list[str]()
    for label, fit in fits.items():
        tests = WaldTests(fit, choice, test)
        rows[label] = tests.of_term(MEAN, fit.frame.design, added[label])
        notes += [*tests.covariance.notes, *fit.cautions]
    return tests.table(rows, heading, notes)


def _scope(parts: Parts, scope: Any) -> tuple[Sequence[str], Sequence[str]]:
    """The labels of the terms that must stay, and of those that may come in."""
    bounds = (
        dict(scope) if isinstance(scope, Mapping) else {"upper": "." if scope is None else scope}
    )
    if bounds.keys() - {"lower", "upper"} or not all(isinstance(b, str) for b in bounds.values()):
        raise LmkitError('scope must be terms such as "a + b", or a dict of "lower" and "upper".')
    terms, absorbed = parts.model.terms, {node.text for node in absorbed_by(parts.model.terms)}
    columns = tuple(name for name in parts.model.inputs.table.names if name not in absorbed)

    def labels(text: str) -> Sequence[str]:
        change = text if "~" in text else f"~ {text}"
        inputs = parts.model.inputs
        change = spelt_singly(change, inputs.env) if inputs.study.panel else change
        first, *rest = (parsed := parse_formula(change)).parts
        if terms.random and any(
            isinstance(n, Chain) and "|" in n.operators[0] for n in parsed.right.walk()
        ):
            raise LmkitError(
                f"{parts.verb} changes only the fixed terms, so leave the bar out of the scope. "
                "⟦drop1(random=True)⟧ tests the random ones."
            )
        if rest and not (absorbed or terms.others):
            raise LmkitError(_OR)
        if any(
            new not in (Dot(), old)
            for new, old in zip_longest(rest, terms.formula.parts[1:])
            if new
        ):
            raise LmkitError(
                f"{parts.verb} changes only the terms before the bar, so leave '{rest[0].text}' "
                "out of the scope. To change those after it, use update(), and compare by anova()."
            )
        change = f"{parsed.left.text if parsed.left else ''} ~ {first.text}" if rest else change
        if terms.labels or scope is None:
            return expand(updated(terms, change, columns), columns).labels
        whole = expand(f"{parts.model.response.text} ~{change.split('~', 1)[1]}", columns)
        warn(*unnamed_terms(whole, parts.model.inputs.table))
        return whole.labels

    lower = labels(bounds.get("lower", "1"))
    own = {term.members for term in parts.frame.design.terms}
    if absent := [label for label in lower if _members(label) not in own]:
        raise LmkitError(f"The lower scope has {listing(absent)}, which the model lacks. Add it.")
    upper = labels(bounds["upper"]) if "upper" in bounds else ()
    # A label has lost its brackets, and in a formula its bar would start another part.
    if any(parse_formula(f"~ {label}").parts[1:] for label in upper if label not in terms.labels):
        raise LmkitError(_OR)
    return lower, upper


def _widened(parts: Parts, labels: Sequence[str]) -> Parts:
    """The fit with every candidate in it. What it would warn of may not be in the chosen model."""
    model = parts.model
    terms = model.with_terms([*model.terms.labels, *labels])
    if len(terms.terms) == len(model.terms.terms):
        return parts
    formula = terms.formula.text
    subset = same_rows(parts, formula).get("subset", model.inputs.subset)
    return refitted(parts, model_of(replace(model.inputs, formula=formula, subset=subset)))


def _members(label: str) -> frozenset[str]:
    return frozenset(variable.text for variable in expand(f"~ {label}", ()).variables)


def _labelled(parts: Parts, labels: Sequence[str]) -> list[Term]:
    """The fit's terms with these labels, in whatever order a label lists its variables."""
    by_label = {term.label: term for term in parts.frame.design.terms}
    by_members = {term.members: term for term in parts.frame.design.terms}
    return [by_label.get(label) or by_members[_members(label)] for label in labels]


class _Search:
    """A walk among the submodels of the widest model."""

    def __init__(self, widest: Parts, penalty: float, terms: list[Term]) -> None:
        self.widest, self.penalty, self.terms = widest, penalty, terms
        self.risen = False
        self.moved: list[tuple[Term, list[Term]]] = []  # each with the model that has it
        self.path: list[tuple[int, float]] = []
        self.design = design = widest.frame.design
        # With all its margins a submodel has the widest model's own columns, and least squares
        # needs nothing but the small factor. Otherwise R codes it afresh, and it is refitted.
        self.regular = regular = has_margins(design) and has_margins(
            replace(design, terms=tuple(terms))
        )
        found = own_submodels(widest) if widest.comparisons.kind == "squares" and regular else None
        self.subsets = found if isinstance(found, Subsets) else None

    def run(self, direction: str, lower: list[Term]) -> list[str]:
        moves: list[str] = []
        visited, before = {frozenset(self.terms)}, math.inf
        while True:
            drops = [t for t in droppable(self.terms) if t not in lower and direction != "forward"]
            adds = self.addable() if direction != "backward" else []
            criterion, term = self.best_move(drops, adds)
            # A GLM's moves are judged at one dispersion, and the refitted model has its own.
            self.risen = criterion >= before + 1e-7
            if self.risen:
                return moves
            before = criterion
            if term is None or (after := frozenset(self.toggled(term))) in visited:
                return moves
            moves.append(f"{'drop' if term in self.terms else 'add'} {term.label}")
            self.moved.append((term, self.terms if term in self.terms else self.toggled(term)))
            self.terms = self.toggled(term)
            visited.add(after)

    def tests(self, test: str) -> dict[str, list[float]]:
        """What `drop1` says of the term of each move, in the model that has it."""
        columns: dict[str, list[float]] = {"statistic": [math.nan], "p_value": [math.nan]}
        for term, terms in self.moved:
            larger = self.refitted(terms, self.widest)
            larger = larger.refit.released() if larger.refit.released else larger
            table = drop1(larger, Choice(), test, only=term.members)
            for name, values in columns.items():
                values.append(float(table[name].iloc[0]) if len(table) else math.nan)
        return columns

    def addable(self) -> list[Term]:
        absent = [term for term in self.design.terms if term not in self.terms]
        return [
            t
            for t in absent
            if len(t.members) == 1 or not any(o.members < t.members for o in absent)
        ]

    def toggled(self, term: Term) -> list[Term]:
        if term in self.terms:
            return [other for other in self.terms if other is not term]
        return sorted([*self.terms, term], key=lambda each: len(each.members))

    def formula(self, terms: Sequence[Term]) -> str:
        return self.widest.model.with_terms(term.label for term in terms).formula.text

    def best_move(self, drops: list[Term], adds: list[Term]) -> tuple[float, Term | None]:
        """The present criterion, and the term to move. As in R, an aliased one goes first."""
        ranks, criteria = self.neighbours(drops, adds)
        self.path.append((int(ranks[0]), float(criteria[0])))
        if criteria[0] == -np.inf:
            raise FitError("The model fits perfectly, so its AIC is -inf. Start from fewer terms.")
        if idle := [term for term, rank in zip(drops, ranks[1:]) if rank == ranks[0]]:
            return criteria[0], idle[-1]
        criteria[1:][ranks[1:] == ranks[0]] = np.inf
        return criteria[0], [None, *drops, *adds][int(np.nanargmin(criteria))]

    def neighbours(self, drops: list[Term], adds: list[Term]) -> tuple[Array, Array]:
        """The rank and criterion of the present model, and then of each move from it."""
        here = self.widest if self.subsets else self.refitted(self.terms, self.widest)
        estimated = here.refit.released
        here = estimated() if estimated else here
        own = here.comparisons
        if own.criterion is None:
            fits = [here, *(self.refitted(self.toggled(term), here) for term in (*drops, *adds))]
            criteria = [fit.criteria.penalised(self.penalty) for fit in fits]
            return np.array([fit.comparisons.rank for fit in fits]), np.array(criteria)
        if self.subsets:
            fit = self.subsets.fit(columns_of(self.terms, self.design.intercept))
            rank = fit.rank + here.state.rank - here.state.factor.rank
            deviance = own.deviance + fit.unexplained
            changes = [*(fit.loss(t.columns) for t in drops), *(fit.gain(t.columns) for t in adds)]
        elif self.regular and not estimated:
            rank, deviance, submodels = own.rank, own.deviance, own_submodels(self.widest)
            present = columns_of(self.terms, self.design.intercept)
            changes = [
                submodels.gain([at for at in present if at not in t.columns], t.columns)
                for t in (*drops, *adds)
            ]
        else:
            # As in R, a term is dropped by its columns, and the others keep their coding.
            rank = own.rank
            deviance = own.deviance
            dropped = _labelled(here, [t.label for t in drops])
            larger = (self.refitted(self.toggled(term), here).comparisons for term in adds)
            changes = deletions(here.frame.design, own_submodels(here), dropped)
            changes += [Change(each.rank - rank, deviance - each.deviance) for each in larger]
        signs = np.repeat([1, -1], [1 + len(drops), len(adds)])
        df, rise = np.array([(0, 0.0), *changes]).T * signs
        return rank - df, own.criterion(
            np.maximum(deviance + rise, own.least), rank - df, self.penalty
        )

    def refitted(self, terms: Sequence[Term], like: Parts) -> Parts:
        chosen = self.widest.model.with_terms(term.label for term in terms)
        return redesigned(like, build_design(chosen, self.design.variables))
