"""A GLM with absorbed effects: IRLS, in which each step is a least-squares fit within groups.

See Stammann (2018), "Fast and feasible estimation of generalized linear models with
high-dimensional k-way fixed effects".
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from lmkit.arrays import Array, lengths
from lmkit.design.blocks import Block
from lmkit.design.frame import Frame
from lmkit.errors import FitError
from lmkit.families.family import Family
from lmkit.families.links import Power
from lmkit.fitting.glm.irls import Control
from lmkit.fitting.glm.starting import central_predictor, totals_of
from lmkit.fitting.panels.within import PanelEstimate, Within, reduced, redundancy_of, within
from lmkit.linalg.factor import ALIASING_TOL, SmallFactor

_MOST_HALVINGS = 40


class _WorseError(Exception):
    """Ends a pass early: some mean lies outside the family's domain."""


@dataclass(frozen=True, eq=False)
class _Point:
    """Slopes and effects, or a step in them."""

    coef: Array
    effects: Array

    def moved(self, step: _Point, length: float) -> _Point:
        return _Point(self.coef + length * step.coef, self.effects + length * step.effects)

    def times(self, frame: Frame, block: Block) -> Array:
        return block.times(self.coef) + block.effects(self.effects)

    def eta(self, frame: Frame, block: Block) -> Array:
        return block.predictor(self.coef) + block.effects(self.effects)


def _solved(found: Within, floors: Array, count: int) -> tuple[SmallFactor, _Point, float]:
    """The factor of X̃, the fit of the last column, and the sum of squares that the fit explains."""
    r, kept = reduced(found.r, floors, count)
    factor = SmallFactor(r[: len(kept), :-1], kept, np.zeros(len(floors)), "qr")
    coef = factor.solve(r[: len(kept), -1])
    gain = lengths(r[: len(kept), -1]) ** 2 + found.absorbed[-1]
    return factor, _Point(coef, found.effects @ np.append(-coef, 1.0)), float(gain)


def panel_glm(frame: Frame, family: Family, control: Control) -> PanelEstimate:
    """Maximise the likelihood. Off the canonical link the steps are Newton's, which are faster."""
    totals = totals_of(frame, family)
    centre, (low, high) = central_predictor(family, totals), family.predictors

    def start(block: Block) -> tuple[Array, Array, Any]:
        outcomes, x = family.outcomes(block.response, block.weights), block.matrix(spare=1)
        eta = family.link.link((family.distribution.start(outcomes, totals.mean) + totals.mean) / 2)
        eta = np.where((eta > low) & (eta < high), eta, centre)
        _, weights, score = family.working(outcomes, eta)
        x[:, -1] = eta + np.where(weights > 0, score / weights, 0.0)
        x[:, -1] -= 0.0 if block.offset is None else block.offset
        return x, weights, None

    def at(point: _Point, earlier: Within, tolerance: float, newton: bool) -> Within | None:
        def columns(block: Block) -> tuple[Array, Array, Any]:
            outcomes, eta = family.outcomes(block.response, block.weights), point.eta(frame, block)
            deviance, weights, score = family.working(outcomes, eta)
            if not np.isfinite(total := deviance.sum()):
                raise _WorseError
            if newton:
                weights = np.fmax(family.curvature(outcomes, eta), weights / 100)
            x = block.matrix(spare=1)
            x[:, -1] = np.where(weights > 0, score / weights, 0.0)
            return x, weights, total

        earlier.effects[:, -1] = 0.0  # the next step owes nothing to the last
        try:
            return within(frame, columns, earlier, tolerance, quick=True)
        except _WorseError:
            return None

    def moving(block: Block) -> tuple[int, int, int]:
        """The rows that the step moves at all, towards an infinite η, and far towards one."""
        outcomes, move = family.outcomes(block.response, block.weights), step.times(frame, block)
        size = abs(point.eta(frame, block)) + (not isinstance(family.link, Power))
        moves = (abs(move) > max(1e-7, 10 * control.tol) * size) & (outcomes.prior > 0)
        outward = moves * move * family.escapes(outcomes.y)
        return int(moves.sum()), int(np.sum(outward > 0)), int(np.sum(outward > 0.01))

    found = within(frame, start)
    assert found.system
    details = redundancy_of(found.system)
    spreads = found.centred / np.sqrt(found.weight)
    scale = np.hypot(spreads[-1], found.means[-1]) if isinstance(family.link, Power) else 1.0
    floors = found.floors(np.append(frame.shift, 0.0), ALIASING_TOL, False)[:-1]
    free = totals.rows - details["df_absorbed"] * details["df_exact"]
    factor, target, _ = _solved(found, floors, free)
    floors = np.where(np.isin(np.arange(len(floors)), factor.kept), 0.0, np.inf)
    # The first step leads from a constant η, to which it is halved if the fit is not valid.
    point = _Point(np.zeros(len(floors)), np.zeros(len(target.effects)))
    point.effects[frame.groups.spans[0]] = centre
    step, deviance, gain = target.moved(point, -1.0), np.inf, np.inf
    iterations, separated, converged, newton = 0, 0, False, not family.canonical
    tolerance, before = 1e-3, np.inf
    while iterations < control.max_iter and not (converged or separated):
        for halvings in range(_MOST_HALVINGS):
            trial = at(moved := point.moved(step, 0.5**halvings), found, tolerance, newton)
            if trial and trial.sums <= deviance + 1e-11 * (deviance + totals.weight * totals.mean):
                break
        else:
            break
        point, found, deviance, iterations = moved, trial, trial.sums, iterations + 1
        factor, step, gain = _solved(found, floors, free)
        # The change in η that the step would make, as a share of its typical size.
        change = np.sqrt(gain / (totals.weight if family.binomial else found.weight)) / scale
        small, slow = change <= 10 * max(control.tol, 1e-11), before / 10 < change <= 1e-4
        if (small or slow) and tolerance <= max(1e-9, control.tol / 10):
            moves, outward, far = frame.fold(moving)
            # A step that only takes rows towards the η that they ask for shows separation.
            converged, separated = small and not moves, far if moves == outward else 0
        tolerance, before = float(np.clip(change**3, 1e-11, 1e-3)), change
    if not iterations:
        raise FitError(
            f"No coefficients could be found that give every row a valid {family.name} mean under "
            f"the {family.link.name} link. Check the offset, or use the log link."
        )
    sizes = abs(step.coef) * spreads[:-1] * bool(separated)
    details["diverging"] = [name for name, size in zip(frame.design.names, sizes) if size > 1e-5]
    if newton:  # the covariance is that of the expected information
        point = point.moved(step, float(converged))
        found = at(point, found, 1e-9, False) or found
        factor, step = _solved(found, floors, free)[0], point.moved(point, -1.0)
    point = point.moved(step, float(converged))
    assert found.system
    details |= {
        "df_residual": max(totals.rows - details["df_absorbed"] - factor.rank, 0),
        "deviance": max(float(found.sums), 0.0),
        "converged": bool(converged),
        "iterations": iterations,
        "separated": separated,
        "total_weight": float(totals.weight),
        "solved": found.system.converged,
    }
    explained, components = found.effects[:, :-1], found.system.components
    fit = totals.rows, factor, point.coef, 0.0, point.effects, explained, spreads[:-1]
    return PanelEstimate(*fit, details, components)
