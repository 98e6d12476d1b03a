"""The fit after each row of a recursion, computed for a run of rows at a time.

Given the fit before a run, let Z = XR⁻¹ and let e be the errors of its forecasts, whose covariance
is I + ZZ' = LL'. Then v = L⁻¹e are the recursive residuals. With the gains G = L⁻¹ZR⁻ᵀ, row j adds
gⱼvⱼ to the coefficients, takes gⱼgⱼ' off V, and adds vⱼ² to the deviance. Each run starts afresh
from the triangular factor, so no error is handed on.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from lmkit.arrays import Array
from lmkit.data.fold import single_threaded_blas
from lmkit.fitting.least_squares.recursive import Recent, Recursion
from lmkit.fitting.least_squares.solve import LeastSquares

_LONGEST_RUN = 96
# V shrinks over a run by at most 1 + ‖Z‖², which is also what the subtraction loses.
_MOST_LEVERAGE = 100.0


class Running(NamedTuple):
    """For each row, the fit once it was added. An aliased column has NaN.

    Attributes:
        residuals: The recursive residuals: NaN for a row that raised the rank.
        lengths: The square root of the deviance.
    """

    residuals: Array
    coef: Array
    unit_errors: Array
    lengths: Array
    ranks: Array


def joined(parts: list[Running]) -> Running:
    """The rows of all the parts, in order."""
    return parts[0] if len(parts) == 1 else Running(*map(np.concatenate, zip(*parts)))


@single_threaded_blas()  # on matrices this small, threads only wait for each other
def running(recursion: Recursion, state: Recent, rows: Array) -> tuple[Running, Recent]:
    """Follow one or more rows from a state. Runs shrink to one row wherever the fit leaps."""
    parts, done, size = [], 0, _LONGEST_RUN
    before = recursion.solved(state)
    while done < len(rows):
        run = rows[done : done + size]
        later = state.extended(run)
        after = recursion.solved(later)
        if len(run) == 1:
            part: Running | None = _one_row(run[0], before, after, recursion.forgetting)
        else:
            part = _many_rows(run, before, after, recursion.forgetting)
        if part is None:
            size = len(run) // 2
            continue
        parts.append(part)
        state, before, done, size = later, after, done + len(run), min(2 * size, _LONGEST_RUN)
    return joined(parts), state


def _one_row(row: Array, before: LeastSquares, after: LeastSquares, forgetting: float) -> Running:
    residual = np.nan
    if np.isin(after.factor.kept, before.factor.kept).all():
        whitened = before.factor.project(row[:-1]) / np.sqrt(forgetting)
        residual = (row[-1] - row[:-1] @ before.shifted_coef) / np.sqrt(1 + whitened @ whitened)
    coef, errors = np.array([[after.coef], [after.factor.unit_errors]])
    return _marked(np.array([residual]), coef, errors, np.array([after.residual]), after)


def _many_rows(
    run: Array, before: LeastSquares, after: LeastSquares, forgetting: float
) -> Running | None:
    """None if the rank changes within the run, or if the run would cost digits."""
    factor = before.factor
    # Discounting the past is magnifying the future, and scaling back afterwards.
    fading = forgetting ** (np.arange(1, len(run) + 1) / 2)
    run = run / fading[:, None]
    whitened = np.dot(run[:, :-1], factor.inverse)
    steady = np.array_equal(factor.kept, after.factor.kept)
    if not (steady and np.square(whitened).sum() <= _MOST_LEVERAGE):
        return None
    covariance = np.dot(whitened, whitened.T)
    covariance.flat[:: len(run) + 1] += 1
    root = lapack.dpotrf(covariance.T, lower=True, overwrite_a=True, clean=False)[0]
    errors = run[:, -1] - np.dot(run[:, :-1], before.shifted_coef)
    solved = lapack.dtrtrs(root, np.column_stack([whitened, errors]), lower=True)[0]
    gains, residuals = np.dot(solved[:, :-1], factor.root.T), solved[:, -1]
    coef = before.coef + np.cumsum(gains * residuals[:, None], axis=0)
    left = 1 - np.cumsum(np.square(gains / factor.unit_errors), axis=0)
    unit_errors = factor.unit_errors * np.sqrt(left) / fading[:, None]
    lengths = np.hypot.accumulate(np.append(before.residual, residuals))[1:]
    return _marked(residuals * fading, coef, unit_errors, lengths * fading, after)


def _marked(
    residuals: Array, coef: Array, unit_errors: Array, lengths: Array, fit: LeastSquares
) -> Running:
    if fit.factor.rank < len(fit.coef):
        coef[:, fit.factor.dropped] = unit_errors[:, fit.factor.dropped] = np.nan
    return Running(residuals, coef, unit_errors, lengths, np.full(len(coef), fit.factor.rank))
