"""heavy_lm(): the likelihood's maximum under heavy tails (Lange, Little and Taylor, 1989)."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from lmkit.arrays import Array
from lmkit.core.covariance import Covariance
from lmkit.core.parts import Comparisons, Criteria, Parts, Refit, Residuals, Scores
from lmkit.core.predictor import Predictor
from lmkit.core.state import State
from lmkit.design.binding import BoundFormula, bind
from lmkit.design.study import Study
from lmkit.errors import (
    ConvergenceWarning,
    LmkitError,
    LmkitWarning,
    check_between,
    check_choice,
    check_count,
)
from lmkit.families.heavy_tails import Contaminated, ErrorLaw, Slash, Student
from lmkit.fitting.robust.em import LEAST_DF, heavy_estimate
from lmkit.inference import submodels
from lmkit.models import reweighted
from lmkit.models.fitters import fitter, gather
from lmkit.models.regression import RegressionFit
from lmkit.output import numbers
from lmkit.output.document import Section

# Which errors each parameter belongs to.
_OWNERS = {"df": "t", "epsilon": "contaminated", "gamma": "contaminated"}


@fitter
def heavy_lm(
    formula: str,
    data: Any,
    *,
    errors: str = "t",
    df: float | None = None,
    epsilon: float | None = None,
    gamma: float | None = None,
    max_iter: int = 5000,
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
) -> HeavyFit:
    """Fit a linear model with heavy-tailed errors, by EM.

    The options not listed are those of `lm`.

    Args:
        errors: "t", "cauchy", "slash" (a normal over a uniform), or "contaminated" (normal).
        df: The degrees of freedom of "t". They are estimated if not given.
        epsilon: For "contaminated", the chance that a row is contaminated: 0.15 if not given.
        gamma: The variance of a clean row over that of a contaminated one: 0.1 if not given.
        max_iter: The most EM steps to take.

    Examples:
        >>> heavy_lm("hp ~ width", datasets.load("auto"), df=4).df
        4.0
    """
    check_choice("errors", errors, ("t", "cauchy", "slash", "contaminated"))
    check_count("max_iter", max_iter, 1)
    options = {"errors": errors, "df": df, "epsilon": epsilon, "gamma": gamma, "max_iter": max_iter}
    for name, owner in _OWNERS.items():
        if options[name] is not None:
            check_between(name, options[name], 0, math.inf if name == "df" else 1)
            if errors != owner:
                raise LmkitError(
                    f'⟦{name}⟧ is for ⟦errors="{owner}"⟧, not "{errors}". Leave it out.'
                )
    inputs = gather(
        "heavy_lm",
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
    return _fitted(bind(inputs), options)._announced()


def _fitted(model: BoundFormula, options: Mapping[str, Any]) -> HeavyFit:
    law = _law(options, options["df"])
    fit = heavy_estimate(reweighted.observed(model), law, options["max_iter"])
    df = fit.law.df if isinstance(fit.law, Student) else None
    own = partial(HeavyEstimate, method="em", loglik=fit.loglik, df=df)
    return HeavyFit(reweighted.state_of("heavy_lm", model, options, fit.fit, own))


def _law(options: Mapping[str, Any], df: float | None) -> Any:
    """None for Student's t with unknown degrees of freedom."""
    if options["errors"] == "t":
        return None if df is None else Student(float(df))
    if options["errors"] == "contaminated":
        return Contaminated(float(options["epsilon"] or 0.15), float(options["gamma"] or 0.1))
    return Student(1.0) if options["errors"] == "cauchy" else Slash()


@dataclass(frozen=True, eq=False, kw_only=True)
class HeavyEstimate(reweighted.ReweightedEstimate):
    """The log-likelihood, and the degrees of freedom of t errors."""

    loglik: float
    df: float | None


class HeavyFit(RegressionFit):
    """The result of `heavy_lm`.

    Its `aic` counts the scale, and any estimated degrees of freedom.
    """

    _ESTIMATE = HeavyEstimate
    _state: State[HeavyEstimate]
    _STATISTICS = (
        "rank",
        "df_residual",
        "sigma",
        "df",
        "loglik",
        "aic",
        "bic",
        "converged",
        "iterations",
    )

    @property
    def df(self) -> float | None:
        """The degrees of freedom of t or Cauchy errors, given or estimated; otherwise None."""
        unknown = self._df_estimated and reweighted.is_exact(self._state)
        return math.nan if unknown else self._state.estimate.df

    @property
    def _df_estimated(self) -> bool:
        return self._state.options["errors"] == "t" and self._state.options["df"] is None

    @property
    def _law(self) -> ErrorLaw:
        return _law(self._state.options, self._state.estimate.df)

    def _scale(self) -> float:
        """The errors are symmetric, so estimating their scale and shape costs β nothing."""
        if reweighted.is_exact(self._state):
            return math.nan
        return self.sigma / math.sqrt(self._state.cache.get("information", self._law.information))

    def _df(self) -> float:
        return math.inf

    def _weight(self, u: Array) -> Array:
        if reweighted.is_exact(self._state):
            return 1.0 * (u == 0)
        return self._law.weight(np.square(u))

    def _predictor(self) -> Predictor:
        return reweighted.predictor_of(self._state, self._scale(), self._law.reach)

    def _residuals(self) -> Residuals:
        return reweighted.residuals_of(self._state, super()._residuals(), self._weight)

    def _scores(self) -> Scores:
        def slope(u: Array) -> Array:
            """ψ' by a central difference, which is good to ten digits."""
            above, below = u + 1e-5, u - 1e-5
            return (above * self._weight(above) - below * self._weight(below)) / 2e-5

        return reweighted.scores_of(self._state, self._residuals(), self._weight, slope)

    def _criteria(self) -> Criteria:
        law = ", ".join(f"{name} = {value}" for name, value in self._shown().items())
        parameters = self.rank + 1 + self._df_estimated
        return Criteria(self._state.estimate.loglik, parameters, self.nobs, f"heavy_lm({law})")

    def _comparisons(self) -> Comparisons:
        return submodels.by_wald(self._state, lambda: (self._state.factor, self._scale()), math.inf)

    def _refit(self) -> Refit:
        options = self._state.options
        return replace(
            super()._refit(), quick=lambda model: Parts(_fitted(model, options), "refit")
        )

    def _shown(self) -> Mapping[str, Any]:
        given = {name: self._state.options[name] for name in ("errors", *_OWNERS)}
        return {name: value for name, value in given.items() if value is not None}

    def _sections(self, covariance: Covariance | None) -> Sequence[Section]:
        law, errors = self._law, self._state.options["errors"]
        if isinstance(law, Contaminated):
            errors += f" normal, with epsilon = {law.epsilon:g} and gamma = {law.gamma:g}"
        elif errors == "t":
            errors += f" on {self.df:.4g} degrees of freedom"
            errors += " (estimated)" if self._df_estimated else ""
        lines = [
            f"Errors: {errors}",
            f"Scale: {numbers.number(self.sigma)}",
            f"Log-likelihood: {self.loglik:.5g},  AIC: {self.aic:.5g}",
            f"Number of EM iterations: {self.iterations}",
        ]
        return [lines + self._deleted()]

    def _warnings(self) -> list[LmkitWarning]:
        found = super()._warnings() + reweighted.warnings_of(self._state)
        if self._df_estimated and self.df == LEAST_DF:
            found.append(
                ConvergenceWarning(
                    f"The degrees of freedom stopped at their lower limit of {LEAST_DF}, with the "
                    'likelihood still rising. Give ⟦df⟧, or use ⟦rlm(method="MM")⟧.'
                )
            )
        return found

    def _notes(self) -> list[str]:
        normal = "The tails are no heavier than the normal's, so this is the least-squares fit."
        return super()._notes() + ([normal] if self.df == math.inf else [])
