"""The small factor: all that inference needs to know of the model matrix."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from lmkit.arrays import EPSILON, Array, lengths
from lmkit.linalg.householder import echelon
from lmkit.linalg.products import squared_lengths

ALIASING_TOL = 1e-9
# A sum over many rows is typically wrong by a few units in the last place.
_SUM_ERROR = 10 * EPSILON
# The methods whose R comes from the rows and not from X'X, unless `gram_condition` is set.
_UNSQUARED = ("qr", "svd", "mgs", "cgs", "cg")


@dataclass(frozen=True, eq=False)
class SmallFactor:
    """R in √W (X - shift) = QR, where Q has orthonormal columns and is never formed.

    Coefficients are "shifted" when they belong to X - shift. Only the intercept differs.

    Attributes:
        r: A row for each kept column, and every column, so that aliased ones can be studied.
        kept: The columns that are no combination of earlier ones. `r[:, kept]` is triangular.
        method: How it was computed.
        gram_condition: If R was rotated from the Cholesky factor of other columns with the same
            span, their condition.
        drift: The most relative error in the sums of that Gram matrix, where values repeat.
    """

    r: Array
    kept: Array
    shift: Array
    method: str
    gram_condition: float | None = None
    drift: float = 0.0

    @property
    def rank(self) -> int:
        """The number of kept columns."""
        return len(self.kept)

    @cached_property
    def dropped(self) -> Array:
        """The columns that are not kept."""
        lost = np.ones(len(self.shift), bool)
        lost[self.kept] = False
        return lost.nonzero()[0]

    @cached_property
    def triangle(self) -> Array:
        """The kept columns of `r`."""
        return np.asfortranarray(self.r[:, self.kept])

    @cached_property
    def inverse(self) -> Array:
        """R⁻¹, with a row of zeros for each dropped column. It is NaN if R is singular."""
        inverse = np.zeros((len(self.shift), self.rank))
        if self.rank:
            # Powers of two change no digit, and keep ratios of far-apart scales from overflowing.
            scales = np.ldexp(1.0, np.minimum(-np.frexp(self.triangle.diagonal())[1], 1023))
            inverted, singular = lapack.dtrtri(self.triangle * scales)
            inverse[self.kept] = np.nan if singular else inverted * scales[:, None]
        return inverse

    @cached_property
    def root(self) -> Array:
        """A root of the unscaled covariance: (X'WX)⁻¹ = root @ root'."""
        return self.unshifted(self.inverse)

    @cached_property
    def unit_errors(self) -> Array:
        """The standard errors for a dispersion of one."""
        return lengths(self.root, axis=1)

    @cached_property
    def column_lengths(self) -> Array:
        """The weighted length of each shifted column."""
        return lengths(self.r)

    @cached_property
    def inflation(self) -> Array:
        """Each shifted coefficient's variance, over what it would be with its column alone."""
        scaled = self.column_lengths[:, None] * self.inverse
        return np.einsum("ij,ij->i", scaled, scaled)

    @cached_property
    def condition(self) -> float:
        """An upper bound on ‖R⁻¹‖₂ once the columns have length one."""
        return float(np.sqrt(self.inflation.sum()))

    @property
    def error(self) -> float:
        """The relative error to expect in variances. Forming X'X squares the condition."""
        if self.gram_condition is not None:
            return _SUM_ERROR * (np.square(self.gram_condition) + self.condition)
        return _SUM_ERROR * np.power(self.condition, 1 if self.method in _UNSQUARED else 2)

    def credited(self, method: str) -> SmallFactor:
        """This factor, beside coefficients that another method found. It keeps its own error."""
        if self.method in _UNSQUARED or self.gram_condition is not None:
            return replace(self, method=method)
        return replace(self, method=method, gram_condition=self.condition)

    def solve(self, effects: Array) -> Array:
        """R⁻¹ @ effects: shifted coefficients, with zero for each dropped column."""
        coef = np.zeros((len(self.shift), *effects.shape[1:]))
        coef[self.kept] = self._substitute(effects, transpose=False)
        return coef

    def project(self, gradient: Array) -> Array:
        """R⁻ᵀ @ gradient: the effects Q'v of a vector v, from its products X'v."""
        return self._substitute(gradient[self.kept], transpose=True)

    def unshifted(self, coef: Array, origin: float = 0.0) -> Array:
        """Coefficients of X, from those of X - shift for the response less `origin`."""
        result = coef.copy()
        result[:1] -= self.shift @ coef
        result[:1] += origin
        return result

    def spread(self, x: Array) -> Array:
        """‖R⁻ᵀx‖² for each shifted row x: the variance of its fit, for a dispersion of one."""
        return squared_lengths(x, self.inverse)

    def within(self, columns: Array, intercept: bool, tol: float = ALIASING_TOL) -> SmallFactor:
        """The factor of a model that has only these columns, in rising order."""
        floors = np.full(len(self.shift), np.inf)
        floors[columns] = floors_of(self.r, self.shift, intercept, tol)[columns]
        r, kept = echelon(self.r, floors, self.rank)
        return replace(self, r=r[: len(kept)], kept=kept)

    def null_space(self) -> Array:
        """For each dropped column, shifted coefficients that combine it with the rest to zero."""
        vectors = -self.solve(self.r[:, self.dropped])
        vectors[self.dropped, np.arange(len(self.dropped))] = 1.0
        return vectors

    def _substitute(self, right: Array, transpose: bool) -> Array:
        if not right.size:
            return right
        solution, singular = lapack.dtrtrs(self.triangle, right, trans=int(transpose))
        return np.full_like(solution, np.nan) if singular else solution


def aliasing_floors(centred: Array, mean_part: Array, tol: float) -> Array:
    """How much of each column the earlier ones must leave for it to be kept.

    That is `tol` of its centred length, and more than the rounding of its raw values.
    `mean_part` is √Σw times the columns' raw means.
    """
    return np.maximum(tol * centred, 16 * EPSILON * np.hypot(mean_part, centred))


def floors_of(r: Array, shift: Array, intercept: bool, tol: float) -> Array:
    """The aliasing floors of an R factor. With an intercept, its first row holds the means."""
    if not (intercept and len(r)):
        return aliasing_floors(lengths(r), np.zeros(len(shift)), tol)
    mean_part = np.maximum(abs(r[0] + shift * r[0, 0]), abs(r[0]))
    return aliasing_floors(lengths(r[1:]), mean_part, tol)
