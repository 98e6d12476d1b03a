"""rlm(), and its result."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from lmkit.arrays import Array, ignore_float_errors
from lmkit.design.binding import BoundFormula, bind
from lmkit.errors import (
    ConvergenceWarning,
    LmkitError,
    LmkitWarning,
    check_choice,
    check_count,
    listing,
)
from lmkit.fitting.robust.m_estimate import MEstimate, m_estimate, mm_estimate
from lmkit.fitting.robust.psi import PSI
from lmkit.models.common.inputs import gather
from lmkit.models.regressions.reweighted import ReweightedFit, observed
from lmkit.output import numbers


@ignore_float_errors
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
) -> RobustFit:
    """Fit a linear model that resists outliers, by M-estimation. See `lm` for the shared options.

    Args:
        psi: "huber", the default, caps a row's pull; "bisquare" and "hampel" reject far rows.
        method: "M" starts from least squares. "MM" starts from a fit that nearly half the rows
            cannot spoil, even if they are outliers in the predictors, and uses the bisquare.
        seed: For the random search with which "MM" starts.
        max_iter: The most reweighted steps to take.
    """
    check_choice("method", method, ("M", "MM"))
    check_count("seed", seed, 0)
    check_count("max_iter", max_iter, 1)
    check_choice("psi", chosen := _psi_for(method, psi), PSI)
    if method == "MM" and chosen != "bisquare":
        raise LmkitError(f'method="MM" uses the bisquare, not "{psi}". Leave psi out.')
    model = bind(gather(formula, data, weights, offset, subset, contrasts, env, missing))
    if method == "MM":
        estimate = mm_estimate(observed(model), seed, max_iter)
    else:
        estimate = m_estimate(observed(model), chosen, max_iter)
    options = {"psi": psi, "method": method, "seed": seed, "max_iter": max_iter}
    return RobustFit(model, estimate, options)._announced()


def _psi_for(method: str, psi: str | None) -> str:
    return psi if psi is not None else "bisquare" if method == "MM" else "huber"


class RobustFit(ReweightedFit):
    """The result of `rlm`."""

    def __init__(
        self, model: BoundFormula, estimate: MEstimate, options: Mapping[str, Any]
    ) -> None:
        super().__init__(model, rlm, options)
        self._estimate = estimate
        self._adopt(estimate.fit)

    @property
    def method(self) -> str:
        """The estimator: "M" or "MM"."""
        return self._options["method"]

    @property
    def psi(self) -> str:
        """The name of the ψ function."""
        return _psi_for(self.method, self._options["psi"])

    @property
    def _scale(self) -> float:
        return self._estimate.error_scale

    @property
    def _shown(self) -> dict[str, object]:
        return {"psi": self.psi, "method": self.method}

    def _weight(self, u: Array) -> Array:
        return PSI[self.psi].weight(u)

    def _statistics(self) -> list[str]:
        sigma = numbers.number(self.sigma)
        return [f"Residual standard error: {sigma} on {self.df_residual} degrees of freedom"]

    def _warnings(self) -> list[LmkitWarning]:
        found = super()._warnings()
        if names := [self._frame.design.names[column] for column in self._estimate.unsupported]:
            found.append(
                ConvergenceWarning(
                    f"Every row that could determine {listing(names)} was rejected as an outlier, "
                    'so do not rely on the estimate. Merge rare levels, or use psi="huber".'
                )
            )
        if math.isnan(self._scale) and not self._fit.exact:
            found.append(
                LmkitWarning(
                    "Too many residuals lie where ψ falls for there to be standard errors. "
                    'Use psi="huber".'
                )
            )
        return found
