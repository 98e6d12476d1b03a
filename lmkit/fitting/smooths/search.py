"""Search for the smoothing parameters, and any φ and θ, by Newton's method on their logs."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lmkit.arrays import Array
from lmkit.design.blocks import Block
from lmkit.families.distributions import NegativeBinomial
from lmkit.fitting import newton
from lmkit.fitting.glm import likelihood as glm
from lmkit.fitting.glm.irls import irls
from lmkit.fitting.glm.penalty import Penalty
from lmkit.fitting.newton import Control, Runaway
from lmkit.fitting.smooths.criteria import Mode, Taylor, marginal_likelihood, prediction_error
from lmkit.fitting.smooths.modes import Quadratic, mode_at

# A criterion levels off as a term becomes a line, and a longer step could land far out on the flat.
_LONGEST_STEP = 3.0
# There it falls like exp(-ρ), and Newton's steps are all of length one. So once the slope is gentle
# and equals the curvature, they give way to strides.
_GENTLE, _STRIDE = 0.1, 6.0
# The criteria are only as exact as the fits that they are made of.
INNER = Control(tol=1e-10)
_THETA_DIFFERENCE = 2e-3


@dataclass(frozen=True, eq=False, kw_only=True)
class Trial(newton.Point):
    """A point of the search, with the fit there and the criterion's own Hessian."""

    mode: Mode
    hessian: Array


class Searched(NamedTuple):
    """Where a search ended, after how many steps, and whether that is a minimum."""

    trial: Trial
    steps: int
    converged: bool


@dataclass(frozen=True, eq=False)
class Criterion:
    """What the search minimises. Its values are ρ, and then log φ if there is `saturated`.

    Attributes:
        penalties: The diagonals of the Sⱼ where ρ is zero.
        kept: The columns that are not aliased.
        saturated: The part that depends only on log φ, if φ is to be estimated with ρ.
    """

    method: str
    penalties: Array
    kept: Array
    count: int
    known_scale: bool
    saturated: Callable[[float], Taylor] | None

    def scaled(self, values: Array) -> Array:
        """The Sⱼ at some values."""
        return self.penalties * np.exp(values[: len(self.penalties), None])

    def of(self, mode: Mode, values: Array) -> Taylor | None:
        """Its expansion at the fit that some values give."""
        if self.method == "GCV":
            return prediction_error(mode, self.count, self.known_scale)
        scale = (values[-1], self.saturated(values[-1])) if self.saturated else ()
        return marginal_likelihood(mode, self.method == "REML", *scale)

    def start(self, deviance: float) -> Array:
        """Where to begin, given the deviance at ρ = 0."""
        scale = [np.log(deviance / self.count)] if self.saturated else []
        return np.append(np.zeros(len(self.penalties)), scale)


def balanced(penalties: Array, information: Array) -> Array:
    """Scale each penalty against the diagonal of X'WX, so that neither swamps the other.

    Of several minima, the search from here mostly finds the one that mgcv does.
    """
    touched = penalties > 0
    sizes = touched @ information
    scaled = penalties * (np.where(sizes > 0, sizes, 1.0) / penalties.sum(axis=1))[:, None]
    # Where most columns bear several penalties, as a tensor product's do, those add up.
    overlaps = touched.sum(axis=0)[touched.any(axis=0)]
    return scaled / 10 if overlaps.size and np.mean(1 / (1 + overlaps)) < 0.4 else scaled


class Search:
    """An objective for `newton.maximise`. A subclass says how the fit follows from the values."""

    flat = 1e-7

    def expansion(self, values: Array) -> tuple[Taylor | None, Mode | None]:
        """The criterion and the fit, or None where there is none."""
        raise NotImplementedError

    def at(self, values: Array) -> Trial | None:
        """The point, whose information is changed wherever the step would be too long or short."""
        taylor, mode = self.expansion(values)
        if not (taylor and mode and np.isfinite(taylor.value + taylor.hessian.sum())):
            return None
        curvatures, axes = np.linalg.eigh(taylor.hessian)
        slopes = np.maximum(abs(taylor.gradient @ axes), 1e-300)
        levelling = (slopes < _GENTLE) & (abs(curvatures / slopes - 1) < 0.1)
        curvatures = np.maximum(abs(curvatures), slopes / _LONGEST_STEP)
        curvatures[levelling] = slopes[levelling] / _STRIDE
        score, information = -taylor.gradient / 2, axes * curvatures @ axes.T / 2
        return Trial(values, taylor.value, score, information, mode=mode, hessian=taylor.hessian)

    def runaway(self, point: newton.Point) -> Runaway | None:
        """An infinite smoothing parameter is a proper answer: the term is a line, or nothing."""
        return Runaway(point.step[:, None]) if point.gain <= 100 * self.flat else None

    def run(self, start: Array, control: Control) -> Searched | None:
        """None if it cannot start."""
        if (first := self.at(start)) is None:
            return None
        end = newton.maximise(self, first, control)
        assert isinstance(end.point, Trial)
        return Searched(end.point, end.iterations, bool(end.converged or end.runaway))


@dataclass(eq=False)
class QuadraticSearch(Search):
    """On small matrices alone."""

    criterion: Criterion
    quadratic: Quadratic

    def expansion(self, values: Array) -> tuple[Taylor | None, Mode | None]:
        mode = self.quadratic.mode(self.criterion.scaled(values), self.criterion.kept)
        return self.criterion.of(mode, values), mode


@dataclass(eq=False)
class NestedSearch(Search):
    """Wood's (2011) outer iteration, which runs IRLS to its end for each trial.

    Attributes:
        point: The last fit, from which the next starts.
        theta: Whether the last of the values is the negative binomial's log θ.
    """

    criterion: Criterion
    likelihood: glm.Likelihood
    point: glm.Point
    theta: bool

    def likelihood_at(self, values: Array) -> glm.Likelihood:
        """The penalised likelihood."""
        penalty = Penalty(self.criterion.scaled(values).sum(axis=0), self.criterion.kept)
        family = self.likelihood.family
        if self.theta:
            family = replace(family, distribution=NegativeBinomial(float(np.exp(values[-1]))))
        return replace(self.likelihood, family=family, penalty=penalty)

    def expansion(self, values: Array) -> tuple[Taylor | None, Mode | None]:
        taylor, mode = self._in_rho(values)
        if not (self.theta and taylor):
            return taylor, mode
        step = np.append(np.zeros(len(values) - 1), _THETA_DIFFERENCE)
        low, high = self._in_rho(values - step)[0], self._in_rho(values + step)[0]
        if not (low and high):
            return None, None
        slope = (high.value - low.value) / (2 * step[-1])
        crossed = (high.gradient - low.gradient)[:, None] / (2 * step[-1])
        bend = np.array([[high.value + low.value - 2 * taylor.value]]) / step[-1] ** 2
        hessian = np.block([[taylor.hessian, crossed], [crossed.T, bend]])
        return Taylor(taylor.value, np.append(taylor.gradient, slope), hessian), mode

    def _in_rho(self, values: Array) -> tuple[Taylor | None, Mode | None]:
        likelihood = self.likelihood_at(values)
        start = likelihood.at(self.point.coef) if self.theta else likelihood.penalised(self.point)
        if start is None or not (end := irls(likelihood, start, INNER)).converged:
            return None, None
        self.point = end.point
        mode = mode_at(likelihood, end.point, self.criterion.scaled(values))
        taylor = self.criterion.of(mode, values) if mode else None
        if taylor and self.theta:
            taylor = replace(taylor, value=taylor.value - 2 * _saturated(likelihood))
        return taylor, mode


def _saturated(likelihood: glm.Likelihood) -> float:
    def summarise(block: Block) -> float:
        return likelihood.family.distribution.saturated(likelihood.outcomes(block), 1.0).sum()

    return float(likelihood.rows.fold(summarise))
