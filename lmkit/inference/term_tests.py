"""Which columns each kind of ANOVA table compares, for each term."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from lmkit.design.columns import Design, Term
from lmkit.inference.subsets import Change, Comparisons


def columns_of(terms: Iterable[Term], intercept: bool) -> list[int]:
    """The columns of a model with these terms."""
    return [0] * intercept + [column for term in terms for column in term.columns]


def droppable(terms: Sequence[Term]) -> list[Term]:
    """The terms that are not marginal to another."""
    interactions = [term for term in terms if len(term.members) > 1]
    return [t for t in terms if not any(t.members < other.members for other in interactions)]


def sequential(design: Design, comparisons: Comparisons) -> dict[str, Change]:
    """Type 1: each term after those before it."""
    return {t.label: comparisons.gain(range(t.first_column), t.columns) for t in design.terms}


def hierarchical(design: Design, comparisons: Comparisons) -> dict[str, Change]:
    """Type 2: each term after all the terms that do not contain it."""
    changes = {}
    for term in design.terms:
        others = (other for other in design.terms if not term.members <= other.members)
        changes[term.label] = comparisons.gain(columns_of(others, design.intercept), term.columns)
    return changes


def last(design: Design, comparisons: Comparisons, terms: Iterable[Term]) -> dict[str, Change]:
    """Each of some terms after all the others: drop1, and under sum contrasts type 3."""
    return {
        term.label: comparisons.gain(
            [*range(term.columns.start), *range(term.columns.stop, design.width)], term.columns
        )
        for term in terms
    }
