"""What fits with absorbed effects or instruments have beyond an ordinary fit."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from lmkit.arrays import ignore_float_errors
from lmkit.calls import public
from lmkit.core import rows
from lmkit.core.parts import Parts
from lmkit.fitting.absorbed.schur import MOST_DENSE
from lmkit.fitting.absorbed.slopes import in_own_units
from lmkit.inference import instruments
from lmkit.models import registry
from lmkit.models.regression import RegressionFit
from lmkit.output.tables import ReportTable


class PanelFit(RegressionFit):
    """The result of `iv`; and of `lm` and `glm` with absorbed effects, beside their usual class.

    Examples:
        >>> fit = lm("hp ~ width | brand", datasets.load("auto"))
        >>> list(fit.coef.index), fit.absorbed, isinstance(fit, LinearFit)
        (['width'], ['brand'], True)
    """

    @property
    def absorbed(self) -> list[str]:
        """The terms whose effects were absorbed."""
        return self._state.model.frame.groups.labels

    @property
    def family(self) -> str:
        """The name of a GLM's family."""
        raise Parts(self, "family").refusal("it is not a GLM")

    @property
    def link(self) -> str:
        """The name of a GLM's link."""
        raise Parts(self, "link").refusal("it is not a GLM")

    @property
    def dispersion(self) -> float:
        """A GLM's dispersion."""
        raise Parts(self, "dispersion").refusal("it is not a GLM")

    @property
    def linear_predictor(self) -> pd.Series:
        """Xβ plus the effects and the offset."""
        return rows.series(Parts(self, "linear_predictor"), "linear_predictor")

    @property
    @ignore_float_errors
    def r_squared_within(self) -> float:
        """The share that the slopes explain of the variation that the effects leave."""
        own = self._with_effects("r_squared_within").squares
        return float(1 - np.square(np.divide(own.residual, own.within)))

    @public
    def fixed_effects(self) -> dict[str, pd.Series]:
        """The effect of each level, by absorbed term. With Xβ they sum to the linear predictor.

        The first term holds the constant. Each later term has a zero for its first level, in each
        set of groups that is connected. Effects can be compared only within such a set. The slopes
        of `firm[year]` are under "firm[[year]]", and its effects are those at a year of zero.

        Examples:
            >>> data = {"y": [1, 3, 5, 9], "g": ["a", "a", "b", "b"]}
            >>> lm("y ~ 1 | g", data).fixed_effects()["g"].round(6).to_dict()
            {'a': 2.0, 'b': 7.0}
        """
        state, frame = self._state, self._with_effects("fixed_effects()").frame
        effects = self._predictor().coef[frame.design.width :].copy()
        groups = frame.groups
        effects[groups.spans[0]] += state.origin - frame.shift @ state.coef
        return {
            label: pd.Series(values, term.index(), name="effect")
            for label, term, values in zip(
                groups.labels, groups.owners, in_own_units(groups, effects)
            )
        }

    @public
    def instrument_tests(
        self, vcov: str | None = None, *, cluster: Any = None, lags: int | None = None
    ) -> ReportTable:
        """The F test of each first stage, Wu and Hausman's of exogeneity, and Sargan's.

        The first two use the covariance, which is chosen as in `vcov()`. Sargan's takes the errors
        to be independent, with one variance.

        Examples:
            >>> fit = iv("city_distance ~ 1 | hp ~ width", datasets.load("auto"))
            >>> list(fit.instrument_tests().index)
            ['Weak instruments', 'Wu-Hausman', 'Sargan']
        """
        choice = self._choice(vcov, cluster, lags)
        return instruments.instrument_tests(Parts(self, "instrument_tests()"), choice)

    @public
    def first_stage(self) -> dict[str, Any]:
        """For each endogenous column, its `lm` on the instruments, with this fit's covariance.

        Examples:
            >>> fit = iv("city_distance ~ 1 | hp ~ width", datasets.load("auto"))
            >>> fit.first_stage()["hp"].formula
            'hp ~ width'
        """
        return instruments.first_stage(Parts(self, "first_stage()"), registry.fitter("lm"))

    def _with_effects(self, verb: str) -> Parts:
        if not self.absorbed:
            raise Parts(self, verb).refusal("it absorbs no factor")
        return Parts(self, verb)

    def _lacks(self) -> Mapping[str, str]:
        others = sum(sorted(self._state.model.frame.groups.sizes)[:-1])
        reason = (
            f"leverage is found for up to {MOST_DENSE:,} levels beside those of the largest term, "
            f"and there are {others:,}. Absorb fewer or coarser terms"
        )
        return ({"hat": reason} if others > MOST_DENSE else {}) | self._LACKS
