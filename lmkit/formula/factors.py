"""The functions that make factors, and those that turn them back into numbers."""

from __future__ import annotations

import itertools
import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lmkit.data.columns import Factor, labelled_factor, text_factor
from lmkit.errors import DataError, FormulaError, listing
from lmkit.formula.contrasts import contrast_kind
from lmkit.formula.limits import check_width
from lmkit.formula.values import (
    Learn,
    Value,
    elementwise,
    factor_column,
    flag,
    numbers,
    numeric_column,
    observed,
    spellings,
    vector,
    whole_number,
)


def _as_learnt(factor: Factor, levels: list[str]) -> Factor:
    """Put a factor under the levels that it had when fitted, where their positions matter."""
    known = set(levels)
    if unseen := [level for level in factor.used_levels() if level not in known]:
        raise DataError(
            f"the new data has the level '{unseen[0]}', but the model was fitted with "
            f"{listing(levels)}. Drop those rows or refit with them."
        )
    return factor.with_levels(levels)


def factor(
    x: Value,
    levels: Value = None,
    labels: Value = None,
    exclude: Value = None,
    ordered: Value = None,
    *,
    learn: Learn[list[str]],
) -> Factor:
    """R's factor(). A value that is not among the levels becomes a gap."""
    result = factor_column(x)
    chosen = result.used_levels() if levels is None else spellings(levels, "levels")
    if len(set(chosen)) < len(chosen):
        raise FormulaError("it lists a level twice.")
    excluded = () if exclude is None else spellings(exclude, "exclude")
    result = result.with_levels([level for level in chosen if level not in excluded])
    if labels is not None:
        if levels is None:
            result = _as_learnt(result, learn(lambda: list(result.levels)))
        result = _relabelled(result, vector(labels, "labels"))
    is_ordered = result.ordered if ordered is None else flag(ordered, "ordered")
    return replace(result, text=False, ordered=is_ordered, contrast=None)


def _relabelled(factor: Factor, labels: tuple[Any, ...]) -> Factor:
    count = len(factor.levels)
    if len(labels) == 1 and count > 1:
        labels = tuple(f"{labels[0]}{position + 1}" for position in range(count))
    if len(labels) != count:
        raise FormulaError(f"it has {len(labels)} labels for the levels {listing(factor.levels)}.")
    return labelled_factor(factor.codes, labels, factor.ordered)


def as_factor(x: Value) -> Factor:
    """R's as.factor(), which leaves a factor as it is."""
    return replace(factor_column(x), text=False)


def ordered(
    x: Value, levels: Value = None, labels: Value = None, *, learn: Learn[list[str]]
) -> Factor:
    """An ordered factor."""
    return factor(x, levels, labels, ordered=True, learn=learn)


def relevel(x: Value, ref: Value, *, learn: Learn[list[str]]) -> Factor:
    """Move a level to the front. As in R, a number for `ref` is a position from 1."""
    result = as_factor(x)
    if result.ordered:
        raise FormulaError("an ordered factor has no baseline. Use factor(x, ordered = FALSE).")
    return result.with_levels(_led_by(result, ref, 1, learn))


def _led_by(factor: Factor, reference: Value, origin: int, learn: Learn[list[str]]) -> list[str]:
    def first() -> list[str]:
        if isinstance(reference, float) and reference - origin in range(len(factor.levels)):
            return [factor.levels[int(reference) - origin]]
        if isinstance(reference, str) and reference in factor.levels:
            return [reference]
        raise FormulaError(
            f"the baseline must be one of the levels {listing(factor.levels, last='or')}, "
            "in quotes, or its position."
        )

    return list(dict.fromkeys([*learn(first), *factor.levels]))


def categorical(
    object: Value, contr: Value = None, levels: Value = None, *, learn: Learn[list[str]]
) -> Factor:
    """C() of R and statsmodels: a factor, with the contrasts to code it by."""
    result = as_factor(object) if levels is None else factor(object, levels, learn=learn)
    if contr is None:
        return result
    kind, *baseline = vector(contr, "the contrast")
    if baseline:
        # statsmodels reads a number as a level where there is one, and else as a position from 0.
        spelt = spellings(baseline[0], "reference")[:1]
        reference = spelt[0] if spelt and spelt[0] in result.levels else baseline[0]
        result = result.with_levels(_led_by(result, reference, 0, learn))
    return replace(result, contrast=contrast_kind(kind))


def treatment(reference: Value = None) -> Value:
    """statsmodels' Treatment(reference), for the second argument of C()."""
    return "treatment" if reference is None else ("treatment", *vector(reference, "reference"))


def interaction(*columns: Value, drop: Value = False, sep: Value = ".") -> Factor:
    """One factor with a level for each combination that occurs; the first varies fastest."""
    result, *others = map(factor_column, columns)
    for other in others:
        width = len(result.levels)
        cells = other.codes.astype(np.int64) * width + result.codes
        missing = (other.codes < 0) | (result.codes < 0)
        used = np.unique(cells[~missing])
        check_width(len(used), "the interaction", "levels")
        names = [f"{result.levels[c % width]}{sep}{other.levels[c // width]}" for c in used]
        if len(set(names)) < len(names):
            raise FormulaError(f'two combinations get one name. Choose another sep than "{sep}".')
        result = labelled_factor(np.where(missing, -1, np.searchsorted(used, cells)), names)
    return replace(result, text=False)


def cut(
    x: Value,
    breaks: Value,
    labels: Value = None,
    include_lowest: Value = False,
    right: Value = True,
    dig_lab: Value = 3.0,
    ordered_result: Value = False,
    *,
    learn: Learn[list[float]],
) -> Value:
    """The interval that each number falls in. `breaks` is their edges, or how many to make."""
    column = numeric_column(x)
    if isinstance(breaks, float):
        check_width(whole_number(breaks, "the number of intervals", 2), "it", "levels")
        edges = np.array(learn(lambda: _even_breaks(observed(column), int(breaks))))
    else:
        edges = np.sort(numbers(vector(breaks, "breaks")))
    if len(edges) < 2 or not (np.diff(edges) > 0).all():
        raise FormulaError("breaks must be two or more distinct numbers.")
    closed_right, closed_ends = flag(right, "right"), flag(include_lowest, "include.lowest")
    codes = np.searchsorted(edges, column, "left" if closed_right else "right") - 1
    if closed_ends:
        codes[column == edges[0]], codes[column == edges[-1]] = 0, len(edges) - 2
    codes[codes == len(edges) - 1] = -1
    if labels is False:
        return np.where(codes < 0, np.nan, codes + 1.0)
    names = _interval_names(
        edges.tolist(), whole_number(dig_lab, "dig.lab"), closed_right, closed_ends
    )
    result = labelled_factor(codes, names, flag(ordered_result, "ordered_result"))
    return result if labels is None else _relabelled(result, vector(labels, "labels"))


def _even_breaks(values: Any, count: int) -> list[float]:
    """Equal steps over the range, whose ends move out by a thousandth to take in the extremes."""
    low, high = float(values.min()), float(values.max())
    margin = (high - low or abs(low) or 1.0) / 1000
    if low == high:
        return np.linspace(low - margin, high + margin, count + 1).tolist()
    return [low - margin, *np.linspace(low, high, count + 1)[1:-1].tolist(), high + margin]


def _interval_names(edges: list[float], digits: int, right: bool, closed_ends: bool) -> list[str]:
    for precision in range(min(digits, 17), 18):
        texts = [f"{edge + 0.0:.{precision}g}".replace("inf", "Inf") for edge in edges]
        if len(set(texts)) == len(texts):
            break
    if edges[-1] == -edges[0] == math.inf:
        texts[-1] = " Inf"  # R pads it to the width of -Inf
    opening, closing = "(]" if right else "[)"
    names = [f"{opening}{low},{high}{closing}" for low, high in itertools.pairwise(texts)]
    if closed_ends and right:
        names[0] = "[" + names[0][1:]
    elif closed_ends:
        names[-1] = names[-1][:-1] + "]"
    return names


def as_numeric(x: Value, *, learn: Learn[Any]) -> Value:
    """Numbers: a factor's positions from 1, or what plain text spells."""
    if not isinstance(x, Factor):
        return elementwise(np.positive, x)
    levels = learn(lambda: None if x.text else list(x.levels))
    if levels is None:
        return x.per_row(pd.to_numeric(pd.Series(x.levels, dtype=object), errors="coerce"))
    return _as_learnt(x, levels).per_row(np.arange(1, len(levels) + 1))


def as_integer(x: Value, *, learn: Learn[Any]) -> Value:
    """As as.numeric(), with the fraction cut off."""
    return elementwise(np.trunc, as_numeric(x, learn=learn))


def as_character(x: Value) -> Factor:
    """Plain text."""
    column = factor_column(x)
    return text_factor(column.codes, column.levels)
