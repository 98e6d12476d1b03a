"""The confusion matrix and the ROC curve, as results."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lmkit.arrays import Array, ignore_float_errors
from lmkit.errors import DataError, LmkitWarning, warn
from lmkit.evaluation.confusion import class_rates
from lmkit.evaluation.roc import Ranking
from lmkit.inference import tails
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
        return table._headed(["Each class against the rest"])

    @ignore_float_errors
    def plot(self, *, ax: Any = None) -> Figure:
        """Draw the counts, each with its share of the actual class, on `ax` or a new figure."""
        from lmkit.models.figures import plot_results
        from lmkit.output.figures.canvas import figure_of

        return figure_of(
            [lambda axes: plot_results.confusion(axes, self)], ax, (5.0, 4.6), len(self._labels)
        )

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


def as_counts(weights: Array) -> Array:
    """Sums of weights, as integers if rounding is all that keeps them from being whole."""
    whole = np.allclose(weights, np.rint(weights), rtol=1e-11, atol=0) and weights.sum() < 2**53
    return np.rint(weights).astype(np.int64) if whole else weights


@ignore_float_errors
def _share(part: float, whole: Array) -> float:
    return float(np.divide(part, whole.sum()))


class Roc(Printable):
    """The receiver operating characteristic: how well the fitted scores rank the events."""

    def __init__(self, ranking: Ranking, event: Any) -> None:
        self._ranking = ranking
        self._event = event

    @property
    def auc(self) -> float:
        """The area under the curve. Ties count half."""
        return self._ranking.area()

    @ignore_float_errors
    def auc_interval(self, level: float = 0.95) -> pd.Series:
        """DeLong's interval for the area, cut off at 0 and 1. Weights count as numbers of rows."""
        critical = tails.critical_value(level, np.inf)
        if self._sizes.min() <= 1:
            raise DataError(
                "DeLong's interval needs more than one event and more than one other row, but "
                f"there are {self._sizes[0]:g} and {self._sizes[1]:g}. Judge the model on more "
                "rows; any weights must be numbers of rows."
            )
        variance = self._ranking.area_variance()
        if doubt := self._doubt(variance):
            warn(LmkitWarning(doubt))
        limits = self.auc + critical * np.sqrt(variance) * np.array([-1, 1])
        return pd.Series(limits.clip(0, 1), ["lower", "upper"], name="auc")

    @property
    def best_threshold(self) -> float:
        """Where Youden's index, sensitivity + specificity - 1, peaks. Of ties, the highest."""
        return float(self._ranking.thresholds()[self._ranking.youden()])

    @property
    def curve(self) -> pd.DataFrame:
        """`sensitivity` and `specificity` when the scores above `threshold` are called events.

        Each threshold lies midway between two distinct scores. They run from inf down to -inf.
        """
        thresholds, (events, others) = self._ranking.thresholds(), self._ranking.rates()
        return pd.DataFrame(
            {"threshold": thresholds, "sensitivity": events, "specificity": 1 - others}
        )

    @ignore_float_errors
    def plot(self, *, label: str | None = None, ax: Any = None) -> Figure:
        """Draw the curve. Several can share the matplotlib Axes `ax`, each with its `label`."""
        from lmkit.models.figures import plot_results
        from lmkit.output.figures.canvas import figure_of

        return figure_of([lambda axes: plot_results.roc(axes, self, label)], ax, (5.0, 5.0))

    @property
    def _sizes(self) -> Array:
        return as_counts(np.array([self._ranking.events.sum(), self._ranking.others.sum()]))

    def _doubt(self, variance: float) -> str | None:
        """Why DeLong's interval would mislead, if it would."""
        if self._sizes.dtype.kind != "i":
            return (
                "DeLong's interval takes weights as numbers of rows, but these are not whole. "
                "If they are sampling weights, bootstrap the area instead."
            )
        if variance < 1e-30:
            return (
                "DeLong's interval has no width, since the scores part the classes perfectly or "
                "not at all. Do not read it as certainty."
            )
        return None

    @ignore_float_errors
    def _sections(self) -> Sequence[Section]:
        (events, others), area = self._sizes, f"AUC: {self.auc:.4f}"
        if min(events, others) > 1 and not self._doubt(self._ranking.area_variance()):
            area += ",  95% interval (DeLong): {:.4f} to {:.4f}".format(*self.auc_interval())
        best = self.curve.iloc[self._ranking.youden()]
        rows = f"{events:.10g} events and {others:.10g} other rows"
        return [
            [
                f"ROC curve of {rows}. The event is {self._event}.",
                area,
                "Youden's threshold: {:.4g},  sensitivity {:.4f},  specificity {:.4f}".format(
                    *best
                ),
            ]
        ]
