"""Give a column the kind that it has elsewhere, and join the parts of one."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lmkit.arrays import Array
from lmkit.data.columns import Column, Dates, Factor, Logical, as_factor
from lmkit.data.convert import to_column
from lmkit.data.labels import collated
from lmkit.errors import DataError

_KINDS = {np.ndarray: "numbers", Logical: "logicals", Dates: "dates", Factor: "levels"}


def kind_of(column: Column) -> str:
    """The name of a column's kind."""
    return _KINDS[type(column)]


def described(column: Column) -> str:
    """What a column holds, for a message."""
    if isinstance(column, Factor):
        return f"text such as '{column.used_levels()[0]}'"
    return kind_of(column)


def unwrapped(column: Any) -> Array:
    """The array that holds a column, in whatever dtype it has."""
    if isinstance(column, np.ndarray):
        return column
    return column.codes if isinstance(column, Factor) else column.values


def gaps(column: Any) -> Array:
    """Which rows of a column, or of a matrix, are missing."""
    if isinstance(column, Factor):
        return column.codes < 0
    missing = np.isnan(unwrapped(column))
    return np.logical_or.reduce(missing, axis=1) if missing.ndim == 2 else missing


def conformed(column: Column, kind: str) -> Column | None:
    """The column as one of that kind, or None if that is not safe."""
    if kind_of(column) == kind:
        return column
    if gaps(column).all():  # so its kind was only a guess
        column = np.full(len(unwrapped(column)), np.nan)
    elif isinstance(column, Factor):
        own, values = label_values(column)
        if own == "text" or (own == "dates") != (kind == "dates"):
            return None
        column = column.per_row(values)
    elif kind != "levels" and (kind == "dates" or isinstance(column, Dates)):
        return None
    if kind == "levels":
        return as_factor(column)
    values = unwrapped(column).astype(float)
    if kind == "numbers":
        return values
    if kind == "dates":
        return Dates(values)
    return Logical(values) if np.isin(values[~np.isnan(values)], (0, 1)).all() else None


def label_values(factor: Factor) -> tuple[str, Array]:
    """Whether the labels are "numbers", "dates" or "text", and for the first two their values."""
    if factor.labels and not any(isinstance(label, str) for label in factor.labels):
        with contextlib.suppress(DataError):  # such as intervals, which are known by their text
            values = to_column(pd.Series(list(factor.labels)), "")
            if not isinstance(values, Factor):
                kind = "dates" if isinstance(values, Dates) else "numbers"
                return kind, unwrapped(values).astype(float)
    return "text", np.zeros(0)


def matched(factor: Factor, kind: str, known: Mapping[str, float]) -> Factor:
    """The factor, with each level whose value equals a `known` one spelt as that one is.

    Dates are equal to the millisecond, and a float32 equals the double that it was rounded from.
    """
    if kind == "text" or known.keys() >= set(factor.levels):
        return factor
    own, values = label_values(factor)
    if own != kind:
        return factor

    def key(value: float) -> float:
        if kind == "dates":
            return float(np.rint(value * 86_400_000))
        narrow = np.float32(value) if abs(value) < 1e38 else value
        exact = math.isclose(narrow, value, rel_tol=1e-14) and not float(value).is_integer()
        return float(str(narrow)) if exact else value

    spelt = {key(value): level for level, value in known.items()}
    levels = [
        level if level in known else spelt.get(key(value), level)
        for level, value in zip(factor.levels, values.tolist())
    ]
    return replace(factor, levels=tuple(levels)).with_levels(tuple(dict.fromkeys(levels)))


def take(column: Any, rows: slice | Array) -> Any:
    """Some rows of a column, or of a matrix."""
    if isinstance(column, Factor):
        return replace(column, codes=take(column.codes, rows))
    if not isinstance(column, np.ndarray):
        return replace(column, values=take(column.values, rows))
    if isinstance(rows, slice) or rows.dtype == bool or not column.flags.c_contiguous:
        return column[rows]
    # Twice as fast as indexing, but it would first copy the whole of a strided column.
    return column.take(rows, axis=0)


def stacked(parts: Sequence[Any]) -> Column:
    """One column from parts of the same kind."""
    first = parts[0]
    if not isinstance(first, Factor):
        values = np.concatenate([unwrapped(part) for part in parts])
        return values if isinstance(first, np.ndarray) else replace(first, values=values)
    known = [part for part in parts if part.levels] or [first]
    labels = {
        level: label for part in known[::-1] for level, label in zip(part.levels, part.labels)
    }
    levels = _merged_levels(known, labels)
    codes = np.concatenate([part.positions_in(levels) for part in parts])
    whole = tuple(labels[level] for level in levels)
    return replace(known[0], codes=codes, levels=levels, labels=whole)


def _merged_levels(parts: Sequence[Factor], labels: dict[str, Any]) -> tuple[str, ...]:
    """Text is sorted. Categories keep their order, also where each part lists only its own."""
    if any(part.text for part in parts):
        return tuple(collated(labels))
    longest = max((part.levels for part in parts), key=len)
    if len(longest) == len(labels):
        return longest
    met = tuple(dict.fromkeys(level for part in parts for level in part.levels))
    try:
        rising = all(list(part.labels) == sorted(part.labels) for part in parts)
        return tuple(sorted(met, key=labels.__getitem__)) if rising else met
    except TypeError:  # labels of several types have no order
        return met
