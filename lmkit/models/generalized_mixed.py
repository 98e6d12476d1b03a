"""glmer(): a generalized linear model whose linear predictor has normal random effects."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from lmkit.arrays import Array
from lmkit.core import classes, rows
from lmkit.core.parts import (
    Classes,
    Coefficients,
    Comparisons,
    Criteria,
    Hat,
    Parts,
    Refit,
    Residuals,
)
from lmkit.core.predictor import Predictor
from lmkit.core.responses import check_for_family
from lmkit.core.state import State
from lmkit.data.fold import between_folds
from lmkit.design.binding import BoundFormula
from lmkit.design.blocks import Block
from lmkit.design.columns import Design
from lmkit.design.random_columns import random_columns
from lmkit.design.random_terms import RANDOM
from lmkit.design.study import Study
from lmkit.errors import (
    ConvergenceWarning,
    LmkitError,
    LmkitWarning,
    OptionError,
    SeparationWarning,
    check_between,
    check_count,
    listing,
)
from lmkit.families.distributions import NegativeBinomial
from lmkit.families.family import Family, family_called
from lmkit.families.spelling import spelt_out
from lmkit.fitting.glm.fit import CHOLESKY_ERROR, Generalized, generalized
from lmkit.fitting.least_squares.backends import Backend
from lmkit.fitting.mixed.checks import check_size
from lmkit.fitting.mixed.generalized_fit import Directions, MixedRows, factor_of
from lmkit.fitting.mixed.laplace import Modes
from lmkit.fitting.mixed.profiles import Summit
from lmkit.fitting.newton import Control
from lmkit.inference import submodels
from lmkit.models.fitters import fitter, gather
from lmkit.models.generalized import separation_warning
from lmkit.models.likelihood import control_of
from lmkit.models.mixed import MixedEstimate, MixedFit
from lmkit.output import numbers, summaries
from lmkit.output.document import Section
from lmkit.streaming.survey import model_of

_FAMILIES = ("binomial", "poisson", "negative_binomial", "gamma")
_MOST_NODES = 100
# The variance of the latent error that each link implies.
_LATENT = {"logit": math.pi**2 / 3, "probit": 1.0, "cloglog": math.pi**2 / 6}


@fitter
def glmer(
    formula: str,
    data: Any,
    family: str,
    *,
    link: str | None = None,
    quadrature: int = 1,
    weights: Any = None,
    offset: Any = None,
    subset: Any = None,
    contrasts: Mapping[str, Any] | None = None,
    env: Mapping[str, Any] | None = None,
    missing: str = "omit",
    panel: Sequence[str] | None = None,
    theta: float | None = None,
    max_iter: int = Control.max_iter,
    tol: float = Control.tol,
) -> GeneralizedMixedFit:
    """Fit a generalized linear mixed model by maximum likelihood.

    `formula`, `max_iter` and `tol` are as for `lmer`. The response, `link`, `weights`, `offset`,
    `subset`, `contrasts`, `env`, `missing` and `panel` are as for `glm`.

    Args:
        data: A table, which must fit in memory.
        family: "binomial", "poisson", "negative_binomial" or "gamma".
        quadrature: The number of adaptive Gauss-Hermite nodes, for a model with one random effect
            in each group. One node is Laplace's approximation.
        theta: The negative binomial's theta. It is estimated if not given.

    Examples:
        >>> sleep = datasets.load("sleep")
        >>> fit = glmer("I(reaction > 300) ~ days + (1 | subject)", sleep, "binomial")
        >>> fit.coef.round(1).to_dict()
        {'(Intercept)': -3.2, 'days': 0.6}
    """
    options = spelt_out(family, link=link, theta=theta, power=None)
    chosen = family_called(
        options["family"], options["link"], options["theta"], options.pop("power")
    )
    if chosen.name not in _FAMILIES:
        raise LmkitError(
            f"glmer has the families {listing(_FAMILIES)}, and not '{chosen.name}'. For a normal "
            "response use lmer, and for overdispersion add a random effect for each row."
        )
    check_count("quadrature", quadrature, 1)
    check_between("quadrature", quadrature, 0, _MOST_NODES + 1)
    check_count("max_iter", max_iter, 1)
    check_between("tol", tol, 0, 1)
    inputs = gather(
        "glmer",
        formula,
        data,
        weights,
        offset,
        subset,
        contrasts,
        env,
        missing,
        RANDOM,
        study=Study(panel=panel),
    )
    options |= {"quadrature": quadrature, "max_iter": max_iter, "tol": tol}
    return GeneralizedMixedFit._fitted(model_of(inputs), options)._announced()


@dataclass(frozen=True, eq=False, kw_only=True)
class GeneralizedMixedEstimate(MixedEstimate):
    """Also any θ, and whether the fixed part is separated."""

    theta: float | None = None
    separated: bool = False


def _family_of(options: Mapping[str, Any]) -> Family:
    return family_called(options["family"], options["link"], options["theta"])


def _started(model: BoundFormula, options: Mapping[str, Any]) -> tuple[Generalized, MixedRows]:
    """The GLM of the fixed part, and the rows."""
    frame, family, (groupings, components) = model.frame, _family_of(options), random_columns(model)
    if options["quadrature"] > 1 and sum(len(each.names) for each in groupings) > 1:
        raise OptionError(
            "⟦quadrature⟧ above 1 is for one random effect in each group, as in (1 | g). Leave it "
            "out for Laplace's approximation."
        )
    check_size(groupings, frame.design.width)
    start = generalized(frame, family, Backend(error=CHOLESKY_ERROR), Control(tol=1e-2))
    coef, nodes = start.maximum.coef, options["quadrature"]
    return start, MixedRows.of(frame, groupings, components, family, coef, nodes)


class GeneralizedMixedFit(MixedFit):
    """The result of `glmer`."""

    _ESTIMATE = GeneralizedMixedEstimate
    _STATISTICS = (
        *("family", "link", "rank", "df_residual", "sigma", "theta", "loglik", "aic", "bic"),
        *("singular", "converged", "iterations"),
    )
    _state: State[GeneralizedMixedEstimate]

    @classmethod
    def _fitted(cls, model: BoundFormula, options: Mapping[str, Any]) -> Self:
        warnings = check_for_family(model, _family_of(options))
        with between_folds(model.frame.count, model.frame.design.width):
            start, mixed = _started(model, options)
            structure, separated = start.structure, bool(start.maximum.separation)
            free, runaway = Directions.of(structure, start.maximum.point.factor, separated)
            criterion, optimum = mixed.fitted(start.maximum.coef, free, control_of(options))
            chart, here, curvature = optimum.chart, optimum.evaluation, optimum.curvature
            modes = criterion.modes(here.natural)
            assert modes is not None
            # The Hessian in all the parameters; or where that fails, with the variances as known.
            root = here.coefficient_root()
            if curvature and optimum.converged and not curvature.flat.size:
                root = chart.directions @ curvature.root[len(chart.values) - free.shape[1] :]
            factor = factor_of(np.hstack([free @ root, runaway]), structure)
            products = criterion.products(modes, factor.inverse.T @ mixed.block.view().T)
        shifted = start.maximum.coef + free @ here.natural[len(here.natural) - free.shape[1] :]
        law = modes.law
        warnings += _troubles(model, start, mixed, modes)
        estimate = GeneralizedMixedEstimate(
            **MixedEstimate.fields_of(optimum),
            deviance=float(law.family.working(law.outcomes, modes.eta).deviance.sum()),
            sigma=math.sqrt(law.dispersion) if law.base.distribution.scaled else None,
            method="Laplace" if mixed.nodes == 1 else "quadrature",
            rounding_error=structure.error,
            products=products,
            theta=getattr(law.family.distribution, "theta", None),
            separated=separated,
        )
        state = State(
            name="glmer",
            model=model,
            options=options,
            count=mixed.block.count,
            factor=factor,
            coef=factor.unshifted(shifted),
            shifted_coef=shifted,
            estimate=estimate,
            warnings=tuple(warnings),
        )
        return cls(state)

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
        """Xβ plus the offset and the modes of the random effects."""
        return rows.series(Parts(self, "linear_predictor"), "linear_predictor")

    @property
    def theta(self) -> float | None:
        """The negative binomial's θ, in the variance μ + μ²/θ. Other families have None."""
        return self._state.estimate.theta

    @property
    def dispersion(self) -> float:
        """The gamma's squared coefficient of variation, and for other families one."""
        return (self._state.estimate.sigma or 1.0) ** 2

    @property
    def df_residual(self) -> int:
        """As in lme4, the rows less all the parameters."""
        return self.nobs - int(self._criteria().parameters)

    @property
    def _family(self) -> Family:
        family = _family_of(self._state.options)
        return replace(family, distribution=NegativeBinomial(self.theta)) if self.theta else family

    @property
    def _theta_estimated(self) -> bool:
        return bool(self.theta and not self._state.options["theta"])

    def _start(self) -> tuple[Generalized, MixedRows]:
        self._state.model.frame.require_rows()
        self._state.model.frame.verify()
        return _started(self._state.model, self._state.options)

    def _summit(self) -> Summit:
        state, (start, mixed) = self._state, self._start()
        free = Directions.of(
            start.structure, start.maximum.point.factor, state.estimate.separated
        ).free
        values = (
            [math.sqrt(mixed.law.unit / self.theta)] if self.theta else [math.log(self.dispersion)]
        )
        natural: list[Any] = [
            *map(np.ravel, state.estimate.roots),
            values[: mixed.law.parameters],
            np.zeros(free.shape[1]),
        ]
        criterion = mixed.criterion(state.shifted_coef, free)
        chart = mixed.covariances.chart(np.concatenate(natural), snap=True)
        here = criterion.at(chart.start)
        assert here is not None
        # A coefficient that has run away has no profile.
        root, separation = state.factor.unshifted(free), start.maximum.separation
        root[separation.columns if separation else []] = 0.0
        chart = chart.whitening(here.coefficient_root())
        return Summit(criterion, chart, here.deviance, state.coef, root, relative=False)

    def _without_random(self) -> float:
        start, mixed = self._start()
        bare = replace(
            mixed, covariances=replace(mixed.covariances, components=(), inflations=np.ones(0))
        )
        return self._least(start, bare, start.structure.kept)[1]

    def _least(
        self, start: Generalized, mixed: MixedRows, columns: Array
    ) -> tuple[int, float, bool]:
        """The rank and -2 log L with only some fixed columns, and whether that converged."""
        fixed = start.submodel(columns)
        structure = start.structure.within(columns, self._state.model.frame.design.intercept)
        free = Directions.of(structure, fixed.point.factor, bool(fixed.separation)).free
        optimum = mixed.fitted(fixed.coef, free, control_of(self._state.options))[1]
        return structure.rank, optimum.evaluation.deviance, optimum.converged

    def _residual_variance(self) -> float:
        """Table 1 of Nakagawa, Johnson and Schielzeth (2017), by the lognormal approximation."""
        family, frame = self._family, self._state.model.frame
        if family.binomial and self.link in _LATENT:

            def trials(block: Block) -> Array:
                y, _, given = family.outcomes(block.response, block.weights)
                counts = Parts(self, "icc").prior(block) if given is None else given
                return np.array([counts @ (block.prior > 0), y @ (1 - y) + (given is not None)])

            # Weights on responses of 0 and 1 count rows, and otherwise trials.
            total, shares = frame.fold(trials)
            return _LATENT[self.link] * (self.nobs / total if shares else 1.0)
        if family.binomial or self.link != "log":
            raise Parts(self, "icc or R²").refusal(
                f"under the {self.link} link, a {self.family} row has no one variance on that scale"
            )
        if self.family == "gamma":
            return math.log1p(self.dispersion)
        # The typical count is that of the model with only an intercept.
        bare = frame.with_design(Design(True, ()))
        null = Parts(
            self._fitted(replace(self._state.model, frame=bare), self._state.options), "icc"
        )
        fixed = null.for_groups("none").predictor

        def summarise(block: Block) -> Array:
            return (block.prior > 0) @ np.array(
                [fixed.eta(block), null.random.variances(block).sum(axis=0)]
            ).T

        eta, variance = bare.fold(summarise) / self.nobs
        return math.log1p(math.exp(-eta - variance / 2) + 1 / (self.theta or math.inf))

    def _scale(self) -> float:
        return 1.0

    def _df(self) -> float:
        return math.inf

    def _coefficients(self) -> Coefficients:
        return replace(super()._coefficients(), title="Fixed effects", profile=self._profile)

    def _predictor(self) -> Predictor:
        def noise(block: Block, level: float) -> Array:
            raise LmkitError(
                f"A {self.family} model has no prediction interval. Use "
                '⟦interval="confidence"⟧ for the mean, or ⟦simulate()⟧ for new responses.'
            )

        return replace(super()._predictor(), family=self._family, noise=noise)

    def _row_residuals(self, block: Block) -> Array:
        return self._predictor().deviance_residuals(block)

    def _pearson(self, block: Block) -> Array:
        predictor = self._predictor()
        return self._family.pearson(predictor.outcomes(block), predictor.eta(block))

    def _residuals(self) -> Residuals:
        df, unit = self.nobs - self.rank, math.sqrt(self.dispersion)
        return Residuals(
            self._row_residuals, self._pearson, "Scaled residuals:", df, False, unit=unit
        )

    def _leverages(self) -> Hat:
        predictor, family = self._predictor(), self._family

        def weights(block: Block) -> Array:
            return family.working(predictor.outcomes(block), predictor.eta(block)).information

        def diagonal(block: Block) -> Array:
            curvature = family.curvature(predictor.outcomes(block), predictor.eta(block))
            return (curvature * self._unexplained(block) / self.dispersion).clip(0, 1)

        return Hat(
            weights, self.deviance, math.sqrt(self.dispersion), self._pearson, True, diagonal
        )

    def _classes(self) -> Classes:
        return classes.of_regression(self._state, self._predictor())

    def _criteria(self) -> Criteria:
        given = f", theta = {self.theta}" if self._state.options["theta"] else ""
        # A glm's likelihood is not maximised over the dispersion, so the two cannot be compared.
        given += ", with its dispersion by maximum likelihood" * self._family.distribution.scaled
        return Criteria(
            self._state.estimate.criterion / -2,
            self._parameters + self._family.distribution.scaled + self._theta_estimated,
            self.nobs,
            f"{self.family}({self.link}{given})",
            self.theta if self._theta_estimated else None,
            f"poisson({self.link})" * self._theta_estimated,
        )

    def _comparisons(self) -> Comparisons:
        state, others = self._state, self._criteria().parameters - self.rank

        def submodel(columns: Array) -> tuple[int, float, bool]:
            return self._least(*state.cache.get("start", self._start), columns)

        return Comparisons(
            submodels.by_refitting(state, submodel, self.rank, state.estimate.criterion),
            "deviance",
            self.rank,
            self.df_residual,
            state.estimate.criterion,
            criterion=lambda deviance, rank, penalty: deviance + penalty * (rank + others),
            least=-math.inf,
            usual_type=3,
        )

    def _refit(self) -> Refit:
        def options(changes: Mapping[str, Any]) -> dict[str, Any]:
            return {**self._state.options} | (
                {"link": None, "theta": None} if "family" in changes else {}
            )

        return replace(super()._refit(), options=options)

    def _shown(self) -> Mapping[str, Any]:
        options = self._state.options
        shown = {"family": self.family + (f'(link = "{self.link}")' if options["link"] else "")}
        shown |= {"theta": f"{self.theta:g}"} if options["theta"] else {}
        return shown | ({"quadrature": options["quadrature"]} if options["quadrature"] > 1 else {})

    def _opening(self) -> Callable[[bool], Sequence[Section]]:
        return lambda adjusted: self._heading()

    def _heading(self) -> Sequence[Section]:
        nodes = self._state.options["quadrature"]
        method = f"adaptive quadrature with {nodes} nodes" if nodes > 1 else "Laplace approximation"
        theta = f", theta = {numbers.number(self.theta)}" if self.theta else ""
        lines = [
            f"Generalized linear mixed model fit by maximum likelihood ({method})",
            f"Family: {self.family} ({self.link}){theta}",
        ]
        return [[*lines, summaries.criteria(self.aic, self.bic, self.loglik, self.df_residual)]]


def _troubles(
    model: BoundFormula, start: Generalized, mixed: MixedRows, modes: Modes
) -> Iterator[LmkitWarning]:
    law = modes.law
    if separation := start.maximum.separation:
        yield separation_warning(replace(separation, final=False), model.frame.design, firth=False)
    elif law.base.binomial:
        sides = law.base.escapes(law.outcomes.y)
        pairs = zip(model.frame.random.terms, mixed.z.codes)
        alike = [
            g.label for g, at in pairs if (abs(np.bincount(at, sides)) == np.bincount(at)).all()
        ]
        misses = abs(law.outcomes.y - law.base.link.inverse(modes.eta))
        if alike:
            yield SeparationWarning(
                f"There is separation by {listing(alike)}: within each group the responses are all "
                "alike. So the variance has no finite estimate or cannot be told from the link's "
                "own, and the values shown mean nothing. Leave the term out, and keep one row for "
                "each group."
            )
        elif sides.all() and misses.max() < 0.5 and np.median(misses) < 0.01:
            yield SeparationWarning(
                "There is separation within the groups: the fixed and the random effects together "
                "predict every row perfectly. So the estimates have no finite size, and the values "
                "and tests shown mean nothing. Drop the term that decides the response."
            )
    theta = getattr(law.family.distribution, "theta", 0.0)
    if law.parameters and theta > 1e6 * max(1.0, start.totals.mean):
        yield ConvergenceWarning(
            "theta has no finite estimate, because within the groups the counts vary no more than "
            'Poisson counts would. Use ⟦family="poisson"⟧.'
        )
