"""Use a regression on a two-class response as a classifier."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from lmkit.arrays import Array, ignore_float_errors
from lmkit.data.columns import Factor, Logical
from lmkit.design.blocks import Block
from lmkit.errors import DataError, LmkitError, listing
from lmkit.families.distributions import Outcomes
from lmkit.families.family import Family
from lmkit.models.common.assessed import Assessed, checked_threshold, labelled
from lmkit.models.common.chunks import per_row
from lmkit.models.common.fit import remembered
from lmkit.models.common.regression import Regression
from lmkit.models.results.assessment import Roc


class BinaryRegression(Regression, Assessed):
    """A regression that can classify, if its response has two classes."""

    _OPTIONAL = (*Regression._OPTIONAL, "_observed_codes")

    @per_row
    @ignore_float_errors
    def classify(self, new: Any = None, *, threshold: float | None = None) -> pd.Series:
        """The event where the fit is above the threshold, and else the other class.

        The threshold is midway between the two codes unless given: 0.5 for 0 and 1.
        """
        cut, fit = self._threshold(threshold), self.predict(new)
        return labelled(np.where(fit.isna(), np.nan, fit > cut), self._labels(), fit.index)

    @ignore_float_errors
    def roc(self, new: Any = None) -> Roc:
        """The ROC curve and its area, on the fitting rows or on new ones."""
        self._codes()
        return self._roc(new, 1, lambda block: self._mean(self._predictor(block)))

    def _chosen(self, block: Block, cut: float | None) -> Array:
        return self._mean(self._predictor(block)) > cut

    def _actual(self, block: Block) -> Array:
        return np.column_stack(self._events(block)[::-1])

    def _log_chances(self, block: Block) -> Array:
        if self._binomial is None:
            raise LmkitError(
                "The fitted values of this model are not probabilities. Use confusion() or roc(), "
                'or fit glm(family="binomial").'
            )
        mean = self._mean(eta := self._predictor(block))
        if (outside := ((mean < -1e-9) | (mean > 1 + 1e-9)) & (block.prior > 0)).any():
            raise DataError(
                f"The fit is {mean[outside][0]:g} in row {block.label(outside.argmax())}, which "
                "is no probability. Use a link that stays between 0 and 1, such as the logit."
            )
        return self._logs_at(eta)

    def _logs_at(self, eta: Array) -> Array:
        """The logs of one less the mean and of the mean, once that is cut off at 0 and 1."""
        mean, ones = self._mean(eta), np.ones(len(eta))
        plain = np.log(np.column_stack([1 - mean, mean]).clip(0, 1))
        if (family := self._binomial) is None:
            return plain
        # A single trial's deviance is -2 log p, which the family keeps accurate in the tails.
        deviances = [family.working(Outcomes(y * ones, None), eta).deviance for y in (0, 1)]
        return np.where(np.isfinite(logs := np.column_stack(deviances) / -2), logs, plain)

    @property
    def _binomial(self) -> Family | None:
        """The family, if the mean is a probability."""
        return None

    def _codes(self) -> tuple[float, float]:
        """The values of the response for the other class and for the event."""
        return self._observed_codes

    @remembered
    def _observed_codes(self) -> tuple[float, float]:
        for codes in ((0.0, 1.0), (-1.0, 1.0)):
            strays = partial(_strays, codes)
            if not (strays(self._frame.sample(100)) or self._frame.fold(strays)):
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
        return checked_threshold(threshold, sum(self._codes()) / 2)


def _strays(codes: tuple[float, float], block: Block) -> list[float]:
    """The first response that is neither code, if there is one."""
    return block.response[~np.isin(block.response, codes)][:1].tolist()
