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
from lmkit.fitting.classes.softmax import Position, Softmax, joined, pair_grams
from lmkit.fitting.linear_programs import TIED, moved_by, separating

# A contest is suspect once the rival's probability is below this.
_NEARLY_WON = 1e-4


@dataclass(frozen=True, eq=False)
class ClassSeparation:
    """Where a fit has no maximum.

    Attributes:
        won: For each class, in how many of its rows each rival is ruled out with certainty.
        loose: The directions that nothing determines, by class but the first and whitened column.
    """

    won: Array
    loose: Array


def find_class_separation(likelihood: Softmax, position: Position) -> ClassSeparation | None:
    """Confirm or clear a fit whose coefficients seem to be running away."""

    def suspect(block: Block) -> Array:
        logs = likelihood.log_chances(block, likelihood.columns(block), position.coef)
        # While the fit still has much to gain, any contest may yet be won.
        return np.exp(logs) < np.maximum(_NEARLY_WON, 1e4 * position.gain / block.prior)

    basis = _undetermined(likelihood, suspect)
    if not basis.size:
        return None
    contests = _Contests(likelihood, suspect, np.insert(basis, 0, 0.0, axis=0))
    won = contests.winnable(np.tensordot(position.coef, basis, 2))

    def count(block: Block) -> Array:
        return np.eye(likelihood.tally.size)[:, likelihood.tally.codes(block)] @ won(block).T

    counts = likelihood.rows.fold(count, full=True).astype(int)
    return ClassSeparation(counts, _undetermined(likelihood, won)) if counts.any() else None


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
