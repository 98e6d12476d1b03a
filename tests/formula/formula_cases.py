"""R's stored model matrices, and the comparison with them."""

import warnings

import numpy as np
from support import reference, table_called

import lmkit

TABLE = table_called("formula_table")


def cases(kind):
    """The stored cases of one kind, by their text."""
    stored = reference("formula")
    return {key.partition(" ")[2]: stored[key] for key in stored if key.startswith(f"{kind} ")}


def quiet(function, *arguments, **options):
    """Call without lmkit's own warnings. Any other warning still fails the test."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lmkit.LmkitWarning)
        return function(*arguments, **options)


def fit_of(formula, table=TABLE, **options):
    return quiet(lmkit.lm, formula, table, **options)


def assert_sums(values, expected):
    values = np.asarray(values).reshape(len(values), -1)
    weights = np.sin(np.arange(1.0, len(values) + 1) ** 2)
    error = abs(weights @ values - np.array(expected, dtype=float))
    assert (error <= 1e-9 * abs(values).sum(axis=0) + 1e-12).all(), error


def assert_as_in_r(fit, expected, names=True):
    matrix = fit.model_matrix()
    if names:
        assert list(matrix.columns) == expected["names"]
    assert matrix.shape == (expected["rows"], len(expected["names"]))
    assert_sums(matrix, expected["sums"])
    assert_sums(fit.fitted, expected["fitted"])
