"""A diagonal penalty β'Sβ on a weighted least-squares problem, as further rows √S under its R."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from lmkit.arrays import Array
from lmkit.fitting.least_squares.backends import restricted
from lmkit.linalg.factor import ALIASING_TOL, SmallFactor, floors_of
from lmkit.linalg.householder import Triangle, echelon


@dataclass(frozen=True, eq=False)
class Penalty:
    """The diagonal of S, and the columns that the rows and S determine between them."""

    diagonal: Array
    kept: Array

    @classmethod
    def of(cls, diagonal: Array, factor: SmallFactor, intercept: bool, late: range) -> Penalty:
        """Only a column that has no penalty can be aliased, and only by others that have none.

        Of such a set the last goes, where the `late` columns count as coming after the rest.
        """
        floors = floors_of(factor.r, factor.shift, intercept, ALIASING_TOL)
        (free,) = np.nonzero(diagonal == 0)
        free = free[np.argsort(np.isin(free, late), kind="stable")]
        r = Triangle.of(factor.r[:, free]).r
        kept = free[echelon(r, floors[free], len(r))[1]]
        return cls(diagonal, np.union1d(kept, np.flatnonzero(diagonal)))

    @property
    def unpenalised(self) -> Array:
        """The kept columns that it does not touch."""
        return self.kept[self.diagonal[self.kept] == 0]

    def added_to(self, factor: SmallFactor, effects: Array) -> tuple[SmallFactor, Array]:
        """The root of R'R + S, and the effects of a response whose own were these."""
        (penalised,), (rank, width) = np.nonzero(self.diagonal), factor.r.shape
        rows = np.zeros((rank + len(penalised), width + 1), order="F")
        rows[:rank, :width], rows[:rank, width] = factor.r, effects
        rows[rank + np.arange(len(penalised)), penalised] = np.sqrt(self.diagonal[penalised])
        r = restricted(Triangle.of(rows).r, self.kept, width)[: len(self.kept)]
        return replace(factor, r=r[:, :width], kept=self.kept), r[:, width]
