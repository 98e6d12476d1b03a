"""Models side by side: as journals set them, or each as a row of its statistics."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from lmkit.calls import public
from lmkit.core.parts import Parts, parts_of
from lmkit.errors import LmkitError, OptionError, counted
from lmkit.evaluation.coefficient_rows import coefficient_bands
from lmkit.evaluation.statistic_rows import OF_FIT, chosen_statistics, measures_of, statistic_bands
from lmkit.inference.choice import Choice, chosen
from lmkit.inference.coefficients import coef_table
from lmkit.output import summaries
from lmkit.output.document import Caption, Prose, Section, Summary
from lmkit.output.journal import Band, Style, grid_of
from lmkit.output.tables import ReportTable


@public
def compare(
    *fits: Any,
    names: Sequence[str] | None = None,
    vcov: str | Sequence[str | None] | None = None,
    cluster: Any = None,
    lags: int | None = None,
    digits: int | None = None,
    keep: str | Sequence[str] | None = None,
    drop: str | Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
    order: str | Sequence[str] | None = None,
    stars: bool | Sequence[float] = True,
    stats: Sequence[str] | None = None,
    rows: Mapping[str, Sequence[Any]] | None = None,
    caption: str | None = None,
) -> Summary:
    """Set models side by side, with standard errors, stars and statistics of fit.

    Args:
        fits: Any models. What one lacks is left blank.
        names: A heading for each. By default they are numbered.
        vcov: With `cluster` and `lags`, the covariance to use; or a list, with one for each model.
            By default each model has its own. See a model's `vcov()`.
        digits: Decimal places, with more where a standard error would show as zero. By default
            three, or as many as give it two significant digits.
        keep: The coefficients to show. Each text is the name of a coefficient or a term; or if it
            is neither, a regular expression.
        drop: Those to leave out, in the same way.
        labels: What to show for a coefficient, response, grouping or statistic, by its name.
        order: The coefficients to put first, as for `keep`.
        stars: False for none, or up to three p-values, such as [0.1, 0.05, 0.01].
        stats: The statistics to show, in order, such as ["nobs", "clusters", "r_squared"].
        rows: More rows by their labels, each with a value for every model.
        caption: The table's title. In LaTeX it makes the table a float.

    Examples:
        >>> auto = datasets.load("auto")
        >>> fits = lm("hp ~ width", auto), lm("hp ~ width + fuel", auto)
        >>> print(compare(*fits, keep="width", labels={"width": "Width"}, stats=["nobs"]))
        Response: hp
                        (1)       (2)
        --------------------------------
        Width         4.667***  5.239***
                     (0.393)   (0.367)
        --------------------------------
        Observations    203       203
        --------------------------------
        Standard errors in parentheses. *** p < 0.001, ** p < 0.01, * p < 0.05
    """
    if not fits:
        raise LmkitError("compare() takes fitted models: compare(fit1, fit2).")
    if not isinstance(caption, str | None):
        raise LmkitError(f"caption must be text, not {caption!r:.60}.")
    models, count = [parts_of(fit, "compare()") for fit in fits], len(fits)
    style, stats = Style.of(digits, stars, labels), chosen_statistics(stats, models)
    added = _added(rows, count, style)
    numbered = [f"({number})" for number in range(1, count + 1)]
    headings = numbered if names is None else list(map(str, _one_each("names", names, count)))
    kinds = [vcov] * count if isinstance(vcov, str | None) else _one_each("vcov", vcov, count)
    choices = [chosen(parts, kind, cluster, lags) for parts, kind in zip(models, kinds)]
    tables, notes = zip(*map(_inference, models, headings, choices))
    bands = coefficient_bands(models, tables, style, keep, drop, order)
    below, remarks = statistic_bands(models, choices, stats, added, style)
    notes = tuple([*own, *remark] for own, remark in zip(notes, remarks))
    responses = [style.label(parts.model.response.text) for parts in models]
    opening: list[Prose] = [Caption(caption)] if caption else []
    if len(set(responses)) > 1:
        # The space keeps the bracket of log(x1) from being taken for a standard error's.
        bands.insert(0, Band([[style.label("Response"), *(f"{each} " for each in responses)]]))
    else:
        opening.append(Prose(f"{style.label('Response')}: {responses[0]}", 4))
    table: Section = [*opening, grid_of(headings, [*bands, *below]), style.legend]
    return Summary([table, _notes(models, headings, notes, not OF_FIT.isdisjoint(stats))])


def glance(parts: Parts) -> ReportTable:
    """The statistics as one row. The F test of all the terms is `statistic` and `p_value`."""
    row = measures_of(parts)
    if test := row.pop("f_test", None):
        row |= {"statistic": test.statistic, "p_value": test.p_value}
    heading = ["Statistics of fit", f"Model: {parts.model.terms.formula.text}"]
    return ReportTable([row], [parts.state.name]).headed(heading, parts.cautions)


def _added(rows: Any, count: int, style: Style) -> list[list[str]]:
    if not isinstance(rows := {} if rows is None else rows, Mapping):
        raise LmkitError('rows must be a dict of labels and lists: {"Controls": [False, True]}.')
    return [
        [str(label), *map(style.cell, _one_each(f"The row '{label}'", values, count))]
        for label, values in rows.items()
    ]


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


def _notes(
    models: Sequence[Parts], names: Sequence[str], notes: Sequence[Sequence[str]], of_fit: bool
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
    if of_fit and (differing := [what for what, differs in differences.items() if differs]):
        texts.append(
            f"Statistics of fit cannot be compared between models with different "
            f"{' or '.join(differing)}."
        )
    return summaries.notes(texts)
