"""Sums that judge predicted probabilities.

Each takes two arrays with a column for each class: the prediction, and each row's actual weight.
"""

from __future__ import annotations

import numpy as np

from lmkit.arrays import Array


def log_loss(log_chances: Array, actual: Array) -> float:
    """Minus the log-likelihood."""
    seen = actual > 0
    return float(0.0 - actual[seen] @ log_chances[seen])


def squared_error(chances: Array, actual: Array) -> float:
    """The squared distance from the indicators. Of two classes, only the event's is counted."""
    squares = np.square(chances)
    errors = squares @ (1 - np.eye(chances.shape[1])) + np.square(1 - chances)
    return float(np.vdot(actual, errors)) / (2 if chances.shape[1] == 2 else 1)


def binned(chances: Array, actual: Array, edges: Array) -> Array:
    """By class and bin of its probability: the weight, and its expected and actual part."""
    weights, bins = actual.sum(axis=1), len(edges) - 1
    sums = []
    for chance, events in zip(chances.T, actual.T):
        place = np.searchsorted(edges[1:-1], chance)
        sums.append([np.bincount(place, v, bins) for v in (weights, weights * chance, events)])
    return np.array(sums, dtype=float)
