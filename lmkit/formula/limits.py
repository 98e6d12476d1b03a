"""Refuse a runaway formula before it takes memory."""

from __future__ import annotations

from lmkit.errors import FormulaError
from lmkit.settings import options

FEWER_LEVELS = "Leave out a column that is an ID, merge levels"


class WidthError(FormulaError):
    """A formula passes `options.max_columns`."""


def check_width(
    count: float, what: str, unit: str = "columns", remedy: str = "Simplify it"
) -> None:
    """Refuse more terms, columns or levels than `options.max_columns`."""
    if count > options.max_columns:
        size = f"{count:,.0f}" if count < 1e15 else "countless"
        raise WidthError(
            f"{what} would make {size} {unit}, and the limit is {options.max_columns:,}. "
            f"{remedy}, or raise ⟦lmkit.options.max_columns⟧."
        )


def check_levels(term: str, count: int, unit: str = "columns") -> None:
    """Refuse a factor of so many levels that its contrasts would pass the limit."""
    check_width(count - 1, f"The term '{term}'", unit, FEWER_LEVELS)
