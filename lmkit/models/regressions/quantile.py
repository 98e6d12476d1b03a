"""rq() and lad(), and their result."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from lmkit.arrays import Array, ignore_float_errors
from lmkit.design.binding import BoundFormula, bind
from lmkit.design.blocks import Block
from lmkit.errors import LmkitError, LmkitWarning, check_between, check_choice, counted, warn
from lmkit.fitting.least_squares.backends import Backend
from lmkit.fitting.least_squares.solve import least_squares, target
from lmkit.fitting.quantile.problem import METHODS, QuantileProblem, Sparsity, Vertex
from lmkit.inference.covariance import Covariance
from lmkit.models.common.fit import remembered
from lmkit.models.common.inputs import gather
from lmkit.models.common.outcomes import require_numbers
from lmkit.models.common.regression import Regression
from lmkit.output import numbers, summaries
from lmkit.output.document import Summary

_NO_ERRORS = (
    "The standard errors are NaN: the fits at the quantiles to each side of tau meet at too many "
    "rows to show the density of the response. That comes of ties, few rows, or a rare level. Use "
    "a tau nearer 0.5, fewer terms or more rows."
)


@ignore_float_errors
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
    """
    check_between("tau", tau, 0, 1)
    check_choice("method", method, METHODS)
    model = bind(gather(formula, data, weights, offset, subset, contrasts, env, missing))
    return _fitted(model, rq, {"tau": float(tau), "method": method})


@ignore_float_errors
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
    """Fit a linear model by least absolute deviations: `rq` at the median."""
    check_choice("method", method, METHODS)
    model = bind(gather(formula, data, weights, offset, subset, contrasts, env, missing))
    return _fitted(model, lad, {"method": method})


def _fitted(
    model: BoundFormula, fitter: Callable[..., Any], options: Mapping[str, Any]
) -> QuantileFit:
    require_numbers(model)
    problem = QuantileProblem(model.frame, least_squares(model.frame, Backend()))
    vertex = problem.solve(options.get("tau", 0.5), options["method"])
    return QuantileFit(model, vertex, fitter, options)._announced()


class QuantileFit(Regression):
    """The result of `rq` or `lad`. Standard errors take two more fits, made when first needed."""

    _SAVED = (*Regression._SAVED, "_sparsity", "_basis", "_loglik")

    def __init__(
        self,
        model: BoundFormula,
        vertex: Vertex,
        fitter: Callable[..., Any],
        options: Mapping[str, Any],
    ) -> None:
        super().__init__(model, fitter, options)
        self._estimate = vertex
        self._factor, self._count = vertex.start.factor, vertex.start.count
        self._coef, self._shifted_coef = vertex.coef, vertex.shifted_coef
        self._origin = vertex.start.origin

    @property
    def method(self) -> str:
        """The solver that ran."""
        return self._options["method"]

    @property
    def tau(self) -> float:
        """The quantile."""
        return self._estimate.tau

    @property
    def basis(self) -> pd.Index:
        """The labels of the basic observations: `rank` rows that the fit passes through."""
        return pd.Index(self._basis)

    @property
    def unique(self) -> bool:
        """Whether all other coefficients fit worse."""
        return self._estimate.unique

    @property
    def deviance(self) -> float:
        """The loss that was minimised, Σwρ(r). At the median it is half of Σw|r|."""
        return self._estimate.loss

    @property
    def loglik(self) -> float:
        """The log-likelihood under asymmetric Laplace errors, whose scale is divided by weights."""
        return self._loglik

    @property
    def aic(self) -> float:
        """Akaike's information criterion. As in quantreg, it counts only the coefficients."""
        return -2 * self.loglik + 2 * self.rank

    @property
    def bic(self) -> float:
        """The Bayesian information criterion."""
        return -2 * self.loglik + math.log(self.nobs) * self.rank

    @ignore_float_errors
    def summary(self) -> Summary:
        """The coefficients with quantreg's "nid" standard errors, and notes."""
        statistics = [
            f"Quantile: {self.tau:.12g},  Loss: {numbers.number(self.deviance)} on "
            f"{self.df_residual} degrees of freedom",
            *summaries.deleted(self._frame.screening.dropped),
        ]
        # Not `_model_covariance`, which would warn of what the notes say.
        return self._summary(Covariance(self._sparsity.factor, self._scale), statistics)

    def _call(self, **shown: Any) -> str:
        changed = {k: v for k, v in self._options.items() if (k, v) != ("method", "exact")}
        return super()._call(**changed, **shown)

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
        cautions, sparsity = super()._cautions(), self._sparsity
        if self._lacks_errors:
            cautions.append(_NO_ERRORS)
        elif sparsity.crossings and math.isfinite(sparsity.scale):
            cautions.append(
                "The fits at the quantiles to each side of tau meet or cross at "
                f"{counted(sparsity.crossings, 'row')}, where the standard errors take the "
                "density of the response to be zero."
            )
        return cautions

    @property
    def _perfect(self) -> bool:
        return self._estimate.exact

    @property
    def _lacks_errors(self) -> bool:
        return bool(self.rank and self.df_residual and math.isnan(self._scale))

    @property
    def _scale(self) -> float:
        return self._sparsity.scale

    @property
    def _model_covariance(self) -> Covariance:
        if self._lacks_errors:
            warn(LmkitWarning(_NO_ERRORS))
        return Covariance(self._sparsity.factor, self._scale)

    def _noise(self, block: Block, level: float) -> Array:
        raise LmkitError(
            "A fit of one quantile says nothing of the spread of new observations. For a 90% "
            "prediction interval, predict from fits at tau=0.05 and tau=0.95."
        )

    def _row_residuals(self, block: Block) -> Array:
        residuals = (target(block) - self._origin) - block.times(self._shifted_coef)
        return np.where(np.isin(block.table_rows, self._estimate.basis), 0.0, residuals)

    def _summary_residuals(self, block: Block) -> Array:
        return self._row_residuals(block)

    @property
    def _residual_title(self) -> str:
        return "Residuals:"

    @remembered
    def _loglik(self) -> float:
        weights, scale = self._frame.collect(lambda b: b.prior), np.log(self.deviance / self.nobs)
        each = math.log(self.tau * (1 - self.tau)) - 1 - scale
        return float(self.nobs * each + np.log(weights[weights > 0]).sum())

    @remembered
    def _basis(self) -> list[Any]:
        return self._frame.variables.table.index[self._estimate.basis].tolist()

    @remembered
    def _sparsity(self) -> Sparsity:
        self._frame.verify()
        return QuantileProblem(self._frame, self._estimate.start).sparsity(self.tau)
