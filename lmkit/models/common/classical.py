"""The inference that lm and glm share, which rests on a likelihood and a hat matrix."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd

from lmkit.arrays import Array, ignore_float_errors
from lmkit.design.binding import BoundFormula
from lmkit.design.blocks import Block
from lmkit.design.columns import Design
from lmkit.inference import influence
from lmkit.models.common.binary import BinaryRegression
from lmkit.models.common.chunks import per_row
from lmkit.models.common.fit import remembered
from lmkit.models.common.term_tables import TermTables
from lmkit.models.common.wald import WaldInference


class Classical(WaldInference, TermTables, BinaryRegression):
    """A model fitted by maximum likelihood, as a weighted least-squares problem."""

    @property
    def loglik(self) -> float:
        """The log-likelihood."""
        return self._loglik

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return -2 * self.loglik + 2 * self._parameters

    @property
    def bic(self) -> float:
        """The Bayesian information criterion."""
        return -2 * self.loglik + math.log(self.nobs) * self._parameters

    @property
    @per_row
    def leverage(self) -> pd.Series:
        """The diagonal of the hat matrix. As in R, rows of weight zero are left out."""
        return pd.Series(
            self._influence.leverage, self._counted_index(), name="leverage", copy=True
        )

    @per_row
    @ignore_float_errors
    def diagnostics(self) -> pd.DataFrame:
        """The fit, residuals and influence of each row. As in R, those of weight zero are left out.

        The columns are `fitted`, `residual`, `leverage`, `std_residual`, `student_residual` and
        `cooks_distance`, `dffits` and `covratio`; then for glm `pearson_residual`,
        `working_residual` and `response_residual`.
        """
        measures = self._influence
        columns = {
            "fitted": self._fitted[self._counted],
            "residual": self._residuals[self._counted],
            "leverage": measures.leverage,
            "std_residual": measures.standardized(),
            "student_residual": measures.studentized(self._fixed_scale),
            "cooks_distance": measures.cooks_distance(),
        }
        return pd.DataFrame(columns | self._own_diagnostics(), self._counted_index(), copy=True)

    @per_row
    @ignore_float_errors
    def dfbetas(self) -> pd.DataFrame:
        """How many standard errors each row moves each coefficient that is not aliased."""

        def compute(block: Block) -> Array:
            return influence.pulls(self._factor, block.matrix(), self._working_weights(block))

        values = self._influence.dfbetas(self._frame.collect(compute, full=True)[self._counted])
        return pd.DataFrame(values, self._counted_index(), self._names[self._factor.kept])

    # What a subclass supplies.

    @remembered
    def _loglik(self) -> float:
        raise NotImplementedError

    @property
    def _parameters(self) -> int:
        """How many parameters the information criteria count."""
        raise NotImplementedError

    @property
    def _fixed_scale(self) -> bool:
        """Whether deleting a row leaves the scale of the residuals as it is."""
        return False

    @property
    def _likelihood_name(self) -> str:
        """The same for any two fits whose deviances can be compared."""
        raise NotImplementedError

    @property
    def _misfit(self) -> float:
        """What a likelihood-ratio test between such fits takes the difference of."""
        return self.deviance

    def _refitted(self, model: BoundFormula) -> Self:
        """The same kind of fit to another model, with any θ held, and no warnings given."""
        raise NotImplementedError

    def _with_own_theta(self) -> Self:
        """That fit with θ estimated afresh, if it is estimated at all."""
        return self

    def _prior_weights(self, block: Block) -> Array:
        return block.prior

    def _working_weights(self, block: Block) -> Array | None:
        return block.weights

    def _scaled_residuals(self, block: Block) -> tuple[Array, Array]:
        """The deviance residuals and the Pearson residuals."""
        raise NotImplementedError

    def _own_diagnostics(self) -> dict[str, Array]:
        raise NotImplementedError

    # What is built on that.

    def _redesigned(self, design: Design) -> Self:
        """The fit of another design of the same variables to the same rows."""
        self._frame.verify()
        return self._refitted(replace(self._model, frame=self._frame.with_design(design).centred()))

    @remembered
    def _counted(self) -> Array | slice:
        """Selects the rows of positive weight."""
        if self.nobs == self._frame.count and self._model.inputs.source is None:
            return slice(None)
        return self._frame.collect(lambda block: self._prior_weights(block) > 0)

    def _counted_index(self) -> pd.Index:
        return self._frame.index[self._counted]

    @remembered
    def _influence(self) -> influence.Influence:
        def compute(block: Block) -> Array:
            leverage = influence.leverages(
                self._factor, block.matrix(), self._working_weights(block)
            )
            return np.column_stack([leverage, *self._scaled_residuals(block)])

        leverage, residual, pearson = self._frame.collect(compute, full=True)[self._counted].T
        fit = self.rank, self.df_residual, self.deviance, np.square(self._scale)
        return influence.Influence(leverage, residual, pearson, *fit)
