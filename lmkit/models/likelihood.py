"""What follows from the maximum of a likelihood in several linear predictors."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from lmkit.arrays import EPSILON, Array, lengths
from lmkit.core.covariance import Covariance
from lmkit.core.parts import Coefficients, Comparisons, Criteria, LaterTerm, Parts, Refit, Scores
from lmkit.core.predictor import Predictor
from lmkit.core.state import Estimate, State, unsaved
from lmkit.design.binding import BoundFormula
from lmkit.design.blocks import MEAN, Block
from lmkit.errors import LmkitWarning, SeparationWarning, listing, not_converged
from lmkit.fitting.least_squares.subsets import Change
from lmkit.fitting.newton import Control, Likelihood, Maximum, Objective, maximise
from lmkit.inference import submodels, tails
from lmkit.inference.profile import NewtonProfile, profile_intervals, require_maximum
from lmkit.linalg.factor import SmallFactor
from lmkit.models.base import Fit
from lmkit.output import numbers


@dataclass(frozen=True, eq=False, kw_only=True)
class MaximumEstimate(Estimate):
    """Where Newton's method ended, with the covariance's root for plain and shifted columns."""

    deviance: float
    root: Array
    shifted_root: Array
    likelihood: Any = unsaved()
    maximum: Maximum = unsaved()


def maximised(
    likelihood: Likelihood,
    options: Mapping[str, Any],
    error: float,
    reported: Objective | None = None,
) -> tuple[Array, Array, dict[str, Any]]:
    """The shifted and the plain coefficients, and the fields of a `MaximumEstimate`.

    `error` is that of the factors. Information that is not positive gives no standard errors.
    Those come from the `reported` likelihood, if it has another information.
    """
    maximum = maximise(likelihood, likelihood.start(), control_of(options))
    (shifted, plain), point = likelihood.bases(), maximum.point
    final = (reported and reported.at(maximum.values)) or point
    root = final.root if point.concave and final.concave else final.root * np.nan
    fields = {
        "deviance": point.deviance,
        "converged": maximum.converged,
        "iterations": maximum.iterations,
        "rounding_error": error if maximum.runaway else max(error, EPSILON * point.condition),
        "root": plain @ root,
        "shifted_root": shifted @ root,
        "likelihood": likelihood,
        "maximum": maximum,
    }
    return shifted @ maximum.values, plain @ maximum.values, fields


def control_of(options: Mapping[str, Any]) -> Control:
    """When a fitter with these options stops."""
    return Control(options.get("max_iter", Control.max_iter), options.get("tol", Control.tol))


class LikelihoodFit(Fit):
    """A model that was fitted by `maximised`, and whose weights count rows.

    A subclass gives its `_predictor`, and the methods here that have no body.
    """

    _STATISTICS: ClassVar[tuple[str, ...]] = (
        *("rank", "deviance", "null_deviance", "loglik", "aic", "bic", "converged", "iterations"),
    )
    # Whether `confint` profiles unless it is told otherwise.
    _PROFILES: ClassVar[bool] = False
    _weights_count_rows = True
    _state: State[MaximumEstimate]
    _predictor: Callable[[], Predictor]

    @classmethod
    def _fitted(cls, name: str, model: BoundFormula, options: Mapping[str, Any]) -> Self:
        """Fit a bound formula, without warning."""
        raise NotImplementedError

    def _likelihood(self, factors: Mapping[str, SmallFactor]) -> Likelihood:
        """That of the fit's rows, with the columns of each design that its factor keeps."""
        raise NotImplementedError

    def _labelled(self) -> tuple[pd.Index, Array]:
        """The names and the values of the coefficients."""
        raise NotImplementedError

    def _row_scores(self, block: Block) -> Array:
        """The weighted score of each row, with a row for each linear predictor."""
        raise NotImplementedError

    @property
    def _weight(self) -> float:
        """How many rows the weights stand for."""
        raise NotImplementedError

    @property
    def null_deviance(self) -> float:
        """The deviance with only any intercept and offset in each part of the formula."""
        columns = np.arange(int(self._state.model.frame.design.intercept))
        return self._from_rows("null_deviance", lambda: self._submodel(columns)[1])

    @property
    def _parameters(self) -> int:
        return self._state.estimate.root.shape[-1]

    def _with_troubles(self, finding: str, remedy: str) -> Self:
        """Warn if there is no maximum: what the `finding` of a separation is, and its remedy."""
        maximum, found = self._state.estimate.maximum, list[LmkitWarning]()
        if maximum.runaway:
            own, infinite = self._coefficients(), self._infinite()
            design = self._state.model.frame.design
            terms = [term.label for term in design.terms if infinite[own.of(term.columns)].any()]
            found.append(
                SeparationWarning(
                    f"There is separation{f' by {listing(terms)}' if terms else ''}: {finding}. So "
                    f"there is no finite estimate for {listing(own.names[infinite], 6)}, and the "
                    f"values and tests shown there mean nothing. {remedy}"
                )
            )
        elif not maximum.converged:
            found.append(
                not_converged(maximum.iterations, control_of(self._state.options).max_iter)
            )
        return type(self)(replace(self._state, warnings=(*self._state.warnings, *found)))

    def _cautions(self) -> list[str]:
        found = super()._cautions()
        if self._state.model.frame.roles.weights and self._weight <= self._parameters:
            found.append(
                f"The weights count rows, and sum to only {self._weight:.3g}, so the errors are "
                "far too large. Scale the weights to sum to the number of rows."
            )
        return found

    def _infinite(self) -> Array:
        """Which coefficients have no finite estimate."""
        own = self._state.estimate
        basis = own.likelihood.bases()[1]
        loose = own.maximum.runaway.loose if own.maximum.runaway else basis.T[:, :0]
        return lengths(basis @ loose, axis=1) > 1e-6 * lengths(basis, axis=1)

    def _coefficients(self) -> Coefficients:
        state, (names, values) = self._state, self._labelled()
        predictor = self._predictor()
        size = len(predictor.coef)  # which has any constant linear predictor too
        columns, aliased = np.full(size, -1), np.zeros(size, bool)
        for each in predictor.linears:
            places = np.arange(size)[each.places]
            aliased[places[state.factor_of(each.design).dropped]] = True
            first = each.design in (MEAN, *state.model.tied)
            columns[places] = np.arange(len(places)) if first else -1
        root, shifted = (
            each.reshape(size, self._parameters)
            for each in (state.estimate.root, state.estimate.shifted_root)
        )
        covariance = Covariance(root[: len(names)], shifted, 1.0, np.flatnonzero(aliased))
        tests = math.inf, math.inf, self._title(), self._profile
        return Coefficients(names, values, covariance, *tests, columns[: len(names)])

    def _title(self) -> str:
        return "Coefficients"

    def _profile(self, level: float, named: bool) -> Array | None:
        if not (named or self._PROFILES):
            return None
        state, own = self._state, self._coefficients()

        def profile(at: int) -> NewtonProfile | None:
            likelihood, maximum = state.estimate.likelihood, state.estimate.maximum
            require_maximum(bool(maximum.converged or maximum.runaway))
            gradient, control = likelihood.bases()[1][at], control_of(state.options)
            infinite = self._infinite()[at]
            return None if infinite else NewtonProfile(likelihood, maximum.point, gradient, control)

        estimated = np.delete(np.arange(len(own.names)), own.covariance.aliased)
        reach = tails.critical_value(level, math.inf)
        return profile_intervals(state, list(own.names), estimated, profile, reach)

    def _scores(self) -> Scores:
        """The columns are those of every design, side by side."""
        predictor, designs = self._predictor(), self._state.model.frame.predicting
        widths = [len(design.shift) for design in designs.values()]
        starts = dict(zip(designs, np.cumsum([0, *widths])))
        roots = predictor.whitening(self._coefficients().covariance.shifted_root)
        whitening = [
            np.pad(root, ((first := starts[each.design], sum(widths) - first - len(root)), (0, 0)))
            for each, root in zip(predictor.linears, roots)
        ]

        def columns(block: Block) -> Array:
            return np.hstack([block.under(name).view() for name in designs])

        return Scores(self._row_scores, whitening, columns)

    def _criteria(self) -> Criteria:
        own = -self.deviance / 2, self._parameters, self._weight, self._state.name
        return Criteria(*own, null=lambda: -self.null_deviance / 2)

    def _later(self) -> tuple[list[LaterTerm], list[str]]:
        """The terms after a bar, and the names of their columns."""
        return [], []

    def _within(self, columns: Sequence[int] | Array) -> dict[str, SmallFactor]:
        """The factors with only some columns, numbered as the terms of `_comparisons` have them."""
        state, chosen = self._state, np.array(sorted(columns), np.intp)
        factors, start = {}, state.model.frame.design.width
        first = chosen[chosen < start]
        for name, each in state.model.frame.predicting.items():
            own, design = first, each.layout.design
            if name not in (MEAN, *state.model.tied):
                lead = int(design.intercept)
                stop = start + design.width - lead
                own = np.append(np.arange(lead), chosen[(chosen >= start) & (chosen < stop)])
                own[lead:] += lead - start
                start = stop
            factors[name] = state.factor_of(name).within(own, design.intercept)
        return factors

    def _submodel(self, columns: Array) -> tuple[int, float, bool]:
        likelihood = self._likelihood(self._within(columns))
        point, _, converged, runaway = maximise(
            likelihood, likelihood.start(), control_of(self._state.options)
        )
        return len(point.values), point.deviance, bool(converged or runaway)

    def _score_test(self, base: Sequence[int], extra: Sequence[int]) -> tuple[Change, bool]:
        small = self._likelihood(self._within(base))
        large = self._likelihood(factors := self._within([*base, *extra]))
        fit = maximise(small, small.start(), control_of(self._state.options))
        fitted, basis = small.bases()[0] @ fit.values, large.bases()[0]
        coef = fitted.copy()
        for each in self._predictor().linears:  # the larger model may keep other columns
            factor = factors[each.design]
            own = factor.solve(factor.r @ each.own(fitted))
            coef[each.places] = each.signs * own
        used = basis.any(axis=1)
        point = large.at(np.linalg.solve(basis[used], coef[used]))
        gain = point.gain if point and point.concave else math.nan
        return Change(basis.shape[1] - len(fit.values), gain), fit.converged and gain >= 0

    def _comparisons(self) -> Comparisons:
        state, rank = self._state, self._parameters
        later, names = self._later()
        return Comparisons(
            submodels.by_refitting(state, self._submodel, rank, self.deviance, names),
            "deviance",
            rank,
            free if (free := self._weight - rank) % 1 else int(free),
            self.deviance,
            criterion=lambda deviance, rank, penalty: deviance + penalty * rank,
            null_deviance=lambda: self.null_deviance,
            scored=submodels.by_scores(state, self._score_test, names),
            later=later,
            least=-math.inf,
        )

    def _refit(self) -> Refit:
        def quick(model: BoundFormula) -> Parts:
            return Parts(self._fitted(self._state.name, model, self._state.options), "refit")

        return replace(super()._refit(), quick=quick)

    def _fit_lines(self) -> list[str]:
        """The foot of a summary."""
        deviance, aic = (numbers.number(value, 7) for value in (self.deviance, self.aic))
        return [f"Residual Deviance: {deviance}", f"AIC: {aic}"]
