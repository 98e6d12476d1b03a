"""Iteratively reweighted least squares, which fits every GLM."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lmkit.arrays import EPSILON, Array, lengths
from lmkit.fitting.likelihood import Likelihood, Point
from lmkit.fitting.separation import Separation, find_separation

_MOST_HALVINGS = 40
# A step that promises to lower the deviance by less than this, in units of φ, changes nothing.
_FLAT = 1e-10


@dataclass(frozen=True)
class Control:
    """When to stop: after so many iterations, or once coefficients change by less than `tol`."""

    max_iter: int = 100
    tol: float = 1e-8


@dataclass(frozen=True, eq=False)
class Maximum:
    """Where the iteration ended. `coef` is shifted, and `point` holds the final weights."""

    coef: Array
    point: Point
    iterations: int
    converged: bool
    separation: Separation | None = None


def irls(likelihood: Likelihood, point: Point, control: Control, iterations: int = 0) -> Maximum:
    """Climb the likelihood from a valid point, which took `iterations` to reach."""
    before, cleared = point, False
    while True:
        if not cleared and _running_away(likelihood, before, point):
            if separation := find_separation(likelihood, point):
                return Maximum(point.coef, point, iterations, False, separation)
            cleared = True
        if _settled(likelihood, before, point, control.tol):
            return Maximum(_polished(likelihood, point), point, iterations, True)
        better = _descend(likelihood, point) if iterations < control.max_iter else None
        if better is None:
            break
        before, point, iterations = point, better, iterations + 1
    separation = None if cleared else find_separation(likelihood, point)
    # A maximum that rounding blurs is still a maximum.
    stalled = iterations < control.max_iter and point.gain <= _FLAT * _unit(likelihood, point)
    return Maximum(point.coef, point, iterations, stalled and not separation, separation)


def _descend(likelihood: Likelihood, point: Point) -> Point | None:
    """Take the scoring step, halved until it is valid and the deviance does not rise."""
    rounding = 100 * EPSILON * (abs(point.objective) + likelihood.weight * _unit(likelihood, point))
    length = 1.0
    for _ in range(_MOST_HALVINGS):
        trial = likelihood.at(point.coef + length * point.step)
        if trial is not None and trial.objective <= point.objective + rounding:
            # The slope shows a step far past the minimum even when the deviance is too flat to.
            slope = trial.score @ point.step / point.gain
            if slope > -0.5:
                return trial if (trial.coef != point.coef).any() else None
        length /= 2
    return None


def _unit(likelihood: Likelihood, point: Point) -> float:
    """The deviance that a typical row contributes: the yardstick for every tolerance."""
    if likelihood.family.distribution.scaled:
        return point.deviance / likelihood.count
    return min(likelihood.weight / likelihood.count, 1.0)


def _settled(likelihood: Likelihood, before: Point, point: Point, tol: float) -> bool:
    """Whether the step is small beside each coefficient, or the effect that one row could show."""
    factor = point.factor
    if point.gain < 1e-4 * before.gain and not likelihood.family.bounded:
        tol *= 10  # converging this fast, the polish leaves far less than the step
    noise = np.sqrt(_unit(likelihood, point) * likelihood.count) * factor.unit_errors
    allowed = tol * (abs(factor.unshifted(point.coef)) + noise)
    if (abs(factor.unshifted(point.step)) <= allowed).all():
        return True
    return bool(np.sqrt(point.gain) <= 10 * EPSILON * lengths(factor.column_lengths * point.coef))


def _polished(likelihood: Likelihood, point: Point) -> Array:
    """The last step is known, and too small to change the weights, so it costs no pass."""
    return point.coef if likelihood.family.bounded else point.coef + point.step


def _running_away(likelihood: Likelihood, before: Point, point: Point) -> bool:
    """The sign of separation: the deviance is flat, yet some standard error keeps growing."""
    flat = point.gain <= _FLAT * _unit(likelihood, point) * np.sqrt(likelihood.count)
    return bool(flat and (point.factor.unit_errors > 1.1 * before.factor.unit_errors).any())
