"""Analyses of variance and of deviance: of a model's terms, and between nested models.

Each test takes the fall D in the deviance that df columns bring. It is F = D/(df·φ) where the
dispersion φ is estimated, and otherwise χ² = D/φ. Types 2 and 3 are those of Fox's car.
"""

from __future__ import annotations

import itertools
import math
import operator
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from lmkit.arrays import Array, lengths
from lmkit.calls import public
from lmkit.core.parts import Comparisons, LaterTerm, Parts, parts_of
from lmkit.design.blocks import MEAN, Block
from lmkit.design.columns import Design, Term, build_design
from lmkit.design.recoding import has_margins, same_span, translation, with_sum_contrasts
from lmkit.errors import ConvergenceWarning, DataError, LmkitError, LmkitWarning, check_choice, warn
from lmkit.fitting.least_squares.backends import Backend, Weighted
from lmkit.fitting.least_squares.subsets import Change, Submodels, Subsets
from lmkit.inference import random_terms, tails
from lmkit.inference.refitting import redesigned
from lmkit.inference.sandwich import Choice
from lmkit.inference.scales import law_of
from lmkit.inference.term_hypotheses import (
    coefficients_of,
    hypotheses_of,
    hypothesis_table,
    origin_notes,
)
from lmkit.output import numbers
from lmkit.output.tables import ReportTable

Tested = TypeVar("Tested", bound=Term | LaterTerm)
_TYPES = {
    1: "each term after those before it",
    2: "each term after all those that do not contain it",
    3: "each term after all the others, with effects that sum to zero",
}
_OWN = Choice()
# For each kind of comparison: the title, and the names of a change and of what is left.
_WORDS = {
    "squares": ("Analysis of variance", "sum_sq", "rss"),
    "deviance": ("Analysis of deviance", "deviance", "residual_deviance"),
    "wald": ("Wald tests", "", ""),
    "score": ("Score tests", "", ""),
}


def columns_of(terms: Iterable[Term | LaterTerm], intercept: bool) -> list[int]:
    """The columns of a model with these terms."""
    return [0] * intercept + [column for term in terms for column in term.columns]


def droppable(terms: Sequence[Tested]) -> list[Tested]:
    """The terms that are not marginal to another."""
    interactions = [term for term in terms if len(term.members) > 1]
    return [t for t in terms if not any(t.members < other.members for other in interactions)]


def deletions(
    design: Design,
    submodels: Submodels,
    terms: Iterable[Term | LaterTerm],
    later: Sequence[LaterTerm] = (),
) -> list[Change]:
    """What each of some terms adds to all the others."""
    width = later[-1].columns.stop if later else design.width
    rest = ([*range(t.columns.start), *range(t.columns.stop, width)] for t in terms)
    return [submodels.gain(others, term.columns) for others, term in zip(rest, terms)]


def compared(parts: Parts, test: str | None) -> Comparisons:
    """The model's own comparisons; or under "score" Rao's, which are always chi-squared."""
    own = parts.comparisons
    if test is None:
        return own
    if test != "score":
        raise LmkitError(
            f"⟦test⟧ must be 'score', for Rao's test, not {test!r}. Leave it out for the model's "
            "own test: F where a dispersion is estimated, and otherwise the likelihood ratio, "
            "which R calls 'Chisq' or 'LRT'."
        )
    # A quadratic likelihood's score statistic is the fall in its sum of squares.
    if (scored := own.submodels if own.kind == "squares" else own.scored) is None:
        raise LmkitError(
            f"This fit by {parts.state.name} has no score test, which needs a likelihood with no "
            "penalty, as lm has, or glm without ⟦firth=True⟧. Leave out ⟦test⟧."
        )
    return replace(
        own, submodels=scored, kind="score", f_test=False, criterion=None, deviance=math.nan
    )


def own_submodels(parts: Parts, test: str | None = None) -> Submodels:
    """The submodels of the design that was fitted."""
    found = compared(parts, test).submodels(parts.frame.design)
    assert found is not None
    return found


def term_table(
    parts: Parts, type: int | None = None, test: str | None = None, choice: Choice = _OWN
) -> ReportTable:
    """The analysis of one model, with a row for each term."""
    check_choice("type", type := parts.comparisons.usual_type if type is None else type, _TYPES)
    design, own, submodels = parts.frame.design, compared(parts, test), None
    if own.plain_factor:
        heading = [f"Analysis of variance, type {type}: {_TYPES[type]}", _formula(parts)]
        table = hypothesis_table(parts, hypotheses_of(parts, type), choice, heading)
        return table.headed(heading, [*table.notes, *origin_notes(parts, type)])
    designs = {name: each.layout.design for name, each in parts.frame.predicting.items()}
    # Contrasts matter only where a factor interacts, or stands in for the intercept.
    if type == 3 and any(
        len(t.codings) > d.constant and any(t.codings) for d in designs.values() for t in d.terms
    ):
        fitted, design = designs.pop(MEAN), with_sum_contrasts(parts.model.terms, design)
        # Without some margins, R's rule lets the contrasts change the model itself.
        if has_margins(design) or same_span(fitted, design):
            submodels = own.submodels(design)
        if submodels is None:
            others = parts.model.terms.others
            later = {name: with_sum_contrasts(others[name], d) for name, d in designs.items()}
            other = redesigned(parts, design, **later)
            own, submodels = compared(other, test), own_submodels(other, test)
    submodels = submodels or own_submodels(parts, test)
    terms: list[Term | LaterTerm] = [*design.terms, *own.later]
    if type == 1:
        changes = [submodels.gain(range(term.columns.start), term.columns) for term in terms]
    elif type == 2:
        rest = ([o for o in terms if not term.members <= o.members] for term in terms)
        changes = [
            submodels.gain(columns_of(o, design.intercept), t.columns) for o, t in zip(rest, terms)
        ]
    else:
        changes = deletions(design, submodels, terms, own.later)
    # As in R, a term that is wholly aliased has no row in a sequential analysis of variance.
    shown = [
        (t.label, *c) for t, c in zip(terms, changes) if c.df or (type, own.kind) != (1, "squares")
    ]
    labels, df, fall = [row[0] for row in shown], *_as_columns([row[1:] for row in shown])
    heading = [f"{_WORDS[own.kind][0]}, type {type}: {_TYPES[type]}", _formula(parts)]
    columns, tests = {"df": df}, _tests(own, df, fall, own.dispersion)
    if own.kind == "squares":
        df, fall = np.append(df, own.df_residual), np.append(fall, own.deviance)
        columns, labels = {"df": df, "sum_sq": fall, "mean_sq": fall / df}, [*labels, "Residuals"]
        tests = {name: np.append(values, np.nan) for name, values in tests.items()}
    elif own.kind == "deviance":
        columns["deviance"], line = fall, ("Residual", own.deviance, own.df_residual)
        if type == 1 and own.null_deviance:
            after = [np.cumsum(np.append(each, 0)[::-1])[::-1] for each in (df, fall)]
            columns["df_residual"] = own.df_residual + after[0][1:]
            columns["residual_deviance"] = own.deviance + after[1][1:]
            first = own.deviance + after[1][0] if design.absorbs else own.null_deviance()
            name = "The absorbed effects' residual" if design.absorbs else "Null"
            line = name, first, own.df_residual + after[0][0]
        heading.append(f"{line[0]} deviance: {numbers.number(line[1], 6)} on {line[2]} df")
    notes = _notes(parts, own, *own.notes)
    if type == 3 and parts.aliased:
        notes.append("With aliased columns, type 3 tests lose some or all of their df. Use type 2.")
    return ReportTable(columns | tests, labels).headed(heading, notes)


def drop1(
    parts: Parts, test: str | None = None, theta: str = "fixed", choice: Choice = _OWN
) -> ReportTable:
    """The test of leaving out each term that no other contains."""
    check_choice("theta", theta, ("fixed", "estimated"))
    own, design = compared(parts, test), parts.frame.design
    if own.plain_factor and theta == "fixed":
        hypotheses = {term.label: coefficients_of(parts, term) for term in droppable(design.terms)}
        heading = ["Single term deletions", _formula(parts)]
        return hypothesis_table(parts, hypotheses, choice, heading)
    # With a law or random effects, θ is one more parameter, and every submodel estimates it.
    if theta == "estimated" and not (
        (law_of(parts) or parts.frame.random) and parts.criteria.theta
    ):
        return _drop1_with_theta(parts, droppable(design.terms), test)
    terms: list[Term | LaterTerm] = [*droppable(design.terms), *droppable(own.later)]
    df, rise = _as_columns(deletions(design, own_submodels(parts, test), terms, own.later))
    columns, heading = {"df": df}, ["Single term deletions", _formula(parts)]
    dispersion = own.dispersion
    if own.criterion:
        # R's drop1 takes the dispersion from the deviance, where its anova takes Pearson's.
        dispersion = np.divide(own.deviance, own.df_residual) if own.f_test else dispersion
        _, change, left = _WORDS[own.kind]
        columns |= {change: rise, left: own.deviance + rise}
        columns["aic"] = own.criterion(own.deviance + rise, own.rank - df, 2.0)
        if math.isfinite(whole := own.criterion(np.array(own.deviance), np.array(own.rank), 2.0)):
            heading.append(f"AIC with every term, on the scale of this table: {whole:.2f}")
    table = ReportTable(columns | _tests(own, df, rise, dispersion), [term.label for term in terms])
    return table.headed(heading, _notes(parts, own, *own.notes))


def _drop1_with_theta(parts: Parts, terms: Sequence[Term], test: str | None) -> ReportTable:
    """As MASS's dropterm: each smaller negative binomial model has its own θ."""
    if test or not (parts.has("refit") and parts.refit.released):
        raise LmkitError(
            '⟦theta="estimated"⟧ is for the likelihood-ratio tests of a negative binomial glm '
            "whose theta was estimated. Leave it out."
        )
    design, fits = parts.frame.design, []
    for term in terms:
        others = parts.model.with_terms(t.label for t in design.terms if t is not term)
        release = redesigned(parts, build_design(others, design.variables)).refit.released
        assert release is not None
        fits.append(release())
        if not fits[-1].state.estimate.converged:
            problem = f"The model without '{term.label}' did not converge"
            warn(ConvergenceWarning(f"{problem}, so its test may be wrong. Raise ⟦max_iter⟧."))
    whole, each = parts.criteria, [fit.criteria for fit in fits]
    df, rise = _as_columns(
        [(whole.parameters - c.parameters, max(2 * (whole.loglik - c.loglik), 0.0)) for c in each]
    )
    columns = {"df": df, "theta": [c.theta for c in each], "aic": [c.penalised(2.0) for c in each]}
    heading = ["Single term deletions", _formula(parts)]
    heading.append(f"AIC with every term: {whole.penalised(2.0):.2f}")
    table = ReportTable(
        columns | _tests(parts.comparisons, df, rise, 1.0), [t.label for t in terms]
    )
    return table.headed(heading, _notes(parts, parts.comparisons, "Each model has its own theta."))


def additions(
    parts: Parts, own: Comparisons, changes: Mapping[str, Change], notes: Sequence[str]
) -> ReportTable:
    """The table of `add1`. As in R, an F test takes the dispersion from the larger deviance."""
    df, fall = _as_columns(list(changes.values()))
    columns, heading = {"df": df}, ["Single term additions", _formula(parts)]
    dispersion: Any = own.dispersion
    if own.criterion:
        (_, change, name), left = _WORDS[own.kind], np.maximum(own.deviance - fall, own.least)
        dispersion = left / (own.df_residual - df) if own.f_test else dispersion
        columns |= {change: fall, name: left, "aic": own.criterion(left, own.rank + df, 2.0)}
        if math.isfinite(now := own.criterion(np.array(own.deviance), np.array(own.rank), 2.0)):
            heading.append(f"AIC with none of them, on the scale of this table: {now:.2f}")
    larger = replace(own, df_residual=own.df_residual - df)  # type: ignore[arg-type]
    table = ReportTable(columns | _tests(larger, df, fall, dispersion), list(changes))
    return table.headed(heading, _notes(parts, own, *own.notes, *notes))


@public
def anova(*fits: Any, test: str | None = None) -> ReportTable:
    """Compare nested models of the same rows, testing each against the one before it.

    The dispersion is that of the largest. Given one model, this is its `anova()`. With
    `test="score"` the tests are Rao's.

    Examples:
        >>> auto = datasets.load("auto")
        >>> anova(lm("hp ~ width", auto), lm("hp ~ width + fuel", auto))["df"].tolist()
        [nan, 1.0]
    """
    if not fits:
        raise LmkitError("anova() compares fitted models: anova(small, large).")
    models = [parts_of(fit, "anova()") for fit in fits]
    if len(models) == 1:
        return term_table(models[0], None, test)
    mixed, notes = any(parts.has("random") for parts in models), []
    if any(parts.has("random") and parts.criteria.restricted for parts in models):
        models = [parts.comparable for parts in models]
        notes.append("The fits by REML were refitted by maximum likelihood.")
    each, pairs = [parts.comparisons for parts in models], list(itertools.pairwise(models))
    ranks = [parts.criteria.parameters if mixed else c.rank for parts, c in zip(models, each)]
    # With a penalty, more coefficients may spend fewer df.
    size = {p: p.state.rank if p.has("smooths") else rank for p, rank in zip(models, ranks)}
    unnested = []
    edges = np.array([False, *(_is_limit(a, b) or _is_limit(b, a) for a, b in pairs)])
    if test and edges.any():
        raise LmkitError(
            "A Poisson and a negative binomial fit are compared by their likelihoods. Leave out "
            "⟦test⟧, or use overdispersion() on a Poisson glm."
        )
    for number, pair in enumerate(pairs, 2):
        _check_comparable(*pair, f"Models {number - 1} and {number}")
        first, second = sorted(pair, key=size.__getitem__)
        if not _nested(*((second, first) if _is_limit(second, first) else (first, second))):
            unnested.append(
                f"Models {number - 1} and {number} are not nested, so the test between them does "
                "not hold. Compare their aic instead."
            )
    warn(*map(LmkitWarning, unnested))
    notes += unnested
    if len({parts.model.terms.random for parts in models}) > 1:
        notes.append(random_terms.BOUNDARY)
    largest = max(models, key=size.__getitem__)
    own, theta = compared(largest, test), largest.has("criteria") and largest.criteria.theta
    theta = theta or bool(edges.any())
    # Deviances under different θ have different origins, so the test is between likelihoods.
    likelihoods = bool(theta or mixed or (own.kind == "wald" and _likelihood(largest)))
    if test:
        theta, likelihoods = None, False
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
    title, change_name, left = _WORDS[own.kind]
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
    columns |= _tests(own, abs(df), gain, own.dispersion)
    if edges.any():
        # Half of the time θ is infinite, and then it spends no df (Self and Liang, 1987).
        fewer = np.where(abs(df) > 1, tails.chi_squared_tail(gain, abs(df) - 1), 0.0)
        columns["p_value"] = np.where(edges, (columns["p_value"] + fewer) / 2, columns["p_value"])
        notes.append(
            "The Poisson is at the boundary, where theta is infinite, so the p-value is "
            + ("halved." if (abs(df[edges]) == 1).all() else "the mean of those for df and df - 1.")
        )
    heading = [title, *(_formula(parts, f" {number}") for number, parts in enumerate(models, 1))]
    notes = [*_notes(largest, own, *(() if likelihoods else own.notes)), *notes]
    return ReportTable(columns, range(1, len(fits) + 1)).headed(heading, notes)


def _likelihood(parts: Parts) -> str:
    return parts.criteria.likelihood if parts.has("criteria") else ""


def _is_limit(small: Parts, large: Parts) -> bool:
    """Whether the first fit's likelihood is the second's with an infinite θ."""
    return bool(_likelihood(small) and _likelihood(large)) and (
        large.criteria.limit == small.criteria.likelihood
    )


def _wald_distance(large: Parts, small: Parts) -> float:
    """Wald's statistic, under the large model's covariance, that the small one is true."""
    design = small.frame.design
    found = large.comparisons.submodels(design)
    if not (isinstance(found, Subsets) and _same_beside_terms(small, large)):
        raise LmkitError(
            f"Fits by {large.state.name} are compared by Wald's test, so the largest must have "
            "every term of the others, and the same offset and absorbed effects. Add those to it, "
            "and write a factor that is to be tested as an ordinary term."
        )
    return found.fit(range(design.width)).unexplained


def _same_beside_terms(*fits: Parts) -> bool:
    """Whether two fits have the same offsets and absorbed effects."""
    offsets = [[each.offsets for each in fit.frame.predicting.values()] for fit in fits]
    absorbed = [set(map(frozenset, fit.model.terms.absorbed)) for fit in fits]
    return offsets[0] == offsets[1] and absorbed[0] == absorbed[1]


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
    if base is None or not (same and _same_beside_terms(first, second)):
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


def _formula(parts: Parts, number: str = "") -> str:
    return f"Model{number}: {parts.model.terms.formula.text}"


def _as_columns(changes: Sequence[Sequence[float]]) -> tuple[Array, Array]:
    return np.array([c[0] for c in changes], int), np.array([c[1] for c in changes], float)


def _tests(own: Comparisons, df: Array, fall: Array, dispersion: float) -> dict[str, Array]:
    statistic = np.where(df > 0, fall / (df if own.f_test else 1) / dispersion, np.nan)
    tail = (
        tails.f_tail(statistic, df, own.df_residual)
        if own.f_test
        else tails.chi_squared_tail(statistic, df)
    )
    return {"statistic": statistic, "p_value": tail}


def _notes(parts: Parts, own: Comparisons, *more: str) -> list[str]:
    usual = "" if own.f_test else " (likelihood ratio)"
    source = {"wald": " (Wald)", "score": " (Rao's score)"}.get(own.kind, usual)
    return [
        f"The statistic is {'F' if own.f_test else 'chi-squared'}{source}.",
        *parts.cautions,
        *more,
    ]


def _check_comparable(first: Parts, second: Parts, pair: str) -> None:
    frames = first.frame, second.frame
    kinds = [
        _likelihood(each) or each.call.replace(f"formula = {each.model.terms.formula.text}", "...")
        for each in (first, second)
    ]
    if kinds[0] != kinds[1] and not (_is_limit(first, second) or _is_limit(second, first)):
        raise LmkitError(
            f"{pair} are of different kinds, {kinds[0]} and {kinds[1]}, so their deviances cannot "
            "be compared. Fit them alike, or set their aic side by side with compare()."
        )
    same_rows = "Drop the rows with missing values first, or give both the same subset."
    if any(each.state.absorbed and each.predictor.family for each in (first, second)):
        same_rows += " With absorbed effects, groups that have no finite effect are dropped too."
    counts = first.state.count, second.state.count
    if counts[0] != counts[1] or frames[0].count != frames[1].count:
        raise DataError(
            f"{pair} were fitted on different rows: {counts[0]} and {counts[1]}. {same_rows}"
        )

    def sums(block: Block) -> Array:
        """The rows of streams cannot be set side by side, but their sums can."""
        size = abs(block.response).reshape(block.count, -1).sum(axis=1)
        return np.array([block.prior.sum(), block.prior @ size, block.prior @ np.sqrt(size)])

    if first.model.inputs.source or second.model.inputs.source:
        readable = all(frame.readable for frame in frames)
        if readable and not np.allclose(frames[0].fold(sums), frames[1].fold(sums), 1e-11, 0):
            raise DataError(
                f"{pair} have different responses or weights. Fit them to the same rows."
            )
        return
    if not frames[0].index.equals(frames[1].index):
        raise DataError(f"{pair} were fitted on different rows, or in another order. {same_rows}")
    for part, attribute in (("responses", "response"), ("weights", "prior")):
        one, other = (frame.collect(operator.attrgetter(attribute)) for frame in frames)
        if one.shape != other.shape or not np.allclose(one, other, rtol=1e-12, atol=0):
            raise DataError(f"{pair} have different {part}. Fit them to the same.")


def _nested(small: Parts, large: Parts) -> bool:
    """Whether, on a sample of rows, the large model can make all that the small one can."""
    if not random_terms.nested(small, large):
        return False
    for name in (small.frame.predicting.keys() & large.frame.predicting.keys()) - {MEAN}:
        one, other = (each.frame.under(name) for each in (small, large))
        if (
            one.roles.offsets != other.roles.offsets
            or translation(other.design, one.design) is None
        ):
            return False
    if small.model.inputs.source or large.model.inputs.source:
        # Samples of streams need not be of the same rows, so only the terms can tell.
        same_offsets = small.frame.roles.offsets == large.frame.roles.offsets
        absorbed = [set(map(frozenset, each.model.terms.absorbed)) for each in (small, large)]
        spans = translation(large.frame.design, small.frame.design) is not None
        return same_offsets and spans and all(any(a <= b for b in absorbed[1]) for a in absorbed[0])
    absorbs, random = small.state.absorbed or large.state.absorbed, np.random.default_rng(0)
    count = large.frame.count if absorbs else 1000 + 2 * large.state.rank
    inner, outer = small.frame.sample(count), large.frame.sample(count)
    offsets = [np.zeros(b.count) if b.offset is None else b.offset for b in (inner, outer)]
    columns = [inner.matrix(shifted=False), offsets[0] - offsets[1]]
    if small.state.absorbed:
        columns.append(inner.effects(random.normal(size=sum(inner.groups.sizes))))
    # If it can make a random combination of those, each of length one, it can make them all.
    counts = 1.0 * (large.prior(outer) > 0)
    wanted = np.where(counts[:, None], np.column_stack(columns), 0.0)
    wanted = wanted @ np.nan_to_num(
        random.uniform(1, 2, len(sizes := lengths(wanted))) / sizes, posinf=0.0
    )
    return Backend("qr").reduce(outer, lambda block: Weighted(counts, wanted)).residual <= 1e-6
