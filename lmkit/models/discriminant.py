"""lda() and qda(): Bayes's rule, where the columns are normal within each class."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from lmkit.arrays import Array, ignore_float_errors
from lmkit.calls import public
from lmkit.core import classes, rows
from lmkit.core.covariance import Covariance
from lmkit.core.parts import Classes, Panels, Parts
from lmkit.core.state import State
from lmkit.design.binding import Inputs
from lmkit.design.blocks import Block
from lmkit.design.recoding import with_intercept
from lmkit.errors import FormulaError, LmkitError, listing
from lmkit.evaluation.classification import judged
from lmkit.fitting.classes import discriminants
from lmkit.fitting.classes.counts import ClassCounts
from lmkit.fitting.classes.scatter import scatter
from lmkit.models.base import Fit
from lmkit.models.fitters import fitter, gather
from lmkit.output.document import Section
from lmkit.output.summaries import grid
from lmkit.streaming.survey import model_of


@fitter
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

    Examples:
        >>> fit = lda("y ~ x", {"x": [0, 1, 5, 6], "y": list("aabb")})
        >>> fit.classify({"x": [2, 4]}).tolist()
        ['a', 'b']
    """
    inputs = gather("lda", formula, data, weights, offset, subset, contrasts, env, missing)
    return LinearDiscriminantFit(_state_of("lda", inputs, priors))._announced()


@fitter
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

    Examples:
        >>> fit = qda("y ~ x", {"x": [-1, 0, 1, -9, 0, 9], "y": list("aaabbb")})
        >>> fit.classify({"x": [0, 5]}).tolist()
        ['a', 'b']
    """
    inputs = gather("qda", formula, data, weights, offset, subset, contrasts, env, missing)
    return DiscriminantFit(_state_of("qda", inputs, priors))._announced()


def _state_of(name: str, inputs: Inputs, priors: Any) -> State:
    model = model_of(inputs)
    classes.require_classes(model)
    if not (frame := model.frame).design.terms:
        raise FormulaError("A discriminant analysis needs a predictor. Add one to the formula.")
    if not frame.design.intercept:  # every class has a mean of its own, whatever the formula says
        model = replace(model, frame=frame.with_design(with_intercept(frame.design)).centred())
    counts, sums = scatter(model.frame, pooled=name == "lda")
    fields = classes.class_fields(model, counts)
    shares = _priors(priors, counts, labels := fields["classes"])
    if name == "lda":
        fit = discriminants.linear(model.frame, counts, sums, shares)
    else:
        fit = discriminants.quadratic(model.frame, counts, sums, shares, labels)
    fields |= {"priors": fit.priors, "means": fit.means}
    fields |= {"whitening": fit.whitening, "constants": fit.constants}
    options = {"priors": None if priors is None else dict(zip(labels, shares.tolist()))}
    return State(
        name,
        model,
        options,
        count=int(counts.rows.sum()),
        factor=fit.structure,
        coef=np.zeros(0),
        shifted_coef=np.zeros(0),
        estimate=DiscriminantEstimate(**fields, strengths=fit.strengths, rounding_error=fit.error),
    )


def _priors(given: Any, counts: ClassCounts, labels: Sequence[Any]) -> Array:
    if given is None:
        return counts.weights / counts.weights.sum()
    problem = f"⟦priors⟧ must give a probability for each of {listing(labels, 20)}"
    if isinstance(given, Mapping | pd.Series):
        placed = {classes.position_of(label, labels): value for label, value in given.items()}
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
        raise LmkitError(f"⟦priors⟧ must sum to 1, not {values.sum():g}. Divide them by their sum.")
    return values / values.sum()


@dataclass(frozen=True, eq=False, kw_only=True)
class DiscriminantEstimate(classes.ClassEstimate):
    """The numbers of a `Discriminant`."""

    priors: Array
    means: Array
    whitening: Any
    constants: Array
    strengths: Array
    rounding_error: float


class DiscriminantFit(Fit):
    """The result of `qda`, and what that of `lda` shares with it."""

    _ESTIMATE = DiscriminantEstimate
    _state: State[DiscriminantEstimate]
    _STATISTICS = ("rank",)
    _LACKS = {
        "coefficients": "it estimates means and covariances. For tests of terms, use multinom"
    }
    _weights_count_rows = True

    @property
    def priors(self) -> pd.Series:
        """The prior probability of each class."""
        return pd.Series(self._estimate.priors, pd.Index(self.classes), name="prior", copy=True)

    @property
    def means(self) -> pd.DataFrame:
        """The mean of each column, with a row for each class."""
        means = self._estimate.means + self._state.factor.shift[1:]
        return pd.DataFrame(means, pd.Index(self.classes), self._names[1:].copy())

    @property
    def _estimate(self) -> discriminants.Discriminant:
        own, factor = self._state.estimate, self._state.factor
        laws = own.priors, own.means, own.whitening, own.constants
        return discriminants.Discriminant(*laws, factor, own.strengths, own.rounding_error)

    def _classes(self) -> Classes:
        return classes.of_classifier(self._state, self._estimate.scores)

    def _sections(self, covariance: Covariance | None) -> Sequence[Section]:
        priors = grid("Prior probabilities of groups:", self.priors.to_frame("").T)
        return [priors, grid("Group means:", self.means), self._deleted()]


class LinearDiscriminantFit(DiscriminantFit):
    """The result of `lda`."""

    @property
    def scaling(self) -> pd.DataFrame:
        """The discriminant directions. Along each, the variance within the classes is one."""
        directions = self._directions.copy()
        directions[self._state.factor.dropped - 1] = np.nan
        return pd.DataFrame(directions, self._names[1:].copy(), self._direction_names)

    @property
    @ignore_float_errors
    def trace_share(self) -> pd.Series:
        """Each direction's share of the variance between the classes: R's proportion of trace."""
        squares = np.square(self._estimate.strengths)
        return pd.Series(squares / squares.sum(), self._direction_names, name="trace_share")

    @public
    def project(self, new: Any = None) -> pd.DataFrame:
        """The rows' places along the directions, from the mean of the classes under the priors."""
        centre = self._estimate.priors @ self._estimate.means
        return rows.predicted(
            Parts(self, "project()"),
            new,
            lambda block: (block.matrix()[:, 1:] - centre) @ self._directions,
            lambda values, index: pd.DataFrame(values, index, self._direction_names),
        )

    def _panels(self) -> Panels:
        return Panels({"scores": self._draw_scores}, ["scores", "confusion", "roc", "calibration"])

    def _draw_scores(self, ax: Any, new: Any) -> None:
        from lmkit.output.figures.classes import scores
        from lmkit.output.figures.residuals import Measure

        parts = Parts(self, "plot()")
        centre, directions = self._estimate.priors @ self._estimate.means, self._directions[:, :2]
        if not directions.size:
            raise LmkitError(
                "The classes have the same means, so there is no discriminant to draw."
            )

        def placed(block: Block) -> list[Array]:
            places = block.times(np.vstack([-centre @ directions, directions]))
            actual = parts.classes.actual(block).argmax(axis=1)
            return [np.column_stack([places, actual])[block.prior > 0]]

        *places, actual = np.concatenate(judged(parts, new, placed)).T
        shares = self.trace_share.items()
        names = [f"{name} ({share:.0%} of the separation)" for name, share in shares]
        axes = [Measure(name, values) for name, values in zip(names, places)]
        scores(ax, axes, Measure(parts.model.response.text, actual.astype(int), self.classes))

    @property
    def _directions(self) -> Array:
        return self._estimate.whitening[0][:, : len(self._estimate.strengths)]

    @property
    def _direction_names(self) -> list[str]:
        return [f"LD{at + 1}" for at in range(len(self._estimate.strengths))]

    def _sections(self, covariance: Covariance | None) -> Sequence[Section]:
        shares = self.trace_share.round(4).to_frame("").T
        return [
            *super()._sections(covariance)[:-1],
            grid("Coefficients of linear discriminants:", self.scaling),
            grid("Proportion of trace:", shares) if shares.size > 1 else [],
            self._deleted(),
        ]
