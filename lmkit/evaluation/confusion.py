"""The confusion matrix: counts of predicted against actual classes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lmkit.arrays import Array, ignore_float_errors
from lmkit.calls import public
from lmkit.core.counts import as_counts
from lmkit.output import numbers
from lmkit.output.document import Grid, Printable, Prose, Section
from lmkit.output.tables import ReportTable

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Confusion(Printable):
    """Predicted against actual classes. Of two classes, the second is the event.

    With more, `sensitivity`, `specificity` and `precision` have a value for each class.
    """

    def __init__(self, counts: Array, labels: Sequence[Any], threshold: float | None) -> None:
        self._counts = as_counts(counts)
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
    def sensitivity(self) -> float | pd.Series:
        """The share of events that are predicted to be events."""
        return self._rate("sensitivity")

    @property
    def specificity(self) -> float | pd.Series:
        """The share of the other rows that are predicted not to be events."""
        return self._rate("specificity")

    @property
    def precision(self) -> float | pd.Series:
        """The share of predicted events that are events."""
        return self._rate("precision")

    def by_class(self) -> ReportTable:
        """Each class as the event: `count`, `sensitivity`, `specificity`, `precision` and `f1`."""
        columns = {"count": self._counts.sum(axis=0), **class_rates(self._counts)}
        table = ReportTable(columns, pd.Index(self._labels, name="class"))
        return table.headed(["Each class against the rest"])

    @public
    def plot(self, *, ax: Any = None) -> Figure:
        """Draw the counts, each with its share of the actual class, on `ax` or a new figure."""
        from lmkit.output.figures import classes
        from lmkit.output.figures.canvas import figure_of

        title = f"Accuracy {self.accuracy:.3f}"
        title += "" if self._threshold is None else f" at threshold {self._threshold:g}"
        panels = [lambda axes: classes.confusion(axes, self._counts, self._labels, title)]
        return figure_of(panels, ax, (5.0, 4.6), len(self._labels))

    def _rate(self, name: str) -> float | pd.Series:
        rates = self.by_class()[name]
        return float(rates.iloc[1]) if len(rates) == 2 else rates

    def _sections(self) -> Sequence[Section]:
        counts = np.vstack([self._counts, self._counts.sum(axis=0)])
        counts = np.column_stack([counts, counts.sum(axis=1)])
        whole = counts.dtype.kind == "i"
        cells = list(map(str, counts.flat)) if whole else numbers.column(counts.flat)
        names = [*(f"predicted {label}" for label in self._labels), "total"]
        rows = [[name, *row] for name, row in zip(names, np.reshape(cells, counts.shape).tolist())]
        headers = ["", *(f" actual {label}" for label in self._labels), "total"]
        title, rates = "Confusion matrix", ["accuracy", "error_rate"]
        if two := len(self._labels) == 2:
            title += f" at threshold {self._threshold:g}. The event is {self._labels[1]}."
            rates += ["sensitivity", "specificity", "precision"]
        shown = [f"{getattr(self, rate):.4f}" for rate in rates]
        captions = [rate.replace("_", " ").capitalize() for rate in rates]
        return [
            [Prose(title)],
            [Grid(headers, rows, "l" + "r" * len(counts))],
            [Grid(captions, [shown], "r" * len(rates))],
            [] if two else [self._class_grid()],
        ]

    def _class_grid(self) -> Grid:
        rates = class_rates(self._counts)
        rows = [
            [str(label), *(f"{value:.4f}".replace("nan", "NaN") for value in values)]
            for label, *values in zip(self._labels, *rates.values())
        ]
        return Grid(["Class", *map(str.capitalize, rates)], rows, "lrrrr")


@ignore_float_errors
def _share(part: float, whole: Array) -> float:
    return float(np.divide(part, whole.sum()))


@ignore_float_errors
def class_rates(table: Array) -> dict[str, Array]:
    """The rates of each class against all the rest. A share of no rows is NaN."""
    right, wrong = table.diagonal(), table - np.diag(table.diagonal())
    missed, false = wrong.sum(axis=0), wrong.sum(axis=1)
    others = 1 - np.eye(len(table))
    rejected = ((others @ table) * others).sum(axis=1)
    return {
        "sensitivity": right / (right + missed),
        "specificity": rejected / (rejected + false),
        "precision": right / (right + false),
        "f1": 2 * right / (2 * right + missed + false),
    }
