"""Classify rows, and hold the classes against the actual ones.

Rows are weighted as the fit was. New ones are, if they have the columns that say how.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from lmkit.arrays import Array
from lmkit.core import rows
from lmkit.core.classes import position_of
from lmkit.core.counts import as_counts
from lmkit.core.parts import Classes, Parts
from lmkit.data.fold import merge
from lmkit.data.scan import as_source
from lmkit.data.snapshot import as_table
from lmkit.data.table import Table
from lmkit.design.blocks import Block
from lmkit.design.variables import Variables
from lmkit.errors import DataError, LmkitError, check_count, listing
from lmkit.evaluation.confusion import Confusion
from lmkit.evaluation.roc import Ranking, Roc
from lmkit.formula.interpreter import Interpreter, Memory
from lmkit.limits import check_memory
from lmkit.output.tables import ReportTable

Sums = TypeVar("Sums")


def classify(parts: Parts, new: Any, threshold: float | None) -> pd.Series:
    """The class of each row. If one has a gap, the labels take a type that has gaps."""
    classes, cut = parts.classes, _threshold(parts, threshold)

    def labelled(positions: Array, index: pd.Index) -> pd.Series:
        gaps, values = np.isnan(positions), pd.Series(classes.labels)
        if gaps.any() and values.dtype.kind in "biu":
            values = values.convert_dtypes()
        labels = values.take(np.where(gaps, 0, positions).astype(int))
        labels = labels.set_axis(index).rename("class")
        return labels.where(~gaps) if gaps.any() else labels

    def chosen(block: Block) -> Array:
        return classes.chosen(block, cut) * 1.0

    return rows.predicted(parts, new, chosen, labelled, not parts.regression)


def confusion(parts: Parts, new: Any, threshold: float | None) -> Confusion:
    """The table with rows predicted and columns actual."""
    classes, cut = parts.classes, _threshold(parts, threshold)

    def counts(block: Block) -> Array:
        chosen, actual = classes.chosen(block, cut), classes.actual(block)
        return np.column_stack([np.bincount(chosen, each, actual.shape[1]) for each in actual.T])

    return Confusion(judged(parts, new, counts), classes.labels, cut)


def roc(parts: Parts, new: Any, event: Any) -> Roc:
    """The curve of one class against the rest."""
    classes, at = parts.classes, _event(parts.classes, event)

    def ranked(block: Block) -> list[Array]:
        actual = classes.actual(block)
        others = np.delete(actual, at, axis=1).sum(axis=1)
        if parts.regression:
            scores = classes.scores(block, True)
        else:
            scores = np.exp(classes.log_probabilities(block, True))
        return [np.column_stack([scores[:, at], actual[:, at], others])]

    if new is None:
        parts.frame.require_few_rows()
    ranking, label = Ranking.of(*np.concatenate(judged(parts, new, ranked)).T), classes.labels[at]
    if not (ranking.events.any() and ranking.others.any()):
        has = "only one class" if ranking.events.any() or len(classes.labels) == 2 else None
        raise DataError(
            f"'{parts.model.response.text}' has {has or f'no {listing([label])}'} in these "
            f"rows. An ROC curve needs rows of both '{label}' and another class."
        )
    return Roc(ranking, label)


def mean_loss(parts: Parts, new: Any, loss: Callable[[Array, Array], Array]) -> float:
    """The weighted mean of `log_loss` or `brier_score`."""
    classes = parts.classes

    def totals(block: Block) -> tuple[float, float]:
        logs, actual = classes.log_probabilities(block, False), classes.actual(block)
        return loss(logs, actual).sum(), actual.sum()

    return float(np.divide(*judged(parts, new, totals)))


def log_loss(logs: Array, actual: Array) -> Array:
    """Minus each row's log-likelihood, from its log probability and its weight in each class."""
    return 0.0 - (actual * logs).sum(axis=1, where=actual > 0)


def brier_score(logs: Array, actual: Array) -> Array:
    """The squared distance from the indicators. Of two classes, only the event's is counted."""
    chances, size = np.exp(logs), logs.shape[1]
    errors = np.square(chances) @ (1 - np.eye(size)) + np.square(1 - chances)
    return (actual * errors).sum(axis=1) / (2 if size == 2 else 1)


def calibration(parts: Parts, new: Any, bins: int, event: Any) -> ReportTable:
    """By class and bin of its probability: the weight, and its expected and actual shares."""
    check_count("bins", bins, 1)
    check_memory(16 * int(bins) * len(parts.classes.labels), f"{bins:,} bins", "Lower ⟦bins⟧")
    classes, edges = parts.classes, np.arange(bins + 1) / bins

    def binned(block: Block) -> Array:
        chances, actual = np.exp(classes.log_probabilities(block, False)), classes.actual(block)
        weights, sums = actual.sum(axis=1), []
        for chance, events in zip(chances.T, actual.T):
            place = np.searchsorted(edges[1:-1], chance)
            sums.append([np.bincount(place, v, bins) for v in (weights, weights * chance, events)])
        return np.array(sums, dtype=float)

    sums, labels = judged(parts, new, binned), classes.labels
    every = event is None and len(labels) > 2
    chosen = np.arange(len(labels)) if every else np.array([_event(classes, event)])
    which, place = np.nonzero(sums[chosen, 0])
    weight, expected, events = sums[chosen[which], :, place].T
    columns = {"class": pd.Index(labels)[chosen[which]], "lower": edges[place]}
    columns |= {"upper": edges[place + 1], "count": as_counts(weight)}
    table = ReportTable(columns | {"predicted": expected / weight, "observed": events / weight})
    return table.headed(["Calibration: predicted probabilities against observed shares"])


def _threshold(parts: Parts, threshold: float | None) -> float | None:
    classes = parts.classes
    if threshold is None:
        return classes.threshold
    if classes.threshold is None:
        raise LmkitError(
            f"A threshold parts two classes, but there are {len(classes.labels)}. Leave it "
            "out, or compare a column of predict() with it."
        )
    if not isinstance(threshold, int | float | np.number) or np.isnan(threshold):
        raise LmkitError(f"⟦threshold⟧ must be a number, not {threshold!r}.")
    return float(threshold)


def _event(classes: Classes, event: Any) -> int:
    if event is None and len(classes.labels) == 2:
        return 1
    if (position := position_of(event, classes.labels)) is None:
        known = listing(classes.labels, 20, "or")
        raise LmkitError(
            f"event must be the class to set against the rest: {known}, not {event!r}."
        )
    return position


def judged(parts: Parts, new: Any, summarise: Callable[[Block], Sums]) -> Sums:
    """Fold over the fitting rows, a table of new ones, or a stream of new ones."""
    frame, given = parts.frame, parts.model.inputs.weights
    if new is None:
        frame.verify()
        return frame.fold(summarise)

    def weights_in(table: Table) -> str | None:
        """The fit's weights, if they are an expression on columns that the table has."""
        names = frame.roles.weights.names if frame.roles.weights else ()
        columns = filter(frame.variables.interpreter.is_column, names)
        return given if isinstance(given, str) and all(name in table for name in columns) else None

    def has_weight(chunk: Table) -> bool:
        """Weights that are all zero are a mistake in a table, but not in one chunk of many."""
        variables = Variables(Interpreter(chunk, parts.model.inputs.env, Memory()))
        node = variables.add_argument("weights", weights_in(chunk))
        return node is None or bool(np.nan_to_num(variables.array(node, slice(None))).any())

    if (source := as_source(new)) is None:
        tables: Iterable[Table] = [as_table(new, frame.memory.expected())]
    else:
        tables = filter(has_weight, rows.chunks_of(parts, source, given))
    frames = (rows.rows_of(parts, each, response=True, weights=weights_in(each)) for each in tables)
    found = (each.fold(summarise) for each in frames if each.count)
    if (first := next(found, None)) is None:
        raise DataError("The new data has no complete rows to judge the model by.")
    return functools.reduce(merge, found, first)
