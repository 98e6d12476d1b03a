"""Detect separation among several classes: a direction in which the likelihood rises for ever.

Each row holds a contest between its own class and each rival. Such a direction loses none of them,
and leaves alone those that are still close. So it is sought in the null space of the close
contests, which is small, by a linear programme over the rest.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from lmkit.arrays import Array, lengths
from lmkit.design.blocks import Block
from lmkit.fitting.classes.softmax import Softmax, joined, pair_grams
from lmkit.fitting.linear_programs import TIED, moved_by, separating
from lmkit.fitting.newton import Point, Runaway

# A contest is suspect once the rival's probability is below this.
_NEARLY_WON = 1e-4


def find_class_separation(likelihood: Softmax, point: Point) -> Runaway | None:
    """Confirm or clear a fit whose coefficients seem to be running away."""

    def suspect(block: Block) -> Array:
        logs = likelihood.log_chances(block, likelihood.columns(block), point.values)
        # While the fit still has much to gain, any contest may yet be won.
        return np.exp(logs) < np.maximum(_NEARLY_WON, 1e4 * point.gain / block.prior)

    basis = _undetermined(likelihood, suspect)
    if not basis.size:
        return None
    contests = _Contests(likelihood, suspect, np.insert(basis, 0, 0.0, axis=0))
    won = contests.winnable(point.values @ basis.reshape(len(point.values), -1))

    def count(block: Block) -> Array:
        return np.eye(likelihood.tally.size)[:, likelihood.tally.codes(block)] @ won(block).T

    counts = likelihood.rows.fold(count, full=True).astype(int)
    if not counts.any():
        return None
    loose = _undetermined(likelihood, won)
    return Runaway(loose.reshape(len(point.values), loose.shape[2]), counts)


def _undetermined(likelihood: Softmax, without: Callable[[Block], Array]) -> Array:
    """Orthonormal directions that only these contests see, by class, column and direction."""
    classes = likelihood.tally.size

    def summarise(block: Block) -> Array:
        x, codes, kept = likelihood.columns(block), likelihood.tally.codes(block), ~without(block)
        x /= np.maximum(lengths(x), 1e-300)
        own = codes == np.arange(classes)[:, None]
        return pair_grams(
            x, classes, lambda j, k, at: own[j, at] & kept[k, at] | own[k, at] & kept[j, at]
        )

    values, vectors = np.linalg.eigh(joined(likelihood.rows.fold(summarise, full=True), classes))
    unseen = vectors[:, values <= 1e-13 * values.max(initial=0.0)]
    return unseen.reshape(classes - 1, likelihood.basis.shape[1], unseen.shape[1])


@dataclass(frozen=True, eq=False)
class _Contests:
    """The suspect contests, and the directions that may win them. `basis` has the baseline too."""

    likelihood: Softmax
    suspect: Callable[[Block], Array]
    basis: Array

    def movements(self, block: Block) -> Iterator[tuple[int, Array, Array]]:
        """For each pair of classes: the rival, the rows that can move, and how they do."""
        x, codes = self.likelihood.columns(block), self.likelihood.tally.codes(block)
        suspect, sizes = self.suspect(block), lengths(x)
        for own, rival in itertools.permutations(range(len(self.basis)), 2):
            rows = np.flatnonzero((codes == own) & suspect[rival])
            moved = x[:, rows].T @ (self.basis[own] - self.basis[rival])
            length = np.linalg.norm(moved, axis=1)
            free = length > TIED * sizes[rows]
            yield rival, rows[free], moved[free] / length[free, None]

    def winnable(self, drift: Array) -> Callable[[Block], Array]:
        """A test of which contests can be won outright. The way that the fit ran may be proof."""
        drift = drift / lengths(drift)

        def parts(block: Block) -> Iterator[Array]:
            return (moved for *_, moved in self.movements(block))

        def against(block: Block) -> int:
            return sum(int((~(moved @ drift > TIED**2)).sum()) for moved in parts(block))

        directions = None
        if self.likelihood.rows.fold(against, full=True):
            directions = separating(self.likelihood.rows, parts, len(drift))

        def won(block: Block) -> Array:
            found = np.zeros((len(self.basis), block.count), bool)
            for rival, rows, moved in self.movements(block):
                found[rival, rows] = directions is None or moved_by(moved, directions)
            return found

        return won
