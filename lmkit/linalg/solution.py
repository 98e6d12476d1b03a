"""The result of least squares on arrays."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from lmkit.arrays import Array, ignore_float_errors, lengths
from lmkit.errors import DataError
from lmkit.linalg.direct import by_householder
from lmkit.linalg.factor import SmallFactor
from lmkit.linalg.orthogonal import length


class Precision(NamedTuple):
    """The rank, and a root of the coefficients' covariance for a residual variance of one."""

    rank: int
    aliased: tuple[int, ...]
    root: Array

    @classmethod
    def of(cls, factor: SmallFactor, root: Array | None = None) -> Precision:
        """By default that of the kept columns, with NaN for the others."""
        if root is None:
            root = factor.inverse.copy() if factor.rank else np.zeros((len(factor.shift), 1))
            root[factor.dropped] = np.nan
        return cls(factor.rank, tuple(factor.dropped.tolist()), root)


@dataclass(frozen=True, eq=False)
class Deferred:
    """The user's own matrix, kept since only a caller who wants inference should pay for its QR.

    Attributes:
        independent: Whether its columns are known to be so.
        sums: Its `checksum` when it was solved.
    """

    x: Any
    tol: float
    independent: bool
    sums: Array

    def factor(self) -> SmallFactor:
        """Factorize it, unless it has been edited."""
        sums = checksum(self.x)
        if sums.shape != self.sums.shape or not np.allclose(sums, self.sums, 1e-13, 0):
            raise DataError("x has been changed since it was solved. Call lstsq() again.")
        return by_householder(self.x, np.zeros(self.x.shape[0]), self.tol)[0]


def checksum(x: Any) -> Array:
    """Column sums under uneven weights, which any edit that matters will change."""
    weights = np.sqrt(np.arange(1.0, x.shape[0] + 1) / x.shape[0] ** 3.0)
    # BLAS rounds by the number of its threads, and einsum does not.
    return np.einsum("ij,i->j", x, weights) if isinstance(x, np.ndarray) else x.T @ weights


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """What `lstsq` returns.

    Attributes:
        method: The solver that ran.
        iterations: How many steps conjugate gradients took. It is zero for the other methods.
        converged: False if conjugate gradients stopped short.
    """

    method: str
    _coef: Array
    _fitted: Array
    _residuals: Array
    _source: Precision | Deferred
    iterations: int = 0
    converged: bool = True

    @property
    def coef(self) -> Array:
        """The coefficients. An aliased one is NaN, except in a solution of minimum norm."""
        return self._coef.copy()

    @property
    def fitted(self) -> Array:
        """x @ coef."""
        return self._fitted.copy()

    @property
    def residuals(self) -> Array:
        """y less the fit."""
        return self._residuals.copy()

    @property
    def rank(self) -> int:
        """The number of independent columns."""
        return len(self._coef) - len(self.aliased)

    @property
    def aliased(self) -> list[int]:
        """The positions of the columns that are combinations of earlier ones."""
        if isinstance(self._source, Deferred) and self._source.independent:
            return []
        return list(self._precision.aliased)

    @property
    def df_residual(self) -> int:
        """The residual degrees of freedom."""
        return len(self._fitted) - self.rank

    @property
    @ignore_float_errors
    def sigma(self) -> float:
        """The residual standard error."""
        df = self.df_residual
        return length(self._residuals) / math.sqrt(df) if df else math.nan

    @property
    @ignore_float_errors
    def se(self) -> Array:
        """The standard errors of the coefficients."""
        return self.sigma * lengths(self._precision.root, axis=1)

    @ignore_float_errors
    def vcov(self) -> Array:
        """The covariance matrix of the coefficients."""
        root = self.sigma * self._precision.root
        return root @ root.T

    def __repr__(self) -> str:
        return f"Solution(method={self.method!r}, coef={np.array2string(self._coef, threshold=20)})"

    @cached_property
    @ignore_float_errors
    def _precision(self) -> Precision:
        if isinstance(self._source, Precision):
            return self._source
        factor = self._source.factor()
        precision = Precision.of(factor)
        if self._source.independent or not len(factor.dropped):
            return precision
        # The coefficients were one solution among many, so they have no standard errors.
        return precision._replace(root=np.full((len(self._coef), 1), np.nan))
