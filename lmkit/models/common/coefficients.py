"""What every model with one coefficient for each column shares: its table and its cautions."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from lmkit.arrays import EPSILON, Array, ignore_float_errors, lengths
from lmkit.errors import LmkitWarning, RankWarning, correct_digits, listing
from lmkit.inference import tails
from lmkit.inference.covariance import Covariance
from lmkit.linalg.factor import SmallFactor
from lmkit.models.common.drawn import Drawn
from lmkit.output import numbers, summaries
from lmkit.output.document import Grid, Prose, Section, as_text
from lmkit.output.tables import ReportTable

EXPONENTIATED = "The estimates and limits are exponentiated; std_error is not."
_TABLE_COLUMNS = pd.Index(["estimate", "std_error", "statistic", "p_value", "lower", "upper"])


class Coefficients(Drawn):
    """A model with one coefficient for each column of its design.

    A subclass supplies the small factor, the coefficients and the number of rows that count.
    """

    _factor: SmallFactor
    _coef: Array
    _shifted_coef: Array
    _origin = 0.0
    _count: int
    _remarks: tuple[str, ...] = ()

    @property
    def method(self) -> str:
        """The solver that ran."""
        return self._factor.method

    @property
    def nobs(self) -> int:
        """The number of rows used, not counting those of weight zero."""
        return self._count

    @property
    def rank(self) -> int:
        """The number of coefficients that could be estimated."""
        return self._factor.rank

    @property
    def df_residual(self) -> int:
        """The residual degrees of freedom."""
        return self.nobs - self.rank

    @property
    def aliased(self) -> list[str]:
        """The names of the columns that are combinations of earlier ones."""
        return [self._frame.design.names[column] for column in self._factor.dropped]

    @property
    def coef(self) -> pd.Series:
        """The coefficients. An aliased one is NaN."""
        return pd.Series(self._with_gaps(self._coef), self._names.copy(), name="coef")

    @property
    @ignore_float_errors
    def se(self) -> pd.Series:
        """The standard errors of the coefficients."""
        return pd.Series(self._model_covariance.errors(), self._names.copy(), name="se")

    @ignore_float_errors
    def coef_table(self, *, level: float = 0.95, exponentiate: bool = False) -> ReportTable:
        """Each coefficient with its standard error, Wald test and Wald interval.

        Args:
            level: The confidence of `lower` and `upper`.
            exponentiate: Give the estimate and its limits as ratios: of odds under a logit link,
                of rates under a log link. The other columns stay on the scale of the link.
        """
        return self._table(self._model_covariance, level, exponentiate)

    @ignore_float_errors
    def vcov(self) -> pd.DataFrame:
        """The covariance matrix of the coefficients. An aliased one has NaN."""
        return self._matrix(self._model_covariance)

    def confint(self, level: float = 0.95) -> pd.DataFrame:
        """Confidence intervals for the coefficients."""
        return self.coef_table(level=level)[["lower", "upper"]]

    def __repr__(self) -> str:
        values = numbers.column(self._with_gaps(self._coef))
        rows = [[name, value.replace("NaN", "NA")] for name, value in zip(self._names, values)]
        return as_text([[Prose(self._call(), 4)], [Grid(["", "Coefficient"], rows, "lr")]])

    # What a subclass supplies.

    @property
    def _scale(self) -> float:
        """The square root of the dispersion."""
        raise NotImplementedError

    @property
    def _df_tests(self) -> float:
        """The degrees of freedom of the dispersion: infinite if it is known."""
        return self.df_residual

    # What is built on that.

    def _with_gaps(self, values: Array) -> Array:
        values = values.copy()
        values[self._factor.dropped] = np.nan
        return values

    @property
    def _model_covariance(self) -> Covariance:
        return Covariance(self._factor, self._scale)

    def _df_of(self, covariance: Covariance) -> float:
        """The degrees of freedom of the t tests that use this covariance."""
        return self._df_tests

    def _matrix(self, covariance: Covariance) -> pd.DataFrame:
        return pd.DataFrame(covariance.matrix(), self._names.copy(), self._names.copy())

    def _table(
        self,
        covariance: Covariance,
        level: float = 0.95,
        exponentiate: bool = False,
        notes: Sequence[str] = (),
    ) -> ReportTable:
        coef, errors, df = self._with_gaps(self._coef), covariance.errors(), self._df_of(covariance)
        table = wald_table(coef, errors, df, self._names.copy(), level, exponentiate)
        heading = f"Coefficients, with {_letter(df)} tests and {100 * level:g}% intervals"
        remarks = [EXPONENTIATED] if exponentiate else []
        if np.ndim(df):
            table.insert(3, "df", df)
        return table._headed([heading], [*notes, *remarks, *self._cautions()])

    def _coefficient_section(self, covariance: Covariance) -> Section:
        table, letter = self._table(covariance), _letter(self._df_of(covariance))
        return summaries.coefficients(table, table["estimate"].isna().to_numpy(), letter)

    def _warnings(self) -> list[LmkitWarning]:
        found = super()._warnings()
        if self.aliased:
            one = len(self.aliased) == 1
            cause = (
                f"there are only {self.nobs} rows for {len(self._coef)} coefficients"
                if self.nobs == self.rank
                else f"{'it is' if one else 'each is'} a combination of earlier columns"
            )
            found.append(
                RankWarning(
                    f"{listing(self.aliased, 20)} {'is' if one else 'are'} aliased, and "
                    f"{'its coefficient is' if one else 'their coefficients are'} NaN: {cause}. "
                    "Simplify the formula, or add rows that tell the columns apart."
                )
            )
        if (error := self._rounding_error) > 1e-5:
            found.append(
                LmkitWarning(
                    "The columns are so nearly collinear that the results may have as few as "
                    f"{correct_digits(error)} correct digits. Centre the variables, use poly(), or "
                    "drop a term."
                )
            )
        return found

    @property
    def _rounding_error(self) -> float:
        return self._factor.error

    def _cautions(self) -> list[str]:
        """What must be said under any table of tests."""
        cautions = [*map(str, self._warnings()), *self._remarks]
        if self.df_residual == 0 and self._df_tests == 0:
            cautions.append(
                "There are as many coefficients as rows, so the fit is exact and nothing is left "
                "to estimate its errors from. Use fewer terms or more rows."
            )
        elif self._perfect:
            cautions.append(
                "The fit is essentially perfect: the residuals are rounding error, so standard "
                "errors and p-values mean little. Check that no term is made from the response."
            )
        return cautions

    @property
    def _perfect(self) -> bool:
        """Whether a dispersion is estimated from residuals that are only rounding error."""
        if self._df_tests == math.inf:
            return False
        factor = self._factor
        means = np.append(factor.shift * self._coef, self._origin) * factor.r[:1, :1].sum()
        size = lengths(np.append(factor.column_lengths * self._shifted_coef, means))
        return bool(self._scale * math.sqrt(self.df_residual) <= 20 * EPSILON * size)

    def _notes(self) -> list[str]:
        return list(dict.fromkeys([*self._cautions(), *super()._notes()]))


def wald_table(
    coef: Array, errors: Array, df: float, names: pd.Index, level: float, exponentiate: bool
) -> ReportTable:
    """Estimates with their tests and intervals, which are normal ones if `df` is infinite."""
    reach, statistic = tails.critical_value(level, df) * errors, coef / errors
    p_values = tails.two_sided(statistic, df)
    table = np.array([coef, errors, statistic, p_values, coef - reach, coef + reach])
    if exponentiate:
        table[[0, 4, 5]] = np.exp(table[[0, 4, 5]])
    return ReportTable(table.T, names, _TABLE_COLUMNS.copy(), copy=False)


def _letter(df: Any) -> str:
    return "z" if np.all(df == math.inf) else "t"
