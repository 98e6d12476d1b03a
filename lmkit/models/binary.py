"""Use a regression on a two-class response as a classifier."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from lmkit.arrays import Array, quietly
from lmkit.data.columns import Factor, Logical
from lmkit.data.table import as_table
from lmkit.errors import DataError, LmkitError, listing
from lmkit.evaluation.confusion import binary_counts
from lmkit.evaluation.roc import Ranking
from lmkit.formula.blocks import Block
from lmkit.formula.frame import Frame
from lmkit.models.assessment import Confusion, Roc
from lmkit.models.fit import remembered
from lmkit.models.regression import Regression


class BinaryRegression(Regression):
    """A regression that can classify, if its response has two classes."""

    @quietly
    def classify(self, new: Any = None, *, threshold: float | None = None) -> pd.Series:
        """The event where the fit is above the threshold, and else the other class.

        The threshold is midway between the two codes unless given: 0.5 for 0 and 1.
        """
        cut, labels = self._threshold(threshold), pd.Series(self._labels())
        fit = self.predict(new)
        classes = labels.take((fit > cut).astype(int)).set_axis(fit.index).rename("class")
        return classes.where(fit.notna().to_numpy()) if fit.hasnans else classes

    @quietly
    def confusion(self, new: Any = None, *, threshold: float | None = None) -> Confusion:
        """Count predicted against actual classes, on the fitting rows or on new ones."""
        cut, frame = self._threshold(threshold), self._judged_rows(new)
        frame.verify()

        def summarise(block: Block) -> Array:
            return binary_counts(self._mean(self._predictor(block)) > cut, *self._events(block))

        return Confusion(frame.fold(summarise), self._labels(), cut)

    @quietly
    def roc(self, new: Any = None) -> Roc:
        """The ROC curve and its area, on the fitting rows or on new ones."""
        self._codes()

        def compute(block: Block) -> Array:
            return np.column_stack([self._mean(self._predictor(block)), *self._events(block)])

        ranking = Ranking.of(*self._judged_rows(new).collect(compute).T)
        if not (ranking.events.any() and ranking.others.any()):
            raise DataError(
                f"'{self._model.response.text}' has only one class in these rows. "
                "An ROC curve needs rows of both."
            )
        return Roc(ranking)

    def _codes(self) -> tuple[float, float]:
        """The values of the response for the other class and for the event."""
        return self._observed_codes

    @remembered
    def _observed_codes(self) -> tuple[float, float]:
        for codes in ((0.0, 1.0), (-1.0, 1.0)):
            if not self._frame.fold(partial(_strays, codes)):
                return codes
        raise DataError(
            f"To classify, the response '{self._model.response.text}' must be coded as 0 and 1, or "
            'as -1 and 1. Recode it, or use glm(family="binomial").'
        )

    def _events(self, block: Block) -> tuple[Array, Array]:
        """Each row's weight as an event, and as the other class."""
        if strays := _strays(self._codes(), block):
            raise DataError(
                f"'{self._model.response.text}' is {strays[0]:g} in the new data, which is neither "
                f"of the classes {listing(self._labels())}. Recode it."
            )
        return block.prior * (block.response == 1), block.prior * (block.response != 1)

    def _labels(self) -> tuple[Any, ...]:
        outcome = self._model.outcome
        if isinstance(outcome, Factor):
            return outcome.labels
        return (False, True) if isinstance(outcome, Logical) else tuple(map(int, self._codes()))

    def _threshold(self, threshold: float | None) -> float:
        middle = sum(self._codes()) / 2
        if threshold is None:
            return middle
        if not isinstance(threshold, int | float | np.number) or np.isnan(threshold):
            raise LmkitError(f"threshold must be a number, not {threshold!r}.")
        return float(threshold)

    def _judged_rows(self, new: Any) -> Frame:
        """New rows are weighted as the fit was, where they have the columns to say how."""
        if new is None:
            return self._frame
        table, weights = as_table(new), self._frame.roles.weights
        columns = filter(
            self._frame.variables.interpreter.is_column, weights.names if weights else ()
        )
        known = isinstance(self._model.inputs.weights, str) and all(c in table for c in columns)
        frame = self._rows_of(
            table, response=True, weights=self._model.inputs.weights if known else None
        )
        if not frame.count:
            raise DataError("The new data has no complete rows to judge the model by.")
        return frame


def _strays(codes: tuple[float, float], block: Block) -> list[float]:
    """The first response that is neither code, if there is one."""
    return block.response[~np.isin(block.response, codes)][:1].tolist()
