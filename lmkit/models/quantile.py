"""rq() and lad(): the minimum of Σwρ(y - Xβ), where ρ(r) = r(τ - [r < 0]) (Koenker, 2005)."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from lmkit.arrays import Array
from lmkit.core.covariance import Covariance
from lmkit.core.parts import Coefficients, Comparisons, Criteria, Parts, Refit, Residuals
from lmkit.core.predictor import Predictor
from lmkit.core.responses import require_numbers
from lmkit.core.state import Estimate, State, unsaved
from lmkit.design.binding import BoundFormula, bind
from lmkit.design.blocks import Block
from lmkit.errors import LmkitError, LmkitWarning, check_between, check_choice, counted
from lmkit.fitting.least_squares.backends import Backend
from lmkit.fitting.least_squares.solve import least_squares
from lmkit.fitting.quantile.problem import METHODS, QuantileProblem, Vertex
from lmkit.inference import submodels
from lmkit.linalg.factor import SmallFactor
from lmkit.models.fitters import fitter, gather
from lmkit.models.regression import RegressionFit
from lmkit.output import numbers
from lmkit.output.document import Section

_NO_ERRORS = (
    "The standard errors are NaN: the fits at the quantiles to each side of tau meet at too many "
    "rows to show the density of the response. That comes of ties, few rows, or a rare level. Use "
    "a tau nearer 0.5, fewer terms or more rows."
)


@fitter
def rq(
    formula: str,
    data: Any,
    *,
    tau: float = 0.5,
    weights: Any = None,
    offset: Any = None,
    subset: Any = None,
    contrasts: Mapping[str, Any] | None = None,
    env: Mapping[str, Any] | None = None,
    missing: str = "omit",
    method: str = "exact",
) -> QuantileFit:
    """Fit a quantile of the response as a linear function of the terms.

    The arguments not listed are those of `lm`.

    Args:
        tau: The quantile, between 0 and 1.
        weights: They multiply each row's loss, as in quantreg.
        method: How to approach the optimum: "exact" by an interior-point method, or "irls" by
            the far slower EM. The simplex method finishes both, at an optimal vertex.

    Examples:
        >>> rq("y ~ 1", {"y": [1, 2, 3, 4, 50]}, tau=0.7).coef.tolist()
        [4.0]
    """
    check_between("tau", tau, 0, 1)
    check_choice("method", method, METHODS)
    model = bind(gather("rq", formula, data, weights, offset, subset, contrasts, env, missing))
    return _fitted("rq", model, {"tau": float(tau), "method": method})._announced()


@fitter
def lad(
    formula: str,
    data: Any,
    *,
    weights: Any = None,
    offset: Any = None,
    subset: Any = None,
    contrasts: Mapping[str, Any] | None = None,
    env: Mapping[str, Any] | None = None,
    missing: str = "omit",
    method: str = "exact",
) -> QuantileFit:
    """Fit a linear model by least absolute deviations: `rq` at the median.

    Examples:
        >>> lad("y ~ 1", {"y": [1, 2, 3, 4, 50]}).coef.tolist()
        [3.0]
    """
    check_choice("method", method, METHODS)
    model = bind(gather("lad", formula, data, weights, offset, subset, contrasts, env, missing))
    return _fitted("lad", model, {"method": method})._announced()


def _fitted(name: str, model: BoundFormula, options: Mapping[str, Any]) -> QuantileFit:
    require_numbers(model)
    start = least_squares(model.frame, Backend())
    fit = QuantileProblem(model.frame, start).solve(options.get("tau", 0.5), options["method"])
    solved = {"deviance": fit.loss, "method": options["method"]}
    state = State(
        name,
        model,
        options,
        count=start.count,
        factor=start.factor,
        coef=fit.coef,
        shifted_coef=fit.shifted_coef,
        origin=start.origin,
        estimate=QuantileEstimate(**solved, unique=fit.unique, exact=fit.exact, fit=fit),
    )
    return QuantileFit(state)


@dataclass(frozen=True, eq=False, kw_only=True)
class QuantileEstimate(Estimate):
    """Whether no other coefficients fit as well, and whether the fit is perfect."""

    unique: bool
    exact: bool
    fit: Vertex = unsaved()


class QuantileFit(RegressionFit):
    """The result of `rq` or `lad`. Standard errors take two more fits, made when first needed.

    Its `deviance` is the loss Σwρ(r), which at the median is half of Σw|r|. Its `loglik` is under
    asymmetric Laplace errors, and as in quantreg its `aic` counts only the coefficients.
    """

    _ESTIMATE = QuantileEstimate
    _state: State[QuantileEstimate]
    _STATISTICS = ("tau", "rank", "df_residual", "deviance", "loglik", "aic", "bic")
    _LACKS = {
        "scores": "its own is a sandwich already, and its loss has no derivative to make another of"
    }

    @property
    def tau(self) -> float:
        """The quantile."""
        return self._state.options.get("tau", 0.5)

    @property
    def basis(self) -> pd.Index:
        """The labels of the basic observations: `rank` rows that the fit passes through."""
        state, index = self._state, self._state.model.frame.variables.table.index
        labels = state.cache.get(
            "basis", lambda: index[state.estimate.fit.basis].tolist(), saved=True
        )
        return pd.Index(labels)

    @property
    def unique(self) -> bool:
        """Whether all other coefficients fit worse."""
        return self._state.estimate.unique

    def _sparsity(self) -> dict[str, Any]:
        """Hendricks and Koenker's covariance, which is quantreg's "nid", as scale²·(r'r)⁻¹."""

        def compute() -> dict[str, Any]:
            problem = QuantileProblem(self._state.model.frame, self._state.estimate.fit.start)
            found = problem.sparsity(self.tau)
            return {"r": found.factor.r, "scale": found.scale, "crossings": found.crossings}

        return self._from_rows("sparsity", compute)

    def _root(self) -> tuple[SmallFactor, float]:
        state = self._state
        factor = state.cache.get("root", lambda: replace(state.factor, r=self._sparsity()["r"]))
        return factor, self._scale()

    def _scale(self) -> float:
        return self._sparsity()["scale"]

    def _exact(self) -> bool:
        return self._state.estimate.exact

    def _lacks_errors(self) -> bool:
        return bool(self.rank and self.df_residual and math.isnan(self._scale()))

    def _coefficients(self) -> Coefficients:
        covariance = Covariance.of(*self._root())
        if self._lacks_errors():
            covariance = replace(covariance, warnings=(_NO_ERRORS,))
        return Coefficients(self._names, self._state.coef, covariance, self._df(), self._df())

    def _predictor(self) -> Predictor:
        def noise(block: Block, level: float) -> Array:
            raise LmkitError(
                "A fit of one quantile says nothing of the spread of new observations. For a 90% "
                "prediction interval, predict from fits at ⟦tau=0.05⟧ and ⟦tau=0.95⟧."
            )

        return replace(super()._predictor(), noise=noise)

    def _row_residuals(self, block: Block) -> Array:
        basic = np.isin(block.table_rows, self._state.estimate.fit.basis)
        return np.where(basic, 0.0, super()._row_residuals(block))

    def _residuals(self) -> Residuals:
        weighted = super()._residuals()
        return replace(weighted, scaled=self._row_residuals, title="Residuals:", tau=self.tau)

    def _criteria(self) -> Criteria:
        def loglik() -> float:
            each = math.log(self.tau * (1 - self.tau)) - 1 - np.log(self.deviance / self.nobs)
            return float(self.nobs * each + self._state.model.frame.weighting().log_total)

        return Criteria(self._from_rows("loglik", loglik), self.rank, self.nobs)

    def _comparisons(self) -> Comparisons:
        return submodels.by_wald(self._state, self._root, self._df())

    def _refit(self) -> Refit:
        name, options = self._state.name, self._state.options
        return replace(
            super()._refit(), quick=lambda model: Parts(_fitted(name, model, options), "refit")
        )

    def _keep_statistics(self) -> None:
        _ = self._statistics(), self._sparsity(), self.basis

    def _shown(self) -> Mapping[str, Any]:
        return {k: v for k, v in self._state.options.items() if (k, v) != ("method", "exact")}

    def _sections(self, covariance: Covariance | None) -> Sequence[Section]:
        loss = f"Loss: {numbers.number(self.deviance)} on {self.df_residual} degrees of freedom"
        return [[f"Quantile: {self.tau:.12g},  {loss}", *self._deleted()]]

    def _warnings(self) -> list[LmkitWarning]:
        found = super()._warnings()
        if not self.unique:
            found.append(
                LmkitWarning(
                    "The solution is not unique: other coefficients fit exactly as well, as any "
                    "number between the middle two is a median. This is one vertex of that set. "
                    "Fit at a slightly lower and higher tau to see how far they may differ."
                )
            )
        return found

    def _cautions(self) -> list[str]:
        cautions, sparsity = super()._cautions(), self._sparsity()
        if self._lacks_errors():
            cautions.append(_NO_ERRORS)
        elif sparsity["crossings"] and math.isfinite(sparsity["scale"]):
            cautions.append(
                "The fits at the quantiles to each side of tau meet or cross at "
                f"{counted(sparsity['crossings'], 'row')}, where the standard errors take the "
                "density of the response to be zero."
            )
        return cautions
