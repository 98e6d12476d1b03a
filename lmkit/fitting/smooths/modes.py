"""The penalised fit at given smoothing parameters: of a quadratic, or of a GLM's own deviance."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace

import numpy as np

from lmkit.arrays import Array, lengths
from lmkit.design.blocks import Block
from lmkit.families.family import Family
from lmkit.families.links import Power
from lmkit.fitting.glm.likelihood import Likelihood, Point
from lmkit.fitting.glm.observed import observed_information
from lmkit.fitting.glm.penalty import Penalty
from lmkit.fitting.smooths.criteria import Drift, Mode
from lmkit.linalg.factor import SmallFactor

# The weights' derivatives are central differences over this share of the scale of η.
_DIFFERENCE = 2e-4
# Residuals under this share of the fit count as none.
_EXACT = 1e-10


@dataclass(frozen=True, eq=False)
class Quadratic:
    """The deviance `least` + ‖effects - Rβ‖², which needs no rows.

    It is exact for a normal model, and for another is the working model of one IRLS step.
    """

    factor: SmallFactor
    effects: Array
    least: float

    @classmethod
    def about(cls, point: Point) -> Quadratic:
        """The one that matches a GLM's deviance, score and information at a point."""
        bare = point.unpenalised or point
        return cls(bare.factor, bare.effects + bare.factor.r @ bare.coef, bare.deviance - bare.gain)

    def mode(self, penalties: Array, kept: Array) -> Mode:
        """Its minimum under these penalties."""
        factor, effects = Penalty(penalties.sum(axis=0), kept).added_to(self.factor, self.effects)
        coef = factor.solve(effects)
        # An exact fit must not leave the criteria to chase rounding error.
        floor = max(float(np.square(_EXACT * lengths(self.effects))), 1e-290)
        return Mode(penalties, coef, self.deviance(coef) + floor, factor, factor)

    def deviance(self, coef: Array) -> float:
        """Its value."""
        return max(self.least + float(np.square(self.effects - self.factor.r @ coef).sum()), 0.0)


def mode_at(likelihood: Likelihood, point: Point, penalties: Array) -> Mode | None:
    """The mode where penalised IRLS has ended. None if that is no strict maximum."""
    observed = point.factor
    if not likelihood.family.canonical:
        try:
            root = np.linalg.cholesky(observed_information(likelihood, point))
        except np.linalg.LinAlgError:
            return None
        observed = replace(observed, r=root.T @ observed.r)
    drifting = functools.partial(_drift, likelihood, point.coef) if len(penalties) else None
    return Mode(penalties, point.coef, point.deviance, point.factor, observed, drifting)


def _drift(
    likelihood: Likelihood, coef: Array, rates: Array, root: Array, middle: Array | None
) -> Drift:
    family = likelihood.family

    def summarise(block: Block) -> Drift:
        outcomes, eta, x = likelihood.outcomes(block), block.predictor(coef), block.view()
        step = np.where(outcomes.prior > 0, _DIFFERENCE * _scale_of(family, eta), 1.0)

        def derivatives(observed: bool) -> tuple[Array, Array]:
            low, weights, high = (
                family.curvature(outcomes, at) if observed else family.working(outcomes, at)[1]
                for at in (eta - step, eta, eta + step)
            )
            return (high - low) / (2 * step), (high + low - 2 * weights) / step**2

        slope, bend = derivatives(not family.canonical)
        moves, z = rates @ x.T, root.T @ x.T
        third = np.array([moves * (slope * move) @ x for move in moves])
        if middle is not None and not family.canonical:
            slope, bend = derivatives(False)
        leverage = np.einsum("ij,ij->j", z, z if middle is None else middle @ z)
        information = np.array([z * (slope * move) @ z.T for move in moves])
        return Drift(information, slope * leverage @ x, moves * (bend * leverage) @ moves.T, third)

    return likelihood.rows.fold(summarise, full=True)


def _scale_of(family: Family, eta: Array) -> Array:
    """How far η can move before the weights are quite different."""
    low, high = family.predictors
    size = abs(eta) if isinstance(family.link, Power) else 1.0
    return np.minimum(size, np.minimum(eta - low, high - eta))
