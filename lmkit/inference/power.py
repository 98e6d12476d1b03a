"""Box and Cox's power transformation of the response, by profile likelihood."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import numpy as np
from scipy import special

from lmkit.arrays import Array
from lmkit.design.blocks import Block, Rows
from lmkit.fitting.least_squares.backends import Backend, Weighted

WIDEST_POWER = 10.0


def power_profile(rows: Rows, kept: Array, count: int) -> Callable[[float], float]:
    """The log-likelihood of the power λ, up to a constant.

    The response is divided by its geometric mean, which makes the Jacobian one.
    """

    def logs(block: Block) -> Array:
        return np.log(np.where(block.prior > 0, block.response, 1.0))

    mean_log = rows.fold(lambda block: logs(block).sum()) / count

    @functools.cache
    def loglik(power: float) -> float:
        def weigh(block: Block) -> Weighted:
            centred = np.where(block.prior > 0, logs(block) - mean_log, 0.0)
            return Weighted(block.weights, centred * special.exprel(power * centred))

        residual = Backend().reduce(rows, weigh, kept).residual
        value = -count * np.log(residual)
        return -math.inf if np.isnan(value) else float(value)

    return loglik


def best_power(loglik: Callable[[float], float], drop: float) -> tuple[float, float, float]:
    """The best power, and those on each side at which the log-likelihood is lower by `drop`."""
    from scipy import optimize

    grid = np.arange(-WIDEST_POWER, WIDEST_POWER + 1, 2).tolist()
    near = max(grid, key=loglik)
    bounds = (max(near - 2, grid[0]), min(near + 2, grid[-1]))
    found = optimize.minimize_scalar(lambda x: -loglik(x), bounds=bounds, options={"xatol": 1e-7})
    best = max(float(found.x), near, key=loglik)

    def excess(power: float) -> float:
        return (
            math.sqrt(min(max(loglik(best) - loglik(power), 0.0), 1e300) / drop) - 1
            if power != best
            else -1.0
        )

    lower, upper = (
        optimize.brentq(excess, best, end, xtol=1e-8) if excess(end) > 0 else end * math.inf
        for end in (grid[0], grid[-1])
    )
    return best, lower, upper
