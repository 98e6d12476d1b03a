"""ordinal(): the cumulative link model of ordered classes, P(Y ≤ k) = F(θₖ - xβ)."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lmkit.arrays import EPSILON, Array, ignore_float_errors, lengths
from lmkit.calls import public
from lmkit.core import classes, rows
from lmkit.core.covariance import Covariance
from lmkit.core.parts import Classes, Coefficients, Comparisons, Criteria, Parts, Refit, Scores
from lmkit.core.state import State
from lmkit.data.columns import Factor
from lmkit.data.labels import label_text
from lmkit.design.binding import BoundFormula
from lmkit.design.blocks import Block
from lmkit.errors import (
    ConvergenceWarning,
    DataError,
    FormulaError,
    LmkitError,
    LmkitWarning,
    SeparationWarning,
    check_between,
    check_choice,
    check_count,
    counted,
    listing,
    warn,
)
from lmkit.families.links import LINKS
from lmkit.fitting.classes import cumulative
from lmkit.fitting.classes.cumulative import Cumulative, Maximum
from lmkit.fitting.classes.multinomial import survey
from lmkit.fitting.glm.irls import Control
from lmkit.fitting.least_squares.subsets import Change
from lmkit.inference import submodels, tails
from lmkit.inference.coefficients import wald_table
from lmkit.linalg.factor import SmallFactor
from lmkit.models.base import Fit
from lmkit.models.fitters import fitter, gather
from lmkit.output import numbers, summaries
from lmkit.output.document import Section
from lmkit.output.tables import ReportTable
from lmkit.streaming.survey import model_of


@fitter
def ordinal(
    formula: str,
    data: Any,
    link: str = "logit",
    *,
    weights: Any = None,
    offset: Any = None,
    subset: Any = None,
    contrasts: Mapping[str, Any] | None = None,
    env: Mapping[str, Any] | None = None,
    missing: str = "omit",
    max_iter: int = Control.max_iter,
    tol: float = Control.tol,
) -> OrdinalFit:
    """Fit a cumulative link model to ordered classes, by Newton's method.

    As in MASS's polr, a positive coefficient favours the higher classes. The response is whole
    numbers, an ordered categorical or `ordered(y, c(...))`. `formula`, `data`, `offset`, `subset`,
    `contrasts`, `env` and `missing` are as for `lm`.

    Args:
        link: "logit" for proportional odds, "probit", or "cloglog" for proportional hazards.
        weights: How many times each row counts.
        max_iter: The most steps to take.
        tol: Stop once a step changes the linear predictor of a typical row by less than this.

    Examples:
        >>> ordinal("y ~ 1", {"y": [1, 2, 2, 3]}).thresholds.round(3).to_dict()
        {'1|2': -1.099, '2|3': 1.099}
    """
    check_choice("link", link, ("logit", "probit", "cloglog"))
    check_count("max_iter", max_iter, 1)
    check_between("tol", tol, 0, 1)
    inputs = gather("ordinal", formula, data, weights, offset, subset, contrasts, env, missing)
    model = model_of(inputs)
    fit = _fitted(model, {"link": link, "max_iter": max_iter, "tol": tol})
    # Only the user's table declares levels. The rows of a resample cannot be asked for them.
    troubles = (*_empty(model, fit.classes), *fit._state.warnings)
    return OrdinalFit(replace(fit._state, warnings=troubles))._announced()


def _fitted(model: BoundFormula, options: Mapping[str, Any]) -> OrdinalFit:
    classes.require_classes(model, offset=True)
    if isinstance(outcome := model.outcome, Factor) and not outcome.ordered:
        name, levels = model.response.text, ", ".join(f'"{each}"' for each in outcome.levels[:8])
        raise DataError(
            f"The classes of '{name}' have no order. List them from the lowest to the highest in "
            f"ordered({name}, c({levels})), or pass an ordered categorical. For classes that "
            "have no order, use multinom."
        )
    if not model.frame.design.intercept:
        raise FormulaError(
            "The thresholds of an ordinal model are its intercepts, so it cannot go without. "
            "Take the 0 or -1 out of the formula."
        )
    counts, factor = survey(model.frame)
    details = classes.class_details(model, counts)
    likelihood = Cumulative.of(model.frame, counts, LINKS[options["link"]], factor)
    fit = cumulative.cumulative(likelihood, _control(options))
    point = fit.point
    coef, cuts = likelihood.shifted(point.values)
    shifted, plain = _gradients(likelihood, factor)
    error = factor.error if fit.loose is not None else max(factor.error, EPSILON * point.condition)
    details |= {"cuts": cuts, "root": plain @ point.root, "shifted_root": shifted @ point.root}
    details |= {"deviance": point.deviance, "rounding_error": error}
    details |= {"converged": fit.converged, "iterations": fit.iterations}
    troubles = tuple(_troubles(fit, plain, model, details["classes"]))
    estimates = int(counts.rows.sum()), factor, coef, coef
    return OrdinalFit(
        State("ordinal", model, options, *estimates, 0.0, details, troubles, solver=fit)
    )


def _control(options: Mapping[str, Any]) -> Control:
    return Control(options["max_iter"], options["tol"])


def _gradients(likelihood: Cumulative, factor: SmallFactor) -> tuple[Array, Array]:
    """Take the fitter's parameters to the slopes and thresholds: shifted, and then unshifted."""
    coef, cuts = likelihood.shifted(np.eye(likelihood.size))
    return np.vstack([coef[1:], cuts]), np.vstack([coef[1:], cuts + factor.shift @ coef])


def _names_of(model: BoundFormula, labels: Sequence[Any]) -> pd.Index:
    cuts = map("|".join, itertools.pairwise(map(label_text, labels)))
    return pd.Index([*model.frame.design.names[1:], *cuts])


class OrdinalFit(Fit):
    """The result of `ordinal`. In tables and tests the thresholds follow the coefficients.

    As in MASS, its `bic` and degrees of freedom count rows by their weights.
    """

    _STATISTICS = (
        *("link", "rank", "deviance", "null_deviance", "loglik", "aic", "bic"),
        *("converged", "iterations"),
    )
    _weights_count_rows = True

    @property
    def link(self) -> str:
        """The name of the link."""
        return self._state.options["link"]

    @property
    def coef(self) -> pd.Series:
        """The coefficients, among which there is no intercept. An aliased one is NaN."""
        values = self._state.coef.copy()
        values[self._state.factor.dropped] = np.nan
        return pd.Series(values[1:], self._names[1:].copy(), name="coef")

    @property
    @ignore_float_errors
    def se(self) -> pd.Series:
        """The standard errors of the coefficients. `coef_table` has those of the thresholds too."""
        errors = self._coefficients().covariance.errors()[: self._slopes]
        return pd.Series(errors, self._names[1:].copy(), name="se")

    @property
    def thresholds(self) -> pd.Series:
        """The θₖ in P(Y ≤ k) = F(θₖ - xβ), each named by the classes that it parts."""
        own, first = self._coefficients(), self._slopes
        return pd.Series(own.values[first:], own.names[first:], name="threshold")

    @property
    def linear_predictor(self) -> pd.Series:
        """xβ plus the offset."""
        state = self._state
        return rows.predicted(
            Parts(self, "linear_predictor"),
            None,
            lambda block: block.predictor(state.coef) + state.factor.shift @ state.coef,
            lambda values, index: pd.Series(values, index, name="linear_predictor"),
        )

    @property
    def null_deviance(self) -> float:
        """The deviance of the model with only the thresholds and the offset."""
        if self._state.model.frame.roles.offsets:
            return self._from_rows("null_deviance", lambda: self._submodel(np.arange(1))[1])
        weights = self._state.details["class_weights"]
        return float(-2 * weights @ np.log(weights / weights.sum()))

    @public
    def proportional_odds(self) -> ReportTable:
        """Test that each term, and then every term, has the same slopes at all the thresholds.

        These are likelihood-ratio tests, as from `nominal_test` in R's ordinal. A small p-value
        says that one slope does not describe the term.

        Examples:
            >>> fit = ordinal("y ~ x", {"y": [1, 2, 3, 1, 2, 3, 3], "x": [0, 0, 0, 1, 1, 1, 1]})
            >>> fit.proportional_odds()["df"].to_dict()
            {'x': 1, 'All terms': 1}
        """
        state, design = self._state, self._state.model.frame.design
        if len(self.classes) < 3 or not design.terms:
            raise LmkitError(
                "The test needs three or more classes, and a term whose slopes could differ."
            )
        fit, control = self._maximum("proportional_odds()"), _control(state.options)
        tested = {t.label: t.columns for t in design.terms} | {"All terms": range(1, design.width)}
        found = [cumulative.freed(fit, state.factor, np.array(c), control) for c in tested.values()]
        (df, fall, crossed), notes = map(np.array, zip(*found)), []
        if failed := list(itertools.compress(tested, np.isnan(fall))):
            problem = f"The model with separate slopes for {listing(failed)} did not converge"
            notes.append(f"{problem}, so its test is NaN. Merge rare classes.")
        if crossed.any():
            notes.append(
                f"With separate slopes for {listing(itertools.compress(tested, crossed))}, the "
                f"thresholds cross in up to {counted(crossed.max(), 'row')}. A class has a "
                "negative probability there, so the statistic is too large. Merge rare classes."
            )
        warn(*map(LmkitWarning, notes))
        fall = np.where(df > 0, fall, np.nan)
        columns = {"df": df, "statistic": fall, "p_value": tails.chi_squared_tail(fall, df)}
        return ReportTable(columns, list(tested)).headed(
            ["Tests of equal slopes at every threshold", f"Model: {self.formula}"],
            ["The statistic is chi-squared (likelihood ratio).", *notes, *self._cautions()],
        )

    @property
    def _slopes(self) -> int:
        return len(self._state.coef) - 1

    @property
    def _cuts(self) -> Array:
        return self._state.details["cuts"]

    @property
    def _parameters(self) -> int:
        return self.rank + len(self.classes) - 2

    def _maximum(self, purpose: str) -> Maximum:
        self._state.model.frame.require_rows()
        self._state.model.frame.verify()
        if not (self.converged or self._state.solver.loose is not None):
            raise LmkitError(f"{purpose} starts from the maximum. Refit with a higher ⟦max_iter⟧.")
        return self._state.solver

    def _by_class(self, block: Block, evenly: bool = False) -> Array:
        eta = classes.linear_scores(block, self._state.shifted_coef[None], evenly)[:, 0]
        return cumulative.by_class(LINKS[self.link], self._cuts, eta)

    def _classes(self) -> Classes:
        """The scores are the log probabilities."""

        def logs(block: Block, evenly: bool) -> Array:
            return self._by_class(block, evenly)[0]

        def of_ends(block: Block, root: Array, upper: Array, lower: Array) -> Array:
            """upper·da - lower·db, where a class lies between b = θₖ₋₁ - η and a = θₖ - η."""
            cuts = np.pad(root[self._slopes :], ((1, 1), (0, 0)))[:, None]
            eta = block.matrix()[:, 1:] @ root[: self._slopes]
            return upper * (cuts[1:] - eta) - lower * (cuts[:-1] - eta)

        def gradients(block: Block, root: Array) -> Array:
            """d log p = (f(a)·da - f(b)·db)/p."""
            _, rise, fall = self._by_class(block).transpose(0, 2, 1)[..., None]
            return of_ends(block, root, rise, fall)

        def slopes(block: Block, x: Array, offset: Array, root: Array) -> tuple[Array, Array]:
            """log p has the slope q = (f(b) - f(a))/p in η, and dq/da = -(f'(a) + q·f(a))/p."""
            _, rise, fall = self._by_class(block).transpose(0, 2, 1)[..., None]
            coef, q = self._state.shifted_coef, fall - rise
            ends = self._cuts[:, None, None] - block.predictor(coef)[:, None]
            bends = np.pad(LINKS[self.link].bend(ends), ((1, 1), (0, 0), (0, 0)))
            turn = of_ends(block, root, rise * (bends[1:] + q), fall * (bends[:-1] + q))
            rate = (x @ coef + offset)[:, None]
            return q[..., 0].T * rate, q * (x[:, 1:] @ root[: self._slopes]) - rate * turn

        part = classes.of_classifier(self._state, logs, logs)
        return replace(part, gradients=gradients, slopes=slopes)

    def _coefficients(self) -> Coefficients:
        state, details = self._state, self._state.details
        values = np.append(state.coef[1:], details["cuts"] + state.factor.shift @ state.coef)
        return Coefficients(
            _names_of(state.model, self.classes),
            values,
            Covariance(details["root"], details["shifted_root"], 1.0, state.factor.dropped - 1),
            math.inf,
            math.inf,
            "Coefficients and thresholds",
            self._profile,
            columns=np.append(np.arange(1, len(state.coef)), [0] * len(details["cuts"])).astype(
                int
            ),
        )

    def _profile(self, level: float, named: bool) -> Array:
        state, reach = self._state, tails.critical_value(level, math.inf)
        if not state.model.frame.readable:
            raise DataError(
                'A profile needs the rows that the model was fitted to. Use ⟦method="wald"⟧.'
            )
        fit, control = self._maximum("A profile"), _control(state.options)
        gradients = _gradients(fit.likelihood, state.factor)[1]
        limits, estimated = np.full((len(gradients), 2), np.nan), gradients.any(axis=1)
        for at in np.flatnonzero(estimated & ~_infinite(fit, gradients)):
            limits[at] = [
                cumulative.profile_limit(fit, gradients[at], side, control)
                for side in (-reach, reach)
            ]
        if (lost := estimated & np.isnan(limits).any(axis=1)).any():
            names = listing(_names_of(state.model, self.classes)[lost])
            problem = f"The profile of {names} has no maximum or did not converge"
            warn(ConvergenceWarning(f"{problem}, so a limit is NaN. Merge classes or levels."))
        return limits

    def _scores(self) -> Scores:
        """There is a linear predictor θₖ - xβ for each threshold."""
        details = self._state.details
        slopes, cuts = np.split(details["shifted_root"], [self._slopes])

        def values(block: Block) -> Array:
            own = (block.response[:, None] == details["class_values"]) * block.prior[:, None]
            _, rise, fall = np.where(own > 0, self._by_class(block) * own, 0.0)
            return (rise[:, :-1] - fall[:, 1:]).T

        return Scores(values, [np.vstack([cut, -slopes]) for cut in cuts])

    def _criteria(self) -> Criteria:
        kind = f"ordinal({self.link}: {' < '.join(map(label_text, self.classes))})"
        return Criteria(
            -self.deviance / 2, self._parameters, classes.rows_in_full(self._state), kind
        )

    def _within(self, columns: Sequence[int] | Array) -> tuple[Cumulative, SmallFactor]:
        own = self._state.solver.likelihood
        factor = self._state.factor.within(np.sort(columns), True)
        return Cumulative.of(own.rows, own.counts, own.link, factor), factor

    def _submodel(self, columns: Array) -> tuple[int, float, bool]:
        fit = cumulative.cumulative(self._within(columns)[0], _control(self._state.options))
        return fit.likelihood.size, fit.point.deviance, fit.converged or fit.loose is not None

    def _comparisons(self) -> Comparisons:
        state, rank = self._state, self._parameters

        def score(base: Sequence[int], extra: Sequence[int]) -> tuple[Change, bool]:
            small, (large, factor) = self._within(base)[0], self._within([*base, *extra])
            fit = cumulative.cumulative(small, _control(state.options))
            point = large.at(large.parameters(*small.shifted(fit.point.values), factor))
            return Change(large.size - small.size, point.gain if point else math.nan), fit.converged

        return Comparisons(
            submodels.by_refitting(state, self._submodel, rank),
            "deviance",
            rank,
            classes.rows_in_full(state) - rank,
            self.deviance,
            criterion=lambda deviance, rank, penalty: deviance + penalty * rank,
            null_deviance=lambda: self.null_deviance,
            scored=submodels.by_scores(state, score),
        )

    def _refit(self) -> Refit:
        return replace(
            super()._refit(),
            quick=lambda model: Parts(_fitted(model, self._state.options), "refit"),
        )

    def _shown(self) -> Mapping[str, Any]:
        return {} if self.link == "logit" else {"link": self.link}

    @ignore_float_errors
    def _sections(self, covariance: Covariance | None) -> Sequence[Section]:
        table = wald_table(Parts(self, "summary()"), covariance or self._coefficients().covariance)
        slopes, cuts = table.iloc[: self._slopes], table.iloc[self._slopes :, :3]
        deviance, aic = (numbers.number(value, 7) for value in (self.deviance, self.aic))
        return [
            summaries.coefficients(slopes, slopes["estimate"].isna().to_numpy(), "z"),
            summaries.grid(
                "Thresholds:", cuts.set_axis(["Estimate", "Std. Error", "z value"], axis=1), 4
            ),
            [f"Residual Deviance: {deviance}", f"AIC: {aic}"],
            self._deleted(),
        ]


def _empty(model: BoundFormula, labels: Sequence[Any]) -> list[LmkitWarning]:
    """Name the classes that the response declares, and that no row of positive weight has."""
    if not isinstance(model.outcome, Factor):
        return []
    declared = model.frame.variables.interpreter.evaluate(model.response).levels
    present = {
        name for name, label in zip(model.outcome.levels, model.outcome.labels) if label in labels
    }
    absent = [each for each in {*declared, *model.outcome.levels} if each not in present]
    message = (
        f"No row that counts has the class {listing(sorted(absent), 10, 'or')} of "
        f"'{model.response.text}'. An empty class has no threshold, and is never predicted. Check "
        "its spelling, or leave it out of the levels."
    )
    return [LmkitWarning(message)] if absent else []


def _infinite(fit: Maximum, gradients: Array) -> Array:
    """Which of the slopes and thresholds have no finite estimate."""
    if fit.loose is None:
        return np.zeros(len(gradients), bool)
    return lengths(gradients @ fit.loose, axis=1) > 1e-6 * lengths(gradients, axis=1)


def _troubles(
    fit: Maximum, gradients: Array, model: BoundFormula, labels: Sequence[Any]
) -> list[LmkitWarning]:
    if fit.loose is not None:
        infinite = _infinite(fit, gradients)
        terms = [
            t.label for t in model.frame.design.terms if np.append(0, infinite)[t.columns].any()
        ]
        return [
            SeparationWarning(
                f"There is separation{f' by {listing(terms)}' if terms else ''}: some classes can "
                "be ruled out with certainty in some rows. So there is no finite estimate for "
                f"{listing(_names_of(model, labels)[infinite], 6)}, and the values and tests shown "
                "there mean nothing. Merge classes or levels, or drop a term."
            )
        ]
    problem = f"The fit did not converge in {counted(fit.iterations, 'iteration')}"
    message = f"{problem}, so its estimates are not final. Raise ⟦max_iter⟧, or drop a term."
    return [] if fit.converged else [ConvergenceWarning(message)]
