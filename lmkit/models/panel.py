"""Fits with absorbed effects or instruments: `lm` and `glm` with a bar, and the result of `iv`."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from lmkit.arrays import EPSILON, Array, ignore_float_errors
from lmkit.calls import public
from lmkit.core import classes, rows
from lmkit.core.covariance import Covariance
from lmkit.core.parts import (
    Classes,
    Coefficients,
    Criteria,
    Parts,
    Predictor,
    Refit,
    Residuals,
    Scores,
    Squares,
)
from lmkit.design.blocks import Block
from lmkit.design.groups import Groups
from lmkit.errors import LmkitWarning, RankWarning, listing
from lmkit.families.family import Family, family_called
from lmkit.inference import instruments
from lmkit.inference.hypotheses import overall_test
from lmkit.models.regression import RegressionFit
from lmkit.output import numbers
from lmkit.output.document import Section
from lmkit.output.tables import ReportTable


@dataclass(frozen=True, eq=False)
class _WithEffects(Predictor):
    """η = Xβ + Dα + offset, where D has a dummy for every group."""

    groups: Groups = field(default_factory=Groups)
    effects: Array = field(default_factory=lambda: np.zeros(0))

    def linear(self, block: Block) -> Array:
        return super().linear(block) + block.effects(self.effects)

    def eta(self, block: Block) -> Array:
        return super().eta(block) + block.effects(self.effects)

    def difference(self, block: Block) -> Array:
        difference = super().difference(block)
        return difference if self.family else difference - block.effects(self.effects)


class PanelFit(RegressionFit):
    """The result of `iv`, and of `lm` and `glm` with absorbed effects.

    Examples:
        >>> fit = lm("hp ~ width | brand", datasets.load("auto"))
        >>> list(fit.coef.index), fit.absorbed
        (['width'], ['brand'])
    """

    _STATISTICS = (
        *("family", "link", "rank", "df_residual", "sigma", "r_squared", "adj_r_squared"),
        *("r_squared_within", "f_test", "deviance", "dispersion", "loglik", "aic", "bic"),
        *("converged", "iterations"),
    )
    _LACKS = {
        "hat": "with absorbed effects or instruments, the leverage of a row is not known",
        "comparisons": "with absorbed effects or instruments, terms are tested by test()",
    }

    @property
    def absorbed(self) -> list[str]:
        """The terms whose effects were absorbed."""
        return list(self._state.details["absorbed"])

    @property
    def family(self) -> str:
        """The name of a GLM's family."""
        return self._glm("family").name

    @property
    def link(self) -> str:
        """The name of a GLM's link."""
        return self._glm("link").link.name

    @property
    def dispersion(self) -> float:
        """One for the binomial and Poisson; else Pearson's statistic over `df_residual`."""
        self._glm("dispersion")
        return self._state.details["dispersion"]

    @property
    def linear_predictor(self) -> pd.Series:
        """Xβ plus the effects and the offset."""
        return rows.series(Parts(self, "linear_predictor"), "linear_predictor")

    @property
    def r_squared(self) -> float:
        """The share of variation that the slopes and the effects explain together."""
        return self._share("total", "r_squared")

    @property
    def adj_r_squared(self) -> float:
        """R², adjusted for the number of coefficients and effects."""
        df_total = self.nobs - bool(self.absorbed or self._state.model.frame.design.intercept)
        left = 1 - self._share("total", "adj_r_squared")
        return 1 - left * df_total / self.df_residual if self.df_residual else math.nan

    @property
    def r_squared_within(self) -> float:
        """The share that the slopes explain of the variation that the effects leave."""
        self._require_effects("r_squared_within")
        return self._share("total_within", "r_squared_within")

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
        self._require_effects("fixed_effects()")
        state, frame = self._state, self._state.model.frame
        effects = state.details["group_effects"].copy()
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

    @public
    def report(self, path: str | os.PathLike[str]) -> None:
        """There is no report, since its checks do not hold with absorbed effects or instruments."""
        raise Parts(self, "report()").refusal(
            "its checks do not hold with absorbed effects or instruments. Use summary() and plot()"
        )

    def _require_effects(self, verb: str) -> None:
        if not self.absorbed:
            raise Parts(self, verb).refusal("it absorbs no factor")

    def _glm(self, verb: str) -> Family:
        if self._family is None:
            raise Parts(self, verb).refusal("it is not a GLM")
        return self._family

    @ignore_float_errors
    def _share(self, total: str, verb: str) -> float:
        if self._family:
            raise Parts(self, verb).refusal(Parts(self, verb).reason("squares"))
        details = self._state.details
        return float(1 - np.square(np.divide(details["residual"], details[total])))

    @property
    def _family(self) -> Family | None:
        own = self._state.options
        if "family" not in own:
            return None
        chosen = own["family"], own["link"], own["theta"], own.get("power")
        return self._state.cache.get("family", lambda: family_called(*chosen))

    def _scale(self) -> float:
        return math.sqrt(self.dispersion) if self._family else self.sigma

    def _df(self) -> float:
        known = self._family and not self._family.free_dispersion
        return math.inf if known else self.df_residual

    def _exact(self) -> bool:
        if self._family:
            return self._df() < math.inf and self.dispersion < (100 * EPSILON) ** 2
        details = self._state.details
        return bool(details["residual"] <= 1e-11 * details["total"]) or super()._exact()

    def _predictor(self) -> Predictor:
        state, groups = self._state, self._state.model.frame.groups
        own = state.shifted_coef, state.origin, self._family
        if not groups:
            return Predictor(*own)
        effects = state.details["group_effects"]
        return _WithEffects(*own, undetermined=self._undetermined, groups=groups, effects=effects)

    def _undetermined(self, block: Block) -> Array:
        """Rows that join groups which no fitting rows link, or that break an aliasing relation."""
        details = self._state.details
        broken = np.zeros(block.count, bool)
        if details["undetermined"] is not None:
            broken |= abs(block.effects(details["undetermined"])) > 1e-2
        if self.aliased:
            slopes, effects, typical = details["relations"]
            x = block.matrix()
            allowed = (1e-6 * (abs(x) + typical) + 1e-13 * abs(block.shift)) @ abs(slopes)
            broken |= (abs(x @ slopes - block.effects(effects)) > allowed).any(axis=1)
        return broken

    def _coefficients(self) -> Coefficients:
        own = super()._coefficients()
        if self._family:
            return replace(own, wald_df=math.inf)
        return replace(own, profile=None if self._state.name == "iv" else lambda level, named: None)

    def _row_residuals(self, block: Block) -> Array:
        own = self._predictor()
        if not self.df_residual:
            return np.where(block.prior > 0, 0.0, own.difference(block))
        if self._family is None:
            return own.difference(block)
        deviance = self._family.working(own.outcomes(block), own.eta(block)).deviance
        return np.copysign(np.sqrt(np.maximum(deviance, 0.0)), own.difference(block))

    def _residuals(self) -> Residuals:
        own = super()._residuals()
        if self._family:
            return replace(own, scaled=self._row_residuals, title="Deviance Residuals:")
        return own

    def _squares(self) -> Squares:
        """Those of the slopes alone, so that the F test leaves the effects in."""
        self._share("total", "f_test")
        details, slopes = self._state.details, self.rank - self._state.model.frame.design.intercept
        return Squares(details["explained"], details["residual"], slopes, self.df_residual)

    def _criteria(self) -> Criteria:
        """Those of the fit with dummies."""
        state, family, count = self._state, self._family, self.nobs
        if state.name == "iv":
            raise Parts(self, "likelihood").refusal("two-stage least squares maximises none")
        parameters = self.rank + state.details["df_absorbed"]
        if family is None:
            logs = state.cache.get("weighting", state.model.frame.weighting).log_total
            variance = 2 * np.log(state.details["residual"]) - np.log(count)
            loglik = (logs - count * (np.log(2 * np.pi) + 1 + variance)) / 2
            return Criteria(float(loglik), parameters + 1, count)
        own, distribution = self._predictor(), family.distribution

        def compute() -> float:
            scale = distribution.scale(self.deviance, count, state.details["total_weight"])
            if family.quasi or scale == 0:
                return math.nan if family.quasi else math.inf

            def summarise(block: Block) -> float:
                outcomes = own.outcomes(block)
                each = distribution.loglik(outcomes, own.eta(block), family.link, scale)
                return np.sum(each, where=outcomes.prior > 0)

            return float(state.model.frame.fold(summarise))

        size = count if family.name == "gaussian" else state.model.frame.count
        return Criteria(self._from_rows("loglik", compute), parameters + distribution.scaled, size)

    def _scores(self) -> Scores:
        state, own, family = self._state, self._predictor(), self._family

        def values(block: Block) -> Array:
            if family:
                return family.working(own.outcomes(block), own.eta(block)).score
            return block.prior * self._row_residuals(block)

        def df_absorbed(terms: Sequence[int]) -> int:
            if len(terms) == len(self.absorbed):
                return state.details["df_absorbed"]
            return max(state.solver.components.rank(terms), 1)

        def columns(block: Block) -> Array:
            return state.solver.columns(state.model.frame, block)

        return Scores(values, [state.factor.inverse], columns, df_absorbed)

    def _classes(self) -> Classes:
        return classes.of_regression(self._state, self._predictor())

    def _refit(self) -> Refit:
        def options(changes: Mapping[str, Any]) -> dict[str, Any]:
            reset = {"link": None, "theta": None} if self._family and "family" in changes else {}
            return {**self._state.options, **reset}

        return replace(super()._refit(), options=options)

    def _shown(self) -> Mapping[str, Any]:
        if not self._family:
            return {}
        link = f'(link = "{self.link}")' if self._state.options["link"] else ""
        theta = self._state.options["theta"]
        return {"family": self.family + link} | ({"theta": f"{theta:g}"} if theta else {})

    def _warnings(self) -> list[LmkitWarning]:
        found = super()._warnings()
        if not (self.absorbed and (aliased := self.aliased)):
            return found
        said = RankWarning(
            f"{listing(aliased, 20)} {'are' if aliased[1:] else 'is'} aliased, and "
            f"{'their coefficients are' if aliased[1:] else 'its coefficient is'} NaN: the "
            f"effects of {listing(self.absorbed)} and any earlier columns leave no variation. "
            "Leave out what does not vary within the groups, or absorb less."
        )
        return [said if isinstance(each, RankWarning) else each for each in found]

    def _sections(self, covariance: Covariance | None) -> Sequence[Section]:
        parts, groups = Parts(self, "summary()"), self._state.model.frame.groups
        sizes = (
            f"{term.label} ({size:,} levels)" for term, size in zip(groups.terms, groups.sizes)
        )
        lines = [f"Absorbed effects: {', '.join(sizes)}"] if groups else []
        df = f"on {self.df_residual} degrees of freedom"
        if self._family:
            dispersion = numbers.number(self.dispersion, 7)
            lines += [
                f"(Dispersion parameter for {self.family} family taken to be {dispersion})",
                f"Residual deviance: {numbers.number(self.deviance, 5)} {df}",
                *self._deleted(),
                f"AIC: {'NA' if self._family.quasi else numbers.number(self.aic, 5)}",
            ]
            return [lines, [f"Number of iterations: {self.iterations}"]]
        shares = (
            f"{share:.4g}".replace("nan", "NaN") for share in (self.r_squared, self.adj_r_squared)
        )
        lines += [
            f"Residual standard error: {numbers.number(self.sigma)} {df}",
            *self._deleted(),
            "Multiple R-squared: {},  Adjusted R-squared: {}".format(*shares),
            *([f"Within R-squared: {self.r_squared_within:.4g}"] if groups else []),
            *([overall_test(parts, covariance).line()] if parts.squares.slopes > 0 else []),
        ]
        return [lines, *instruments.sections(parts)]
