"""What the results of regressions share."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd

from lmkit.arrays import EPSILON, Array, ignore_float_errors, lengths
from lmkit.calls import refuse_call
from lmkit.core import rows
from lmkit.core.covariance import Covariance
from lmkit.core.parts import Coefficients, Parts, Residuals
from lmkit.core.predictor import Predictor
from lmkit.design.blocks import Block
from lmkit.inference import influence
from lmkit.inference.hypotheses import TestResult, overall_test
from lmkit.inference.sandwich import covariance_of
from lmkit.models.base import Fit
from lmkit.output import numbers
from lmkit.output.document import Grid, Prose, as_text


class RegressionFit(Fit):
    """A model with one coefficient for each column, whose fit is a function of Xβ.

    By default the covariance is `sigma`²(R'R)⁻¹, with t tests. A subclass adds the parts it has.
    """

    _regression = True

    @property
    def method(self) -> str:
        """The solver that ran."""
        return self._state.estimate.method or self._state.factor.method

    @property
    def df_residual(self) -> Any:
        """The residual degrees of freedom."""
        state = self._state
        if state.estimate.df_residual is not None:
            return state.estimate.df_residual
        return max(self.nobs - state.rank, 0) if state.absorbed else self.nobs - self.rank

    @property
    def coef(self) -> pd.Series:
        """The coefficients. An aliased one is NaN."""
        return pd.Series(self._estimates(), self._names.copy(), name="coef")

    @property
    @ignore_float_errors
    def se(self) -> pd.Series:
        """The standard errors of the coefficients."""
        errors = covariance_of(Parts(self, "se"), self._choice(None, None, None)).errors()
        return pd.Series(errors, self._names.copy(), name="se")

    @property
    def sigma(self) -> float:
        """The residual standard error; for a robust fit, the scale of the errors."""
        return self._estimated("sigma", "it estimates no one scale of the errors")

    @property
    def r_squared(self) -> float:
        """The share of variation explained: about the mean, or about zero with no intercept.

        An offset is taken off the response first.
        """
        return float(Parts(self, "r_squared").squares.shares()[0])

    @property
    def adj_r_squared(self) -> float:
        """R², adjusted for the number of coefficients."""
        own = Parts(self, "adj_r_squared").squares
        df_total = (
            own.df + own.slopes + (self._state.absorbed.df - 1 if self._state.absorbed else 0)
        )
        return float(1 - own.shares()[1] * (df_total / own.df)) if own.df else math.nan

    @property
    def f_test(self) -> TestResult:
        """The test that every coefficient but the intercept is zero, under the fit's covariance."""
        (parts := Parts(self, "f_test")).require("squares")
        return overall_test(parts, covariance_of(parts, self._choice(None, None, None)))

    @property
    def robust_weights(self) -> pd.Series:
        """The weight that each row's residual earns it. NaN where the prior weight is zero."""
        if (parts := Parts(self, "robust_weights")).residuals.robust_weights is None:
            raise parts.refusal("it does not weigh rows by their residuals, as rlm does")
        return rows.series(parts, "robust_weight")

    @property
    def residuals(self) -> pd.Series:
        """The response less the fit. For a GLM, the deviance residuals."""
        refuse_call(
            "'residuals' is a Series, so write it with no brackets. For a glm it holds the "
            "deviance residuals, and R's other types are columns of diagnostics(): "
            "fit.diagnostics()['pearson_residual'], 'working_residual' and 'response_residual'. "
            "For lm, Pearson's are the residuals times the roots of any weights."
        )
        return rows.series(Parts(self, "residuals"), "residual")

    @property
    def leverage(self) -> pd.Series:
        """The diagonal of the hat matrix. As in R, rows of weight zero are left out."""
        return rows.chunked(Parts(self, "leverage"), influence.leverage)

    def _estimates(self) -> Array:
        values = self._state.coef.copy()
        values[self._state.factor.dropped if self._aliased() else []] = np.nan
        return values

    def _scale(self) -> float:
        return self.sigma

    def _df(self) -> float:
        """The degrees of freedom of that scale, which are infinite for z tests."""
        return self.df_residual

    def _predictor(self) -> Predictor:
        state, coef = self._state, self._state.shifted_coef
        return Predictor(state.absorbed.after(coef) if state.absorbed else coef, state.origin)

    def _coefficients(self) -> Coefficients:
        covariance = Covariance.of(self._state.factor, self._scale())
        return Coefficients(self._names, self._state.coef, covariance, self._df(), self._df())

    def _row_residuals(self, block: Block) -> Array:
        return self._predictor().difference(block)

    def _residuals(self) -> Residuals:
        def scaled(block: Block) -> Array:
            residuals = self._row_residuals(block)
            return residuals if block.weights is None else residuals * np.sqrt(block.weights)

        title = "Weighted Residuals:" if self._state.model.frame.roles.weights else "Residuals:"
        return Residuals(self._row_residuals, scaled, title, self.df_residual, self._exact())

    def _exact(self) -> bool:
        """Whether a dispersion is estimated from residuals that are only rounding error."""
        if self._df() == math.inf:
            return False
        state, factor = self._state, self._state.factor
        means = np.append(factor.shift * state.coef, state.origin) * factor.r[:1, :1].sum()
        size = lengths(np.append(factor.column_lengths * state.shifted_coef, means))
        least = 20 * EPSILON * size
        if state.absorbed:  # whose effects are found by iteration
            least = max(least, 1e-11 * lengths(state.absorbed.effects))
        return bool(self._scale() * math.sqrt(self.df_residual) <= least)

    def _cautions(self) -> list[str]:
        cautions = super()._cautions()
        if self.df_residual == 0 and self._df() == 0:
            cautions.append(
                "There are as many coefficients as rows, so the fit is exact and nothing is left "
                "to estimate its errors from. Use fewer terms or more rows."
            )
        elif self._exact():
            cautions.append(
                "The fit is essentially perfect: the residuals are rounding error, so standard "
                "errors and p-values mean little. Check that no term is made from the response."
            )
        return cautions

    def __repr__(self) -> str:
        values = (value.replace("NaN", "NA") for value in numbers.column(self.coef))
        grid = Grid(["", "Coefficient"], [list(row) for row in zip(self._names, values)], "lr")
        return as_text([[Prose(self._call(), 4)], [grid]])
