"""betareg(): a share that lies strictly between 0 and 1."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from lmkit.arrays import Array
from lmkit.core.parts import Coefficients, Criteria
from lmkit.core.responses import Tally
from lmkit.design.binding import BoundFormula
from lmkit.design.blocks import MEAN
from lmkit.design.study import Study
from lmkit.errors import DataError, check_choice
from lmkit.families.beta import Beta
from lmkit.families.links import LINKS
from lmkit.fitting.newton import Control
from lmkit.models.fitters import fitter, gather
from lmkit.models.row_wise import RowWiseFit
from lmkit.streaming.survey import model_of


@fitter
def betareg(
    formula: str,
    data: Any,
    link: str = "logit",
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
) -> BetaFit:
    """Fit a share between 0 and 1 by a beta distribution, with a mean and a precision.

    In `"y ~ x | z"` the terms after the bar give the log of the precision φ. `data`, `subset`,
    `contrasts`, `env`, `vcov`, `cluster`, `lags`, `panel` and `missing` are as for `lm`.

    Args:
        link: That of the mean: "logit", "probit", "cloglog", "cauchit" or "log".
        weights: How many times each row counts.
        offset: That of the mean. Either part may also have an `offset()` term.
        max_iter: The most steps to take.
        tol: Stop once a step changes the linear predictors of a typical row by less than this.

    Examples:
        >>> fit = betareg("y ~ 1", {"y": [0.2, 0.4, 0.6, 0.8]})
        >>> fit.predict({"x": [0]}).round(6).tolist(), list(fit.coef.index)
        ([0.5], ['(Intercept)', '(phi)'])
    """
    check_choice("link", link, ("logit", "probit", "cloglog", "cauchit", "log"))
    shared = weights, offset, subset, contrasts, env, missing
    model = model_of(
        gather(
            "betareg",
            formula,
            data,
            *shared,
            bars="precision ~ 1",
            study=Study(vcov, cluster, lags, panel),
        )
    )
    options = {"link": link, "max_iter": max_iter, "tol": tol}
    return BetaFit._fitted("betareg", model, options)._announced()


class BetaFit(RowWiseFit):
    """The result of `betareg`. Its standard errors come from the expected information.

    With no bar in the formula, the last coefficient `(phi)` is the precision itself.
    """

    _STATISTICS = ("link", *RowWiseFit._STATISTICS)
    _PREFIXES: ClassVar[dict[str, str]] = {"precision": "(phi)_"}

    @staticmethod
    def _law_of(name: str, options: Mapping[str, Any]) -> Beta:
        return Beta(LINKS[options["link"]])

    @staticmethod
    def _surveyed(model: BoundFormula, options: Mapping[str, Any]) -> dict[str, Any]:
        outside, edge = Tally.of(model, lambda y: (y < 0) | (y > 1), lambda y: (y == 0) | (y == 1))
        if outside.count:
            raise DataError(
                f"{outside.said('is below 0 or above 1')} A beta response is a share: divide "
                "percentages by 100."
            )
        if edge.count:
            raise DataError(
                f"{edge.said('is exactly 0 or 1')} A beta distribution allows neither. Use "
                '⟦glm(family="quasibinomial")⟧, or tobit with ⟦right=1⟧.'
            )
        return {}

    @property
    def link(self) -> str:
        """The name of the mean's link."""
        return self._state.options["link"]

    @property
    def _one_part(self) -> bool:
        return len(self._state.model.terms.formula.parts) == 1

    @property
    def _names(self) -> pd.Index:
        names = super()._names
        return pd.Index([*names[:-1], "(phi)"]) if self._one_part else names

    def _coefficients(self) -> Coefficients:
        """What is fitted is always log φ. The delta method carries its covariance to φ."""
        own = super()._coefficients()
        if not self._one_part:
            return own
        values, root = own.values.copy(), own.covariance.root.copy()
        values[-1] = np.exp(values[-1])
        root[-1] *= values[-1]
        covariance = replace(own.covariance, root=root)
        return replace(own, values=values, covariance=covariance, unlogged=[len(values) - 1])

    def _profile(self, level: float, named: bool) -> Array | None:
        limits = super()._profile(level, named)
        if limits is not None and self._one_part:
            limits[-1] = np.exp(limits[-1])
        return limits

    def _criteria(self) -> Criteria:
        return replace(super()._criteria(), likelihood=f"betareg({self.link})")

    def _shown(self) -> Mapping[str, Any]:
        return {} if self.link == "logit" else {"link": self.link}

    def _heading(self, design: str) -> str:
        if design == MEAN:
            return f"Coefficients (mean model with {self.link} link):"
        link = "identity" if self._one_part else "log"
        return f"Phi coefficients (precision model with {link} link):"
