"""tobit(): a normal response that is seen only between two limits."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from lmkit.arrays import Array
from lmkit.core.parts import Criteria
from lmkit.core.responses import Tally
from lmkit.core.state import State
from lmkit.design.binding import BoundFormula
from lmkit.design.study import Study
from lmkit.errors import DataError, LmkitError, LmkitWarning, counted
from lmkit.families.censored import Censored
from lmkit.fitting.newton import Control
from lmkit.models.fitters import fitter, gather
from lmkit.models.row_wise import RowEstimate, RowWiseFit
from lmkit.output import numbers
from lmkit.streaming.survey import model_of


@fitter
def tobit(
    formula: str,
    data: Any,
    left: float = 0.0,
    right: float = math.inf,
    *,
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
    max_iter: int = Control.max_iter,
    tol: float = Control.tol,
) -> TobitFit:
    """Fit a linear model with normal errors to a response that is censored at one limit or two.

    The coefficients are those of the latent response, before it is censored. `formula`, `data`,
    `offset`, `subset`, `contrasts`, `env`, `vcov`, `cluster`, `lags`, `panel` and `missing` are as
    for `lm`.

    Args:
        left: A response of this or less is censored. Give -inf for no limit.
        right: A response of this or more is censored.
        weights: How many times each row counts.
        max_iter: The most steps to take.
        tol: Stop once a step changes a typical row's latent mean by less than this times sigma.

    Examples:
        >>> fit = tobit("y ~ 1", {"y": [0, 1, 2, 3]}, right=3)
        >>> fit.coef.round(6).to_dict()
        {'(Intercept)': 1.5}
    """
    if not (isinstance(left, Real) and isinstance(right, Real) and left < right):
        raise LmkitError(
            f"⟦left⟧ and ⟦right⟧ must be numbers, the first below the second, not {left!r} and "
            f"{right!r}. For no limit, give -inf or inf."
        )
    shared = weights, offset, subset, contrasts, env, missing
    model = model_of(
        gather(
            "tobit", formula, data, *shared, constant=True, study=Study(vcov, cluster, lags, panel)
        )
    )
    options = {"left": float(left), "right": float(right), "max_iter": max_iter, "tol": tol}
    return TobitFit._fitted("tobit", model, options)._announced()


@dataclass(frozen=True, eq=False, kw_only=True)
class TobitEstimate(RowEstimate):
    """Also how many rows are censored at each limit, and how many of those lie beyond it."""

    censored: Sequence[int]
    beyond: int


class TobitFit(RowWiseFit):
    """The result of `tobit`. It predicts the mean of the censored response."""

    _ESTIMATE = TobitEstimate
    _STATISTICS = ("sigma", *RowWiseFit._STATISTICS)
    _state: State[TobitEstimate]

    @staticmethod
    def _law_of(name: str, options: Mapping[str, Any]) -> Censored:
        return Censored(options["left"], options["right"])

    @staticmethod
    def _surveyed(model: BoundFormula, options: Mapping[str, Any]) -> dict[str, Any]:
        left, right = options["left"], options["right"]
        tests = lambda y: y <= left, lambda y: y >= right, lambda y: (y < left) | (y > right)
        low, high, beyond = Tally.of(model, *tests)
        if low.count + high.count == low.rows:
            raise DataError(
                f"'{low.name}' is censored in all {low.rows:,} rows: {low.count:,} at or below "
                f"{left:g}, and {high.count:,} at or above {right:g}. Check ⟦left⟧ and ⟦right⟧. "
                'If only the side is known, use ⟦glm(family="binomial")⟧ with ⟦link="probit"⟧.'
            )
        return {"censored": [low.count, high.count], "beyond": beyond.count}

    @property
    def sigma(self) -> float:
        """The standard deviation of the latent errors."""
        return float(np.exp(self._state.coef[-1]))

    def _boundaries(self, lost: Mapping[str, Array]) -> Iterator[LmkitWarning]:
        finding = "some rows are sure to be censored"
        return self._separation(lost, list(lost), finding)

    def _cautions(self) -> list[str]:
        found, own = super()._cautions(), self._state.options
        if beyond := self._state.estimate.beyond:
            found.append(
                f"The response lies beyond the limits of {own['left']:g} and {own['right']:g} in "
                f"{counted(beyond, 'row')}, and is taken as censored there. If it was truly seen, "
                "move the limits."
            )
        return found

    def _criteria(self) -> Criteria:
        own = self._state.options
        return replace(super()._criteria(), likelihood=f"tobit({own['left']}, {own['right']})")

    def _shown(self) -> Mapping[str, Any]:
        return {name: f"{self._state.options[name]:.15g}" for name in ("left", "right")}

    def _heading(self, design: str) -> str:
        return "Coefficients (of the latent response):"

    def _foot(self) -> list[str]:
        low, high = self._state.estimate.censored
        return [
            f"Observations: {low} left-censored, {self.nobs - low - high} uncensored, "
            f"{high} right-censored",
            f"Scale: {numbers.number(self.sigma, 4)}",
        ]
