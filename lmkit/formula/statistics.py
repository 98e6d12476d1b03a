"""The functions that learn a statistic of the fitting data, and scale(), which applies two."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from lmkit.arrays import Array
from lmkit.data.columns import Factor, Logical
from lmkit.errors import DataError, FormulaError
from lmkit.formula.limits import check_width
from lmkit.formula.values import (
    Learn,
    Matrix,
    Value,
    constant,
    factor_column,
    finite_number,
    finite_vector,
    flag,
    is_column,
    numeric_column,
    observed,
    unwrapped,
    vector,
    whole_number,
)

# Gaps are always skipped: R's NA for the statistic would leave no rows to fit. So `na.rm` is
# accepted, for formulas pasted from R, and changes nothing.


def _standard_deviation(values: Array, ddof: int = 1) -> float:
    return _spread(values - values.mean(), ddof)


def _spread(deviations: Array, ddof: int = 1) -> float:
    size = abs(deviations).max() or 1.0
    return float(size * np.sqrt(np.sum((deviations / size) ** 2) / (len(deviations) - ddof)))


def of_one(statistic: Callable[[Array], Any]) -> Callable[..., float]:
    """Make a formula function of a statistic of one column."""
    return lambda x, *, na_rm=True: float(statistic(observed(x)))


def of_all(statistic: Callable[[Array], Any]) -> Callable[..., Value]:
    """Make a formula function of a statistic that pools all of its arguments, as max() does."""

    def pooled(*values: Value, na_rm: Value = True) -> Value:
        return constant(np.ravel(statistic(np.concatenate([observed(x) for x in values]))).tolist())

    return pooled


def mean(x: Value, trim: Value = 0.0, *, na_rm: Value = True) -> float:
    """The mean, once a share `trim` is cut from each end."""
    values, share = observed(x), finite_number(trim, "trim")
    if share >= 0.5:
        return float(np.median(values))
    if share > 0:
        cut = int(len(values) * share)
        values = np.sort(values)[cut : len(values) - cut]
    return float(values.mean())


def weighted_mean(x: Value, w: Value, *, na_rm: Value = True) -> float:
    """The weighted mean of the rows that have both a value and a weight."""
    values, weights = numeric_column(x), numeric_column(w)
    return float(observed(values * weights).sum() / weights[~np.isnan(values * weights)].sum())


def _median_deviation(values: Array) -> float:
    # The factor makes it estimate the standard deviation of normal data.
    return float(1.4826 * np.median(abs(values - np.median(values))))


def quantile(x: Value, probs: Value = (0.0, 0.25, 0.5, 0.75, 1.0), *, na_rm: Value = True) -> Value:
    """R's default sample quantiles."""
    shares = finite_vector(probs, "probs")
    if not all(0 <= share <= 1 for share in shares):
        raise FormulaError("probs must lie between 0 and 1.")
    return constant(quantiles(observed(x), shares))


def length(x: Value) -> float:
    """The number of rows of a column, or of entries of a vector."""
    return float(unwrapped(x).size if is_column(x) else len(vector(x, "x")))


def levels(x: Value) -> Value:
    """The levels of a factor."""
    found = factor_column(x).levels
    check_width(len(found), "it", "levels")
    return constant(found)


def unique(x: Value) -> Value:
    """The distinct values, in order of first appearance."""
    if not is_column(x):
        return constant(dict.fromkeys(vector(x, "x")))
    if isinstance(x, Factor | Logical):
        factor = factor_column(x)
        found = [factor.levels[code] for code in pd.unique(factor.codes) if code >= 0]
    else:
        found = pd.unique(observed(x)).tolist()
    check_width(len(found), "it", "values")
    return constant(found)


# Each gives constants, which the interpreter computes once, on the fitting data, and keeps.
STATISTICS: dict[str, Callable[..., Value]] = {
    "mean": mean,
    "weighted.mean": weighted_mean,
    "median": of_one(np.median),
    "sd": of_one(_standard_deviation),
    "var": of_one(lambda values: np.square(_standard_deviation(values))),
    "mad": of_one(_median_deviation),
    "IQR": of_one(lambda values: np.ptp(quantiles(values, [0.25, 0.75]))),
    "min": of_all(np.min),
    "max": of_all(np.max),
    "sum": of_all(np.sum),
    "range": of_all(lambda values: (values.min(), values.max())),
    "quantile": quantile,
    "length": length,
    "levels": levels,
    "unique": unique,
    "np.std": of_one(lambda values: _standard_deviation(values, ddof=0)),
    "np.var": of_one(lambda values: np.square(_standard_deviation(values, ddof=0))),
}


def quantiles(values: Array, shares: list[float] | Array) -> list[float]:
    """Quantiles by linear interpolation between order statistics."""
    return np.quantile(values, shares).tolist()


def scale(x: Value, center: Value = True, scale: Value = True, *, learn: Learn[float]) -> Value:
    """Subtract the mean, and divide by the root mean square of what is left."""
    if isinstance(x, Matrix):
        centres, scales = (_per_column(given, len(x.suffixes)) for given in (center, scale))
        scaled = [_scaled(v, c, s, learn) for v, c, s in zip(x.values.T, centres, scales)]
        return Matrix(np.column_stack(scaled), x.suffixes)
    return _scaled(numeric_column(x), center, scale, learn)


def _per_column(given: Value, count: int) -> tuple[Value, ...]:
    entries = given if isinstance(given, tuple) else (given,) * count
    if len(entries) != count:
        raise FormulaError(f"center and scale need a number for each of the {count} columns.")
    return entries


def _scaled(x: Array, center: Value, scale: Value, learn: Learn[float], ddof: int = 1) -> Array:
    if center is True:
        center = learn(lambda: float(observed(x).mean()))
    deviations = x - finite_number(center, "center")
    if scale is False:
        return deviations
    if scale is True:
        scale = learn(lambda: _spread(observed(deviations), ddof))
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
    column = numeric_column(x)
    lost = whole_number(ddof, "ddof", 0)
    spread = flag(rescale, "rescale") and learn(lambda: _standard_deviation(observed(column), lost))
    return _scaled(column, flag(center, "center"), spread, learn)
