"""Simpler random terms: the tests of lmerTest's ranova, and remedies for a singular fit."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from lmkit.core.parts import Parts
from lmkit.design.binding import BoundFormula, contrasts_for
from lmkit.design.columns import Design
from lmkit.design.random_columns import Component
from lmkit.design.random_terms import RANDOM
from lmkit.design.recoding import translation
from lmkit.errors import ConvergenceWarning, LmkitWarning, listing, warn
from lmkit.formula.parsing.parser import parse_formula
from lmkit.formula.terms import RandomTerm, Terms
from lmkit.inference import tails
from lmkit.inference.refitting import refitted, same_rows
from lmkit.output.tables import ReportTable
from lmkit.streaming.survey import model_of


def _spelt(term: RandomTerm, columns: Terms, labels: Sequence[str], intercept: bool) -> list[str]:
    """The term with only some of its columns, or nothing if that leaves none."""
    texts = [columns.spellings[label] for label in labels]
    texts = texts if intercept and texts else ["1" if intercept else "0", *texts]
    node = parse_formula(f"~ {' + '.join(texts)}").right
    several = labels[1 - intercept :] or (labels and not term.correlated)
    return [RandomTerm(node, term.grouping, term.correlated or not several).text] * (texts != ["0"])


def _with(model: BoundFormula, term: RandomTerm, others: Sequence[str]) -> tuple[str, bool]:
    """The formula with other terms in place of one, and whether it still has any."""
    random = [
        text for each in model.terms.random for text in (others if each == term else [each.text])
    ]
    return " + ".join([model.terms.spelt_with(model.terms.labels), *dict.fromkeys(random)]), bool(
        random
    )


def _columns(model: BoundFormula, term: RandomTerm) -> Terms:
    return model.terms.others[f"{RANDOM} {model.terms.random.index(term)}"]


def _design(model: BoundFormula, term: RandomTerm) -> Design:
    return model.frame.designs[f"{RANDOM} {model.terms.random.index(term)}"].layout.design


def _droppable(columns: Terms) -> list[str]:
    pairs = zip(columns.labels, columns.terms)
    return [label for label, own in pairs if not any({*own} < {*other} for other in columns.terms)]


def _reductions(model: BoundFormula) -> Iterator[tuple[str, RandomTerm, list[str]]]:
    """Each way to simplify a term: lmerTest's name for it, the term, and what takes its place."""
    for term in model.terms.random:
        columns, whole = _columns(model, term), term._replace(correlated=True)
        # Without its intercept, a factor would get another column in its place.
        factors = any(each.levels for each in _design(model, term).variables.values())
        if columns.intercept and not ((columns.labels and term.correlated) or factors):
            yield (
                _spelt(whole, columns, (), True)[0],
                term,
                _spelt(term, columns, columns.labels, False),
            )
        for label in _droppable(columns) if term.correlated else columns.labels:
            rest = [each for each in columns.labels if each != label]
            name = term.text if term.correlated else _spelt(whole, columns, [label], False)[0]
            # A last slope gives way to an intercept, unless the grouping has another term.
            alone = sum(each.grouping == term.grouping for each in model.terms.random) == 1
            yield (
                f"{label} in {name}",
                term,
                _spelt(term, columns, rest, columns.intercept or (alone and not rest)),
            )


def drop_random(parts: Parts) -> ReportTable:
    """The likelihood-ratio test of each, by REML if the fit is."""
    parts.frame.require_rows()
    parts.frame.verify()
    model, whole, rows = parts.model, parts.criteria, {}
    for name, term, others in _reductions(model):
        formula, mixed = _with(model, term, others)
        if not mixed:
            count = sum(len(c.columns) * (len(c.columns) + 1) // 2 for c in parts.random.components)
            rows[name] = whole.parameters - count, parts.random.without() / -2
            continue
        changes = {"contrasts": contrasts_for(model, formula), **same_rows(parts, formula)}
        fit = refitted(parts, model_of(replace(model.inputs, formula=formula, **changes)))
        if not fit.state.estimate.converged:
            problem = f"The model without '{name}' did not converge, so its test may be wrong"
            warn(ConvergenceWarning(f"{problem}. Raise ⟦max_iter⟧."))
        rows[name] = fit.criteria.parameters, fit.criteria.loglik
    parameters, logliks = map(np.array, zip(*rows.values()))
    df, statistics = whole.parameters - parameters, 2 * (whole.loglik - logliks)
    statistics = np.where(df > 0, statistics.clip(0), statistics)
    columns = {"df": df, "loglik": logliks, "aic": 2 * (parameters - logliks)}
    columns |= {"statistic": statistics, "p_value": tails.chi_squared_tail(statistics, df)}
    heading = ["Single deletions of random terms", f"Model: {model.terms.formula.text}"]
    heading.append(f"AIC with every term: {whole.penalised(2.0):.2f}")
    notes = [f"The statistic is chi-squared ({'restricted ' * whole.restricted}likelihood ratio)."]
    return ReportTable(columns, list(rows)).headed(heading, [*notes, BOUNDARY, *parts.cautions])


BOUNDARY = (
    "A variance of zero is on the boundary, so the p-value of a random term is too large: about "
    "twice, for one variance."
)


def singular(parts: Parts, component: Component, rank: int) -> LmkitWarning:
    """The warning for a component whose covariance has only this rank."""
    model, term, names = parts.model, component.term, parts.random.names(component)
    columns = _columns(model, term)
    labels, intercept = list(columns.labels), columns.intercept
    if rank:
        finding = (
            "a correlation is exactly 1 or -1"
            if len(names) == 2
            else (f"its {len(names)} effects vary in only {rank} direction{'s' * (rank > 1)}")
        )
        labels.remove(_droppable(columns)[-1])
        intercept = intercept or not labels
    elif term.correlated or names[0] not in (*labels, "(Intercept)"):
        finding = f"the variance of {listing(names)} is zero"
        labels, intercept = [], intercept and not term.correlated
    else:
        finding = f"the variance of {listing(names)} is zero"
        labels = [label for label in labels if label != names[0]]
        intercept = intercept and names[0] != "(Intercept)"
    formula, mixed = _with(model, term, _spelt(term, columns, labels, intercept))
    fitter = "" if mixed else f" by {'glm' if parts.predictor.family else 'lm'}"
    return LmkitWarning(
        f"The fit is singular: in '{term.text}', {finding}. The data show no need of so much. "
        f'A simpler model is "{formula}"{fitter}.'
    )


def nested(small: Parts, large: Parts) -> bool:
    """Whether the large model's random terms can make every covariance that the small one's can."""

    def holds(outer: RandomTerm, inner: RandomTerm) -> bool:
        wide, narrow = _design(large.model, outer), _design(small.model, inner)
        coarse, fine = (
            {name for node in t.grouping for name in node.names} for t in (outer, inner)
        )
        if coarse != fine:  # (1 | g:f) is a case of (f | g), and of (0 + f || g)
            cells = (
                t for t in wide.terms if all(t.codings) and (outer.correlated or not wide.intercept)
            )
            beyond = [{name for v in term.variables for name in v.node.names} for term in cells]
            return coarse < fine and fine - coarse in beyond and not narrow.terms
        if outer.correlated:
            return translation(wide, narrow) is not None
        return {*narrow.names} <= {*wide.names} and not (inner.correlated and narrow.width > 1)

    def covered(inner: RandomTerm) -> bool:
        same = [each for each in large.model.terms.random if each.grouping == inner.grouping]
        if not inner.correlated and len(same) > 1:  # (x || g) is (1 | g) + (0 + x | g)
            names = (g.names for g in large.random.groupings if g.groups.nodes == inner.grouping)
            return {*_design(small.model, inner).names} <= {*next(names)}
        return any(holds(outer, inner) for outer in large.model.terms.random)

    return all(map(covered, small.model.terms.random))
