"""The inference that rests on a covariance, which may be a robust one."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from lmkit.arrays import Array, ignore_float_errors
from lmkit.design.blocks import Block
from lmkit.errors import FitError, LmkitError, check_choice, counted, listing, suggestion
from lmkit.inference import restrictions, tails
from lmkit.inference.covariance import Covariance, Sandwich, Scores
from lmkit.models.common.covariances import chosen_kind, robust_covariance
from lmkit.models.common.regression import Regression
from lmkit.models.results.hypothesis import TestResult
from lmkit.output.tables import ReportTable


class WaldInference(Regression):
    """A regression that solves estimating equations, and so has sandwich covariances."""

    # The kind that clusters take unless one is named, as in R's vcovCL.
    _CLUSTER_KIND: str
    _slopes_of: Any = None

    @ignore_float_errors
    def vcov(
        self, kind: str = "model", *, cluster: Any = None, lags: int | None = None
    ) -> pd.DataFrame:
        """The covariance matrix of the coefficients. An aliased one has NaN.

        Args:
            kind: "model"; "HC0" to "HC3", which allow any variance in each row; "CR2", for few
                clusters; or "HAC", Newey and West's, which allows correlation between rows near
                each other in the table.
            cluster: Rows within a cluster may be correlated. Give a column, an expression, a label
                for each row, or a list of columns to cluster several ways at once.
            lags: How many rows apart "HAC" allows correlation. By default the data decides.
        """
        return self._matrix(self._covariance(kind, cluster, lags)[0])

    @ignore_float_errors
    def coef_table(
        self,
        vcov: str = "model",
        *,
        cluster: Any = None,
        lags: int | None = None,
        level: float = 0.95,
        exponentiate: bool = False,
    ) -> ReportTable:
        """Each coefficient with its standard error, Wald test and Wald interval.

        Args:
            vcov: With `cluster` and `lags`, the covariance to use. See `vcov()`.
            level: The confidence of `lower` and `upper`.
            exponentiate: Give the estimate and its limits as ratios: of odds under a logit link,
                of rates under a log link. The other columns stay on the scale of the link.
        """
        covariance, notes = self._covariance(vcov, cluster, lags)
        return self._table(covariance, level, exponentiate, notes)

    @ignore_float_errors
    def confint(
        self,
        level: float = 0.95,
        *,
        method: str | None = None,
        vcov: str = "model",
        cluster: Any = None,
        lags: int | None = None,
    ) -> pd.DataFrame:
        """Confidence intervals for the coefficients.

        Args:
            method: "profile" inverts the likelihood-ratio test, and is a GLM's default; "wald" goes
                so many standard errors to each side. For a linear model they are the same.
            vcov: With `cluster` and `lags`, the covariance for Wald intervals. See `vcov()`.
        """
        check_choice("method", "wald" if method is None else method, ("profile", "wald"))
        covariance, _ = self._covariance(vcov, cluster, lags)
        if method == "profile" and covariance.middle is not None:
            raise LmkitError('A profile interval uses no covariance. Use method="wald" with vcov.')
        limits = self._limits(level, method, covariance)
        return pd.DataFrame(limits, self._names.copy(), ["lower", "upper"])

    @ignore_float_errors
    def test(
        self,
        hypotheses: Any,
        rhs: Any = None,
        *,
        vcov: str = "model",
        cluster: Any = None,
        lags: int | None = None,
    ) -> TestResult:
        """Wald's test of Rβ = r: an F test for a linear model, and chi-squared for a GLM.

        Args:
            hypotheses: An equation in the coefficients' names, such as "a = 2 * b"; a list of them;
                or the matrix R, with a column for each coefficient.
            rhs: The vector r, which is zero by default.
            vcov: With `cluster` and `lags`, the covariance to use. See `vcov()`.
        """
        covariance, notes = self._covariance(vcov, cluster, lags)
        matrix, target, shown = self._restrictions(hypotheses, rhs)
        if involved := self._names[self._factor.dropped][
            matrix[:, self._factor.dropped].any(axis=0)
        ].tolist():
            raise LmkitError(f"{listing(involved)} cannot be tested, being aliased. Leave it out.")
        if not restrictions.independent(matrix, covariance):
            raise LmkitError(
                "One of the hypotheses is empty, follows from the others or contradicts them. "
                "Leave it out."
            )
        result = self._wald_test(matrix, target, covariance, [*shown, *notes, *self._cautions()])
        if math.isnan(result.statistic) and covariance.middle is not None:
            raise FitError(
                "This covariance cannot support the test: it is singular in the directions tested, "
                "as with fewer clusters than hypotheses. Test fewer at once, or choose another."
            )
        return result

    # What a subclass supplies.

    def _scores(self, block: Block) -> Scores:
        raise NotImplementedError

    @property
    def _df_wald(self) -> float:
        """The degrees of freedom that R's packages refer Wald tests and intervals to."""
        return self.df_residual

    # What is built on that.

    def _covariance(
        self, kind: str, cluster: Any, lags: int | None
    ) -> tuple[Covariance, list[str]]:
        kind = chosen_kind(kind, cluster, lags, self._CLUSTER_KIND)
        if kind == "model":
            return self._model_covariance, []
        scale = self._scale or 1.0
        sandwich = Sandwich(
            self._frame, self._factor, self._scores, self.nobs, scale, self._slopes_of
        )
        return robust_covariance(self._frame, sandwich, kind, cluster, lags)

    def _df_of(self, covariance: Covariance) -> Any:
        return self._df_tests if covariance.middle is None else self._df_wald_of(covariance)

    def _df_wald_of(self, covariance: Covariance) -> Any:
        if covariance.satterthwaite:
            return covariance.satterthwaite_df
        clustered = covariance.clusters and self._df_wald < math.inf
        return (covariance.clusters or 0) - 1 if clustered else self._df_wald

    def _limits(self, level: float, method: str | None, covariance: Covariance) -> Array:
        reach = tails.critical_value(level, self._df_wald_of(covariance)) * covariance.errors()
        return np.column_stack([self._coef - reach, self._coef + reach])

    def _wald_test(
        self, matrix: Array, target: Array, covariance: Covariance, details: Sequence[str] = ()
    ) -> TestResult:
        statistic, df = (
            restrictions.wald(matrix, matrix @ self._coef - target, covariance),
            len(matrix),
        )
        title = "Linear hypothesis test"
        if covariance.satterthwaite:  # Hotelling's T², as clubSandwich's "HTZ"
            axes = np.linalg.qr((matrix @ covariance.factor.root).T)[0]
            eta = math.nan if math.isnan(statistic) else covariance.satterthwaite.df(axes)
            freedom = eta - df + 1
            statistic *= freedom / eta if freedom > 0 else math.nan
        elif (freedom := self._df_wald_of(covariance)) == math.inf:
            p_value = float(tails.chi_squared_tail(statistic, df))
            return TestResult(statistic, df, p_value, title, "Chi-squared", tuple(details))
        p_value = float(tails.f_tail(statistic / df, df, freedom))
        return TestResult(
            statistic / df, (df, freedom), p_value, title, "F-statistic", tuple(details)
        )

    def _restrictions(self, hypotheses: Any, rhs: Any) -> tuple[Array, Array, list[str]]:
        """R, r, and each hypothesis in words."""
        names = self._frame.design.names
        texts = [hypotheses] if isinstance(hypotheses, str) else hypotheses
        if (
            isinstance(texts, list | tuple | pd.Index)
            and len(texts)
            and all(isinstance(t, str) for t in texts)
        ):
            rows = np.vstack([restrictions.read_restrictions(text, names) for text in texts])
            matrix, target = rows[:, :-1], -rows[:, -1]
            if rhs is not None and target.any():
                raise LmkitError("The hypotheses have their own right sides. Leave out rhs.")
        else:
            matrix = _matrix_of(hypotheses, names)
            target = np.zeros(len(matrix))
        try:
            target = target + np.broadcast_to(
                np.ravel(np.asarray(0 if rhs is None else rhs, float)), len(target)
            )
        except (TypeError, ValueError):
            raise LmkitError(f"rhs must have {counted(len(target), 'number')}.") from None
        if not (np.isfinite(matrix).all() and np.isfinite(target).all()):
            raise LmkitError("The hypotheses must hold only finite numbers.")
        return matrix, target, [_in_words(row, value, names) for row, value in zip(matrix, target)]


def _matrix_of(hypotheses: Any, names: Sequence[str]) -> Array:
    """A DataFrame may name just the coefficients that it uses."""
    if isinstance(hypotheses, pd.DataFrame) and not isinstance(hypotheses.columns, pd.RangeIndex):
        for name in hypotheses.columns.difference(names):
            raise LmkitError(f"There is no coefficient '{name}'.{suggestion(str(name), names)}")
        hypotheses = hypotheses.reindex(columns=names, fill_value=0)
    try:
        matrix = np.array(hypotheses, dtype=float, ndmin=2)
    except (TypeError, ValueError):
        matrix = np.zeros((0, 0))
    if matrix.shape[1:] != (len(names),) or not matrix.size:
        raise LmkitError(
            'The hypotheses must be text such as "a = 2 * b", a list of such, or a matrix with a '
            f"column for each of {listing(names)}."
        )
    return matrix


def _in_words(row: Array, value: float, names: Sequence[str]) -> str:
    parts = [
        f"{'-' if weight < 0 else '+'} {'' if abs(weight) == 1 else f'{abs(weight):g} * '}{name}"
        for weight, name in zip(row, names)
        if weight
    ]
    return f"{' '.join(parts).removeprefix('+ ')} = {value + 0.0:g}"
