"""lasso(): the minimum of half the mean deviance plus λΣ[α|β| + ½(1 - α)β²] (Zou and Hastie)."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from lmkit.arrays import Array
from lmkit.calls import public
from lmkit.core import classes
from lmkit.core.covariance import Covariance
from lmkit.core.parts import Classes, Panels, Parts, Refit, Residuals
from lmkit.core.predictor import Predictor
from lmkit.core.responses import check_for_family
from lmkit.core.state import Cache, State
from lmkit.data.fold import single_threaded_blas
from lmkit.design.binding import BoundFormula
from lmkit.design.blocks import Block
from lmkit.design.columns import Design
from lmkit.errors import (
    ConvergenceWarning,
    DataError,
    FormulaError,
    LmkitError,
    LmkitWarning,
    RankWarning,
    check_choice,
    listing,
    suggestion,
    warn,
)
from lmkit.evaluation.folds import Folds, folds_of
from lmkit.evaluation.tuning import RULES, Curve, Splits, check_sizes, require_two_folds
from lmkit.families.family import Family, family_called
from lmkit.fitting.penalized import elastic_net
from lmkit.fitting.penalized.elastic_glm import GeneralizedNet
from lmkit.fitting.penalized.elastic_net import GaussianNet, Penalty, Point, Solution
from lmkit.fitting.penalized.samples import Standardized
from lmkit.formula.terms import expand
from lmkit.inference import prediction
from lmkit.limits import check_matrix
from lmkit.models import tuned
from lmkit.models.fitters import fitter, gather
from lmkit.models.regression import RegressionFit
from lmkit.output.document import Prose, Section
from lmkit.output.numbers import number
from lmkit.streaming.survey import model_of

FAMILIES = ("gaussian", "binomial", "poisson")
_NO_ERRORS = (
    "the same rows chose the columns and the penalty shrinks them, so the usual standard errors "
    "and p-values would be wrong. Judge it by cross_validate(), or test the kept terms on new rows"
)


@fitter
def lasso(
    formula: str,
    data: Any,
    *,
    weights: Any = None,
    offset: Any = None,
    subset: Any = None,
    contrasts: Mapping[str, Any] | None = None,
    env: Mapping[str, Any] | None = None,
    missing: str = "omit",
    penalty: Any = "cv",
    mixing: float = 1.0,
    family: str = "gaussian",
    standardize: bool = True,
    unpenalized: str | Sequence[str] | None = None,
    relax: bool = False,
    folds: Any = 10,
    rule: str = "min",
    seed: int | None = 0,
) -> LassoFit:
    """Fit the lasso or the elastic net, with glmnet's objective and scaling.

    The arguments up to `missing` are those of `lm`.

    Args:
        penalty: glmnet's lambda: a number, a grid of them to cross-validate, or "cv" to
            cross-validate glmnet's own grid.
        mixing: glmnet's alpha, from 1 for the lasso to 0 for ridge regression.
        family: "gaussian", "binomial" or "poisson".
        standardize: Penalise the coefficients of columns scaled to a variance of one. They are
            reported on the columns' own scales either way.
        unpenalized: Terms to keep whole and unshrunk, such as "age + sex", or a list of terms or
            of coefficients' names.
        relax: Refit the columns that the penalty keeps, without it.
        folds: A count of random folds, "loo", or a label for each row.
        rule: "min" takes the penalty with the least error, and "1se" the largest whose error is
            within a standard error of that.
        seed: Fixes the random folds.

    Examples:
        >>> data = {"x": [-1, -1, 1, 1], "z": [-1, 1, -1, 1], "y": [0, 1, 6, 7]}
        >>> lasso("y ~ x + z", data, penalty=1).coef.round(2).to_dict()
        {'(Intercept)': 3.5, 'x': 2.0, 'z': 0.0}
    """
    check_choice("family", family, FAMILIES)
    if not isinstance(mixing, numbers.Real) or not 0 <= float(mixing) <= 1:
        raise LmkitError(f"⟦mixing⟧ must be a number from 0 to 1, not {mixing!r}.")
    tuned.check_switches(standardize=standardize, relax=relax)
    options = {"penalty": _penalties(penalty), "mixing": float(mixing), "family": family}
    options |= {"standardize": standardize, "unpenalized": _listed(unpenalized), "relax": relax}
    options |= tuned.tuning_options(folds, rule, seed)
    inputs = gather("lasso", formula, data, weights, offset, subset, contrasts, env, missing)
    if inputs.source is not None and family != "gaussian":
        raise DataError(
            f"A {family} lasso needs all the rows in memory; only the Gaussian one streams. Pass a "
            "table or a sample of the rows."
        )
    model = model_of(inputs)
    said = check_for_family(model, family_called(family))
    with single_threaded_blas():  # its threads only slow the many small factorizations
        return LassoFit(_fitted(model, options, folds, said))._announced()


def _penalties(penalty: Any) -> str | float | list[float]:
    if isinstance(penalty, str):
        check_choice("penalty", penalty, ("cv",))
        return penalty
    falling = np.unique(tuned.penalty_grid(penalty, "penalty", "cv"))[::-1].tolist()
    return falling if np.ndim(penalty) else falling[0]


def _penalty_meant(state: State[LassoEstimate], penalty: Any) -> float:
    """A number, or the choice of a rule, which glmnet writes as "lambda.min"."""
    if isinstance(penalty, str):
        check_choice("penalty", rule := penalty.removeprefix("lambda."), RULES)
        if (curve := tuned.curve_of(state)) is None:
            raise LmkitError(
                f"The fit was not cross-validated, so it has no {rule!r}. Give ⟦penalty⟧ a number."
            )
        return float(state.estimate.penalties[curve.chosen(rule)])
    real = isinstance(penalty, numbers.Real) and not isinstance(penalty, bool)
    if not (real and float(penalty) >= 0):
        raise LmkitError(
            f'⟦penalty⟧ must be one number of zero or more, "min" or "1se", not {penalty!r:.60}.'
        )
    return float(penalty)


def _listed(terms: Any) -> list[str]:
    listed = [] if terms is None else [terms] if np.ndim(terms) == 0 else list(terms)
    if not all(isinstance(term, str) for term in listed):
        raise LmkitError(f'⟦unpenalized⟧ must name terms, as "a + b" does, not {terms!r:.60}.')
    return listed


def _factors(design: Design, unpenalized: Sequence[str]) -> Array:
    """Each column's penalty factor. As in glmnet they average one, the intercept aside."""
    factors, terms = np.ones(design.width), {term.members: term for term in design.terms}
    factors[: int(design.intercept)] = 0.0
    for text in unpenalized:
        if text in design.names:
            factors[design.names.index(text)] = 0.0
            continue
        named = expand(f"~ {text}", ())
        for label, term in zip(named.labels, named.terms):
            if (found := terms.get(frozenset(named.variables[at].text for at in term))) is None:
                hint = suggestion(label, (each.label for each in design.terms))
                raise FormulaError(
                    f"⟦unpenalized⟧ names '{label}', which is not a term of the model."
                    + (hint or " Add it to the formula.")
                )
            factors[found.columns] = 0.0
    return factors * (design.width - design.intercept) / (factors.sum() or 1.0)


class _Problem:
    """The solver for a model's rows, and the cross-validation of its path."""

    def __init__(self, model: BoundFormula, options: Mapping[str, Any], folds: Any) -> None:
        frame, family = model.frame, family_called(options["family"])
        factors = _factors(frame.design, options["unpenalized"])
        self.penalty = Penalty(factors, options["mixing"], options["standardize"])
        self.net: GaussianNet | GeneralizedNet
        self.dealt: Folds | None = None
        self.solved = True
        if family.name == "gaussian":
            self.splits = splits = Splits(frame, folds, options["seed"])
            self.net, self.dealt = GaussianNet(splits.whole, self.penalty), splits.dealt
            self.origin, self.weight, self.folds = splits.origin, splits.weight, splits.count
            self.count, self.spread = frame.weighting().counted, splits.whole.spread
            return

        def read(block: Block) -> list[tuple[Array, ...]]:
            outcomes = family.outcomes(block.response, block.weights)
            offset = np.zeros(block.count) if block.offset is None else block.offset
            y = np.where(outcomes.prior > 0, outcomes.y, 0.0)
            return [(block.matrix().T, y, outcomes.prior, offset)]

        check_matrix(frame.count, frame.design.width, 4, "The lasso of a GLM")
        check_sizes(frame)
        xt, y, prior, offset = (np.concatenate(p, axis=-1) for p in zip(*frame.fold(read, True)))
        if folds is not None:
            strata = (y > 0.5).astype(np.int16) if family.binomial else None
            self.dealt = folds_of(frame, folds, options["seed"], strata)
            require_two_folds(np.bincount(self.dealt.own, prior))
        kind = frame.shift, frame.design.intercept, family.binomial
        own = self.dealt.own if self.dealt else None
        self.net = GeneralizedNet(xt, y, prior, offset, *kind, self.penalty, own)
        self.origin, self.weight, self.folds = 0.0, float(prior.sum()), len(self.net.fits) - 1
        self.count, self.spread = int(np.count_nonzero(prior)), self.net.spread

    def curve(self, grid: Array, points: Sequence[Point]) -> Curve:
        """The held-out deviance at each penalty."""
        if isinstance(net := self.net, GeneralizedNet):
            coef = np.array([point.coef[1:] for point in points])
            held = (net.held_out(fold, coef[:, fold]) for fold in range(self.folds))
            return Curve.of(held, len(net.y) < 3 * self.folds)

        def path(problem: Standardized) -> Array:
            found = list(GaussianNet(problem, self.penalty).path(grid))
            if not all(point.solved for point in found):
                self.solved = False
            return np.array([point.coef[0] for point in found])

        return self.splits.curve(path)


def _fitted(
    model: BoundFormula, options: Mapping[str, Any], folds: Any, said: list[LmkitWarning]
) -> State:
    asked, design = options["penalty"], model.frame.design
    given = isinstance(asked, float)
    problem = _Problem(model, options, None if given else folds)
    net, points, explained = problem.net, [], []
    if asked == "cv":
        grid = elastic_net.default_grid(net.top, problem.count, design.width - design.intercept)
    else:
        grid = elastic_net.approach(net.top, asked) if given else np.array(asked)
    for point in net.path(grid):
        points.append(point)
        explained.append(point.explained)
        if asked == "cv" and elastic_net.exhausted(explained, options["family"]):
            break
    grid = grid[: len(points)]
    curve = None if given else problem.curve(grid, points)
    at = curve.chosen(options["rule"]) if curve else len(grid) - 1
    path = np.array([point.coef[0] for point in points])
    solution = net.solution(grid[at], path[at], False)
    path[at] = solution.coef
    if options["relax"]:
        solution = net.solution(grid[at], solution.coef, True)
    estimate = LassoEstimate(
        penalty=float(grid[at]),
        penalties=grid,
        path=tuned.unshifted(model.frame.shift, path, problem.origin),
        spread=problem.spread,
        **tuned.curve_fields(curve, problem.folds),
        **_measures(solution, problem.weight, points[at].solved),
    )
    said = [*said, *_troubles(solution, estimate.converged, design, options)]
    if estimate.converged and curve and not (problem.solved and all(p.solved for p in points)):
        said.append(
            ConvergenceWarning(
                "Some fits along the path or in the folds did not meet the optimality conditions, "
                "so the cross-validated errors may be off. Leave the smallest ⟦penalty⟧ out."
            )
        )
    estimates = problem.count, solution.coef, problem.origin
    return tuned.tuned_state(
        "lasso", model, options, *estimates, estimate, net.constant, problem.dealt, said
    )


def _measures(solution: Solution, weight: float, solved: bool) -> dict[str, Any]:
    return {
        "deviance": solution.deviance * weight,
        "null_deviance": solution.null_deviance * weight,
        "converged": bool(solution.solved and solved),
        "violation": solution.violation,
        "rounding_error": solution.error,
        "method": "active set",
    }


def _troubles(
    solution: Solution, converged: bool, design: Design, options: Mapping[str, Any]
) -> list[LmkitWarning]:
    if not converged:
        cause = "Some columns may be nearly collinear"
        if options["family"] != "gaussian":
            cause = "Columns with little or no penalty may predict some outcomes perfectly"
        return [
            ConvergenceWarning(
                "The fit did not settle at a point that meets the optimality conditions, so its "
                f"coefficients cannot be trusted. {cause}. Raise ⟦penalty⟧, or penalise every term."
            )
        ]
    if not len(solution.tied):
        return []
    return [
        RankWarning(
            f"The solution is not unique: {listing(design.names[at] for at in solution.tied)} "
            "could take over from kept columns at no cost, as a duplicate can, and got zero. Drop "
            "such columns, or share the coefficient among them with ⟦mixing=0.9⟧ and a penalty."
        )
    ]


@dataclass(frozen=True, eq=False, kw_only=True)
class LassoEstimate(tuned.TunedEstimate):
    """The penalty among those of the path, each column's spread, and how well it is solved."""

    converged: bool
    penalty: float
    penalties: Array
    spread: Array
    null_deviance: float
    violation: float


class LassoFit(RegressionFit):
    """The result of `lasso`. A column that was dropped has a coefficient of exactly zero."""

    _ESTIMATE = LassoEstimate
    _state: State[LassoEstimate]
    _STATISTICS = ("family", "penalty", "mixing", "rank", "deviance", "null_deviance", "converged")
    _LACKS = {"coefficients": _NO_ERRORS, "scores": _NO_ERRORS, "comparisons": _NO_ERRORS}

    @property
    def penalty(self) -> float:
        """The penalty λ that was given or chosen."""
        return self._state.estimate.penalty

    @property
    def mixing(self) -> float:
        """The lasso's share α of the penalty."""
        return self._state.options["mixing"]

    @property
    def family(self) -> str:
        """The name of the family."""
        return self._state.options["family"]

    @property
    def null_deviance(self) -> float:
        """The deviance of the model with only the intercept, if there is one, and the offset."""
        return self._state.estimate.null_deviance

    @property
    def rank(self) -> int:
        """The number of coefficients that are not zero, counting any intercept."""
        first = int(self._state.model.frame.design.intercept)
        return first + int(np.count_nonzero(self._state.coef[first:]))

    @property
    def df_residual(self) -> int:
        """The rows less `rank`, which is unbiased for the lasso (Zou, Hastie and Tibshirani)."""
        return max(self.nobs - self.rank, 0)

    @property
    def kept(self) -> list[str]:
        """The terms that have a coefficient other than zero."""
        terms = self._state.model.frame.design.terms
        return [term.label for term in terms if self._state.coef[term.columns].any()]

    @public
    def path(self) -> pd.DataFrame:
        """A row for each penalty, largest first: the coefficients, `cv_error` and `cv_std_error`.

        If the penalty was one number, these are the halvings that led to it, with NaN errors.

        Examples:
            >>> path = lasso("y ~ .", datasets.load("cement"), penalty=[1, 20]).path()
            >>> path.index.tolist(), list(path.columns[-2:])
            ([20.0, 1.0], ['cv_error', 'cv_std_error'])
        """
        penalties = pd.Index(self._state.estimate.penalties, name="penalty", copy=True)
        return tuned.path_table(self._state, penalties)

    @public
    def relax(self) -> LassoFit:
        """Refit the kept columns without the penalty. The others stay at zero.

        Examples:
            >>> data = {"x": [-1, -1, 1, 1], "z": [-1, 1, -1, 1], "y": [0, 1, 6, 7]}
            >>> lasso("y ~ x + z", data, penalty=1).relax().coef.round(2).to_dict()
            {'(Intercept)': 3.5, 'x': 3.0, 'z': 0.0}
        """
        state, frame = self._state, self._state.model.frame
        frame.require_rows()
        frame.verify()
        options = {**state.options, "relax": True}
        problem = _Problem(state.model, options, None)
        found = problem.net.solution(self.penalty, state.shifted_coef, True)
        estimate = replace(state.estimate, **_measures(found, problem.weight, self.converged))
        troubles = _troubles(found, estimate.converged, frame.design, options)
        said = {str(warning): warning for warning in (*state.warnings, *troubles)}
        relaxed = replace(
            state,
            options=options,
            coef=tuned.unshifted(frame.shift, found.coef[None], problem.origin)[0],
            shifted_coef=found.coef,
            origin=problem.origin,
            estimate=estimate,
            warnings=tuple(said.values()),
            cache=Cache(),
        )
        return LassoFit(relaxed)._announced()

    @public
    def predict(
        self,
        new: Any = None,
        *,
        penalty: float | str | None = None,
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
        """Predict at the fit's own penalty, or at another. The other options are any model's.

        Args:
            penalty: A number, or the cross-validation's "min" or "1se". The lasso is solved at
                that very penalty, which needs the rows.

        Examples:
            >>> data = {"x": [-1, -1, 1, 1], "z": [-1, 1, -1, 1], "y": [0, 1, 6, 7]}
            >>> lasso("y ~ x + z", data, penalty=1).predict(penalty=2).round(2).tolist()
            [2.5, 2.5, 4.5, 4.5]
        """
        fit = self if penalty is None else self._at(_penalty_meant(self._state, penalty))
        asked = type, interval, level, se, self._choice(vcov, cluster, lags, bool(interval or se))
        return prediction.predict(
            Parts(fit, "predict()"), new, *asked, weights=weights, offset=offset
        )

    def _at(self, penalty: float) -> LassoFit:
        """The same model at a penalty."""
        state = self._state
        if penalty == self.penalty:
            return self
        if not state.model.frame.readable:
            raise DataError(
                f"To solve the lasso at another ⟦penalty⟧ than its own, {number(self.penalty)}, "
                "takes the rows, and this model has none. Refit at that penalty, and save that."
            )
        state.model.frame.verify()
        with single_threaded_blas():
            solved = _fitted(state.model, {**state.options, "penalty": penalty}, None, [])
        warn(*solved.warnings)
        return LassoFit(solved)

    @property
    def _family(self) -> Family | None:
        return None if self.family == "gaussian" else family_called(self.family)

    def _df(self) -> float:
        """No scale is estimated."""
        return math.inf

    def _predictor(self) -> Predictor:
        return Predictor(self._state.shifted_coef, self._state.origin, self._family)

    def _row_residuals(self, block: Block) -> Array:
        own = self._predictor()
        if own.family is None:
            return own.difference(block)
        deviance = own.family.working(own.outcomes(block), own.eta(block)).deviance
        return np.copysign(np.sqrt(np.maximum(deviance, 0.0)), own.difference(block))

    def _residuals(self) -> Residuals:
        """The penalty leaves residuals even with as many coefficients as rows."""
        found = replace(super()._residuals(), df=max(self.df_residual, 1))
        if self._family:
            return replace(found, scaled=self._row_residuals, title="Deviance Residuals:")
        return found

    def _classes(self) -> Classes:
        return classes.of_regression(self._state, self._predictor())

    def _refit(self) -> Refit:
        return tuned.refit_of(self._state)

    def _panels(self) -> Panels:
        """The path is the fit's own, so these need no rows."""
        from lmkit.output.figures import estimates

        estimate, first = self._state.estimate, int(self._state.model.frame.design.intercept)
        grid, curve = estimate.penalties, tuned.curve_of(self._state)
        coef, scale = estimate.path[:, first:], "Coefficient"
        if self._state.options["standardize"]:
            coef, scale = coef * estimate.spread[first:], "Coefficient × its column's spread"
        names = self._names[first:].tolist()
        own = {
            "path": lambda ax, new: estimates.lasso_path(ax, grid, coef, names, self.penalty, scale)
        }
        if curve:
            marks = {rule: curve.chosen(rule) for rule in RULES}
            errors = curve.error, curve.std_error, marks, self._loss
            own["cv"] = lambda ax, new: estimates.cv_curve(ax, grid, *errors, penalties=True)
        return Panels(own, list(own))

    @property
    def _loss(self) -> str:
        return "deviance" if self._family else "squared error"

    def _shown(self) -> Mapping[str, Any]:
        options = dict(self._state.options)
        options["unpenalized"] = " + ".join(options["unpenalized"])
        usual = {"family": "gaussian", "mixing": 1, "standardize": True, "unpenalized": ""}
        changed = {k: options[k] for k, v in (usual | {"relax": False}).items() if options[k] != v}
        return {"penalty": number(self.penalty), **changed}

    def _sections(self, covariance: Covariance | None) -> Sequence[Section]:
        design, kept = self._state.model.frame.design, self.kept
        columns = f"{self.rank - design.intercept:,} of {design.width - design.intercept:,}"
        terms = listing(kept, 30).replace("'", "")
        relaxed = ", and then refitted without it" if self._state.options["relax"] else ""
        explained = f"{1 - self.deviance / self.null_deviance:.1%}" if self.null_deviance else "NaN"
        grid = self._state.estimate.penalties
        return [
            [
                Prose(f"Terms kept ({columns} columns): {terms}", 2),
                f"Penalty: {number(self.penalty)}{relaxed}",
                f"Deviance: {number(self.deviance)},  explained: {explained}",
                *self._deleted(),
            ],
            tuned.choice_lines(self._state, "penalty", grid, self._loss),
        ]

    def _notes(self) -> list[str]:
        return [*super()._notes(), f"There are no p-values: {_NO_ERRORS}."]
