"""Read R's stored output, and compare with it."""

import functools
import json
from pathlib import Path

import numpy as np
import pandas as pd

import lmkit

REFERENCE = Path(__file__).parent / "reference"


@functools.cache
def reference(name):
    """What tests/reference/NAME.R wrote."""
    return json.loads((REFERENCE / f"{name}.json").read_text(encoding="utf-8"))


def table_called(name):
    """One of the bundled tables, or NAME.csv in tests/reference."""
    if name in lmkit.datasets.names():
        return lmkit.datasets.load(name)
    return pd.read_csv(REFERENCE / f"{name}.csv")


def assert_close(actual, expected, tol=1e-9):
    """Agree to a relative tolerance. Entries near zero are judged against the largest."""
    actual, expected = np.asarray(actual, dtype=float), np.asarray(expected, dtype=float)
    assert actual.size == expected.size
    largest = np.abs(expected[np.isfinite(expected)]).max(initial=0.0)
    np.testing.assert_allclose(
        actual.ravel(), expected.ravel(), rtol=tol, atol=1e-3 * tol * largest
    )
