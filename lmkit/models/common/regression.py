"""What every regression has for its rows: fitted values, residuals and predictions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from lmkit.arrays import Array, ignore_float_errors
from lmkit.design.blocks import Block
from lmkit.design.frame import Frame
from lmkit.errors import check_choice
from lmkit.formula.column_summaries import Histogram
from lmkit.inference import tails
from lmkit.inference.covariance import Covariance
from lmkit.models.common.chunks import per_row
from lmkit.models.common.coefficients import Coefficients
from lmkit.models.common.estimable import check_estimable
from lmkit.models.common.fit import remembered
from lmkit.models.common.transforms import undoing
from lmkit.output import summaries
from lmkit.output.document import Section, Summary
from lmkit.streaming.stream import Stream


class Regression(Coefficients):
    """A model whose fit is a function of Xβ.

    A subclass says how Xβ becomes a mean, and what a residual is.
    """

    _OPTIONAL: ClassVar[tuple[str, ...]] = ("_residual_spread",)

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

    @per_row
    @ignore_float_errors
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

    # What a subclass supplies.

    def _row_residuals(self, block: Block) -> Array:
        raise NotImplementedError

    def _summary_residuals(self, block: Block) -> Array:
        """The residuals whose spread the summary shows, under `_residual_title`."""
        residuals = self._row_residuals(block)
        return residuals if block.weights is None else residuals * np.sqrt(block.weights)

    @property
    def _residual_title(self) -> str:
        return "Weighted Residuals:" if self._frame.roles.weights else "Residuals:"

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

    def _summary(
        self, covariance: Covariance, *statistics: Section, notes: Sequence[str] = (), **shown: Any
    ) -> Summary:
        """R's layout, around a model's own statistics. `shown` are options to show in the call."""
        return Summary(
            [
                summaries.call(self._call(**shown)),
                self._residual_section(),
                self._coefficient_section(covariance),
                *statistics,
                summaries.notes([*notes, *self._notes()]),
            ]
        )

    def _residual_section(self) -> Section:
        if "_residual_spread" not in vars(self) and not self._frame.readable:
            return [self._residual_title, "Not shown, since the rows cannot be read again."]
        return summaries.residuals(self._residual_title, *self._residual_spread)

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

    def _on_scale(self, eta: Array, type: str) -> Array:
        if type == "original":
            return undoing(self._model.response, self._frame.variables.interpreter)(self._mean(eta))
        return eta if type == "link" else self._mean(eta)

    def _intervals(self, frame: Frame, type: str, of_new: bool, level: float) -> pd.DataFrame:
        """Intervals are symmetric in η, and their ends are carried to the scale asked for."""
        critical = tails.critical_value(level, self._df_tests)
        factor = self._model_covariance.factor

        def compute(block: Block) -> Array:
            spread = factor.spread(block.matrix())
            total = spread + self._noise(block, level) if of_new else spread
            return np.column_stack([self._predictor(block), np.sqrt(spread), np.sqrt(total)])

        values, index = self._per_row(frame, compute, full=True)
        eta, errors, reach = values.T * np.array([1, self._scale, self._scale * critical])[:, None]
        limits = np.array([eta, eta - reach, eta + reach])
        if type != "link":
            limits = self._mean(self._limited(limits, eta))
            errors = errors * abs(self._mean_slope(eta))
        if type == "original":
            undo = undoing(self._model.response, self._frame.variables.interpreter)
            mean, limits = limits[0], undo(limits)
            step = 1e-5 * np.maximum(abs(mean), errors) + 1e-300
            errors = errors * abs(undo(mean + step) - undo(mean - step)) / (2 * step)
        columns = (limits[0], errors, limits[1:].min(axis=0), limits[1:].max(axis=0))
        return pd.DataFrame(dict(zip(("fit", "se", "lower", "upper"), columns)), index)

    def _check_estimable(self, frame: Frame) -> None:
        check_estimable(frame, self._factor, self.aliased, self.nobs)
