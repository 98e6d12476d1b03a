"""Models side by side: as journals set them, or each as a row of its statistics."""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lmkit.calls import public
from lmkit.core.parts import Parts, parts_of
from lmkit.design.recoding import same_span
from lmkit.errors import DataError, LmkitError, OptionError, check_count, counted
from lmkit.evaluation.classification import confusion
from lmkit.inference.coefficients import coef_table
from lmkit.inference.sandwich import Choice
from lmkit.inference.variance_components import estimates_of
from lmkit.output import numbers, summaries
from lmkit.output.document import Grid, Prose, Section, Summary
from lmkit.output.tables import ReportTable

_LEGEND = "Standard errors in parentheses. *** p < 0.001, ** p < 0.01, * p < 0.05"
# The attributes shown under the coefficients, for the models that have them.
_STATISTICS = {
    "family": "Family",
    "link": "Link",
    "tau": "Quantile",
    "penalty": "Penalty",
    "components": "Components",
    "edf": "Effective df",
    "theta": "Theta",
    "nobs": "Observations",
    "r_squared": "R-squared",
    "adj_r_squared": "Adj. R-squared",
    "r_squared_within": "Within R-squared",
    "sigma": "Residual scale",
    "deviance": "Deviance",
    "loglik": "Log-likelihood",
    "aic": "AIC",
    "bic": "BIC",
    "accuracy": "Accuracy",
}


@public
def compare(
    *fits: Any,
    names: Sequence[str] | None = None,
    vcov: str | Sequence[str] = "model",
    cluster: Any = None,
    lags: int | None = None,
    digits: int | None = None,
) -> Summary:
    """Set models side by side, with standard errors, stars and statistics of fit.

    Args:
        fits: Any models. What one lacks is left blank.
        names: A heading for each. By default they are numbered.
        vcov: With `cluster` and `lags`, the covariance to use; or a list, with one for each model.
            See a model's `vcov()`.
        digits: Decimal places, with more where a standard error would show as zero. By default
            three, or as many as give it two significant digits.

    Examples:
        >>> auto = datasets.load("auto")
        >>> "Observations" in str(compare(lm("hp ~ width", auto), rq("hp ~ width", auto)))
        True
    """
    if not fits:
        raise LmkitError("compare() takes fitted models: compare(fit1, fit2).")
    models = [parts_of(fit, "compare()") for fit in fits]
    if digits is not None:
        check_count("digits", digits, 0)
    numbered = [f"({number})" for number in range(1, len(fits) + 1)]
    headings = numbered if names is None else list(map(str, _one_each("names", names, len(fits))))
    kinds = [vcov] * len(fits) if isinstance(vcov, str) else _one_each("vcov", vcov, len(fits))
    choices = [Choice(kind, cluster, lags) for kind in kinds]
    tables, notes = zip(*map(_inference, models, headings, choices))
    coefficients = _coefficients(models, tables, digits)
    measures, remarks = _comparable_measures(models)
    rows = [*coefficients, *_statistics(models, measures, digits)]
    notes = tuple([*own, *remark] for own, remark in zip(notes, remarks))
    responses = [parts.model.response.text for parts in models]
    rules = [len(coefficients)] if coefficients else []
    title = [Prose(f"Response: {responses[0]}", 4)]
    if len(set(responses)) > 1:
        # The space keeps the bracket of log(x1) from being taken for a standard error's.
        rows.insert(0, ["Response", *(f"{response} " for response in responses)])
        rules, title = [1, len(coefficients) + 1], []
    grid = Grid(["", *headings], rows, "l" + "r" * len(fits), rules, overhang=True)
    return Summary([[*title, grid, _LEGEND], _notes(models, headings, notes)])


def glance(parts: Parts) -> ReportTable:
    """The statistics as one row. The F test of all the terms is `statistic` and `p_value`."""
    row = _measures(parts)
    if test := row.pop("f_test", None):
        row |= {"statistic": test.statistic, "p_value": test.p_value}
    heading = ["Statistics of fit", f"Model: {parts.model.terms.formula.text}"]
    return ReportTable([row], [parts.state.name]).headed(heading, parts.cautions)


def _measures(parts: Parts) -> dict[str, Any]:
    """The fit's statistics; and while a classifier's rows are in memory, its accuracy on them."""
    if parts.regression or parts.streamed:
        return dict(parts.statistics)
    return {**parts.statistics, "accuracy": confusion(parts, None, None).accuracy}


def _comparable_measures(models: Sequence[Parts]) -> tuple[list[dict[str, Any]], list[list[str]]]:
    """Each model's statistics, and notes. REML's stand only beside the same fixed columns."""
    measures, notes = list(map(_measures, models)), [list[str]() for _ in models]
    restricted = [parts.has("random") and parts.criteria.restricted for parts in models]
    alike = all(restricted) and all(_same_columns(parts, models[0]) for parts in models)
    for parts, own, note in itertools.compress(zip(models, measures, notes), restricted):
        if alike:
            note.append("The log-likelihood, AIC and BIC are those of REML.")
            continue
        try:
            others = parts.comparable.statistics
            note.append("The log-likelihood, AIC and BIC are from a refit by maximum likelihood.")
        except DataError:  # a saved model that lacks its cross-products
            others = {}
            note.append(
                "The criteria of REML cannot be compared with the others, and are left out."
            )
        own |= {name: others.get(name) for name in ("loglik", "aic", "bic")}
    return measures, notes


def _same_columns(one: Parts, other: Parts) -> bool:
    """Whether two fits have the same fixed terms, in units and contrasts that REML takes alike."""

    def log_volume(parts: Parts) -> float:
        assert parts.comparisons.plain_factor
        r = parts.comparisons.plain_factor()[:, parts.state.factor.kept]
        return float(np.log(abs(r.diagonal())).sum())

    same = same_span(one.frame.design, other.frame.design)
    return same and math.isclose(log_volume(one), log_volume(other), abs_tol=1e-7)


def _one_each(option: str, values: Any, count: int) -> list[Any]:
    listed = list(values) if isinstance(values, Iterable) and not isinstance(values, str) else []
    if len(listed) != count:
        raise LmkitError(
            f"{option} must be a list of {counted(count, 'item')}, one for each model."
        )
    return listed


def _estimates(parts: Parts) -> pd.DataFrame:
    return pd.DataFrame({"estimate": parts.estimates}, parts.frame.design.names)


def _inference(parts: Parts, name: str, choice: Choice) -> tuple[pd.DataFrame, list[str]]:
    """A model's own table of coefficients, so that the two cannot disagree, and its notes."""
    scored = all(each.has("scores") for each in parts.members.values() or [parts])
    if not (choice.plain or choice.adjusts or scored):
        raise OptionError(
            f"Model {name} is from {parts.state.name}(), which has no robust covariance. "
            'Leave out cluster and lags, and give it "model" in a list: vcov=["HC3", "model"].'
        )
    if not (parts.has("coefficients") or parts.members):
        return _estimates(parts) if parts.regression else pd.DataFrame(), parts.notes
    try:
        table = coef_table(parts, choice, 0.95, False)
    except LmkitError as refusal:
        if not (choice.plain and parts.regression):
            raise
        return _estimates(parts), [str(refusal), *parts.notes]
    return table, [*table.notes, *parts.notes]


def _coefficients(
    models: Sequence[Parts], tables: Sequence[pd.DataFrame], digits: int | None
) -> list[list[str]]:
    """Two rows for each coefficient, in the order in which the models bring them in."""
    columns = []
    for parts, table in zip(models, tables):
        values = table.reindex(columns=["estimate", "std_error", "p_value"]).to_numpy().tolist()
        # Two columns can share a name, as level b of a does with a variable ab.
        design = parts.frame.design
        terms = [frozenset[str]()] if design.intercept else []
        terms += [term.members for term in design.terms for _ in term.columns]
        # A later part's coefficients go by their names alone.
        terms += [frozenset[str]()] * len(table) * (len(parts.frame.predicting) > 1)
        column, repeats = {}, Counter[object]()
        for name, term, row in zip(table.index, itertools.cycle(terms), values):
            repeats[name, term] += 1
            column[name, term, repeats[name, term]] = _entry(row, digits)
        columns.append(column)
    rows = []
    for key in dict.fromkeys(key for column in columns for key in column):
        estimates, errors = zip(*(column.get(key, ("", "")) for column in columns))
        rows += [[key[0], *estimates], *([["", *errors]] if any(errors) else [])]
    return rows


def _entry(values: Sequence[float], digits: int | None) -> tuple[str, str]:
    estimate, error, p_value = values
    if math.isnan(estimate):
        return "NA", ""
    stars = numbers.stars(p_value).strip(".")
    if math.isnan(error):
        return _written(estimate, estimate, digits), ""
    # A standard error that is only rounding must not draw out the estimate's digits.
    unit = error if error > 1e-10 * abs(estimate) else estimate
    return _written(estimate, unit, digits) + stars, f"({_written(error, error, digits)})"


def _written(value: float, unit: float, digits: int | None) -> str:
    """A value with enough decimal places to show `unit`."""
    if not math.isfinite(value):
        return numbers.number(value)
    places, significant = (3, 2) if digits is None else (digits, 1)
    needed = significant - 1 - math.floor(math.log10(abs(unit))) if 0 < abs(unit) < math.inf else 0
    if value and (needed > places + 4 or abs(value) >= 1e10):
        return f"{value:.{max(places, 2)}e}"
    return f"{value:z.{max(places, needed if value else 0)}f}"


def _statistics(
    models: Sequence[Parts], measures: Sequence[dict[str, Any]], digits: int | None
) -> list[list[str]]:
    fitters = [parts.state.name for parts in models]
    rows = [["Model", *fitters]] if len(set(fitters)) > 1 else []
    absorbed = [[term.label for term in parts.frame.groups.terms] for parts in models]
    for term in dict.fromkeys(itertools.chain(*absorbed)):
        rows.append([f"Absorbed: {term}", *("Yes" if term in own else "No" for own in absorbed)])
    components = [estimates_of(parts.random) if parts.has("random") else {} for parts in models]
    for name in dict.fromkeys(itertools.chain(*components)):
        values = (own.get(name, math.nan) for own in components)
        rows.append([name, *("" if math.isnan(x) else _written(x, x, digits) for x in values)])
    for name, label in _STATISTICS.items():
        shown = [_statistic(each, name, digits) for each in measures]
        rows += [[label, *shown]] if any(shown) else []
    return rows


def _statistic(statistics: dict[str, Any], name: str, digits: int | None) -> str:
    value = statistics.get(name)
    if value is None or (name == "deviance" and "sigma" in statistics):  # the scale says it
        return ""
    if not isinstance(value, float):
        return str(value)
    unit = value if name in ("sigma", "penalty", "theta", "tau", "deviance") else 0.0
    return "" if math.isnan(value) else _written(value, unit, digits)


def _notes(
    models: Sequence[Parts], names: Sequence[str], notes: Sequence[Sequence[str]]
) -> Section:
    """Each note once, with the models that it is about unless it is about them all."""
    texts = []
    for note in dict.fromkeys(note for own in notes for note in own):
        about = [name for name, own in zip(names, notes) if note in own]
        texts.append(note if len(about) == len(models) else f"{', '.join(about)}: {note}")
    differences = {
        "responses": len({parts.model.response.text for parts in models}) > 1,
        "numbers of rows": len({parts.state.count for parts in models}) > 1,
    }
    if differing := [what for what, differs in differences.items() if differs]:
        texts.append(
            f"Statistics of fit cannot be compared between models with different "
            f"{' or '.join(differing)}."
        )
    return summaries.notes(texts)
