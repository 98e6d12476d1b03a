"""The ψ functions of M-estimation, as the weight ψ(u)/u and the slope ψ'(u)."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lmkit.arrays import Array

# These two give 95% efficiency when the errors are normal.
_HUBER = 1.345
_BISQUARE = 4.685
# Hampel's ψ rises to the first of these, is level to the second, and falls to zero at the third.
_RISE, _LEVEL, _FALL = 2.0, 4.0, 8.0


class Psi(NamedTuple):
    """Functions of the residuals in units of their scale."""

    weight: Callable[[Array], Array]
    slope: Callable[[Array], Array]


def bisquare_weight(u: Array, reach: float = _BISQUARE) -> Array:
    """Tukey's weight, which is zero beyond `reach`."""
    return np.square(1 - np.minimum(np.square(u / reach), 1.0))


def _bisquare_slope(u: Array) -> Array:
    square = np.minimum(np.square(u / _BISQUARE), 1.0)
    return (1 - square) * (1 - 5 * square)


def _huber_weight(u: Array) -> Array:
    return _HUBER / np.maximum(abs(u), _HUBER)


def _huber_slope(u: Array) -> Array:
    return 1.0 * (abs(u) <= _HUBER)


def _hampel_weight(u: Array) -> Array:
    descent = np.clip((_FALL - abs(u)) / (_FALL - _LEVEL), 0.0, 1.0)
    return descent * _RISE / np.maximum(abs(u), _RISE)


def _hampel_slope(u: Array) -> Array:
    within = [abs(u) <= _RISE, abs(u) <= _LEVEL, abs(u) <= _FALL]
    return np.select(within, [1.0, 0.0, -_RISE / (_FALL - _LEVEL)], 0.0)


PSI = {
    "huber": Psi(_huber_weight, _huber_slope),
    "bisquare": Psi(bisquare_weight, _bisquare_slope),
    "hampel": Psi(_hampel_weight, _hampel_slope),
}
