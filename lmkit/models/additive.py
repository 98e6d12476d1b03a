"""gam(): a GLM whose terms may be smooths, each as wiggly as the data warrant."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from lmkit.arrays import Array
from lmkit.calls import public
from lmkit.core.covariance import Covariance
from lmkit.core.parts import Coefficients, Comparisons, Criteria, Hat, Parts, Refit
from lmkit.core.responses import check_for_family
from lmkit.core.smooths import Smooths
from lmkit.core.state import State, unsaved
from lmkit.data.fold import single_threaded_blas
from lmkit.design.binding import BoundFormula
from lmkit.design.blocks import Block, Rows
from lmkit.design.columns import Design
from lmkit.design.smooths import parametric_width, penalties_of, smooths_of
from lmkit.errors import (
    ConvergenceWarning,
    LmkitError,
    LmkitWarning,
    RankWarning,
    SeparationWarning,
    check_choice,
    check_count,
    counted,
    listing,
)
from lmkit.families.distributions import NegativeBinomial, Working
from lmkit.families.family import Family, family_called
from lmkit.families.spelling import spelt_out
from lmkit.fitting.glm.fit import on_boundary
from lmkit.fitting.glm.starting import Totals
from lmkit.fitting.newton import Control
from lmkit.fitting.smooths.fit import Additive, additive
from lmkit.fitting.smooths.freedom import df_of_smoothing, effective_df
from lmkit.formula.smooths.request import arguments_of
from lmkit.inference import smooth_checks
from lmkit.inference.coefficients import letter, wald_table
from lmkit.inference.smooths import smooth_table
from lmkit.models.fitters import fitter, gather
from lmkit.models.generalized import (
    GeneralizedEstimate,
    GeneralizedFit,
    boundary_warning,
    separation_warning,
    unbounded_theta_warning,
)
from lmkit.output import numbers, summaries
from lmkit.output.document import Grid, Prose, Section, Title, as_text
from lmkit.output.tables import ReportTable
from lmkit.streaming.smooths import additive_model

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_METHODS = ("GCV", "REML", "ML")
_MGCV_FAMILY = re.compile(r"\s*(?:mgcv::)?(nb|negbin|tw|Tweedie)\s*(?:\((.*)\))?\s*")
# On so few columns, waking BLAS's threads for each small product takes most of the time.
_NARROW = 500
# θ this many times the mean adds to the variance less than any data could show.
_UNBOUNDED_THETA = 1e4


@fitter
def gam(
    formula: str,
    data: Any,
    family: str = "gaussian",
    *,
    link: str | None = None,
    method: str = "GCV",
    select: bool = False,
    weights: Any = None,
    offset: Any = None,
    subset: Any = None,
    contrasts: Mapping[str, Any] | None = None,
    env: Mapping[str, Any] | None = None,
    missing: str = "omit",
    max_iter: int = 200,
    theta: float | None = None,
    power: float | None = None,
) -> AdditiveFit:
    """Fit a generalized additive model, as R's mgcv does.

    The formula may have the smooths `s()`, `te()` and `ti()`. `data`, `weights`, `offset`,
    `subset`, `contrasts`, `env` and `missing` are as for `glm`.

    Args:
        family: Any that glm has, such as "binomial", "poisson", "gamma" or "negative_binomial";
            or mgcv's "nb()", "negbin(3)" or "Tweedie(1.5)".
        link: Any that glm has. By default the family's usual one.
        method: How the smoothness is chosen: "GCV", which is UBRE where the dispersion is known;
            "REML"; or "ML". A negative binomial whose theta is estimated takes "REML" for "GCV".
        select: Penalise each smooth's straight part too, so that it can shrink to nothing.
        max_iter: The most steps to take in choosing the smoothness.
        theta: The negative binomial's theta. It is estimated if not given.
        power: The tweedie family's variance is the mean to this power, from 1 to 2.

    Examples:
        >>> fit = gam("acceleration ~ s(time, k = 20)", datasets.load("motorcycle"), method="REML")
        >>> fit.smooths()["edf"].round(1).to_dict()
        {'s(time)': 12.2}
    """
    options = spelt_out(_respelt(family), link=link, theta=theta, power=power)
    chosen = _family_of(options)
    method = "GCV" if method == "GCV.Cp" else method  # which is mgcv's spelling
    check_choice("method", method, _METHODS)
    if method == "GCV" and options["theta"] and re.match(r"\s*(mgcv::)?nb\b", family):
        method = "REML"  # mgcv's nb() has no GCV even if θ is given, unlike its negbin()
    check_choice("select", select, (True, False))
    check_count("max_iter", max_iter, 1)
    options |= {"method": method, "select": select, "max_iter": max_iter}
    model = additive_model(
        gather("gam", formula, data, weights, offset, subset, contrasts, env, missing)
    )
    warnings = [*check_for_family(model, chosen), *_unmatched_by(model)]
    frame = model.frame
    penalties = penalties_of(smooths_of(frame, select), frame.design.width)
    with single_threaded_blas() if frame.design.width <= _NARROW else nullcontext():
        fit = additive(frame, chosen, penalties, _method_of(options), Control(max_iter))
    warnings += _troubles(fit, options, frame.design)
    state = State(
        name="gam",
        model=model,
        options=options,
        count=fit.totals.rows,
        factor=fit.factor,
        coef=fit.factor.unshifted(fit.coef),
        shifted_coef=fit.coef,
        estimate=_estimate(fit, frame, _method_of(options)),
        warnings=tuple(warnings),
    )
    return AdditiveFit(state)._announced()


def _respelt(family: str) -> str:
    """mgcv's own families nb(), negbin() and Tweedie(), as glm would read them."""
    if not (isinstance(family, str) and (call := _MGCV_FAMILY.fullmatch(family))):
        return family
    name, arguments = call[1], call[2] or ""
    if name == "tw":
        raise LmkitError(
            "mgcv's tw() estimates the Tweedie's power, which gam cannot. Give one, as in "
            "'Tweedie(p = 1.5)'."
        )
    if name != "Tweedie":
        return f"negative_binomial({arguments})"
    arguments = re.sub(r"\bp\s*=|^\s*(?=[\d.])", "power = ", arguments)
    arguments = re.sub(r"power\(\s*0\s*\)", "log", arguments)
    return "tweedie(" + re.sub(r",(?=[^=,]+$)", ", link = ", arguments) + ")"


def _family_of(options: Mapping[str, Any]) -> Family:
    """Unlike R's glm, mgcv takes a negative binomial's dispersion as one even if θ is given."""
    family = family_called(options["family"], options["link"], options["theta"], options["power"])
    return replace(family, free_dispersion=False) if options["theta"] else family


def _estimates_theta(options: Mapping[str, Any]) -> bool:
    return _family_of(options).name == "negative_binomial" and options["theta"] is None


def _method_of(options: Mapping[str, Any]) -> str:
    return "REML" if options["method"] == "GCV" and _estimates_theta(options) else options["method"]


@dataclass(frozen=True, eq=False, kw_only=True)
class AdditiveEstimate(GeneralizedEstimate):
    """The arrays are those of the part `Smooths`.

    Attributes:
        counted_df: The degrees of freedom with what choosing the smoothness adds, for the AIC.
        likelihood_scale: The dispersion that REML or ML found.
    """

    penalty: Array
    root: Array
    edf: Array
    reference_df: Array
    dispersion: float
    counted_df: float
    likelihood_scale: float | None = None
    totals: Totals = unsaved()


def _estimate(fit: Additive, rows: Rows, method: str) -> AdditiveEstimate:
    edf, reference_df = effective_df(fit)
    df_residual, distribution = float(fit.totals.rows - edf.sum()), fit.family.distribution
    dispersion, counted_df = _dispersion(fit, rows, df_residual), edf.sum()
    if method != "GCV":
        counted_df = min(counted_df + df_of_smoothing(fit, dispersion), reference_df.sum())
    scaled = method != "GCV" and fit.family.free_dispersion
    return AdditiveEstimate(
        deviance=fit.deviance,
        converged=fit.converged,
        iterations=fit.search.steps,
        df_residual=df_residual,
        method=method,
        theta=distribution.theta if isinstance(distribution, NegativeBinomial) else None,
        penalty=fit.search.trial.mode.penalties.sum(axis=0),
        root=fit.unpenalised.r,
        edf=edf,
        reference_df=reference_df,
        dispersion=dispersion,
        counted_df=float(counted_df),
        likelihood_scale=float(np.exp(fit.search.trial.values[-1])) if scaled else None,
        totals=fit.totals,
    )


def _dispersion(fit: Additive, rows: Rows, df_residual: float) -> float:
    """Pearson's estimate with Fletcher's (2012) correction, as in mgcv."""
    family = fit.family
    if not family.free_dispersion or fit.likelihood is None:
        return fit.deviance / df_residual if family.free_dispersion else 1.0

    def summarise(block: Block) -> Array:
        outcomes, eta = family.outcomes(block.response, block.weights), block.predictor(fit.coef)
        skew = family.distribution.difference(outcomes.y, eta, family.link)  # (y - μ)V'/V
        skew *= family.distribution.variance_growth(eta, family.link) / family.link.slope(eta)
        counts = (outcomes.prior > 0) & np.isfinite(skew)
        return np.array([np.square(family.pearson(outcomes, eta)).sum(), skew.sum(where=counts)])

    squares, skew = rows.fold(summarise)
    return float(squares / df_residual / (1 + max(skew / fit.totals.rows, -0.9)))


class AdditiveFit(GeneralizedFit):
    """The result of `gam`. Its standard errors come from the Bayesian covariance."""

    _ESTIMATE = AdditiveEstimate
    _state: State[AdditiveEstimate]
    _STATISTICS = (
        *("family", "link", "method", "edf", "df_residual", "deviance", "null_deviance"),
        *("deviance_explained", "adj_r_squared", "gcv", "dispersion", "theta", "power"),
        *("loglik", "aic", "bic", "converged", "iterations"),
    )
    _LACKS = {
        "scores": "a sandwich would leave out the bias of smoothing. For groups of like rows, "
        'add s(group, bs = "re")',
    }

    @property
    def method(self) -> str:
        """How the smoothness was chosen: "GCV", "REML" or "ML"."""
        return super().method

    @property
    def edf(self) -> float:
        """The effective degrees of freedom of the whole model."""
        return float(self._state.estimate.edf.sum())

    @property
    def gcv(self) -> float:
        """The GCV score n·D/(n - edf)²; or if the dispersion is known, UBRE, (D + 2·edf)/n - 1."""
        if self._family.free_dispersion:
            return self.nobs * self.deviance / self.df_residual**2
        return (self.deviance + 2 * self.edf) / self.nobs - 1

    @property
    def dispersion(self) -> float:
        """One for counts and the binomial; else Pearson's estimate, with Fletcher's correction."""
        return self._state.estimate.dispersion

    @property
    def deviance_explained(self) -> float:
        """The share of the null deviance that the model takes away."""
        return 1 - self.deviance / self.null_deviance if self.null_deviance else math.nan

    @property
    def adj_r_squared(self) -> float:
        """One less the variance of y - μ over that of y, each on its degrees of freedom."""
        state, predictor = self._state, self._predictor()

        def summarise(block: Block) -> Array:
            outcomes = predictor.outcomes(block)
            both = np.sqrt(outcomes.prior) * [
                predictor.difference(block),
                outcomes.y - self._totals.mean,
            ]
            return np.sum([both, both**2], axis=2, where=outcomes.prior > 0)

        def compute() -> float:
            sums, squares = state.model.frame.fold(summarise)
            left, total = squares - sums**2 / self.nobs
            return float(1 - left / total * (self.nobs - 1) / self.df_residual)

        return self._from_rows("adj_r_squared", compute)

    @public
    def smooths(self) -> ReportTable:
        """Each smooth's effective degrees of freedom, and Wood's test that it is zero.

        Examples:
            >>> fit = gam("chd ~ s(age) + famhist", datasets.load("heart"), "binomial")
            >>> list(fit.smooths().columns)
            ['edf', 'ref_df', 'statistic', 'p_value']
        """
        return smooth_table(Parts(self, "smooths()"))

    @public
    def check_basis(self) -> ReportTable:
        """Whether each `k` is large enough: its df, and how alike neighbours' residuals are.

        Examples:
            >>> fit = gam("acceleration ~ s(time, k = 20)", datasets.load("motorcycle"))
            >>> fit.check_basis()["max_df"].to_dict()
            {'s(time)': 19}
        """
        return smooth_checks.basis_table(Parts(self, "check_basis()"))

    @public
    def concurvity(self) -> ReportTable:
        """How much of each smooth the other terms could make, from 0 to 1.

        Examples:
            >>> fit = gam("chd ~ s(adiposity) + s(obesity)", datasets.load("heart"), "binomial")
            >>> fit.concurvity()["worst"].round(1).tolist()
            [0.6, 0.6]
        """
        return smooth_checks.concurvity(Parts(self, "concurvity()"))

    @public
    def plot_smooths(
        self, terms: Any = None, *, level: float = 0.95, residuals: bool = True, ax: Any = None
    ) -> Figure:
        """Draw each smooth with its band, its rows and their partial residuals.

        A surface is drawn as contours, and a random effect as its levels in order.

        Args:
            terms: The name of a smooth, as `smooths()` gives it, or a list. By default, all.
            level: The confidence of the bands.
            residuals: Whether to draw the partial residuals.
            ax: The matplotlib Axes to draw on, one for each smooth.

        Examples:
            >>> fit = gam("acceleration ~ s(time, k = 20)", datasets.load("motorcycle"))
            >>> fit.plot_smooths().savefig("smooths.png")
        """
        from lmkit.plots.smooths import plot_smooths

        return plot_smooths(Parts(self, "plot_smooths()"), terms, level, residuals, ax)

    @property
    def _theta_estimated(self) -> bool:
        return _estimates_theta(self._state.options)

    @property
    def _totals(self) -> Totals:
        return self._state.estimate.totals

    @property
    def _family(self) -> Family:
        return replace(super()._family, free_dispersion=False) if self.theta else super()._family

    @property
    def _parametric(self) -> int:
        return parametric_width(self._state.model.frame.design)

    def _smooths(self) -> Smooths:
        state, estimate = self._state, self._state.estimate
        terms = state.cache.get(
            "smooths", lambda: smooths_of(state.model.frame, state.options["select"])
        )
        arrays = estimate.penalty, estimate.root, estimate.edf, estimate.reference_df
        return Smooths(terms, *arrays, self._pearson)

    def _aliased(self) -> list[str]:
        """A smooth loses in silence what an earlier one has too, as s(x, z) does after s(x)."""
        return [self._names[at] for at in self._state.factor.dropped if at < self._parametric]

    def _coefficients(self) -> Coefficients:
        df = self._df()
        return replace(super()._coefficients(), wald_df=df, profile=None, tabled=self._parametric)

    def _hat(self) -> Hat:
        """The influence matrix X(X'WX + S)⁻¹X'W, at the smoothing parameters that were chosen."""
        return replace(super()._hat(), trace=self.edf)

    def _working(self, block: Block) -> Working:
        predictor = self._predictor()
        return self._family.working(predictor.outcomes(block), predictor.eta(block))

    def _criteria(self) -> Criteria:
        estimate, family = self._state.estimate, self._family
        parameters = estimate.counted_df + family.distribution.scaled + self._theta_estimated
        return replace(super()._criteria(), parameters=parameters, rows=self.nobs)

    def _loglik(self, scale: float | None = None) -> float:
        """mgcv gives R's formulas its own φ, and the inverse Gaussian's takes D/φ to be Σw."""
        if self.family not in ("gamma", "inverse_gaussian"):
            return super()._loglik()
        scale = self._state.estimate.likelihood_scale or self.dispersion
        assumed = (self.deviance / scale - self._totals.weight) / 2 if scale else 0.0
        return super()._loglik(scale) + assumed * (self.family == "inverse_gaussian")

    def _comparisons(self) -> Comparisons:
        def submodels(design: Design) -> None:
            raise LmkitError(
                "Leaving a term out of a gam changes how smooth the others are. Test a smooth with "
                "smooths(), other terms with test(), or two fits with anova(small, large)."
            )

        estimate = self._state.estimate
        spent = float(estimate.reference_df.sum() + estimate.counted_df - self.edf)
        fit = spent, self.nobs - spent, self.deviance, self.dispersion, self._family.free_dispersion
        note = "The tests are approximate, as the smoothness was chosen from the same rows."
        return Comparisons(submodels, "deviance", *fit, notes=(note,))

    def _refit(self) -> Refit:
        def options(changes: Mapping[str, Any]) -> dict[str, Any]:
            of_family = dict.fromkeys(("link", "theta", "power") if "family" in changes else ())
            return {**self._state.options, **of_family}

        return Refit(gam, options)

    def _keep_statistics(self) -> None:
        super()._keep_statistics()
        smooth_checks.residual_patterns(Parts(self, "check_basis()"))

    def _warnings(self) -> list[LmkitWarning]:
        sound = self.converged and not self._exact()
        small = smooth_checks.small_bases(Parts(self, "check_basis()")) if sound else []
        found, held = super()._warnings(), self._held_by_smooths()
        if held:
            if held == self._aliased():
                found = [each for each in found if not isinstance(each, RankWarning)]
            one = len(held) == 1
            its, it = ("its coefficient is", "it") if one else ("their coefficients are", "them")
            found.append(
                RankWarning(
                    f"The smooths already hold {listing(held)}, as s(x) holds the line in x, so "
                    f"{its} NaN. Leave {it} out of the formula, which fits the same curves."
                )
            )
        return [*found, *small]

    def _held_by_smooths(self) -> list[str]:
        """The parametric columns that are aliased with the help of a smooth."""
        factor, first = self._state.factor, self._parametric
        shares = abs(factor.null_space()) * factor.column_lengths[:, None]
        helped = shares[first:].sum(axis=0) > 1e-6 * shares.sum(axis=0)
        return [self._names[at] for at in factor.dropped[helped] if at < first]

    def _shown(self) -> Mapping[str, Any]:
        select = {"select": "TRUE"} if self._state.options["select"] else {}
        return {**super()._shown(), "method": self.method, **select}

    def _tables(self) -> Callable[[Covariance], Sequence[Section]]:
        def tables(covariance: Covariance) -> Sequence[Section]:
            table = wald_table(Parts(self, "summary()"), covariance)
            aliased, title = table["estimate"].isna().to_numpy(), "Parametric coefficients:"
            parametric = summaries.coefficients(table, aliased, letter(self._df()), title)
            return summaries.with_one_legend([parametric, *self._smooth_section()])

        return tables

    def _smooth_section(self) -> list[Section]:
        if not len(table := self.smooths()):
            return []
        p_values = table.pop("p_value").to_numpy()
        cells = [[f"{value:.3f}" for value in table[name]] for name in table]
        rows = list(map(list, zip(table.index, *cells, numbers.p_values(p_values))))
        statistic = "F" if self._family.free_dispersion else "Chi.sq"
        grid = summaries.starred(["", "edf", "Ref.df", statistic, "p-value"], rows, p_values)
        return [[Title("Approximate significance of smooth terms:"), *grid]]

    def _sections(self, covariance: Covariance | None) -> Sequence[Section]:
        name, show = "GCV" if self._family.free_dispersion else "UBRE", numbers.number
        score = f"{name} = {show(self.gcv, 5)}  " * (self.method == "GCV")
        lines = [
            f"R-sq.(adj) = {show(self.adj_r_squared, 3)}   "
            f"Deviance explained = {show(100 * self.deviance_explained, 3)}%",
            f"{score}Scale est. = {show(self.dispersion, 5)}  n = {self.nobs}",
            *self._foot(),
        ]
        return [lines + ([f"Theta: {show(self.theta)}"] if self.theta else [])]

    def __repr__(self) -> str:
        edf = self._state.estimate.edf
        rows = [[s.label, f"{edf[s.columns].sum():.2f}"] for s in self._smooths().terms]
        grid = Grid(["", "edf"], [*rows, ["total", f"{self.edf:.2f}"]], "lr")
        return as_text([[Prose(self._call(), 4)], [grid]])


def _unmatched_by(model: BoundFormula) -> list[LmkitWarning]:
    """Centred curves cannot differ in level, so a factor needs a term that lets them."""
    design, smooths = model.frame.design, smooths_of(model.frame, False)
    plain = [term for term in design.terms if not term.variables[0].smooth]
    nodes = [v.node for term in plain if all(term.codings) for v in term.variables]
    nodes += [node for s in smooths if s.basis.random for node in arguments_of(s.node)[0]]
    present, warnings = {name for node in nodes for name in node.names}, {}
    for smooth in smooths:
        by = arguments_of(smooth.node)[1]
        if by and smooth.level is not None and not smooth.basis.random and {*by.names} - present:
            warnings[by.text] = LmkitWarning(
                f"In '{smooth.node.text}' each level's curve is centred on zero, so the levels are "
                f"forced to share a mean. Add '{by.text}' to the formula as a term of its own."
            )
    return list(warnings.values())


def _troubles(fit: Additive, options: Mapping[str, Any], design: Design) -> list[LmkitWarning]:
    family, maximum, warnings = fit.family, fit.maximum, list[LmkitWarning]()
    if maximum and maximum.separation:
        warnings.append(separation_warning(maximum.separation, design, firth=False))
    elif lost := fit.rows_run_away():
        warnings.append(
            SeparationWarning(
                f"The smooths predict {counted(lost, 'row')} all but perfectly. Only the penalty "
                "keeps the curves finite there, so their heights, bands and tests mean little. "
                "Lower k, or leave out the range in which the response never varies."
            )
        )
    if not (fit.converged or (maximum and maximum.separation)):
        steps = fit.search.steps
        more = "Raise ⟦max_iter⟧, or try" if steps >= options["max_iter"] else "Try"
        other = '⟦method="REML"⟧, ' * (_method_of(options) == "GCV")
        warnings.append(
            ConvergenceWarning(
                f"The choice of smoothness did not converge in {counted(steps, 'step')}, so the "
                f"curves and tests are not final. {more} {other}a lower k or fewer terms."
            )
        )
    if fit.likelihood and maximum and (pressed := on_boundary(fit.likelihood, maximum)):
        warnings.append(boundary_warning(pressed, family))
    theta = getattr(family.distribution, "theta", 0.0) * _estimates_theta(options)
    if theta > _UNBOUNDED_THETA * max(1.0, fit.totals.mean):
        warnings.append(unbounded_theta_warning())
    return warnings
