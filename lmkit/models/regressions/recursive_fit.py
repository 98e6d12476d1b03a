"""A recursive model as it stood at one moment."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from lmkit.arrays import Array, lengths, quietly
from lmkit.errors import LmkitError, counted, listing
from lmkit.fitting.least_squares import LeastSquares
from lmkit.formula.binding import Model
from lmkit.formula.frame import Frame
from lmkit.inference import tails
from lmkit.models.common.model_based import ModelBased
from lmkit.models.results.hypothesis import TestResult
from lmkit.report import numbers, summaries
from lmkit.report.document import Section, Summary


class RecursiveFit(ModelBased):
    """What `rls(...).result()` gives. It never changes, and has no values for each row."""

    _OPTIONAL = ()

    def __init__(
        self,
        model: Model,
        estimate: LeastSquares,
        options: Mapping[str, Any],
        freedom: float,
        log_weights: float,
        dropped: int,
        gaps: tuple[str, ...],
    ) -> None:
        from lmkit.models.regressions.recursive import rls

        super().__init__(model, rls, options)
        self._estimate, self._freedom, self._log_weights = estimate, freedom, log_weights
        self._dropped, self._gaps = dropped, gaps
        self._factor, self._count = estimate.factor, estimate.count
        self._coef, self._shifted_coef = estimate.coef, estimate.shifted_coef
        self._origin = estimate.origin

    @property
    def df_residual(self) -> Any:
        """The residual degrees of freedom: a count, or under forgetting a discounted one."""
        return self._freedom if self._forgets else int(self._freedom)

    @property
    def deviance(self) -> float:
        """The discounted residual sum of squares, with a prior's penalty if there is one."""
        return self._estimate.residual * self._estimate.residual

    @property
    def sigma(self) -> float:
        """The residual standard error."""
        return self._estimate.residual / math.sqrt(self._freedom) if self._freedom else math.nan

    @property
    @quietly
    def r_squared(self) -> float:
        """The share of the discounted variation that is explained. NaN with a prior."""
        return float(
            np.square(self._explained / np.hypot(self._explained, self._estimate.residual))
        )

    @property
    def adj_r_squared(self) -> float:
        """R², adjusted for the number of coefficients."""
        ratio = 1 + self._slopes / self._freedom if self._freedom else math.nan
        return 1 - (1 - self.r_squared) * ratio

    @property
    @quietly
    def f_test(self) -> TestResult:
        """The test that every coefficient but the intercept is zero. NaN with a prior."""
        df = (self._slopes, self.df_residual)
        statistic = float(np.square(np.divide(self._explained, self.sigma)) / self._slopes)
        p_value = float(tails.f_tail(statistic, *df))
        return TestResult(statistic, df, p_value, "F test of all the terms", "F-statistic")

    @property
    @quietly
    def loglik(self) -> float:
        """The log-likelihood. NaN with a prior or forgetting, under which none is maximised."""
        if self._forgets or self._options["prior"]:
            return math.nan
        log_variance = 2 * np.log(self._estimate.residual) - math.log(self.nobs)
        return float(self._log_weights - self.nobs * (math.log(2 * math.pi) + 1 + log_variance)) / 2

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

    @quietly
    def summary(self) -> Summary:
        """R's summary of a linear model, less the residuals' quartiles."""
        table = self._table(self._model_covariance)
        shown = {"forgetting": self._options["forgetting"]} if self._forgets else {}
        shown |= {"prior": self._options["prior"]} if self._options["prior"] else {}
        return Summary(
            [
                summaries.call(self._call(**shown)),
                summaries.coefficients(table, table["estimate"].isna().to_numpy(), "t"),
                self._statistics(),
                summaries.notes(self._notes()),
            ]
        )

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
    def _slopes(self) -> int:
        return self.rank - self._frame.design.intercept

    @property
    def _explained(self) -> float:
        effects = self._estimate.effects[int(self._frame.design.intercept) :]
        return math.nan if self._options["prior"] else float(lengths(effects))

    @property
    def _scale(self) -> float:
        return self.sigma

    def _statistics(self) -> Section:
        df = f"{self._freedom:.4g} discounted" if self._forgets else self.df_residual
        lines = [
            f"Residual standard error: {numbers.number(self.sigma)} on {df} degrees of freedom",
            *summaries.deleted(self._dropped),
        ]
        if self._slopes > 0 and self._freedom and not self._options["prior"]:
            shares = f"{self.r_squared:.4g},  Adjusted R-squared: {self.adj_r_squared:.4g}"
            test = replace(self.f_test, df=(self._slopes, round(self.df_residual, 2)))
            lines += [f"Multiple R-squared: {shares}", test._line()]
        return lines

    def _notes(self) -> list[str]:
        notes = self._cautions()
        if self._dropped:
            rows = counted(self._dropped, "row")
            notes.append(f"Missing values dropped {rows}. They are in {listing(self._gaps)}.")
        if self._options["prior"]:
            notes.append(
                "The prior pulls the estimates to zero, and its penalty is in the deviance."
            )
        return notes

    # The frame has only the first rows, which must never pass for all of them.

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
