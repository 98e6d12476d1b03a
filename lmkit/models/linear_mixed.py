"""lmer(): y = Xβ + Zb + ε, with normal random effects b."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NoReturn, Self

import numpy as np

from lmkit.arrays import Array, lengths
from lmkit.core.parts import Coefficients, Comparisons, Criteria, Hat, Parts, Refit, Residuals
from lmkit.core.predictor import Predictor
from lmkit.core.responses import require_numbers
from lmkit.core.state import State
from lmkit.data.fold import between_folds
from lmkit.design.binding import BoundFormula
from lmkit.design.blocks import Block
from lmkit.design.columns import Design
from lmkit.design.random_columns import random_columns
from lmkit.design.random_terms import RANDOM
from lmkit.design.study import Study
from lmkit.errors import (
    DataError,
    FitError,
    LmkitWarning,
    check_between,
    check_choice,
    check_count,
    correct_digits,
)
from lmkit.fitting.least_squares.backends import Backend, Weighted
from lmkit.fitting.mixed.chart import Covariances
from lmkit.fitting.mixed.checks import check_groups, check_size, checked_plan
from lmkit.fitting.mixed.linear_fit import LinearSums, variations
from lmkit.fitting.mixed.optimum import minimum
from lmkit.fitting.mixed.profiles import Summit
from lmkit.fitting.newton import Control
from lmkit.models.fitters import fitter, gather
from lmkit.models.likelihood import control_of
from lmkit.models.mixed import MixedEstimate, MixedFit
from lmkit.output import summaries
from lmkit.output.document import Section
from lmkit.streaming.survey import model_of


@fitter
def lmer(
    formula: str,
    data: Any,
    reml: bool = True,
    *,
    weights: Any = None,
    offset: Any = None,
    subset: Any = None,
    contrasts: Mapping[str, Any] | None = None,
    env: Mapping[str, Any] | None = None,
    missing: str = "omit",
    vcov: str = "model",
    panel: Sequence[str] | None = None,
    max_iter: int = Control.max_iter,
    tol: float = Control.tol,
) -> LinearMixedFit:
    """Fit a linear mixed model, whose tests have Satterthwaite's degrees of freedom.

    `data`, `weights`, `offset`, `subset`, `contrasts`, `env`, `missing` and `panel` are as for
    `lm`.

    Args:
        formula: With lme4's random terms, nested or crossed: "y ~ x + (x | subject) + (1 | item)".
        reml: Maximise the restricted likelihood, and not the likelihood itself.
        vcov: "KR" makes Kenward and Roger's method that of all the tests.
        max_iter: The most steps to take.
        tol: Stop once a step changes the standard deviations by less than this share.

    Examples:
        >>> fit = lmer("reaction ~ days + (days | subject)", datasets.load("sleep"))
        >>> fit.coef_table().loc["days", ["estimate", "std_error", "df"]].round(2).tolist()
        [10.47, 1.55, 17.0]
    """
    check_choice("reml", reml, (True, False))
    check_count("max_iter", max_iter, 1)
    check_between("tol", tol, 0, 1)
    inputs = gather(
        "lmer",
        formula,
        data,
        weights,
        offset,
        subset,
        contrasts,
        env,
        missing,
        RANDOM,
        study=Study(vcov, panel=panel),
    )
    options = {"reml": bool(reml), "max_iter": max_iter, "tol": tol}
    return LinearMixedFit._fitted(model_of(inputs), options)._announced()


@dataclass(frozen=True, eq=False, kw_only=True)
class LinearMixedEstimate(MixedEstimate):
    """Also the covariance's `variations`, and the sum of the logs of the weights."""

    sigma: float
    variations: Array
    log_weights: float


class LinearMixedFit(MixedFit):
    """The result of `lmer`."""

    _ESTIMATE = LinearMixedEstimate
    _STATISTICS = (
        *("reml", "rank", "df_residual", "sigma", "loglik", "aic", "bic", "singular"),
        *("converged", "iterations"),
    )
    _state: State[LinearMixedEstimate]

    @classmethod
    def _fitted(cls, model: BoundFormula, options: Mapping[str, Any]) -> Self:
        require_numbers(model)
        frame, groupings = model.frame, random_columns(model)[0]
        check_size(groupings, frame.design.width)
        with between_folds(frame.count, frame.design.width):
            sums = LinearSums.of(frame, groupings)
        fit = cls._from_sums(model, options, sums)
        if frame.roles.weights is None:
            fit._state.cache.statistics["plain_factor"] = sums.factor.r
        return fit

    @classmethod
    def _from_sums(cls, model: BoundFormula, options: Mapping[str, Any], sums: LinearSums) -> Self:
        (groupings, components), own = random_columns(model), sums.products.own
        check_groups(groupings, components, own, sums.count)
        if sums.count <= sums.factor.rank:
            raise DataError(
                f"There are only {sums.count} rows for {sums.factor.rank} fixed effects, so none "
                "is left to estimate the variances from. Use fewer terms."
            )
        plan = checked_plan(groupings, sums.products)
        covariances = Covariances.of(groupings, components, own, sums.count)
        criterion = sums.criterion(plan, options["reml"])
        with between_folds(sums.count, 4 * plan.width + sums.factor.rank):
            optimum = minimum(
                criterion, covariances, (1.0, 0.01, 10.0), np.zeros(0), control_of(options)
            )
        explained = lengths(
            np.append(sums.factor.r @ sums.shifted, sums.origin * sums.factor.r[:1, :1].sum())
        )
        exact = math.sqrt(sums.products.gram[-1, -1]) < 1e-14 * explained
        if exact or not (optimum and optimum.curvature and optimum.evaluation.error < 1e-3):
            raise FitError(
                f"The model fits '{model.response.text}' exactly, or so nearly that the residual "
                "variance is lost in rounding. Check that the response varies within the groups, "
                "and that no term is made from it."
            )
        here, curvature, warnings = optimum.evaluation, optimum.curvature, []
        if here.error > 1e-6:
            warnings.append(
                LmkitWarning(
                    "The residuals are so small beside the random effects that the results may "
                    f"have as few as {correct_digits(here.error**0.5)} correct digits. Take the "
                    "groups as fixed effects, with lm."
                )
            )
        with between_folds(sums.count, sums.factor.rank):
            fitted = sums.generalized(here.border().T)
        estimate = LinearMixedEstimate(
            **MixedEstimate.fields_of(optimum),
            deviance=here.deviance,
            sigma=here.scale,
            method="REML" if options["reml"] else "ML",
            rounding_error=sums.factor.error,
            products=fitted.products,
            variations=variations(curvature.slopes, curvature.root, here.watched, criterion.df),
            log_weights=sums.log_weights,
        )
        state = State(
            name="lmer",
            model=model,
            options=options,
            count=sums.count,
            factor=fitted.factor,
            coef=fitted.factor.unshifted(fitted.shifted, sums.origin),
            shifted_coef=fitted.shifted,
            origin=sums.origin,
            estimate=estimate,
            warnings=tuple(warnings),
        )
        state.cache.values["random_columns"] = groupings, components
        return cls(state)

    @property
    def reml(self) -> bool:
        """Whether the restricted likelihood was maximised. It is then `loglik`."""
        return self._state.options["reml"]

    @property
    def df_residual(self) -> int:
        """As in lme4, the rows less all the parameters. No test has so many degrees of freedom."""
        return self.nobs - self._parameters - 1

    def _sums(self) -> LinearSums:
        state, estimate = self._state, self._state.estimate
        fit = state.factor, state.shifted_coef, state.origin
        return LinearSums(estimate.cross_products(), *fit, state.count, estimate.log_weights)

    def _unrestricted(self) -> LinearMixedFit:
        """The fit by maximum likelihood, which needs no rows."""
        if not self.reml:
            return self
        model, options = self._state.model, {**self._state.options, "reml": False}
        return self._state.cache.get("ML", lambda: self._from_sums(model, options, self._sums()))

    def _summit(self) -> Summit:
        fit = self._unrestricted()
        state, random = fit._state, fit._random()
        criterion = fit._sums().criterion(state.estimate.plan, restricted=False)
        own = state.estimate.cross_products().own
        covariances = Covariances.of(random.groupings, random.components, own, fit.nobs)
        natural = np.concatenate(
            [*map(np.ravel, random.roots), [math.log(fit.sigma)], np.zeros(fit.rank)]
        )
        chart = replace(covariances, dispersions=1).chart(natural, snap=True)
        chart = chart.whitening(fit.sigma * np.eye(fit.rank))
        return Summit(criterion, chart, fit.deviance, state.coef, state.factor.root, relative=True)

    def _without_random(self) -> float:
        criterion = self._sums().criterion(self._state.estimate.plan, self.reml)
        found = criterion.at(np.zeros(sum(root.size for root in self._state.estimate.roots)))
        return found.deviance if found else math.nan

    def _residual_variance(self) -> float:
        def inverses(block: Block) -> float:
            return (1 / block.prior[block.prior > 0]).sum()

        return self.sigma**2 * self._state.model.frame.fold(inverses) / self.nobs

    def _exact(self) -> bool:
        return False

    def _df(self) -> float:
        return self.nobs - self.rank

    def _coefficients(self) -> Coefficients:
        def build() -> Coefficients:
            usual = super(LinearMixedFit, self)._coefficients()
            covariance = usual.covariance.varying(self._state.estimate.variations)
            return replace(
                usual, covariance=covariance, title="Fixed effects", profile=self._profile
            )

        return self._state.cache.get("coefficients", build)

    def _predictor(self) -> Predictor:
        random = self._random()

        def noise(block: Block, level: float) -> Array:
            return 1 / block.prior + (0.0 if random.read else random.variances(block).sum(axis=0))

        return replace(super()._predictor(), noise=noise)

    def _residuals(self) -> Residuals:
        usual, scale = super()._residuals(), (self.sigma, "sigma")
        return replace(
            usual, title="Scaled residuals:", df=self._df(), scale=scale, unit=self.sigma
        )

    def _leverages(self) -> Hat:
        squares = self.sigma**2 * self._df()
        return Hat(
            lambda block: block.weights,
            squares,
            self.sigma,
            diagonal=lambda block: block.prior * self._unexplained(block),
        )

    def _criteria(self) -> Criteria:
        loglik, count = self._state.estimate.criterion / -2, self._parameters + 1
        return Criteria(
            loglik, count, self.nobs, "REML" if self.reml else "lm", restricted=self.reml
        )

    def _plain_factor(self) -> Array:
        def compute() -> Array:
            frame, kept = self._state.model.frame, self._state.factor.kept
            return (
                Backend("qr").reduce(frame, lambda b: Weighted(1.0 * (b.prior > 0)), kept).factor.r
            )

        return self._from_rows("plain_factor", compute)

    def _keep_statistics(self) -> None:
        super()._keep_statistics()
        if self._state.model.frame.readable:
            self._plain_factor()

    def _comparisons(self) -> Comparisons:
        def submodels(design: Design) -> NoReturn:
            raise Parts(self, "submodels").refusal("its terms are tested by anova() and drop1()")

        return Comparisons(
            submodels,
            "wald",
            self.rank,
            self.df_residual,
            usual_type=3,
            plain_factor=self._plain_factor,
        )

    def _refit(self) -> Refit:
        unrestricted = (lambda: Parts(self._unrestricted(), "refit")) if self.reml else None
        return replace(super()._refit(), unrestricted=unrestricted)

    def _shown(self) -> Mapping[str, Any]:
        return {} if self.reml else {"reml": "FALSE"}

    def _opening(self) -> Callable[[bool], Sequence[Section]]:
        return self._heading

    def _heading(self, adjusted: bool) -> Sequence[Section]:
        method = "REML" if self.reml else "maximum likelihood"
        tests = "Kenward-Roger's" if adjusted else "Satterthwaite's"
        title = f"Linear mixed model fit by {method}. t-tests use {tests} method."
        if self.reml:
            return [[title, f"REML criterion at convergence: {self.deviance:.1f}"]]
        return [[title, summaries.criteria(self.aic, self.bic, self.loglik, self.df_residual)]]
