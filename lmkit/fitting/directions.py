"""Search for directions of separation, given how each direction of a basis moves each row."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np

from lmkit.arrays import Array
from lmkit.fitting.programmes import minimise
from lmkit.formula.blocks import Block, Rows

# A movement of less than this share of a row's length is none.
TIED = 1e-7

# Gives a block's movements in one or more parts, each with a column for each direction of a basis.
Movements = Callable[[Block], Iterable[Array]]


def separating(rows: Rows, movements: Movements, width: int) -> Array:
    """Directions that move no row the wrong way, and between them move every row that can move."""
    found = np.zeros((width, 0))

    def unmoved(block: Block) -> Array:
        totals = (part[~moved_by(part, found)].sum(axis=0) for part in movements(block))
        return sum(totals, np.zeros(width))

    def constraints(block: Block) -> tuple[Array, Array]:
        backwards = np.vstack([-part for part in movements(block)])
        return backwards, np.zeros(len(backwards))

    # Each direction moves a row that the earlier ones leave alone, so they are independent.
    for _ in range(width):
        total = rows.fold(unmoved, full=True)
        direction = minimise(rows, -total, [(-1, 1)] * width, constraints)
        if direction is None or total @ direction < 10 * TIED:
            break
        found = np.column_stack([found, direction])
    return found


def moved_by(movements: Array, directions: Array) -> Array:
    """Which rows any of the directions moves."""
    return np.count_nonzero(np.dot(movements, directions) > TIED, axis=1) > 0
