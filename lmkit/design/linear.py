"""A linear predictor: one of a formula's designs, times some of a model's coefficients."""

from __future__ import annotations

from typing import NamedTuple

from lmkit.arrays import Array
from lmkit.design.blocks import MEAN, Block


class Linear(NamedTuple):
    """η = X @ (signs · coef[places]) + offset_sign · offset, for the shifted X of a design."""

    places: Array | slice = slice(None)
    design: str = MEAN
    signs: Array | float = 1.0
    offset_sign: float = 1.0

    def own(self, coef: Array) -> Array:
        """Its part of the coefficients, or of a matrix with a row for each."""
        return (self.signs * coef[self.places].T).T

    def at(self, block: Block, coef: Array, evenly: bool = False) -> Array:
        """η. With `evenly`, equal rows get equal values."""
        rows = block.under(self.design)
        eta = rows.times(self.own(coef), evenly)
        return eta if rows.offset is None else eta + self.offset_sign * rows.offset
