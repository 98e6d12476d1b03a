"""What rlm and heavy_lm share. Both solve Σ√w·ψ(u)·x = 0, where u = √w·residual/σ."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from lmkit.arrays import Array
from lmkit.core.parts import Residuals, Scores
from lmkit.core.predictor import Predictor
from lmkit.core.responses import require_numbers
from lmkit.core.state import Estimate, State
from lmkit.design.binding import BoundFormula
from lmkit.design.blocks import Block
from lmkit.errors import ConvergenceWarning, FitError, LmkitWarning, not_converged
from lmkit.fitting.least_squares.backends import Backend
from lmkit.fitting.least_squares.solve import least_squares
from lmkit.fitting.robust.reweighting import Observations, Reweighted, standardized
from lmkit.inference import tails

Function = Callable[[Array], Array]


def observed(model: BoundFormula) -> Observations:
    """The rows of a model with a numeric response, and their least-squares fit."""
    require_numbers(model)
    return Observations(model.frame, least_squares(model.frame, Backend()))


@dataclass(frozen=True, eq=False, kw_only=True)
class ReweightedEstimate(Estimate):
    """A `scale` no larger than `rounding` has reached zero."""

    sigma: float
    iterations: int
    scale: float
    rounding: float


Reweighting = TypeVar("Reweighting", bound=ReweightedEstimate)


def state_of(
    name: str,
    model: BoundFormula,
    options: Mapping[str, Any],
    fit: Reweighted,
    estimate: Callable[..., Reweighting],
) -> State[Reweighting]:
    """`estimate` makes the model's own, given the fields that all share."""
    start = fit.start
    sigma = math.nan if start.count == start.factor.rank else 0.0 if fit.exact else fit.scale
    ended = {"converged": fit.converged, "iterations": fit.iterations}
    return State(
        name,
        model,
        options,
        count=start.count,
        factor=start.factor,
        coef=fit.coef,
        shifted_coef=fit.shifted_coef,
        origin=start.origin,
        estimate=estimate(sigma=sigma, scale=fit.scale, rounding=fit.rounding, **ended),
    )


def is_exact(state: State[ReweightedEstimate]) -> bool:
    """Whether so many rows lie on the fit that its scale is zero."""
    return state.estimate.scale <= state.estimate.rounding


def predictor_of(
    state: State[ReweightedEstimate], scale: float, reach: Callable[[float], float]
) -> Predictor:
    """`reach` gives how many σ hold a share of the errors, and `scale` is the covariance's."""

    def noise(block: Block, level: float) -> Array:
        of_fit = scale * tails.critical_value(level, math.inf)
        return np.square(np.divide(state.estimate.sigma * reach(level), of_fit)) / block.prior

    return Predictor(state.shifted_coef, state.origin, noise=noise)


def residuals_of(state: State[ReweightedEstimate], plain: Residuals, weight: Function) -> Residuals:
    """The residuals, with the weights ψ(u)/u that they earn."""

    def weights(block: Block) -> Array:
        u = standardized(plain.scaled(block), state.estimate.scale, state.estimate.rounding)
        return np.where(block.prior > 0, weight(u), np.nan)

    return replace(plain, scale=(state.estimate.sigma, "scale"), robust_weights=weights)


def scores_of(
    state: State[ReweightedEstimate], residuals: Residuals, weight: Function, slope: Function
) -> Scores:
    """The equations' derivative is Σw·ψ'(u)·xx'/σ (Huber, 1981, section 7.6)."""
    scale, inverse = state.estimate.scale, state.factor.inverse

    def derivative(block: Block) -> Array:
        z = np.dot(block.matrix(), inverse)
        return np.dot(z.T * (block.prior * slope(residuals.scaled(block) / scale)), z)

    def whitening() -> Array:
        frame = state.model.frame
        frame.require_rows()
        if is_exact(state) or np.linalg.cond(found := frame.fold(derivative, full=True)) > 1e10:
            raise FitError(
                "Too few rows lie near the fit, but off it, to make a sandwich covariance. Use "
                "the model's own, or fewer terms."
            )
        return np.linalg.solve(found, inverse.T).T

    def values(block: Block) -> Array:
        return block.prior * residuals.values(block) * weight(residuals.scaled(block) / scale)

    return Scores(values, [state.cache.get("whitening", whitening)])


def warnings_of(state: State[ReweightedEstimate]) -> list[LmkitWarning]:
    """What can go wrong in reweighting."""
    found: list[LmkitWarning] = []
    if not state.estimate.converged:
        found.append(not_converged(state.estimate.iterations, state.options["max_iter"]))
    if state.count == state.factor.rank:
        found.append(
            LmkitWarning(
                "There are as many coefficients as rows, so the fit is exact and no row can "
                "be told for an outlier. Use fewer terms or more rows."
            )
        )
    elif is_exact(state):
        found.append(
            ConvergenceWarning(
                "The scale has reached zero: so many rows lie exactly on the fit that all "
                "others count as outliers, and there are no standard errors. Check for a "
                "response that is mostly one value, or for too many terms."
            )
        )
    return found
