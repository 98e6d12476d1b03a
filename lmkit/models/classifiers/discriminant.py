"""lda() and qda(), and their results."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lmkit.arrays import Array, ignore_float_errors
from lmkit.design.binding import BoundFormula, Inputs
from lmkit.design.blocks import Block
from lmkit.design.recoding import with_intercept
from lmkit.errors import FormulaError, LmkitError, listing
from lmkit.fitting.classes import discriminants
from lmkit.fitting.classes.counts import ClassCounts
from lmkit.fitting.classes.scatter import scatter
from lmkit.models.classifiers.classifier import (
    FactoredClassifier,
    class_labels,
    refuse_offset,
    require_classes,
)
from lmkit.models.common.assessed import position_of
from lmkit.models.common.chunks import per_row
from lmkit.models.common.inputs import gather, model_of
from lmkit.output.document import Section
from lmkit.output.summaries import grid


@ignore_float_errors
def lda(
    formula: str,
    data: Any,
    *,
    priors: Any = None,
    weights: Any = None,
    offset: None = None,
    subset: Any = None,
    contrasts: Mapping[str, Any] | None = None,
    env: Mapping[str, Any] | None = None,
    missing: str = "omit",
) -> LinearDiscriminantFit:
    """Linear discriminant analysis: normal classes that share one covariance.

    The response is text, categorical, boolean or whole numbers. `formula`, `data`, `subset`,
    `contrasts`, `env` and `missing` are as for `lm`.

    Args:
        priors: The classes' probabilities, by label or in order. By default, their shares.
        weights: How many times each row counts.
        offset: A discriminant has none.
    """
    model = _bound(
        gather(formula, data, weights, offset, subset, contrasts, env, missing, streams=True)
    )
    tally, sums = scatter(model.frame, pooled=True)
    shares = _priors(priors, tally, class_labels(model, tally))
    estimate = discriminants.linear(model.frame, tally, sums, shares)
    fit = LinearDiscriminantFit(model, lda, tally, estimate, priors is not None)
    return fit._announced()


@ignore_float_errors
def qda(
    formula: str,
    data: Any,
    *,
    priors: Any = None,
    weights: Any = None,
    offset: None = None,
    subset: Any = None,
    contrasts: Mapping[str, Any] | None = None,
    env: Mapping[str, Any] | None = None,
    missing: str = "omit",
) -> DiscriminantFit:
    """Quadratic discriminant analysis: normal classes, each with its own covariance.

    The arguments are as for `lda`.
    """
    model = _bound(
        gather(formula, data, weights, offset, subset, contrasts, env, missing, streams=True)
    )
    tally, sums = scatter(model.frame, pooled=False)
    labels = class_labels(model, tally)
    shares = _priors(priors, tally, labels)
    estimate = discriminants.quadratic(model.frame, tally, sums, shares, labels)
    fit = DiscriminantFit(model, qda, tally, estimate, priors is not None)
    return fit._announced()


def _bound(inputs: Inputs) -> BoundFormula:
    """Every class has a mean of its own, so an intercept is there whatever the formula says."""
    model = model_of(inputs)
    require_classes(model)
    frame = model.frame
    refuse_offset(model)
    if not frame.design.terms:
        raise FormulaError("A discriminant analysis needs a predictor. Add one to the formula.")
    if frame.design.intercept:
        return model
    return replace(model, frame=frame.with_design(with_intercept(frame.design)).centred())


def _priors(given: Any, tally: ClassCounts, labels: Sequence[Any]) -> Array:
    if given is None:
        return tally.weights / tally.weights.sum()
    problem = f"priors must give a probability for each of {listing(labels, 20)}"
    if isinstance(given, Mapping | pd.Series):
        placed = {position_of(label, labels): value for label, value in given.items()}
        if None in placed or not len(placed) == len(given) == len(labels):
            raise LmkitError(f"{problem}, but it names {listing(given.keys(), 20)}.")
        given = [placed[at] for at in range(len(labels))]
    try:
        values = np.array(given, dtype=float)
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.shape != (len(labels),) or not (values >= 0).all():
        raise LmkitError(f"{problem}, not {given!r}.")
    if not abs(values.sum() - 1) <= 1e-5:
        raise LmkitError(f"priors must sum to 1, not {values.sum():g}. Divide them by their sum.")
    return values / values.sum()


class DiscriminantFit(FactoredClassifier):
    """The result of `qda`, and what that of `lda` shares with it."""

    def __init__(
        self,
        model: BoundFormula,
        fitter: Callable[..., Any],
        tally: ClassCounts,
        estimate: discriminants.Discriminant,
        own_priors: bool,
    ) -> None:
        priors = dict(zip(class_labels(model, tally), estimate.priors.tolist()))
        super().__init__(model, fitter, {"priors": priors if own_priors else None}, tally)
        self._estimate, self._factor = estimate, estimate.structure

    @property
    def priors(self) -> pd.Series:
        """The prior probability of each class."""
        return pd.Series(self._estimate.priors, self._class_index(), name="prior", copy=True)

    @property
    def means(self) -> pd.DataFrame:
        """The mean of each column, with a row for each class."""
        means = self._estimate.means + self._factor.shift[1:]
        return pd.DataFrame(means, self._class_index(), self._names[1:].copy())

    @property
    def _rounding_error(self) -> float:
        return self._estimate.error

    def _scores(self, block: Block, evenly: bool = False) -> Array:
        return self._estimate.scores(block, evenly)

    def _estimates(self) -> Sequence[Section]:
        priors = grid("Prior probabilities of groups:", self.priors.to_frame("").T)
        return [priors, grid("Group means:", self.means)]


class LinearDiscriminantFit(DiscriminantFit):
    """The result of `lda`."""

    @property
    def scaling(self) -> pd.DataFrame:
        """The discriminant directions. Along each, the variance within the classes is one."""
        directions = self._directions.copy()
        directions[self._factor.dropped - 1] = np.nan
        return pd.DataFrame(directions, self._names[1:].copy(), self._direction_names)

    @property
    @ignore_float_errors
    def trace_share(self) -> pd.Series:
        """Each direction's share of the variance between the classes: R's proportion of trace."""
        squares = np.square(self._estimate.strengths)
        return pd.Series(squares / squares.sum(), self._direction_names, name="trace_share")

    @per_row
    @ignore_float_errors
    def project(self, new: Any = None) -> pd.DataFrame:
        """The rows' places along the directions, from the mean of the classes under the priors."""
        centre = self._estimate.priors @ self._estimate.means
        places = self._predicted(new, lambda b: (b.matrix()[:, 1:] - centre) @ self._directions)
        return pd.DataFrame(*places, self._direction_names)

    @property
    def _directions(self) -> Array:
        return self._estimate.whitening[0][:, : len(self._estimate.strengths)]

    @property
    def _direction_names(self) -> list[str]:
        return [f"LD{at + 1}" for at in range(len(self._estimate.strengths))]

    def _estimates(self) -> Sequence[Section]:
        shares = self.trace_share.round(4).to_frame("").T
        return [
            *super()._estimates(),
            grid("Coefficients of linear discriminants:", self.scaling),
            grid("Proportion of trace:", shares) if shares.size > 1 else [],
        ]
