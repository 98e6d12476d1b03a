"""heavy_lm(), and its result."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from lmkit.arrays import Array, ignore_float_errors
from lmkit.design.binding import BoundFormula, bind
from lmkit.errors import (
    ConvergenceWarning,
    LmkitError,
    LmkitWarning,
    check_between,
    check_choice,
    check_count,
)
from lmkit.families.heavy_tails import Contaminated, ErrorLaw, Slash, Student
from lmkit.fitting.robust.em import LEAST_DF, HeavyEstimate, heavy_estimate
from lmkit.models.common.fit import remembered
from lmkit.models.common.inputs import gather
from lmkit.models.regressions.reweighted import ReweightedFit, observed
from lmkit.output import numbers

# Which errors each parameter belongs to.
_OWNERS = {"df": "t", "epsilon": "contaminated", "gamma": "contaminated"}


@ignore_float_errors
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
) -> HeavyFit:
    """Fit a linear model with heavy-tailed errors, by EM. See `lm` for the shared options.

    Args:
        errors: "t", "cauchy", "slash" (a normal over a uniform), or "contaminated" (normal).
        df: The degrees of freedom of "t". They are estimated if not given.
        epsilon: For "contaminated", the chance that a row is contaminated: 0.15 if not given.
        gamma: The variance of a clean row over that of a contaminated one: 0.1 if not given.
        max_iter: The most EM steps to take.
    """
    check_choice("errors", errors, ("t", "cauchy", "slash", "contaminated"))
    check_count("max_iter", max_iter, 1)
    options = {"errors": errors, "df": df, "epsilon": epsilon, "gamma": gamma, "max_iter": max_iter}
    for name, owner in _OWNERS.items():
        if options[name] is not None:
            check_between(name, options[name], 0, math.inf if name == "df" else 1)
            if errors != owner:
                raise LmkitError(f'{name} is for errors="{owner}", not "{errors}". Leave it out.')
    model = bind(gather(formula, data, weights, offset, subset, contrasts, env, missing))
    estimate = heavy_estimate(observed(model), _law(errors, df, epsilon, gamma), max_iter)
    return HeavyFit(model, estimate, options)._announced()


def _law(
    errors: str, df: float | None, epsilon: float | None, gamma: float | None
) -> ErrorLaw | None:
    if errors == "t":
        return None if df is None else Student(float(df))
    if errors == "contaminated":
        return Contaminated(float(epsilon or 0.15), float(gamma or 0.1))
    return Student(1.0) if errors == "cauchy" else Slash()


class HeavyFit(ReweightedFit):
    """The result of `heavy_lm`."""

    def __init__(
        self, model: BoundFormula, estimate: HeavyEstimate, options: Mapping[str, Any]
    ) -> None:
        super().__init__(model, heavy_lm, options)
        self._estimate = estimate
        self._adopt(estimate.fit)

    @property
    def method(self) -> str:
        """The algorithm that ran: "em"."""
        return "em"

    @property
    def df(self) -> float | None:
        """The degrees of freedom of t or Cauchy errors, given or estimated; otherwise None."""
        law = self._estimate.law
        if self._df_estimated and self._fit.exact:
            return math.nan
        return law.df if isinstance(law, Student) else None

    @property
    def loglik(self) -> float:
        """The log-likelihood."""
        return self._estimate.loglik

    @property
    def aic(self) -> float:
        """Akaike's criterion. It counts the scale, and the degrees of freedom if estimated."""
        return self._penalised(2.0)

    @property
    def bic(self) -> float:
        """The Bayesian information criterion."""
        return self._penalised(math.log(self.nobs))

    def _penalised(self, penalty: float) -> float:
        return -2 * self.loglik + penalty * (self.rank + 1 + self._df_estimated)

    @property
    def _df_estimated(self) -> bool:
        return self._options["errors"] == "t" and self._options["df"] is None

    @remembered
    def _information(self) -> float:
        return self._estimate.law.information()

    @property
    def _scale(self) -> float:
        """The errors are symmetric, so estimating their scale and shape costs β nothing."""
        return math.nan if self._fit.exact else self.sigma / math.sqrt(self._information)

    @property
    def _shown(self) -> dict[str, object]:
        given = {name: self._options[name] for name in ("errors", *_OWNERS)}
        return {name: value for name, value in given.items() if value is not None}

    def _weight(self, u: Array) -> Array:
        return 1.0 * (u == 0) if self._fit.exact else self._estimate.law.weight(np.square(u))

    def _reach(self, level: float) -> float:
        return self._estimate.law.reach(level)

    def _statistics(self) -> list[str]:
        law, errors = self._estimate.law, self._options["errors"]
        if isinstance(law, Contaminated):
            errors += f" normal, with epsilon = {law.epsilon:g} and gamma = {law.gamma:g}"
        elif errors == "t":
            errors += f" on {self.df:.4g} degrees of freedom" + " (estimated)" * self._df_estimated
        return [
            f"Errors: {errors}",
            f"Scale: {numbers.number(self.sigma)}",
            f"Log-likelihood: {self.loglik:.5g},  AIC: {self.aic:.5g}",
            f"Number of EM iterations: {self.iterations}",
        ]

    def _warnings(self) -> list[LmkitWarning]:
        found = super()._warnings()
        if self._df_estimated and self.df == LEAST_DF:
            found.append(
                ConvergenceWarning(
                    f"The degrees of freedom stopped at their lower limit of {LEAST_DF}, with the "
                    'likelihood still rising. Give df, or use rlm(method="MM").'
                )
            )
        return found

    def _notes(self) -> list[str]:
        normal = "The tails are no heavier than the normal's, so this is the least-squares fit."
        return super()._notes() + [normal] * (self.df == math.inf)
