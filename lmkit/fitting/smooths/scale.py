"""How the saturated likelihood depends on the dispersion φ, which REML and ML must know.

As in mgcv, a row's prior weight divides its dispersion, but for a Tweedie counts the row. A quasi
family takes Nelder and Pregibon's (1987) extended quasi-likelihood, which is the normal's in φ.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import special

from lmkit.arrays import Array
from lmkit.design.blocks import Block, Rows
from lmkit.families.cancelling import excess, stirling_remainder
from lmkit.families.family import Family
from lmkit.fitting.smooths.criteria import Taylor

# Rows are pooled on a grid of this step in the log of their size, so that each φ costs no pass.
_STEP, _REACH = 0.005, 150_000
_DIFFERENCE = 1e-3
_TERMS = 41


def saturated_term(rows: Rows, family: Family, count: int) -> Callable[[float], Taylor]:
    """-2 log L of the saturated model as a function of log φ, less a constant."""
    power = family.distribution.power if family.name in ("gamma", "tweedie") else 1.0
    if power == 1:
        return lambda log_scale: Taylor(count * log_scale, np.array([count]), np.zeros((1, 1)))

    def pooled(block: Block) -> Array:
        counted = (block.prior > 0) & (block.response > 0)
        y, weights = block.response[counted], block.prior[counted]
        sizes, counts = (weights, 1.0) if family.name == "gamma" else (y ** (2 - power), weights)
        below, share = np.divmod(np.log(sizes) / _STEP + _REACH, 1)
        places = np.append(below, below + 1).astype(np.intp)
        return np.bincount(places, np.append((1 - share) * counts, share * counts), 2 * _REACH)

    pools = rows.fold(pooled)
    logs, counts = (np.flatnonzero(pools) - _REACH) * _STEP, pools[pools > 0]

    def at(log_scale: float) -> Taylor:
        steps = log_scale + _DIFFERENCE * np.array([-1, 0, 1])
        low, value, high = (-2 * counts @ _log_density(np.exp(logs - s), power) for s in steps)
        slope, bend = (high - low) / (2 * _DIFFERENCE), (high + low - 2 * value) / _DIFFERENCE**2
        return Taylor(value, np.array([slope]), np.array([[bend]]))

    return at


def _log_density(size: Array, power: float) -> Array:
    """log(y·f(y)) at μ = y > 0, where the size is y^(2 - power)/φ.

    A Tweedie response is a Poisson number j of gammas. The terms of that sum fall away like a
    normal curve about the Poisson's mean (Dunn and Smyth, 2005), so a few evenly spaced will do.
    """
    if power == 2:
        return -stirling_remainder(size)
    mean, shape = size[:, None] / (2 - power), (2 - power) / (power - 1)
    stride = np.ceil(np.sqrt(mean / (1 + shape)) / 2)
    j = np.maximum(np.rint(mean) - stride * (_TERMS // 2), 1) + stride * np.arange(_TERMS)
    terms = -(1 + shape) * j * excess(np.log(mean / j)) - np.log(j)
    terms -= stirling_remainder(j) + stirling_remainder(j * shape)
    return special.logsumexp(terms, axis=1) + np.log(stride[:, 0])
