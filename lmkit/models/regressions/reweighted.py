"""What the results of rlm() and heavy_lm() share."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd

from lmkit.arrays import Array, ignore_float_errors
from lmkit.design.binding import BoundFormula
from lmkit.design.blocks import Block
from lmkit.errors import ConvergenceWarning, LmkitWarning, counted
from lmkit.fitting.least_squares.backends import Backend
from lmkit.fitting.least_squares.solve import least_squares
from lmkit.fitting.robust.reweighting import Observations, Reweighted
from lmkit.inference import tails
from lmkit.models.common.fit import remembered
from lmkit.models.common.model_based import ModelBased
from lmkit.models.common.outcomes import require_numbers
from lmkit.output import summaries
from lmkit.output.document import Summary


def observed(model: BoundFormula) -> Observations:
    """The rows of a model with a numeric response, and their least-squares fit."""
    require_numbers(model)
    return Observations(model.frame, least_squares(model.frame, Backend()))


class ReweightedFit(ModelBased):
    """A linear fit in which a row weighs less the farther it lies from the rest."""

    def _adopt(self, fit: Reweighted) -> None:
        self._fit = fit
        self._factor, self._count = fit.start.factor, fit.start.count
        self._coef, self._shifted_coef, self._origin = fit.coef, fit.shifted_coef, fit.start.origin

    @property
    def sigma(self) -> float:
        """The scale of the errors."""
        if not self.df_residual:
            return math.nan
        return 0.0 if self._fit.exact else self._fit.scale

    @property
    def robust_weights(self) -> pd.Series:
        """The weight that each row's residual earns it. NaN where the prior weight is zero."""
        return self._by_row(self._robust_weights, "robust_weight")

    @property
    def converged(self) -> bool:
        """Whether the iteration settled."""
        return self._fit.converged

    @property
    def iterations(self) -> int:
        """The number of reweighted steps taken."""
        return self._fit.iterations

    @ignore_float_errors
    def summary(self) -> Summary:
        """The model's summary in R's layout, with notes on whatever the reader must know."""
        statistics = [*self._statistics(), *summaries.deleted(self._frame.screening.dropped)]
        return self._summary(self._model_covariance, statistics, **self._shown)

    # What a subclass supplies.

    @property
    def _shown(self) -> dict[str, Any]:
        """The options to show in the call."""
        raise NotImplementedError

    def _statistics(self) -> list[str]:
        raise NotImplementedError

    def _weight(self, u: Array) -> Array:
        raise NotImplementedError

    def _reach(self, level: float) -> float:
        """How many scales hold this share of the errors."""
        return tails.critical_value(level, math.inf)

    # What is built on that.

    @property
    def _df_tests(self) -> float:
        return math.inf

    def _row_residuals(self, block: Block) -> Array:
        return self._fit.residuals(block)

    @remembered
    def _robust_weights(self) -> Array:
        def compute(block: Block) -> Array:
            weights = self._weight(self._fit.standardized(self._summary_residuals(block)))
            return np.where(block.prior > 0, weights, np.nan)

        return self._frame.collect(compute)

    def _noise(self, block: Block, level: float) -> Array:
        of_fit = self._scale * tails.critical_value(level, math.inf)
        return np.square(np.divide(self.sigma * self._reach(level), of_fit)) / block.prior

    def _warnings(self) -> list[LmkitWarning]:
        found = super()._warnings()
        if not self.converged:
            found.append(
                ConvergenceWarning(
                    f"The fit did not converge in {counted(self.iterations, 'iteration')}, so its "
                    "estimates are not final. Raise max_iter."
                )
            )
        if not self.df_residual:
            found.append(
                LmkitWarning(
                    "There are as many coefficients as rows, so the fit is exact and no row can "
                    "be told for an outlier. Use fewer terms or more rows."
                )
            )
        elif self._fit.exact:
            found.append(
                ConvergenceWarning(
                    "The scale has reached zero: so many rows lie exactly on the fit that all "
                    "others count as outliers, and there are no standard errors. Check for a "
                    "response that is mostly one value, or for too many terms."
                )
            )
        return found
