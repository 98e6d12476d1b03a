"""Detect separation: a direction in which the likelihood rises for ever.

Such a direction d leaves x·d = 0 on every row that is fitted imperfectly, and moves each other
row towards its own outcome. So it is sought in the null space of the imperfect rows, which is
small, by a linear programme over the rest.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lmkit.arrays import Array, lengths
from lmkit.fitting.backends import Backend, Weighted
from lmkit.fitting.likelihood import Likelihood, Point
from lmkit.fitting.programmes import minimise
from lmkit.formula.blocks import Block

# A row is suspect once its mean is this near the edge at which its outcome lies.
_NEARLY_PERFECT = 1e-4


@dataclass(frozen=True, eq=False)
class Separation:
    """The columns whose coefficients have no finite estimate, and the rows predicted perfectly."""

    columns: Array
    rows: int
    complete: bool


def find_separation(likelihood: Likelihood, point: Point) -> Separation | None:
    """Confirm or clear a fit whose coefficients seem to be running away."""
    if likelihood.firth:
        return None
    rows = likelihood.rows

    def sides(block: Block) -> Array:
        """Which way each suspect row is running, and 0 for the others."""
        outcomes, family = likelihood.outcomes(block), likelihood.family
        edge, mean = (
            np.clip(outcomes.y, *family.means),
            family.link.inverse(block.predictor(point.coef)),
        )
        near = abs(mean - edge) < _NEARLY_PERFECT
        return np.where(near & (outcomes.prior > 0), family.escapes(outcomes.y), 0.0)

    if not rows.fold(lambda block: np.count_nonzero(sides(block))):
        return None
    basis, spread = _undetermined(likelihood, sides)
    if not basis.size:
        return None

    def movements(block: Block) -> Array:
        """How each direction moves each suspect row towards its outcome, per unit of length."""
        side = sides(block)
        moved = block.times(basis)[side != 0] * side[side != 0, None]
        moved = moved[lengths(moved, axis=1) > 1e-7]
        return moved / lengths(moved, axis=1)[:, None]

    total, count = rows.fold(lambda b: ((m := movements(b)).sum(axis=0), len(m)), full=True)
    bounds: list[tuple[float | None, float | None]] = [(-1, 1)] * basis.shape[1]
    direction = minimise(rows, -total, bounds, lambda b: (-(m := movements(b)), np.zeros(len(m))))
    if direction is None or total @ direction < 1e-5:
        return None
    share = abs(point.factor.unshifted(basis)) * spread[:, None]
    return Separation(np.flatnonzero(share.max(axis=1) > 1e-6), count, count == likelihood.count)


def _undetermined(likelihood: Likelihood, sides: Callable[[Block], Array]) -> tuple[Array, Array]:
    """The directions that no imperfect row sees, and the root mean square of each column."""
    rows, backend = likelihood.rows, Backend("auto", 1e-7)

    def counts(block: Block) -> Array:
        return (likelihood.outcomes(block).prior > 0) * 1.0

    whole = backend.reduce(rows, lambda block: Weighted(counts(block)), likelihood.free).factor
    rest = backend.reduce(rows, lambda block: Weighted(counts(block) * (sides(block) == 0))).factor
    basis = rest.within(likelihood.free, rows.layout.design.intercept, 1e-7)
    undetermined = basis.null_space()[:, np.isin(basis.dropped, likelihood.free)]
    spread = whole.column_lengths / np.sqrt(likelihood.count)
    return undetermined / lengths(undetermined * spread[:, None]), spread
