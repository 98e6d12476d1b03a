"""Minimise a mixed model's criterion, which has an exact gradient but no second derivative.

The entries of Λ have no bounds, since only ΛΛ' matters. So a variance of zero is an ordinary
minimum, which Newton's method reaches as fast as any other. The Hessian comes from differences of
the gradient, and between those it is kept up by Broyden, Fletcher, Goldfarb and Shanno's update.

The criterion can have several minima. So the search starts again from other variances if one is
zero or poorly determined, and if independent effects have columns that are alike.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from lmkit.arrays import Array, lengths
from lmkit.data.progress import progress_bar
from lmkit.fitting.mixed.chart import Chart, Covariances, Criterion, Evaluation
from lmkit.fitting.newton import FLAT, Control, Point, maximise

_MOST_BALANCINGS = 6
# Up to so many random effects, it costs little to start again or to take central differences.
_FEW_EFFECTS = 2_000
# The steps that are taken before the Hessian is found afresh.
_STEPS = 12
# Below this, differences cannot tell from zero an eigenvalue of a Hessian with a unit diagonal.
_FLAT_CURVATURE = 2e-5
# A Hessian is that of the minimum if it was taken no further away than this.
_NEAR = 1e-6


class Coordinates(Protocol):
    """Parameters in which the criterion has a curvature of about the number of groups."""

    @property
    def known(self) -> Array:
        """The information about each of the last parameters, which are whitened coefficients."""

    def natural(self, values: Array) -> Array:
        """The criterion's own parameters."""

    def pulled(self, values: Array, gradient: Array) -> Array:
        """A gradient in those, as one in these."""


class Curvature(NamedTuple):
    """Half the Hessian at a point.

    Attributes:
        root: Of its inverse, in the directions where it is not flat.
        positive: The same matrix, with the eigenvalues that are negative or flat made positive.
        flat: The directions in which it is zero, as columns.
        falling: One in which it is negative, if there is any.
        slopes: The derivative of what the criterion watches, in each parameter.
    """

    root: Array
    positive: Array
    flat: Array
    falling: Array | None
    slopes: Array


class Secant:
    """The `Objective` of a criterion in some coordinates."""

    flat = FLAT

    def __init__(
        self, criterion: Criterion, chart: Coordinates, advance: Callable[[int], object] = int
    ) -> None:
        self.criterion, self.chart, self.advance = criterion, chart, advance

    def evaluated(self, values: Array) -> tuple[Evaluation, Array] | None:
        """The criterion, and the score in these coordinates."""
        self.advance(1)
        found = self.criterion.at(self.chart.natural(values))
        return found and (found, self.chart.pulled(values, found.gradient) / -2)

    def differenced(
        self, values: Array, here: Evaluation, quick: bool, central: bool = False
    ) -> Curvature | None:
        """Start from a point. If `quick`, what is `known` of the information is not differenced.

        Central differences are for the slopes of what is watched, which give degrees of freedom.
        """
        score, count = self.chart.pulled(values, here.gradient) / -2, len(values)
        step = here.error ** (1 / 3) if central else max(1e-7, math.sqrt(here.error))
        known = self.chart.known if quick else np.zeros(0)
        information, slopes = np.diag(np.append(np.zeros(count - len(known)), known)), []
        for at, move in enumerate(step * np.eye(count - len(known), count)):
            below = self.evaluated(values - move) if central else (here, score)
            if below is None or (above := self.evaluated(values + move)) is None:
                return None
            information[at] = (below[1] - above[1]) / (step * (1 + central))
            slopes.append((above[0].watched - below[0].watched) / (step * (1 + central)))
        error = max(step ** (1 + central), 1e-7)
        information[len(slopes) :, : len(slopes)] = information[: len(slopes), len(slopes) :].T
        scales = np.sqrt(np.maximum(abs(information.diagonal()), 1e4 * error))
        sizes, axes = np.linalg.eigh((information + information.T) / 2 / np.outer(scales, scales))
        flat = abs(sizes) < min(max(_FLAT_CURVATURE, 100 * error), 1e-3)
        positive = (axes * np.where(flat, 1.0, abs(sizes))) @ axes.T * np.outer(scales, scales)
        axes = axes / scales[:, None]
        falling = axes[:, 0] if count and sizes[0] < 0 and not flat[0] else None
        self.here, self.point = here, Point(values, here.deviance, score, positive)
        root = axes[:, ~flat] / np.sqrt(abs(sizes[~flat]))
        return Curvature(root, positive, axes[:, flat], falling, np.array(slopes))

    def at(self, values: Array) -> Point | None:
        """A point that is lower than the last becomes the last, and updates the information."""
        if (found := self.evaluated(values)) is None:
            return None
        (here, score), last = found, self.point
        step, change, information = values - last.values, last.score - score, last.information
        deviance = here.deviance
        if step @ step < 1e-8:  # rounding would hide the fall, and the trapezoid rule gives it
            deviance = last.deviance - float((last.score + score) @ step)
        if (curvature := change @ step) > 0:
            pulled = information @ step
            information = information + np.outer(change, change / curvature)
            information -= np.outer(pulled, pulled / (pulled @ step))
        point = Point(values, deviance, score, information)
        if deviance <= last.deviance:
            self.here, self.point = here, point
        return point

    def runaway(self, point: Point) -> None:
        """Whatever has no finite estimate is found before the fit, or after it."""

    def descended(
        self, curvature: Curvature, tol: float, free: Array | None = None
    ) -> tuple[Array, bool, int]:
        """Where some steps lead, whether it is a minimum that was already near, and how many."""
        start = replace(self.point, free=free)
        end = maximise(self, start, Control(_STEPS, max(tol, 100 * self.here.error)))
        moved = float(lengths(end.values - start.values))
        near = end.converged and moved < max(_NEAR, 1e3 * self.here.error)
        # Along a ridge, only the gain can say that there is nothing left to do.
        near |= bool(curvature.flat.size) and start.gain < 1e-4 * FLAT
        if near and curvature.falling is not None:  # a saddle, as at a variance of zero
            for length in (1.0, -1.0, 0.2, -0.2, 0.04, 0.008):
                values = start.values + length * curvature.falling / lengths(curvature.falling)
                if (found := self.evaluated(values)) and found[0].deviance < start.deviance - FLAT:
                    return values, False, end.iterations + 1
        return end.values, near, end.iterations


class Optimum(NamedTuple):
    """Where the search ended. The `curvature` is None if the criterion is not valid around it."""

    chart: Chart
    evaluation: Evaluation
    curvature: Curvature | None
    converged: bool
    iterations: int

    @property
    def sound(self) -> bool:
        """Whether it is a minimum, and not a run towards a residual variance of zero."""
        return self.converged and self.evaluation.error < 1e-3

    @property
    def doubtful(self) -> bool:
        """Whether any variance is zero, or has an error nearly as large as itself."""
        if not (self.sound and self.curvature) or self.chart.free is not None:
            return True
        spreads = self.curvature.root[: len(self.chart.entries)]
        return bool((np.square(spreads).sum(axis=1) > 1 / 6).any())


def minimum(
    criterion: Criterion,
    covariances: Covariances,
    sizes: Sequence[float],
    rest: Array,
    control: Control,
) -> Optimum | None:
    """The least minimum that is found, or None if the criterion is valid at no start.

    The search starts from effects of the first of the `sizes`, and the `rest` of the parameters.
    The criterion can have several minima where a variance is poorly determined, and where
    independent effects have columns that are alike, as in (x || g) for an x far from zero. Then
    each of the other sizes is tried, and each of those effects is let take the lead.
    """
    best = _search(criterion, covariances, covariances.start(sizes[0], rest), control)
    starts = [covariances.start(each, rest) for each in covariances.rivals()]
    if best is None or (best.doubtful and covariances.effects <= _FEW_EFFECTS):
        starts += [covariances.start(size, rest) for size in sizes[1:]]
    for start in starts:
        found = _search(criterion, covariances, start, control)
        highest = best.evaluation.deviance - 1e-6 if best and best.sound else math.inf
        if best is None or (found and found.sound and found.evaluation.deviance < highest):
            best = found
    return best


def _search(
    criterion: Criterion, covariances: Covariances, start: Array, control: Control
) -> Optimum | None:
    with progress_bar(None, "step") as advance:
        chart = covariances.chart(start)
        if (here := criterion.at(chart.start)) is None:
            return None
        # Fellner and Schall's update is free of scale, and brings each variance near its end.
        iterations = 0
        while iterations < _MOST_BALANCINGS:
            advance(1)
            balanced, change = chart.balanced(here)
            if change < 0.03:
                break
            better = criterion.at((trial := covariances.chart(balanced)).start)
            if better is None or not better.deviance < here.deviance:
                break
            chart, here, iterations = trial, better, iterations + 1
        first, root = True, here.coefficient_root()
        while True:
            chart = chart.whitening(root)
            objective = Secant(criterion, chart, advance)
            central = bool(here.watched.size) and not first and covariances.effects <= _FEW_EFFECTS
            if (curvature := objective.differenced(chart.values, here, first, central)) is None:
                return Optimum(chart, here, None, False, iterations)
            tol = max(control.tol, 1e-6 * first)
            values, settled, steps = objective.descended(curvature, tol, chart.free)
            iterations += max(steps, 1)
            if not first and (settled or iterations > control.max_iter):
                return Optimum(chart, objective.here, curvature, settled, iterations)
            trial, first = covariances.chart(chart.natural(values), snap=True), False
            if (better := criterion.at(trial.start)) is None:
                return Optimum(chart, objective.here, curvature, False, iterations)
            # The coefficients' units need to be found again only after a long way.
            root = better.coefficient_root() if steps > _STEPS / 2 else root
            chart, here = trial, better


def least(criterion: Criterion, chart: Coordinates, values: Array) -> tuple[Array, float] | None:
    """The minimum within some coordinates, and its deviance. None if it was not reached."""
    objective = Secant(criterion, chart)
    for _ in range(Control.max_iter // _STEPS):
        found = objective.evaluated(values)
        if not (found and (curvature := objective.differenced(values, found[0], quick=True))):
            return None
        values, settled, _ = objective.descended(curvature, 1e-5)
        level = objective.point.gain < 1e-9 and curvature.falling is None
        if settled or level:
            return values, objective.point.deviance - objective.point.gain
    return None
