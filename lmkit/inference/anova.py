"""The tests of one model's terms: its analysis of variance or deviance, and `drop1`.

Types 2 and 3 are those of Fox's car. Under the model's covariance a term is judged by the fall in
the deviance that it brings, and under a sandwich by Wald's test.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from lmkit.core.parts import Comparisons, LaterTerm, Parts
from lmkit.design.blocks import MEAN
from lmkit.design.columns import Design, Term, build_design
from lmkit.design.recoding import has_margins, same_span, with_sum_contrasts
from lmkit.errors import ConvergenceWarning, LmkitError, check_choice, warn
from lmkit.fitting.least_squares.subsets import Change, Submodels
from lmkit.inference.choice import Choice
from lmkit.inference.named_tests import (
    RATIOS,
    WORDS,
    as_columns,
    check_test,
    compared,
    likelihood_of,
    model_line,
    notes_of,
    own_submodels,
    pooled_tests,
    ratio_tests,
    single_tests,
)
from lmkit.inference.refitting import redesigned
from lmkit.inference.scales import law_of
from lmkit.inference.term_hypotheses import (
    coefficients_of,
    hypotheses_of,
    hypothesis_table,
    origin_notes,
)
from lmkit.inference.wald_terms import WaldTests, labelled_terms, needs_model
from lmkit.output import numbers
from lmkit.output.tables import ReportTable, index_of

Tested = TypeVar("Tested", bound=Term | LaterTerm)
_TYPES = {
    1: "each term after those before it",
    2: "each term after all those that do not contain it",
    3: "each term after all the others, with effects that sum to zero",
}
_LOST_DF = "With aliased columns, type 3 tests lose some or all of their df. Use type 2."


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


def term_table(
    parts: Parts,
    choice: Choice,
    type: int | None = None,
    test: str | None = None,
    effect_size: bool = False,
) -> ReportTable:
    """The analysis of one model, with a row for each term."""
    check_choice("type", type := parts.comparisons.usual_type if type is None else type, _TYPES)
    if effect_size and parts.comparisons.kind != "squares":
        raise LmkitError(
            f"⟦effect_size⟧ gives shares of sums of squares, which lm has and {parts.state.name} "
            "lacks. Leave it out, and see marginal_effects()."
        )
    if parts.comparisons.plain_factor:
        table = _by_hypotheses(parts, choice, type, test)
    elif choice.plain:
        table = _by_submodels(parts, type, test)
    else:
        table = _by_sandwich(parts, choice, type, test)
    return _with_effect_sizes(parts, table, type) if effect_size else table


def _heading(parts: Parts, kind: str, type: int) -> list[str]:
    return [f"{WORDS[kind][0]}, type {type}: {_TYPES[type]}", model_line(parts)]


def _designs(parts: Parts) -> dict[str, Design]:
    return {name: each.layout.design for name, each in parts.frame.predicting.items()}


def _summing_to_zero(parts: Parts) -> dict[str, Design]:
    """The designs of type 3, unless the contrasts cannot matter.

    They matter only where a factor interacts, or stands in for the intercept.
    """
    designs, terms = _designs(parts), {MEAN: parts.model.terms, **parts.model.terms.others}
    if any(
        len(t.codings) > d.constant and any(t.codings) for d in designs.values() for t in d.terms
    ):
        return {name: with_sum_contrasts(terms[name], d) for name, d in designs.items()}
    return {}


def _same_model(fitted: Design, recoded: Design) -> bool:
    """Without some margins, R's rule lets the contrasts change the model itself."""
    return has_margins(recoded) or same_span(fitted, recoded)


def _refitted_with(parts: Parts, designs: Mapping[str, Design]) -> Parts:
    return redesigned(parts, designs[MEAN], **{k: v for k, v in designs.items() if k != MEAN})


def _by_hypotheses(parts: Parts, choice: Choice, type: int, test: str | None) -> ReportTable:
    """lmerTest's F tests, or car's chi-squared."""
    compared(parts, test)  # which refuses the others
    hypotheses, notes = hypotheses_of(parts, type), origin_notes(parts, type)
    if test == "Chisq":
        tests = WaldTests(parts, choice, test)
        rows = {label: tests.of(matrix) for label, matrix in hypotheses.items()}
        return tests.table(rows, _heading(parts, "wald", type), notes)
    table = hypothesis_table(parts, hypotheses, choice, _heading(parts, "squares", type))
    return table.headed(table.heading, [*table.notes, *notes])


def _by_sandwich(parts: Parts, choice: Choice, type: int, test: str | None) -> ReportTable:
    tests, designs = WaldTests(parts, choice, test), _designs(parts)
    if type == 3 and (recoded := _summing_to_zero(parts)):
        if all(_same_model(designs[name], each) for name, each in recoded.items()):
            designs = recoded
        else:
            tests = WaldTests(_refitted_with(parts, recoded), choice, test)
            designs = _designs(tests.parts)
    notes = [_LOST_DF] if type == 3 and parts.aliased else []
    return tests.table(tests.of_terms(type, designs), _heading(parts, "wald", type), notes)


def _by_submodels(parts: Parts, type: int, test: str | None) -> ReportTable:
    notes = [_LOST_DF] if type == 3 and parts.aliased else []
    if parts.comparisons.kind == "squares" and test in RATIOS:
        notes.append("As in R, this table keeps F, the exact form of the likelihood-ratio test.")
        test = None
    design, own, submodels = parts.frame.design, compared(parts, test), None
    if type == 3 and (recoded := _summing_to_zero(parts)):
        if _same_model(design, design := recoded[MEAN]):
            submodels = own.submodels(design)
        if submodels is None:
            other = _refitted_with(parts, recoded)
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
    labels, df, fall = [row[0] for row in shown], *as_columns([row[1:] for row in shown])
    heading = _heading(parts, own.kind, type)
    columns, tests = {"df": df}, pooled_tests(parts, own, df, fall)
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
    notes = notes_of(parts, own, *own.notes, *notes)
    return ReportTable(columns | tests, index_of(labels), copy=False).headed(heading, notes)


def _with_effect_sizes(parts: Parts, table: ReportTable, type: int) -> ReportTable:
    """As in R's effectsize, the total is that of the table's sums of squares, and ω² ≥ 0."""
    classical = table if "sum_sq" in table else _by_submodels(parts, type, None)
    squares, df = classical["sum_sq"].to_numpy(), classical["df"].to_numpy()
    total, residual, variance = squares.sum(), squares[-1], squares[-1] / df[-1]
    sizes = {
        "eta_squared": squares / total,
        "partial_eta_squared": squares / (squares + residual),
        "omega_squared": np.maximum(squares - df * variance, 0.0) / (total + variance),
    }
    terms = {label: at for at, label in enumerate(classical.index[:-1])}
    places = [terms.get(label, -1) for label in table.index]
    columns = {name: np.append(each[:-1], np.nan)[places] for name, each in sizes.items()}
    notes = list(table.notes)
    if classical is not table:
        notes.append("The effect sizes are shares of sums of squares, whatever the test.")
    if parts.state.absorbed:
        notes.append("The effect sizes are shares of what the absorbed effects leave.")
    return ReportTable(table.assign(**columns)).headed(table.heading, notes)


def drop1(
    parts: Parts,
    choice: Choice,
    test: str | None = None,
    theta: str = "fixed",
    only: frozenset[str] | None = None,
) -> ReportTable:
    """The test of leaving out each term that no other contains, or `only` that of these members."""
    check_choice("theta", theta, ("fixed", "estimated"))
    check_test(test)
    design, heading = parts.frame.design, ["Single term deletions", model_line(parts)]
    first = [term for term in droppable(design.terms) if only in (None, term.members)]
    later = [] if only else droppable(parts.comparisons.later)
    if by_likelihoods(parts, choice, test):
        return _drop1_by_likelihoods(parts.comparable, first, heading, refit_note(parts))
    if parts.comparisons.plain_factor and theta == "fixed":
        compared(parts, test)  # which refuses a score test
        hypotheses = {term.label: coefficients_of(parts, term) for term in first}
        return hypothesis_table(parts, hypotheses, choice, heading)
    terms: list[Term | LaterTerm] = [*first, *later]
    if not choice.plain:
        tests, designs = WaldTests(parts, choice, test), _designs(parts)
        if theta == "estimated":
            raise needs_model('⟦theta="estimated"⟧', "Leave it out for Wald tests")
        labelled = labelled_terms(parts, designs)
        named = {term.label: labelled[term.label] for term in terms}
        rows = {label: tests.of_term(name, designs[name], t) for label, (name, t) in named.items()}
        return tests.table(rows, heading)
    # With a law or random effects, θ is one more parameter, and every submodel estimates it.
    if theta == "estimated" and not (
        (law_of(parts) or parts.frame.random) and parts.criteria.theta
    ):
        if test not in (None, *RATIOS) or not (parts.has("refit") and parts.refit.released):
            raise LmkitError(
                '⟦theta="estimated"⟧ is for the likelihood-ratio tests of a negative binomial glm '
                "whose theta was estimated. Leave it out."
            )
        return _drop1_by_likelihoods(parts, first, heading, ["Each model has its own theta."])
    own = compared(parts, test)
    df, rise = as_columns(deletions(design, own_submodels(parts, test), terms, own.later))
    columns = {"df": df}
    if own.criterion:
        _, change, left = WORDS[own.kind]
        columns |= {change: rise, left: own.deviance + rise}
        columns["aic"] = own.criterion(own.deviance + rise, own.rank - df, 2.0)
        if math.isfinite(whole := own.criterion(np.array(own.deviance), np.array(own.rank), 2.0)):
            heading.append(f"AIC with every term, on the scale of this table: {whole:.2f}")
    columns |= single_tests(parts, own, df, rise, own.deviance, own.df_residual)
    table = ReportTable(columns, [term.label for term in terms])
    return table.headed(heading, notes_of(parts, own, *own.notes))


def by_likelihoods(parts: Parts, choice: Choice, test: str | None) -> bool:
    """Whether likelihood ratios are asked of a model that has them, but tests by Wald's method."""
    asked = test in RATIOS and parts.comparisons.kind == "wald" and bool(likelihood_of(parts))
    if asked and choice.adjusts:
        raise LmkitError("Kenward and Roger's tests are F tests. Leave out ⟦test⟧ or ⟦vcov⟧.")
    return asked and choice.plain


def refit_note(parts: Parts) -> list[str]:
    """That a fit by REML was refitted, if it was."""
    note = "The fit by REML was refitted by maximum likelihood."
    return [note] if parts.criteria.restricted else []


def _drop1_by_likelihoods(
    parts: Parts, terms: Sequence[Term], heading: Sequence[str], notes: Sequence[str]
) -> ReportTable:
    """Each smaller model estimates all its parameters afresh, as in MASS's dropterm."""
    design, fits = parts.frame.design, {}
    for term in terms:
        others = parts.model.with_terms(t.label for t in design.terms if t.label != term.label)
        fit = redesigned(parts, build_design(others, design.variables))
        fits[term.label] = fit = fit.refit.released() if fit.refit.released else fit
        if fit.state.estimate.converged is False:
            problem = f"The model without '{term.label}' did not converge"
            warn(ConvergenceWarning(f"{problem}, so its test may be wrong. Raise ⟦max_iter⟧."))
    heading = [*heading, f"AIC with every term: {parts.criteria.penalised(2.0):.2f}"]
    return likelihood_table(parts, fits, heading, notes)


def likelihood_table(
    parts: Parts, fits: Mapping[str, Parts], heading: Sequence[str], notes: Sequence[str]
) -> ReportTable:
    """The likelihood-ratio test between a fit and each of some smaller or larger ones."""
    whole, each = parts.criteria, [fit.criteria for fit in fits.values()]
    df, rise = as_columns(
        [(whole.parameters - c.parameters, whole.loglik - c.loglik) for c in each]
    )
    columns = {"df": abs(df)} | (
        {"theta": np.array([c.theta for c in each])} if whole.theta else {}
    )
    columns["aic"] = np.array([c.penalised(2.0) for c in each])
    columns |= ratio_tests(abs(df), np.maximum(2 * rise * np.sign(df), 0.0))
    own = replace(parts.comparisons, kind="deviance", f_test=False)
    return ReportTable(columns, list(fits)).headed(heading, notes_of(parts, own, *notes))


def additions(
    parts: Parts, own: Comparisons, changes: Mapping[str, Change], notes: Sequence[str]
) -> ReportTable:
    """The table of `add1`."""
    df, fall = as_columns(list(changes.values()))
    columns, heading = {"df": df}, ["Single term additions", model_line(parts)]
    left = np.maximum(own.deviance - fall, own.least)
    if own.criterion:
        _, change, name = WORDS[own.kind]
        columns |= {change: fall, name: left, "aic": own.criterion(left, own.rank + df, 2.0)}
        if math.isfinite(now := own.criterion(np.array(own.deviance), np.array(own.rank), 2.0)):
            heading.append(f"AIC with none of them, on the scale of this table: {now:.2f}")
    columns |= single_tests(parts, own, df, fall, left, own.df_residual - df)
    table = ReportTable(columns, list(changes))
    return table.headed(heading, notes_of(parts, own, *own.notes, *notes))
