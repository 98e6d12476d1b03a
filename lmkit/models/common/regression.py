"""What every model with one coefficient for each column shares: its table and its predictions."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from lmkit.arrays import EPSILON, Array, lengths, quietly
from lmkit.errors import LmkitWarning, RankWarning, check_choice, listing, warn
from lmkit.formula.blocks import Block
from lmkit.formula.frame import Frame
from lmkit.formula.tallies import Histogram
from lmkit.inference import tails
from lmkit.inference.covariance import Covariance
from lmkit.linalg.factor import SmallFactor
from lmkit.models.common.chunks import per_row
from lmkit.models.common.drawn import Drawn
from lmkit.models.common.fit import remembered
from lmkit.models.common.transforms import undoing
from lmkit.report import numbers, summaries
from lmkit.report.document import Grid, Prose, Section, as_text
from lmkit.report.tables import ReportTable
from lmkit.streaming.stream import Stream

_TABLE_COLUMNS = pd.Index(["estimate", "std_error", "statistic", "p_value", "lower", "upper"])


class Regression(Drawn):
    """A model whose fit is a function of Xβ.

    A subclass supplies the small factor, the coefficients and the number of rows that count, and
    says how Xβ becomes a mean.
    """

    _factor: SmallFactor
    _coef: Array
    _shifted_coef: Array
    _origin = 0.0
    _count: int
    _remarks: tuple[str, ...] = ()
    _OPTIONAL: ClassVar[tuple[str, ...]] = ("_residual_spread",)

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
    @quietly
    def se(self) -> pd.Series:
        """The standard errors of the coefficients."""
        return pd.Series(self._model_covariance.errors(), self._names.copy(), name="se")

    @property
    @per_row
    def fitted(self) -> pd.Series:
        """The fitted values, on the scale of the response."""
        return self._by_row(self._fitted, "fitted")

    @property
    @per_row
    def residuals(self) -> pd.Series:
        """The response less the fit. For a GLM, the deviance residuals."""
        return self._by_row(self._residuals, "residual")

    @quietly
    def coef_table(self, *, level: float = 0.95, exponentiate: bool = False) -> ReportTable:
        """Each coefficient with its standard error, Wald test and Wald interval.

        Args:
            level: The confidence of `lower` and `upper`.
            exponentiate: Give the estimate and its limits as ratios: of odds under a logit link,
                of rates under a log link. The other columns stay on the scale of the link.
        """
        return self._table(self._model_covariance, level, exponentiate)

    @quietly
    def vcov(self) -> pd.DataFrame:
        """The covariance matrix of the coefficients. An aliased one has NaN."""
        return self._matrix(self._model_covariance)

    def confint(self, level: float = 0.95) -> pd.DataFrame:
        """Confidence intervals for the coefficients."""
        return self.coef_table(level=level)[["lower", "upper"]]

    @per_row
    @quietly
    def predict(
        self,
        new: Any = None,
        *,
        type: str = "response",
        interval: str | None = None,
        level: float = 0.95,
        se: bool = False,
        weights: Any = None,
        offset: Any = None,
    ) -> pd.Series | pd.DataFrame:
        """Predict the fitting rows, or new ones. A row with a missing value gets NaN.

        Args:
            new: A table with the columns that the right side of the formula uses.
            type: "response", "link", or "original", which undoes a log or root on the left side.
            interval: "confidence" for the mean, or "prediction" for one new observation.
            level: The confidence of the interval.
            se: Ask for standard errors.
            weights: The weights of the new rows, for prediction intervals. As in R they are one
                unless given, also when the fit is weighted.
            offset: The offsets of the new rows, in place of the one passed when fitting.

        Returns:
            A Series; or with `interval` or `se`, a table of `fit`, `se`, `lower` and `upper`.
            `se` is that of the fit, carried to the scale asked for by the delta method.
        """
        check_choice("type", type, ("response", "link", "original"))
        check_choice("interval", interval or "confidence", ("confidence", "prediction"))
        frame = self._rows_of(new, weights=weights, offset=offset)
        if new is not None:
            self._check_estimable(frame)
        if interval or se:
            return self._intervals(frame, type, interval == "prediction", level)
        eta, index = self._per_row(frame, self._predictor, full=False)
        return pd.Series(self._on_scale(eta, type), index, name="fit")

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

    def _row_residuals(self, block: Block) -> Array:
        raise NotImplementedError

    def _mean(self, eta: Array) -> Array:
        return eta

    def _mean_slope(self, eta: Array) -> Array:
        return np.ones_like(eta)

    def _noise(self, block: Block, level: float) -> Array:
        """The variance of a new observation about Xβ, for a dispersion of one, as it bears on
        an interval of this level.
        """
        return 1 / block.prior

    def _limited(self, eta: Array, fit: Array) -> Array:
        """Keep a limit for η within the values that give a mean."""
        return eta

    # What is built on that.

    def _predictor(self, block: Block) -> Array:
        """Xβ plus the offset. Equal rows get equal values, so that ties stay ties."""
        eta = block.times(self._shifted_coef, evenly=True) + self._origin
        return eta if block.offset is None else eta + block.offset

    @remembered
    def _eta(self) -> Array:
        return self._frame.collect(self._predictor)

    @remembered
    def _fitted(self) -> Array:
        return self._mean(self._eta)

    @remembered
    def _residuals(self) -> Array:
        return self._frame.collect(self._row_residuals)

    def _summary_residuals(self, block: Block) -> Array:
        """The residuals whose spread the summary shows."""
        return self._row_residuals(block)

    def _residual_section(self, title: str) -> Section:
        if "_residual_spread" not in vars(self) and not self._frame.readable:
            return [title, "Not shown, since the rows cannot be read again."]
        return summaries.residuals(title, *self._residual_spread)

    @remembered
    def _residual_spread(self) -> tuple[int, list[str], list[float]]:
        """The number of rows, and the residuals' quartiles; or the residuals, if they are few."""
        frame, count = self._frame, self._frame.count
        if self.df_residual == 0:
            return count, [], []
        if self.df_residual <= 5 and count <= 8:
            return (
                count,
                list(map(str, frame.index)),
                frame.collect(self._summary_residuals).tolist(),
            )
        shares = np.linspace(0, 1, 5)
        if isinstance(frame, Stream):
            found = frame.fold_frames(
                lambda part: Histogram.of(part.collect(self._summary_residuals)).compact()
            )
            return count, [], found.quantiles(shares)
        return count, [], np.quantile(frame.collect(self._summary_residuals), shares).tolist()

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
        reach, p_values = (
            tails.critical_value(level, df) * errors,
            tails.two_sided(coef / errors, df),
        )
        table = np.array([coef, errors, coef / errors, p_values, coef - reach, coef + reach])
        letter = "z" if df == math.inf else "t"
        heading = f"Coefficients, with {letter} tests and {100 * level:g}% intervals"
        if exponentiate:
            table[[0, 4, 5]] = np.exp(table[[0, 4, 5]])
            notes = [*notes, "The estimates and limits are exponentiated; std_error is not."]
        result = ReportTable(table.T, self._names.copy(), _TABLE_COLUMNS.copy(), copy=False)
        return result._headed([heading], [*notes, *self._cautions()])

    def _on_scale(self, eta: Array, type: str) -> Array:
        if type == "original":
            return undoing(self._model.response, self._frame.variables.interpreter)(self._mean(eta))
        return eta if type == "link" else self._mean(eta)

    def _intervals(self, frame: Frame, type: str, of_new: bool, level: float) -> pd.DataFrame:
        """Intervals are symmetric in η, and their ends are carried to the scale asked for."""
        critical, factor = (
            tails.critical_value(level, self._df_tests),
            self._model_covariance.factor,
        )

        def compute(block: Block) -> Array:
            spread = factor.spread(block.matrix())
            total = spread + self._noise(block, level) if of_new else spread
            return np.column_stack([self._predictor(block), np.sqrt(spread), np.sqrt(total)])

        values, index = self._per_row(frame, compute, full=True)
        eta, errors, reach = values.T * np.array([1, self._scale, self._scale * critical])[:, None]
        ends = [eta - reach, eta + reach]
        if type != "link":
            ends = [self._on_scale(self._limited(end, eta), type) for end in ends]
            errors = errors * abs(self._mean_slope(eta))
        if type == "original":
            undo, mean = (
                undoing(self._model.response, self._frame.variables.interpreter),
                self._mean(eta),
            )
            step = 1e-5 * np.maximum(abs(mean), errors) + 1e-300
            errors = errors * abs(undo(mean + step) - undo(mean - step)) / (2 * step)
        columns = (self._on_scale(eta, type), errors, np.minimum(*ends), np.maximum(*ends))
        return pd.DataFrame(dict(zip(("fit", "se", "lower", "upper"), columns)), index)

    def _check_estimable(self, frame: Frame) -> None:
        """Warn if new rows break the relation that made a column aliased."""
        if not self.aliased:
            return
        factor = self._factor
        relations = factor.null_space()
        root_weight = factor.column_lengths[0] if frame.design.intercept else np.sqrt(self.nobs)
        typical = factor.column_lengths / root_weight

        def broken(block: Block) -> Array:
            x = block.matrix()
            allowed = (1e-6 * (abs(x) + typical) + 1e-13 * abs(factor.shift)) @ abs(relations)
            return (abs(x @ relations) > allowed).any(axis=1)

        if (rows := frame.collect(broken, full=True)).any():
            warn(
                RankWarning(
                    f"The fitting data cannot determine the predictions for the rows "
                    f"{listing(frame.index[rows], 3)}: they take the aliased coefficients of "
                    f"{listing(self.aliased, 3)} to be zero. Do not rely on them."
                )
            )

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
            digits = max(0, math.floor(-math.log10(error))) if math.isfinite(error) else 0
            found.append(
                LmkitWarning(
                    "The columns are so nearly collinear that the results may have as few as "
                    f"{digits} correct digits. Centre the variables, use poly(), or drop a term."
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
