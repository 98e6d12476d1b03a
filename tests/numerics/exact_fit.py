"""The exact least-squares answer for given doubles: sums in integers, and the solve in mpmath."""

from typing import NamedTuple

import mpmath
import numpy as np


class Exact(NamedTuple):
    coef: np.ndarray
    se: np.ndarray
    sigma: float


def _integers(values):
    """Python integers and one exponent, with values = integers · 2^exponent."""
    fractions, exponents = np.frexp(np.asarray(values, dtype=float))
    least = int(exponents.min())
    whole = np.ldexp(fractions, 53).astype(np.int64).astype(object)
    return whole << (exponents - least).astype(object), least - 53


@mpmath.workdps(150)
def exact_fit(x, y, weights=None):
    """Solve the normal equations of a matrix of full rank."""
    x, y = np.asarray(x, dtype=float), np.asarray(y, dtype=float)
    weights = np.ones(len(y)) if weights is None else np.asarray(weights, dtype=float)
    x, y, weights = x[weights > 0], y[weights > 0], weights[weights > 0]
    count, width = x.shape
    columns = [_integers(column) for column in (*x.T, y)]
    whole_weights, weight_exponent = _integers(weights)
    gram = mpmath.zeros(width + 1)
    for i, (first, exponent) in enumerate(columns):
        weighted = first * whole_weights
        for j, (second, other) in enumerate(columns[: i + 1]):
            total = mpmath.mpf(weighted.dot(second))
            gram[i, j] = gram[j, i] = mpmath.ldexp(total, exponent + other + weight_exponent)
    scales = mpmath.diag([1 / mpmath.sqrt(gram[i, i]) for i in range(width)])
    inverse = scales * mpmath.inverse(scales * gram[:width, :width] * scales) * scales
    coef = inverse * gram[:width, width]
    squares = abs(gram[width, width] - (gram[width, :width] * coef)[0])
    sigma = mpmath.sqrt(squares / (count - width)) if count > width else mpmath.nan
    errors = [float(sigma * mpmath.sqrt(inverse[i, i])) for i in range(width)]
    return Exact(np.array([float(value) for value in coef]), np.array(errors), float(sigma))


def errors_of(fit, exact):
    """The worst relative errors in the coefficients, the standard errors and sigma.

    A coefficient smaller than its standard error is judged against that.
    """
    coef, se = fit.coef.dropna().to_numpy(), fit.se.dropna().to_numpy()
    return (
        np.max(abs(coef - exact.coef) / np.maximum(abs(exact.coef), exact.se)),
        np.max(abs(se / exact.se - 1)),
        abs(fit.sigma / exact.sigma - 1),
    )
