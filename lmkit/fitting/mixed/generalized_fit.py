"""Fit a generalized mixed model to rows in memory, from the GLM of its fixed part."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from lmkit.arrays import Array
from lmkit.design.blocks import Block
from lmkit.design.frame import Frame
from lmkit.design.random_columns import Component, GroupColumns
from lmkit.errors import FitError
from lmkit.families.conditional import Conditional
from lmkit.families.distributions import Outcomes
from lmkit.families.family import Family
from lmkit.fitting.mixed.chart import Covariances
from lmkit.fitting.mixed.checks import check_groups, checked_plan
from lmkit.fitting.mixed.laplace import Laplace
from lmkit.fitting.mixed.optimum import Optimum, minimum
from lmkit.fitting.mixed.plan import Plan
from lmkit.fitting.mixed.products import GroupedRows, grouped_rows
from lmkit.fitting.mixed.quadrature import Quadrature
from lmkit.fitting.newton import Control
from lmkit.limits import check_matrix
from lmkit.linalg.factor import SmallFactor


class Directions(NamedTuple):
    """Combinations of the shifted coefficients, as columns.

    Attributes:
        free: Those that are estimated, which are about orthonormal.
        runaway: Those that separation leaves with no estimate, each one standard error long.
    """

    free: Array
    runaway: Array

    @classmethod
    def of(cls, structure: SmallFactor, final: SmallFactor, separated: bool) -> Directions:
        """From a GLM's factors under mild weights, and under those where it ended."""
        if not separated:
            return cls(final.inverse, final.inverse[:, :0])
        _, sizes, turn = np.linalg.svd(final.r @ structure.inverse)
        directions = structure.inverse @ turn.T / sizes.clip(1e-12)
        return cls(directions[:, sizes > 1e-3], directions[:, sizes <= 1e-3])


@dataclass(frozen=True, eq=False)
class MixedRows:
    """The rows of positive weight, and the covariances that their random effects may have."""

    block: Block
    z: GroupedRows
    law: Conditional
    plan: Plan
    covariances: Covariances
    nodes: int

    @classmethod
    def of(
        cls,
        frame: Frame,
        groupings: Sequence[GroupColumns],
        components: Sequence[Component],
        family: Family,
        coef: Array,
        nodes: int,
    ) -> MixedRows:
        """The fit of the shifted `coef` alone gives the units, and a start for any dispersion."""
        check_matrix(frame.count, frame.design.width + 10, 4, "glmer")
        block = frame.sample(frame.count)
        outcomes = family.outcomes(block.response, block.weights)
        if outcomes.weights is not None and not outcomes.weights.all():
            block = block.take(np.flatnonzero(outcomes.weights))
            outcomes = family.outcomes(block.response, block.weights)
        z, eta = grouped_rows(groupings, block), block.predictor(coef)
        law = _first_law(family, outcomes, eta)
        information = law.family.working(outcomes, eta).information / law.dispersion
        # Rows that are separated have no information, and yet the columns need their units.
        products = z.products(information + (1e-6 * information.mean() + 1e-12 * family.binomial))
        check_groups(groupings, components, products.own)
        covariances = Covariances.of(groupings, components, products.own, block.count)
        covariances = replace(covariances, dispersions=law.parameters)
        return cls(block, z, law, checked_plan(groupings, products), covariances, nodes)

    def criterion(self, coef: Array, directions: Array) -> Laplace:
        """That of the shifted `coef` plus any combination of the `directions`."""
        x, offset = directions.T @ self.block.view().T, self.block.predictor(coef)
        if self.nodes > 1:
            return Quadrature(self.z, x, offset, self.law, self.plan, nodes=self.nodes)
        return Laplace(self.z, x, offset, self.law, self.plan)

    def fitted(self, coef: Array, directions: Array, control: Control) -> tuple[Laplace, Optimum]:
        """The optimum from there."""
        criterion = self.criterion(coef, directions)
        rest = np.append(self.law.values, np.zeros(directions.shape[1]))
        # No start is large: on few rows in a group, Laplace's criterion has false minima out there.
        if optimum := minimum(criterion, self.covariances, (0.5, 0.01), rest, control):
            return criterion, optimum
        family = self.law.base
        raise FitError(
            f"No random effects were found that keep every mean valid under the {family.link.name} "
            f"link. Use the {'logit' if family.binomial else 'log'} link."
        )


def _first_law(family: Family, outcomes: Outcomes, eta: Array) -> Conditional:
    """Half of what the fixed part leaves is put down to the dispersion."""
    if family.distribution.scaled:
        variance = np.square(family.pearson(outcomes, eta)).sum() / outcomes.prior.sum()
        return Conditional(family, outcomes, (float(np.log(variance / 2)),))
    if family.name != "negative_binomial" or family.free_dispersion:  # as it is if θ is given
        return Conditional(family, outcomes)
    mean, prior = family.link.inverse(eta), outcomes.prior
    excess = max(prior @ (np.square(outcomes.y - mean) - mean), 0.2 * prior @ mean)
    return Conditional(family, outcomes, (1.0,), float(2 * prior @ np.square(mean) / excess))


def factor_of(root: Array, structure: SmallFactor) -> SmallFactor:
    """The factor whose (R'R)⁻¹ is root @ root', with the columns that `structure` keeps."""
    upper = (
        linalg.rq(structure.r @ root, mode="economic")[0] if structure.rank else np.zeros((0, 0))
    )
    return replace(structure, r=linalg.solve_triangular(upper, structure.r))
