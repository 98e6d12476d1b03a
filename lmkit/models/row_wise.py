"""A regression that is given by each row's log-likelihood in one linear predictor a design."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from lmkit.arrays import Array
from lmkit.core.covariance import Covariance
from lmkit.core.predictor import Jet, Predictor
from lmkit.core.responses import require_numbers
from lmkit.core.state import State
from lmkit.design.binding import BoundFormula
from lmkit.design.blocks import MEAN, Block
from lmkit.design.linear import Linear
from lmkit.errors import LmkitError
from lmkit.families.links import LINKS
from lmkit.fitting.least_squares.backends import Backend, Weighted
from lmkit.fitting.least_squares.solve import least_squares
from lmkit.fitting.row_likelihood import RowLikelihood
from lmkit.linalg.factor import SmallFactor
from lmkit.models.base import Fit
from lmkit.models.likelihood import LikelihoodFit, MaximumEstimate, maximised
from lmkit.models.regression import RegressionFit
from lmkit.output.document import Section


@dataclass(frozen=True, eq=False, kw_only=True)
class RowEstimate(MaximumEstimate):
    """Also how many rows the weights stand for."""

    weight: float


class RowWiseFit(LikelihoodFit, RegressionFit):
    """A subclass gives `_terms` and `_guess`, as `RowLikelihood` describes them.

    The mean is the first linear predictor, on the scale of `_LINK`, unless it also gives `_mean`.
    The coefficients of later designs are named "design:column".
    """

    _ESTIMATE = RowEstimate
    _LINK: ClassVar[str] = "identity"
    _state: State[RowEstimate]

    @staticmethod
    def _terms(y: Array, eta: Array) -> tuple[Array, Sequence[Array], Sequence[Sequence[Array]]]:
        raise NotImplementedError

    @staticmethod
    def _guess(y: Array, spread: float) -> Sequence[Array | float]:
        raise NotImplementedError

    @staticmethod
    def _mean(eta: Array, rates: Array | None) -> Jet:
        count, predictors = eta.shape
        return Jet(eta[:, :1], np.broadcast_to(np.eye(1, predictors), (count, 1, predictors)))

    @classmethod
    def _fitted(cls, name: str, model: BoundFormula, options: Mapping[str, Any]) -> Self:
        require_numbers(model)
        frame, backend = model.frame, Backend(error=1e-8)
        first, weight = least_squares(frame, backend), float(frame.fold(lambda b: b.prior.sum()))
        factors, count = {MEAN: first.factor}, first.count
        for design in itertools.islice(frame.predicting, 1, None):
            factors[design] = backend.reduce(
                frame.under(design), lambda b: Weighted(b.weights)
            ).factor
        spread = first.residual / math.sqrt(weight) or 1.0
        likelihood = RowLikelihood(
            frame, factors, cls._terms, cls._guess, spread, weight, count
        ).in_own_units()
        error = max(factor.error for factor in factors.values())
        shifted, coef, fields = maximised(likelihood, options, error)
        free = max(weight - sum(factor.rank for factor in factors.values()), 0)
        state = State(
            name=name,
            model=model,
            options=options,
            count=count,
            factor=factors[MEAN],
            factors={design: factor for design, factor in factors.items() if design != MEAN},
            coef=coef,
            shifted_coef=shifted,
            estimate=RowEstimate(
                **fields, weight=weight, df_residual=free if free % 1 else int(free)
            ),
        )
        finding = "the likelihood is highest at a boundary"
        return cls(state)._with_troubles(finding, "Merge levels, or drop a term.")

    _estimates = Fit._estimates

    @property
    def _names(self) -> pd.Index:
        first, *others = self._state.model.frame.predicting.items()
        later = (f"{key}:{name}" for key, each in others for name in each.layout.design.names)
        return pd.Index([*first[1].layout.design.names, *later])

    @property
    def _weight(self) -> float:
        return self._state.estimate.weight

    def _labelled(self) -> tuple[pd.Index, Array]:
        return self._names, self._state.coef

    def _aliased(self) -> list[str]:
        return self._names[self._coefficients().covariance.aliased].tolist()

    def _df(self) -> float:
        return math.inf

    def _likelihood(self, factor: SmallFactor) -> RowLikelihood:
        own = self._state.estimate.likelihood
        return replace(own, factors={**own.factors, MEAN: factor})

    def _predictor(self) -> Predictor:
        def noise(block: Block, level: float) -> Array:
            raise LmkitError(
                f"A fit by {self._state.name} has no prediction interval. Use "
                '⟦interval="confidence"⟧ for the mean.'
            )

        designs = self._state.model.frame.predicting
        ends = itertools.accumulate((len(each.shift) for each in designs.values()), initial=0)
        linears = [Linear(slice(*span), n) for span, n in zip(itertools.pairwise(ends), designs)]
        own = noise, linears, self._mean, LINKS[self._LINK]
        return Predictor(self._state.shifted_coef, 0.0, None, *own)

    def _row_scores(self, block: Block) -> Array:
        own = self._predictor()
        eta = np.array([each.at(block, own.coef) for each in own.linears])
        return np.where(
            block.prior > 0, np.multiply(self._terms(block.response, eta)[1], block.prior), 0.0
        )

    def _sections(self, covariance: Covariance | None) -> Sequence[Section]:
        return [self._fit_lines(), self._deleted()]
