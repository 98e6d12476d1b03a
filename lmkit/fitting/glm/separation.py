"""Detect separation: a direction in which the likelihood rises for ever.

Such a direction d leaves x·d = 0 on every row that is fitted imperfectly, and moves each other
row towards its own outcome. So it is sought in the null space of the imperfect rows, which is
small, by a linear programme over the rest. With absorbed effects that space is too large, and the
direction is sought by the iterative rectifier of Correia, Guimarães and Zylkin (2021).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields, replace

import numpy as np

from lmkit.arrays import Array, lengths
from lmkit.design.blocks import Block, Rows
from lmkit.families.distributions import Outcomes
from lmkit.fitting.glm.likelihood import Likelihood, Point
from lmkit.fitting.least_squares.backends import Backend, Weighted
from lmkit.fitting.linear_programs import TIED, moved_by, separating
from lmkit.linalg.factor import SmallFactor

# A row is suspect once a perfect fit would gain it less than this share of a typical deviance.
_NEARLY_PERFECT = 1e-4
_MOST_RECTIFICATIONS = 500


@dataclass(frozen=True, eq=False)
class Separation:
    """The columns whose coefficients have no finite estimate, and the rows predicted perfectly.

    Attributes:
        final: Whether the other coefficients have reached their limits.
        directions: Unshifted coefficients that move the separated rows and no others.
    """

    columns: Array
    rows: int
    complete: bool
    final: bool = True
    directions: Array | None = None


def find_separation(likelihood: Likelihood, point: Point) -> Separation | None:
    """Confirm or clear a fit whose coefficients seem to be running away."""
    if likelihood.firth or not likelihood.family.can_separate:
        return None
    if likelihood.penalty:  # which holds every other coefficient back
        likelihood = replace(likelihood, free=likelihood.penalty.unpenalised, penalty=None)
    rows = likelihood.rows

    def sides(block: Block) -> Array:
        return _suspects(likelihood, point, block)

    if not rows.fold(lambda block: np.count_nonzero(sides(block))):
        return None
    if likelihood.within:
        return _rectified(likelihood, sides, point, likelihood.within.spreads)
    whole = _factor(likelihood, lambda block: np.zeros(block.count, bool), likelihood.free)
    basis = _undetermined(likelihood, whole, lambda block: sides(block) != 0)

    def movements(block: Block) -> Array:
        """How each direction moves each suspect row towards its outcome, per unit of length."""
        moved = block.times(basis) * sides(block)[:, None]
        length = lengths(moved, axis=1)[:, None]
        return np.where(length > TIED, moved / length, 0.0)

    if not basis.size:
        return None
    drift = (whole.r @ point.coef) @ whole.r @ basis
    separated = _separated(rows, movements, drift / lengths(drift))
    if not (count := rows.fold(lambda block: int(separated(block).sum()), full=True)):
        return None
    loose = whole.unshifted(_undetermined(likelihood, whole, separated))
    # A coefficient's standard error under equal weights is the most that such a direction moves it.
    share = lengths(loose, axis=1) / (whole.unit_errors * np.sqrt(likelihood.count))
    columns = np.flatnonzero(share > TIED)
    return Separation(columns, count, count == likelihood.count, directions=loose)


def has_faded_rows(likelihood: Likelihood, point: Point, weight: float) -> bool:
    """Whether any row has all but lost its share of the information, as a separated one does."""

    def count(block: Block) -> int:
        faded = likelihood.working(block, point.coef).information < 1e-9 * weight / likelihood.count
        return int(np.count_nonzero(faded & (likelihood.outcomes(block).prior > 0)))

    return likelihood.family.can_separate and bool(likelihood.rows.fold(count))


def _rectified(
    likelihood: Likelihood, sides: Callable[[Block], Array], point: Point, spreads: Array
) -> Separation | None:
    """Fit, again and again, the part of a direction that takes suspect rows towards their outcomes.

    The other rows weigh far more, and are held at zero. What lasts is a separating direction.
    """
    rows, direction, light = likelihood.rows, point.coef, 1e-7

    def weights(block: Block) -> Array:
        return np.where(sides(block), light, 1.0) * (likelihood.outcomes(block).prior > 0)

    def misses(block: Block) -> tuple[Array, list[Array]]:
        side, moves, weight = sides(block), block.times(direction), weights(block)
        wanted = side * np.maximum(side * moves, 0.0)
        miss = np.where(weight, wanted - moves, 0.0)
        return block.gradient(weight * miss), [abs(np.array([wanted, miss])).max(axis=1, initial=0)]

    fit, first = (
        Backend().reduce(rows, lambda block: Weighted(weights(block)), likelihood.free),
        0.0,
    )
    for _ in range(_MOST_RECTIFICATIONS):
        products, sizes = rows.fold(misses)
        reach, worst = np.max(sizes, axis=0)
        if reach <= 1e-4 * (first := max(first, reach)):
            return None
        if worst <= 1e-4 * reach:
            break
        direction = direction + fit.solve(products, 1e-3 * reach)
    else:
        return None

    count = rows.fold(lambda b: int(np.sum(sides(b) * b.times(direction) > 1e-3 * reach)))
    # A slope that only those rows determine leaves η open by far more than any link can show.
    columns = np.flatnonzero(
        point.factor.unit_errors * spreads * likelihood.unit(point) ** 0.5 > 50
    )
    return Separation(columns, count, count == likelihood.count)


@dataclass(frozen=True, eq=False, kw_only=True)
class _Overlap(Likelihood):
    """A likelihood in which the rows that `directions` move have no weight."""

    directions: Array

    def outcomes(self, block: Block) -> Outcomes:
        outcomes = super().outcomes(block)
        return outcomes._replace(weights=outcomes.prior * unmoved(block, self.directions))


def unmoved(block: Block, directions: Array) -> Array:
    """Which rows some unshifted directions of the coefficients leave where they are."""
    shifted = directions.copy()
    shifted[:1] += block.shift @ directions
    return lengths(block.times(shifted), axis=1) <= TIED


def overlap(
    likelihood: Likelihood, separation: Separation
) -> tuple[Likelihood, SmallFactor] | None:
    """The likelihood and factor of the rows that are not separated, if rounding tells them apart.

    The others can be fitted perfectly whatever the finite coefficients are, so say nothing of them.
    """
    if separation.directions is None:
        return None
    own = {field.name: getattr(likelihood, field.name) for field in fields(Likelihood)}
    rest = _Overlap(**own, directions=separation.directions)
    count = rest.rows.fold(lambda b: int(np.count_nonzero(rest.outcomes(b).prior)), full=True)
    factor = _factor(rest, lambda block: np.zeros(block.count, bool))
    rank = len(likelihood.free) - separation.directions.shape[1]
    if (count, factor.rank) != (likelihood.count - separation.rows, rank):
        return None
    return replace(rest, free=factor.kept, count=count), factor


def _suspects(likelihood: Likelihood, point: Point, block: Block) -> Array:
    """Which way each row that may be separated is running, and 0 for the others."""
    outcomes, family = likelihood.outcomes(block), likelihood.family
    edge = outcomes._replace(y=np.clip(outcomes.y, *family.means))
    shortfall = family.working(edge, block.predictor(point.coef)).deviance
    # While the fit still has much to gain, any row may yet become perfect.
    near = shortfall < max(_NEARLY_PERFECT * likelihood.unit(point), 1e4 * point.gain)
    return np.where(near & (outcomes.prior > 0), family.escapes(outcomes.y), 0.0)


def _separated(
    rows: Rows, movements: Callable[[Block], Array], drift: Array
) -> Callable[[Block], Array]:
    """A test of which rows are separated. The way that the fit has run may be proof enough."""

    def against(block: Block) -> int:
        each = movements(block)
        return int(np.count_nonzero(each.any(axis=1) & ~(each @ drift > TIED**2)))

    if not rows.fold(against, full=True):
        return lambda block: np.count_nonzero(movements(block), axis=1) > 0
    directions = separating(rows, lambda block: [movements(block)], len(drift))
    return lambda block: moved_by(movements(block), directions)


def _factor(
    likelihood: Likelihood, without: Callable[[Block], Array], kept: Array | None = None
) -> SmallFactor:
    """The factor of the rows that count, less some, under equal weights."""

    def weigh(block: Block) -> Weighted:
        return Weighted(((likelihood.outcomes(block).prior > 0) & ~without(block)) * 1.0)

    return Backend("auto", TIED, error=1e-8).reduce(likelihood.rows, weigh, kept).factor


def _undetermined(
    likelihood: Likelihood, whole: SmallFactor, without: Callable[[Block], Array]
) -> Array:
    """The directions that only these rows see: orthogonal, and each moving η by one on average."""
    rest = _factor(likelihood, without).r[:, whole.kept]
    scales = np.where(rest.any(axis=0), lengths(rest), whole.column_lengths[whole.kept])
    _, values, directions = np.linalg.svd(np.vstack([rest / scales, np.zeros(whole.rank)]))
    unseen = directions[np.count_nonzero(values > TIED / 1000) :] / scales
    orthogonal = np.linalg.qr(whole.triangle @ unseen.T)[0]
    return whole.inverse @ orthogonal * np.sqrt(likelihood.count)
