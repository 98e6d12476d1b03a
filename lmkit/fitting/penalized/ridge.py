"""Ridge regression at every penalty, from one SVD of the least-squares factor.

It minimises Σw(y - Xβ)² + λΣ(sβ)², where s is each column's scale. If R/s = UDV' and z = U'Q'y,
the fit keeps the share d²/(d² + λ) of each z, and the rest joins the residuals.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from lmkit.arrays import Array, lengths
from lmkit.errors import FitError
from lmkit.fitting.least_squares.solve import LeastSquares
from lmkit.linalg.factor import floors_of

# Up to this width Jacobi's method costs a millisecond, and keeps a digit more than the other.
_FEW_COLUMNS = 50
# Beyond this ratio, an ordinary SVD loses the small singular values and the short columns.
_PLAIN_CONDITION = 1e4
# With more columns than this Jacobi's method is slow, and is kept for worse conditions.
_MOST_JACOBI_COLUMNS = 1000


@dataclass(frozen=True, eq=False)
class RidgePath:
    """The ridge fits of one problem. Methods that take penalties give a column for each.

    Attributes:
        free: One if there is an intercept that is not penalised, and else zero.
        left: U, with a row for each effect but a free intercept's.
        values: The singular values d, falling.
        right: V/s, with a row for each column. A free intercept's is zero.
        effects: z.
    """

    unpenalised: LeastSquares
    intercept: bool
    free: int
    left: Array
    values: Array
    right: Array
    effects: Array

    def shares(self, penalties: Array) -> tuple[Array, Array]:
        """How much of each z is kept, and how much is lost. Neither comes from subtracting."""
        ratios = np.square(self.values[:, None] / np.sqrt(penalties))
        return 1 / (1 + 1 / ratios), 1 / (1 + ratios)

    def edf(self, penalties: Array) -> Array:
        """The trace of the hat matrix."""
        return self.free + self.shares(penalties)[0].sum(axis=0)

    def df_residual(self, penalties: Array) -> Array:
        """The number of rows less that trace."""
        return self.spare + self.shares(penalties)[1].sum(axis=0)

    def residual(self, penalties: Array) -> Array:
        """The length of the weighted residuals."""
        lost = self.shares(penalties)[1] * self.effects[:, None]
        return np.hypot(self.unpenalised.residual, lengths(lost))

    def root_gcv(self, penalties: Array) -> Array:
        """The square root of (RSS/n)/(1 - edf/n)², which cannot overflow."""
        penalties = penalties if self.spare else self.above_zero(penalties)
        rows = self.unpenalised.count
        return math.sqrt(rows) * self.residual(penalties) / self.df_residual(penalties)

    def above_zero(self, penalties: Array) -> Array:
        """Put a negligible penalty for zero, so that a criterion of 0/0 takes its limit."""
        return np.maximum(penalties, np.square(1e-15 * self.values.min(initial=np.inf)))

    @property
    def spare(self) -> int:
        """The residual degrees of freedom of least squares."""
        return self.unpenalised.count - self.unpenalised.factor.rank

    def coef(self, penalties: Array) -> tuple[Array, Array]:
        """The coefficients, and those of the shifted columns for the response less its origin."""
        kept, lost = self.shares(penalties)
        coef = self.right @ (kept * (self.effects / self.values)[:, None])
        missed = 0.0 if self.free else self.left[:1] @ (lost * self.effects[:, None])
        shifted = self._shifted(coef, self.unpenalised.effects[:1, None] - missed)
        if self.free:
            coef = self.unpenalised.factor.unshifted(shifted, self.unpenalised.origin)
        return coef, shifted

    def roots(self, penalty: float) -> tuple[Array, Array]:
        """The maps from z to both those. As z is white, they are roots of the covariances."""
        plain, kept = self.unpenalised.factor, self.shares(np.array([penalty]))[0].ravel()
        gain = np.pad(self.right * (kept / self.values), ((0, 0), (self.free, 0)))
        first = np.eye(1, plain.rank) if self.free else self.left[:1] * kept
        shifted = self._shifted(gain, first)
        return plain.unshifted(shifted) if self.free else gain, shifted

    def directions(self, x: Array) -> tuple[Array, Array]:
        """For shifted rows, their part of Q along a free intercept, and their part of QU."""
        whitened = np.dot(x, self.unpenalised.factor.inverse)
        return whitened[:, : self.free], np.dot(whitened[:, self.free :], self.left)

    def _shifted(self, coef: Array, first_effect: Array) -> Array:
        """Find the shifted intercept from the first row of Rβ, where no large means cancel."""
        shifted, r = coef.copy(), self.unpenalised.factor.r
        if self.intercept:
            shifted[:1] = (first_effect - r[0, 1:] @ coef[1:]) / r[0, 0]
        return shifted


def ridge_path(
    fit: LeastSquares, intercept: bool, standardize: bool, penalize_intercept: bool
) -> RidgePath:
    """Decompose a least-squares fit. Its rows are not needed."""
    r, effects, shift = fit.factor.r.copy(), fit.effects.copy(), fit.factor.shift
    free = int(intercept and not penalize_intercept)
    spreads = lengths(r[int(intercept) :])
    constant = spreads <= floors_of(r, shift, intercept, 0.0)
    r[int(intercept) :, constant] = 0.0
    if intercept and not free:  # the penalty is on the intercept of the unshifted problem
        effects[0] += r[0, 0] * fit.origin
        r[0] += r[0, 0] * shift
    r, effects = r[free:], effects[free:]
    # A constant column has no spread to scale by, so it takes its own size.
    sizes = np.where(constant, lengths(r), spreads)
    used = sizes > 0
    scales = sizes[used] / math.sqrt(fit.count) if standardize else np.ones(used.sum())
    left, values, vectors = _svd(r[:, used] / scales)
    right = np.zeros((len(shift), len(values)))
    right[used] = vectors / scales[:, None]
    return RidgePath(fit, intercept, free, left, values, right, left.T @ effects)


def _svd(matrix: Array) -> tuple[Array, Array, Array]:
    """U, d and V of a matrix with independent rows, however unequal its columns are in size."""
    rank, width = matrix.shape
    if not rank or width > _FEW_COLUMNS:
        left, values, right = np.linalg.svd(matrix, full_matrices=False)
        limit = _PLAIN_CONDITION if width <= _MOST_JACOBI_COLUMNS else _PLAIN_CONDITION**2
        if not rank or values[0] < limit * min(values[-1], lengths(matrix).min()):
            return left, values, right.T
    # Jacobi's method keeps the relative accuracy of small values, and of the small entries of V.
    # It takes no wide matrix, and on the transpose it would lose the latter.
    square = np.pad(matrix, ((0, width - rank), (0, 0)))
    values, left, right, work, _, failed = lapack.dgejsv(square, joba=2, jobr=0, jobp=0)
    if failed or not values[:rank].all():
        raise FitError("The columns differ too much in size. Rescale them, or standardize.")
    return left[:rank, :rank], values[:rank] * (work[0] / work[1]), right[:, :rank]
