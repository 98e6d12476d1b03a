"""Judge any model that predicts classes, on its fitting rows or on new ones."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from lmkit.arrays import Array, ignore_float_errors
from lmkit.data.fold import merge
from lmkit.data.labels import label_text
from lmkit.data.scan import as_source
from lmkit.data.table import Table
from lmkit.design.blocks import Block
from lmkit.design.variables import Variables
from lmkit.errors import DataError, LmkitError, check_count, listing
from lmkit.evaluation import confusion, probabilities
from lmkit.evaluation.roc import Ranking
from lmkit.formula.interpreter import Interpreter, Memory
from lmkit.models.common.fit import Fit
from lmkit.models.results.assessment import Confusion, Roc, as_counts
from lmkit.output.tables import ReportTable

Sums = TypeVar("Sums")


class Assessed(Fit):
    """A model whose predictions can be held against actual classes.

    Rows are weighted as the fit was. New ones are, if they have the columns that say how.
    """

    @ignore_float_errors
    def confusion(self, new: Any = None, *, threshold: float | None = None) -> Confusion:
        """Count predicted against actual classes, on the fitting rows or on new ones.

        `threshold` is as for `classify`.
        """
        cut = self._threshold(threshold)
        counts = self._judged(
            new, lambda b: confusion.counts(self._chosen(b, cut), self._actual(b))
        )
        return Confusion(counts, self._labels(), cut)

    @ignore_float_errors
    def log_loss(self, new: Any = None) -> float:
        """The mean of minus the log of the probability that was given to the actual class."""
        return self._mean_loss(new, probabilities.log_loss)

    @ignore_float_errors
    def brier_score(self, new: Any = None) -> float:
        """The mean squared error of the event's probability; of more classes, summed over all."""
        return self._mean_loss(new, lambda logs, y: probabilities.squared_error(np.exp(logs), y))

    @ignore_float_errors
    def calibration(self, new: Any = None, *, bins: int = 10, event: Any = None) -> ReportTable:
        """The mean `predicted` probability and the `observed` share, in bins of the probability.

        Args:
            new: A table with the response and the predictors. By default, the fitting rows.
            bins: The number of equally wide bins. Each holds its `upper` end; empty ones go.
            event: The class. By default the second of two, or else each class in turn.
        """
        check_count("bins", bins, 1)
        edges, labels = np.arange(bins + 1) / bins, self._labels()
        sums = self._judged(
            new,
            lambda b: probabilities.binned(np.exp(self._log_chances(b)), self._actual(b), edges),
        )
        every = event is None and len(labels) > 2
        chosen = np.arange(len(labels)) if every else np.array([self._event(event)])
        which, place = np.nonzero(sums[chosen, 0])
        weight, expected, events = sums[chosen[which], :, place].T
        columns = {"class": pd.Index(labels)[chosen[which]], "lower": edges[place]}
        columns |= {"upper": edges[place + 1], "count": as_counts(weight)}
        table = ReportTable(columns | {"predicted": expected / weight, "observed": events / weight})
        return table._headed(["Calibration: predicted probabilities against observed shares"])

    # What a subclass supplies.

    def _labels(self) -> tuple[Any, ...]:
        """The user's own value for each class."""
        raise NotImplementedError

    def _threshold(self, threshold: float | None) -> float | None:
        """The threshold that is in force, if there are two classes."""
        raise NotImplementedError

    def _chosen(self, block: Block, cut: float | None) -> Array:
        """The position of each row's predicted class."""
        raise NotImplementedError

    def _actual(self, block: Block) -> Array:
        """Each row's weight in each class."""
        raise NotImplementedError

    def _log_chances(self, block: Block) -> Array:
        """The log of each row's probability of each class."""
        raise NotImplementedError

    # What is built on that.

    def _mean_loss(self, new: Any, loss: Callable[[Array, Array], float]) -> float:
        def summarise(block: Block) -> tuple[float, float]:
            logs, actual = self._log_chances(block), self._actual(block)
            return loss(logs, actual), actual.sum()

        return float(np.divide(*self._judged(new, summarise)))

    def _roc(self, new: Any, event: int, score: Callable[[Block], Array]) -> Roc:
        def compute(block: Block) -> Array:
            actual = self._actual(block)
            others = np.delete(actual, event, axis=1).sum(axis=1)
            return np.column_stack([score(block), actual[:, event], others])

        if new is None:
            self._frame.require_few_rows()
        parts = self._judged(new, lambda block: [compute(block)])
        ranking, label = Ranking.of(*np.concatenate(parts).T), self._labels()[event]
        if not (ranking.events.any() and ranking.others.any()):
            has = "only one class" if ranking.events.any() or len(self._labels()) == 2 else None
            raise DataError(
                f"'{self._model.response.text}' has {has or f'no {listing([label])}'} in these "
                f"rows. An ROC curve needs rows of both '{label}' and another class."
            )
        return Roc(ranking, label)

    def _event(self, event: Any) -> int:
        labels = self._labels()
        if event is None and len(labels) == 2:
            return 1
        if (position := position_of(event, labels)) is None:
            raise LmkitError(
                f"event must be the class to set against the rest: {listing(labels, 20, 'or')}, "
                f"not {event!r}."
            )
        return position

    def _judged(self, new: Any, summarise: Callable[[Block], Sums]) -> Sums:
        """Fold over the fitting rows, a table of new ones, or a stream of new ones."""
        if new is None:
            self._frame.verify()
            return self._frame.fold(summarise)
        source, weights = as_source(new), {"weights": self._model.inputs.weights}
        tables = [self._new_table(new)] if source is None else self._chunks_of(source, weights)
        frames = (
            self._rows_of(table, response=True, weights=self._weights_in(table))
            for table in tables
            if source is None or self._has_weight(table)
        )
        parts = (frame.fold(summarise) for frame in frames if frame.count)
        if (first := next(parts, None)) is None:
            raise DataError("The new data has no complete rows to judge the model by.")
        return functools.reduce(merge, parts, first)

    def _weights_in(self, table: Table) -> str | None:
        """The fit's weights, if they are an expression on columns that the table has."""
        weights, given = self._frame.roles.weights, self._model.inputs.weights
        is_column = self._frame.variables.interpreter.is_column
        columns = filter(is_column, weights.names if weights else ())
        return given if isinstance(given, str) and all(name in table for name in columns) else None

    def _has_weight(self, chunk: Table) -> bool:
        """Weights that are all zero are a mistake in a table, but not in one chunk of many."""
        variables = Variables(Interpreter(chunk, self._model.inputs.env, Memory()))
        node = variables.add_argument("weights", self._weights_in(chunk))
        return node is None or bool(np.nan_to_num(variables.array(node, slice(None))).any())


def position_of(label: Any, labels: Sequence[Any]) -> int | None:
    """Where a class is, given its value or its spelling."""
    spelt = list(map(label_text, labels))
    return spelt.index(text) if label is not None and (text := label_text(label)) in spelt else None


def checked_threshold(threshold: float | None, default: float) -> float:
    """The user's threshold, or the default."""
    if threshold is None:
        return default
    if not isinstance(threshold, int | float | np.number) or np.isnan(threshold):
        raise LmkitError(f"threshold must be a number, not {threshold!r}.")
    return float(threshold)


def labelled(positions: Array, labels: Sequence[Any], index: pd.Index) -> pd.Series:
    """The classes at these positions. Where one is NaN, the labels take a type that has gaps."""
    gaps, values = np.isnan(positions), pd.Series(labels)
    if gaps.any() and values.dtype.kind in "biu":
        values = values.convert_dtypes()
    classes = values.take(np.where(gaps, 0, positions).astype(int)).set_axis(index).rename("class")
    return classes.where(~gaps) if gaps.any() else classes
