"""The part of a fit that holds its smooths."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from lmkit.arrays import Array
from lmkit.design.blocks import Block
from lmkit.design.smooths import Smooth


@dataclass(frozen=True, eq=False)
class Smooths:
    """The smooths, and what penalising them has done. Each array has an entry for each column.

    Attributes:
        penalty: The diagonal of S, with the smoothing parameters in it.
        root: R with R'R = X'WX, for the shifted columns. A smooth's have no shift.
        edf: The effective degrees of freedom, and `reference_df` those that tests take.
        residuals: Gives Pearson's residuals.
    """

    terms: Sequence[Smooth]
    penalty: Array
    root: Array
    edf: Array
    reference_df: Array
    residuals: Callable[[Block], Array]
