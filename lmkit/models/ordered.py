"""ordinal(): the cumulative link model of ordered classes, P(Y ≤ k) = F(θₖ - xβ)."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from lmkit.arrays import Array, ignore_float_errors
from lmkit.calls import public
from lmkit.core import classes, rows
from lmkit.core.covariance import Covariance
from lmkit.core.parts import Classes, Criteria, Parts
from lmkit.core.predictor import Jet, Predictor
from lmkit.core.state import State
from lmkit.data.columns import Factor
from lmkit.data.labels import label_text
from lmkit.design.binding import BoundFormula
from lmkit.design.blocks import MEAN, Block
from lmkit.design.linear import Linear
from lmkit.design.study import Study
from lmkit.errors import (
    DataError,
    FormulaError,
    LmkitError,
    LmkitWarning,
    check_between,
    check_choice,
    check_count,
    counted,
    listing,
    warn,
)
from lmkit.families.links import LINKS
from lmkit.fitting.classes import cumulative
from lmkit.fitting.classes.cumulative import Cumulative
from lmkit.fitting.classes.multinomial import survey
from lmkit.fitting.newton import Control
from lmkit.inference import tails
from lmkit.inference.coefficients import unfollowed, wald_table
from lmkit.inference.profile import require_maximum
from lmkit.linalg.factor import SmallFactor
from lmkit.models.fitters import fitter, gather
from lmkit.models.likelihood import LikelihoodFit, MaximumEstimate, control_of, maximised
from lmkit.output import summaries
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
    vcov: str = "model",
    cluster: Any = None,
    lags: int | None = None,
    panel: Sequence[str] | None = None,
    max_iter: int = Control.max_iter,
    tol: float = Control.tol,
) -> OrdinalFit:
    """Fit a cumulative link model to ordered classes, by Newton's method.

    As in MASS's polr, a positive coefficient favours the higher classes. The response is whole
    numbers, an ordered categorical or `ordered(y, c(...))`. `formula`, `data`, `offset`, `subset`,
    `contrasts`, `env`, `vcov`, `cluster`, `lags`, `panel` and `missing` are as for `lm`.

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
    inputs = gather(
        "ordinal",
        formula,
        data,
        weights,
        offset,
        subset,
        contrasts,
        env,
        missing,
        study=Study(vcov, cluster, lags, panel),
    )
    model = model_of(inputs)
    fit = OrdinalFit._fitted("ordinal", model, {"link": link, "max_iter": max_iter, "tol": tol})
    # Only the user's table declares levels. The rows of a resample cannot be asked for them.
    troubles = (*_empty(model, fit.classes), *fit._state.warnings)
    return OrdinalFit(replace(fit._state, warnings=troubles))._announced()


def _check_ordered(model: BoundFormula) -> None:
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


@dataclass(frozen=True, eq=False, kw_only=True)
class OrdinalEstimate(classes.ClassEstimate, MaximumEstimate):
    """Also the thresholds for the shifted columns. The state's intercept is zero."""

    cuts: Array


class OrdinalFit(LikelihoodFit):
    """The result of `ordinal`. In tables and tests the thresholds follow the coefficients.

    As in MASS, its `bic` and degrees of freedom count rows by their weights.
    """

    _ESTIMATE = OrdinalEstimate
    _STATISTICS = ("link", *LikelihoodFit._STATISTICS)
    _PROFILES = True
    _state: State[OrdinalEstimate]

    @classmethod
    def _fitted(cls, name: str, model: BoundFormula, options: Mapping[str, Any]) -> Self:
        _check_ordered(model)
        counts, factor = survey(model.frame)
        labels = classes.class_fields(model, counts)
        likelihood = Cumulative.of(model.frame, counts, LINKS[options["link"]], factor)
        shifted, _, fields = maximised(likelihood, options, factor.error)
        coef, cuts = np.split(np.append(0.0, shifted), [len(factor.shift)])
        state = State(
            name=name,
            model=model,
            options=options,
            count=int(counts.rows.sum()),
            factor=factor,
            coef=coef,
            shifted_coef=coef,
            estimate=OrdinalEstimate(**labels, **fields, cuts=cuts),
        )
        finding = "some classes can be ruled out with certainty in some rows"
        return cls(state)._with_troubles(finding, "Merge classes or levels, or drop a term.")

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
            return super().null_deviance
        weights = self._state.estimate.class_weights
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
        state.model.frame.require_rows()
        state.model.frame.verify()
        top, _, converged, runaway = state.estimate.maximum
        require_maximum(bool(converged or runaway), "proportional_odds()")
        fit, control = (state.estimate.likelihood, top, state.factor), control_of(state.options)
        tested = {t.label: t.columns for t in design.terms} | {"All terms": range(1, design.width)}
        found = [cumulative.freed(*fit, np.array(c), control) for c in tested.values()]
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
            [
                "The statistic is chi-squared (likelihood ratio).",
                *notes,
                *unfollowed(Parts(self, "proportional_odds()"), "These tests"),
                *self._cautions(),
            ],
        )

    @property
    def _slopes(self) -> int:
        return len(self._state.coef) - 1

    @property
    def _weight(self) -> float:
        return self._state.estimate.weight

    def _by_class(self, block: Block, evenly: bool = False) -> Array:
        eta = classes.linear_scores(block, self._state.shifted_coef[None], evenly)
        return cumulative.by_class(LINKS[self.link], self._state.estimate.cuts - eta)

    def _classes(self) -> Classes:
        """The scores are the log probabilities."""

        def logs(block: Block, evenly: bool) -> Array:
            return self._by_class(block, evenly)[0]

        return classes.of_classifier(self._state, logs, logs)

    def _predictor(self) -> Predictor:
        """There is a linear predictor θₖ - xβ for each threshold."""
        link, cuts, slopes = LINKS[self.link], self._state.estimate.cuts, np.arange(self._slopes)
        above, below = (np.eye(len(cuts) + 1, len(cuts), at) for at in (0, -1))

        def logs(ends: Array, rates: Array | None) -> Jet:
            """A class between b and a has d log p = (f(a)·da - f(b)·db)/p."""
            value, rise, fall = cumulative.by_class(link, ends)
            first = np.where(above, rise[..., None], np.where(below, -fall[..., None], 0.0))
            if rates is None:
                return Jet(value, first)
            moves = (first * rates[:, None]).sum(axis=2, keepdims=True)
            return Jet(value, first, first * ((link.bend(ends) * rates)[:, None] - moves))

        signs = np.append(1.0, -np.ones(len(slopes)))
        places = (np.append(len(slopes) + at, slopes) for at in range(len(cuts)))
        linears = [Linear(each, signs=signs, offset_sign=-1.0) for each in places]
        return Predictor(np.append(self._state.coef[1:], cuts), linears=linears, combine=logs)

    def _likelihood(self, factors: Mapping[str, SmallFactor]) -> Cumulative:
        own = self._state.estimate.likelihood
        return Cumulative.of(own.rows, own.counts, own.link, factors[MEAN])

    def _labelled(self) -> tuple[pd.Index, Array]:
        state, parted = self._state, itertools.pairwise(map(label_text, self.classes))
        values = np.append(state.coef[1:], state.estimate.cuts + state.factor.shift @ state.coef)
        return pd.Index([*self._names[1:], *map("|".join, parted)]), values

    def _title(self) -> str:
        return "Coefficients and thresholds"

    def _row_scores(self, block: Block) -> Array:
        own = (block.response[:, None] == self._state.estimate.class_values) * block.prior[:, None]
        _, rise, fall = np.where(own > 0, self._by_class(block) * own, 0.0)
        return (rise[:, :-1] - fall[:, 1:]).T

    def _criteria(self) -> Criteria:
        kind = f"ordinal({self.link}: {' < '.join(map(label_text, self.classes))})"
        return replace(super()._criteria(), likelihood=kind)

    def _shown(self) -> Mapping[str, Any]:
        return {} if self.link == "logit" else {"link": self.link}

    @ignore_float_errors
    def _sections(self, covariance: Covariance | None) -> Sequence[Section]:
        table = wald_table(Parts(self, "summary()"), covariance or self._coefficients().covariance)
        slopes, cuts = table.iloc[: self._slopes], table.iloc[self._slopes :, :3]
        return [
            summaries.coefficients(slopes, slopes["estimate"].isna().to_numpy(), "z"),
            summaries.grid(
                "Thresholds:", cuts.set_axis(["Estimate", "Std. Error", "z value"], axis=1), 4
            ),
            self._fit_lines(),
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
