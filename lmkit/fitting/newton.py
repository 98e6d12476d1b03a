"""Damped Newton's method, which maximises every likelihood but a GLM's.

The parameters are whitened: a step of length one changes a typical row's linear predictors by
about one. So the information is well conditioned whatever X is, and tolerances need no units.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from lmkit.arrays import EPSILON, Array, lengths

MOST_HALVINGS = 60
# A step that promises to lower the deviance by less than this, for rows of weight one, is nothing.
FLAT = 1e-10
# The information has so many digits to spare that only separation could explain their loss.
_FADED = 1e10
# Below this share of the largest, an eigenvalue of the information is rounding error.
_RESOLUTION = 1e-14
# The first step is no longer than this.
_LONGEST_STEP = 15.0


@dataclass(frozen=True)
class Control:
    """When to stop: after so many iterations, or once coefficients change by less than `tol`.

    Attributes:
        least_gain: Where only the deviance is wanted, the fall in it that is worth another step,
            as a share of a typical row's.
    """

    max_iter: int = 100
    tol: float = 1e-8
    least_gain: float = 0.0


@dataclass(frozen=True, eq=False)
class Point:
    """A likelihood at some parameters. Steps keep to the span of any orthonormal columns `free`."""

    values: Array
    deviance: float
    score: Array
    information: Array
    free: Array | None = None

    @cached_property
    def _spectrum(self) -> tuple[Array, Array, bool]:
        """Taking the eigenvalues' sizes makes a step climb where the likelihood is not concave."""
        free, information = self.free, self.information
        values, axes = np.linalg.eigh(information if free is None else free.T @ information @ free)
        least = max(_RESOLUTION * abs(values).max(initial=0.0), 1e-300)
        concave = bool((values > -1e4 * least).all())
        return np.maximum(abs(values), least), axes if free is None else free @ axes, concave

    @property
    def concave(self) -> bool:
        """Whether the information is positive, but for rounding."""
        return self._spectrum[2]

    @property
    def condition(self) -> float:
        """The condition number of the information."""
        values = self._spectrum[0]
        return float(values.max() / values.min()) if len(values) else 1.0

    @cached_property
    def root(self) -> Array:
        """The covariance is root @ root'."""
        return self._spectrum[1] / np.sqrt(self._spectrum[0])

    @cached_property
    def step(self) -> Array:
        """Newton's step."""
        return self.root @ (self.score @ self.root)

    @cached_property
    def gain(self) -> float:
        """How far the step is expected to lower the deviance."""
        return float(self.score @ self.step)


class Runaway(NamedTuple):
    """Where a likelihood has no maximum.

    Attributes:
        loose: Orthonormal directions of the parameters that nothing determines.
        won: For each class, in how many of its rows each rival is ruled out with certainty.
    """

    loose: Array
    won: Array | None = None


class Objective(Protocol):
    """What is maximised."""

    @property
    def flat(self) -> float:
        """A fall in the deviance that is too small to matter."""

    def at(self, values: Array) -> Any:
        """Its `Point`, from one pass. None if the values are not valid."""

    def runaway(self, point: Point) -> Runaway | None:
        """Confirm or clear a fit whose parameters seem to have no finite estimate."""


class Likelihood(Objective, Protocol):
    """An objective whose parameters stand for a model's coefficients."""

    def bases(self) -> tuple[Array, Array]:
        """Take the parameters to the coefficients: of the shifted columns, and as reported."""

    def start(self) -> Point:
        """Where to begin."""


class Maximum(NamedTuple):
    """Where Newton's method ended."""

    point: Point
    iterations: int
    converged: bool
    runaway: Runaway | None = None

    @property
    def values(self) -> Array:
        """The last step is known, and too small to change the information, so it costs no pass."""
        return self.point.values + self.point.step if self.converged else self.point.values


def maximise(objective: Objective, point: Point, control: Control, judge: bool = True) -> Maximum:
    """Climb from a point. Unless asked to `judge` why, stop as soon as the fit runs away."""
    iterations, cleared, flat = 0, False, objective.flat
    while True:
        step, level = lengths(point.step), point.gain <= flat
        # The deviance has stopped falling, and yet the parameters move or are undetermined.
        if level and not cleared and (step > 1e-5 or point.condition > _FADED):
            if not judge or (runaway := objective.runaway(point)):
                return Maximum(point, iterations, False, runaway if judge else None)
            cleared = True
        if step <= control.tol or (cleared and point.gain <= 1e-13 * flat):
            return Maximum(point, iterations, point.concave)
        better = _descend(objective, point) if iterations < control.max_iter else None
        if better is None:
            runaway = objective.runaway(point) if judge and not cleared else None
            # A maximum that rounding blurs is still a maximum.
            blurred = iterations < control.max_iter and level and not runaway
            return Maximum(point, iterations, bool(blurred and point.concave), runaway)
        point, iterations = better, iterations + 1


def lowest(objective: Objective, start: Array, control: Control, free: Array | None = None) -> Any:
    """The `Point` where the deviance stops falling along the columns of `free`, if it does."""
    if (point := objective.at(start)) is None:
        return None
    # The gain of the last step is right to third order, so the steps need not become tiny.
    end = maximise(objective, replace(point, free=free), replace(control, tol=1e-5), judge=False)
    reached = end.converged or end.point.gain <= objective.flat
    return replace(end.point, deviance=end.point.deviance - end.point.gain) if reached else None


def _descend(objective: Objective, point: Point) -> Point | None:
    """Take the step, halved until it is valid and the deviance does not rise."""
    size = lengths(point.values)
    highest = point.deviance + 100 * EPSILON * (1 + size) * abs(point.deviance)
    length = min(1.0, float((_LONGEST_STEP + size) / lengths(point.step)))
    for _ in range(MOST_HALVINGS):
        trial = objective.at(point.values + length * point.step)
        if trial and trial.deviance <= highest:
            return replace(trial, free=point.free) if (trial.values != point.values).any() else None
        length /= 2
    return None
