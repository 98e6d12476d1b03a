"""R's operators on values. A missing value stays missing wherever it would in R."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from lmkit.advice import NEEDS_MIXED
from lmkit.arrays import Array
from lmkit.data.columns import Dates, Factor, Logical
from lmkit.data.labels import collation_key, label_text
from lmkit.errors import DataError, FormulaError, listing
from lmkit.formula.functions.combinations import interaction
from lmkit.formula.limits import check_width
from lmkit.formula.values import (
    Day,
    Learn,
    Value,
    constant,
    elementwise,
    factor_column,
    is_column,
    is_text,
    numbers,
    numeric_column,
    spellings,
    vector,
)


def power(base: Array, exponent: Array) -> Array:
    """x^y, with a square as the one rounded product that R takes."""
    return base * base if exponent.ndim == 0 and exponent == 2 else np.power(base, exponent)


def _and(left: Array, right: Array) -> Array:
    return np.where((left == 0) | (right == 0), 0.0, _or_missing(1.0, left, right))


def _or(left: Array, right: Array) -> Array:
    return np.where((abs(left) > 0) | (abs(right) > 0), 1.0, _or_missing(0.0, left, right))


def _or_missing(result: Array | float, left: Array, right: Array) -> Array:
    return np.where(np.isnan(left) | np.isnan(right), np.nan, result)


_ARITHMETIC: dict[str, Callable[..., Array]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": power,
    "%%": np.remainder,
    "%/%": np.floor_divide,
}
_LOGIC = {"&": _and, "&&": _and, "|": _or, "||": _or}
_COMPARISONS: dict[str, Callable[..., Array]] = {
    "==": np.equal,
    "!=": np.not_equal,
    "<": np.less,
    ">": np.greater,
    "<=": np.less_equal,
    ">=": np.greater_equal,
}


def unary(operator: str, value: Value) -> Value:
    """Apply -, + or !."""
    if operator == "!":
        return elementwise(lambda x: _or_missing(x == 0, x, x), value, logical=True)
    return elementwise(np.negative if operator == "-" else np.positive, value)


def binary(operator: str, left: Value, right: Value, learn: Learn[Any]) -> Value:
    """Apply an operator to two values."""
    if operator in _ARITHMETIC:
        return elementwise(_ARITHMETIC[operator], left, right)
    if operator in ("|", "||") and isinstance(right, Factor):
        raise FormulaError(f"a factor follows the bar. {NEEDS_MIXED}")
    if operator in _LOGIC:
        return elementwise(_LOGIC[operator], left, right, logical=True)
    if operator == ":" and isinstance(left, Factor) and isinstance(right, Factor):
        return interaction(left, right, sep=":", lex_order=True)
    if operator == ":":
        return _sequence(left, right)
    if operator == "%in%":
        return _membership(left, right)
    if is_text(left) or is_text(right):
        left, right = _comparable(left, right, operator in ("==", "!="), learn)
    compare = _COMPARISONS[operator]
    return elementwise(lambda a, b: _or_missing(compare(a, b), a, b), left, right, logical=True)


def _sequence(first: Value, last: Value) -> Value:
    if not all(isinstance(end, float) and np.isfinite(end) for end in (first, last)):
        raise FormulaError("inside a call, ':' counts from one number to another, as in 1:3.")
    count = np.floor(abs(last - first) + 1e-10) + 1
    check_width(count, "the sequence", "numbers")
    return constant((first + np.sign(last - first) * np.arange(count)).tolist())


def _membership(value: Value, among: Value) -> Value:
    """As in R, a missing value is a member only of a vector that lists NA."""
    entries = vector(among, "the right side of %in%")
    lists_gap = any(entry != entry for entry in entries)
    if isinstance(value, Dates) and is_text(entries):
        entries = tuple(days_of(entry) for entry in entries)
    if is_text(value) and any(isinstance(entry, Day) for entry in entries):
        value = days_of(value)
    if not is_column(value):
        found = [label_text(x) in spellings(entries, "%in%") for x in vector(value, "%in%")]
        return tuple(found) if isinstance(value, tuple) else found[0]
    if is_text(value) or is_text(entries):
        factor, listed = factor_column(value), set(spellings(entries, "%in%"))
        return Logical(np.array([*(x in listed for x in factor.levels), lists_gap])[factor.codes])
    column = numeric_column(value)
    return Logical(np.isin(column, numbers(entries)) | (np.isnan(column) & lists_gap))


def _comparable(left: Value, right: Value, equality: bool, learn: Learn[Any]) -> tuple[Value, ...]:
    """Replace text and factors by numbers that compare as they do."""
    sides = (left, right)
    if any(isinstance(side, Dates | Day) for side in sides):
        return tuple(days_of(side) if is_text(side) else side for side in sides)
    if any(isinstance(side, tuple) for side in sides):
        raise FormulaError("it compares with several values at once. Use %in% for that.")
    if not equality and not any(isinstance(side, Factor) for side in sides):
        raise DataError("it ranks numbers against text. Remove the quotes from the number.")
    sides = tuple(factor_column(side) if is_column(side) else side for side in sides)  # type: ignore[assignment]
    present = [level for side in sides for level in _levels(side)]
    order = present if equality else _ranking(sides, present, learn)
    rank = {level: float(position) for position, level in enumerate(order)}
    return tuple(_ranks(side, rank) for side in sides)


def _levels(side: Value) -> list[str]:
    return list(side.levels) if isinstance(side, Factor) else spellings(side, "a comparison")


def _ranking(sides: tuple[Value, ...], present: list[str], learn: Learn[Any]) -> list[str]:
    factors = [side for side in sides if isinstance(side, Factor)]
    order = learn(lambda: next((list(f.levels) for f in factors if f.ordered), None))
    if order is not None:
        return order
    if not all(f.text for f in factors) or not all(map(is_text, sides)):
        raise DataError(
            "it ranks text or an unordered factor. Convert the column to numbers, or use ordered()."
        )
    return sorted(set(present), key=collation_key)


def _ranks(side: Value, rank: dict[str, float]) -> Value:
    used = side.used_levels() if isinstance(side, Factor) else _levels(side)
    if unknown := [level for level in used if level not in rank]:
        raise DataError(f"'{unknown[0]}' is not among the ordered levels {listing(rank)}.")
    if isinstance(side, Factor):
        return side.per_row([rank.get(level, np.nan) for level in side.levels])
    return rank[used[0]] if used else np.nan


def days_of(value: Value) -> Value:
    """Read text such as "2020-01-31" as days since 1970."""
    if isinstance(value, Factor):
        return value.per_row([_day(level) for level in value.levels])
    return _day(value) if isinstance(value, str) else value


@functools.lru_cache(maxsize=4096)
def _day(text: str) -> float:
    moment = pd.to_datetime(text, format="ISO8601", errors="coerce", utc=True)
    if pd.isna(moment):
        raise DataError(f"'{text}' is not a date. Write it as year-month-day.")
    return moment.timestamp() / 86_400
