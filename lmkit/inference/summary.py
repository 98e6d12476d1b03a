"""A fit's summary in R's layout."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from lmkit.core.parts import Parts
from lmkit.errors import held_warnings
from lmkit.formula.column_summaries import Histogram
from lmkit.inference.choice import Choice
from lmkit.inference.coefficients import coef_table, df_of, letter, wald_table
from lmkit.inference.hypotheses import overall_test
from lmkit.inference.sandwich import covariance_of
from lmkit.output import numbers, summaries
from lmkit.output.document import Grid, Section, Summary, Title
from lmkit.streaming.stream import Stream


def summary(parts: Parts, choice: Choice) -> Summary:
    """The call, any residuals and coefficients, the model's own sections, and the notes."""
    sections, values = [summaries.call(parts.call)], {"formula": parts.model.terms.formula.text}
    sections += parts.opening(choice.adjusts) if parts.has("opening") else ()
    found: dict[str, Any] = {**values, **parts.statistics}
    covariance = None
    if parts.has("coefficients") or not (choice.plain or parts.members):
        # The notes say what the model's own covariance would warn of.
        covariance = parts.coefficients.covariance if choice.plain else covariance_of(parts, choice)
        table = found["coefficients"] = wald_table(parts, covariance)
        if "f_test" in found:
            found["f_test"] = overall_test(parts, covariance)
    elif parts.members:
        with held_warnings():
            found["coefficients"] = coef_table(parts, choice, 0.95, False)
    if parts.regression and covariance is None:
        estimates = pd.DataFrame({"estimate": parts.state.coef}, list(parts.frame.design.names))
        found["coefficients"] = estimates
        sections += [_residuals(parts, found), _estimates(estimates["estimate"])]
    elif parts.regression:
        assert covariance is not None
        name, aliased = letter(df_of(parts.coefficients, covariance)), table["estimate"].isna()
        sections.append(_residuals(parts, found))
        if parts.has("tables"):
            sections += parts.tables(covariance)
        else:
            sections.append(summaries.coefficients(table, aliased.to_numpy(), name))
    notes = [*(covariance.notes if covariance else ()), *parts.notes]
    return Summary([*sections, *parts.layout(covariance), summaries.notes(notes)], **found)


def _estimates(coef: pd.Series) -> Section:
    """Coefficients that have no standard errors. Those of zero are only counted."""
    shown = coef[coef != 0]
    if not len(shown):
        return ["No Coefficients"]
    zeros = f" ({len(coef) - len(shown):,} of zero not shown)" * (len(shown) < len(coef))
    rows = [list(row) for row in zip(shown.index, numbers.column(shown, 4))]
    return [Title(f"Coefficients:{zeros}"), Grid(["", "Estimate"], rows, "lr")]


def _residuals(parts: Parts, found: dict[str, Any]) -> Section:
    if not parts.has("refit"):
        return []
    if "residuals" not in parts.cache.statistics and not parts.frame.readable:
        return [parts.residuals.title, "Not shown, since the rows cannot be read again."]
    spread = residual_spread(parts)
    labels, values = spread["rows"], [each / parts.residuals.unit for each in spread["values"]]
    found["residuals"] = pd.Series(values, labels or summaries.QUARTILES[: len(values)], float)
    return summaries.residuals(parts.residuals.title, parts.frame.count, labels, values)


def residual_spread(parts: Parts) -> dict[str, Any]:
    """The quartiles of the residuals; or if they are few, the residuals and their rows."""
    frame, own, shares = parts.frame, parts.residuals, np.linspace(0, 1, 5)

    def spread() -> dict[str, Any]:
        if own.df == 0:
            return {"rows": [], "values": []}
        if own.df <= 5 and frame.count <= 8:
            return {
                "rows": list(map(str, frame.index)),
                "values": frame.collect(own.scaled).tolist(),
            }
        if isinstance(frame, Stream):
            whole = frame.fold_frames(lambda part: Histogram.of(part.collect(own.scaled)).compact())
            return {"rows": [], "values": whole.quantiles(shares)}
        # NumPy sorts faster than it selects several places at once.
        ordered, places = np.sort(frame.collect(own.scaled)), shares * (frame.count - 1)
        below, above = ordered[np.floor(places).astype(int)], ordered[np.ceil(places).astype(int)]
        return {"rows": [], "values": (below + (above - below) * (places % 1)).tolist()}

    return parts.cache.get("residuals", spread, saved=True)
