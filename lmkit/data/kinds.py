"""Give a column the kind that it has elsewhere, and join the parts of one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from lmkit.arrays import Array
from lmkit.data.columns import Column, Dates, Factor, Logical, as_factor
from lmkit.data.labels import collation_key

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


def is_blank(column: Column) -> bool:
    """Whether every row is missing, so that the column's kind is only a guess."""
    values = unwrapped(column)
    return bool((values < 0 if isinstance(column, Factor) else np.isnan(values)).all())


def conformed(column: Column, kind: str) -> Column | None:
    """The column as one of that kind, or None if that is not safe."""
    if kind_of(column) == kind:
        return column
    if is_blank(column):
        column = np.full(len(unwrapped(column)), np.nan)
    elif kind == "dates":
        return None
    if kind == "levels":
        return as_factor(column)
    values = _as_numbers(column)
    if values is None or kind == "numbers":
        return values
    if kind == "dates":
        return Dates(values)
    return Logical(values) if np.isin(values[~np.isnan(values)], (0, 1)).all() else None


def _as_numbers(column: Column) -> Array | None:
    if isinstance(column, Factor):
        numeric = all(isinstance(label, int | float) for label in column.labels)
        return column.per_row(column.labels) if numeric else None
    return None if isinstance(column, Dates) else unwrapped(column).astype(float)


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
        return tuple(sorted(labels, key=collation_key))
    longest = max((part.levels for part in parts), key=len)
    if len(longest) == len(labels):
        return longest
    met = tuple(dict.fromkeys(level for part in parts for level in part.levels))
    try:
        rising = all(list(part.labels) == sorted(part.labels) for part in parts)
        return tuple(sorted(met, key=labels.__getitem__)) if rising else met
    except TypeError:  # labels of several types have no order
        return met
