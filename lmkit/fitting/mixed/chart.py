"""The parameters of a mixed model: as its criterion takes them, and free of any units.

The natural parameters are each grouping's Λ, row by row; then any of the dispersion; and then any
coefficients. A component's columns of Λ are basis @ L, for a lower triangle L.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from lmkit.arrays import Array
from lmkit.design.random_columns import Component, GroupColumns
from lmkit.errors import DataError

# A standard deviation that is this share of its `floor` is zero: it changes no tenth digit.
_ZERO = 1e-5


class Evaluation(NamedTuple):
    """A criterion at some natural parameters.

    Attributes:
        modes: Gives the conditional modes of u, for each grouping.
        scale: The standard deviation of u.
        border: Gives the lower factor of B'V⁻¹B, for the border B.
        coefficients: How many of the natural parameters are coefficients, of B's first columns.
        watched: Anything whose derivative is wanted at the end.
        error: The relative rounding error of the gradient.
    """

    natural: Array
    deviance: float
    gradient: Array
    modes: Callable[[], list[Array]]
    scale: float
    border: Callable[[], Array]
    coefficients: int
    watched: Array
    error: float

    def coefficient_root(self) -> Array:
        """A root of the inverse information about those, if the variances were known."""
        if not (count := self.coefficients):
            return np.zeros((0, 0))
        return np.linalg.inv(self.border()[:count, :count]).T * self.scale


class Criterion(Protocol):
    """-2 times a log-likelihood."""

    def at(self, natural: Array) -> Evaluation | None:
        """None if the parameters are not valid."""


def roots_of(natural: Array, widths: Sequence[int]) -> tuple[list[Array], Array]:
    """Each grouping's Λ as a view, and the parameters that follow."""
    ends = list(itertools.accumulate((width * width for width in widths), initial=0))
    roots = [natural[a:b].reshape(width, width) for a, b, width in zip(ends, ends[1:], widths)]
    return roots, natural[ends[-1] :]


@dataclass(frozen=True, eq=False)
class Covariances:
    """Which covariances the random effects may have.

    Attributes:
        bases: For each component, combinations of its columns that are orthonormal on a typical
            row, whatever their units and origins. They are in terms of the shifted columns.
        floors: For each, the standard deviation in that basis at which a group's rows tell as
            much of its effect as its law does.
        inflations: For each, how many times longer its columns are than what the other
            components of its grouping leave of them.
        groups: The fewest that any grouping has.
        dispersions: How many parameters of the dispersion there are.
    """

    components: Sequence[Component]
    bases: Sequence[Array]
    floors: Sequence[float]
    inflations: Array
    widths: Sequence[int]
    groups: int
    effects: int
    dispersions: int = 0

    @classmethod
    def of(
        cls,
        groupings: Sequence[GroupColumns],
        components: Sequence[Component],
        own: Sequence[Array],
        rows: int,
    ) -> Covariances:
        """From the products of each grouping's columns in each group."""
        bases, floors = [], []
        for term, grouping, columns in components:
            # Correlated columns may be combined at will, and so may keep their shift.
            unshift = groupings[grouping].unshift
            basis = (np.eye(len(unshift)) if columns[1:] else np.linalg.inv(unshift))[:, columns]
            gram = basis.T @ own[grouping].sum(axis=2) @ basis / rows
            scales = np.sqrt(gram.diagonal())
            sizes, axes = np.linalg.eigh(np.nan_to_num(gram / np.outer(scales, scales)))
            if not sizes[0] > 1e-13:
                raise DataError(
                    f"A column of '{term.text}' is zero, or a combination of its other columns, so "
                    "its variance cannot be estimated. Simplify the term, or centre its columns."
                )
            bases.append(basis / scales @ axes / np.sqrt(sizes))
            floors.append((own[grouping].shape[2] / rows) ** 0.5)
        inflations = np.ones(len(components))
        for grouping, products in enumerate(own):
            members = [at for at, each in enumerate(components) if each.grouping == grouping]
            if members[1:]:
                whole = np.hstack([bases[at] for at in members])
                gram = whole.T @ products.sum(axis=2) @ whole / rows
                variances = np.linalg.pinv(gram, 1e-13, hermitian=True).diagonal()
                owners = np.repeat(members, [bases[at].shape[1] for at in members])
                np.maximum.at(inflations, owners, np.sqrt(variances))
        widths, counts = list(map(len, own)), [each.shape[2] for each in own]
        effects = int(np.dot(widths, counts))
        return cls(components, bases, floors, inflations, widths, min(counts), effects)

    def rivals(self) -> list[Array]:
        """Sizes to start from if some components are alike: all large, and each nearly alone."""
        if not (alike := self.inflations > 1.3).any():
            return []
        alone = np.where(alike & ~np.eye(len(alike), dtype=bool), 0.01, 1.0)
        return [np.where(alike, 3 * self.inflations, 1.0), *alone[alike][:4]]

    def start(self, sizes: float | Array, rest: Array) -> Array:
        """Independent effects of so many standard deviations of a typical row, by component."""
        natural = np.append(np.zeros(sum(width * width for width in self.widths)), rest)
        roots = roots_of(natural, self.widths)[0]
        each = np.broadcast_to(sizes, len(self.components))
        for (_, grouping, columns), basis, size in zip(self.components, self.bases, each):
            roots[grouping][:, columns] = size * basis
        return natural

    @cached_property
    def _inverses(self) -> list[Array]:
        scales = (np.linalg.norm(basis, axis=1).clip(1e-300) for basis in self.bases)
        return [
            np.linalg.pinv(b / s[:, None]) / s * b.any(axis=1) for b, s in zip(self.bases, scales)
        ]

    def chart(self, natural: Array, snap: bool = False) -> Chart:
        """One along the principal axes of each covariance, so that those of no variance are last.

        With `snap` a variance that is all but zero becomes zero, and otherwise none is near it.
        """
        roots, rest = roots_of(natural, self.widths)
        bases, sizes = [], []
        for at, (_, grouping, columns) in enumerate(self.components):
            root, floor = roots[grouping][:, columns.start : columns.stop], self.floors[at]
            axes, spreads, _ = np.linalg.svd(self._inverses[at] @ root)
            spreads = spreads * (spreads > _ZERO * floor) if snap else spreads.clip(0.1 * floor)
            units = spreads.clip(floor)
            bases.append(self.bases[at] @ axes * units)
            sizes.append(np.diag(spreads / units))
        return Chart(self, bases, sizes, rest, np.zeros((len(rest) - self.dispersions, 0)))


@dataclass(frozen=True, eq=False)
class Chart:
    """Coordinates about a point: the entries of each L, and how far the rest have moved.

    Attributes:
        triangles: Each component's L at the point.
        rest: The natural parameters after the roots, at the point.
        directions: Those in which the coefficients move.
    """

    covariances: Covariances
    bases: Sequence[Array]
    triangles: Sequence[Array]
    rest: Array
    directions: Array

    @cached_property
    def entries(self) -> list[tuple[int, int, int]]:
        """The component, row and column of each of the first coordinates."""
        sizes = enumerate(map(len, self.triangles))
        return [(at, a, b) for at, size in sizes for a in range(size) for b in range(a + 1)]

    @cached_property
    def values(self) -> Array:
        """The point's own."""
        rest = [0.0] * (self.covariances.dispersions + self.directions.shape[1])
        return np.array([self.triangles[at][a, b] for at, a, b in self.entries] + rest)

    @cached_property
    def jacobian(self) -> Array:
        """A row of natural parameters for each coordinate."""
        own, first = self.covariances, len(self.entries)
        size = sum(width * width for width in own.widths)
        jacobian = np.zeros((len(self.values), size + len(self.rest)))
        for row, (at, a, b) in zip(jacobian, self.entries):
            _, grouping, columns = own.components[at]
            roots_of(row, own.widths)[0][grouping][:, columns[b]] = self.bases[at][:, a]
        jacobian[first:, size:][range(own.dispersions), range(own.dispersions)] = 1.0
        jacobian[first + own.dispersions :, size + own.dispersions :] = self.directions.T
        return jacobian

    @property
    def start(self) -> Array:
        """The point's natural parameters."""
        return self.natural(self.values)

    @property
    def known(self) -> Array:
        """The information about each coefficient's coordinate."""
        return np.full(self.directions.shape[1], float(self.covariances.groups))

    @property
    def ranks(self) -> list[int]:
        """That of each component's covariance."""
        return [int(np.count_nonzero(each.diagonal())) for each in self.triangles]

    @property
    def free(self) -> Array | None:
        """Steps leave a column of L that is zero as it is, since the gradient there is zero."""
        held = [not self.triangles[at][b, b] for at, _, b in self.entries]
        return np.delete(np.eye(len(self.values)), np.flatnonzero(held), 1) if any(held) else None

    def whitening(self, root: Array) -> Chart:
        """With the coefficients free to move, given a root of their inverse information."""
        return replace(self, directions=root * self.covariances.groups**0.5) if root.size else self

    def natural(self, values: Array) -> Array:
        """The criterion's own parameters."""
        natural = values @ self.jacobian
        natural[len(natural) - len(self.rest) :] += self.rest
        return natural

    def pulled(self, values: Array, gradient: Array) -> Array:
        """A gradient in those, as one in the coordinates."""
        return self.jacobian @ gradient

    def balanced(self, here: Evaluation) -> tuple[Array, float]:
        """Fellner and Schall's update, and the log of the most that it changes any spread.

        With U = Σuu'/σ² over the modes, and N the part of the groups' variance that the rows
        explain, Λ'∂/∂Λ = 2(N - U). The update is ΛN^(-1/2)UN^(-1/2)Λ' (Wood and Fasiolo, 2017).
        Any coefficients take a step of Newton's method.
        """
        own, natural, change = self.covariances, here.natural.copy(), 0.0
        roots, slopes = roots_of(natural, own.widths)[0], roots_of(here.gradient, own.widths)[0]
        modes = here.modes()
        for _, grouping, columns in own.components:
            span = slice(columns.start, columns.stop)
            root, u = roots[grouping][:, span], modes[grouping][span] / here.scale
            squares = u @ u.T + 1e-3 * np.eye(len(u))
            sizes, axes = np.linalg.eigh(squares + root.T @ slopes[grouping][:, span] / 2)
            if sizes[0] > 0:
                whitening = axes / np.sqrt(sizes) @ axes.T
                ratios, axes = np.linalg.eigh(whitening @ squares @ whitening)
                root[:] = root @ axes * np.sqrt(ratios.clip(1e-4))
                change = max(change, float(abs(np.log(ratios.clip(1e-4))).max()) / 2)
        if (root := here.coefficient_root()).size:
            natural[-len(root) :] -= root @ (here.gradient[-len(root) :] @ root) / 2
        return natural, change
