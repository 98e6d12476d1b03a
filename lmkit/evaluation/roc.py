"""The receiver operating characteristic of a score."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lmkit.arrays import Array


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


def _share_above(weights: Array) -> Array:
    running = np.append(0.0, np.cumsum(weights))
    return running / running[-1]
