"""The functions that build and pick from vectors of constants, such as knots and levels."""

from __future__ import annotations

from typing import Any

import numpy as np

from lmkit.data.columns import Dates, Factor, text_factor
from lmkit.data.labels import collation_key, label_text
from lmkit.errors import FormulaError
from lmkit.formula.limits import check_width
from lmkit.formula.values import (
    Learn,
    LevelVector,
    Matrix,
    Value,
    constant,
    finite_number,
    finite_vector,
    flag,
    is_column,
    is_text,
    numeric_column,
    vector,
    whole_number,
)


def combine(*values: Value) -> Value:
    """c(...): one vector of all the constants. R users also write c(scale(x)) for a column."""
    if len(values) == 1 and is_column(values[0]):
        return one_column(values[0])
    return constant(entry for x in values if x is not None for entry in vector(x, "each part"))


def as_vector(x: Value) -> Value:
    """A factor as text, dates as numbers, and a matrix of one column as that column."""
    if isinstance(x, Factor):
        return text_factor(x.codes, x.levels)
    return x.values if isinstance(x, Dates) else one_column(x)


def one_column(x: Value) -> Value:
    """A matrix of one column as that column."""
    return numeric_column(x) if isinstance(x, Matrix) else x


def seq(from_: Value, to: Value = None, by: Value = None, length_out: Value = None) -> Value:
    """Evenly spaced numbers."""
    first = finite_number(from_, "from")
    step = None if by is None else finite_number(by, "by")
    if length_out is None:
        return _stepped(*((1.0, first) if to is None else (first, finite_number(to, "to"))), step)
    count = whole_number(length_out, "length.out")
    check_width(count, "the sequence", "numbers")
    if to is None:
        return constant((first + (1.0 if step is None else step) * np.arange(count)).tolist())
    if step is not None:
        raise FormulaError("it takes 'by' or 'length.out', and not both.")
    return constant(np.linspace(first, finite_number(to, "to"), count).tolist())


def _stepped(first: float, last: float, step: float | None) -> Value:
    if step is None:
        step = 1.0 if last >= first else -1.0
    if step == 0 or (last - first) / step < 0:
        raise FormulaError("'by' must lead from the first number to the last.")
    count = np.floor((last - first) / step + 1e-10) + 1
    check_width(count, "the sequence", "numbers")
    steps = first + step * np.arange(count)
    return constant(np.clip(steps, min(first, last), max(first, last)).tolist())


def rev(x: Value) -> Value:
    """Constants in the reverse order."""
    return constant(reversed(_constants(x)))


def sort(x: Value, decreasing: Value = False, *, learn: Learn[Value]) -> Value:
    """Constants in order, less any NA. It is learnt, as a saved vector forgets its factor."""

    def in_order() -> Value:
        entries = [entry for entry in _constants(x) if entry == entry]
        key: Any = (lambda entry: collation_key(label_text(entry))) if is_text(x) else float
        key = x.order.index if isinstance(x, LevelVector) else key
        return constant(sorted(entries, key=key, reverse=flag(decreasing, "decreasing")))

    return learn(in_order)


def diff(x: Value) -> Value:
    """The steps between constants, as in diff(range(x))."""
    return constant(np.diff(finite_vector(_constants(x), "x")).tolist())


def _constants(x: Value) -> tuple[Value, ...]:
    if is_column(x):
        raise FormulaError(
            "a row would depend on its neighbours. Compute that as a column of the table first."
        )
    return vector(x, "x")


def subscript(*arguments: Value) -> Value:
    """Some entries of a vector, x[i], or some columns of a matrix, x[, j]."""
    x, *positions = arguments
    if not is_column(x) and len(positions) == 1:
        entries = vector(x, "what is subscripted")
        return constant(entries[at] for at in _chosen(positions[0], len(entries)))
    if not is_column(x) or len(positions) != 2 or positions[0] is not None:
        raise FormulaError(
            "[ ] picks from constants, or columns from a matrix, as in poly(x, 3)[, 2]. "
            "Choose rows with ⟦subset⟧, and name a column of the table by itself."
        )
    matrix = x if isinstance(x, Matrix) else Matrix(numeric_column(x)[:, None], ("1",))
    chosen = _chosen(positions[1], len(matrix.suffixes))
    if len(chosen) == 1:
        return matrix.values[:, chosen[0]]
    return Matrix(matrix.values[:, chosen], tuple(matrix.suffixes[at] for at in chosen))


def _chosen(positions: Value, count: int) -> list[int]:
    """R counts from 1, and leaves out the positions that are negative."""
    if positions is None:
        return list(range(count))
    given = vector(positions, "the positions")
    chosen = []
    if all(isinstance(at, float) and at.is_integer() and 1 <= abs(at) <= count for at in given):
        if min(given) > 0:
            chosen = [int(at) - 1 for at in given]
        elif max(given) < 0:
            chosen = sorted(set(range(count)) - {int(-at) - 1 for at in given})
    if not chosen:
        raise FormulaError(f"the positions must be from 1 to {count}, or negative to leave out.")
    return chosen
