"""anova(): the tests between nested models."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from lmkit.calls import public
from lmkit.core.parts import Parts, parts_of
from lmkit.design.columns import Design, Term
from lmkit.design.recoding import same_span, translation
from lmkit.errors import LmkitError, LmkitWarning, warn
from lmkit.fitting.least_squares.subsets import Change, Subsets
from lmkit.inference import random_terms, tails
from lmkit.inference.anova import columns_of, term_table
from lmkit.inference.choice import Choice, chosen
from lmkit.inference.named_tests import (
    RATIOS,
    SCORES,
    WORDS,
    check_test,
    compared,
    likelihood_of,
    model_line,
    no_f_test,
    notes_of,
    own_submodels,
    pooled_tests,
)
from lmkit.inference.nesting import check_comparable, is_limit, is_nested
from lmkit.inference.wald_terms import Wald, WaldTests, needs_model, same_beside_terms
from lmkit.output.tables import ReportTable


@public
def anova(
    *fits: Any,
    test: str | None = None,
    vcov: str | None = None,
    cluster: Any = None,
    lags: int | None = None,
) -> ReportTable:
    """Compare nested models of the same rows, testing each against the one before it.

    The dispersion is that of the largest. Given one model, this is its `anova()`.

    Args:
        test: "Chisq" or "LRT", "F", or "Rao", as in R. By default, the model's own.
        vcov: With `cluster` and `lags`, the covariance, which by default is the largest fit's.
            Under a sandwich each pair gets Wald's test in the larger of the two.

    Examples:
        >>> auto = datasets.load("auto")
        >>> anova(lm("hp ~ width", auto), lm("hp ~ width + fuel", auto))["df"].tolist()
        [nan, 1.0]
    """
    if not fits:
        raise LmkitError("anova() compares fitted models: anova(small, large).")
    check_test(test)
    models = [parts_of(fit, "anova()") for fit in fits]
    choice = chosen(max(reversed(models), key=_size), vcov, cluster, lags)
    if len(models) == 1:
        return term_table(models[0], choice, None, test)
    return _by_fits(models, test) if choice.plain else _by_sandwich(models, choice, test)


def _size(parts: Parts) -> float:
    return parts.comparisons.rank


def _heading(title: str, models: Sequence[Parts]) -> list[str]:
    return [title, *(model_line(parts, f" {number}") for number, parts in enumerate(models, 1))]


def _by_sandwich(models: Sequence[Parts], choice: Choice, test: str | None) -> ReportTable:
    """As lmtest's waldtest."""
    if any(parts.has("random") for parts in models):
        raise LmkitError("Mixed models are compared by their likelihoods. Leave out ⟦vcov⟧.")
    rows, notes = {1: Wald(math.nan)}, list[str]()
    for number, pair in enumerate(itertools.pairwise(models), 2):
        check_comparable(*pair, f"Models {number - 1} and {number}")
        if is_limit(*pair) or is_limit(*pair[::-1]):
            raise needs_model("The test of a Poisson against a negative binomial", "Test terms")
        small, large = sorted(pair, key=_size)
        tests = WaldTests(large, choice, test)
        rows[number] = tests.of_model(small)
        if not is_nested(small, large):
            raise LmkitError(
                f"Models {number - 1} and {number} are not nested, as a term has other values in "
                "each. Fit them to the same table."
            )
        notes += [*tests.covariance.notes, *large.cautions]
    table = tests.table(rows, _heading(WORDS["wald"][0], models), notes)
    table["df"] *= np.sign(np.diff([_size(parts) for parts in models], prepend=np.nan))
    table.insert(0, "df_residual", [parts.comparisons.df_residual for parts in models])
    return table


def _by_fits(models: Sequence[Parts], test: str | None) -> ReportTable:
    """By their deviances or likelihoods; or failing those, by Wald's test in the largest."""
    mixed, notes = any(parts.has("random") for parts in models), []
    if any(parts.has("random") and parts.criteria.restricted for parts in models):
        models = [parts.comparable for parts in models]
        notes.append("The fits by REML were refitted by maximum likelihood.")
    each, pairs = [parts.comparisons for parts in models], list(itertools.pairwise(models))
    ranks = [parts.criteria.parameters if mixed else c.rank for parts, c in zip(models, each)]
    # With a penalty, more coefficients may spend fewer df.
    size = {p: p.state.rank if p.has("smooths") else rank for p, rank in zip(models, ranks)}
    unnested = []
    edges = np.array([False, *(is_limit(a, b) or is_limit(b, a) for a, b in pairs)])
    if test not in (None, *RATIOS) and edges.any():
        raise LmkitError(
            "A Poisson and a negative binomial fit are compared by their likelihoods. Leave out "
            "⟦test⟧, or use overdispersion() on a Poisson glm."
        )
    for number, pair in enumerate(pairs, 2):
        check_comparable(*pair, f"Models {number - 1} and {number}")
        first, second = sorted(pair, key=size.__getitem__)
        if not is_nested(*((second, first) if is_limit(second, first) else (first, second))):
            unnested.append(
                f"Models {number - 1} and {number} are not nested, so the test between them does "
                "not hold. Compare their aic instead."
            )
    warn(*map(LmkitWarning, unnested))
    notes += unnested
    if len({parts.model.terms.random for parts in models}) > 1:
        notes.append(random_terms.BOUNDARY)
    largest = max(models, key=size.__getitem__)
    theta = (largest.has("criteria") and largest.criteria.theta) or bool(edges.any())
    # Deviances under different θ have different origins, so the test is between likelihoods.
    likelihoods = bool(
        theta or mixed or (largest.comparisons.kind == "wald" and likelihood_of(largest))
    )
    if likelihoods and test == "F":
        raise no_f_test("These fits are compared by their likelihoods, and have")
    own = compared(largest, None if likelihoods and test in RATIOS else test)
    if test in SCORES:
        theta, likelihoods = False, False
        misfits = -np.cumsum([0.0, *(_rao(*pair) for pair in itertools.pairwise(models))])
    elif likelihoods:
        own = replace(own, kind="deviance")
        own = replace(own, f_test=False, dispersion=1.0, deviance=math.nan) if mixed else own
        misfits = np.array([-2 * parts.criteria.loglik for parts in models])
    elif own.kind == "wald":
        misfits = np.array([_wald_distance(largest, parts) for parts in models])
    else:
        misfits = np.array([c.deviance for c in each])
    sizes = [parts.criteria.parameters for parts in models] if theta else ranks
    df = np.append(np.nan, np.diff(sizes))
    change = np.append(np.nan, -np.diff(misfits))
    gain = change * np.sign(df)
    # A θ that has no finite estimate stops short of the Poisson's likelihood.
    gain = np.where(
        gain >= np.where(edges, -1e-5, -1e-9) * abs(misfits), np.maximum(gain, 0.0), np.nan
    )
    # On almost no df, any fall in the deviance at all would look significant.
    if (slight := (abs(df) > 0) & (abs(df) < 0.1)).any():
        gain[slight] = np.nan
        notes.append("Models that differ by under 0.1 df are as good as the same, and get no test.")
    title, change_name, left = WORDS[own.kind]
    columns: dict[str, Any] = {}
    if theta:
        columns["theta"] = [parts.criteria.theta or math.inf for parts in models]
    columns |= {"loglik": misfits / -2} if likelihoods else {}
    if mixed:
        columns["aic"] = [parts.criteria.penalised(2.0) for parts in models]
        columns["bic"] = [p.criteria.penalised(math.log(p.criteria.rows)) for p in models]
    else:
        columns["df_residual"] = [c.df_residual for c in each]
    columns |= {} if math.isnan(own.deviance) else {left: [c.deviance for c in each]}
    columns |= {"df": df} | ({change_name: change} if change_name else {})
    columns |= pooled_tests(largest, own, abs(df), gain)
    if edges.any():
        # Half of the time θ is infinite, and then it spends no df (Self and Liang, 1987).
        fewer = np.where(abs(df) > 1, tails.chi_squared_tail(gain, abs(df) - 1), 0.0)
        columns["p_value"] = np.where(edges, (columns["p_value"] + fewer) / 2, columns["p_value"])
        notes.append(
            "The Poisson is at the boundary, where theta is infinite, so the p-value is "
            + ("halved." if (abs(df[edges]) == 1).all() else "the mean of those for df and df - 1.")
        )
    heading = _heading(title, models)
    if chosen(largest).plain and not all(chosen(parts).plain for parts in models):
        notes.append("The tests use the model's covariance, as the largest fit has no other.")
    notes = [*notes_of(largest, own, *(() if likelihoods else own.notes)), *notes]
    return ReportTable(columns, range(1, len(models) + 1)).headed(heading, notes)


def _wald_distance(large: Parts, small: Parts) -> float:
    """Wald's statistic, under the large model's covariance, that the small one is true."""
    design = small.frame.design
    found = large.comparisons.submodels(design)
    if not (isinstance(found, Subsets) and same_beside_terms(small, large)):
        raise LmkitError(
            f"Fits by {large.state.name} are compared by Wald's test, so the largest must have "
            "every term of the others, and the same offset and absorbed effects. Add those to it, "
            "and write a factor that is to be tested as an ordinary term."
        )
    return found.fit(range(design.width)).unexplained


def _rao(first: Parts, second: Parts) -> float:
    """The score statistic between two models, which is negative if the second is the smaller."""
    if first.comparisons.rank > second.comparisons.rank:
        return -score_change(second, first)[1]
    return score_change(first, second)[1]


def score_change(first: Parts, second: Parts) -> Change:
    """Rao's test of a model against a larger one."""
    small, large = first.frame, second.frame
    base, start = _columns_among(small.design, large.design), large.design.width
    for name in second.later:
        # A later part's intercept is always kept, and has no number among the columns.
        design = large.under(name).design
        lead, found = int(design.intercept), _columns_among(small.under(name).design, design)
        if base is None or found is None or found[:lead] != [0] * lead:
            base = None
            break
        base += [start + at - lead for at in found[lead:]]
        start += design.width - lead
    same = all(same_span(small.under(n).design, small.design) for n in second.model.tied)
    if base is None or not (same and same_beside_terms(first, second)):
        raise LmkitError(
            "For a score test the larger model must have every column of the smaller, and the "
            "same offsets and absorbed effects. Add those to it, or leave out ⟦test⟧."
        )
    return own_submodels(second, "score").gain(base, sorted({*range(start)} - {*base}))


def _columns_among(small: Design, large: Design) -> list[int] | None:
    """The columns of one design that span another, if whole terms do.

    The smaller's own columns may be coded otherwise or be aliased, as the cells of a:b are beside
    an intercept.
    """
    members = {term.members for term in small.terms}
    intercept = large.intercept and translation(small, Design(True, ())) is not None
    shared = [
        term
        for term in large.terms
        if term.members in members or translation(small, _design([term], False)) is not None
    ]
    same = same_span(replace(_design(shared, intercept), absorbs=large.absorbs), small)
    return columns_of(shared, intercept) if same else None


def _design(terms: Sequence[Term], intercept: bool) -> Design:
    """Some terms on their own, coded as they were."""
    starts = itertools.accumulate((len(term.columns) for term in terms), initial=int(intercept))
    return Design(intercept, tuple(replace(t, first_column=at) for t, at in zip(terms, starts)))
