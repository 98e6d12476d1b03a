"""Sets of functions of one or a few covariates. A smooth's basis is a product of such margins."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import sparse

from lmkit.arrays import Array

# Up to so many knots, comparing with each is faster than a binary search.
_FEW_KNOTS = 40
_KERNEL_CELLS = 100_000


@dataclass(frozen=True, eq=False)
class Margin:
    """Functions that are fixed combinations, the columns of `table`, of some elementary ones."""

    table: Array

    @property
    def inputs(self) -> int:
        """How many covariates it takes."""
        return 1

    def values(self, x: Sequence[Array], along: int | None = None) -> Array:
        """A column for each function; or for its derivative `along` one of the covariates."""
        return self._elementary(x, along) @ self.table

    def totals(self, x: Sequence[Array]) -> Array:
        """The sum of each function over the rows."""
        return np.ones(len(x[0])) @ self._elementary(x, None) @ self.table

    def mixed(self, combinations: Array) -> Self:
        """Combinations of its functions."""
        return replace(self, table=self.table @ combinations)

    def _elementary(self, x: Sequence[Array], along: int | None) -> Any:
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Cubic(Margin):
    """Cubic splines, which beyond the knots go on as lines, or else repeat.

    The table has two rows for each knot: the values f there, and the second derivatives f''. At
    the share t of an interval of width h, with u = 1 - t, a spline is
    u·f₀ + t·f₁ + h²/6·((u³ - u)·f₀'' + (t³ - t)·f₁''). See Wood (2017), section 5.3.1.
    """

    knots: Array
    cyclic: bool = False

    @classmethod
    def line(cls) -> Cubic:
        """The one function f(x) = x."""
        return cls(np.array([[0.0], [0.0], [1.0], [0.0]]), np.array([0.0, 1.0]))

    def _elementary(self, x: Sequence[Array], along: int | None) -> Any:
        (points,), knots, count = x, self.knots, len(x[0])
        # A gap makes both ends NaN, and must not hide the rows that lie beyond the knots.
        low, high = points.min(initial=np.inf), points.max(initial=-np.inf)
        beyond = not knots[0] <= low or not high <= knots[-1]
        if beyond and self.cyclic:
            points = knots[0] + (points - knots[0]) % (knots[-1] - knots[0])
        interval = self._intervals(points)
        width = np.diff(knots).take(interval)
        t = (points - knots.take(interval)) / width
        weights = np.empty((count, 4))
        if along is None and not beyond:
            u = 1 - t
            bend = t * u * width * width / -6
            weights[:, 0], weights[:, 1] = u, bend * (1 + u)
            weights[:, 2], weights[:, 3] = t, bend * (1 + t)
        else:
            for side, share in enumerate((1 - t, t)):
                inside = np.clip(share, 0, 1)
                slope = 3 * inside**2 - 1
                if along is None:
                    line, cubic = share, inside**3 - inside + (share - inside) * slope
                else:
                    line = (2 * side - 1) / width
                    cubic = line * slope
                weights[:, 2 * side], weights[:, 2 * side + 1] = line, cubic * width**2 / 6
        columns = np.empty((count, 4), np.int32)
        for place in range(4):
            np.add(2 * interval, place, out=columns[:, place], casting="unsafe")
        starts = np.arange(0, 4 * count + 1, 4, dtype=np.int32)
        return sparse.csr_array((weights.ravel(), columns.ravel(), starts), (count, 2 * len(knots)))

    def _intervals(self, points: Array) -> Array:
        inner = self.knots[1:-1]
        if len(inner) > _FEW_KNOTS:
            return np.searchsorted(inner, points, "right")
        passed = np.zeros(len(points), np.int8)
        for knot in inner:
            passed += (points >= knot).view(np.int8)
        return passed.astype(np.intp)


@dataclass(frozen=True, eq=False)
class ThinPlate(Margin):
    """Thin-plate splines of some `order` (Duchon, 1977).

    The table has a row for the radial function about each site, and then one for each monomial of
    degree under the order. The sites are less the `centre`, and the monomials in units of `spread`.
    """

    sites: Array
    centre: Array
    spread: Array
    order: int

    @property
    def inputs(self) -> int:
        return len(self.centre)

    def values(self, x: Sequence[Array], along: int | None = None) -> Array:
        """In runs of rows, since the elementary functions are too many to hold for all."""
        step = max(_KERNEL_CELLS // len(self.table), 1)
        runs = ([column[at : at + step] for column in x] for at in range(0, len(x[0]) or 1, step))
        return np.vstack([self._evaluated(run, along) for run in runs])

    def totals(self, x: Sequence[Array]) -> Array:
        return self.values(x).sum(axis=0)

    def _evaluated(self, x: Sequence[Array], along: int | None) -> Array:
        points, count = np.column_stack(x) - self.centre, len(self.sites)
        polynomial = monomials(points / self.spread, self.order, along)
        if along is not None:
            polynomial /= self.spread[along]
        wiggly = radial(points, self.sites, self.order, along) @ self.table[:count]
        return wiggly + polynomial @ self.table[count:]


def radial(points: Array, sites: Array, order: int, along: int | None = None) -> Array:
    """η(r) between each point and site, up to a factor; or its derivative along a coordinate.

    In d dimensions η is r^(2m - d), times log r if d is even. See Wood (2003), equation 4.
    """
    from scipy.spatial.distance import cdist

    squares = cdist(points, sites, "sqeuclidean")
    power, even = order - points.shape[1] / 2, points.shape[1] % 2 == 0
    squares += np.finfo(float).tiny  # so that r = 0 gives the limit, which is zero
    if along is None:
        return np.multiply(np.log(squares), squares**power, out=squares) if even else squares**power
    rate = squares ** (power - 1) * (power * np.log(squares) + 1 if even else power)
    return 2 * rate * np.subtract.outer(points[:, along], sites[:, along])


def monomials(points: Array, order: int, along: int | None = None) -> Array:
    """The products of coordinates below the degree `order`, in rising degree; or their slopes."""
    coordinates, columns = range(points.shape[1]), []
    for degree in range(order):
        for factors in map(list, itertools.combinations_with_replacement(coordinates, degree)):
            multiple = 1 if along is None else factors.count(along)
            if along in factors:
                factors.remove(along)
            columns.append(multiple * points[:, factors].prod(axis=1))
    return np.column_stack(columns)


@dataclass(frozen=True, eq=False)
class Dummies(Margin):
    """Indicators of a factor's codes. The table lists the codes that have one."""

    def values(self, x: Sequence[Array], along: int | None = None) -> Array:
        return (x[0][:, None] == self.table) * 1.0


MARGINS: dict[str, type[Margin]] = {"cubic": Cubic, "thin plate": ThinPlate, "dummies": Dummies}
