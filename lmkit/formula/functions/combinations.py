"""The functions that join several columns into one factor."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from lmkit.arrays import Array
from lmkit.data.columns import Factor, labelled_factor, text_factor
from lmkit.errors import FormulaError
from lmkit.formula.limits import check_width
from lmkit.formula.values import Value, factor_column, flag, gaps, is_column, spellings
from lmkit.settings import options


def interaction(
    *columns: Value, drop: Value = False, sep: Value = ".", lex_order: Value = False
) -> Factor:
    """One factor with a level for each combination. The first column varies fastest."""
    result, *others = map(factor_column, columns)
    separator, used_only = _separator(sep), flag(drop, "drop")
    for other in others:
        codes, names = _joined(result, other, separator, used_only, flag(lex_order, "lex.order"))
        if len(set(names)) < len(names):
            raise FormulaError(f'two combinations get one name. Choose another sep than "{sep}".')
        result = labelled_factor(codes, names)
    return replace(result, text=False, ordered=False)


def paste(*parts: Value, sep: Value = " ") -> Value:
    """Columns and constants joined as text. A row with a gap stays missing."""
    rows = next((len(gaps(part)) for part in parts if is_column(part)), None)
    if rows is None or any(isinstance(part, tuple) for part in parts):
        raise FormulaError("it needs columns of the table, and single constants.")
    result, *others = (
        factor_column(part) if is_column(part) else _repeated(part, rows) for part in parts
    )
    for other in others:
        result = text_factor(*_joined(result, other, _separator(sep), True, False))
    return text_factor(result.codes, result.levels)


def paste0(*parts: Value) -> Value:
    """paste() with nothing between the parts."""
    return paste(*parts, sep="")


def _repeated(constant: Value, rows: int) -> Factor:
    return text_factor(np.zeros(rows, dtype=np.int8), spellings(constant, "each part") or ["NA"])


def _separator(sep: Value) -> str:
    if not isinstance(sep, str):
        raise FormulaError("sep must be text in quotes.")
    return sep


def _joined(
    first: Factor, second: Factor, separator: str, used_only: bool, second_fastest: bool
) -> tuple[Array, list[str]]:
    """The codes and names of the combinations of two factors."""
    shape = len(first.levels), len(second.levels)
    strides = (shape[1], 1) if second_fastest else (1, shape[0])
    cells = first.codes.astype(np.int64) * strides[0] + second.codes.astype(np.int64) * strides[1]
    missing = (first.codes < 0) | (second.codes < 0)
    # Empty combinations count only in as.numeric(), so they are no reason to pass the limit.
    used_only = used_only or shape[0] * shape[1] > options.max_columns
    kept = np.unique(cells[~missing]) if used_only else np.arange(shape[0] * shape[1])
    check_width(len(kept), "the combination", "levels")
    firsts, seconds = kept // strides[0] % shape[0], kept // strides[1] % shape[1]
    pairs = zip(firsts.tolist(), seconds.tolist())
    names = [first.levels[i] + separator + second.levels[j] for i, j in pairs]
    return np.where(missing, -1, np.searchsorted(kept, cells)), names
