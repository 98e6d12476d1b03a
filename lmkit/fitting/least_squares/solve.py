"""Weighted least squares."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from lmkit.arrays import EPSILON, Array, lengths
from lmkit.design.blocks import Block, Rows
from lmkit.design.frame import middle
from lmkit.errors import LmkitWarning, overflow
from lmkit.fitting.absorbed.within import Within
from lmkit.fitting.least_squares.backends import AUTO_ERROR, Backend, Reduction, Weighted
from lmkit.fitting.least_squares.conjugate_gradients import Descent, conjugate_gradients, products
from lmkit.fitting.least_squares.recentring import Recentred
from lmkit.linalg.conjugate import stopped_short
from lmkit.linalg.exact import Double
from lmkit.linalg.factor import SmallFactor, floors_of
from lmkit.linalg.householder import Triangle, echelon
from lmkit.linalg.normal import FORCED_ERROR, GRAM_METHODS
from lmkit.linalg.refinement import Misfit, misfit, refine
from lmkit.linalg.singular import solve_by_svd

# An origin this many standard deviations from the mean costs as many units in the last place.
_FARTHEST_ORIGIN = 100.0
# The relative error of the sums in a Gram matrix.
_GRAM_ERROR = 10 * EPSILON


@dataclass(frozen=True, eq=False)
class LeastSquares:
    """A least-squares fit. Aliased columns have coefficients of zero.

    Attributes:
        origin: What was taken off the response, as the shift was off the columns.
        shifted_coef: The coefficients of the shifted columns for the response less `origin`; and
            then any absorbed effects.
        effects: Q' times that response.
        residual: The length of the weighted residuals.
        count: The number of rows with positive weight.
        stalled: After how many iterations conjugate gradients stopped short, if it did.
        within: What any absorbed groups explain of the columns.
        total: The length of the response about its mean, unless effects and residual give it.
    """

    factor: SmallFactor
    coef: Array
    origin: float
    shifted_coef: Array
    effects: Array
    residual: float
    count: int
    stalled: int | None = None
    within: Within | None = None
    total: float | None = None

    def absorbing(self, within: Within) -> LeastSquares:
        """This fit of what the groups leave of the columns and the response, with their effects."""
        columns, total = within.of(slice(-1)), within.spreads[-1] * np.sqrt(within.system.weight)
        shifted = columns.with_effects(self.shifted_coef, within.explained[:, -1])
        return replace(self, shifted_coef=shifted, within=columns, total=float(total))

    def warnings(self) -> list[LmkitWarning]:
        """What the solver has to say of its answer."""
        return [] if self.stalled is None else [stopped_short(self.stalled)]

    def residuals(self, block: Block) -> Array:
        """y less the fit, free of the cancellation that large means would cause."""
        return (target(block) - self.origin) - block.times(self.shifted_coef)


def target(block: Block) -> Array:
    """What the columns are to explain: the response less any offset."""
    return block.response if block.offset is None else block.response - block.offset


def origin_of(rows: Rows) -> float:
    """What to take off the response: a value near its middle, if an intercept can restore it."""
    sample = rows.sample(255)
    return float(middle(target(sample), sample.weights)) if rows.layout.design.intercept else 0.0


def from_triangle(
    r: Array, shift: Array, origin: float, intercept: bool, tol: float, count: int, priors: int = 0
) -> LeastSquares:
    """Solve from the R factor of [X y], made of `count` rows and so many rows of a prior."""
    r, kept = echelon(r, floors_of(r[:, :-1], shift, intercept, tol), count + priors)
    factor, effects = SmallFactor(r[: len(kept), :-1], kept, shift, "qr"), r[: len(kept), -1]
    shifted = factor.solve(effects)
    coef = factor.unshifted(shifted, origin)
    residual = float(lengths(r[len(kept) :, -1])) if count + priors > len(kept) else 0.0
    return LeastSquares(factor, coef, origin, shifted, effects, residual, count)


def least_squares(rows: Rows, backend: Backend) -> LeastSquares:
    """Fit the rows. Orthogonal methods are always refined, and the others if they need it."""
    if rows.layout.design.absorbs:
        origin, (factor, effects, residual, count, _, within) = _reduced(rows, backend)
        assert within
        slopes, free = factor.solve(effects), count - within.redundancy.rank - factor.rank
        residual = residual if free > 0 else 0.0
        fit = LeastSquares(factor, slopes, origin, slopes, effects, residual, count)
        return fit.absorbing(within)
    recentred = Recentred.of(rows) if backend.method == "auto" and backend.is_large(rows) else None
    carried = recentred and _carried_back(rows, recentred, _solved(recentred, backend), backend.tol)
    return carried or _solved(rows, backend)


def _carried_back(
    rows: Rows, recentred: Recentred, fit: LeastSquares, tol: float
) -> LeastSquares | None:
    """The fit in the rows' own basis. None if a column is aliased, since then the basis matters."""
    own, first = fit.factor, fit.factor.r[:, :1]
    r = (own.r + first * own.shift) @ recentred.forward - first * rows.shift
    triangle = Triangle.of(np.column_stack([r, fit.effects])).r
    r, effects = triangle[:, :-1], triangle[:, -1]
    if len(own.dropped) or (abs(r.diagonal()) <= floors_of(r, rows.shift, True, tol)).any():
        return None
    squared = (own.gram_condition or own.condition) if own.method in GRAM_METHODS else None
    factor = SmallFactor(r, own.kept, rows.shift, own.method, squared, own.drift)
    coef = recentred.back @ fit.coef
    shifted = np.append(math.fsum([coef[0], *(rows.shift * coef), -fit.origin]), coef[1:])
    return replace(fit, factor=factor, coef=coef, shifted_coef=shifted, effects=effects)


def _solved(rows: Rows, backend: Backend) -> LeastSquares:
    origin, reduction = _reduced(rows, backend)
    factor, effects, residual, count, *_ = reduction
    stalled = None
    if backend.method == "cg":
        descent = conjugate_gradients(rows, reduction, lambda block: target(block) - origin)
        shifted, residual = descent.shifted, descent.residual
        stalled = None if _arrived(descent, reduction, origin) else descent.iterations
        settled = stalled is not None or _doubles_suffice(reduction, residual, shifted, origin)
    elif factor.method in GRAM_METHODS:
        shifted, settled = factor.solve(effects), True
        if _cancels(reduction, shifted, origin):
            shifted, residual = _corrected(rows, factor, shifted, origin)
            settled = _doubles_suffice(reduction, residual, shifted, origin)
    else:
        shifted = solve_by_svd(factor, effects) if factor.method == "svd" else factor.solve(effects)
        settled = False
    if settled:
        coef = factor.unshifted(shifted, origin)
    else:
        coef, shifted, residual = _refined(rows, reduction, shifted, origin)
    if not (np.isfinite(coef).all() and np.isfinite(residual)):
        raise overflow()
    residual = 0.0 if count == factor.rank else residual
    if backend.method == "cg":
        factor = factor.credited("cg")
    return LeastSquares(factor, coef, origin, shifted, effects, residual, count, stalled)


def _arrived(descent: Descent, reduction: Reduction, origin: float) -> bool:
    """Whether what conjugate gradients left undone is too little to show, or is only rounding."""
    factor, left = reduction.factor, float(lengths(descent.remaining))
    if left <= _GRAM_ERROR * lengths(factor.column_lengths * descent.shifted):
        return True
    # What is left adds to the residuals, at right angles.
    if not left <= math.sqrt(FORCED_ERROR) * descent.residual:
        return False
    return not _shows(left * AUTO_ERROR / FORCED_ERROR, reduction, descent.shifted, origin)


def _reduced(rows: Rows, backend: Backend) -> tuple[float, Reduction]:
    """Choose an origin among the values of the response, and reduce the rows about it."""

    def about(origin: float) -> tuple[float, Reduction]:
        return origin, backend.reduce(rows, lambda b: Weighted(b.weights, target(b) - origin))

    if not rows.layout.design.constant:
        return about(0.0)
    sample = rows.sample(255)
    origin, reduction = about(float(middle(target(sample), sample.weights)))
    if sample.weights is None or reduction.within:
        return origin, reduction
    # The first effect is √Σw times the mean. A sample can miss the rows that hold the weight.
    spread = np.hypot(lengths(reduction.effects[1:]), reduction.residual)
    if lengths(reduction.effects[:1]) <= _FARTHEST_ORIGIN * spread < np.inf:
        return origin, reduction
    heaviest = rows.fold(lambda b: [(b.prior.max(), target(b)[b.prior.argmax()])])
    return about(float(max(heaviest)[1]))


def _refined(
    rows: Rows, reduction: Reduction, shifted: Array, origin: float
) -> tuple[Array, Array, float]:
    def measure(coef: Double, exponent: int) -> Misfit:
        return rows.fold(
            lambda b: misfit(b.matrix(shifted=False), target(b), b.weights, coef, exponent), True
        )

    factor = reduction.factor
    unit = float(np.hypot(lengths(reduction.effects), reduction.residual))
    coef, residual = refine(factor, factor.unshifted(shifted, origin), unit, measure)
    shifted = coef.high.copy()
    if rows.layout.design.intercept and np.isfinite(parts := coef.dot(factor.shift)).all():
        shifted[0] = math.fsum([coef.high[0], coef.low[0], *parts, -origin])
    return coef.high, shifted, residual


def _cancels(reduction: Reduction, shifted: Array, origin: float) -> bool:
    """Whether rounding in the Gram matrix shows in the residual sum or in a coefficient."""
    factor = reduction.factor
    size = float(lengths(factor.column_lengths * shifted))
    if not math.sqrt(max(_GRAM_ERROR, factor.drift) / AUTO_ERROR) * size < reduction.residual:
        return True
    # The drift is a worst case, and so is the condition. Both together would cost most fits a pass.
    error = max(_GRAM_ERROR, factor.drift / 10)
    return _shows(error * size * factor.condition, reduction, shifted, origin)


def _doubles_suffice(reduction: Reduction, residual: float, shifted: Array, origin: float) -> bool:
    """False if the rounding of y - Xb itself shows, as it does when the fit is nearly perfect."""
    rounding = EPSILON * float(lengths(reduction.factor.column_lengths * shifted))
    if rounding > AUTO_ERROR * residual:
        return False
    return not _shows(rounding, reduction._replace(residual=residual), shifted, origin)


def _shows(error: float, reduction: Reduction, shifted: Array, origin: float) -> bool:
    """Whether this error in the effects is much beside both a coefficient and its own error."""
    factor = reduction.factor
    standard_errors = factor.unit_errors * reduction.residual / np.sqrt(reduction.rows)
    sizes = np.maximum(abs(factor.unshifted(shifted, origin)), standard_errors)
    return bool((error * factor.unit_errors > AUTO_ERROR * sizes).any())


def _corrected(
    rows: Rows, factor: SmallFactor, shifted: Array, origin: float
) -> tuple[Array, float]:
    """One step of refinement in doubles, with the residual sum taken from the residuals."""
    unit = float(lengths(factor.column_lengths * shifted)) or 1.0
    gradient, squares = products(rows, lambda b: ((target(b) - origin) - b.times(shifted)) / unit)
    effects = factor.project(gradient)
    residual = unit * np.sqrt(max(squares - effects @ effects, 0.0))
    return shifted + factor.solve(unit * effects), float(residual)
