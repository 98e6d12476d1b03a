"""Rows that lie far from the fit, or that move it."""

from __future__ import annotations

import numpy as np

from lmkit.arrays import Array
from lmkit.core.rows import by_row
from lmkit.errors import counted, listing
from lmkit.inference import tails
from lmkit.inference.influence import influence as influence_of
from lmkit.output import numbers
from lmkit.output.document import Grid, Section
from lmkit.report.evidence import Evidence
from lmkit.report.findings import LEVEL, Finding, chance

_LISTED = 10
_FAR_MOVE = 0.5  # of Cook's distance


def _studentized(evidence: Evidence) -> tuple[Array, float]:
    """Each residual on a scale that the row itself has no part in, and its degrees of freedom."""
    parts, measures = evidence.parts, influence_of(evidence.parts)
    df = parts.residuals.df - 1
    if evidence.normal:
        return np.nan_to_num(measures.studentized(False), posinf=1e16, neginf=-1e16), df
    # Overdispersion must not make outliers of every row, so the scale is never less than is seen.
    if parts.coefficients.df < np.inf:
        squares = np.square(measures.pearson)
        floor = np.sqrt(np.maximum(squares.sum() - squares / measures.freedom, 0) / df)
        scale = np.maximum(measures.deleted_sigma, floor)
        return np.nan_to_num(measures.studentized(True) / scale), df
    copies = np.maximum(evidence.copies, 1)
    scale = np.maximum(measures.deleted_sigma / np.sqrt(copies.mean()), 1)
    return np.nan_to_num(measures.studentized(True) / np.sqrt(copies) / scale), np.inf


def outlying(evidence: Evidence) -> Array:
    """The rows that fail Bonferroni's test, the worst first."""
    values, df = _studentized(evidence)
    sizes = abs(values)
    far = np.flatnonzero(sizes > tails.critical_value(1 - LEVEL / len(sizes), df))
    return far[np.argsort(-sizes[far])]


def outliers(evidence: Evidence) -> Finding:
    """Is any residual larger than the largest of so many should be?"""
    (values, df), far = _studentized(evidence), outlying(evidence)
    worst = abs(values).argmax()
    p_value = len(values) * float(tails.two_sided(values[worst], df))
    row, size = evidence.rows.index[worst], f"{values[worst]:.3g}"
    statistic = f"The largest studentized residual is {size}, in row '{row}'"
    if not evidence.normal:  # the table of rows and diagnostics() give it before it is rescaled
        plain = influence_of(evidence.parts).studentized(evidence.parts.influence_hat.fixed_scale)[
            worst
        ]
        if np.isfinite(plain) and f"{plain:.3g}" != size:
            statistic = (
                f"Row '{row}' lies farthest out. Its studentized residual is {plain:.3g}, "
                f"or {size} on the scale of the other rows"
            )
    statistic += f": {chance(p_value)}, allowing for {len(values):,} rows."
    if not len(far):
        return Finding("outliers", "No clear outliers", statistic)
    heading = f"{counted(len(far), 'row')} {'lies' if len(far) == 1 else 'lie'} far from the fit"
    meaning = f"The model does not account for {_named(evidence, far)}."
    advice = "Look for a mistake in the data, or for a missing term that sets such rows apart."
    advice += " If the values are right, compare with rlm." if evidence.normal else ""
    return Finding("outliers", heading, statistic, True, meaning, advice)


def influence(evidence: Evidence) -> Finding:
    """Does a row move the fit far, and disagree with the other rows by more than chance?"""
    measures, (values, df) = influence_of(evidence.parts), _studentized(evidence)
    distances = np.nan_to_num(measures.cooks_distance())
    # Bonferroni's bound, with the level shared among the rows by their power to move the fit.
    power = np.nan_to_num(measures.leverage / measures.freedom)
    far = np.flatnonzero(distances >= _FAR_MOVE)
    far = far[tails.two_sided(values[far], df) < LEVEL * power[far] / power.sum()]
    worst = distances.argmax()
    # One yes or no is never very surprising, so there it is enough to dwarf every other row.
    if evidence.two_classes and distances[worst] >= max(1, 15 * np.partition(distances, -2)[-2]):
        far = np.union1d(far, [worst])
    statistic = (
        f"The largest Cook's distance is {distances[worst]:.3g}, in row "
        f"'{evidence.rows.index[worst]}', whose leverage is {measures.leverage[worst]:.2g}."
    )
    if not len(far):
        if distances[worst] >= _FAR_MOVE:
            statistic += " That is large, though chance could explain it. Look at the row."
        return Finding("influence", "No row clearly distorts the fit", statistic)
    far = far[np.argsort(-distances[far])]
    heading = f"{counted(len(far), 'row')} {'pulls' if len(far) == 1 else 'pull'} the fit"
    meaning = f"The coefficients would be quite different without {_named(evidence, far)}."
    advice = (
        "Check the values there. Refit with subset= to leave them out, and report both fits. "
        "dfbetas() shows which coefficients move."
    )
    return Finding("influence", heading, statistic, True, meaning, advice)


def discounted(evidence: Evidence) -> Finding:
    """The rows that a robust fit all but ignores. That is its job, so this raises nothing."""
    weights = by_row(evidence.parts, "robust_weight")[evidence.rows.counted]
    low = np.flatnonzero(weights < 0.25 * np.median(weights))
    if not len(low):
        return Finding("weights", "The fit sets no row aside", f"Least weight {weights.min():.2g}.")
    named = _named(evidence, low[np.argsort(weights[low], kind="stable")])
    statistic = f"The weight is under a quarter of the median in {named}."
    return Finding("weights", f"The fit sets aside {counted(len(low), 'row')}", statistic)


def _named(evidence: Evidence, places: Array) -> str:
    return f"row{'s' * (len(places) > 1)} {listing(evidence.rows.index[places], 5)}"


def table(evidence: Evidence) -> Section:
    """The rows that most deserve a look, by the measure that suits the fit."""
    parts, rows = evidence.parts, evidence.rows
    columns = {
        "Fitted": by_row(parts, "fitted")[rows.counted],
        "Residual": by_row(parts, "residual")[rows.counted],
    }
    if parts.residuals.robust_weights:
        columns["Robust weight"] = by_row(parts, "robust_weight")[rows.counted]
        keys = np.lexsort((-abs(columns["Residual"]), columns["Robust weight"]))
        lead = "The rows with the least weight in the fit."
    elif evidence.normal or evidence.family:
        measures = influence_of(parts)
        columns = {
            "Cook's distance": measures.cooks_distance(),
            "Leverage": measures.leverage,
            "Studentized": measures.studentized(parts.influence_hat.fixed_scale),
            "Fitted": columns["Fitted"],
        }
        keys = np.argsort(-np.nan_to_num(columns["Cook's distance"], nan=np.inf))
        lead = (
            "The rows that move the fit most. Some rows always head this list: a Cook's distance "
            f"above {_FAR_MOVE} is large. A row of leverage 1 is fitted exactly, and has none."
        )
    else:
        keys, lead = np.argsort(-abs(columns["Residual"])), "The rows with the largest residuals."
    places = keys[:_LISTED]
    cells = [[numbers.number(value, 3) for value in each[places]] for each in columns.values()]
    body = [[str(label), *row] for label, *row in zip(rows.index[places], *cells)]
    return [lead, Grid(["Row", *columns], body, "l" + "r" * len(columns))]
