"""Linear programmes with a constraint for every row, solved without holding the rows."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from lmkit.arrays import Array
from lmkit.formula.blocks import Block, Rows

_SLACK = 1e-7
_MOST_ROUNDS = 200


def minimise(
    rows: Rows,
    cost: Array,
    bounds: list[tuple[float | None, float | None]],
    constraints: Callable[[Block], tuple[Array, Array]],
) -> Array | None:
    """Minimise cost·v within the bounds, subject to A v ≤ b for each block's A and b.

    Few constraints bind, so each round adds only those that the last solution broke the most.
    Returns None if there is no solution.
    """
    from scipy.optimize import linprog

    active = np.zeros((0, len(cost) + 1))
    for _ in range(_MOST_ROUNDS):
        result = linprog(cost, active[:, :-1], active[:, -1], bounds=bounds)
        if not result.success:
            return None
        broken = _most_broken(rows, constraints, np.append(result.x, -1.0))
        if not len(broken):
            return result.x
        active = np.vstack([active, broken])
    return None


def _most_broken(
    rows: Rows, constraints: Callable[[Block], tuple[Array, Array]], point: Array
) -> Array:
    def worst(table: Array) -> Array:
        excess = table @ point
        broken = np.flatnonzero(excess > 2 * _SLACK)
        distinct = broken[np.unique(excess[broken], return_index=True)[1]]
        return table[distinct[-(20 + 4 * len(point)) :]]

    return worst(np.vstack(rows.fold(lambda b: [worst(np.column_stack(constraints(b)))], True)))
