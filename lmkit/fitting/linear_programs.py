"""Linear and quadratic programs with a constraint for every row, solved without holding the rows.

The search for directions of separation is one such program (Konis, 2007).
"""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np

from lmkit.arrays import Array, lengths
from lmkit.design.blocks import Block, Rows

# Gives a block's A and b, in A v ≤ b.
Constraints = Callable[[Block], tuple[Array, Array]]

_MOST_ROUNDS = 200


def minimise(
    rows: Rows,
    cost: Array,
    bounds: list[tuple[float | None, float | None]],
    constraints: Constraints,
) -> Array | None:
    """Minimise cost·v within the bounds and constraints. None if there is no solution."""
    from scipy.optimize import linprog

    active, options = np.zeros((0, len(cost) + 1)), {"primal_feasibility_tolerance": 1e-9}
    for _ in range(_MOST_ROUNDS):
        result = linprog(cost, active[:, :-1], active[:, -1], bounds=bounds, options=options)
        if not result.success:
            return None
        broken = _most_broken(rows, constraints, result.x, slack=1e-8)
        if not len(broken):
            return result.x
        active = np.vstack([active, broken])
    return None


def nearest(rows: Rows, target: Array, constraints: Constraints) -> Array:
    """The point nearest to `target` that meets the constraints to 0.01. Zero must meet them."""
    active, found = np.zeros((0, len(target) + 1)), target
    for _ in range(_MOST_ROUNDS):
        broken = _most_broken(rows, constraints, found, slack=0.01)
        enlarged = np.unique(np.vstack([active, broken]), axis=0)
        if len(enlarged) == len(active):
            break
        active = enlarged
        found = _projection(target, active / lengths(active[:, :-1], axis=1)[:, None])
    return found


def _projection(target: Array, table: Array) -> Array:
    """Project on A v ≤ b, given [A b]. The dual is a non-negative least-squares problem."""
    from scipy.optimize import nnls

    matrix, limits = table[:, :-1], table[:, -1]
    excess = matrix @ target - limits
    dual = np.vstack([matrix.T, excess / lengths(target)])
    binding = nnls(dual, np.eye(len(dual))[-1], maxiter=100 * len(table))[0] > 0
    # Solving on the binding face keeps small limits from being lost beside a distant target.
    left, values, right = np.linalg.svd(matrix[binding])
    rank = np.count_nonzero(values > 1e-12)
    across = (limits[binding] @ left[:, :rank] / values[:rank]) @ right[:rank]
    return across + (right[rank:] @ target) @ right[rank:]


def _most_broken(rows: Rows, constraints: Constraints, solution: Array, slack: float) -> Array:
    def worst(table: Array) -> Array:
        excess = table @ np.append(solution, -1.0)
        broken = np.flatnonzero(excess > slack)
        distinct = broken[np.unique(excess[broken], return_index=True)[1]]
        return table[distinct[-(24 + 4 * len(solution)) :]]

    return worst(np.vstack(rows.fold(lambda b: [worst(np.column_stack(constraints(b)))], True)))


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
