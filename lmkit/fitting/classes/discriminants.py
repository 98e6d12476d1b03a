"""Linear and quadratic discriminants, from the classes' means and scatter."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np

from lmkit.arrays import EPSILON, Array, lengths
from lmkit.design.blocks import Block, Rows
from lmkit.errors import DataError, FitError, counted, listing
from lmkit.fitting.classes.counts import ClassCounts
from lmkit.fitting.classes.scatter import Scatter
from lmkit.fitting.least_squares.backends import require_finite
from lmkit.linalg.factor import ALIASING_TOL, SmallFactor, aliasing_floors, floors_of
from lmkit.linalg.householder import Triangle, echelon

# As in MASS, a direction is reported if it parts the classes this much, beside the first.
_WEAKEST_DIRECTION = 1e-4


@dataclass(frozen=True, eq=False)
class Discriminant:
    """A normal distribution for each class, over the shifted columns but the intercept.

    Attributes:
        whitening: Takes x - mean to independent units: one matrix for all classes, or one each.
        constants: The log of each class's prior, less half that of its covariance's determinant.
        structure: The factor of the whole design, which knows the aliased columns.
        strengths: For LDA, the ratio of between- to within-class deviation along each direction.
        error: The relative error to expect in the covariances' inverses.
    """

    priors: Array
    means: Array
    whitening: tuple[Array, ...]
    constants: Array
    structure: SmallFactor
    strengths: Array
    error: float

    def scores(self, block: Block, evenly: bool) -> Array:
        """Each class's log-posterior, up to a constant for the row."""
        x = block.matrix().T[1:]
        distances = self._linear(x, evenly) if len(self.whitening) == 1 else self._own(x, evenly)
        if (lost := ~np.isfinite(distances.min(axis=0)) & (block.prior > 0)).any():
            raise DataError(
                f"Row {block.label(lost.argmax())} is too far from every class to measure in "
                "doubles. Check its values."
            )
        return self.constants - distances.T / 2

    def _own(self, x: Array, evenly: bool) -> Array:
        """The squared distance from each class."""
        gaps = (_product(w, x - m[:, None], evenly) for w, m in zip(self.whitening, self.means))
        return np.array([np.square(gap).sum(axis=0) for gap in gaps])

    def _linear(self, x: Array, evenly: bool) -> Array:
        """The same, less that from the nearest, so that no far row or far class costs digits."""
        places = _product(self.whitening[0], x, evenly)
        means = (self.means @ self.whitening[0])[:, :, None]
        nearest = np.argmin([np.square(places - mean).sum(axis=0) for mean in means], axis=0)
        origins = means[:, :, 0].T.take(nearest, axis=1)
        twice = 2 * places - origins
        return np.array([((origins - mean) * (twice - mean)).sum(axis=0) for mean in means])


def _product(matrix: Array, x: Array, evenly: bool) -> Array:
    """matrix' @ x. `evenly` rounds every column alike, which BLAS need not."""
    if not evenly:
        return np.dot(matrix.T, x)
    return sum(map(np.outer, matrix, x), np.zeros((matrix.shape[1], x.shape[1])))


def linear(rows: Rows, tally: ClassCounts, scatter: Scatter, priors: Array) -> Discriminant:
    """Pool the covariance, and find the directions that part the means the most."""
    root, means, names = scatter.roots[None].r, scatter.means, rows.layout.design.names
    freedom, structure = tally.weights.sum() - tally.size, _structure(rows, tally, scatter)
    if freedom <= 0 or tally.rows.sum() == tally.size:
        raise FitError(
            f"There are {tally.size} classes and only {tally.weights.sum():g} rows, which leaves "
            "none for a covariance. Add rows; any weights must be numbers of rows."
        )
    sizes = lengths(np.sqrt(tally.weights)[:, None] * (means + rows.shift[1:]))
    _refuse_constants(root, sizes, names, "every class")
    within = _factor(root, sizes, tally.rows.sum() - tally.size, structure.dropped - 1)
    if lost := [names[at] for at in np.setdiff1d(within.dropped + 1, structure.dropped)]:
        raise _singular(lost, "the classes", "Drop it, or add rows.")
    sphere = within.inverse * np.sqrt(freedom)
    spread = (means - priors @ means) @ sphere
    weights = np.sqrt(priors * tally.weights.sum() / (tally.size - 1))
    _, strengths, turns = np.linalg.svd(weights[:, None] * spread, full_matrices=False)
    # A direction's sign is arbitrary. Let the last class lie above the first.
    turns *= np.where(turns @ (spread[-1] - spread[0]) < 0, -1, 1)[:, None]
    strengths = strengths[strengths > _WEAKEST_DIRECTION * strengths[0]][: tally.size - 1]
    whitening = (sphere @ turns.T,)
    return Discriminant(
        priors, means, whitening, np.log(priors), structure, strengths, within.error
    )


def quadratic(
    rows: Rows, tally: ClassCounts, scatter: Scatter, priors: Array, labels: Sequence[Any]
) -> Discriminant:
    """Give each class a covariance of its own."""
    means = scatter.means
    names = rows.layout.design.names
    structure = _structure(rows, tally, scatter)
    if (small := (tally.rows < len(names)) | (tally.weights <= 1)).any():
        at = int(small.argmax())
        raise FitError(
            f"The class '{labels[at]}' is too small for qda: it has "
            f"{min(tally.rows[at], tally.weights[at]):g} of the {len(names)} rows that a "
            f"covariance of {counted(len(names) - 1, 'column')} needs. Use lda or fewer terms, or "
            "merge classes; any weights must be numbers of rows."
        )
    whitening, constants, error = [], np.log(priors), 0.0
    for at, (value, weight) in enumerate(zip(tally.values, tally.weights)):
        root, sizes = scatter.roots[value].r, np.sqrt(weight) * (means[at] + rows.shift[1:])
        _refuse_constants(root, sizes, names, f"the class '{labels[at]}'")
        own = _factor(root, sizes, tally.rows[at] - 1, np.zeros(0, int))
        if lost := [names[column + 1] for column in own.dropped]:
            raise _singular(lost, f"the class '{labels[at]}'", "Drop it, or use lda.")
        whitening.append(own.inverse * np.sqrt(weight - 1))
        constants[at] += np.log(abs(whitening[-1].diagonal())).sum()
        error = max(error, own.error)
    return Discriminant(priors, means, tuple(whitening), constants, structure, np.zeros(0), error)


def _structure(rows: Rows, tally: ClassCounts, scatter: Scatter) -> SmallFactor:
    """The scatter about zero is that about the class means, plus that of the means."""
    between = np.sqrt(tally.weights)[:, None] * np.insert(scatter.means, 0, 1.0, axis=1)
    within = [np.insert(root.r, 0, 0.0, axis=1) for root in scatter.roots.values()]
    r = Triangle.of(np.vstack([between, *within])).r
    require_finite(rows, r)
    r, kept = echelon(r, floors_of(r, rows.shift, True, ALIASING_TOL), int(tally.rows.sum()))
    return SmallFactor(r[: len(kept)], kept, rows.shift, "qr")


def _factor(root: Array, sizes: Array, most: int, aliased: Array) -> SmallFactor:
    floors = aliasing_floors(lengths(root), sizes, ALIASING_TOL)
    floors[aliased] = np.inf
    r, kept = echelon(root, floors, most)
    return SmallFactor(r[: len(kept)], kept, np.zeros(len(floors)), "qr")


def _refuse_constants(root: Array, sizes: Array, names: Sequence[str], where: str) -> None:
    if flat := list(compress(names[1:], lengths(root) <= 16 * EPSILON * abs(sizes))):
        raise FitError(
            f"{listing(flat)} {'is' if len(flat) == 1 else 'are'} constant within {where}, so the "
            "covariance is singular. Drop the term, merge levels, or use multinom."
        )


def _singular(columns: Sequence[str], where: str, remedy: str) -> FitError:
    return FitError(
        f"Within {where}, {'each of ' * (len(columns) > 1)}{listing(columns)} is a combination of "
        f"earlier columns, so the covariance is singular. {remedy}"
    )
