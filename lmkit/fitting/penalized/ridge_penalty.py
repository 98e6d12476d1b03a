"""The rules that choose a ridge penalty."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from lmkit.arrays import Array, lengths
from lmkit.design.blocks import Block, Rows
from lmkit.errors import FitError
from lmkit.fitting.penalized.ridge import RidgePath

RULES = ("gcv", "loo", "hkb", "lw")
# Gives two rows: the criterion at each penalty, and a number with the sign of its slope.
Criterion = Callable[[Array], Array]

# A share d²/(d² + λ) takes two decades to turn, so no dip can hide between steps of these sizes.
_GCV_STEPS, _LOO_STEPS = 20, 5
_MOST_DIPS = 4
_PENALTIES_AT_ONCE = 16
# A row whose leverage is this near one is fitted exactly by least squares.
_EXACT_ROW = 1e-11


def best_of(path: RidgePath, grid: Array) -> float:
    """The penalty of the grid with the least GCV."""
    return float(grid[np.argmin(path.root_gcv(grid))])


def by_rule(path: RidgePath, rule: str, rows: Rows) -> float:
    """The penalty that a rule gives. Only "loo" reads the rows."""
    if not path.effects.any():  # every penalty gives the same coefficients
        return 0.0
    if not 1e-130 < path.values[-1] <= path.values[0] < 1e130:
        raise FitError(
            "The columns are too extreme in size for their penalty to be held in a double. "
            "Rescale them, or use ⟦standardize=True⟧."
        )
    if rule == "gcv":
        return _minimum(partial(_gcv, path), span(path, 16, _GCV_STEPS), not path.spare)
    if rule == "loo":
        criterion = partial(_leave_one_out, path, rows)
        return _minimum(criterion, span(path, 10, _LOO_STEPS), not path.spare)
    if not path.spare:
        raise FitError(
            f'⟦penalty="{rule}"⟧ needs the residual variance of least squares, but that fits these '
            f'{path.unpenalised.count} rows exactly. Use "gcv", "loo" or a number.'
        )
    sigma = path.unpenalised.residual / math.sqrt(path.spare)
    if rule == "hkb":
        size = lengths(path.effects / path.values)
    else:
        size = lengths(path.effects) / math.sqrt(path.unpenalised.count)
    return float(len(path.values) * np.square(sigma / size))


def span(path: RidgePath, margin: int, steps: int) -> Array:
    """Penalties from `margin` decades below the least d² to as many above the greatest."""
    high, low = 2 * np.log10(path.values[[0, -1]]) if len(path.values) else (0.0, 0.0)
    return np.logspace(low - margin, high + margin, round(steps * (high - low + 2 * margin)) + 1)


def _minimum(criterion: Criterion, grid: Array, levels_off: bool) -> float:
    """The global minimum over [0, ∞]: the best of the two ends and the dips between them.

    Where least squares fits exactly, the criterion `levels_off` towards zero so fast that its
    slope is lost in rounding. A dip must then be clearly below that level to count.
    """
    from scipy.optimize import brentq

    def slope(at: int, penalty: float) -> float:
        # Rounding must not take back the change of sign that the grid showed.
        if penalty in grid[at : at + 2]:
            return float(slopes[at + (penalty > grid[at])])
        return float(criterion(np.array([penalty]))[1, 0])

    values, slopes = criterion(grid)
    dips = np.flatnonzero((slopes[:-1] < 0) & (slopes[1:] >= 0))
    deepest = dips[np.argsort(np.minimum(values[dips], values[dips + 1]))[:_MOST_DIPS]].tolist()
    found = [
        brentq(partial(slope, at), grid[at], grid[at + 1], xtol=1e-13 * grid[at]) for at in deepest
    ]
    # An end is a candidate only if the criterion falls towards it.
    ends = [0.0] * int(slopes[0] >= 0) + [math.inf] * int(slopes[-1] < 0)
    candidates = np.array([0.0, *found, *ends])
    at_zero, *others = criterion(candidates)[0]
    if not others or (levels_off and at_zero <= min(others) * (1 + 1e-12)):
        return 0.0
    return float(candidates[1 + np.argmin(others)])


def _unit(path: RidgePath) -> float:
    """The size of the response, taken out of it so that squares cannot overflow."""
    return float(np.hypot(lengths(path.effects), path.unpenalised.residual))


def _gcv(path: RidgePath, penalties: Array) -> Array:
    """A lost share t has the slope t(1 - t) in log λ."""
    (kept, lost), unit = path.shares(penalties), _unit(path)
    rise = np.square(path.effects / unit) @ (lost * lost * kept) * path.df_residual(penalties)
    fall = np.square(path.residual(penalties) / unit) * (lost * kept).sum(axis=0)
    return np.array([path.root_gcv(penalties), rise - fall])


def _leave_one_out(path: RidgePath, rows: Rows, penalties: Array) -> Array:
    """Σw(r/(1 - h))². Both r and 1 - h are those of least squares, plus what the penalty adds."""
    (kept, lost), unit = path.shares(path.above_zero(penalties)), _unit(path)

    def summarise(block: Block) -> Array:
        counted = block.prior > 0
        roots = np.sqrt(block.prior[counted])
        residuals = roots * path.unpenalised.residuals(block)[counted] / unit
        level, directions = path.directions(block.matrix()[counted] * roots[:, None])
        pulls, squares = directions * (path.effects / unit), np.square(directions)
        room = 1 - np.square(level).sum(axis=1) - squares.sum(axis=1)
        exact = (room < _EXACT_ROW) | (path.spare == 0)
        room[exact] = residuals[exact] = 0.0
        sums = np.empty((2, len(penalties)))
        for start in range(0, len(penalties), _PENALTIES_AT_ONCE):
            some = slice(start, start + _PENALTIES_AT_ONCE)
            divisors = room[:, None] + squares @ lost[:, some]
            errors = (residuals[:, None] + pulls @ lost[:, some]) / divisors
            turn = lost[:, some] * kept[:, some]
            slopes = (pulls @ turn - errors * (squares @ turn)) / divisors
            sums[:, some] = np.square(errors).sum(axis=0), (errors * slopes).sum(axis=0)
        return sums

    return rows.fold(summarise, full=True)
