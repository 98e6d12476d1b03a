"""What each row does to a fit, from closed forms that need no refitting and no n×n matrix."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lmkit.arrays import Array
from lmkit.linalg.factor import SmallFactor


def leverages(factor: SmallFactor, x: Array, weights: Array | None) -> Array:
    """The diagonal of the hat matrix for shifted rows. Within rounding of one, it is one."""
    leverage = factor.spread(x) if weights is None else weights * factor.spread(x)
    return np.where(leverage > 1 - min(factor.error, 1e-7), 1.0, leverage)


@dataclass(frozen=True, eq=False)
class Influence:
    """Deletion diagnostics. A row of leverage one has no residual to judge, so they are NaN.

    Attributes:
        residual: Weighted residuals, which for a GLM are the deviance residuals.
        pearson: Pearson residuals, which for least squares are the same.
    """

    leverage: Array
    residual: Array
    pearson: Array
    rank: int
    df_residual: int
    deviance: float
    dispersion: float

    @cached_property
    def freedom(self) -> Array:
        """1 - h, the share of a row's variance that is left in its residual."""
        return np.where(self.leverage < 1, 1 - self.leverage, np.nan)

    @cached_property
    def deleted_sigma(self) -> Array:
        """The residual standard error without each row."""
        saved = np.nan_to_num(self.residual**2 / self.freedom)
        df = self.df_residual - 1
        left = np.maximum(self.deviance - saved, 0.0)
        return np.sqrt(left / df) if df > 0 else np.full(len(left), np.nan)

    def standardized(self) -> Array:
        """Each residual over its standard error."""
        return self.residual / np.sqrt(self.dispersion * self.freedom)

    def studentized(self, known_dispersion: bool) -> Array:
        """The signed root of the fall in deviance without each row, by Williams's approximation."""
        fall = self.residual**2 + self.leverage * self.pearson**2 / self.freedom
        root = np.sign(self.residual) * np.sqrt(fall)
        return root if known_dispersion else root / self.deleted_sigma

    def cooks_distance(self) -> Array:
        """How far the coefficients move without each row, in units of their confidence region."""
        return (self.pearson / self.freedom) ** 2 * self.leverage / (self.dispersion * self.rank)

    def dffits(self) -> Array:
        """How many standard errors each row moves its own fit."""
        return self.residual * np.sqrt(self.leverage) / (self.deleted_sigma * self.freedom)

    def covratio(self) -> Array:
        """The determinant of the covariance without each row, over that with it."""
        return (
            self.deleted_sigma**2 * self.df_residual / self.deviance
        ) ** self.rank / self.freedom

    def dfbetas(self, pulls: Array) -> Array:
        """How many standard errors each row moves each coefficient, given `pulls` for the rows."""
        return pulls * (np.nan_to_num(self.residual / self.freedom) / self.deleted_sigma)[:, None]


def pulls(factor: SmallFactor, x: Array, weights: Array | None) -> Array:
    """(X'WX)⁻¹ x √w for each shifted row, in unit standard errors of the kept coefficients."""
    directions = factor.root[factor.kept] / factor.unit_errors[factor.kept, None]
    result = np.dot(np.dot(x, factor.inverse), directions.T)
    return result if weights is None else result * np.sqrt(weights)[:, None]
