"""B-splines and natural cubic splines, in the bases that R's splines package gives."""

from __future__ import annotations

import numpy as np

from lmkit.arrays import Array
from lmkit.errors import DataError, FormulaError, LmkitWarning, warn
from lmkit.formula.column_summaries import Histogram, require_values
from lmkit.formula.limits import check_width
from lmkit.formula.values import (
    Learn,
    Matrix,
    Value,
    finite_vector,
    flag,
    numbered,
    numeric_column,
    split,
    whole_number,
)

_HIGHEST_DEGREE = 19  # as in R


class ExtrapolationWarning(LmkitWarning):
    """New rows lie beyond the range in which a spline was fitted."""


def bs(
    x: Value,
    df: Value = None,
    knots: Value = None,
    degree: Value = 3.0,
    intercept: Value = False,
    boundary_knots: Value = None,
    *,
    include_intercept: Value = False,
    new_rows: bool,
    learn: Learn[list[float]],
) -> Matrix:
    """A B-spline basis. Beyond the boundary knots its outer polynomials go on."""
    x, slope = split(x)
    column, power = numeric_column(x), whole_number(degree, "degree")
    if power > _HIGHEST_DEGREE:
        raise FormulaError(f"degree must be {_HIGHEST_DEGREE} or less.")
    whole = flag(intercept, "intercept") or flag(include_intercept, "include_intercept")
    breaks = _learnt_breaks(column, df, knots, boundary_knots, power + whole, learn)
    if new_rows and len(beyond := column[(column < breaks[0]) | (column > breaks[-1])]):
        warn(
            ExtrapolationWarning(
                f"bs() was fitted between {breaks[0]:g} and {breaks[-1]:g}, but the new data has "
                f"{beyond[0]:g}. Beyond its boundary knots it goes on as a polynomial, so do not "
                "rely on such predictions. ns() goes on as a line."
            )
        )
    if slope is None:
        basis = _basis(breaks, power, column)
    else:  # the mean of both sides, which differ at the knots of a broken line
        right, left = (_basis(breaks, power, x, 1) for x in (column, np.nextafter(column, -np.inf)))
        basis = (right + left) / 2 * numeric_column(slope)[:, None]
    return numbered(basis[:, 0 if whole else 1 :])


def ns(
    x: Value,
    df: Value = None,
    knots: Value = None,
    intercept: Value = False,
    boundary_knots: Value = None,
    *,
    learn: Learn[list[float]],
) -> Matrix:
    """A natural cubic spline basis, which is linear beyond the boundary knots."""
    x, slope = split(x)
    column, whole = numeric_column(x), flag(intercept, "intercept")
    breaks = _learnt_breaks(column, df, knots, boundary_knots, 1 + whole, learn)
    ends = np.array([breaks[0], breaks[-1]])
    if ends[1] == breaks[-2]:
        raise DataError("ties put a knot on the boundary. Lower df, or give the knots.")
    inside = np.clip(column, *ends)
    if slope is None:
        slopes = _basis(breaks, 3, ends, derivative=1)[(column > ends[1]).astype(int)]
        basis = _basis(breaks, 3, inside) + (column - inside)[:, None] * slopes
    else:
        basis = _basis(breaks, 3, inside, derivative=1) * numeric_column(slope)[:, None]
    # Keep the combinations with no curvature at either end: the null space of these two rows.
    first = 0 if whole else 1
    curvature = _basis(breaks, 3, ends, derivative=2)[:, first:]
    return numbered(basis[:, first:] @ np.linalg.qr(curvature.T, mode="complete")[0][:, 2:])


def _learnt_breaks(
    x: Array, df: Value, knots: Value, boundary: Value, fewest: int, learn: Learn[list[float]]
) -> list[float]:
    if boundary is not None and (knots is not None or df is None):  # nothing is left to the data
        return _breaks(Histogram.of(np.zeros(1)), df, knots, boundary, fewest)
    return learn(lambda found: _breaks(found, df, knots, boundary, fewest), lambda: Histogram.of(x))


def _breaks(
    values: Histogram, df: Value, knots: Value, boundary: Value, fewest: int
) -> list[float]:
    """The boundary knots with the inner ones between. `fewest` is df with no inner knot."""
    require_values(len(values.counts))
    ends = [values.low, values.high]
    if boundary is not None:
        ends = sorted(finite_vector(boundary, "Boundary.knots"))
    if len(ends) != 2 or ends[0] == ends[1]:
        raise DataError("it needs a column that varies, between two distinct boundary knots.")
    inner = [] if knots is None else sorted(finite_vector(knots, "knots"))
    if knots is None and df is not None:
        check_width(whole_number(df, "df"), "it", remedy="Lower df")
        if df < fewest:
            warn(LmkitWarning(f"A spline was given df = {df:g}, and has its least, {fewest}."))
            df = fewest
        shares = np.linspace(0, 1, int(df) - fewest + 2)[1:-1]
        inner = values.quantiles(shares, within=(ends[0], ends[1]))
    check_width(len(inner) + fewest, "it", remedy="Give fewer knots")
    if inner and not ends[0] <= inner[0] <= inner[-1] <= ends[1]:
        raise DataError(
            f"the knots must lie between {ends[0]:g} and {ends[1]:g}. "
            "Move them, or widen Boundary.knots."
        )
    return [float(ends[0]), *inner, float(ends[1])]


def _basis(breaks: list[float], degree: int, x: Array, derivative: int = 0) -> Array:
    from scipy.interpolate import BSpline

    # An inner knot on the boundary adds a function of no width, which is a column of zeros.
    before, after = breaks.count(breaks[0]) - 1, breaks.count(breaks[-1]) - 1
    spanning = breaks[before : len(breaks) - after]
    knots = [spanning[0]] * degree + spanning + [spanning[-1]] * degree
    count = len(knots) - degree - 1
    return BSpline(knots, np.eye(count, count + before + after, before), degree)(x, nu=derivative)
