"""Coefficients as the effects of one standard deviation of their columns."""

from __future__ import annotations

import numpy as np

from lmkit.arrays import Array
from lmkit.core.parts import Parts
from lmkit.design.blocks import Block
from lmkit.errors import LmkitError
from lmkit.inference.choice import Choice
from lmkit.inference.coefficients import coef_table
from lmkit.output.tables import ReportTable


def standardized_table(
    parts: Parts, choice: Choice, level: float, exponentiate: bool
) -> ReportTable:
    """The slopes of `coef_table`, rescaled. Their tests stay as they are."""
    whole = coef_table(parts, choice, level, False)
    owners = owners_of(parts, len(whole))
    if not (slopes := owners >= int(parts.frame.design.intercept)).any():
        raise LmkitError("The model has no slope to standardize. Leave out ⟦standardize⟧.")
    table, limits = ReportTable(whole[slopes].copy()), ["estimate", "lower", "upper"]
    table[[*limits, "std_error"]] *= standard_units(parts)[owners[slopes], None]
    unit = ", in standard deviations of the response" if _is_linear(parts) else ""
    notes = [f"Each estimate is the effect of one standard deviation of its column{unit}."]
    if parts.later:
        notes.append("Only the terms before the bar are shown.")
    if exponentiate:
        table[limits] = np.exp(table[limits])
        notes.append("The estimates and limits are exponentiated; std_error is not.")
    return table.headed(whole.heading, [*notes, *whole.notes])


def owners_of(parts: Parts, count: int) -> Array:
    """The design's column, or -1, of each of the `count` rows of `coef_table`."""
    owners = parts.coefficients.columns if parts.has("coefficients") else None
    return np.arange(count) % parts.frame.design.width if owners is None else owners


def _is_linear(parts: Parts) -> bool:
    """Whether the coefficients are on the scale of the response."""
    if not parts.regression or (own := parts.predictor).link.name != "identity":
        return False
    return not own.family or own.family.name == "gaussian"


def standard_units(parts: Parts) -> Array:
    """Each column's standard deviation; over the response's, if the fit is on that scale.

    The variances are weighted by the prior weights, and divide by n - 1 for weights of one.
    """
    frame = parts.frame
    frame.require_rows()
    frame.verify()
    linear = _is_linear(parts)

    def moments(centre: Array | float, power: int) -> Array:
        def summarise(block: Block) -> tuple[Array, float]:
            x, weights = block.matrix(spare=1), parts.prior(block)
            x[:, -1] = block.response if linear else 0.0
            return weights @ (x - centre) ** power, weights.sum()

        return np.divide(*frame.fold(summarise, full=True))

    spreads, count = np.sqrt(moments(moments(0.0, 1), 2)), float(parts.state.count)
    if parts.weights_count_rows:
        count = float(frame.fold(lambda block: block.prior.sum()))
    return spreads[:-1] / (spreads[-1] if linear else np.sqrt((count - 1) / count))
