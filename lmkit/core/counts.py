"""Weights that count rows, for the verbs that must draw or hold out single rows."""

from __future__ import annotations

import numpy as np

from lmkit.arrays import Array
from lmkit.core.parts import Parts
from lmkit.errors import DataError, LmkitWarning

# Up to so many rows are numbered one by one, so that a seed gives what it gives for the table
# written out in full. Of more, only the counts are drawn.
MOST_WRITTEN_OUT = 100_000
FRACTIONS = LmkitWarning(
    "This model's weights are numbers of rows, but some are not whole. So each row of the table "
    "was kept whole with its weight, as suits sampling weights. If they are counts, round them."
)


def as_counts(weights: Array) -> Array:
    """Sums of weights, as integers if rounding is all that keeps them from being whole."""
    whole = np.allclose(weights, np.rint(weights), rtol=1e-11, atol=0) and weights.sum() < 2**53
    return np.rint(weights).astype(np.int64) if whole else weights


def row_counts(parts: Parts, counting: bool = False) -> Array | None:
    """How many rows each row that is used stands for; None unless the weights are whole counts.

    With `counting`, they are taken as counts though the model does not say that they are.
    """
    if not (counting or parts.weights_count_rows):
        return None
    weights = parts.frame.collect((lambda block: block.prior) if counting else parts.prior)
    if weights.sum() >= 2**53:
        raise DataError(
            f"The weights count {weights.sum():.3g} rows, and {parts.verb} can tell only 2^53 "
            "apart. Check that the weights are numbers of rows."
        )
    counts = as_counts(weights)
    return counts if counts.dtype.kind == "i" else None
