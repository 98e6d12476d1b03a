"""A recursive model as it stood at one moment."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from lmkit.arrays import Array, ignore_float_errors
from lmkit.design.binding import BoundFormula
from lmkit.design.frame import Frame
from lmkit.errors import LmkitError, counted, listing
from lmkit.fitting.least_squares.solve import LeastSquares
from lmkit.models.common.model_based import ModelBased
from lmkit.models.regressions.squares_fit import SquaresFit
from lmkit.output import numbers, summaries
from lmkit.output.document import Section, Summary


class RecursiveFit(SquaresFit, ModelBased):
    """What `rls(...).result()` gives. It never changes, and has no values for each row.

    Under forgetting, its sums of squares are discounted. With a prior, `deviance` includes the
    penalty, and `r_squared`, `adj_r_squared` and `f_test` are NaN.
    """

    _OPTIONAL = ()

    def __init__(
        self,
        model: BoundFormula,
        estimate: LeastSquares,
        options: Mapping[str, Any],
        freedom: float,
        log_weights: float,
        dropped: int,
        gaps: tuple[str, ...],
    ) -> None:
        from lmkit.models.regressions.recursive import rls

        super().__init__(model, rls, options)
        self._adopt(estimate)
        self._freedom, self._log_weights = freedom, log_weights
        self._dropped, self._gaps = dropped, gaps

    @property
    def df_residual(self) -> Any:
        """The residual degrees of freedom: a count, or under forgetting a discounted one."""
        return self._freedom if self._forgets else int(self._freedom)

    @property
    @ignore_float_errors
    def loglik(self) -> float:
        """The log-likelihood. NaN with a prior or forgetting, under which none is maximised."""
        if self._forgets or self._options["prior"]:
            return math.nan
        return self._normal_loglik(self._log_weights)

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return 2 * (self.rank + 1 - self.loglik)

    @property
    def bic(self) -> float:
        """The Bayesian information criterion."""
        return self.aic + (math.log(self.nobs) - 2) * (self.rank + 1)

    @property
    def dropped(self) -> int:
        """How many rows were left out for a missing value."""
        return self._dropped

    @ignore_float_errors
    def summary(self) -> Summary:
        """R's summary of a linear model, less the residuals' quartiles."""
        shown = {"forgetting": self._options["forgetting"]} if self._forgets else {}
        shown |= {"prior": self._options["prior"]} if self._options["prior"] else {}
        return self._summary(self._model_covariance, self._statistics(), **shown)

    def model_matrix(self) -> pd.DataFrame:
        """Not available: the rows are not kept."""
        self._refuse_rows()

    def update(self, formula: str = ". ~ .", **changes: Any) -> NoReturn:
        """Not available: the rows are not kept."""
        self._refuse_rows()

    @property
    def _forgets(self) -> bool:
        return self._options["forgetting"] < 1

    @property
    def _explained(self) -> Array:
        return np.array(math.nan) if self._options["prior"] else super()._explained

    def _statistics(self) -> Section:
        df = f"{self._freedom:.4g} discounted" if self._forgets else self.df_residual
        lines = [
            f"Residual standard error: {numbers.number(self.sigma)} on {df} degrees of freedom",
            *summaries.deleted(self._dropped),
        ]
        if self._slopes > 0 and self._freedom and not self._options["prior"]:
            shares = f"{self.r_squared:.4g},  Adjusted R-squared: {self.adj_r_squared:.4g}"
            lines += [f"Multiple R-squared: {shares}", self.f_test._line()]
        return lines

    def _notes(self) -> list[str]:
        notes = [*self._cautions(), *self._model.doubts]
        if self._dropped:
            rows = counted(self._dropped, "row")
            notes.append(f"Missing values dropped {rows}. They are in {listing(self._gaps)}.")
        if self._options["prior"]:
            notes.append(
                "The prior pulls the estimates to zero, and its penalty is in the deviance."
            )
        return notes

    # The frame has only the first rows, which must never pass for all of them.

    def _residual_section(self) -> Section:
        return []

    def _rows_of(self, new: Any, **arguments: Any) -> Frame:
        return self._refuse_rows() if new is None else super()._rows_of(new, **arguments)

    @property
    def _fitted(self) -> Array:
        self._refuse_rows()

    @property
    def _residuals(self) -> Array:
        self._refuse_rows()

    def _refuse_rows(self) -> NoReturn:
        raise LmkitError(
            "A recursive fit does not keep its table. Pass the rows to predict(), read the "
            "model's recursive_residuals, or fit all the rows with lm."
        )
