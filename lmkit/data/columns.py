"""The kinds of column that lmkit computes with: numbers, logicals, dates and factors.

Numbers are a plain array of the table's own dtype, read in place, with NaN for a gap.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from lmkit.arrays import Array
from lmkit.data.labels import collated, collation_order, label_text

# So many rows mostly show every level, and the rest need not be looked at.
_ENOUGH_ROWS = 20_000


@dataclass(frozen=True, eq=False)
class Logical:
    """True or false: a boolean array, or 1, 0 and NaN where there are gaps."""

    values: Array


@dataclass(frozen=True, eq=False)
class Dates:
    """Days since 1970-01-01."""

    values: Array


@dataclass(frozen=True, eq=False)
class Factor:
    """Integer codes into `levels`, with -1 for a gap.

    Attributes:
        labels: The user's own value for each level.
        text: Whether this is plain text, whose level order the user never chose.
        contrast: The coding that the formula asked for, if any.
    """

    codes: Array
    levels: tuple[str, ...]
    labels: tuple[Any, ...]
    ordered: bool = False
    text: bool = False
    contrast: Any = None

    def positions_in(self, levels: Sequence[str]) -> Array:
        """Each row's position among other levels: -1 for a gap and -2 for a level not there."""
        position = {level: index for index, level in enumerate(levels)}
        lookup = [*(position.get(level, -2) for level in self.levels), -1]
        return np.array(lookup, dtype=code_type(len(levels)))[self.codes]

    def with_levels(self, levels: Sequence[str]) -> Factor:
        """The same rows under other levels. Rows of a level that is left out become gaps."""
        if tuple(levels) == self.levels:
            return self
        own = dict(zip(self.levels, self.labels))
        codes = np.maximum(self.positions_in(levels), -1)
        labels = tuple(own.get(level, level) for level in levels)
        return replace(self, codes=codes, levels=tuple(levels), labels=labels)

    def used_levels(self, kept: Array | None = None) -> tuple[str, ...]:
        """The levels that occur, among the rows that `kept` selects if it is given."""
        seen = np.zeros(len(self.levels) + 1, dtype=bool)
        codes = self.codes if kept is None else self.codes[kept]
        seen[codes[:_ENOUGH_ROWS]] = True
        if not seen[:-1].all():
            seen[codes[_ENOUGH_ROWS:]] = True
        return tuple(level for level, used in zip(self.levels, seen) if used)

    def per_row(self, per_level: Sequence[Any] | Array, gap: Any = np.nan) -> Array:
        """Spread one value for each level over the rows."""
        lookup = np.empty(len(self.levels) + 1, dtype=float if gap is np.nan else object)
        lookup[:-1], lookup[-1] = per_level, gap
        return lookup[self.codes]


@dataclass(frozen=True, eq=False)
class Matrix:
    """Several numeric columns, each with the suffix that R adds to the term's name."""

    values: Array
    suffixes: tuple[str, ...]


Column: TypeAlias = Array | Logical | Dates | Factor


def code_type(levels: int) -> np.dtype[Any]:
    """The narrowest signed integer that holds the codes of so many levels."""
    return np.min_scalar_type(-max(levels, 2))


def labelled_factor(codes: Array, labels: Sequence[Any], ordered: bool = False) -> Factor:
    """Make a factor with levels in the given order. Labels that are spelt alike are merged."""
    spelt = tuple(map(label_text, labels))
    factor = Factor(codes.astype(code_type(len(spelt))), spelt, tuple(labels), ordered)
    distinct = tuple(dict.fromkeys(spelt))
    return factor if len(distinct) == len(spelt) else factor.with_levels(distinct)


def text_factor(codes: Array, labels: Sequence[str]) -> Factor:
    """Make a factor of plain text, with its levels in R's order."""
    if len(set(labels)) < len(labels):
        factor = Factor(codes, tuple(labels), tuple(labels), text=True)
        return factor.with_levels(collated(set(labels)))
    order = collation_order(labels)
    places = np.full(len(labels) + 1, -1, code_type(len(labels)))
    places[order] = np.arange(len(labels))
    levels = tuple(np.array(labels, dtype=object)[order].tolist())
    return Factor(places[codes], levels, levels, text=True)


def as_factor(column: Column) -> Factor:
    """Treat any column as a factor, with a level for each distinct value in rising order."""
    if isinstance(column, Factor):
        return column
    if isinstance(column, Logical):
        values = column.values
        codes = values if values.dtype == bool else np.where(np.isnan(values), -1, values)
        return labelled_factor(codes, (False, True))
    if isinstance(column, Dates):
        codes, days = pd.factorize(column.values, sort=True)
        # Milliseconds, since pandas 2's nanoseconds reach only from 1677 to 2262.
        moments = np.rint(days * 86_400_000).astype(np.int64).astype("datetime64[ms]")
        return labelled_factor(codes, list(pd.DatetimeIndex(moments)))
    codes, values = pd.factorize(column, sort=True)
    return labelled_factor(codes, list(values) if values.dtype.kind == "f" else values.tolist())
