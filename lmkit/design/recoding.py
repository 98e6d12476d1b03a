"""Other designs of the same variables, and how their columns follow from a fitted one's."""

from __future__ import annotations

import functools
import itertools
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg, sparse

from lmkit.arrays import Array
from lmkit.design.columns import Design, Term, Variable, build_design
from lmkit.formula.contrasts import Coding
from lmkit.formula.terms import Terms


def with_sum_contrasts(terms: Terms, design: Design) -> Design:
    """The same terms with every factor's effects summing to zero.

    Contrasts that span less than a full set make another model, so they are only centred.
    """

    def recoded(variable: Variable) -> Variable:
        if variable.fixed:
            return variable
        if not variable.levels or len(variable.contrasts.suffixes) >= len(variable.levels) - 1:
            return replace(variable, contrast="sum")
        own = variable.contrasts
        centred = own.matrix - own.matrix.mean(axis=0)
        return replace(variable, contrast=Coding(centred, own.suffixes))

    return build_design(terms, {text: recoded(v) for text, v in design.variables.items()})


def with_intercept(design: Design) -> Design:
    """The same columns after an intercept."""
    if design.intercept:
        return design
    return Design(True, tuple(replace(t, first_column=t.first_column + 1) for t in design.terms))


def has_margins(design: Design) -> bool:
    """Whether each term is there without each of its factors, so that all take contrasts."""
    present = {term.members for term in design.terms}
    if design.constant:
        present.add(frozenset())
    return all(
        term.members - {variable.node.text} in present
        for term in design.terms
        for variable in term.variables
        if variable.levels
    )


def same_span(one: Design, other: Design) -> bool:
    """Whether two designs of the same variables make the same model."""
    return translation(one, other) is not None and translation(other, one) is not None


def translation(source: Design, target: Design) -> Array | None:
    """T such that the target's model matrix is the source's times T on any data, if there is one.

    Both are written in one basis: products of numeric columns and of treatment dummies.
    """
    basis: dict[frozenset[Any], int] = {frozenset(): 0}
    entries = [_in_basis(design, basis) for design in (source, target)]
    known, wanted = (
        sparse.coo_array((values, (rows, columns)), (len(basis), design.width)).toarray()
        for design, (rows, columns, values) in zip((source, target), entries)
    )
    known, wanted = known[int(source.absorbs) :], wanted[int(source.absorbs) :]  # the constant
    if not known.size:
        return None if wanted.any() else np.zeros((source.width, target.width))
    solution = linalg.lstsq(known, wanted, cond=1e-10, lapack_driver="gelsy")[0]
    # The true entries are simple fractions. Dust would mix columns of very different sizes.
    solution[abs(solution) < 1e-11 * abs(solution).max(axis=0, initial=0.0)] = 0.0
    return solution if np.allclose(known @ solution, wanted, rtol=0, atol=1e-9) else None


def _in_basis(design: Design, basis: dict[frozenset[Any], int]) -> list[Array]:
    """The rows, columns and values of a design's entries in the basis, which grows as needed."""
    count = int(design.intercept)
    entries = [(np.zeros(count, int), np.zeros(count, int), np.ones(count))]
    for term in design.terms:
        keys, matrix = _expanded(term)
        rows = np.array([basis.setdefault(key, len(basis)) for key in keys])
        entries.append((rows[matrix.row], matrix.col + term.first_column, matrix.data))
    return [np.concatenate(part) for part in zip(*entries)]


def _expanded(term: Term) -> tuple[list[frozenset[Any]], Any]:
    parts, matrices = [], []
    for variable, coding in zip(term.variables, term.codings):
        text = variable.node.text
        if coding:  # f(level) = f(first) + Σ (f(l) - f(first))·[level is l]
            matrices.append(np.vstack([coding.matrix[:1], coding.matrix[1:] - coding.matrix[0]]))
            parts.append([None, *((text, level) for level in variable.levels[1:])])
        else:
            matrices.append(np.eye(len(variable.suffixes)))
            parts.append([(text, str(at)) for at in range(len(variable.suffixes))])
    keys = [frozenset(filter(None, each)) for each in itertools.product(*reversed(parts))]
    factors = map(sparse.coo_array, matrices)
    return keys, functools.reduce(lambda first, later: sparse.kron(later, first), factors).tocoo()
