"""Least-squares fits of subsets of the columns, from the small factor and no pass over the data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from lmkit.arrays import Array, lengths
from lmkit.linalg.factor import SmallFactor
from lmkit.linalg.householder import Triangle, echelon


class Change(NamedTuple):
    """What some columns add to a model: rank, and a fall in the deviance."""

    df: int
    deviance: float


class Submodels(Protocol):
    """Compares models made of some of a design's columns."""

    def gain(self, base: Sequence[int], extra: Sequence[int]) -> Change:
        """What the columns `extra` add to the columns `base`."""


@dataclass(frozen=True, eq=False)
class Subsets:
    """A least-squares problem in which Q' has been applied to the columns and the response.

    Attributes:
        r: Q'X, for every column.
        floors: The remainder at or below which each column is aliased.
        kept: If R is in echelon form, the column that each effect belongs to.
    """

    r: Array
    effects: Array
    floors: Array
    kept: Array | None = None

    def fit(self, columns: Sequence[int]) -> SubsetFit:
        """Fit some columns, in the order given."""
        others = np.delete(np.arange(len(self.floors)), columns)
        order = np.concatenate([columns, others]).astype(int)
        augmented = Triangle.of(np.column_stack([self.r[:, order], self.effects])).r
        r, kept = echelon(augmented, self.floors[order[: len(columns)]], len(self.r))
        return SubsetFit(self, list(columns), r[:, np.argsort(order)], r[:, -1], order[kept])

    def gain(self, base: Sequence[int], extra: Sequence[int]) -> Change:
        """What the columns `extra` add to the columns `base`."""
        if self.kept is not None and [*base, *extra] == [*range(len(base) + len(extra))]:
            own = (self.kept >= len(base)) & (self.kept < len(base) + len(extra))
            return Change(int(own.sum()), float(np.square(self.effects[own]).sum()))
        if len(base) + len(extra) == len(self.floors) == self._whole.rank:
            return self._whole.loss(extra)
        return self.fit(base).gain(extra)

    @cached_property
    def _whole(self) -> SubsetFit:
        return self.fit(range(len(self.floors)))


@dataclass(frozen=True, eq=False)
class SubsetFit:
    """The same problem, rotated so that the first rows span the fitted columns `kept`."""

    subsets: Subsets
    columns: list[int]
    r: Array
    effects: Array
    kept: Array

    @property
    def rank(self) -> int:
        """The number of columns that are not aliased."""
        return len(self.kept)

    @property
    def unexplained(self) -> float:
        """How much more the residual sum of squares is than that of all the columns."""
        return float(self.effects[self.rank :] @ self.effects[self.rank :])

    def gain(self, extra: Sequence[int]) -> Change:
        """What more columns would add: the part of the residuals along what is new in them."""
        left = slice(self.rank, None)
        return _along(self.r[left, extra], self.effects[left], self.subsets.floors[extra])

    def loss(self, dropped: Sequence[int]) -> Change:
        """What some of the fitted columns add to the rest."""
        if self.rank < len(self.columns):  # an aliased column may step in for a dropped one
            rest = sorted(set(self.columns).difference(dropped))
            return self.subsets.fit(rest).gain(dropped)
        # Their rows of R⁻¹ are orthogonal to every other column.
        return _along(self._inverse[dropped].T, self.effects[: self.rank], np.zeros(len(dropped)))

    @cached_property
    def _inverse(self) -> Array:
        return SmallFactor(self.r[: self.rank], self.kept, np.zeros(self.r.shape[1]), "qr").inverse


def _along(columns: Array, vector: Array, floors: Array) -> Change:
    """The rank of the columns, and the squared length of the vector's projection on them."""
    if columns.shape[1] == 1:
        length = lengths(columns[:, 0])
        if length > floors[0]:
            return Change(1, float((columns[:, 0] / length) @ vector) ** 2)
        return Change(0, 0.0)
    r, kept = echelon(Triangle.of(np.column_stack([columns, vector])).r, floors, len(vector))
    return Change(len(kept), float(np.square(r[: len(kept), -1]).sum()))
