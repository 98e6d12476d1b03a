"""Come close to a quantile fit: an interior-point method, with Portnoy and Koenker's preprocessing.

The simplex method finishes from here, so nothing in this file has to be exact.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import lapack

from lmkit.arrays import Array

_MOST_STEPS = 60
_MOST_ROUNDS = 6
# How much of the way to the boundary a step goes.
_REACH = 0.9995
_GAP = 1e-11


def near_optimum(x: Array, y: Array, weights: Array, tau: float, start: Array) -> Array:
    """Nearly minimise Σwρ(y - xb), where rows have length one and residuals are of order one.

    A fit to a sample shows which rows are surely above the optimum and which surely below. Each
    of these sets acts as one row, its sum, which leaves only a narrow band of rows to solve for.
    """
    count, width = x.shape
    size = round(math.sqrt(width) * count ** (2 / 3))
    if count < max(3 * size, 2000):
        return interior_point(x * weights[:, None], y * weights, tau, start)
    # Heavy rows, such as the few of a rare level, are likelier to be drawn, and then weigh less.
    chances = np.minimum(weights * (1.25 * size / weights.sum()), 1.0)
    drawn = np.flatnonzero(np.random.default_rng(0).random(count) < chances)
    own = weights[drawn] / chances[drawn]
    coef = interior_point(x[drawn] * own[:, None], y[drawn] * own, tau, start, gap=1e-9)
    residuals = y - x @ coef
    sides = _sides(residuals, size)
    for attempt in range(_MOST_ROUNDS):
        band = np.flatnonzero(sides == 0)
        pooled = np.array([weights * (sides > 0), weights * (sides < 0)])
        rows = np.vstack([x[band] * weights[band, None], pooled @ x])
        found = interior_point(rows, np.append(y[band] * weights[band], pooled @ y), tau, coef)
        latest = y - x @ found
        wrong = sides * latest < 0
        if (mistakes := np.count_nonzero(wrong)) <= 1:
            break
        if mistakes > size // 10:
            size *= 2
            sides *= abs(_sides(residuals, size))
        elif attempt == 0:  # this fit is far nearer than the sample's, so a narrower band will do
            coef, residuals, size = found, latest, size // 8 + 4 * mistakes
            sides = _sides(residuals, size)
        else:
            sides[wrong] = 0.0
    return found


def _sides(residuals: Array, size: int) -> Array:
    """1 above and -1 below a band of about `size` rows round the fit, and 0 within it."""
    count = len(residuals)
    # Weights, or the lack of an intercept, can put the fit far from the share τ of the rows.
    middle = np.count_nonzero(residuals < 0)
    ends = np.clip([middle - size // 2, middle + size // 2], 0, count - 1)
    low, high = np.partition(residuals, ends)[ends]
    return (residuals > high) - (residuals < low).astype(float)


def interior_point(x: Array, y: Array, tau: float, start: Array, gap: float = _GAP) -> Array:
    """Mehrotra's predictor and corrector, on the dual: max y'a where X'a = (1 - τ)X'1, 0 ≤ a ≤ 1.

    The residuals are split as `above - below`. At the optimum a·below = (1 - a)·above = 0.
    """
    x, coef = np.asfortranarray(x), start
    sizes = np.sqrt(np.einsum("ij,ij->i", x, x))
    residuals, enough = y - x @ coef, gap * float(np.median(sizes)) * len(y)
    margin = 0.3 * float(np.median(abs(residuals))) + 1e-3 * enough / len(y)
    # Row 0 holds a and `below`; row 1 holds 1 - a and `above`.
    shares = np.repeat([[1 - tau], [tau]], len(y), axis=1)
    parts = np.maximum([-residuals, residuals], 0.0) + margin
    for _ in range(_MOST_STEPS):
        if not np.vdot(shares, parts) > enough:
            break
        step = _newton_step(x, shares, parts)
        if step is None:
            break
        coef, shares, parts = coef + step[0], shares + step[1], parts + step[2]
    return coef


def _newton_step(x: Array, shares: Array, parts: Array) -> tuple[Array, Array, Array] | None:
    """The changes in the coefficients, shares and parts. None if rounding has taken over."""
    ratios = parts / shares
    weights = 1 / (ratios[0] + ratios[1])
    weighted = x * weights[:, None]
    gram = weighted.T @ x
    # A sample may leave a direction undetermined, and so may a problem with many optima.
    gram.flat[:: len(gram) + 1] += 1e-14 * gram.diagonal().max()
    root, failed = lapack.dpotrf(gram)
    if failed:
        return None

    def direction(aims: Array) -> tuple[Array, Array, Array]:
        """Newton's step towards parts = aims, were the shares to stay as they are."""
        wanted = aims - parts
        pull = wanted[0] - wanted[1]
        change = lapack.dpotrs(root, pull @ weighted)[0]
        move = weights * (pull - x @ change)
        moves = np.array([move, -move])
        return change, moves, wanted - ratios * moves

    _, moves, shifts = direction(np.zeros(1))
    gap = np.vdot(shares, parts)
    predicted = shares + _length(shares, moves) * moves
    hoped = np.vdot(predicted, parts + _length(parts, shifts) * shifts)
    centre = (hoped / gap) ** 3 * gap / shares.size
    change, moves, shifts = direction((centre - moves * shifts) / shares)
    if not np.isfinite(change).all():
        return None
    length = _length(parts, shifts)
    return length * change, _length(shares, moves) * moves, length * shifts


def _length(values: Array, changes: Array) -> float:
    """The longest step, up to a whole one, that keeps the values positive."""
    return _REACH / max(-float((changes / values).min()), _REACH)
