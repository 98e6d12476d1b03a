"""The values that an expression can have, and the coercions between them.

A value is a column, a matrix with a row for each row of the table, or a constant: a float, a
bool, a str, None for NULL, or a tuple of those for a vector such as c(1, 2).
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias, TypeVar

import numpy as np

from lmkit.arrays import Array
from lmkit.data.columns import Dates, Factor, Logical, as_factor
from lmkit.data.columns import Matrix as Matrix
from lmkit.data.kinds import gaps as gaps
from lmkit.data.kinds import take as take
from lmkit.data.kinds import unwrapped as unwrapped
from lmkit.data.labels import label_text
from lmkit.errors import DataError, FormulaError

Value: TypeAlias = Any
Learnt = TypeVar("Learnt")


class Learn(Protocol[Learnt]):
    """How a term gets something from its data, such as a mean, knots or levels.

    On the fitting data it is computed, and the plain result kept; on other rows it is recalled.
    """

    def __call__(
        self, compute: Callable[..., Learnt], summarise: Callable[[], Any] | None = None
    ) -> Learnt:
        """`compute` takes the merged summaries of all the rows that `summarise` gives.

        Without `summarise` it takes nothing, and may depend only on which distinct values the
        term's arguments have: on a stream it sees one row for each.
        """


@dataclass(frozen=True, eq=False)
class ConstantMatrix:
    """A matrix of constants, which can serve only as the contrasts of C()."""

    values: Array
    suffixes: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Dual:
    """Numbers with their slope in some column. A function that is given one gives its own slope."""

    value: Value
    slope: Value


def split(argument: Value) -> tuple[Value, Value]:
    """An argument's value, and its slope or None."""
    return (argument.value, argument.slope) if isinstance(argument, Dual) else (argument, None)


class Day(float):
    """A constant that is a date, as days since 1970."""


class LevelVector(tuple[str, ...]):
    """Some levels of a factor. They sort as in its `order`, and not as text."""

    order: tuple[str, ...]


def numbered(values: Array) -> Matrix:
    """A matrix whose columns are called 1, 2, and so on."""
    return Matrix(values, tuple(str(column + 1) for column in range(values.shape[1])))


def is_column(value: Value) -> bool:
    """Whether the value has an entry for each row."""
    return isinstance(value, np.ndarray | Logical | Dates | Factor | Matrix)


def is_text(value: Value) -> bool:
    """Whether the value is a factor, or a constant that holds text."""
    constants = value if isinstance(value, tuple) else (value,)
    return isinstance(value, Factor) or any(isinstance(entry, str) for entry in constants)


def numbers(value: Value) -> Array:
    """The value in doubles. Text has none."""
    if is_text(value):
        example = value.levels[:1] if isinstance(value, Factor) else np.ravel(value)[:1]
        shown = f" such as '{example[0]}'" if len(example) else ""
        raise DataError(
            f"it needs numbers, but has text or a factor{shown}. "
            "Convert the column to numbers, or compare it with a level."
        )
    if value is None:
        raise FormulaError("it needs numbers, but has NULL.")
    if isinstance(value, ConstantMatrix):
        raise FormulaError("a matrix of constants can only be the contrasts of C().")
    return np.asarray(unwrapped(value) if is_column(value) else value, dtype=float)


def elementwise(function: Callable[..., Array], *values: Value, logical: bool = False) -> Value:
    """Apply a NumPy function to values in doubles, and give the result the shape of its inputs."""
    arrays = [numbers(value) for value in values]
    if not any(map(is_column, values)):
        return _constant(function, arrays, logical)
    if any(isinstance(value, tuple) for value in values):
        raise FormulaError(
            "it combines a column with a vector of constants. To test for several values use "
            "%in%, and put values that belong to the rows in the table."
        )
    matrix = next((value for value in values if isinstance(value, Matrix)), None)
    if matrix is None:
        result = function(*arrays)
        return Logical(result) if logical else result
    if len({array.shape[1] for array in arrays if array.ndim == 2}) > 1:
        raise FormulaError("it combines matrices with different numbers of columns.")
    spread = [array[:, None] if array.ndim == 1 else array for array in arrays]
    return Matrix(function(*spread), matrix.suffixes)


def _constant(function: Callable[..., Array], arrays: list[Array], logical: bool) -> Value:
    if len({array.size for array in arrays if array.ndim}) > 1:
        raise FormulaError("it combines vectors of different lengths.")
    result = np.asarray(function(*arrays), dtype=float)
    entries = [bool(x) if logical and not np.isnan(x) else float(x) for x in result.ravel()]
    return tuple(entries) if result.ndim else entries[0]


def vector(value: Value, argument: str) -> tuple[Any, ...]:
    """An argument that must be one or more constants."""
    if is_column(value) or isinstance(value, ConstantMatrix | None) or value == ():
        raise FormulaError(f"{argument} must be given as constants, such as c(1, 2).")
    return value if isinstance(value, tuple) else (value,)


def finite_vector(value: Value, argument: str) -> list[float]:
    """An argument that must be finite numbers."""
    entries = vector(value, argument)
    if is_text(entries) or not np.isfinite(entries).all():
        raise FormulaError(f"{argument} must be finite numbers.")
    return [float(entry) for entry in entries]


def finite_number(value: Value, argument: str) -> float:
    """An argument that must be one finite number."""
    entries = finite_vector(value, argument)
    if len(entries) != 1:
        raise FormulaError(f"{argument} must be one number.")
    return entries[0]


def constant(entries: Iterable[Any]) -> Value:
    """A vector, which as in R is a plain constant if it has one entry, and NULL if none."""
    found = tuple(entries)
    return found[0] if len(found) == 1 else found or None


def spellings(value: Value, argument: str) -> list[str]:
    """Constants spelt as levels. NA is left out."""
    return [label_text(entry) for entry in vector(value, argument) if entry == entry]


def whole_number(value: Value, argument: str, least: float = 1) -> int:
    """An argument that must be a whole number."""
    if not isinstance(value, float) or not value.is_integer() or value < least:
        floor = f" of {least:g} or more" if np.isfinite(least) else ""
        raise FormulaError(f"{argument} must be a whole number{floor}.")
    return int(value)


def flag(value: Value, argument: str) -> bool:
    """An argument that must be TRUE or FALSE."""
    if not isinstance(value, bool | float) or value not in (0, 1):
        raise FormulaError(f"{argument} must be TRUE or FALSE.")
    return bool(value)


def numeric_column(value: Value) -> Array:
    """An argument that must be a single column of numbers."""
    array = numbers(value)
    if not is_column(value) or array.shape[1:] not in ((), (1,)):
        raise FormulaError("it needs a single column of the table.")
    return array.reshape(-1)


def columns_in(argument: Value) -> list[Value]:
    """The columns of a matrix, or a single one. Each keeps its slope, if it has one."""
    if isinstance(argument, Dual):
        return list(map(Dual, columns_in(argument.value), columns_in(argument.slope)))
    return list(numbers(argument).T) if isinstance(argument, Matrix) else [numeric_column(argument)]


def factor_column(value: Value) -> Factor:
    """An argument that must be a single column, as a factor."""
    single = is_column(value) and not isinstance(value, Matrix)
    return as_factor(value if single else numeric_column(value))
