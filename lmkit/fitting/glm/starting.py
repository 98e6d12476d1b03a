"""Find a valid point from which IRLS can start."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lmkit.arrays import Array
from lmkit.design.blocks import Block, Rows
from lmkit.errors import FitError
from lmkit.families.family import Family
from lmkit.fitting.absorbed.within import Within
from lmkit.fitting.glm.likelihood import Likelihood, Point
from lmkit.fitting.least_squares.backends import Backend, Reduction, Weighted
from lmkit.fitting.linear_programs import minimise
from lmkit.linalg.factor import SmallFactor


class Totals(NamedTuple):
    """The rows that count, Σw, the weighted sums of y and of y within the domain, and Σ1/w."""

    rows: int
    weight: float
    response: float
    valid_response: float
    inverse_weight: float

    @property
    def mean(self) -> float:
        """The weighted mean response."""
        return self.response / self.weight

    @property
    def evenness(self) -> float:
        """The harmonic mean of the weights over their mean: one if they are equal, else less."""
        return self.rows**2 / (self.weight * self.inverse_weight)


def totals_of(rows: Rows, family: Family) -> Totals:
    """Sum up the response."""

    def summarise(block: Block) -> Totals:
        y, weights, _ = family.outcomes(block.response, block.weights)
        valid = np.clip(y, *family.means)
        if weights is None:
            return Totals(len(y), float(len(y)), y.sum(), valid.sum(), float(len(y)))
        inverse = 1 / weights[weights > 0]
        sums = np.dot(weights, y), np.dot(weights, valid)
        return Totals(len(inverse), weights.sum(), *sums, inverse.sum())

    return rows.fold(summarise)


def central_predictor(family: Family, totals: Totals) -> float:
    """A valid η near that of the mean response."""
    low, high = family.means
    for mean in (totals.mean, totals.valid_response / totals.weight, 0.5):
        if low < mean < high and np.isfinite(eta := family.link.link(np.array(mean))):
            break
    return float(eta)


def first_fit(
    rows: Rows,
    family: Family,
    backend: Backend,
    totals: Totals,
    free: Array | None = None,
    near: Within | None = None,
) -> tuple[Reduction, Array]:
    """Fit the working response at means next to the data. These mild weights settle the rank."""
    centre, (low, high) = central_predictor(family, totals), family.predictors

    def weigh(block: Block) -> Weighted:
        outcomes = family.outcomes(block.response, block.weights)
        eta = family.link.link(family.distribution.start(outcomes, totals.mean))
        eta = np.where((eta > low) & (eta < high), eta, centre)
        _, information, score = family.working(outcomes, eta)
        explained = eta if block.offset is None else eta - block.offset
        return Weighted(information, sums=block.gradient(score + information * explained))

    found = backend.reduce(rows, weigh, free, near)
    return found, found.solve(found.sums, 0.0)


def valid_start(likelihood: Likelihood, coef: Array, centre: float) -> Point:
    """Start at `coef` if it is valid; else near a constant η; else wherever is valid."""
    point = likelihood.at(coef)
    if point is None:
        level, factor = _level(likelihood, coef, centre)
        point = likelihood.at(level)
        if point is None and likelihood.family.bounded and not likelihood.within:
            inside = _interior(likelihood, level, factor, centre)
            point = None if inside is None else likelihood.at(inside)
    if point is None:
        family = likelihood.family
        raise FitError(
            f"No coefficients could be found that give every row a valid {family.name} mean under "
            f"the {family.link.name} link. Add an intercept, check the offset, or change the link."
        )
    return point


def _level(likelihood: Likelihood, coef: Array, centre: float) -> tuple[Array, SmallFactor]:
    """Move the free coefficients so that η is as near as it can be to `centre` in every row."""
    fixed = coef.copy()
    fixed[likelihood.free] = fixed[len(likelihood.rows.shift) :] = 0.0

    def weigh(block: Block) -> Weighted:
        counts = (likelihood.outcomes(block).prior > 0) * 1.0
        gaps = np.where(counts, centre - block.predictor(fixed), 0.0)
        return Weighted(counts, sums=block.gradient(gaps))

    found = likelihood.backend.reduce(likelihood.rows, weigh, likelihood.free, likelihood.within)
    return fixed + found.solve(found.sums, 0.0), found.factor


def _interior(
    likelihood: Likelihood, coef: Array, factor: SmallFactor, centre: float
) -> Array | None:
    """Maximise the least distance of any η from the boundary, up to the distance of `centre`."""
    low, high = likelihood.family.predictors
    unit = min(centre - low, high - centre)
    basis = factor.inverse * np.sqrt(likelihood.count)

    def constraints(block: Block) -> tuple[Array, Array]:
        counts = likelihood.outcomes(block).prior > 0
        x, eta = block.times(basis)[counts], block.predictor(coef)[counts]
        matrix, room = np.vstack([-x, x]), np.concatenate([eta - low, high - eta]) / unit
        finite = np.isfinite(room)
        return np.column_stack([matrix, np.ones(len(room))])[finite], room[finite]

    cost = np.append(np.zeros(factor.rank), -1.0)
    found = minimise(likelihood.rows, cost, [*[(None, None)] * factor.rank, (0, 1)], constraints)
    return None if found is None else coef + unit * basis @ found[:-1]
