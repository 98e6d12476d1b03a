"""Refuse a runaway formula before it takes memory."""

from __future__ import annotations

from lmkit.errors import FormulaError
from lmkit.settings import options


def check_width(
    count: float, what: str, unit: str = "columns", remedy: str = "Simplify it"
) -> None:
    """Refuse more terms, columns or levels than `options.max_columns`."""
    if count > options.max_columns:
        size = f"{count:,.0f}" if count < 1e15 else "countless"
        raise FormulaError(
            f"{what} would make {size} {unit}, and the limit is {options.max_columns:,}. "
            f"{remedy}, or raise lmkit.options.max_columns."
        )
