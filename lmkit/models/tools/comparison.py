"""compare(): models side by side, as journals set them."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd

from lmkit.arrays import ignore_float_errors
from lmkit.errors import LmkitError, check_choice, check_count, counted
from lmkit.inference.covariance import KINDS
from lmkit.models.common.regression import Regression
from lmkit.models.common.wald import WaldInference
from lmkit.output import numbers, summaries
from lmkit.output.document import Grid, Prose, Section, Summary

_LEGEND = "Standard errors in parentheses. *** p < 0.001, ** p < 0.01, * p < 0.05"
# The attributes shown under the coefficients, for the models that have them.
_STATISTICS = {
    "family": "Family",
    "link": "Link",
    "tau": "Quantile",
    "penalty": "Penalty",
    "edf": "Effective df",
    "theta": "Theta",
    "nobs": "Observations",
    "r_squared": "R-squared",
    "adj_r_squared": "Adj. R-squared",
    "sigma": "Residual scale",
    "deviance": "Deviance",
    "loglik": "Log-likelihood",
    "aic": "AIC",
    "bic": "BIC",
}


@ignore_float_errors
def compare(
    *fits: Regression,
    names: Sequence[str] | None = None,
    vcov: str | Sequence[str] = "model",
    cluster: Any = None,
    lags: int | None = None,
    digits: int | None = None,
) -> Summary:
    """Set models side by side, with standard errors, stars and statistics of fit.

    Args:
        fits: Models with one coefficient for each column. What one lacks is left blank.
        names: A heading for each. By default they are numbered.
        vcov: With `cluster` and `lags`, the covariance to use; or a list, with one for each model.
            See a model's `vcov()`.
        digits: Decimal places, with more where a standard error would show as zero. By default
            three, or as many as give it two significant digits.
    """
    if not fits or not all(isinstance(fit, Regression) for fit in fits):
        raise LmkitError(
            "compare() takes regressions, such as results of lm() and glm(): compare(fit1, fit2). "
            "For a list of them, write compare(*fits)."
        )
    if digits is not None:
        check_count("digits", digits, 0)
    numbered = [f"({number})" for number in range(1, len(fits) + 1)]
    headings = numbered if names is None else list(map(str, _one_each("names", names, len(fits))))
    kinds = [vcov] * len(fits) if isinstance(vcov, str) else _one_each("vcov", vcov, len(fits))
    tables, notes = zip(*(_inference(*each, cluster, lags) for each in zip(fits, headings, kinds)))
    coefficients = _coefficients(fits, tables, digits)
    rows = [*coefficients, *_statistics(fits, digits)]
    responses = [fit._model.response.text for fit in fits]
    rules, title = [len(coefficients)], [Prose(f"Response: {responses[0]}", 4)]
    if len(set(responses)) > 1:
        # The space keeps the bracket of log(x1) from being taken for a standard error's.
        rows.insert(0, ["Response", *(f"{response} " for response in responses)])
        rules, title = [1, len(coefficients) + 1], []
    grid = Grid(["", *headings], rows, "l" + "r" * len(fits), rules, overhang=True)
    return Summary([[*title, grid, _LEGEND], _notes(fits, headings, notes)])


def _one_each(option: str, values: Any, count: int) -> list[Any]:
    listed = list(values) if isinstance(values, Iterable) and not isinstance(values, str) else []
    if len(listed) != count:
        raise LmkitError(
            f"{option} must be a list of {counted(count, 'item')}, one for each model."
        )
    return listed


def _inference(
    fit: Regression, name: str, kind: str, cluster: Any, lags: int | None
) -> tuple[pd.DataFrame, list[str]]:
    """A model's own table of coefficients, so that the two cannot disagree, and its notes."""
    check_choice("The covariance", kind, KINDS)
    if kind != "model" or cluster is not None or lags is not None:
        if not isinstance(fit, WaldInference):
            raise LmkitError(
                f"Model {name} is from {fit._fitter.__name__}(), which has no robust covariance. "
                'Leave out cluster and lags, and give it "model" in a list: vcov=["HC3", "model"].'
            )
        table = fit.coef_table(kind, cluster=cluster, lags=lags)
    else:
        try:
            table = fit.coef_table()
        except LmkitError as refusal:
            return fit.coef.to_frame("estimate"), [str(refusal), *fit._notes()]
    return table, [*table._notes, *fit._notes()]


def _coefficients(
    fits: Sequence[Regression], tables: Sequence[pd.DataFrame], digits: int | None
) -> list[list[str]]:
    """Two rows for each coefficient, in the order in which the models bring them in."""
    columns = []
    for fit, table in zip(fits, tables):
        values = table.reindex(columns=["estimate", "std_error", "p_value"]).to_numpy().tolist()
        # Two columns can share a name, as level b of a does with a variable ab.
        design = fit._frame.design
        terms = [frozenset[str]()] * design.intercept + [
            t.members for t in design.terms for _ in t.columns
        ]
        named = list(zip(table.index, terms))
        repeats = pd.Series(named).groupby(pd.factorize(pd.Series(named))[0]).cumcount()
        columns.append(
            {(*key, at): _entry(v, digits) for key, at, v in zip(named, repeats, values)}
        )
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


def _statistics(fits: Sequence[Regression], digits: int | None) -> list[list[str]]:
    fitters = [fit._fitter.__name__ for fit in fits]
    rows = [["Model", *fitters]] if len(set(fitters)) > 1 else []
    for attribute, label in _STATISTICS.items():
        shown = [_statistic(fit, attribute, digits) for fit in fits]
        rows += [[label, *shown]] if any(shown) else []
    return rows


def _statistic(fit: Regression, attribute: str, digits: int | None) -> str:
    if attribute == "deviance" and not hasattr(fit, "family"):  # elsewhere the scale says it
        return ""
    try:
        value = getattr(fit, attribute, None)
    except LmkitError:
        return ""
    if not isinstance(value, float):
        return "" if value is None else str(value)
    unit = value if attribute in ("sigma", "penalty", "theta", "tau", "deviance") else 0.0
    return "" if math.isnan(value) else _written(value, unit, digits)


def _notes(
    fits: Sequence[Regression], names: Sequence[str], notes: Sequence[Sequence[str]]
) -> Section:
    """Each note once, with the models that it is about unless it is about them all."""
    texts = []
    for note in dict.fromkeys(note for own in notes for note in own):
        about = [name for name, own in zip(names, notes) if note in own]
        texts.append(note if len(about) == len(fits) else f"{', '.join(about)}: {note}")
    differences = {
        "responses": len({fit._model.response.text for fit in fits}) > 1,
        "numbers of rows": len({fit.nobs for fit in fits}) > 1,
    }
    if differing := [what for what, differs in differences.items() if differs]:
        texts.append(
            f"Statistics of fit cannot be compared between models with different "
            f"{' or '.join(differing)}."
        )
    return summaries.notes(texts)
