"""What a fit with absorbed effects holds beside its slopes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lmkit.arrays import Array
from lmkit.fitting.absorbed.within import Within
from lmkit.linalg.factor import SmallFactor


@dataclass(frozen=True, eq=False)
class Absorbed:
    """The effects of the groups, for the shifted columns and the response less its origin.

    Attributes:
        df: The degrees of freedom that they take.
        undetermined: Effects that give zero in just the combinations of groups that the rows
            determine, unless they determine all.
        relations: For each aliased column, slopes and then effects that give zero in every row.
        spreads: The standard deviation of each column.
        within: What the groups explain of the columns. A saved file may lack it.
    """

    effects: Array
    df: int
    undetermined: Array | None
    relations: Array
    spreads: Array
    within: Within | None = None

    @classmethod
    def of(cls, coef: Array, factor: SmallFactor, first: Within, last: Within) -> Absorbed:
        """From slopes and effects, the factor that settled the rank, and the fit's sweeps."""
        system, (rank, undetermined, _) = last.system, first.redundancy
        effects = coef[len(factor.shift) :]
        effects = system.components.normalised(effects, range(len(system.groups.terms)))
        relations = first.with_effects(factor.null_space())
        return cls(effects, rank, undetermined, relations, first.spreads, last)

    def after(self, slopes: Array) -> Array:
        """The coefficients of [X D]."""
        return np.append(slopes, self.effects)
