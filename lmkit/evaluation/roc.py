"""The receiver operating characteristic of a score."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lmkit.arrays import EPSILON, Array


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
