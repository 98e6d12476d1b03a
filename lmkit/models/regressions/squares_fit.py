"""What the results of lm() and rls() share."""

from __future__ import annotations

import math

import numpy as np

from lmkit.arrays import Array, ignore_float_errors, lengths
from lmkit.fitting.least_squares.solve import LeastSquares
from lmkit.inference import tails
from lmkit.models.common.fit import remembered
from lmkit.models.common.regression import Regression
from lmkit.models.results.hypothesis import TestResult


class SquaresFit(Regression):
    """A least-squares fit, with the statistics that follow from its sums of squares."""

    def _adopt(self, estimate: LeastSquares) -> None:
        self._estimate = estimate
        self._factor, self._count = estimate.factor, estimate.count
        self._coef, self._shifted_coef = estimate.coef, estimate.shifted_coef
        self._origin = estimate.origin

    @property
    def deviance(self) -> float:
        """The weighted residual sum of squares."""
        return self._estimate.residual * self._estimate.residual

    @property
    def sigma(self) -> float:
        """The residual standard error."""
        df = self.df_residual
        return self._estimate.residual / math.sqrt(df) if df else math.nan

    @property
    def r_squared(self) -> float:
        """The share of variation explained: about the mean, or about zero with no intercept.

        An offset is taken off the response first.
        """
        return float(self._shares[0])

    @property
    def adj_r_squared(self) -> float:
        """R², adjusted for the number of coefficients."""
        df, total_df = self.df_residual, self.df_residual + self._slopes
        return float(1 - self._shares[1] * (total_df / df)) if df else math.nan

    @property
    @ignore_float_errors
    def f_test(self) -> TestResult:
        """The test that every coefficient but the intercept is zero."""
        df = (self._slopes, self.df_residual)
        statistic = float(np.square(self._explained / self.sigma) / df[0])
        p_value = float(tails.f_tail(statistic, *df))
        return TestResult(statistic, df, p_value, "F test of all the terms", "F-statistic")

    @property
    def _scale(self) -> float:
        return self.sigma

    @property
    def _slopes(self) -> int:
        return self.rank - self._frame.design.intercept

    @property
    def _explained(self) -> Array:
        """The length of the fit, less its mean if there is an intercept."""
        return lengths(self._estimate.effects[int(self._frame.design.intercept) :])

    @remembered
    def _shares(self) -> Array:
        """The explained and the residual share of the variation."""
        parts = np.array([self._explained, self._estimate.residual])
        return np.square(parts / lengths(parts))

    def _normal_loglik(self, log_weights: float) -> float:
        """The log-likelihood, given the sum of the logs of the positive weights."""
        log_variance = 2 * np.log(self._estimate.residual) - np.log(self.nobs)
        return float(log_weights - self.nobs * (np.log(2 * np.pi) + 1 + log_variance)) / 2
