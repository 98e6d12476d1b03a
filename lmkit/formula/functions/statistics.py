"""The functions that learn a statistic of the fitting data, and scale(), which applies two."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from lmkit.arrays import Array
from lmkit.data.columns import Factor, Logical
from lmkit.errors import DataError, FormulaError
from lmkit.formula.column_summaries import Histogram, Moments, quantiles_of, require_values
from lmkit.formula.limits import check_width
from lmkit.formula.values import (
    Learn,
    LevelVector,
    Matrix,
    Value,
    columns_in,
    constant,
    factor_column,
    finite_number,
    finite_vector,
    flag,
    is_column,
    numbers,
    numeric_column,
    split,
    unwrapped,
    vector,
    whole_number,
)

# Gaps are always skipped: R's NA for the statistic would leave no rows to fit. So `na.rm` is
# accepted, for formulas pasted from R, and changes nothing.


def of_moments(statistic: Callable[[Moments], float]) -> Callable[..., Value]:
    """Make a formula function of a statistic of one column's moments."""
    return lambda x, *, na_rm=True, learn: learn(statistic, lambda: Moments.of(numbers(x)))


def of_order(statistic: Callable[[Histogram], Any]) -> Callable[..., Value]:
    """Make a formula function of a statistic of one column's sorted values."""
    return lambda x, *, na_rm=True, learn: float(learn(statistic, lambda: Histogram.of(numbers(x))))


def of_all(statistic: Callable[[Moments], Value]) -> Callable[..., Value]:
    """Make a formula function of a statistic that pools all of its arguments, as max() does."""

    def pooled(*values: Value, na_rm: Value = True, learn: Learn[Value]) -> Value:
        def moments(of_columns: bool) -> Moments:
            chosen = (x for x in values if is_column(x) == of_columns)
            return sum((Moments.of(numbers(x)) for x in chosen), Moments())

        # The constants count once, however many chunks the columns come in.
        return learn(lambda found: statistic(found + moments(False)), lambda: moments(True))

    return pooled


def _total(moments: Moments) -> float:
    require_values(moments.count)
    return moments.total


def mean(x: Value, trim: Value = 0.0, *, na_rm: Value = True, learn: Learn[float]) -> float:
    """The mean, once a share `trim` is cut from each end."""
    share = finite_number(trim, "trim")
    if share <= 0:
        return learn(lambda moments: moments.mean, lambda: Moments.of(numbers(x)))
    return learn(lambda found: _trimmed_mean(found, share), lambda: Histogram.of(numbers(x)))


def _trimmed_mean(values: Histogram, share: float) -> float:
    count = values.counts.sum()
    if share >= 0.5 or not count:
        return _median(values)
    cut = int(count * share)
    kept = np.diff(np.clip(np.append(0, np.cumsum(values.counts)), cut, count - cut))
    return float(np.average(values.points, weights=kept))


def weighted_mean(x: Value, w: Value, *, na_rm: Value = True, learn: Learn[float]) -> float:
    """The weighted mean of the rows that have both a value and a weight."""

    def summarise() -> tuple[Moments, float]:
        weights = numeric_column(w)
        products = numeric_column(x) * weights
        return Moments.of(products), weights[~np.isnan(products)].sum()

    return learn(lambda sums: float(_total(sums[0]) / sums[1]), summarise)


def _median(values: Histogram) -> float:
    return values.quantiles([0.5])[0]


def _median_deviation(values: Histogram) -> float:
    deviations = abs(values.points - _median(values))
    order = np.argsort(deviations)
    # The factor makes it estimate the standard deviation of normal data.
    return float(1.4826 * quantiles_of(deviations[order], values.counts[order], 0.5))


def quantile(
    x: Value,
    probs: Value = (0.0, 0.25, 0.5, 0.75, 1.0),
    *,
    na_rm: Value = True,
    learn: Learn[list[float]],
) -> Value:
    """R's default sample quantiles."""
    shares = finite_vector(probs, "probs")
    if not all(0 <= share <= 1 for share in shares):
        raise FormulaError("probs must lie between 0 and 1.")
    return constant(learn(lambda found: found.quantiles(shares), lambda: Histogram.of(numbers(x))))


def length(x: Value, *, learn: Learn[float]) -> float:
    """The number of rows of a column, or of entries of a vector."""
    return learn(float, lambda: unwrapped(x).size if is_column(x) else len(vector(x, "x")))


def levels(x: Value, *, learn: Learn[tuple[str, ...]]) -> Value:
    """The levels of a factor."""
    found = learn(lambda: factor_column(x).levels)
    check_width(len(found), "it", "levels")
    return constant(found)


def unique(x: Value, *, learn: Learn[list[Any]]) -> Value:
    """The distinct values, in order of first appearance."""

    def find() -> list[Any]:
        if not is_column(x):
            return list(dict.fromkeys(vector(x, "x")))
        if isinstance(x, Factor | Logical):
            factor = factor_column(x)
            return [factor.levels[code] for code in pd.unique(factor.codes) if code >= 0]
        values = numbers(x).reshape(-1)
        require_values(Moments.of(values).count)
        return pd.unique(values[~np.isnan(values)]).tolist()

    found = learn(find)
    check_width(len(found), "it", "values")
    if not isinstance(x, Factor) or x.text or len(found) < 2:
        return constant(found)
    levels = LevelVector(found)
    levels.order = tuple(learn(lambda: list(x.levels)))
    return levels


# Each gives constants, which the interpreter computes once, on the fitting data, and keeps.
STATISTICS: dict[str, Callable[..., Value]] = {
    "mean": mean,
    "weighted.mean": weighted_mean,
    "median": of_order(_median),
    "sd": of_moments(Moments.deviation),
    "var": of_moments(lambda moments: float(np.square(moments.deviation()))),
    "mad": of_order(_median_deviation),
    "IQR": of_order(lambda values: float(np.ptp(values.quantiles([0.25, 0.75])))),
    "min": of_all(lambda moments: moments.ends[0]),
    "max": of_all(lambda moments: moments.ends[1]),
    "sum": of_all(_total),
    "range": of_all(lambda moments: moments.ends),
    "quantile": quantile,
    "length": length,
    "levels": levels,
    "unique": unique,
    "np.std": of_moments(lambda moments: moments.deviation(ddof=0)),
    "np.var": of_moments(lambda moments: float(np.square(moments.deviation(ddof=0)))),
}


def scale(x: Value, center: Value = True, scale: Value = True, *, learn: Learn[float]) -> Value:
    """Subtract the mean, and divide by the root mean square of what is left."""
    if isinstance(matrix := split(x)[0], Matrix):
        centres, scales = (_per_column(given, len(matrix.suffixes)) for given in (center, scale))
        scaled = [_scaled(v, c, s, learn) for v, c, s in zip(columns_in(x), centres, scales)]
        return Matrix(np.column_stack(scaled), matrix.suffixes)
    return _scaled(x, center, scale, learn)


def _per_column(given: Value, count: int) -> tuple[Value, ...]:
    entries = given if isinstance(given, tuple) else (given,) * count
    if len(entries) != count:
        raise FormulaError(f"center and scale need a number for each of the {count} columns.")
    return entries


def _scaled(
    argument: Value,
    center: Value,
    scale: Value,
    learn: Learn[Any],
    ddof: int = 1,
    about_mean: bool = False,
) -> Array:
    value, slope = split(argument)
    x = numeric_column(value)

    def measured(moments: Moments) -> list[Value]:
        centre = moments.mean if center is True else finite_number(center, "center")
        spread = moments.deviation(ddof, None if about_mean else centre) if scale is True else scale
        return [centre, spread]

    if center is True or scale is True:
        center, scale = learn(measured, lambda: Moments.of(x))
    deviations = x - finite_number(center, "center") if slope is None else numeric_column(slope)
    if scale is False:
        return deviations
    if isinstance(scale, float) and not abs(scale) > 0:
        raise DataError("the column is constant, so it cannot be scaled. Leave the term out.")
    return deviations / finite_number(scale, "scale")


def center(x: Value, *, learn: Learn[float]) -> Value:
    """statsmodels' center()."""
    return scale(x, True, False, learn=learn)


def standardize(
    x: Value, center: Value = True, rescale: Value = True, ddof: Value = 0.0, *, learn: Learn[float]
) -> Array:
    """statsmodels' standardize(), which divides by n and not n - 1."""
    lost = whole_number(ddof, "ddof", 0)
    return _scaled(x, flag(center, "center"), flag(rescale, "rescale"), learn, lost, True)
