"""A GLM's deviance, score and information at given coefficients, from one fused pass."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lmkit.arrays import Array, lengths
from lmkit.design.blocks import Block, Rows
from lmkit.families.distributions import Outcomes, Working
from lmkit.families.family import Family
from lmkit.fitting.absorbed.within import Within
from lmkit.fitting.glm.penalty import Penalty
from lmkit.fitting.least_squares.backends import Backend, Weighted
from lmkit.linalg.factor import SmallFactor


@dataclass(frozen=True, eq=False)
class Point:
    """The state of a fit at some shifted coefficients, which any absorbed effects follow.

    Attributes:
        objective: What is minimised: the deviance, with Firth's penalty or a smooth's if any.
        factor: The root of the Fisher information X'WX.
        score: X' times the rows' scores, which is minus half the objective's gradient.
        newton_step: A step to take in place of Fisher's from the factor alone.
        within: What any absorbed groups explain of the columns.
        observed: Whether that and the factor are of the observed information.
        unpenalised: The same point without any penalty β'Sβ, which adds S to X'WX.
    """

    coef: Array
    deviance: float
    objective: float
    factor: SmallFactor
    score: Array
    newton_step: Array | None = None
    within: Within | None = None
    observed: bool = False
    unpenalised: Point | None = None

    def slopes(self, coef: Array) -> Array:
        """Some coefficients without any absorbed effects."""
        return coef[: len(self.factor.shift)]

    def moved(self, coef: Array, slopes: Array) -> Array:
        """Those with other slopes, and with the effects that make up most for the change."""
        change = slopes - self.slopes(coef)
        return coef + self.within.with_effects(change) if self.within else slopes

    @cached_property
    def effects(self) -> Array:
        """Q' times the weighted working residuals."""
        return self.factor.project(self.score)

    @cached_property
    def step(self) -> Array:
        """The weighted least-squares fit of the working residuals: Fisher's scoring step."""
        return self.factor.solve(self.effects) if self.newton_step is None else self.newton_step

    @cached_property
    def gain(self) -> float:
        """How far the step is expected to lower the objective."""
        if self.newton_step is not None:
            return max(float(self.score @ self.newton_step), 0.0)
        return float(np.square(lengths(self.effects)))


class _InvalidMeanError(Exception):
    """Ends a pass early: some mean lies outside the family's domain."""


@dataclass(frozen=True, eq=False)
class Likelihood:
    """The likelihood of some rows, as a function of the coefficients of the columns `free`.

    Attributes:
        count: The number of rows with positive weight.
        weight: Their total prior weight.
        size: The mean count, to which a Poisson deviance is proportional; else one.
        evenness: What a light row weighs beside a typical one.
        within: What any absorbed groups explain of the columns, under mild weights.
        penalty: Is added to the deviance. It may determine more columns than the rows do, and then
            `free` only spans them all.
    """

    rows: Rows
    family: Family
    backend: Backend
    free: Array
    count: int
    weight: float
    firth: bool = False
    size: float = 1.0
    evenness: float = 1.0
    within: Within | None = None
    penalty: Penalty | None = None

    @property
    def regular(self) -> bool:
        """Whether it is concave with no boundary or penalty, and scoring is Newton's method."""
        return self.family.canonical and not (self.family.bounded or self.firth)

    def unit(self, point: Point) -> float:
        """The deviance that a typical row contributes: the yardstick for every tolerance."""
        typical = point.deviance / self.count
        if self.family.distribution.scaled:
            return typical
        # A perfect fit has no deviance. It is one for true counts, however large they are.
        weight = self.weight / self.count
        natural = self.size * weight
        return min(natural, max(typical, min(weight, 1.0), 1e-6 * natural))

    def outcomes(self, block: Block) -> Outcomes:
        """The responses and prior weights of a block."""
        return self.family.outcomes(block.response, block.weights)

    def working(self, block: Block, coef: Array) -> Working:
        """Each row's deviance, information and score."""
        return self.family.working(self.outcomes(block), block.predictor(coef))

    def at(self, coef: Array, near: Point | None = None, onward: bool = False) -> Point | None:
        """Evaluate at these coefficients. None if they are invalid or leave no information.

        Passes with absorbed effects are dear, so a point that is only for going `onward` has the
        observed information, with which the steps are Newton's.
        """
        observed = bool(onward and self.within and not self.family.canonical)

        def weigh(block: Block) -> Weighted:
            outcomes, eta = self.outcomes(block), block.predictor(coef)
            deviance, information, score = self.family.working(outcomes, eta)
            if not np.isfinite(total := deviance.sum()):
                raise _InvalidMeanError
            if observed:
                information = np.fmax(self.family.curvature(outcomes, eta), information / 100)
            if self.within:  # a group whose weight underflowed could not be solved for
                information = np.maximum(information, 1e-150 * (outcomes.prior > 0))
            return Weighted(information, sums=(total, block.gradient(score)))

        try:
            found = self.backend.reduce(self.rows, weigh, self.free, (near or self).within)
        except _InvalidMeanError:
            return None
        factor, (deviance, score) = found.factor, found.sums
        objective = deviance = max(float(deviance), 0.0)
        if self.firth:
            score = score + self._bias_adjustment(coef, factor)
            objective = self._with_firth(deviance, factor)
        step = found.solve(score, np.sqrt(deviance)) if found.within else None
        point = Point(coef, deviance, objective, factor, score, step, found.within, observed)
        point = self.penalised(point)
        return point if np.isfinite(point.step).all() else None

    def penalised(self, point: Point) -> Point:
        """The same coefficients under this likelihood's penalty, which costs no pass."""
        if self.penalty is None:
            return point
        bare, force = point.unpenalised or point, self.penalty.diagonal * point.coef
        factor = self.penalty.added_to(bare.factor, np.zeros(bare.factor.rank))[0]
        objective, score = bare.deviance + force @ bare.coef, bare.score - force
        return replace(bare, objective=objective, factor=factor, score=score, unpenalised=bare)

    def _bias_adjustment(self, coef: Array, factor: SmallFactor) -> Array:
        """Firth's addition to the score, ½ Σ h·(μ''/μ')·x, which removes the first-order bias."""

        def summarise(block: Block) -> Array:
            leverage = self.working(block, coef).information * factor.spread(block.matrix())
            bend = self.family.link.bend(block.predictor(coef))
            return block.transpose_times(np.where(leverage > 0, leverage * bend / 2, 0.0))

        return self.rows.fold(summarise, full=True)

    def _with_firth(self, deviance: float, factor: SmallFactor) -> float:
        """Only under the canonical link is the adjusted score the gradient of anything."""
        if not self.family.canonical:
            return 0.0
        return deviance - 2 * float(np.log(abs(factor.triangle.diagonal())).sum())
