"""The functions that learn a statistic of the fitting data, and scale(), which applies two."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from lmkit.arrays import Array
from lmkit.errors import DataError, FormulaError
from lmkit.formula.values import (
    Learn,
    Matrix,
    Value,
    finite_vector,
    flag,
    numeric_column,
    observed,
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

    def learnt(x: Value, *, na_rm: Value = True, learn: Learn[float]) -> float:
        return learn(lambda: float(statistic(observed(x))))

    return learnt


def of_all(statistic: Callable[[Array], Any]) -> Callable[..., float]:
    """Make a formula function of a statistic that pools all of its arguments, as max() does."""

    def learnt(*values: Value, na_rm: Value = True, learn: Learn[float]) -> float:
        return learn(lambda: float(statistic(np.concatenate([observed(x) for x in values]))))

    return learnt


STATISTICS = {
    "mean": of_one(np.mean),
    "median": of_one(np.median),
    "sd": of_one(_standard_deviation),
    "var": of_one(lambda values: np.square(_standard_deviation(values))),
    "min": of_all(np.min),
    "max": of_all(np.max),
    "sum": of_all(np.sum),
}
NUMPY_STANDARD_DEVIATION = of_one(lambda values: _standard_deviation(values, ddof=0))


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
    found = learn(lambda: quantiles(observed(x), shares))
    return found[0] if len(found) == 1 else tuple(found)


def quantiles(values: Array, shares: list[float] | Array) -> list[float]:
    """Quantiles by linear interpolation between order statistics."""
    return np.quantile(values, shares).tolist()


def scale(x: Value, center: Value = True, scale: Value = True, *, learn: Learn[float]) -> Value:
    """Subtract the mean, and divide by the root mean square of what is left."""
    if isinstance(x, Matrix):
        scaled = [_scaled(column, center, scale, learn) for column in x.values.T]
        return Matrix(np.column_stack(scaled), x.suffixes)
    return _scaled(numeric_column(x), center, scale, learn)


def _scaled(x: Array, center: Value, scale: Value, learn: Learn[float], ddof: int = 1) -> Array:
    if center is True:
        center = learn(lambda: float(observed(x).mean()))
    deviations = x - finite_vector(center, "center")[0]
    if scale is False:
        return deviations
    if scale is True:
        scale = learn(lambda: _spread(observed(deviations), ddof))
    if scale == 0 or scale != scale:
        raise DataError("the column is constant, so it cannot be scaled. Leave the term out.")
    return deviations / finite_vector(scale, "scale")[0]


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
