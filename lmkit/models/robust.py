"""rlm(): Huber's M-estimate, and Yohai's (1987) MM-estimate."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from lmkit.arrays import Array
from lmkit.core.covariance import Covariance
from lmkit.core.parts import Comparisons, Parts, Refit, Residuals, Scores
from lmkit.core.predictor import Predictor
from lmkit.core.state import State
from lmkit.design.binding import BoundFormula, bind
from lmkit.design.study import Study
from lmkit.errors import (
    ConvergenceWarning,
    LmkitError,
    LmkitWarning,
    check_choice,
    check_count,
    listing,
)
from lmkit.fitting.robust.m_estimate import m_estimate, mm_estimate
from lmkit.fitting.robust.psi import PSI
from lmkit.inference import submodels, tails
from lmkit.models import reweighted
from lmkit.models.fitters import fitter, gather
from lmkit.models.regression import RegressionFit
from lmkit.output import numbers
from lmkit.output.document import Section


@fitter
def rlm(
    formula: str,
    data: Any,
    *,
    psi: str | None = None,
    method: str = "M",
    seed: int = 0,
    max_iter: int = 1000,
    weights: Any = None,
    offset: Any = None,
    subset: Any = None,
    contrasts: Mapping[str, Any] | None = None,
    env: Mapping[str, Any] | None = None,
    missing: str = "omit",
    vcov: str = "model",
    cluster: Any = None,
    lags: int | None = None,
    panel: Sequence[str] | None = None,
) -> RobustFit:
    """Fit a linear model that resists outliers, by M-estimation.

    The options not listed are those of `lm`.

    Args:
        psi: "huber", the default, caps a row's pull; "bisquare" and "hampel" reject far rows.
            Their constants, in units of `sigma`, are MASS's: 1.345; 4.685; and 2, 4 and 8.
        method: "M" starts from least squares. "MM" starts from a fit that nearly half the rows
            cannot spoil, even if they are outliers in the predictors, and uses the bisquare.
        seed: For the random search with which "MM" starts.
        max_iter: The most reweighted steps to take.

    Examples:
        >>> fit = rlm("y ~ 1", {"y": [1, 2, 3, 4, 50]}, psi="bisquare")
        >>> float(fit.robust_weights[4])
        0.0
    """
    check_choice("method", method, ("M", "MM"))
    check_count("seed", seed, 0)
    check_count("max_iter", max_iter, 1)
    check_choice("psi", chosen := _psi_for(method, psi), PSI)
    if method == "MM" and chosen != "bisquare":
        raise LmkitError(f'⟦method="MM"⟧ uses the bisquare, not "{psi}". Leave ⟦psi⟧ out.')
    model = bind(
        gather(
            "rlm",
            formula,
            data,
            weights,
            offset,
            subset,
            contrasts,
            env,
            missing,
            study=Study(vcov, cluster, lags, panel),
        )
    )
    options = {"psi": psi, "method": method, "seed": seed, "max_iter": max_iter}
    return _fitted(model, options)._announced()


def _fitted(model: BoundFormula, options: Mapping[str, Any]) -> RobustFit:
    observations = reweighted.observed(model)
    method, max_iter = options["method"], options["max_iter"]
    if method == "MM":
        estimate = mm_estimate(observations, options["seed"], max_iter)
    else:
        estimate = m_estimate(observations, _psi_for(method, options["psi"]), max_iter)
    error_scale, unsupported = estimate.error_scale, estimate.unsupported
    own = partial(RobustEstimate, method=method, error_scale=error_scale, unsupported=unsupported)
    return RobustFit(reweighted.state_of("rlm", model, options, estimate.fit, own))


def _psi_for(method: str, psi: str | None) -> str:
    return psi if psi is not None else "bisquare" if method == "MM" else "huber"


@dataclass(frozen=True, eq=False, kw_only=True)
class RobustEstimate(reweighted.ReweightedEstimate):
    """The scale of the covariance, and the columns that only rejected rows could determine."""

    error_scale: float
    unsupported: Array


class RobustFit(RegressionFit):
    """The result of `rlm`. Its `method` is "M" or "MM"."""

    _ESTIMATE = RobustEstimate
    _state: State[RobustEstimate]
    _STATISTICS = ("rank", "df_residual", "sigma", "converged", "iterations")

    @property
    def psi(self) -> str:
        """The name of the ψ function."""
        return _psi_for(self.method, self._state.options["psi"])

    def _scale(self) -> float:
        return self._state.estimate.error_scale

    def _df(self) -> float:
        return math.inf

    def _predictor(self) -> Predictor:
        reach = partial(tails.critical_value, df=math.inf)
        return reweighted.predictor_of(self._state, self._scale(), reach)

    def _residuals(self) -> Residuals:
        return reweighted.residuals_of(self._state, super()._residuals(), PSI[self.psi].weight)

    def _scores(self) -> Scores:
        """As in R's sandwich, a ψ that falls counts by the size of its slope."""
        weight, slope = PSI[self.psi]
        return reweighted.scores_of(self._state, self._residuals(), weight, lambda u: abs(slope(u)))

    def _comparisons(self) -> Comparisons:
        return submodels.by_wald(self._state, lambda: (self._state.factor, self._scale()), math.inf)

    def _refit(self) -> Refit:
        options = self._state.options
        return replace(
            super()._refit(), quick=lambda model: Parts(_fitted(model, options), "refit")
        )

    def _shown(self) -> Mapping[str, Any]:
        return {"psi": self.psi, "method": self.method}

    def _sections(self, covariance: Covariance | None) -> Sequence[Section]:
        error = f"{numbers.number(self.sigma)} on {self.df_residual} degrees of freedom"
        return [[f"Residual standard error: {error}", *self._deleted()]]

    def _warnings(self) -> list[LmkitWarning]:
        found = super()._warnings() + reweighted.warnings_of(self._state)
        if names := self._names[self._state.estimate.unsupported].tolist():
            found.append(
                ConvergenceWarning(
                    f"Every row that could determine {listing(names)} was rejected as an outlier, "
                    'so do not rely on the estimate. Merge rare levels, or use ⟦psi="huber"⟧.'
                )
            )
        if math.isnan(self._scale()) and not reweighted.is_exact(self._state):
            found.append(
                LmkitWarning(
                    "Too many residuals lie where ψ falls for there to be standard errors. "
                    'Use ⟦psi="huber"⟧.'
                )
            )
        return found
