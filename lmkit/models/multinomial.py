"""multinom(): the log odds of each class against the first are linear in the terms."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lmkit.arrays import Array, ignore_float_errors, lengths
from lmkit.core import classes, rows
from lmkit.core.covariance import Covariance
from lmkit.core.parts import (
    Classes,
    Coefficients,
    Comparisons,
    Criteria,
    Parts,
    Refit,
    Scores,
)
from lmkit.core.state import State
from lmkit.design.binding import BoundFormula
from lmkit.design.blocks import Block
from lmkit.design.columns import Design
from lmkit.errors import (
    ConvergenceWarning,
    LmkitWarning,
    SeparationWarning,
    check_between,
    check_count,
    counted,
    listing,
)
from lmkit.fitting.classes.counts import ClassCounts
from lmkit.fitting.classes.multinomial import Multinomial, multinomial, survey
from lmkit.fitting.glm.irls import Control
from lmkit.inference import submodels
from lmkit.models.base import Fit
from lmkit.models.fitters import fitter, gather
from lmkit.output import numbers, summaries
from lmkit.output.document import Section
from lmkit.streaming.survey import model_of


@fitter
def multinom(
    formula: str,
    data: Any,
    *,
    weights: Any = None,
    offset: Any = None,
    subset: Any = None,
    contrasts: Mapping[str, Any] | None = None,
    env: Mapping[str, Any] | None = None,
    missing: str = "omit",
    max_iter: int = Control.max_iter,
    tol: float = Control.tol,
) -> MultinomialFit:
    """Fit a multinomial logit by Newton's method. The first class is the baseline.

    The response is text, categorical, boolean or whole numbers. `formula`, `data`, `subset`,
    `contrasts`, `env` and `missing` are as for `lm`.

    Args:
        weights: How many times each row counts.
        offset: A known part of the log odds, if there are only two classes.
        max_iter: The most steps to take.
        tol: Stop once a step changes the log odds of a typical row by less than this.

    Examples:
        >>> multinom("y ~ 1", {"y": list("abbc")}).predict().round(2).loc[0].to_dict()
        {'a': 0.25, 'b': 0.5, 'c': 0.25}
    """
    check_count("max_iter", max_iter, 1)
    check_between("tol", tol, 0, 1)
    model = model_of(
        gather("multinom", formula, data, weights, offset, subset, contrasts, env, missing)
    )
    return _fitted(model, {"max_iter": max_iter, "tol": tol})._announced()


def _fitted(model: BoundFormula, options: Mapping[str, Any]) -> MultinomialFit:
    classes.require_classes(model, offset=True)
    counts, factor = survey(model.frame)
    details = classes.class_details(model, counts)
    classes.require_classes(model, offset=counts.size == 2)
    fit = multinomial(model.frame, counts, factor, Control(**options))
    details |= {"root": fit.root, "shifted_root": fit.shifted_root, "rounding_error": fit.error}
    details |= {"deviance": fit.deviance, "converged": fit.converged, "iterations": fit.iterations}
    estimates = (
        int(counts.rows.sum()),
        factor,
        factor.unshifted(fit.shifted_coef.T).T,
        fit.shifted_coef,
    )
    troubles = tuple(_troubles(fit, counts, details["classes"], model.frame.design))
    return MultinomialFit(
        State("multinom", model, options, *estimates, 0.0, details, troubles, solver=counts)
    )


class MultinomialFit(Fit):
    """The result of `multinom`. In tables and tests its coefficients are named "class:column".

    As in nnet, its `bic` counts rows by their weights.
    """

    _STATISTICS = (
        "rank",
        "deviance",
        "null_deviance",
        "loglik",
        "aic",
        "bic",
        "converged",
        "iterations",
    )
    _weights_count_rows = True

    @property
    def coef(self) -> pd.DataFrame:
        """The log odds of each class against the first, a row each. An aliased column is NaN."""
        return self._by_class(self._state.coef.copy())

    @property
    @ignore_float_errors
    def se(self) -> pd.DataFrame:
        """The standard errors of the coefficients."""
        return self._by_class(lengths(self._state.details["root"], axis=2))

    @property
    def null_deviance(self) -> float:
        """The deviance of the model with only the intercept, if there is one, and the offset."""
        frame, weights = self._state.model.frame, self._state.details["class_weights"]
        if frame.roles.offsets:
            return self._from_rows(
                "null_deviance", lambda: self._submodel(np.arange(int(frame.design.intercept)))[1]
            )
        shares = weights / weights.sum() if frame.design.intercept else 1 / len(weights)
        return float(-2 * (weights * np.log(shares)).sum())

    @property
    def residuals(self) -> pd.DataFrame:
        """Each class's indicator, less its probability."""
        labels = pd.Index(self.classes)
        return rows.predicted(
            Parts(self, "residuals"),
            None,
            self._misses,
            lambda v, index: pd.DataFrame(v, index, labels),
        )

    def _misses(self, block: Block) -> Array:
        member = block.response[:, None] == self._state.details["class_values"]
        return member - np.exp(self._classes().log_probabilities(block, False))

    def _by_class(self, values: Array) -> pd.DataFrame:
        values[:, self._state.factor.dropped] = np.nan
        return pd.DataFrame(values, pd.Index(self.classes)[1:], self._names.copy())

    def _classes(self) -> Classes:
        coef = self._state.shifted_coef

        def scores(block: Block, evenly: bool) -> Array:
            return np.insert(classes.linear_scores(block, coef, evenly), 0, 0.0, axis=1)

        def whitened(x: Array, root: Array) -> Array:
            return np.insert(x @ root.reshape(*coef.shape, root.shape[1]), 0, 0.0, axis=0)

        def slopes(block: Block, x: Array, offset: Array, root: Array) -> tuple[Array, Array]:
            return np.insert(x @ coef.T + offset[:, None], 0, 0.0, axis=1), whitened(x, root)

        return replace(
            classes.of_classifier(self._state, scores),
            gradients=lambda block, root: whitened(block.matrix(), root),
            slopes=slopes,
        )

    def _coefficients(self) -> Coefficients:
        state, (baseline, *others) = self._state, self.classes
        names = pd.Index([f"{label}:{name}" for label in others for name in self._names])
        root, shifted = (
            state.details[key].reshape(len(names), self._parameters)
            for key in ("root", "shifted_root")
        )
        aliased = np.arange(len(names)).reshape(state.coef.shape)[:, state.factor.dropped].ravel()
        covariance = Covariance(root, shifted, 1.0, aliased)
        return Coefficients(
            names, state.coef.ravel(), covariance, math.inf, math.inf, f"Against '{baseline}'"
        )

    def _scores(self) -> Scores:
        return Scores(
            lambda block: self._misses(block).T[1:] * block.prior,
            self._state.details["shifted_root"],
        )

    @property
    def _parameters(self) -> int:
        return self.rank * (len(self.classes) - 1)

    def _criteria(self) -> Criteria:
        weight = classes.rows_in_full(self._state)
        return Criteria(-self.deviance / 2, self._parameters, weight, "multinom")

    def _submodel(self, columns: Array) -> tuple[int, float, bool]:
        state, frame = self._state, self._state.model.frame
        factor = state.factor.within(columns, frame.design.intercept)
        fit = multinomial(frame, state.solver, factor, Control(**state.options))
        return (
            factor.rank * (len(self.classes) - 1),
            fit.deviance,
            fit.converged or fit.won is not None,
        )

    def _comparisons(self) -> Comparisons:
        rank = self._parameters
        free = classes.rows_in_full(self._state) * (len(self.classes) - 1) - rank
        refitted = submodels.by_refitting(self._state, self._submodel, rank)
        own = Comparisons(
            refitted,
            "deviance",
            rank,
            free,
            self.deviance,
            null_deviance=lambda: self.null_deviance,
        )
        return replace(own, criterion=lambda deviance, rank, penalty: deviance + penalty * rank)

    def _refit(self) -> Refit:
        return replace(
            super()._refit(),
            quick=lambda model: Parts(_fitted(model, self._state.options), "refit"),
        )

    def _sections(self, covariance: Covariance | None) -> Sequence[Section]:
        deviance, aic = (numbers.number(value, 7) for value in (self.deviance, self.aic))
        errors = (
            self._by_class(covariance.errors().reshape(self._state.coef.shape))
            if covariance
            else self.se
        )
        return [
            summaries.grid("Coefficients:", self.coef),
            summaries.grid("Std. Errors:", errors),
            [f"Residual Deviance: {deviance}", f"AIC: {aic}", f"Baseline: {self.classes[0]}"],
            self._deleted(),
        ]


def _troubles(
    estimate: Multinomial, counts: ClassCounts, labels: Sequence[Any], design: Design
) -> list[LmkitWarning]:
    if estimate.won is not None and estimate.loose is not None:
        terms = [t.label for t in design.terms if estimate.loose[:, t.columns].any()]
        names = [f"{labels[k + 1]}:{design.names[at]}" for k, at in np.argwhere(estimate.loose)]
        return [
            SeparationWarning(
                f"There is separation{f' by {listing(terms)}' if terms else ''}: "
                f"{_separated(estimate.won, counts, labels)}. So there is no finite estimate for "
                f"{listing(names, 6)}, and the values and tests shown there mean nothing. Merge "
                "classes or levels, drop a term, or use lda."
            )
        ]
    if estimate.converged:
        return []
    problem = f"The fit did not converge in {counted(estimate.iterations, 'iteration')}"
    remedy = "Raise ⟦max_iter⟧, or try a simpler model."
    return [ConvergenceWarning(f"{problem}, so its estimates are not final. {remedy}")]


def _separated(won: Array, counts: ClassCounts, labels: Sequence[Any]) -> str:
    """Name the classes that stand apart from all others, and those ruled out only in places."""
    always = (won == counts.rows[:, None]) | np.eye(len(won), dtype=bool)
    apart = (always & always.T).all(axis=1)
    partly = won[~apart].any(axis=0) & ~apart
    findings = (
        (apart, "can be told perfectly from every other"),
        (partly, "can be ruled out with certainty in some rows"),
    )
    return ", and ".join(
        f"the class{'es' * int(which.sum() > 1)} {listing(itertools.compress(labels, which))} "
        f"{finding}"
        for which, finding in findings
        if which.any()
    )
