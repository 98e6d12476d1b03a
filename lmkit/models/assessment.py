"""The confusion matrix and the ROC curve, as results."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from lmkit.arrays import Array, quietly
from lmkit.evaluation.roc import Ranking
from lmkit.report import numbers
from lmkit.report.document import Grid, Printable, Prose, Section


class Confusion(Printable):
    """Predicted against actual classes. Of two classes, the second is the event."""

    def __init__(self, counts: Array, labels: Sequence[Any], threshold: float) -> None:
        whole = np.allclose(counts, np.rint(counts), rtol=0, atol=1e-7)
        self._counts = np.rint(counts).astype(np.int64) if whole else counts
        self._labels = list(labels)
        self._threshold = threshold

    @property
    def table(self) -> pd.DataFrame:
        """The counts, weighted where the fit is. Rows are predicted and columns actual."""
        predicted, actual = (pd.Index(self._labels, name=name) for name in ("predicted", "actual"))
        return pd.DataFrame(self._counts, predicted, actual, copy=True)

    @property
    def accuracy(self) -> float:
        """The share of rows classified correctly."""
        return _share(self._counts.trace(), self._counts)

    @property
    def error_rate(self) -> float:
        """The share of rows misclassified."""
        return _share(self._counts.sum() - self._counts.trace(), self._counts)

    @property
    def sensitivity(self) -> float:
        """The share of events that are predicted to be events."""
        return _share(self._counts[1, 1], self._counts[:, 1])

    @property
    def specificity(self) -> float:
        """The share of the other rows that are predicted not to be events."""
        return _share(self._counts[0, 0], self._counts[:, 0])

    @property
    def precision(self) -> float:
        """The share of predicted events that are events."""
        return _share(self._counts[1, 1], self._counts[1])

    def _sections(self) -> Sequence[Section]:
        counts = np.vstack([self._counts, self._counts.sum(axis=0)])
        counts = np.column_stack([counts, counts.sum(axis=1)])
        whole = counts.dtype.kind == "i"
        cells = list(map(str, counts.flat)) if whole else numbers.column(counts.flat)
        names = [*(f"predicted {label}" for label in self._labels), "total"]
        rows = [[name, *row] for name, row in zip(names, np.reshape(cells, counts.shape).tolist())]
        headers = ["", *(f" actual {label}" for label in self._labels), "total"]
        title = (
            f"Confusion matrix at threshold {self._threshold:g}. The event is {self._labels[1]}."
        )
        rates = ("accuracy", "error_rate", "sensitivity", "specificity", "precision")
        shown = [f"{getattr(self, rate):.4f}" for rate in rates]
        return [
            [Prose(title)],
            [Grid(headers, rows, "l" + "r" * len(counts))],
            [Grid([rate.replace("_", " ").capitalize() for rate in rates], [shown], "rrrrr")],
        ]


@quietly
def _share(part: float, whole: Array) -> float:
    return float(np.divide(part, whole.sum()))


class Roc(Printable):
    """The receiver operating characteristic: how well the fitted scores rank the events."""

    def __init__(self, ranking: Ranking) -> None:
        self._ranking = ranking

    @property
    def auc(self) -> float:
        """The area under the curve. Ties count half."""
        return self._ranking.area()

    @property
    def curve(self) -> pd.DataFrame:
        """`sensitivity` and `specificity` when the scores above `threshold` are called events.

        Each threshold lies midway between two distinct scores. They run from inf down to -inf.
        """
        scores, (events, others) = self._ranking.scores, self._ranking.rates()
        middles = np.minimum((scores[:-1] + scores[1:]) / 2, np.nextafter(scores[:-1], -np.inf))
        thresholds = np.concatenate([[np.inf], middles, [-np.inf]])
        return pd.DataFrame(
            {"threshold": thresholds, "sensitivity": events, "specificity": 1 - others}
        )

    def _sections(self) -> Sequence[Section]:
        events, others = self._ranking.events.sum(), self._ranking.others.sum()
        return [
            [
                f"ROC curve of {events:.10g} events and {others:.10g} other rows",
                f"AUC: {self.auc:.4f}",
            ]
        ]
