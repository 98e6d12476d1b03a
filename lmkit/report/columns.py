"""The check for collinearity between different variables."""

from __future__ import annotations

import itertools

import numpy as np

from lmkit.arrays import Array, lengths
from lmkit.design.blocks import MEAN
from lmkit.design.columns import Design, Term
from lmkit.errors import LmkitError, listing
from lmkit.report.evidence import Evidence, basis_of
from lmkit.report.findings import Finding

_HIGH = 10.0


def collinearity(evidence: Evidence) -> Finding | None:
    """Variance inflation between variables, each with all the terms that are made from it alone.

    That x resembles x², x:z or the intercept is a matter of coding, and no fault in the data.
    """
    parts = evidence.parts
    design, inflation, partners = parts.frame.design, dict[str, float](), dict[str, list[str]]()
    for name, prefix in {MEAN: "", **parts.later}.items():
        own, factor = parts.frame.under(name).design, parts.state.factor_of(name)
        groups, bases = _groups(own, set(parts.frame.memory.kinds)), {}
        if len(groups) < 2:
            continue
        root = _centred(_root(evidence) if name == MEAN else factor.r, own)
        several = len(parts.frame.predicting) > 1  # whose coefficients have prefixes
        aliased = {own.names[at] for at in factor.dropped} if several else set(parts.aliased)
        for terms in groups:
            kept = [at for t in terms for at in t.columns if own.names[at] not in aliased]
            if kept and (basis := basis_of(root[:, kept])).size:
                bases[prefix + terms[0].label] = basis
        if len(bases) > 1:
            found = _inflation(bases)
            inflation, partners = inflation | found[0], partners | found[1]
    if not inflation:
        return None
    worst = max(inflation, key=inflation.__getitem__)
    if inflation[worst] < _HIGH:
        statistic = (
            f"The largest variance inflation factor is {inflation[worst]:.3g}, of '{worst}'."
        )
        return Finding("collinearity", "No strong collinearity", statistic)
    names = [name for name in inflation if inflation[name] >= _HIGH or name in partners[worst]]
    shown = ", ".join(f"{name} {inflation[name]:.3g}" for name in names[:12])
    meaning = (
        "Each is nearly determined by the other columns, so the data cannot tell their effects "
        f"apart. The standard error of '{worst}' is up to {np.sqrt(inflation[worst]):.2g} times "
        "what it would otherwise be. Predictions for rows like these are not harmed."
    )
    advice = "Drop or combine some of them, or test them together."
    advice += " To keep them all, use ridge." if parts.least_squares and not design.absorbs else ""
    statistic = f"Variance inflation factors, where {_HIGH:g} is high: {shown}."
    heading = f"The columns {listing(names, 12)} are collinear"
    return Finding("collinearity", heading, statistic, True, meaning, advice)


def _groups(design: Design, known: set[str]) -> list[list[Term]]:
    """The terms by the table's columns that they read, less those that build on other groups."""
    groups: dict[frozenset[str], list[Term]] = {}
    for term in design.terms:
        names = frozenset(name for v in term.variables for name in v.node.names if name in known)
        groups.setdefault(names or frozenset([term.label]), []).append(term)
    return [terms for names, terms in groups.items() if not any(other < names for other in groups)]


def _root(evidence: Evidence) -> Array:
    """A matrix with the columns' inner products.

    A GLM's own factor is the last resort: strong effects make the weighted columns collinear.
    """
    parts = evidence.parts
    if parts.has("squares") or parts.state.absorbed or (evidence.absence and parts.has("hat")):
        return parts.state.factor.r
    if evidence.absence:
        raise LmkitError(evidence.absence)
    return evidence.sample[1]


def _centred(root: Array, design: Design) -> Array:
    """Take out the constant, which is the intercept or else the sum of a factor's dummies."""
    factors = (t.columns for t in design.terms if len(t.codings) == 1 and t.codings[0])
    if not (columns := range(1) if design.intercept else next(factors, None)):
        return root
    constant = root[:, columns].sum(axis=1)
    constant = constant / lengths(constant)
    return root - np.outer(constant, constant @ root)


def _inflation(bases: dict[str, Array]) -> tuple[dict[str, float], dict[str, list[str]]]:
    """Each group's largest 1/(1 - R²) on the others, and the groups that bring it about."""
    whole = np.hstack(list(bases.values()))
    values, vectors = np.linalg.eigh(whole.T @ whole)
    inverse = vectors / np.maximum(values, 1e-15) @ vectors.T
    ends = itertools.accumulate((basis.shape[1] for basis in bases.values()), initial=0)
    spans = {name: slice(*pair) for name, pair in zip(bases, itertools.pairwise(ends))}
    inflation, partners = {}, {}
    for name, span in spans.items():
        sizes, directions = np.linalg.eigh(inverse[span, span])
        relation = inverse[:, span] @ directions[:, -1] / sizes[-1]
        inflation[name] = float(sizes[-1])
        partners[name] = [other for other, at in spans.items() if lengths(relation[at]) >= 0.2]
    return inflation, partners
