"""The parts of a fitted model. A model that supplies a part gets every verb that needs it.

part          the verbs that need it
predictor     predict, curves, margins
residuals     residuals, diagnostic plots
coefficients  coef_table, confint, test
scores        vcov= and cluster=
squares       r_squared, f_test
instruments   instrument_tests, warnings of weakness
hat           diagnostics, HC3, CR2, tests of residuals
leverages     diagnostics of a mixed model: a hat that serves only the influence of rows
random        variance_components, random_effects, simulate
criteria      aic, bic, step
comparisons   anova, drop1, step
refit         update, cross_validate
classes       classify, confusion, roc
smooths       smooths, check_basis, concurvity, plot_smooths
panels        plot
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NamedTuple, Protocol

import numpy as np
import pandas as pd

from lmkit.arrays import Array, ignore_float_errors, lengths
from lmkit.core.covariance import Covariance
from lmkit.core.predictor import Predictor
from lmkit.core.random_effects import RandomEffects
from lmkit.core.smooths import Smooths
from lmkit.core.state import Cache, State
from lmkit.design.binding import BoundFormula
from lmkit.design.blocks import Block
from lmkit.design.columns import Design
from lmkit.design.frame import Frame
from lmkit.errors import DataError, LmkitError, LmkitWarning, UnavailableError
from lmkit.fitting.absorbed.within import Within
from lmkit.fitting.least_squares.held_out import Omission
from lmkit.fitting.least_squares.subsets import Submodels
from lmkit.fitting.least_squares.two_stages import TwoStages
from lmkit.formula.values import Matrix
from lmkit.output.document import Section


@dataclass(frozen=True, eq=False)
class Coefficients:
    """Named estimates and their covariance. There may be several for each column of the design.

    Attributes:
        values: With zero for the aliased.
        df: The degrees of freedom of the covariance's scale, which are infinite if it is known.
        wald_df: Those that R's packages give Wald tests, Wald intervals and sandwiches.
        profile: Gives the profile-likelihood limits at a level, or None if Wald's are as good. Its
            second argument says whether the user asked for them by name.
        columns: Each one's column of the first design, or -1, unless they are those in order.
        terms: The places of the coefficients of each term, under its part's prefix.
        prefixes: For each design after a bar, what the names of its coefficients start with.
        unlogged: The places of those that are not on a link's scale, as a precision is not.
        tabled: How many of them tables show, if the rest are a smooth's and mean nothing singly.
    """

    names: pd.Index
    values: Array
    covariance: Covariance
    df: float
    wald_df: float
    title: str = "Coefficients"
    profile: Callable[[float, bool], Array | None] | None = None
    columns: Array | None = None
    terms: Mapping[str, Array] = field(default_factory=dict)
    prefixes: Mapping[str, str] = field(default_factory=dict)
    unlogged: Sequence[int] = ()
    tabled: int | None = None

    def of(self, columns: Sequence[int]) -> Array:
        """The places of the coefficients of some columns."""
        owners = np.arange(len(self.names)) if self.columns is None else self.columns
        return np.flatnonzero(np.isin(owners, columns))


@dataclass(frozen=True, eq=False)
class Residuals:
    """A regression's residuals, which for a GLM are the deviance residuals.

    Attributes:
        scaled: Gives them weighted to have one variance, as the summary shows them under `title`.
        exact: Whether they are only rounding error.
        scale: Their typical size and its name, if the model estimates one.
        robust_weights: Gives the weight that each row's residual earns it.
        tau: The quantile that was fitted.
        unit: What the summary divides them by.
    """

    values: Callable[[Block], Array]
    scaled: Callable[[Block], Array]
    title: str
    df: float
    exact: bool
    scale: tuple[float, str] | None = None
    robust_weights: Callable[[Block], Array] | None = None
    tau: float | None = None
    unit: float = 1.0


@dataclass(frozen=True, eq=False)
class Scores:
    """The estimating equations Σ x·score = 0, from which sandwich covariances follow.

    Attributes:
        values: Gives each row's score for η; with several linear predictors, a row for each.
        whitening: For each of those, takes shifted rows to the coordinates of the covariance's
            root, with the inverse of the equations' derivative applied.
        columns: Gives x, which is the shifted model matrix less what any absorbed effects explain,
            or its fit to any instruments.
    """

    values: Callable[[Block], Array]
    whitening: Sequence[Array]
    columns: Callable[[Block], Array] = field(default=Block.view)


@dataclass(frozen=True, eq=False)
class Squares:
    """The lengths of a least-squares fit, less any mean, and of its residuals, with their df.

    Attributes:
        explained: By the slopes, beyond any absorbed effects.
        total: That of the response less any mean, unless the other two make it up.
        within: That of what any absorbed effects leave of it.
    """

    explained: float
    residual: float
    slopes: int
    df: float
    total: float | None = None
    within: float = math.nan

    @ignore_float_errors
    def shares(self) -> Array:
        """The explained and the residual share of the variation."""
        if self.total is not None:
            return np.array([1, 0]) + np.array([-1, 1]) * np.divide(self.residual, self.total) ** 2
        parts = np.array([self.explained, self.residual])
        return np.square(parts / lengths(parts))


class Instruments(NamedTuple):
    """The columns that are instrumented, and the tests. A saved model lacks the `stages`."""

    endogenous: list[str]
    tests: dict[str, list[float]]
    stages: TwoStages


@dataclass(frozen=True, eq=False)
class Hat:
    """The weighted least-squares problem that a fit solves, whose hat matrix gives influence.

    Attributes:
        weights: Gives the working weights. Without a family it gives None if all are one.
        pearson: Gives the Pearson residuals, if they are not the scaled residuals.
        fixed_scale: Whether deleting a row leaves the scale of the residuals as it is.
        diagonal: Gives the leverages of a fit that is linear in the response but no projection.
        trace: That of the hat matrix, if a penalty makes it no projection.
    """

    weights: Callable[[Block], Any]
    deviance: float
    scale: float
    pearson: Callable[[Block], Array] | None = None
    fixed_scale: bool = False
    diagonal: Callable[[Block], Array] | None = None
    trace: float | None = None


@dataclass(frozen=True, eq=False)
class Criteria:
    """The log-likelihood, and what information criteria and likelihood-ratio tests need of it.

    Attributes:
        rows: The n of the BIC.
        likelihood: The same for any two fits whose deviances can be compared, and else empty.
        theta: A θ that was estimated, under which deviances have an origin of their own.
        limit: The likelihood that this one becomes as that θ grows without bound.
        restricted: Whether it is REML's, which compares only fits with the same fixed columns.
        null: Gives the log-likelihood with no terms, if the model knows a better way than a refit.
    """

    loglik: float
    parameters: float
    rows: float
    likelihood: str = ""
    theta: float | None = None
    limit: str = ""
    restricted: bool = False
    null: Callable[[], float] | None = None

    def penalised(self, penalty: float) -> float:
        """-2 log L + penalty × parameters: the AIC for a penalty of 2, and the BIC for log n."""
        return -2 * self.loglik + penalty * self.parameters


class LaterTerm(NamedTuple):
    """A term after a bar. Its columns are numbered on from the end of the first design's."""

    label: str
    members: frozenset[str]
    columns: range


@dataclass(frozen=True, eq=False)
class Comparisons:
    """The fits of submodels, from which terms are tested.

    Attributes:
        submodels: Gives those of the fitted design, or of one that differs in its contrasts. None
            says that such a design must be fitted first.
        kind: What is compared: sums of "squares", "deviance", or "wald" statistics.
        rank: The number of coefficients that were estimated, which a penalty makes fractional.
        f_test: Whether the dispersion is estimated, so that tests are F and not chi-squared.
        criterion: Gives the information criterion of models with these deviances and ranks under
            a penalty, as R's drop1 and step reckon it.
        scored: As `submodels`, but what they gain is Rao's score statistic.
        later: The terms of the formula's later parts, which submodels may lack too.
        least: The lowest that a deviance can be. -2 log L has no lowest.
        usual_type: That of the analysis of terms, unless the user chooses.
        plain_factor: Gives R of the unweighted columns, if each term is tested as a linear
            hypothesis with degrees of freedom of its own, and not by submodels.
    """

    submodels: Callable[[Design], Submodels | None]
    kind: str
    rank: Any
    df_residual: float
    deviance: float = math.nan
    dispersion: float = 1.0
    f_test: bool = False
    criterion: Callable[[Array, Array, float], Array] | None = None
    null_deviance: Callable[[], float] | None = None
    notes: tuple[str, ...] = ()
    scored: Callable[[Design], Submodels | None] | None = None
    later: Sequence[LaterTerm] = ()
    least: float = 0.0
    usual_type: int = 1
    plain_factor: Callable[[], Array] | None = None


@dataclass(frozen=True, eq=False)
class Refit:
    """The same model on other rows or terms.

    Attributes:
        options: Gives the fitter's own arguments for a fit with these changes.
        quick: Fits another bound formula with no warnings, and with any θ held.
        released: Gives such a fit with θ estimated afresh.
        omission: Gives the corrections for leaving rows out, where they equal a refit.
        unrestricted: Gives the fit by maximum likelihood, for one by REML.
    """

    fitter: Callable[..., Any]
    options: Callable[[Mapping[str, Any]], dict[str, Any]]
    quick: Callable[[BoundFormula], Parts] | None = None
    released: Callable[[], Parts] | None = None
    omission: Callable[[], Omission | None] | None = None
    unrestricted: Callable[[], Parts] | None = None


@dataclass(frozen=True, eq=False)
class Classes:
    """The classes that a model predicts. Each function gives a column for each class.

    Attributes:
        actual: Gives each row's weight in each class.
        scores: Gives what the classes are ranked by. Its second argument asks that equal rows get
            equal scores, which is slower; and likewise for `log_probabilities`.
        chosen: Gives the position of each row's class, under a threshold if there are two.
        threshold: The usual one, if there are two.
    """

    labels: tuple[Any, ...]
    actual: Callable[[Block], Array]
    scores: Callable[[Block, bool], Array]
    log_probabilities: Callable[[Block, bool], Array]
    chosen: Callable[[Block, float | None], Array]
    threshold: float | None = None


class Panels(NamedTuple):
    """A model's own panels, as functions of an Axes and any new rows; and the usual ones."""

    own: Mapping[str, Callable[[Any, Any], None]]
    usual: Sequence[str] = ()


# For each part, why a model that lacks it cannot have the verbs that need it.
_REASONS = {
    "predictor": "its scores for the classes have no standard errors. Use multinom",
    "residuals": "it predicts classes, and has no one residual for each row",
    "coefficients": "it has no coefficients with a covariance",
    "scores": "it has no smooth estimating equations to make a sandwich of",
    "squares": "it does not part a sum of squares into the explained and the residual",
    "instruments": "it has no instruments",
    "hat": "that needs the hat matrix of least squares, as lm and glm have it",
    "leverages": "its fit is not linear in the response",
    "random": "it has no random effects. Fit those by lmer or glmer",
    "criteria": "it does not maximise a likelihood",
    "comparisons": "it has no test between submodels",
    "classes": "its fit does not estimate the chance of a class. Use glm, multinom or lda",
    "refit": "it does not keep its rows",
    "smooths": "it has no smooths. Use gam",
    "panels": "it has no panels of its own",
}
NAMES = (
    *_REASONS,
    "aliased",
    "estimates",
    "call",
    "statistics",
    "warnings",
    "cautions",
    "notes",
    "opening",
    "layout",
    "tables",
)


class Parts:
    """A fit as the verbs see it. Each part is built when first read, and one it lacks refuses.

    Attributes:
        aliased: The names of the columns that have no coefficient.
        estimates: The coefficients, with NaN for the aliased. They need no covariance.
        statistics: The numbers that describe the fit as a whole.
        warnings: What is said when the model is fitted.
        cautions: What must be said under any table of tests, and `notes` under a summary.
        opening: Gives any sections before a summary's residuals, for Kenward and Roger's or not.
        layout: Gives the model's own sections of a summary, under a covariance.
        leverages: A `Hat` that serves only the influence of rows, in a model that lacks `hat`.
        tables: Gives its tables of coefficients, if a regression has one for each part.
        regression: Whether the response is numbers, and not classes.
        least_squares: Whether the fit is the orthogonal projection of its rows, as that of `lm` is.
    """

    predictor: Predictor
    residuals: Residuals
    coefficients: Coefficients
    scores: Scores
    squares: Squares
    instruments: Instruments
    hat: Hat
    leverages: Hat
    random: RandomEffects
    criteria: Criteria
    comparisons: Comparisons
    classes: Classes
    refit: Refit
    smooths: Smooths
    panels: Panels
    aliased: list[str]
    estimates: Array
    call: str
    statistics: dict[str, Any]
    warnings: list[LmkitWarning]
    cautions: list[str]
    notes: list[str]
    opening: Callable[[bool], Sequence[Section]]
    layout: Callable[[Covariance | None], Sequence[Section]]
    tables: Callable[[Covariance], Sequence[Section]]

    def __init__(self, fit: HasParts, verb: str) -> None:
        self._fit, self.verb = fit, verb
        self.state: State = fit._state
        self.model, self.cache = self.state.model, self.state.cache
        self.frame: Frame = self.model.frame
        self.regression, self.least_squares = fit._regression, fit._least_squares

    def has(self, part: str) -> bool:
        """Whether the model supplies a part."""
        return part not in self._fit._lacks() and hasattr(type(self._fit), f"_{part}")

    def refusal(self, reason: str) -> UnavailableError:
        """The error for a verb that this model cannot have."""
        kind = (
            f"{self.state.name} with absorbed effects" if self.state.absorbed else self.state.name
        )
        return UnavailableError(f"A fit by {kind} has no {self.verb}: {reason}.")

    def require(self, part: str) -> None:
        """Refuse, before any work, if the model lacks a part."""
        if not self.has(part):
            raise self.refusal(self.reason(part))

    def reason(self, part: str) -> str:
        """Why the model lacks a part."""
        return self._fit._lacks().get(part) or _REASONS[part]

    def fit_of(self, state: State) -> Any:
        """The result of this kind that has another state."""
        return type(self._fit)(state)

    def for_groups(self, use: Literal["fitted", "any", "new", "none"]) -> Parts:
        """The same fit, predicting for these groups, as `Groups.use` says. Most fits have none."""
        if not self.frame.random or use == self.frame.random.use:
            return self
        frame = replace(self.frame, random=replace(self.frame.random, use=use))
        model, cache = replace(self.model, frame=frame), Cache(self.cache.statistics)
        return Parts(self.fit_of(replace(self.state, model=model, cache=cache)), self.verb)

    @property
    def comparable(self) -> Parts:
        """The fit whose likelihood can be set beside that of other fixed columns."""
        restricted = self.has("refit") and self.refit.unrestricted
        return Parts(restricted()._fit, self.verb) if restricted else self

    @property
    def influence_hat(self) -> Hat:
        """Whichever of `hat` and `leverages` the model has."""
        return self.leverages if self.has("leverages") else self.hat

    @property
    def has_influence(self) -> bool:
        """Whether it has either."""
        return self.has("hat") or self.has("leverages")

    @property
    def members(self) -> dict[str, Parts]:
        """The fits that an ensemble is made of, by their titles."""
        members = {title: Parts(fit, self.verb) for title, fit in self._fit._members().items()}
        for member in members.values():
            member.weights_count_rows = self.weights_count_rows
        return members

    @property
    def streamed(self) -> bool:
        """Whether the rows are not in memory."""
        return self.model.inputs.source is not None

    @cached_property
    def weights_count_rows(self) -> bool:
        """Whether the fit has weights, and a weight of w stands for w equal rows.

        Every verb must then give what it gives for the table written out in full. A result says so
        by `_weights_count_rows`. Other weights are precisions or trials, and a row is one unit.
        """
        declared = getattr(self._fit, "_weights_count_rows", False)
        declared = declared and not isinstance(self.model.outcome, Matrix)  # whose rows are trials
        return declared and self.frame.roles.weights is not None

    @property
    def later(self) -> Mapping[str, str]:
        """The designs that predict from terms after a bar, each with its coefficients' prefix."""
        return self.coefficients.prefixes if len(self.frame.predicting) > 1 else {}

    def keep(self) -> None:
        """Compute the statistics that need the rows, which a saved model will not have."""
        self._fit._keep_statistics()

    def columns(self, block: Block) -> Array:
        """The shifted model matrix, less what any absorbed effects explain. Do not change it."""
        return self.within.columns(block) if self.state.absorbed else block.view()

    @property
    def within(self) -> Within:
        """What the absorbed groups explain of the columns."""
        assert self.state.absorbed
        if self.state.absorbed.within is None:
            raise DataError(
                f"With absorbed effects, {self.verb} needs to know how the groups are linked, and "
                "the saved model does not say. Refit from the rows."
            )
        return self.state.absorbed.within

    def prior(self, block: Block) -> Array:
        """The prior weights, which for a response of counts include the trials."""
        if self.regression:
            return self.predictor.outcomes(block).prior
        return block.prior * block.response.sum(axis=1) if block.response.ndim == 2 else block.prior

    if not TYPE_CHECKING:

        def __getattr__(self, part: str) -> Any:
            if part not in NAMES:
                return object.__getattribute__(self, part)
            self.require(part)
            setattr(self, part, built := getattr(self._fit, f"_{part}")())
            return built

    def __reduce__(self) -> tuple[Any, ...]:
        return Parts, (self._fit, self.verb)


class HasParts(Protocol):
    """What a result is to the verbs: a state, and a method `_NAME` that builds each part it has."""

    # Parts that the model lacks, whatever it inherits, with its own reasons.
    _LACKS: ClassVar[dict[str, str]]
    _regression: ClassVar[bool]
    _least_squares: ClassVar[bool]
    _state: State[Any]

    def __init__(self, state: State) -> None: ...

    def _lacks(self) -> Mapping[str, str]: ...

    def _members(self) -> Mapping[str, HasParts]: ...

    def _keep_statistics(self) -> None: ...


def has_part(result: type[HasParts], part: str) -> bool:
    """Whether the results of a class supply a part."""
    return part not in result._LACKS and hasattr(result, f"_{part}")


def parts_of(fit: Any, verb: str) -> Parts:
    """The parts of what a user passed to a function. A model from `rls` is taken as it stands."""
    if isinstance(fit, Parts):
        return Parts(fit._fit, verb)
    fit = fit._current() if hasattr(type(fit), "_current") else fit
    if not isinstance(getattr(fit, "_state", None), State):
        raise LmkitError(
            f"{verb} takes a fitted model, such as lm(formula, data), not {fit!r:.60}."
            + f" For a list of them, write {verb[:-1]}*fits)." * isinstance(fit, list | tuple)
        )
    return Parts(fit, verb)
