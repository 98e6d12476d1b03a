"""What fits with absorbed effects or instruments have beyond an ordinary fit."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from lmkit.arrays import ignore_float_errors
from lmkit.calls import public
from lmkit.core import rows
from lmkit.core.parts import Parts
from lmkit.fitting.absorbed.schur import MOST_DENSE
from lmkit.inference import instruments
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
        return [term.label for term in self._state.model.frame.groups.terms]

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
        set of groups that is connected. Effects can be compared only within such a set.

        Examples:
            >>> data = {"y": [1, 3, 5, 9], "g": ["a", "a", "b", "b"]}
            >>> lm("y ~ 1 | g", data).fixed_effects()["g"].round(6).to_dict()
            {'a': 2.0, 'b': 7.0}
        """
        state, frame = self._state, self._with_effects("fixed_effects()").frame
        effects = self._predictor().coef[frame.design.width :].copy()
        effects[frame.groups.spans[0]] += state.origin - frame.shift @ state.coef
        return {
            term.label: pd.Series(effects[span], term.index(), name="effect")
            for term, span in zip(frame.groups.terms, frame.groups.spans)
        }

    @public
    def instrument_tests(self) -> ReportTable:
        """The F test of each first stage, Wu and Hausman's of exogeneity, and Sargan's.

        All three take the errors to be independent, with one variance.

        Examples:
            >>> fit = iv("city_distance ~ 1 | hp ~ width", datasets.load("auto"))
            >>> list(fit.instrument_tests().index)
            ['Weak instruments', 'Wu-Hausman', 'Sargan']
        """
        return instruments.instrument_tests(Parts(self, "instrument_tests()"))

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
