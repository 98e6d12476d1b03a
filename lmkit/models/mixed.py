"""What the results of `lmer` and `glmer` share."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd

from lmkit.arrays import Array, ignore_float_errors
from lmkit.calls import public
from lmkit.core.covariance import Covariance
from lmkit.core.parts import Panels, Parts, Refit
from lmkit.core.predictor import Predictor
from lmkit.core.random_effects import RandomEffects
from lmkit.core.state import Estimate, State
from lmkit.design.binding import BoundFormula
from lmkit.design.blocks import Block
from lmkit.design.random_columns import random_columns
from lmkit.errors import (
    ConvergenceWarning,
    DataError,
    LmkitError,
    LmkitWarning,
    OptionError,
    listing,
    not_converged,
    warn,
)
from lmkit.fitting.mixed.chart import roots_of
from lmkit.fitting.mixed.elimination import Elimination
from lmkit.fitting.mixed.optimum import Optimum
from lmkit.fitting.mixed.plan import Plan
from lmkit.fitting.mixed.products import Products
from lmkit.fitting.mixed.profiles import Summit, of_coefficient
from lmkit.fitting.mixed.uncertainty import Uncertainty
from lmkit.inference import anova, random_terms, tails, variance_components
from lmkit.inference.coefficients import df_of, letter, wald_table
from lmkit.inference.group_prediction import predict_for_groups
from lmkit.inference.named_tests import RATIOS
from lmkit.inference.profile import profile_intervals, require_maximum
from lmkit.models.regression import RegressionFit
from lmkit.output import summaries
from lmkit.output.document import Section
from lmkit.output.tables import ReportTable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The cross-products serve refits and the errors of predictions. A file leaves out more than this.
_MOST_SAVED = 1_000_000


@dataclass(frozen=True, eq=False, kw_only=True)
class MixedEstimate(Estimate):
    """The optimum. Roots and modes are by grouping, for the shifted columns.

    Attributes:
        criterion: -2 log L, which under REML is restricted.
        ranks: That of each component's covariance.
        undetermined: The components whose variances the data cannot tell apart.
        products: Their border starts with X times the inverse of the state's factor.
    """

    criterion: float
    roots: Sequence[Array]
    modes: Sequence[Array]
    ranks: Sequence[int]
    undetermined: Sequence[int] = ()
    products: Products | None = None

    @staticmethod
    def fields_of(optimum: Optimum) -> dict[str, Any]:
        """Those that come from the search."""
        chart, here, curvature = optimum.chart, optimum.evaluation, optimum.curvature
        roots = roots_of(here.natural, chart.covariances.widths)[0]
        flat = abs(curvature.flat) if curvature else np.zeros((len(chart.values), 0))
        loose = (flat > 0.05 * flat.max(axis=0, initial=0.0)).any(axis=1)
        return {
            "criterion": here.deviance,
            "converged": optimum.converged,
            "iterations": optimum.iterations,
            "roots": roots,
            "modes": list(map(np.matmul, roots, here.modes())),
            "ranks": chart.ranks,
            "undetermined": sorted({at for (at, *_), lost in zip(chart.entries, loose) if lost}),
        }

    def cross_products(self) -> Products:
        """The `products`, which a large model's file lacks."""
        if self.products is None:
            raise DataError(
                "That needs the cross-products of the rows, and the saved model had too many "
                "groups to keep them. Refit from the rows."
            )
        return self.products

    @cached_property
    def plan(self) -> Plan:
        """The order of elimination."""
        return Plan(self.cross_products())

    def saved(self) -> dict[str, Any]:
        saved = super().saved()
        if products := saved.pop("products", None):
            arrays = (*products.own, *products.border, *(each.values for each in products.pairs))
            if sum(each.size for each in arrays) <= _MOST_SAVED:
                saved["products"] = products.saved()
        return saved

    @classmethod
    def restored(cls, saved: Mapping[str, Any]) -> Self:
        products = Products.restored(saved["products"]) if "products" in saved else None
        return super().restored({**saved, "products": products})


class MixedFit(RegressionFit):
    """A model with random effects. `coef` holds the fixed ones."""

    _LACKS: ClassVar[dict[str, str]] = {
        "scores": "its rows are not independent, and the random effects allow for that",
        "hat": "that is for independent rows. See diagnostics() and plot()",
    }
    _state: State[MixedEstimate]

    @classmethod
    def _fitted(cls, model: BoundFormula, options: Mapping[str, Any]) -> Self:
        """Fit a bound formula, without warning."""
        raise NotImplementedError

    def _summit(self) -> Summit:
        raise NotImplementedError

    def _without_random(self) -> float:
        raise NotImplementedError

    def _residual_variance(self) -> float:
        """That of a typical row given its random effects, on the scale of the link."""
        raise NotImplementedError

    @property
    def singular(self) -> bool:
        """Whether any combination of a term's effects has no variance, as at a correlation of 1."""
        pairs = zip(self._state.estimate.ranks, self._random().components)
        return any(rank < len(component.columns) for rank, component in pairs)

    @property
    def icc(self) -> float:
        """The random effects' share of the variance that the fixed ones leave, for a mean row."""
        _, random, residual = self._variances()
        return random / (random + residual)

    @property
    def r_squared_marginal(self) -> float:
        """Nakagawa and Schielzeth's share of the variance that the fixed effects explain."""
        return self._variances()[0] / sum(self._variances())

    @property
    def r_squared_conditional(self) -> float:
        """Their share for the fixed and the random effects together."""
        return 1 - self._variances()[2] / sum(self._variances())

    @public
    def variance_components(self, level: float | None = None) -> ReportTable:
        """The standard deviations and correlations of the random effects, and any `sigma`.

        With a `level`, also the limits of their profile likelihoods.

        Examples:
            >>> fit = lmer("reaction ~ days + (1 | subject)", datasets.load("sleep"))
            >>> fit.variance_components()["estimate"].round(1).to_dict()
            {'sd_(Intercept)|subject': 37.1, 'sigma': 31.0}
        """
        return variance_components.variance_components(Parts(self, "variance_components()"), level)

    @public
    def random_effects(self, se: bool = False) -> dict[str, pd.DataFrame]:
        """For each grouping, the conditional modes; or with `se` their standard deviations.

        Examples:
            >>> fit = lmer("reaction ~ days + (days | subject)", datasets.load("sleep"))
            >>> fit.random_effects()["subject"].loc["308"].round(1).to_dict()
            {'(Intercept)': 2.3, 'days': 9.2}
        """
        return variance_components.random_effects(Parts(self, "random_effects()"), se)

    @public
    def predict(
        self,
        new: Any = None,
        *,
        random: bool = True,
        new_groups: bool = False,
        type: str = "response",
        interval: str | None = None,
        level: float = 0.95,
        se: bool = False,
        weights: Any = None,
        offset: Any = None,
        vcov: str | None = None,
        cluster: Any = None,
        lags: int | None = None,
    ) -> Any:
        """Predict for each row's own groups, or for the population.

        The other options are those of any model. A table of intervals says whom they are for.

        Args:
            random: Add each group's own effects. Without them, the groups need not be given.
            new_groups: Give a group that was not fitted effects of zero, and do not refuse it.

        Examples:
            >>> fit = lmer("reaction ~ days + (days | subject)", datasets.load("sleep"))
            >>> fit.predict({"days": [4]}, random=False).round(1).tolist()
            [293.3]
        """
        asked = type, interval, level, se, self._choice(vcov, cluster, lags, bool(interval or se))
        parts = Parts(self, "predict()")
        return predict_for_groups(
            parts, new, random, new_groups, *asked, weights=weights, offset=offset
        )

    @public
    def anova(
        self,
        type: int = 3,
        *,
        test: str | None = None,
        vcov: str | None = None,
        cluster: Any = None,
        lags: int | None = None,
        effect_size: bool = False,
    ) -> ReportTable:
        """Test each fixed term: by lmerTest's F tests in `lmer`, and by refitting in `glmer`.

        Args:
            type: 1 tests each term after those before it, 2 after all that do not contain it, and
                3 after all the others under sum-to-zero contrasts, whichever were fitted.
            test: For `lmer`, "Chisq" gives Wald's chi-squared, as car does.
            vcov: "KR" for Kenward and Roger's tests, in place of Satterthwaite's.

        Examples:
            >>> fit = lmer("reaction ~ days + (days | subject)", datasets.load("sleep"))
            >>> fit.anova().loc["days", ["df_denominator", "statistic"]].round(1).tolist()
            [17.0, 45.9]
        """
        choice = self._choice(vcov, cluster, lags)
        return anova.term_table(Parts(self, "anova()"), choice, type, test, effect_size)

    @public
    def drop1(
        self,
        *,
        random: bool = False,
        test: str | None = None,
        theta: str = "fixed",
        vcov: str | None = None,
        cluster: Any = None,
        lags: int | None = None,
    ) -> ReportTable:
        """Test leaving out each fixed term that no other contains, as `anova` does.

        With `random`, test each way to simplify a random term by its likelihood ratio instead.
        Every submodel of a negative binomial has its own θ, whatever `theta` says. For `lmer`,
        `test="Chisq"` or "LRT" refits by maximum likelihood, as lme4 does.

        Examples:
            >>> fit = lmer("reaction ~ days + (days | subject)", datasets.load("sleep"))
            >>> fit.drop1(random=True)["statistic"].round(1).to_dict()
            {'days in (days | subject)': 42.8}
        """
        parts, choice = Parts(self, "drop1()"), self._choice(vcov, cluster, lags)
        if not random:
            return anova.drop1(parts, choice, test, theta)
        if test not in (None, *RATIOS) or not choice.plain:
            raise OptionError(
                "Random terms are tested by likelihood ratios. Leave out ⟦test⟧ and ⟦vcov⟧."
            )
        return random_terms.drop_random(parts)

    @public
    def plot_random(
        self,
        kind: str = "caterpillar",
        *,
        grouping: str | None = None,
        level: float = 0.95,
        ax: Any = None,
    ) -> Figure:
        """Draw the random effects, with a panel for each column of each grouping.

        Args:
            kind: "caterpillar" sorts the groups, and gives each its interval. "qq" sets them
                against normal quantiles, and "residuals" against the group's mean fixed part.
            grouping: Draw only this one.
            level: The confidence of the intervals.
            ax: The matplotlib Axes to draw on, one for each panel.

        Examples:
            >>> fit = lmer("reaction ~ days + (days | subject)", datasets.load("sleep"))
            >>> fit.plot_random().savefig("subjects.png")
        """
        from lmkit.plots.random_effects import plot_random

        return plot_random(Parts(self, "plot_random()"), kind, grouping, level, ax)

    @property
    def _parameters(self) -> int:
        widths = (len(each.columns) for each in self._random().components)
        return self.rank + sum(width * (width + 1) // 2 for width in widths)

    def _random(self) -> RandomEffects:
        state, estimate = self._state, self._state.estimate

        def uncertainty() -> Uncertainty:
            products = estimate.cross_products()
            fixed = products.combined(np.eye(len(products.gram), self.rank))
            # Only the border's part is wanted of the core, which any large matrix lets through.
            system = estimate.plan.arranged(fixed._replace(gram=fixed.gram * 2))
            return Uncertainty(Elimination(estimate.plan, system, estimate.roots))

        return RandomEffects(
            *state.cache.get("random_columns", lambda: random_columns(state.model)),
            estimate.roots,
            estimate.modes,
            self._scale(),
            estimate.sigma,
            state.model.frame.random.read,
            estimate.cross_products,
            lambda: state.cache.get("uncertainty", uncertainty),
            self._summit,
            self._without_random,
        )

    def _predictor(self) -> Predictor:
        random = self._random()
        return replace(super()._predictor(), random=random.part if random.read else None)

    def _unexplained(self, block: Block) -> Array:
        """The variance of each row's fitted η about the true one, over the scale²."""
        variance, slopes = self._random().uncertainty().of_rows(self._random().rows(block))
        return variance + np.square(block.times(self._state.factor.inverse) - slopes).sum(axis=1)

    def _profile(self, level: float, named: bool) -> Array | None:
        if not named:
            return None
        state, reach = self._state, tails.critical_value(level, math.inf)
        require_maximum(self.converged)

        def profile(at: int) -> Any:
            summit = state.cache.get("summit", self._summit)
            return of_coefficient(summit, at) if summit.root[at].any() else None

        return profile_intervals(state, list(self._names), state.factor.kept, profile, reach)

    def _variances(self) -> list[float]:
        """Those of the fixed part, the random part and the rest (Johnson, 2014).

        An effect for each row is overdispersion, and so is part of the rest.
        """
        parts, coef = Parts(self, "icc"), self._state.shifted_coef
        single = [len(each.groups.cells) >= self.nobs for each in parts.random.groupings]

        def compute() -> list[float]:
            centre = parts.frame.sample(1).times(coef).sum()

            def summarise(block: Block) -> Array:
                fixed, each = block.times(coef) - centre, parts.random.variances(block)
                sums = fixed, fixed**2, each.sum(axis=0), each[single].sum(axis=0)
                return np.array(sums) @ (parts.prior(block) > 0) / self.nobs

            mean, square, *random = parts.frame.fold(summarise)
            whole, rowwise = parts.random.scale**2 * np.array(random)
            fixed = max(square - mean**2, 0.0) * self.nobs / (self.nobs - 1)
            return list(map(float, (fixed, whole - rowwise, self._residual_variance() + rowwise)))

        return self._from_rows("variances", compute)

    def _refit(self) -> Refit:
        def quick(model: BoundFormula) -> Parts:
            return Parts(self._fitted(model, self._state.options), "refit")

        return replace(super()._refit(), quick=quick)

    def _panels(self) -> Panels:
        from lmkit.plots.random_effects import panels

        return panels(Parts(self, "plot()"))

    def _keep_statistics(self) -> None:
        with contextlib.suppress(LmkitError):  # the rows may be gone already
            variance_components.conditional_spreads(Parts(self, "save()"))
            self._variances()

    def _announced(self) -> Self:
        """A stream is not read again until something is wanted of its rows."""
        warn(*self._warnings())
        return self

    def _warnings(self) -> list[LmkitWarning]:
        parts, estimate = Parts(self, "summary()"), self._state.estimate
        components, found = self._random().components, super()._warnings()
        if not estimate.converged:
            return [*found, not_converged(self.iterations, self._state.options["max_iter"])]
        if loose := list(dict.fromkeys(components[at].term.text for at in estimate.undetermined)):
            found.append(
                ConvergenceWarning(
                    f"The data cannot determine the variances of {listing(loose)}: other values "
                    "fit as well. That happens when a term repeats another or a fixed term, or "
                    "its column does not vary within the groups. Simplify the random terms."
                )
            )
        for at, (component, rank) in enumerate(zip(components, estimate.ranks)):
            if rank < len(component.columns) and at not in estimate.undetermined:
                found.append(random_terms.singular(parts, component, rank))
        return found

    def _tables(self) -> Callable[[Covariance], Sequence[Section]]:
        def tables(covariance: Covariance) -> Sequence[Section]:
            parts = Parts(self, "summary()")
            table, df = wald_table(parts, covariance), df_of(parts.coefficients, covariance)
            aliased = table["estimate"].isna().to_numpy()
            fixed = summaries.coefficients(
                table, aliased, letter(df), "Fixed effects:", "df" in table
            )
            return [[*variance_components.random_section(parts), *self._deleted()], fixed]

        return tables

    @ignore_float_errors
    def _sections(self, covariance: Covariance | None) -> Sequence[Section]:
        """As in lme4, the correlations of up to twelve fixed effects."""
        kept = self._state.factor.kept
        if covariance is None or not 1 < len(kept) <= 12:
            return [[]]
        matrix, errors = covariance.matrix()[np.ix_(kept, kept)], covariance.errors()[kept]
        return [summaries.correlations(list(self._names[kept]), matrix / np.outer(errors, errors))]
