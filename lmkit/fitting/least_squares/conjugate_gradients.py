"""Least squares by conjugate gradients, with a pass over the rows for each product."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lmkit.arrays import EPSILON, Array, lengths
from lmkit.design.blocks import Block, Rows
from lmkit.fitting.least_squares.backends import Reduction
from lmkit.linalg.conjugate import descend, most_iterations
from lmkit.linalg.factor import SmallFactor

# The error to aim for in each coefficient, as a share of its standard error.
_AIM = 1e-11


class Descent(NamedTuple):
    """Where the iteration stopped.

    Attributes:
        residual: The length of the weighted residuals there.
        remaining: The effects that it has yet to fit.
    """

    shifted: Array
    residual: float
    remaining: Array
    iterations: int


def products(rows: Rows, vector: Callable[[Block], Array]) -> tuple[Array, float]:
    """X'Wv and v'Wv, in one pass, for a vector v that is made a block at a time."""

    def summarise(block: Block) -> tuple[Array, float]:
        weighted = values = vector(block)
        if block.weights is not None:
            values[block.weights == 0] = 0.0  # 0·∞ would be NaN
            weighted = values * block.weights
        return block.transpose_times(weighted), np.dot(weighted, values)

    return rows.fold(summarise)


def conjugate_gradients(
    rows: Rows, reduction: Reduction, response: Callable[[Block], Array]
) -> Descent:
    """Minimise over the kept columns, restarting from the true gradient while that helps.

    The small factor, which inference needs anyway, takes no part in a step beyond the columns'
    means and lengths. It tells how far the solution still is, as a gradient alone cannot.
    """
    factor = reduction.factor
    unit = float(np.hypot(lengths(reduction.effects), reduction.residual)) or 1.0
    precondition = _standardizing(factor, rows.layout.design.intercept)
    aim = max(_AIM * reduction.residual / unit / np.sqrt(max(reduction.rows, 1)), 4 * EPSILON)

    def measure(shifted: Array, iterations: int) -> tuple[Descent, Array]:
        gradient, squares = products(rows, lambda b: (response(b) - b.times(shifted)) / unit)
        remaining = unit * factor.project(gradient)
        return Descent(shifted, unit * float(np.sqrt(squares)), remaining, iterations), gradient

    best, gradient = measure(np.zeros(len(factor.shift)), 0)

    def move(direction: Array, size: float) -> tuple[float, Array]:
        nonlocal gradient
        change, curvature = products(rows, lambda block: block.times(direction))
        step = size / curvature
        gradient = gradient - step * change
        return step, gradient

    while (distance := lengths(best.remaining)) > aim * unit:
        shifted, count = best.shifted, best.iterations
        steps = descend(gradient, move, precondition)
        for change, slope in itertools.islice(steps, most_iterations(factor.rank) - count):
            shifted, count = best.shifted + unit * change, count + 1
            if lengths(factor.project(slope)) <= aim / 2:
                break
        reached, gradient = measure(shifted, count)
        best = reached if lengths(reached.remaining) < distance else best._replace(iterations=count)
        if not lengths(reached.remaining) < distance / 2:
            break
    return best


def _standardizing(factor: SmallFactor, intercept: bool) -> Callable[[Array], Array]:
    """The preconditioner that amounts to centring the columns and scaling them to length one."""
    means, spreads = np.zeros(len(factor.shift)), factor.column_lengths.copy()
    if intercept and factor.rank:
        means[1:], spreads[1:] = factor.r[0, 1:] / factor.r[0, 0], lengths(factor.r[1:, 1:])
    spreads[factor.dropped] = np.inf

    def precondition(gradient: Array) -> Array:
        direction = (gradient - means * gradient[0]) / spreads / spreads
        direction[0] -= means @ direction
        return direction

    return precondition
