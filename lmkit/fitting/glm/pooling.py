"""Pool the rows of a Tweedie model that have the same levels, as a tariff's cells do.

Under the log link, the score for η = xβ + o is w·(y - μ)·μ¹⁻ᵖ. So rows with the same x act as
one of weight W = Σ w·e⁽²⁻ᵖ⁾ᵒ and response Σ w·y·e⁽¹⁻ᵖ⁾ᵒ/W, and the coefficients do not change.
"""

from __future__ import annotations

import math

import numpy as np

from lmkit.arrays import Array
from lmkit.design.blocks import Block, Rows
from lmkit.families.distributions import Tweedie
from lmkit.families.family import Family

_FEWEST_ROWS = 20_000
_MOST_CELLS = 500_000


def pooled(rows: Rows, family: Family) -> Block | None:
    """A row for each cell that has weight. None unless there are only factors, and few cells."""
    variables, tweedie = list(rows.layout.design.variables.values()), family.distribution
    if not (isinstance(tweedie, Tweedie) and family.link.name == "log" and variables):
        return None
    shape = [len(variable.levels or ()) for variable in variables]
    size = math.prod(shape)
    if rows.count < _FEWEST_ROWS or not 0 < size <= min(rows.count / 2, _MOST_CELLS):
        return None

    def summarise(block: Block) -> Array:
        cells = np.zeros(block.count, np.intp)
        for variable, levels in zip(variables, shape):
            cells = cells * levels + block.read(variable.node)
        weights, y = block.prior, block.response
        if block.offset is not None:
            weights, y = (
                weights * np.exp((2 - tweedie.power) * block.offset),
                y / np.exp(block.offset),
            )
        return np.array([np.bincount(cells, each, size) for each in (weights, weights * y)])

    weights, totals = sums = rows.fold(summarise)
    if not (np.isfinite(sums).all() and len(filled := np.flatnonzero(weights))):
        return None
    codes = dict(
        zip((variable.node.text for variable in variables), np.unravel_index(filled, shape))
    )
    own = totals[filled] / weights[filled], weights[filled], None, range(len(filled)), filled
    return Block(rows.layout, rows.shift, lambda node: codes[node.text], *own)
