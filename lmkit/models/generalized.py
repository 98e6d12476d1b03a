"""glm(): the maximum of an exponential family's likelihood, where g(μ) = Xβ."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from lmkit.arrays import Array
from lmkit.core import classes, rows
from lmkit.core.absorbed import Absorbed
from lmkit.core.covariance import Covariance
from lmkit.core.parts import (
    Classes,
    Coefficients,
    Comparisons,
    Criteria,
    Hat,
    Parts,
    Refit,
    Residuals,
    Scores,
)
from lmkit.core.predictor import Predictor
from lmkit.core.responses import check_for_family
from lmkit.core.state import Estimate, State, unsaved
from lmkit.data.fold import between_folds
from lmkit.design.binding import BoundFormula
from lmkit.design.blocks import Block
from lmkit.design.columns import Design
from lmkit.design.study import Study
from lmkit.errors import (
    ConvergenceWarning,
    FitError,
    LmkitError,
    LmkitWarning,
    OptionError,
    SeparationWarning,
    check_between,
    check_choice,
    check_count,
    counted,
    listing,
    not_converged,
)
from lmkit.families.distributions import NegativeBinomial
from lmkit.families.family import Family, family_called
from lmkit.families.spelling import spelt_out
from lmkit.fitting.glm.fit import CHOLESKY_ERROR, Generalized, generalized, null_deviance
from lmkit.fitting.glm.profile import GeneralizedProfile
from lmkit.fitting.glm.separation import Separation
from lmkit.fitting.glm.starting import Totals
from lmkit.fitting.glm.theta import Theta, with_estimated_theta
from lmkit.fitting.least_squares.backends import METHODS, Backend
from lmkit.fitting.least_squares.subsets import Change
from lmkit.fitting.newton import Control
from lmkit.inference import submodels, tails
from lmkit.inference.profile import profile_intervals, require_maximum
from lmkit.models.absorbing import effect_lines, effect_warnings, informative, refuse_with_effects
from lmkit.models.fitters import fitter, gather
from lmkit.models.panel import PanelFit
from lmkit.models.regression import RegressionFit
from lmkit.output import numbers, summaries
from lmkit.output.document import Section
from lmkit.streaming.survey import model_of

_FIRTH_FAMILIES = ("binomial", "poisson")


@fitter
def glm(
    formula: str,
    data: Any,
    family: str = "gaussian",
    *,
    link: str | None = None,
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
    singletons: str = "keep",
    start: Any = None,
    max_iter: int = Control.max_iter,
    tol: float = Control.tol,
    method: str = "auto",
    firth: bool = False,
    theta: float | None = None,
    power: float | None = None,
) -> GeneralizedFit:
    """Fit a generalized linear model by iteratively reweighted least squares.

    `formula`, `data`, `offset`, `subset`, `contrasts`, `env`, `vcov`, `cluster`, `lags`, `panel`,
    `singletons`, `missing` and `method` are as for `lm`. A binomial response is 0 and 1, boolean,
    two labels of which the second is the event, a proportion with its trials as weights, or
    `cbind(successes, failures)`.

    Args:
        family: "gaussian", "binomial", "poisson", "gamma", "inverse_gaussian", "quasibinomial",
            "quasipoisson", "negative_binomial" or "tweedie". It may be written as R's call, with
            its link in brackets. So may R's 'quasi(link = "log", variance = "mu^2")'.
        link: "identity", "log", "logit", "probit", "cloglog", "cauchit", "inverse", "sqrt" or
            "1/mu^2". By default the family's usual one.
        weights: Prior weights: an array, a Series, or an expression on the data.
        start: Coefficients to start from, one for each column. They are never needed.
        max_iter: The most scoring steps to take.
        tol: Stop once a step changes the coefficients by less than this share.
        firth: Remove the first-order bias, which keeps estimates finite under separation.
        theta: The negative binomial's theta. It is estimated if not given.
        power: The tweedie family's variance is the mean to this power, from 1 to 2.

    Examples:
        >>> glm("y ~ 1", {"y": [0, 1, 1, 1]}, "binomial").fitted.round(2).tolist()
        [0.75, 0.75, 0.75, 0.75]
    """
    options = spelt_out(family, link=link, theta=theta, power=power)
    chosen = family_called(options["family"], options["link"], options["theta"], options["power"])
    check_choice("method", method, METHODS)
    check_count("max_iter", max_iter, 1)
    check_between("tol", tol, 0, 1)
    if firth and chosen.name not in _FIRTH_FAMILIES:
        raise LmkitError(f"⟦firth=True⟧ is for the {listing(_FIRTH_FAMILIES)} families only.")
    arguments = weights, offset, subset, contrasts, env, missing
    inputs = gather(
        "glm",
        formula,
        data,
        *arguments,
        "effects",
        study=Study(vcov, cluster, lags, panel, singletons),
    )
    options |= {"firth": firth, "max_iter": max_iter, "tol": tol, "method": method}
    if inputs.bars:
        refuse_with_effects(method=method == "cholesky", firth=firth, start=start is not None)
        if chosen.reaches_boundary:
            raise OptionError(
                f"Under the {chosen.link.name} link a {chosen.name} fit can end on the edge of its "
                "valid means, which is not followed with absorbed effects. Use the family's usual "
                "link, or write the factors as ordinary terms."
            )
    model = model_of(inputs)
    warnings = check_for_family(model, chosen)
    model, remarks = informative(model, chosen)
    fit, estimated = _maximised(model, chosen, options, _start(start, model.frame.design)), None
    if chosen.name == "negative_binomial" and options["theta"] is None:
        fit, estimated = with_estimated_theta(fit)
    warnings += _troubles(fit, estimated, model.frame.design)
    error = estimated.standard_error if estimated else None
    return _result(model, options, fit, error, tuple(warnings), remarks)._announced()


def _maximised(
    model: BoundFormula, family: Family, options: Mapping[str, Any], start: Array | None = None
) -> Generalized:
    backend = Backend(options["method"], error=CHOLESKY_ERROR)
    control = Control(options["max_iter"], options["tol"])
    with between_folds(model.frame.count, model.frame.design.width):
        return generalized(model.frame, family, backend, control, start, options["firth"])


@dataclass(frozen=True, eq=False, kw_only=True)
class GeneralizedEstimate(Estimate):
    """Where IRLS ended. Only a θ that was estimated has an error."""

    theta: float | None = None
    theta_error: float | None = None
    fit: Generalized = unsaved()


def _result(
    model: BoundFormula,
    options: Mapping[str, Any],
    fit: Generalized,
    theta_error: float | None,
    warnings: tuple[LmkitWarning, ...] = (),
    remarks: tuple[str, ...] = (),
) -> GeneralizedFit:
    maximum, distribution, absorbed = fit.maximum, fit.likelihood.family.distribution, None
    point, slopes = maximum.point, maximum.point.slopes(maximum.coef)
    if fit.likelihood.within and point.within:
        absorbed = Absorbed.of(maximum.coef, fit.structure, fit.likelihood.within, point.within)
    estimate = GeneralizedEstimate(
        deviance=point.deviance,
        converged=maximum.converged,
        iterations=maximum.iterations,
        rounding_error=fit.structure.error,
        theta=distribution.theta if isinstance(distribution, NegativeBinomial) else None,
        theta_error=theta_error,
        fit=fit,
    )
    state = State(
        name="glm",
        model=model,
        options=options,
        count=fit.totals.rows,
        factor=point.factor,
        coef=point.factor.unshifted(slopes),
        shifted_coef=slopes,
        estimate=estimate,
        absorbed=absorbed,
        warnings=warnings,
        remarks=remarks,
    )
    return AbsorbedGeneralizedFit(state) if absorbed else GeneralizedFit(state)


class GeneralizedFit(RegressionFit):
    """The result of `glm`."""

    _ESTIMATE: ClassVar[type[Estimate]] = GeneralizedEstimate
    _state: State[GeneralizedEstimate]
    _STATISTICS: ClassVar[tuple[str, ...]] = (
        *("family", "link", "rank", "df_residual", "deviance", "null_deviance", "df_null"),
        *("dispersion", "theta", "power", "loglik", "aic", "bic", "converged", "iterations"),
    )

    @property
    def family(self) -> str:
        """The name of the family."""
        return self._family.name

    @property
    def link(self) -> str:
        """The name of the link."""
        return self._family.link.name

    @property
    def linear_predictor(self) -> pd.Series:
        """Xβ plus the offset."""
        return rows.series(Parts(self, "linear_predictor"), "linear_predictor")

    @property
    def null_deviance(self) -> float:
        """The deviance of the model with only the intercept, if there is one, and the offset."""
        frame, options = self._state.model.frame, self._state.options

        def compute() -> float:
            null = frame.with_design(Design(frame.design.constant, ()))
            control = Control(options["max_iter"], options.get("tol", Control.tol))
            return null_deviance(
                null, self._family, self._totals, bool(frame.roles.offsets), control
            )

        return self._from_rows("null_deviance", compute)

    @property
    def df_null(self) -> int:
        """The residual degrees of freedom of that model."""
        return self.nobs - self._state.model.frame.design.constant

    @property
    def dispersion(self) -> float:
        """One for the binomial and Poisson; else Pearson's statistic over `df_residual`."""
        if not self._family.free_dispersion:
            return 1.0

        def compute() -> float:
            squares = self._state.model.frame.fold(
                lambda block: np.square(self._pearson(block)).sum()
            )
            return float(squares / self.df_residual) if self.df_residual else math.nan

        return self._from_rows("dispersion", compute)

    @property
    def theta(self) -> float | None:
        """The negative binomial's θ, in the variance μ + μ²/θ. Other families have None."""
        return self._state.estimate.theta

    @property
    def power(self) -> float | None:
        """The Tweedie family's p, in the variance φμᵖ. Other families have None."""
        power = self._state.options.get("power")
        return None if power is None else float(power)

    @property
    def _theta_estimated(self) -> bool:
        return self._state.estimate.theta_error is not None

    @property
    def _firth(self) -> bool:
        return self._state.options.get("firth", False)

    @property
    def _totals(self) -> Totals:
        return self._state.estimate.fit.totals

    @property
    def _family(self) -> Family:
        def build() -> Family:
            own = self._state.options
            family = family_called(own["family"], own["link"], own["theta"], self.power)
            return (
                replace(family, distribution=NegativeBinomial(self.theta)) if self.theta else family
            )

        return self._state.cache.get("family", build)

    def _scale(self) -> float:
        return math.sqrt(self.dispersion)

    def _df(self) -> float:
        return self.df_residual if self._family.free_dispersion else math.inf

    def _predictor(self) -> Predictor:
        def noise(block: Block, level: float) -> Array:
            raise LmkitError(
                f"A {self.family} model with the {self.link} link has no prediction interval. "
                'Use ⟦interval="confidence"⟧ for the mean.'
            )

        normal = (self.family, self.link) == ("gaussian", "identity")
        return replace(super()._predictor(), family=self._family, noise=None if normal else noise)

    def _pearson(self, block: Block) -> Array:
        own = self._predictor()
        return self._family.pearson(own.outcomes(block), own.eta(block))

    def _row_residuals(self, block: Block) -> Array:
        residuals = self._predictor().deviance_residuals(block)
        return residuals if self.df_residual else np.zeros(block.count)

    def _residuals(self) -> Residuals:
        return replace(
            super()._residuals(), scaled=self._row_residuals, title="Deviance Residuals:"
        )

    def _working(self, block: Block) -> Any:
        """At the point that the factor was made from, so that the leverages sum to the rank."""
        fit = self._state.estimate.fit
        return fit.likelihood.working(block, fit.maximum.point.coef)

    def _scores(self) -> Scores:
        whitening, columns = [self._state.factor.inverse], Parts(self, "vcov()").columns
        return Scores(lambda block: self._working(block).score, whitening, columns)

    def _hat(self) -> Hat:
        fit = self.deviance, self._scale(), self._pearson, self.family in ("binomial", "poisson")
        return Hat(lambda block: self._working(block).information, *fit)

    def _classes(self) -> Classes:
        return classes.of_regression(self._state, self._predictor())

    def _coefficients(self) -> Coefficients:
        state = self._state

        def profile(level: float, named: bool) -> Array | None:
            if (firth := self._firth) and named:
                raise LmkitError(
                    'A fit with ⟦firth=True⟧ has only Wald intervals. Use ⟦method="wald"⟧.'
                )
            if firth or self._exact() or math.isnan(self._scale()):
                return None
            if self._state.absorbed and not named:  # each limit takes several fits
                return None
            reach = tails.critical_value(level, math.inf) * self._scale()
            return profile_intervals(state, list(self._names), state.factor.kept, along, reach)

        def along(column: int) -> GeneralizedProfile | None:
            fit, frame = state.estimate.fit, state.model.frame
            require_maximum(bool(fit.maximum.converged or fit.maximum.separation))
            if state.absorbed and fit.maximum.separation:
                return None
            return GeneralizedProfile(fit, frame.with_design(frame.design), column)

        return replace(super()._coefficients(), wald_df=math.inf, profile=profile)

    def _loglik(self, scale: float | None = None) -> float:
        """At some dispersion, or by default at that which R takes."""
        family, own, totals = self._family, self._predictor(), self._totals
        distribution = family.distribution
        dispersion = scale or distribution.scale(self.deviance, totals.rows, totals.weight)
        if family.quasi or dispersion == 0:
            return math.nan if family.quasi else math.inf

        def summarise(block: Block) -> float:
            outcomes = own.outcomes(block)
            each = distribution.loglik(outcomes, own.eta(block), family.link, dispersion)
            return np.sum(each, where=outcomes.prior > 0)

        return float(self._state.model.frame.fold(summarise))

    def _criteria(self) -> Criteria:
        """As in R, the BIC counts rows of weight zero; but not the Gaussian's, which is lm's."""
        state, family = self._state, self._family
        given = f", theta = {self.theta}" if state.options["theta"] else ""
        given += f", power = {self.power}" if self.power else ""
        given += f", variance = {family.variance}" if family.variance else ""
        return Criteria(
            self._from_rows("loglik", self._loglik),
            state.rank + family.distribution.scaled + self._theta_estimated,
            self.nobs if self.family == "gaussian" else state.model.frame.count,
            f"{self.family}({self.link}{given}{', firth' if self._firth else ''})",
            self.theta if self._theta_estimated else None,
            f"poisson({self.link})" * (self._theta_estimated and not self._firth),
            null=self._null_loglik,
        )

    def _null_loglik(self) -> float:
        """With the null model's own dispersion or θ."""
        family, fall = self._family, self.null_deviance - self.deviance
        if not (family.distribution.scaled or self._theta_estimated):
            return self.loglik - fall / 2

        def compute() -> float:
            model, options = self._state.model, {"method": "auto", "firth": False}
            options |= {"max_iter": Control.max_iter, "tol": Control.tol}
            null = model.frame.with_design(Design(model.frame.design.constant, ()))
            fit = _maximised(model := replace(model, frame=null), family, options)
            fit = with_estimated_theta(fit)[0] if self._theta_estimated else fit
            return _result(model, self._state.options, fit, None)._loglik()

        return self._from_rows("null_loglik", compute)

    def _comparisons(self) -> Comparisons:
        state, notes = self._state, []

        def submodel(columns: Array) -> tuple[int, float, bool]:
            try:
                rank, deviance, reached = state.estimate.fit.submodel_deviance(columns)
            except FitError:  # as when no column is left to make a mean valid
                rank, deviance, reached = len(columns), math.nan, True
            return rank + state.rank - self.rank, deviance, reached

        def score(base: Sequence[int], extra: Sequence[int]) -> tuple[Change, bool]:
            df, statistic, regular = state.estimate.fit.score_test(base, extra)
            return Change(df, statistic), regular

        def criterion(deviance: Array, rank: Array, penalty: float) -> Array:
            """Each model is judged at this one's dispersion, except under the Gaussian."""
            rise = (deviance - self.deviance) / self.dispersion
            if self.family == "gaussian":
                rise = self.nobs * np.log(deviance / self.deviance)
            return self.aic - 2 * state.rank + rise + penalty * rank

        if self.theta is not None:
            remedy = " To estimate it in each, use anova(small, large)." * self._theta_estimated
            notes.append(
                f"Theta is held fixed at {numbers.number(self.theta)} in every model.{remedy}"
            )
        fit = (
            state.rank,
            self.df_residual,
            self.deviance,
            self.dispersion,
            self._family.free_dispersion,
        )
        refitted = submodels.by_refitting(state, submodel, state.rank, self.deviance)
        scored = None if self._firth else submodels.by_scores(state, score)
        return Comparisons(
            refitted,
            "deviance",
            *fit,
            criterion,
            lambda: self.null_deviance,
            tuple(notes),
            scored=scored,
        )

    def _refit(self) -> Refit:
        state, own = self._state, self._state.options

        def options(changes: Mapping[str, Any]) -> dict[str, Any]:
            return {**own, "start": None, "power": self.power} | (
                {"link": None, "theta": None, "power": None} if "family" in changes else {}
            )

        def quick(model: BoundFormula) -> Parts:
            fit = _maximised(model := informative(model, self._family)[0], self._family, own)
            return Parts(_result(model, own, fit, state.estimate.theta_error), "refit")

        def released() -> Parts:
            fit, theta = with_estimated_theta(state.estimate.fit)
            return Parts(_result(state.model, own, fit, theta.standard_error), "refit")

        return Refit(glm, options, quick, released if self._theta_estimated else None)

    def _shown(self) -> Mapping[str, Any]:
        own = self._state.options
        written = [f'link = "{self.link}"'] if own["link"] else []
        written += [f'variance = "{self._family.variance}"'] if self._family.variance else []
        shown = {"family": self.family + (f"({', '.join(written)})" if written else "")}
        shown |= {"theta": f"{self.theta:g}"} if own["theta"] else {}
        shown |= {"power": f"{self.power:g}"} if self.power else {}
        return shown | ({"firth": "TRUE"} if self._firth else {})

    def _sections(self, covariance: Covariance | None) -> Sequence[Section]:
        deviances = self.null_deviance, self.df_null, self.deviance, self.df_residual
        return [
            [self._dispersion_line()],
            [*summaries.deviances(*deviances), *self._foot()],
            [f"Number of Fisher Scoring iterations: {self.iterations}"],
        ]

    def _dispersion_line(self) -> str:
        value = numbers.number(self.dispersion, 7)
        return f"(Dispersion parameter for {self.family} family taken to be {value})"

    def _foot(self) -> list[str]:
        aic = "NA" if self._family.quasi else numbers.column([self.aic], 5)[0]
        lines = [*self._deleted(), f"AIC: {aic}"]
        if self.theta and (error := self._state.estimate.theta_error) is not None:
            value = numbers.number(self.theta)
            lines.append(f"Theta: {value},  Std. Error: {numbers.number(error)}")
        return lines

    def _notes(self) -> list[str]:
        firth = ["The estimates are Firth's, with the first-order bias removed."]
        return super()._notes() + (firth if self._firth else [])


class AbsorbedGeneralizedFit(GeneralizedFit, PanelFit):
    """The result of `glm` with absorbed effects."""

    def _sections(self, covariance: Covariance | None) -> Sequence[Section]:
        """A file of version 2 has no null deviance."""
        pairs = {
            "Null": (self.null_deviance, self.df_null),
            "Residual": (self.deviance, self.df_residual),
        }
        deviances = [
            f"{name} deviance: {numbers.number(value, 5)} on {df} degrees of freedom"
            for name, (value, df) in pairs.items()
            if not math.isnan(value)
        ]
        head = [*effect_lines(self._state.model.frame.groups), self._dispersion_line()]
        return [[*head, *deviances, *self._foot()], [f"Number of iterations: {self.iterations}"]]


def _start(start: Any, design: Design) -> Array | None:
    """The user's start. NaN, as an earlier fit has for an aliased column, counts as zero."""
    if start is None:
        return None
    if isinstance(start, pd.Series) and sorted(map(str, start.index)) == sorted(set(design.names)):
        start = start[list(design.names)]
    try:
        values = np.array(start, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        values = np.array([np.inf])
    if values.shape != (design.width,) or np.isinf(values).any():
        raise LmkitError(
            f"⟦start⟧ must have {counted(design.width, 'number')}, for {listing(design.names)}."
        )
    return np.nan_to_num(values)


def _troubles(estimate: Generalized, theta: Theta | None, design: Design) -> list[LmkitWarning]:
    maximum, family = estimate.maximum, estimate.likelihood.family
    found = list(effect_warnings(maximum.point.within))
    if maximum.separation:
        firth = family.name in _FIRTH_FAMILIES and not design.absorbs
        found.append(separation_warning(maximum.separation, design, firth))
    elif not maximum.converged:
        other = "another link or a simpler model"
        found.append(not_converged(maximum.iterations, estimate.control.max_iter, other))
    if pressed := estimate.on_boundary():
        found.append(boundary_warning(pressed, family))
    if theta and theta.unbounded:
        found.append(unbounded_theta_warning())
    return found


def boundary_warning(pressed: int, family: Family) -> ConvergenceWarning:
    """That the means of so many rows are at the edge of their domain."""
    return ConvergenceWarning(
        f"The maximum lies on the boundary: the mean of {counted(pressed, 'row')} is at "
        f"the edge of what the {family.name} family allows, so standard errors and tests "
        f"do not hold. The {'logit' if family.binomial else 'log'} link has no boundary."
    )


def unbounded_theta_warning() -> ConvergenceWarning:
    """That a negative binomial has become a Poisson."""
    return ConvergenceWarning(
        "theta has no finite estimate, because the counts vary no more than Poisson "
        'counts would. Use ⟦family="poisson"⟧.'
    )


def separation_warning(separation: Separation, design: Design, firth: bool) -> SeparationWarning:
    """Which terms separate the rows, and whether `firth` is a remedy."""
    columns = set(separation.columns.tolist())
    terms = [term.label for term in design.terms if columns.intersection(term.columns)]
    names = listing(design.names[column] for column in separation.columns) if columns else ""
    kind = "complete" if separation.complete else "quasi-complete"
    remedy = "Use ⟦firth=True⟧ for finite estimates" if firth else "Merge levels or drop the term"
    others = "are right" if separation.final else "may not have reached their limits"
    others = f" The other coefficients {others}." if len(columns) < design.width else ""
    return SeparationWarning(
        f"There is {kind} separation{f' by {listing(terms)}' if terms else ''}: "
        f"{counted(separation.rows, 'row')} can be predicted perfectly. So there is no finite "
        f"estimate for {names or 'some effects'}, and the values and tests shown there mean "
        f"nothing.{others} {remedy}."
    )
