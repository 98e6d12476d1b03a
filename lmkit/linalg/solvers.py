"""lstsq(): least squares on plain arrays, by any of the methods."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from lmkit.arrays import EPSILON, Array, ignore_float_errors
from lmkit.errors import (
    LmkitError,
    LmkitWarning,
    RankWarning,
    check_between,
    check_choice,
    check_count,
    correct_digits,
    listing,
    warn,
)
from lmkit.linalg import arguments, direct, iterative
from lmkit.linalg.conjugate import most_iterations, stopped_short
from lmkit.linalg.factor import ALIASING_TOL, SmallFactor
from lmkit.linalg.normal import FORCED_ERROR, GRAM_METHODS
from lmkit.linalg.orthogonal import length
from lmkit.linalg.singular import pseudo_inverse, solve_by_svd
from lmkit.linalg.solution import Deferred, Precision, Solution, checksum

SOLVERS = ("auto", "qr", "cholesky", "ldl", "lu", "svd", "cg", "mgs", "cgs")
# Conjugate gradients falls back on a QR to name aliased columns only if n·p² is within this.
_AFFORDABLE_QR = 1e10
# Beyond this relative error, as in `lm`, an answer comes with a warning.
_DOUBTFUL = 1e-5
_UNSETTLED = (
    "The columns are so nearly collinear that x has no clear rank, and the shortest solution "
    'does not fit as the others do. Raise tol, or use method="qr".'
)
_UNDETERMINED = (
    "The columns of x are dependent, or nearly so, and too many to search for the cause. The "
    "fitted values are those of least squares, but other coefficients would fit as well. "
    "Drop the redundant columns; `aliased` finds them, at the cost of a dense QR."
)


@ignore_float_errors
def lstsq(
    x: Any, y: Any, method: str = "auto", *, tol: float = ALIASING_TOL, max_iter: int | None = None
) -> Solution:
    """Minimise ‖y - x @ coef‖. No intercept is added.

    A column that is a combination of earlier ones gets NaN and a warning, as in `lm`, except that
    "svd" gives the shortest of the solutions. A method that the conditioning defeats raises a
    `FitError` or warns.

    Args:
        x: A matrix. For "cg" and "auto" it may be a SciPy sparse matrix.
        y: A vector with a value for each row.
        method: "auto" is QR refined to the exact solution's digits, or "cg" if x is sparse. The
            others run unrefined: "qr", "cholesky", "ldl", "lu", "svd", "cg" (conjugate gradients),
            "mgs" and "cgs" (modified and classical Gram-Schmidt).
        tol: A column is aliased if the earlier ones leave less than this of its length.
        max_iter: The most steps for "cg". By default 100, and 20 more for each column.
    """
    check_choice("method", method, SOLVERS)
    check_between("tol", tol, 0, 1)
    if arguments.is_sparse(x) and method in ("auto", "cg"):
        matrix, method = arguments.sparse_matrix("x", x), "cg"
    else:
        matrix = arguments.numbers("x", x, (2,))
    response = arguments.numbers("y", y, (1,))
    arguments.check_rows("x", matrix, "y", response)
    if max_iter is not None:
        check_count("max_iter", max_iter, 1)
        if method != "cg":
            raise LmkitError(f'max_iter is for method="cg", and "{method}" does not iterate.')
    if method == "cg":
        return _iterated(matrix, response, tol, max_iter)
    return _direct(matrix, response, method, tol)


def _direct(x: Array, y: Array, method: str, tol: float) -> Solution:
    unit, root, cautions = _unit(y), None, list[LmkitWarning]()
    scaled = y / unit
    if method in GRAM_METHODS:
        factor, coef = direct.by_normal_equations(x, scaled, method, tol)
    elif method in ("mgs", "cgs"):
        factor, coef = direct.by_gram_schmidt(x, scaled, method, tol)
    else:
        factor, effects = direct.by_householder(x, scaled, tol)
        coef = factor.solve(effects)
        if method == "auto":
            coef, method = direct.refined(x, scaled, factor, coef), "qr"
        elif method == "svd" and not len(factor.dropped):
            coef = solve_by_svd(factor, effects)
        elif method == "svd":
            root = pseudo_inverse(factor)
            basic, coef = coef, root @ effects
            if length(x @ (coef - basic)) > FORCED_ERROR * length(scaled):
                cautions.append(LmkitWarning(_UNSETTLED))
    coef = arguments.representable(coef * unit)
    fitted = arguments.representable(x @ coef)
    if root is None:
        coef[factor.dropped] = np.nan
    warn(*_cautions(factor, shortest=root is not None), *cautions)
    return Solution(method, coef, fitted, y - fitted, Precision.of(factor, root))


def _iterated(x: Any, y: Array, tol: float, max_iter: int | None) -> Solution:
    (count, width), unit = x.shape, _unit(y)
    scales, most = iterative.column_lengths(x), max_iter or most_iterations(width)
    scales[scales == 0] = np.inf
    # The trial is of the columns, so a small budget for the user's own problem does not bind it.
    trial_steps = max(most, most_iterations(width))
    run = iterative.iterate(x, y / unit, scales, most)
    hopeful = run.converged and count >= width and np.isfinite(scales).all()
    error = iterative.trial_error(x, scales, trial_steps) if hopeful else math.inf
    affordable = count * width * min(count, width) <= _AFFORDABLE_QR
    # The error is about ε·κ, and κ is over 1/tol if a column is aliased. The rest is a margin.
    independent = error <= min(FORCED_ERROR, 1e-3 * EPSILON / tol if affordable else math.inf)
    source: Precision | Deferred
    source = Deferred(x, 0.0 if independent else tol, independent, checksum(x))
    cautions: list[LmkitWarning] = []
    if not independent and affordable:
        factor, effects = direct.by_householder(x, y / unit, tol)
        source, cautions = Precision.of(factor), _cautions(factor, shortest=False)
        if len(factor.dropped):
            scales[factor.dropped] = np.inf
            run = iterative.iterate(x, y / unit, scales, most)
        run = run._replace(converged=run.converged and _agrees(factor, effects, run.coef))
    elif run.converged and not independent:
        cautions = [RankWarning(_UNDETERMINED)]
    if not run.converged:
        cautions.append(stopped_short(run.iterations, "Raise max_iter, or use"))
    coef = arguments.representable(run.coef * unit)
    fitted = arguments.representable(x @ coef)
    if isinstance(source, Precision):
        coef[list(source.aliased)] = np.nan
    warn(*cautions)
    return Solution("cg", coef, fitted, y - fitted, source, run.iterations, run.converged)


def _unit(y: Array) -> float:
    """A power of two near the largest value. Dividing by it is exact, and keeps squares finite."""
    return math.ldexp(0.5, math.frexp(max(y.max(), -y.min()))[1])


def _agrees(factor: SmallFactor, effects: Array, coef: Array) -> bool:
    """Whether coefficients are those of QR, judged with columns of length one."""
    exact = factor.solve(effects) * factor.column_lengths
    return bool(abs(coef * factor.column_lengths - exact).max() <= FORCED_ERROR * abs(exact).max())


def _cautions(factor: SmallFactor, shortest: bool) -> list[LmkitWarning]:
    found: list[LmkitWarning] = []
    if len(factor.dropped):
        columns = listing(factor.dropped, 20).replace("'", "")
        subject = f"Column {columns} is" if len(factor.dropped) == 1 else f"Columns {columns} are"
        if shortest:
            outcome = "Of the many solutions, this is the shortest."
        else:
            remedy = 'Drop the column, or use method="svd" for the shortest solution.'
            outcome = f"Such a coefficient is NaN. {remedy}"
        found.append(
            RankWarning(
                f"{subject} aliased (counting from 0): a combination of earlier columns, so that "
                f"x has rank {factor.rank}. {outcome}"
            )
        )
    if not (error := factor.error) <= _DOUBTFUL:
        found.append(
            LmkitWarning(
                "The columns are so nearly collinear that the results may have as few as "
                f"{correct_digits(error)} correct digits. Centre them, or drop one."
            )
        )
    return found
