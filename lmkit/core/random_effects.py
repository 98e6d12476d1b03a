"""The part of a mixed model that other models lack."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from lmkit.arrays import Array
from lmkit.design.blocks import Block
from lmkit.design.random_columns import Component, GroupColumns
from lmkit.fitting.mixed.products import GroupedRows, Products, grouped_rows
from lmkit.fitting.mixed.profiles import Summit, positive_qr
from lmkit.fitting.mixed.uncertainty import Uncertainty


@dataclass(frozen=True, eq=False)
class RandomEffects:
    """Each grouping's effects are normal with the covariance scale²·ΛΛ', in its shifted columns.

    Attributes:
        roots: Each grouping's Λ.
        modes: For each grouping, the conditional modes, with a row for each column.
        sigma: The residual standard deviation, if the model has one.
        read: Whether the rows' groups are read. If not, every row is of a new group.
        products: Gives those of Z and of X times the root of the coefficients' covariance.
        uncertainty: Gives what the rows leave unknown of the effects, over the scale².
        summit: Gives the maximum of the likelihood in all the parameters.
        without: Gives -2 log L with no random effects, restricted if the fit's is.
    """

    groupings: Sequence[GroupColumns]
    components: Sequence[Component]
    roots: Sequence[Array]
    modes: Sequence[Array]
    scale: float
    sigma: float | None
    read: bool
    products: Callable[[], Products]
    uncertainty: Callable[[], Uncertainty]
    summit: Callable[[], Summit]
    without: Callable[[], float]

    def rows(self, block: Block) -> GroupedRows:
        """Z on a block."""
        return grouped_rows(self.groupings, block, self.read)

    def part(self, block: Block) -> Array:
        """Z times the modes. The code -1 of a new group finds effects of zero."""
        return self.rows(block).times([np.pad(each, ((0, 0), (0, 1))) for each in self.modes])

    def variances(self, block: Block) -> Array:
        """For each grouping, that of each row's part in a new group, over the scale²."""
        pairs = zip(self.roots, self.groupings)
        return np.array(
            [np.square(root.T @ each.values(block)).sum(axis=0) for root, each in pairs]
        )

    def names(self, component: Component) -> list[str]:
        """Those of a component's columns."""
        return [self.groupings[component.grouping].names[at] for at in component.columns]

    def root(self, component: Component) -> Array:
        """A root of the covariance of a component's effects, for the columns as they are named."""
        _, grouping, columns = component
        return (
            self.scale
            * self.groupings[grouping].unshift[columns]
            @ self.roots[grouping][:, columns]
        )

    def cholesky_roots(self) -> list[Array]:
        """scale·Λ for each grouping, turned to be triangular for the columns as they are named."""
        pairs = zip(self.groupings, self.roots)
        return [self.scale * root @ positive_qr((each.unshift @ root).T)[0] for each, root in pairs]
