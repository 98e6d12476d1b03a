"""The results of one_vs_rest() and one_vs_one()."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lmkit.arrays import Array
from lmkit.design.binding import BoundFormula
from lmkit.design.blocks import Block
from lmkit.design.frame import Frame
from lmkit.errors import LmkitWarning, SeparationWarning
from lmkit.fitting.classes.counts import ClassCounts, log_softmax
from lmkit.models.classifiers.classifier import Classifier, linear_scores
from lmkit.models.common.binary import BinaryRegression
from lmkit.output.document import Prose, Section
from lmkit.output.summaries import grid


class Committee(Classifier):
    """A classifier made of two-class regressions with the same columns."""

    _RULE: str

    def __init__(
        self,
        model: BoundFormula,
        fitter: Callable[..., Any],
        options: Mapping[str, Any],
        tally: ClassCounts,
        models: Sequence[BinaryRegression],
    ) -> None:
        super().__init__(model, fitter, options, tally)
        self._models = tuple(models)
        self._shifted_coef = np.array([fit._shifted_coef for fit in models])
        if model.frame.design.intercept:  # each fit has a shift and an origin of its own
            for coef, fit in zip(self._shifted_coef, models):
                coef[0] += fit._origin + (model.frame.shift - fit._factor.shift) @ coef

    @property
    def models(self) -> dict[Any, BinaryRegression]:
        """The regressions: by class, or by pair of classes, of which the second is the event."""
        return dict(zip(self._keys, self._models))

    @property
    def coef(self) -> pd.DataFrame:
        """The coefficients, with a row for each of the `models`."""
        rows = [fit.coef.to_numpy() for fit in self._models]
        return pd.DataFrame(rows, pd.Index(self._keys), self._names.copy())

    @property
    def _keys(self) -> list[Any]:
        raise NotImplementedError

    @property
    def _titles(self) -> list[str]:
        raise NotImplementedError

    def _model_logs(self, block: Block, evenly: bool) -> Array:
        """By model and row, the log-probabilities of the other side and of the event."""
        eta = linear_scores(block, self._shifted_coef, evenly)
        return np.array([fit._logs_at(each) for fit, each in zip(self._models, eta.T)])

    def _call(self, **shown: Any) -> str:
        options = {name: f"{value!r:.40}" for name, value in self._options.items()}
        return super()._call(**options | {"fitter": self._options["fitter"].__name__})

    def _carried(self, formula: str, changes: Mapping[str, Any]) -> dict[str, Any]:
        start = {"start": None} if "start" in self._options else {}
        return super()._carried(formula, changes) | start

    def _estimates(self) -> Sequence[Section]:
        return [grid("Coefficients:", self.coef.set_axis(self._titles)), [Prose(self._RULE)]]

    def _check_estimable(self, frame: Frame) -> None:
        for fit in {id(fit._factor): fit for fit in self._models if fit.aliased}.values():
            fit._check_estimable(fit._rows_of(frame.variables.table))

    def _warnings(self) -> list[LmkitWarning]:
        """What every model warns of is said once. The rest is said with the model's name."""
        each = [{str(warning): warning for warning in fit._warnings()} for fit in self._models]
        common = {
            text: w
            for text, w in each[0].items()
            if all(text in other for other in each) and not isinstance(w, SeparationWarning)
        }
        own = [
            type(warning)(f"For {title}: {text}")
            for title, found in zip(self._titles, each)
            for text, warning in found.items()
            if text not in common
        ]
        return [*common.values(), *own]


class OneVsRestFit(Committee):
    """The result of `one_vs_rest`. Its probabilities are the fits, cut off at zero and rescaled."""

    _RULE = "The class with the highest fit wins; of equals, the first."

    @property
    def _keys(self) -> list[Any]:
        return list(self._classes)

    @property
    def _titles(self) -> list[str]:
        return [f"{label} vs rest" for label in self._classes]

    def _scores(self, block: Block, evenly: bool = False) -> Array:
        return linear_scores(block, self._shifted_coef, evenly)

    def _log_chances(self, block: Block, evenly: bool = False) -> Array:
        if self._models[0]._binomial:
            return _rescaled(self._model_logs(block, evenly)[..., 1].T)
        return _rescaled(np.log(np.maximum(self._scores(block, evenly), 0.0)))


class OneVsOneFit(Committee):
    """The result of `one_vs_one`. Its scores are votes."""

    _RULE = (
        "The class with the most votes wins. A tie goes to the greatest sum of pairwise "
        "probabilities, and then to the first class."
    )

    @property
    def _keys(self) -> list[Any]:
        return list(itertools.combinations(self._classes, 2))

    @property
    def _titles(self) -> list[str]:
        return [f"{event} vs {other}" for other, event in self._keys]

    @property
    def _sides(self) -> Array:
        """For each model, the positions of its two classes."""
        return np.column_stack(np.triu_indices(len(self._classes), 1))

    def _credited(self, values: Array) -> Array:
        """Add up, for each row and class, values that are by model, row and side."""
        totals = np.zeros((values.shape[1], len(self._classes)))
        for sides, each in zip(self._sides, values):
            totals[:, sides] += each
        return totals

    def _votes(self, logs: Array) -> Array:
        return self._credited((logs[..., 1:] > logs[..., :1]) == np.array([False, True]))

    def _scores(self, block: Block, evenly: bool = False) -> Array:
        return self._votes(self._model_logs(block, evenly))

    def _best(self, block: Block) -> Array:
        votes = self._votes(logs := self._model_logs(block, False))
        leading = votes == votes.max(axis=1, keepdims=True)
        return np.where(leading, self._credited(np.exp(logs)), -1.0).argmax(axis=1)

    def _log_chances(self, block: Block, evenly: bool = False) -> Array:
        """1/pᵢ = 1 + Σⱼ pⱼ/pᵢ, and each model estimates one of those odds."""
        inverses = np.zeros((block.count, len(self._classes)))
        for sides, logs in zip(self._sides, self._model_logs(block, evenly)):
            inverses[:, sides] = np.logaddexp(inverses[:, sides], logs[:, ::-1] - logs)
        return _rescaled(-inverses)


def _rescaled(logs: Array) -> Array:
    """Make probabilities sum to one. Where all are zero, they are made equal."""
    return log_softmax(np.where(np.isneginf(logs).all(axis=1, keepdims=True), 0.0, logs))
