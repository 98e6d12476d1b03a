"""Preconditioned conjugate gradients, which know X only by its products."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from lmkit.arrays import Array
from lmkit.errors import ConvergenceWarning, counted

# Given a direction d and g'M⁻¹g, gives the step g'M⁻¹g / ‖Xd‖² and the gradient after it.
Move = Callable[[Array, float], tuple[float, Array]]


def most_iterations(width: int) -> int:
    """Exact arithmetic would need `width`. Rounding spoils conjugacy, and costs some more."""
    return 100 + 20 * width


def descend(
    gradient: Array, move: Move, precondition: Callable[[Array], Array]
) -> Iterator[tuple[Array, Array]]:
    """Yield the coefficients and the gradient X'(y - Xb) after each step from zero."""
    coef, direction, before = np.zeros_like(gradient), np.zeros_like(gradient), np.inf
    while True:
        steepest = precondition(gradient)
        size = float(gradient @ steepest)
        if not size > 0:
            return
        direction = steepest + (size / before) * direction
        step, gradient = move(direction, size)
        if not np.isfinite(step):
            return
        coef, before = coef + step * direction, size
        yield coef, gradient


def stopped_short(iterations: int, remedy: str = "Use") -> ConvergenceWarning:
    """The warning for coefficients that are not yet those of least squares."""
    return ConvergenceWarning(
        f"Conjugate gradients stopped short after {counted(iterations, 'iteration')}, so the "
        "coefficients and all that follows from them may be far from those of least squares. "
        f'Nearly collinear columns slow it down. {remedy} QR: method="qr".'
    )
