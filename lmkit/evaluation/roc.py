"""The receiver operating characteristic of a score."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lmkit.arrays import EPSILON, Array, ignore_float_errors
from lmkit.calls import public
from lmkit.core.counts import as_counts
from lmkit.errors import DataError, LmkitWarning, warn
from lmkit.inference import tails
from lmkit.output.document import Printable, Section

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Ranking:
    """The distinct scores from high to low, with the weight of events and of others at each."""

    scores: Array
    events: Array
    others: Array

    @classmethod
    def of(cls, scores: Array, events: Array, others: Array) -> Ranking:
        """Pool the rows that tie."""
        counts = events + others > 0
        distinct, place = np.unique(-scores[counts], return_inverse=True)
        return cls(
            -distinct, np.bincount(place, events[counts]), np.bincount(place, others[counts])
        )

    def rates(self) -> tuple[Array, Array]:
        """The shares of events and of others that lie above each score, and then all of them."""
        return _share_above(self.events), _share_above(self.others)

    def area(self) -> float:
        """The chance that an event scores above another row, with a tie counting half."""
        above = _share_above(self.events)
        return float(self.others @ (above[:-1] + above[1:]) / (2 * self.others.sum()))

    def area_variance(self) -> float:
        """DeLong's variance of the area, with weights as counts of rows.

        The area is the mean of each event's share of others below it, and of each other row's
        share of events above it. Each of the two means brings its own sampling variance.
        """
        area, (events_above, others_above) = self.area(), map(_middles, self.rates())
        parts = ((self.events, 1 - others_above), (self.others, events_above))
        return float(sum(w @ np.square(v - area) / w.sum() / (w.sum() - 1) for w, v in parts))

    def thresholds(self) -> Array:
        """The cut that goes with each of the `rates`: midway between two scores, or infinite."""
        below = np.nextafter(self.scores[:-1], -np.inf)
        return np.concatenate([[np.inf], np.minimum(_middles(self.scores), below), [-np.inf]])

    def youden(self) -> int:
        """The first place at which sensitivity + specificity is greatest, rounding aside."""
        index = np.subtract(*self.rates())
        return int(np.argmax(index >= index.max() - 4 * EPSILON))


def _middles(values: Array) -> Array:
    return (values[:-1] + values[1:]) / 2


def _share_above(weights: Array) -> Array:
    running = np.append(0.0, np.cumsum(weights))
    return running / running[-1]


class Roc(Printable):
    """The receiver operating characteristic: how well the fitted scores rank the events."""

    def __init__(self, ranking: Ranking, event: Any) -> None:
        self._ranking = ranking
        self._event = event

    @property
    def auc(self) -> float:
        """The area under the curve. Ties count half."""
        return self._ranking.area()

    @public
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

    @public
    def plot(self, *, label: str | None = None, ax: Any = None) -> Figure:
        """Draw the curve. Several can share the matplotlib Axes `ax`, each with its `label`."""
        from lmkit.output.figures import classes
        from lmkit.output.figures.canvas import figure_of

        (hits, false_alarms), area = self._ranking.rates(), f"AUC {self.auc:.3f}"
        legend = area if label is None else f"{label}: {area}"
        panels = [lambda axes: classes.roc(axes, false_alarms, hits, legend)]
        return figure_of(panels, ax, (5.0, 5.0))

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
        cut, sensitivity, specificity = self.curve.iloc[self._ranking.youden()]
        rows = f"{events:.10g} events and {others:.10g} other rows"
        title = f"ROC curve of {rows}. The event is {self._event}."
        rates = f"sensitivity {sensitivity:.4f},  specificity {specificity:.4f}"
        return [[title, area, f"Youden's threshold: {cut:.4g},  {rates}"]]
