"""The functions that make factors, and those that turn them back into numbers."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lmkit.data.columns import Dates, Factor, labelled_factor, text_factor
from lmkit.data.labels import label_text
from lmkit.errors import DataError, FormulaError, listing
from lmkit.formula.column_summaries import Moments
from lmkit.formula.contrasts import Contrast, contrast_kind
from lmkit.formula.limits import check_width
from lmkit.formula.values import (
    ConstantMatrix,
    Learn,
    Value,
    elementwise,
    factor_column,
    flag,
    is_text,
    numbers,
    numeric_column,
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
    exclude: Value = np.nan,
    ordered: Value = None,
    *,
    learn: Learn[list[str]],
) -> Factor:
    """R's factor(). A value that is not among the levels becomes a gap.

    With `exclude = NULL` a gap is a level.
    """
    result = factor_column(x) if exclude is not None or levels is not None else add_na(x)
    chosen = result.used_levels() if levels is None else spellings(levels, "levels")
    if len(set(chosen)) < len(chosen):
        raise FormulaError("it lists a level twice.")
    if exclude is None and levels is not None and len(chosen) < len(vector(levels, "levels")):
        result = add_na(result)
        chosen = [label_text(level) if level == level else "NA" for level in vector(levels, "")]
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


def add_na(x: Value, ifany: Value = False) -> Factor:
    """A factor whose gaps are a last level, NA. `ifany` is moot: a fit drops unused levels."""
    column = factor_column(x)
    codes = np.where(column.codes < 0, np.intp(len(column.levels)), column.codes.astype(np.intp))
    return labelled_factor(codes, (*column.labels, "NA"), column.ordered)


def droplevels(x: Value, *, learn: Learn[list[str]]) -> Factor:
    """A factor with only the levels that occur."""
    return factor(x, learn=learn)


def reorder(x: Value, by: Value, *, learn: Learn[list[str]]) -> Factor:
    """Order the levels by the mean of a column in each."""
    column, values = as_factor(x), numeric_column(by)

    def summarise() -> list[pd.DataFrame]:
        sums = pd.Series(values).groupby(column.codes).agg(["sum", "count"]).loc[0:]
        return [sums.set_axis([column.levels[code] for code in sums.index])]

    def order(parts: list[pd.DataFrame]) -> list[str]:
        sums = pd.concat(parts).groupby(level=0, sort=len(parts) > 1).sum()
        return (sums["sum"] / sums["count"]).sort_values(kind="stable").index.tolist()

    return _as_learnt(column, learn(order, summarise))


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
    object: Value,
    contr: Value = None,
    how_many: Value = None,
    *,
    base: Value = None,
    levels: Value = None,
    contrast: Value = None,
    learn: Learn[Any],
) -> Factor:
    """C() of R and statsmodels: a factor, with the contrasts to code it by."""
    if isinstance(how_many, tuple):  # statsmodels' third argument
        how_many, levels = None, how_many
    result = as_factor(object) if levels is None else factor(object, levels, learn=learn)
    given = contrast if contr is None else contr
    count = None if how_many is None else whole_number(how_many, "how.many")
    if isinstance(given, ConstantMatrix) or (isinstance(given, tuple) and not is_text(given)):
        return _with_matrix(result, given, count, learn)
    if given is None and base is None and how_many is None:
        return result
    default = "poly" if result.ordered else "treatment"
    name, *details = vector(default if given is None else given, "the contrast")
    kind = contrast_kind(name)
    # Given as R's function, and not by name, a contrast knows only how many levels there are.
    numbered = (isinstance(given, tuple) and name.startswith("contr.")) or base is not None
    if details and not numbered:
        # statsmodels reads a number as a level where there is one, and else as a position from 0.
        spelt = spellings(details[0], "reference")[:1]
        first = learn(lambda: spelt[0] if spelt and spelt[0] in result.levels else details[0])
        result = result.with_levels(_led_by(result, first, 0, learn))
    elif details:
        learn(lambda: _check_count(result, details[0]))
        base = details[1] if len(details) > 1 else base
    if base is not None and kind != "treatment":
        raise FormulaError("only treatment contrasts have a base.")
    baseline = None if base is None else _led_by(result, base, 1, learn)[0]
    choice: Any = Contrast(kind, baseline, numbered, count)
    return replace(result, contrast=choice)


def _with_matrix(factor: Factor, given: Value, count: int | None, learn: Learn[Any]) -> Factor:
    """Code a factor by constants. As in R, too few columns are completed by orthogonal ones."""
    if not isinstance(given, ConstantMatrix):
        given = ConstantMatrix(numbers(given)[:, None], ("",))
    levels = learn(lambda: list(factor.used_levels()))
    rows, columns = given.values.shape
    if rows != len(levels):
        raise FormulaError(
            f"the contrasts have {rows} rows, for the {len(levels)} levels {listing(levels)}."
        )
    wanted = min(count or rows - 1, rows - 1)
    spanned = np.column_stack([np.ones(rows), given.values[:, :wanted]])
    if not np.isfinite(spanned).all() or np.linalg.matrix_rank(spanned) < spanned.shape[1]:
        raise FormulaError(
            "the contrasts must be finite, and independent of each other and of a constant."
        )
    rest = np.linalg.qr(spanned, mode="complete")[0][:, spanned.shape[1] :]
    matrix = np.column_stack([spanned[:, 1:], rest])[:, :wanted]
    suffixes = [*given.suffixes[:wanted], *[""] * (wanted - columns)]
    names = suffixes if any(suffixes) else range(1, wanted + 1)
    choice: Any = pd.DataFrame(matrix, levels, list(names))
    return replace(_as_learnt(factor, levels), contrast=choice)


def _check_count(factor: Factor, count: Value) -> None:
    if count != len(factor.levels):
        raise FormulaError(f"the contrasts must be those of {len(factor.levels)} levels.")


def treatment(reference: Value = None) -> Value:
    """statsmodels' Treatment(reference), for the second argument of C()."""
    return "treatment" if reference is None else ("treatment", *vector(reference, "reference"))


def contr_treatment(n: Value, base: Value = 1.0) -> Value:
    """R's contr.treatment(n, base), for the second argument of C()."""
    return "contr.treatment", float(whole_number(n, "n")), float(whole_number(base, "base"))


def contr(kind: str) -> Callable[[Value], Value]:
    """Make one of R's other functions for the second argument of C(), such as contr.sum(n)."""
    return lambda n: (kind, float(whole_number(n, "n")))


def cut(
    x: Value,
    breaks: Value,
    labels: Value = None,
    include_lowest: Value = False,
    right: Value = None,
    dig_lab: Value = 3.0,
    ordered_result: Value = False,
    *,
    learn: Learn[list[float]],
) -> Value:
    """The interval that each number falls in. `breaks` is their edges, or how many to make.

    As in R, intervals of dates hold their start and not their end, and are named by their start.
    """
    column, dates = numeric_column(x), isinstance(x, Dates)
    right = not dates if right is None else right
    if isinstance(breaks, float):
        check_width(whole_number(breaks, "the number of intervals", 2), "it", "levels")
        even = learn(lambda found: _even_breaks(found, int(breaks)), lambda: Moments.of(column))
        edges = np.array(even)
    else:
        edges = np.sort(numbers(vector(breaks, "breaks")))
    check_width(len(edges) - 1, "it", "levels")
    if len(edges) < 2 or not (np.diff(edges) > 0).all():
        raise FormulaError("breaks must be two or more distinct numbers.")
    closed_right, closed_ends = flag(right, "right"), flag(include_lowest, "include.lowest")
    codes = np.searchsorted(edges, column, "left" if closed_right else "right") - 1
    if closed_ends:
        codes[column == edges[0]], codes[column == edges[-1]] = 0, len(edges) - 2
    codes[codes == len(edges) - 1] = -1
    if labels is False:
        return np.where(codes < 0, np.nan, codes + 1.0)
    digits = whole_number(dig_lab, "dig.lab")
    names = _interval_names(edges.tolist(), digits, closed_right, closed_ends)
    if dates and np.isfinite(edges).all():
        starts = np.ceil(edges[:-1]).astype(np.int64).astype("datetime64[D]").astype(str).tolist()
        names = starts if len(set(starts)) == len(starts) else names
    result = labelled_factor(codes, names, flag(ordered_result, "ordered_result"))
    return result if labels is None else _relabelled(result, vector(labels, "labels"))


def cut_as_numbers(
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
    """cut() as models of format 1 have it, which takes dates for numbers."""
    options = labels, include_lowest, right, dig_lab, ordered_result
    return cut(numeric_column(x), breaks, *options, learn=learn)


def _even_breaks(moments: Moments, count: int) -> list[float]:
    """Equal steps over the range, whose ends move out by a thousandth to take in the extremes."""
    low, high = moments.ends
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
