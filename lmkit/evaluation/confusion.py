"""Counts of predicted against actual classes."""

from __future__ import annotations

import numpy as np

from lmkit.arrays import Array


def binary_counts(predicted: Array, events: Array, others: Array) -> Array:
    """A 2×2 table with rows predicted and columns actual. Each row brings its two weights."""
    return np.column_stack([np.bincount(predicted, weights, 2) for weights in (others, events)])
