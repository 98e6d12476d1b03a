"""What a GLM's family and link make of each row: its mean, weights, residuals and score."""

from __future__ import annotations

import numpy as np
import pandas as pd

from lmkit.arrays import Array
from lmkit.design.blocks import Block
from lmkit.errors import LmkitError
from lmkit.families.distributions import Outcomes
from lmkit.families.family import Family
from lmkit.fitting.glm.fit import Generalized
from lmkit.inference.covariance import Scores
from lmkit.models.common.chunks import per_row
from lmkit.models.common.classical import Classical
from lmkit.models.common.outcomes import check_values


class LinkedFit(Classical):
    """A regression whose mean is a link's inverse of Xβ, and whose variance is a family's."""

    _estimate: Generalized
    _family: Family

    @property
    def family(self) -> str:
        """The name of the family."""
        return self._family.name

    @property
    def link(self) -> str:
        """The name of the link."""
        return self._family.link.name

    @property
    @per_row
    def linear_predictor(self) -> pd.Series:
        """Xβ plus the offset."""
        return self._by_row(self._eta, "linear_predictor")

    def _outcomes(self, block: Block) -> Outcomes:
        return self._estimate.likelihood.outcomes(block)

    def _mean(self, eta: Array) -> Array:
        return self._family.link.inverse(eta)

    def _mean_slope(self, eta: Array) -> Array:
        return self._family.link.slope(eta)

    def _slopes_of(self, block: Block) -> Array:
        return self._mean_slope(self._predictor(block))

    def _limited(self, eta: Array, fit: Array) -> Array:
        if self.link in ("identity", "log") or self._family.link.means == (0.0, 1.0):
            return eta
        return np.where(eta * fit > 0, eta, 0.0 * fit)  # a power of η turns back at zero

    def _noise(self, block: Block, level: float) -> Array:
        if (self.family, self.link) != ("gaussian", "identity"):
            raise LmkitError(
                f"A {self.family} model with the {self.link} link has no prediction interval. "
                'Use interval="confidence" for the mean.'
            )
        return super()._noise(block, level)

    def _prior_weights(self, block: Block) -> Array:
        return self._outcomes(block).prior

    def _working_weights(self, block: Block) -> Array:
        # Those that the factor was made from, so that the leverages sum to the rank.
        return self._estimate.likelihood.working(
            block, self._estimate.maximum.point.coef
        ).information

    def _pearson(self, block: Block) -> Array:
        return self._family.pearson(self._outcomes(block), self._predictor(block))

    def _row_residuals(self, block: Block) -> Array:
        outcomes, eta = self._outcomes(block), self._predictor(block)
        size = np.sqrt(np.maximum(self._family.working(outcomes, eta).deviance, 0.0))
        difference = self._family.distribution.difference(outcomes.y, eta, self._family.link)
        return np.copysign(size, difference) + 0.0 if self.df_residual else np.zeros(block.count)

    def _summary_residuals(self, block: Block) -> Array:
        return self._row_residuals(block)

    @property
    def _residual_title(self) -> str:
        return "Deviance Residuals:"

    def _scaled_residuals(self, block: Block) -> tuple[Array, Array]:
        return self._row_residuals(block), self._pearson(block)

    def _own_diagnostics(self) -> dict[str, Array]:
        y = self._frame.collect(lambda block: self._outcomes(block).y)[self._counted]
        eta = self._eta[self._counted]
        difference = self._family.distribution.difference(y, eta, self._family.link)
        return {
            "dffits": self._influence.dffits(),
            "covratio": self._influence.covratio(),
            "pearson_residual": self._influence.pearson,
            "working_residual": difference / self._mean_slope(eta),
            "response_residual": difference,
        }

    @property
    def _binomial(self) -> Family | None:
        return self._family if self._family.binomial else None

    def _codes(self) -> tuple[float, float]:
        return (0.0, 1.0) if self._family.binomial else super()._codes()

    def _events(self, block: Block) -> tuple[Array, Array]:
        if not self._family.binomial:
            return super()._events(block)
        outcomes = self._outcomes(block)
        check_values(block, self._family, self._model.response.text)
        return outcomes.prior * outcomes.y, outcomes.prior * (1 - outcomes.y)

    def _scores(self, block: Block) -> Scores:
        working = self._estimate.likelihood.working(block, self._estimate.maximum.point.coef)
        return Scores(self._prior_weights(block) > 0, working.information, working.score)
