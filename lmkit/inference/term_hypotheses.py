"""Test each term as a hypothesis Lβ = 0 with degrees of freedom of its own, as lmerTest does.

The hypotheses are those that the three types test in least squares (Kuznetsova, Brockhoff and
Christensen, 2017). Satterthwaite's degrees of freedom depend on the rows of L, and not only on
their span, so the rows are lmerTest's too.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg

from lmkit.arrays import Array, lengths
from lmkit.core.parts import Parts
from lmkit.design.columns import Term, Variable, build_design
from lmkit.design.recoding import translation
from lmkit.errors import listing
from lmkit.formula.contrasts import Coding
from lmkit.inference.choice import Choice
from lmkit.inference.hypotheses import wald_test
from lmkit.inference.sandwich import covariance_of
from lmkit.output.tables import ReportTable


def hypotheses_of(parts: Parts, type: int) -> dict[str, Array]:
    """The L of each term."""
    terms, plain = parts.frame.design.terms, parts.comparisons.plain_factor
    assert plain is not None
    if type == 1 or len(terms) == 1:
        return {
            term.label: _after(parts, plain(), term, terms[at + 1 :])
            for at, term in enumerate(terms)
        }
    hypotheses, recoding = {}, _to_marginal_means(parts) if type == 3 else None
    for term in terms:
        holders = [other for other in terms if _holds(other, term)]
        if type == 2 and holders:
            hypotheses[term.label] = _after(parts, plain(), term, holders)
        elif recoding is not None and (holders or not parts.aliased):
            hypotheses[term.label] = _estimable(parts, recoding[term.columns])
        else:
            hypotheses[term.label] = coefficients_of(parts, term)
    return hypotheses


def origin_notes(parts: Parts, type: int) -> list[str]:
    """Say which terms are tested where a number that they interact with is zero."""
    terms = parts.frame.design.terms
    pairs = ((a, b) for a in terms for b in terms if a.members < b.members and not _holds(b, a))
    if type == 1 or not (labels := list(dict.fromkeys(a.label for a, _ in pairs))):
        return []
    return [
        f"As in lmerTest, the test of {listing(labels)} is at zero of any number that it interacts "
        "with. Centre that number, or use type 1."
    ]


def coefficients_of(parts: Parts, term: Term) -> Array:
    """The hypothesis that a term's own coefficients are zero."""
    return np.eye(parts.frame.design.width)[np.intersect1d(term.columns, parts.state.factor.kept)]


def hypothesis_table(
    parts: Parts, hypotheses: Mapping[str, Array], choice: Choice, heading: Sequence[str]
) -> ReportTable:
    """An F test for each. The sum of squares is that which would give it in least squares."""
    covariance, rows = covariance_of(parts, choice), []
    for matrix in hypotheses.values():
        if not len(matrix):
            rows.append([0, *[np.nan] * 3])
            continue
        test = wald_test(parts.coefficients, covariance, matrix, np.zeros(len(matrix)))
        rows.append([*np.ravel(test.df), test.statistic, test.p_value])
    df, denominators, statistics, p_values = np.reshape(rows, (-1, 4)).T
    squares = statistics * covariance.scale**2
    columns = {"sum_sq": squares * df, "mean_sq": squares, "df": df.astype(int)}
    columns |= {"df_denominator": denominators, "statistic": statistics, "p_value": p_values}
    notes = covariance.notes or ["The denominator degrees of freedom are Satterthwaite's."]
    notes = ["The statistic is F.", *notes, *parts.cautions]
    return ReportTable(columns, list(hypotheses)).headed(heading, notes)


def _holds(term: Term, other: Term) -> bool:
    """As in SAS, a term holds another that has the same numbers and fewer of its factors.

    As in lmerTest, a matrix such as poly() counts among the factors.
    """
    beyond = (each for each in term.variables if each.node.text not in other.members)
    return other.members < term.members and all(v.levels or v.suffixes[1:] for v in beyond)


def _after(parts: Parts, r: Array, term: Term, later: Sequence[Term]) -> Array:
    """The term's rows of Doolittle's factor of X'X, when only the `later` terms follow it."""
    kept = parts.state.factor.kept
    places = np.zeros(r.shape[1], int)
    for number, each in enumerate((term, *later), 1):
        places[each.columns] = number
    order = kept[np.argsort(places[kept], kind="stable")]
    triangle, matrix = linalg.qr(r[:, order], mode="r")[0], np.zeros((len(order), len(places)))
    matrix[:, order] = triangle / triangle.diagonal()[:, None]
    return matrix[places[order] == 1]


def _to_marginal_means(parts: Parts) -> Array | None:
    """Takes the coefficients to those that compare unweighted means with their first level's."""

    def centred(variable: Variable) -> Variable:
        if not variable.levels:
            return variable
        if len(variable.contrasts.suffixes) >= len(variable.levels) - 1:
            variable = replace(variable, contrast="treatment")
        matrix, suffixes = variable.contrasts.matrix, variable.contrasts.suffixes
        return replace(variable, contrast=Coding(matrix - matrix.mean(axis=0), suffixes))

    design = parts.frame.design
    recoded = build_design(parts.model.terms, {k: centred(v) for k, v in design.variables.items()})
    return translation(recoded, design)


def _estimable(parts: Parts, matrix: Array) -> Array:
    """The combinations of some hypotheses that no aliased column bears on."""
    factor = parts.state.factor
    relations = factor.unshifted(factor.null_space())
    sizes = abs(matrix) @ (1 / factor.column_lengths.clip(1e-300))
    misses = matrix @ relations / lengths(relations * factor.column_lengths[:, None]).clip(1e-300)
    if (lost := abs(misses) > 1e-8 * sizes.clip(max=1e200)[:, None].clip(1e-300)).any():
        matrix = linalg.null_space((misses * lost).T, 1e-8).T @ matrix
    return matrix
