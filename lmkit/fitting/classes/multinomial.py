"""The multinomial logit, by Newton's method."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lmkit.arrays import EPSILON, Array, lengths
from lmkit.design.blocks import Rows
from lmkit.errors import overflow
from lmkit.fitting.classes.counts import ClassCounts
from lmkit.fitting.classes.separation import ClassSeparation, find_class_separation
from lmkit.fitting.classes.softmax import Position, Softmax
from lmkit.fitting.glm.irls import Control
from lmkit.fitting.least_squares.backends import Backend, Weighted
from lmkit.limits import check_memory
from lmkit.linalg.factor import SmallFactor

_MOST_HALVINGS = 60
# A step that promises less than this, for rows of weight one, changes nothing.
_FLAT = 1e-10
# The information has so many digits to spare that only separation could explain their loss.
_FADED = 1e10
# A sample for the start has so many rows for each coefficient, and is at most a fifth of the data.
_SAMPLE_ROWS = 150
# The first step changes a typical row's log odds by no more than this.
_LARGEST_STEP = 20.0
# On many rows, a point reached by a longer step than this is not the last. If its information is
# well conditioned, single precision gives the next step just as well, in half the time.
_MANY_ROWS = 5000
_LONG_STEP = 1e-3
_ROUGH_CONDITION = 1e3


@dataclass(frozen=True, eq=False)
class Multinomial:
    """A fit. Arrays have a row for each class but the first, and zeros for aliased columns.

    Attributes:
        root: By class, column and a third axis, over which its products sum to the covariance.
        shifted_root: The same for the shifted coefficients.
        error: The relative error to expect in that covariance.
        won: Under separation, for each class, in how many rows each rival is ruled out.
        loose: Under separation, which coefficients have no finite estimate.
    """

    factor: SmallFactor
    shifted_coef: Array
    root: Array
    shifted_root: Array
    error: float
    deviance: float
    iterations: int
    converged: bool
    won: Array | None = None
    loose: Array | None = None


class _End(NamedTuple):
    position: Position
    iterations: int
    converged: bool
    separation: ClassSeparation | None = None


def survey(rows: Rows) -> tuple[ClassCounts, SmallFactor]:
    """The classes and the factor of the design, from one pass."""
    found = Backend(error=1e-8).reduce(rows, lambda b: Weighted(b.weights, sums=ClassCounts.of(b)))
    return found.sums, found.factor


def multinomial(
    rows: Rows, tally: ClassCounts, factor: SmallFactor, control: Control
) -> Multinomial:
    """Fit the columns that the factor keeps."""
    count = (tally.size - 1) * factor.rank
    what = f"A model of {tally.size:,} classes and {factor.rank:,} columns"
    check_memory(8 * count**2, what, "Merge some classes, or drop terms")
    likelihood = Softmax(rows, tally, factor.inverse * np.sqrt(tally.weights.sum()))
    position, iterations, converged, separation = _newton(likelihood, _start(likelihood), control)
    if position.rough:
        position = likelihood.at(position.coef) or position
    # The last step is known, and too small to change the information, so it costs no pass.
    coef = position.coef + position.step if converged else position.coef
    basis = factor.unshifted(likelihood.basis)
    roots = [
        each @ position.root.reshape(*coef.shape, coef.size) for each in (basis, likelihood.basis)
    ]
    error = factor.error if separation else max(factor.error, EPSILON * position.condition)
    shifted = coef @ likelihood.basis.T
    fit = Multinomial(
        factor, shifted, roots[0], roots[1], error, position.deviance, iterations, converged
    )
    if separation is None:
        return fit
    loose = lengths(basis @ separation.loose, axis=2) > 1e-6 * lengths(basis, axis=1)
    return replace(fit, won=separation.won, loose=loose)


def _newton(likelihood: Softmax, position: Position, control: Control, judge: bool = True) -> _End:
    """Run Newton's method. Unless asked to `judge` why, stop as soon as the fit runs away."""
    flat = _FLAT * likelihood.unit * np.sqrt(likelihood.tally.rows.sum())
    iterations, cleared = 0, False
    while True:
        step, faded = lengths(position.step.ravel()), position.condition > _FADED
        # The deviance has stopped falling, and yet the coefficients move or are undetermined.
        if position.gain <= flat and (step > 1e-5 or faded) and not cleared:
            if not judge:
                return _End(position, iterations, False)
            if separation := find_class_separation(likelihood, position):
                return _End(position, iterations, False, separation)
            cleared = True
        if step <= control.tol or (position.gain <= EPSILON**1.5 * flat / _FLAT and cleared):
            return _End(position, iterations, True)
        better = _descend(likelihood, position) if iterations < control.max_iter else None
        if better is None:
            found = find_class_separation(likelihood, position) if judge and not cleared else None
            # A maximum that rounding blurs is still a maximum.
            blurred = iterations < control.max_iter and position.gain <= flat and not found
            return _End(position, iterations, bool(blurred), found)
        position, iterations = better, iterations + 1


def _descend(likelihood: Softmax, position: Position) -> Position | None:
    """Take the step, halved until the deviance does not rise."""
    size, step = lengths(position.coef.ravel()), lengths(position.step.ravel())
    rough = step > _LONG_STEP and _can_be_rough(likelihood, position)
    highest = position.deviance * (1 + 100 * EPSILON * (1 + size))
    length = min(1.0, float((_LARGEST_STEP + size) / step))
    for _ in range(_MOST_HALVINGS):
        trial = likelihood.at(position.coef + length * position.step, bool(rough))
        if trial and trial.deviance <= highest:
            return trial if (trial.coef != position.coef).any() else None
        length /= 2
    return None


def _can_be_rough(likelihood: Softmax, position: Position) -> bool:
    return likelihood.rows.count >= _MANY_ROWS and position.condition < _ROUGH_CONDITION


def _start(likelihood: Softmax) -> Position:
    """The classes' shares; or on many rows, the fit to a sample if that does better."""
    weights = likelihood.tally.weights
    coef = np.zeros((len(weights) - 1, likelihood.basis.shape[1]))
    shares = np.full(len(weights), 1 / len(weights))
    if likelihood.rows.layout.design.intercept and coef.size and likelihood.basis[0, 0]:
        coef[:, 0] = np.log(weights[1:] / weights[0]) / likelihood.basis[0, 0]
        shares = weights / weights.sum()
    warm = _from_sample(likelihood, coef)
    if warm and warm.deviance < -2 * weights @ np.log(shares):
        return warm
    if (cold := likelihood.at(coef)) is None:
        raise overflow()
    return cold


def _from_sample(likelihood: Softmax, coef: Array) -> Position | None:
    """None if the rows are few, or if the sample has no maximum, as when it misses a class."""
    count = max(_MANY_ROWS, _SAMPLE_ROWS * coef.size)
    if likelihood.rows.count < 5 * count:
        return None
    sampled = replace(likelihood, rows=likelihood.rows.sample(count))
    first = sampled.at(coef)
    end = _newton(sampled, first, Control(15, 0.01), judge=False) if first else None
    if not (end and end.converged):
        return None
    found = end.position
    return likelihood.at(found.coef + found.step, _can_be_rough(likelihood, found))
