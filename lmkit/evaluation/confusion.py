"""Counts of predicted against actual classes."""

from __future__ import annotations

import numpy as np

from lmkit.arrays import Array, ignore_float_errors


def counts(predicted: Array, actual: Array) -> Array:
    """A table with rows predicted and columns actual. `actual` has each row's weight by class."""
    return np.column_stack([np.bincount(predicted, each, actual.shape[1]) for each in actual.T])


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
