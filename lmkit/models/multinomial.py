"""multinom(): the log odds of each class against the first are linear in the terms."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from lmkit.arrays import Array, ignore_float_errors
from lmkit.core import classes, rows
from lmkit.core.covariance import Covariance
from lmkit.core.parts import Classes, Comparisons, Parts
from lmkit.core.predictor import Jet, Predictor
from lmkit.core.state import State
from lmkit.design.binding import BoundFormula
from lmkit.design.blocks import MEAN, Block
from lmkit.design.linear import Linear
from lmkit.design.study import Study
from lmkit.errors import check_between, check_count, listing
from lmkit.fitting.classes.counts import ClassCounts
from lmkit.fitting.classes.multinomial import ByClass, Multinomial, survey
from lmkit.fitting.newton import Control
from lmkit.formula.values import Matrix
from lmkit.inference.sandwich import covariance_of
from lmkit.linalg.factor import SmallFactor
from lmkit.models.fitters import fitter, gather
from lmkit.models.likelihood import LikelihoodFit, MaximumEstimate, maximised
from lmkit.output import summaries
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
    vcov: str = "model",
    cluster: Any = None,
    lags: int | None = None,
    panel: Sequence[str] | None = None,
    max_iter: int = Control.max_iter,
    tol: float = Control.tol,
) -> MultinomialFit:
    """Fit a multinomial logit by Newton's method. The first class is the baseline.

    The response is text, categorical, boolean or whole numbers; or `cbind(a, b, c)`, with a column
    of counts for each class. `formula`, `data`, `subset`, `contrasts`, `env`, `vcov`, `cluster`,
    `lags`, `panel` and `missing` are as for `lm`.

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
        gather(
            "multinom",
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
    )
    options = {"max_iter": max_iter, "tol": tol}
    return MultinomialFit._fitted("multinom", model, options)._announced()


@dataclass(frozen=True, eq=False, kw_only=True)
class MultinomialEstimate(classes.ClassEstimate, MaximumEstimate):
    """The state's coefficients have a row for each class but the first."""


class MultinomialFit(LikelihoodFit):
    """The result of `multinom`. In tables and tests its coefficients are named "class:column".

    As in nnet, its `bic` counts rows by their weights.
    """

    _ESTIMATE = MultinomialEstimate
    _state: State[MultinomialEstimate]

    @classmethod
    def _fitted(cls, name: str, model: BoundFormula, options: Mapping[str, Any]) -> Self:
        classes.require_classes(model, offset=True, counts=True)
        counted = classes.counted_rows(model) if isinstance(model.outcome, Matrix) else None
        frame = model.frame if counted is None else ByClass(model.frame)
        counts, factor = survey(frame)
        labels = classes.class_fields(model, counts)
        classes.require_classes(model, offset=counts.size == 2, counts=True)
        likelihood = Multinomial.of(frame, counts, factor)
        shape = (counts.size - 1, len(factor.shift))
        shifted, coef, fields = maximised(likelihood, options, factor.error)
        estimate = MultinomialEstimate(**labels, **fields)
        state = State(
            name=name,
            model=model,
            options=options,
            count=counted or int(counts.rows.sum()),
            factor=factor,
            coef=coef.reshape(shape),
            shifted_coef=shifted.reshape(shape),
            estimate=estimate,
        )
        runaway = estimate.maximum.runaway
        finding = _separated(runaway.won, counts, estimate.classes) if runaway else ""
        return cls(state)._with_troubles(
            finding, "Merge classes or levels, drop a term, or use lda."
        )

    @property
    def coef(self) -> pd.DataFrame:
        """The log odds of each class against the first, a row each. An aliased column is NaN."""
        return self._by_class(self._state.coef.copy())

    @property
    @ignore_float_errors
    def se(self) -> pd.DataFrame:
        """The standard errors of the coefficients."""
        errors = covariance_of(Parts(self, "se"), self._choice(None, None, None)).errors()
        return self._by_class(errors.reshape(self._state.coef.shape))

    @property
    def null_deviance(self) -> float:
        """The deviance of the model with only the intercept, if there is one, and the offset."""
        frame, weights = self._state.model.frame, self._state.estimate.class_weights
        if frame.roles.offsets:
            return super().null_deviance
        shares = weights / weights.sum() if frame.design.intercept else 1 / len(weights)
        return float(-2 * (weights * np.log(shares)).sum())

    @property
    def residuals(self) -> pd.DataFrame:
        """Each class's indicator or share of the counts, less its probability."""
        labels = pd.Index(self.classes)
        return rows.predicted(
            Parts(self, "residuals"),
            None,
            self._misses,
            lambda v, index: pd.DataFrame(v, index, labels),
        )

    def _misses(self, block: Block) -> Array:
        member = classes.members_of(block, self._state.estimate.class_values)
        return member / self._trials(block)[:, None] - np.exp(
            self._classes().log_probabilities(block, False)
        )

    def _trials(self, block: Block) -> Array:
        counts = block.response.ndim == 2
        return block.response.sum(axis=1) if counts else np.ones(block.count)

    def _by_class(self, values: Array) -> pd.DataFrame:
        values[:, self._state.factor.dropped] = np.nan
        return pd.DataFrame(values, pd.Index(self.classes)[1:], self._names.copy())

    def _classes(self) -> Classes:
        coef = self._state.shifted_coef

        def scores(block: Block, evenly: bool) -> Array:
            return np.insert(classes.linear_scores(block, coef, evenly), 0, 0.0, axis=1)

        return classes.of_classifier(self._state, scores)

    def _predictor(self) -> Predictor:
        coef = self._state.shifted_coef

        def scores(eta: Array, rates: Array | None) -> Jet:
            first = np.eye(len(coef) + 1, len(coef), -1)
            return Jet(
                np.insert(eta, 0, 0.0, axis=1), np.broadcast_to(first, (len(eta), *first.shape))
            )

        linears = list(map(Linear, np.arange(coef.size).reshape(coef.shape)))
        return Predictor(coef.ravel(), linears=linears, combine=scores)

    def _likelihood(self, factors: Mapping[str, SmallFactor]) -> Multinomial:
        own = self._state.estimate.likelihood
        return Multinomial.of(own.rows, own.tally, factors[MEAN])

    def _labelled(self) -> tuple[pd.Index, Array]:
        names = [f"{label}:{name}" for label in self.classes[1:] for name in self._names]
        return pd.Index(names), self._state.coef.ravel()

    def _title(self) -> str:
        return f"Against '{self.classes[0]}'"

    def _row_scores(self, block: Block) -> Array:
        scores = self._misses(block).T[1:] * self._trials(block) * block.prior
        return np.where(block.prior > 0, scores, 0.0)

    @property
    def _weight(self) -> float:
        return self._state.estimate.weight

    def _comparisons(self) -> Comparisons:
        free = self._weight * (len(self.classes) - 1) - self._parameters
        return replace(super()._comparisons(), df_residual=free)

    def _sections(self, covariance: Covariance | None) -> Sequence[Section]:
        errors = (
            self._by_class(covariance.errors().reshape(self._state.coef.shape))
            if covariance
            else self.se
        )
        return [
            summaries.grid("Coefficients:", self.coef),
            summaries.grid("Std. Errors:", errors),
            [*self._fit_lines(), f"Baseline: {self.classes[0]}"],
            self._deleted(),
        ]


def _separated(won: Any, counts: ClassCounts, labels: Sequence[Any]) -> str:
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
