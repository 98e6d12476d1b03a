"""Iteratively reweighted least squares, which fits every GLM (Nelder and Wedderburn, 1972).

Each step solves X'WX δ = X'W z, with W = w·μ'²/V(μ) and the working residuals z = (y - μ)/μ'.
With absorbed effects that is a least-squares fit within groups (Stammann, 2018).
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from lmkit.arrays import EPSILON, Array, lengths
from lmkit.design.blocks import Block
from lmkit.families.links import Power
from lmkit.fitting.glm.likelihood import Likelihood, Point
from lmkit.fitting.glm.observed import with_newton_step
from lmkit.fitting.glm.separation import Separation, find_separation, has_faded_rows
from lmkit.fitting.newton import FLAT, MOST_HALVINGS, Control

# Scoring that has not converged in this many steps is crawling, and gives way to Newton's method.
_PATIENCE = 10
# Weights so uneven that the factor has this relative error will soon leave steps no digits at all.
_FADED = 1e-4
# Beyond so many rows, a fit that converges quadratically takes its last step without another pass.
_MANY_ROWS = 100_000
_BRISK = 1e-7


@dataclass(frozen=True, eq=False)
class IrlsResult:
    """Where the iteration ended. `coef` is shifted, and `point` holds the last weights.

    Attributes:
        drift: The share by which standard errors are expected to differ between the two.
    """

    coef: Array
    point: Point
    iterations: int
    converged: bool
    separation: Separation | None = None
    drift: float = 0.0


def irls(
    likelihood: Likelihood,
    point: Point,
    control: Control,
    iterations: int = 0,
    before: Point | None = None,
) -> IrlsResult:
    """Run IRLS from `point`, which took `iterations` to reach, the last of them from `before`."""
    first = before = before or point
    cleared = False
    while True:
        if _needs_newton(likelihood, iterations):
            point = with_newton_step(likelihood, point)
        # Where only the deviance is wanted, an early step that gains much needs no other check.
        brisk = control.least_gain and iterations < min(_PATIENCE, control.max_iter)
        brisk = brisk and point.gain > _BRISK * likelihood.unit(point)
        if brisk and (better := descend(likelihood, point)):
            before, point, iterations = point, better, iterations + 1
            continue
        suspect = _losing_information(likelihood, first, before, point)
        if suspect and not cleared and (_flat(likelihood, point) or point.factor.error > _FADED):
            if separation := _separation(likelihood, point):
                return IrlsResult(point.coef, point, iterations, False, separation)
            cleared = True
        if not suspect and point.gain < control.least_gain * likelihood.unit(point):
            return IrlsResult(_polished(likelihood, point), point, iterations, True)
        if _settled(likelihood, before, point, control.tol) and (
            not suspect or _at_rest(likelihood, point)
        ):
            # Effects can run so far that their steps are lost in rounding.
            lost = (
                point.within
                and not cleared
                and has_faded_rows(likelihood, point, point.within.system.weight)
            )
            if lost and (separation := _separation(likelihood, point)):
                return IrlsResult(point.coef, point, iterations, False, separation)
            coef = _polished(likelihood, point)
            return IrlsResult(coef, point, iterations, True, drift=_drift(before, point))
        better = descend(likelihood, point) if iterations < control.max_iter else None
        if better is None:
            return _stopped(likelihood, point, iterations, iterations < control.max_iter)
        before, point, iterations = point, better, iterations + 1


def with_final_weights(likelihood: Likelihood, maximum: IrlsResult) -> IrlsResult:
    """Evaluate the information at the coefficients that are reported.

    The last step is small beside the standard errors, yet it can move η far in an outlying row. On
    many rows the further pass is spared where the steps so far show that it would change nothing.
    """
    if maximum.point.observed:
        return replace(maximum, point=likelihood.at(maximum.coef, maximum.point) or maximum.point)
    least = 1e-7 if likelihood.count > _MANY_ROWS else 0.0
    for _ in range(_PATIENCE):
        if not maximum.drift > least or maximum.coef is maximum.point.coef:
            break
        if (point := likelihood.at(maximum.coef, maximum.point)) is None:
            break
        change = _change(maximum.point, point)
        coef = _polished(likelihood, point) if change > 1e-7 else point.coef
        maximum = replace(maximum, coef=coef, point=point, drift=_drift(maximum.point, point))
    return maximum


def _change(before: Point, point: Point) -> float:
    """The largest relative change in a standard error."""
    kept = point.factor.kept
    return float(abs(point.factor.unit_errors / before.factor.unit_errors - 1)[kept].max(initial=0))


def _drift(before: Point, point: Point) -> float:
    """The last change in the standard errors, scaled by the ratio of the next step to the last."""
    if before.coef is point.coef or not before.gain:
        return np.inf
    change = _change(before, point)
    return change * max(float(np.sqrt(point.gain / before.gain)), change)


def _stopped(likelihood: Likelihood, point: Point, iterations: int, stalled: bool) -> IrlsResult:
    """Judge a fit that has run out of iterations, or that no step improves."""
    if separation := _separation(likelihood, point):
        return IrlsResult(point.coef, point, iterations, False, separation)
    # A maximum that rounding blurs is still a maximum.
    blurred = stalled and point.gain <= FLAT * likelihood.unit(point)
    return IrlsResult(point.coef, point, iterations, blurred and _at_rest(likelihood, point))


def _separation(likelihood: Likelihood, point: Point) -> Separation | None:
    """Finite coefficients are at their limits if the fit is flat and rounding has spared them."""
    separation = find_separation(likelihood, point)
    final = _flat(likelihood, point) and point.factor.error < 100 * _FADED
    final = final and (not point.within or point.within.system.converged)
    return replace(separation, final=bool(final)) if separation else None


def _needs_newton(likelihood: Likelihood, iterations: int) -> bool:
    family = likelihood.family
    if likelihood.within:  # whose steps are Newton's already
        return False
    if likelihood.firth:  # whose curvature costs a pass for each column
        return family.reaches_boundary or iterations >= _PATIENCE + len(likelihood.free)
    # A penalised fit starts near its end, and is wanted to more digits than scoring soon gives.
    patience = 0 if likelihood.penalty else _PATIENCE
    return family.reaches_boundary or (iterations >= patience and not family.canonical)


def descend(likelihood: Likelihood, point: Point) -> Point | None:
    """Take the step, halved until it is valid and the deviance does not rise."""
    length = 1.0
    for _ in range(MOST_HALVINGS):
        trial = likelihood.at(point.coef + length * point.step, point, onward=True)
        # The slope shows a step far past the minimum even when the deviance is too flat to.
        rise = trial.objective - point.objective if trial else np.nan
        lower = rise <= 0 or rise <= _rounding(point)
        if trial and lower and trial.score @ point.step > -point.gain / 2:
            return trial if (trial.coef != point.coef).any() else None
        length /= 2
    return None


def _blur(point: Point) -> float:
    """The length of the error that rounding η leaves in the weighted residuals."""
    effects = np.sqrt(point.within.system.totals) if point.within else np.zeros(0)
    return float(EPSILON * lengths(np.append(point.factor.column_lengths, effects) * point.coef))


def _rounding(point: Point) -> float:
    """The error in the objective, from that of its terms and that of η."""
    terms = abs(point.objective) + point.deviance
    return float(100 * EPSILON * terms + 4 * _blur(point) * np.sqrt(point.deviance))


def _settled(likelihood: Likelihood, before: Point, point: Point, tol: float) -> bool:
    """Whether the step is small beside each coefficient, or the effect that one row could show."""
    factor = point.factor
    fast = point.gain < 1e-4 * before.gain and not likelihood.family.bounded
    if fast and likelihood.count > _MANY_ROWS:
        tol *= 50  # the polish leaves far less than the step, and another pass would be dear
    unit = likelihood.unit(point)
    # Coefficients that rest on light rows have huge standard errors, yet deserve all their digits.
    # So the yardstick is a light row, until rounding stops the steps from shrinking.
    if point.gain < before.gain or before.coef is point.coef:
        unit *= likelihood.evenness
    noise = np.sqrt(unit * likelihood.count) * factor.unit_errors
    coef, step = (factor.unshifted(point.slopes(each)) for each in (point.coef, point.step))
    if (abs(step) <= tol * (abs(coef) + noise)).all() and _shift(likelihood, point) <= 1e3 * tol:
        return True
    if point.within:
        return bool(np.sqrt(point.gain) <= 10 * _blur(point))
    if point.newton_step is not None and point.gain <= (tol / 10) ** 2 * unit:
        return True  # on a ridge of maxima, rounding alone makes a long step
    return bool(lengths(factor.r @ point.step) <= 10 * _blur(point))


def _shift(likelihood: Likelihood, point: Point) -> float:
    """The most that the step moves any absorbed effect, as a share of a typical η."""
    if not point.within:
        return 0.0
    effects = slice(len(point.factor.shift), None)
    size = abs(point.coef[effects]).max() if isinstance(likelihood.family.link, Power) else 1.0
    return abs(point.step[effects]).max() / size


def _polished(likelihood: Likelihood, point: Point) -> Array:
    """The last step is known, and too small to change the weights, so it costs no pass."""
    return point.coef if likelihood.family.bounded else point.coef + point.step


def _flat(likelihood: Likelihood, point: Point) -> bool:
    return bool(point.gain <= FLAT * likelihood.unit(point) * np.sqrt(likelihood.count))


def _losing_information(likelihood: Likelihood, first: Point, before: Point, point: Point) -> bool:
    """The sign of coefficients that run away: some standard error is growing, or has exploded.

    A start has no history, and may be where an earlier fit ran to.
    """
    if before.coef is point.coef:
        return likelihood.family.can_separate
    if likelihood.family.can_separate and _shift(likelihood, point) > 1e-3:
        return True
    limits = np.minimum(1.1 * before.factor.unit_errors, 1e5 * first.factor.unit_errors)
    return bool((point.factor.unit_errors > limits).any())


def _at_rest(likelihood: Likelihood, point: Point) -> bool:
    """Whether the step leaves η in place, which huge standard errors would otherwise hide."""

    def moving(block: Block) -> int:
        size = abs(block.predictor(point.coef))
        size = size.max(initial=0.0) if isinstance(likelihood.family.link, Power) else 1 + size
        moves = abs(block.times(point.step)) > 1e-4 * size
        return int(np.count_nonzero(moves & (likelihood.outcomes(block).prior > 0)))

    return point.factor.error < 100 * _FADED and not likelihood.rows.fold(moving)
