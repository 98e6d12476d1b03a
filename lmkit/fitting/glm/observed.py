"""Newton's step, for where Fisher scoring crawls or a maximum can lie on the boundary.

Off the canonical link, the expected information can be far from the likelihood's curvature. At the
boundary it is infinite, so that scoring can neither reach the edge nor leave it.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from lmkit.arrays import Array, lengths
from lmkit.design.blocks import Block
from lmkit.fitting.glm.likelihood import Likelihood, Point
from lmkit.fitting.least_squares.gram import GramSums, assemble, gram_sums
from lmkit.fitting.linear_programs import nearest

# The least curvature to assume in any direction, as a share of the expected information.
_LEAST_CURVATURE = 1e-8
# A step leaves each row this share of its distance from the boundary,
_SHARE_LEFT = 0.01
# and this share of the size of the terms of its η, which keeps it clear of their rounding.
_CLEARANCE = 1e-11


def with_newton_step(likelihood: Likelihood, point: Point) -> Point:
    """The same point, with the step that maximises the quadratic model among valid means."""
    curvature = (_differenced if likelihood.firth else observed_information)(likelihood, point)
    if not (curvature.size and np.isfinite(curvature).all()):
        return point
    # Taking sizes makes the step climb even where the likelihood is not concave.
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
    root = vectors / np.sqrt(np.maximum(abs(values), _LEAST_CURVATURE))
    basis, best = point.factor.inverse @ root, point.effects @ root
    if likelihood.family.reaches_boundary:
        best = nearest(likelihood.rows, best, lambda b: _limits(likelihood, point, basis, b))
    return replace(point, newton_step=basis @ best)


def pressed_rows(likelihood: Likelihood, point: Point) -> int:
    """How many rows are as near the boundary as a fit goes, or are still closing in on it."""

    def summarise(block: Block) -> int:
        side, distance, clearance = _room(likelihood, point, block)
        closing = side * block.times(point.step) > distance / 4
        return int(np.count_nonzero((side != 0) & (closing | (distance < 4 * clearance))))

    return likelihood.rows.fold(summarise, full=True)


def observed_information(likelihood: Likelihood, point: Point) -> Array:
    """With any penalty, in coordinates in which the expected information is the identity."""
    rows, inverse = likelihood.rows, point.factor.inverse
    penalty = inverse.T * likelihood.penalty.diagonal @ inverse if likelihood.penalty else 0.0

    def weights(block: Block) -> Array:
        return likelihood.family.curvature(likelihood.outcomes(block), block.predictor(point.coef))

    def whitened(block: Block) -> Array:
        x = block.times(inverse)
        return np.dot(x.T * weights(block), x)

    def signed(block: Block) -> tuple[GramSums, ...]:
        each = weights(block)
        return tuple(gram_sums(block, np.maximum(part, 0.0), None) for part in (each, -each))

    if point.factor.method == "qr":  # a Gram matrix would lose too many digits
        return rows.fold(whitened, full=True) + penalty
    positive, negative = (assemble(rows.layout, sums) for sums in rows.fold(signed))
    return inverse.T @ (positive - negative) @ inverse + penalty


def _differenced(likelihood: Likelihood, point: Point) -> Array:
    """The same for Firth's adjusted score, by moving a millionth of a standard error each way."""
    changes = np.full((point.factor.rank,) * 2, np.nan)
    for change, direction in zip(changes, point.factor.inverse.T):
        if moved := likelihood.at(point.coef + 1e-6 * direction):
            change[:] = point.factor.project(point.score - moved.score) / 1e-6
    return changes


def _room(likelihood: Likelihood, point: Point, block: Block) -> tuple[Array, Array, Array]:
    """Each row's nearer edge (±1, or 0 without weight), its distance, and the least to keep."""
    (low, high), eta = likelihood.family.predictors, block.predictor(point.coef)
    side = np.where(high - eta < eta - low, 1.0, -1.0) * (likelihood.outcomes(block).prior > 0)
    size = abs(block.matrix()) @ abs(point.coef) + abs(eta)
    return side, np.minimum(high - eta, eta - low), _CLEARANCE * size


def _limits(
    likelihood: Likelihood, point: Point, basis: Array, block: Block
) -> tuple[Array, Array]:
    """Constraints on a step, in units of the distance that each row must keep from its edge."""
    side, distance, clearance = _room(likelihood, point, block)
    low, high = likelihood.family.predictors
    x = block.times(basis) * side[:, None]
    if np.isfinite(high - low):  # the far edge too
        x, distance = np.vstack([x, -x]), np.append(distance, high - low - distance)
        clearance = np.tile(clearance, 2)
    moves = lengths(x, axis=1) > 0
    kept = np.minimum(np.maximum(_SHARE_LEFT * distance, clearance), distance)[moves]
    return x[moves] / kept[:, None], distance[moves] / kept - 1
