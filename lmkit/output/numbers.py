"""Write numbers as R prints them: a column shares its notation and its decimal places."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from lmkit.arrays import EPSILON, Array
from lmkit.data.labels import number_text

LEGEND = "Signif. codes:  0 '***' 0.001 '**' 0.01 '*' 0.05 '.' 0.1 ' ' 1"


def column(values: Iterable[float], digits: int = 4) -> list[str]:
    """Show each value to `digits` significant digits or more, in the narrower notation."""
    values = [float(value) + 0.0 for value in values]
    finite = list(filter(math.isfinite, values))
    shapes = [_shape(value, digits) for value in finite] or [(1, 0)]
    decimals = max(0, *(significant - 1 - exponent for significant, exponent in shapes))
    places = max(significant for significant, _ in shapes) - 1
    styles = (f".{decimals}f", f".{places}e")
    style = min(styles, key=lambda style: max((len(format(x, style)) for x in finite), default=0))
    return [format(x, style) if math.isfinite(x) else number_text(x) for x in values]


def _shape(value: float, digits: int) -> tuple[int, int]:
    """How many significant digits the rounded value needs, and its power of ten."""
    mantissa, exponent = f"{abs(value):.{digits - 1}e}".split("e")
    return max(1, len(mantissa.replace(".", "").rstrip("0"))), int(exponent)


def number(value: float, digits: int = 4) -> str:
    """One value, rounded to so many significant digits."""
    return column([float(f"{value:.{digits}g}")], digits)[0]


def rounded(values: Array, decimals: int) -> list[float]:
    """Round in decimal, which unlike np.round cannot overflow."""
    return [round(value, decimals) for value in values.tolist()]


def without_dust(values: Array, digits: int) -> list[float]:
    """Round away what is negligible beside the largest value."""
    largest = abs(values[np.isfinite(values)]).max(initial=0.0)
    return rounded(values, max(0, round(digits - math.log10(largest))) if largest else digits)


def estimates(values: Array, digits: int = 4) -> Array:
    """Format estimates with their standard errors, so that the smallest keeps its digits."""
    sizes = abs(values[np.isfinite(values) & (values != 0)])
    decimals = max(1, digits - 1 - math.floor(math.log10(sizes.min()))) if len(sizes) else 1
    return np.array(column(rounded(values.ravel(), decimals), digits), object).reshape(values.shape)


def p_values(values: Array, digits: int = 3) -> list[str]:
    """Small p-values go in scientific notation, and those under rounding level as a bound."""
    texts = np.full(len(values), "NaN", dtype=object)
    tiny, small = values < EPSILON, values >= EPSILON
    ordinary = values >= min(1e-3, 10.0 ** (-digits - 1))
    for part in (ordinary, small & ~ordinary):
        texts[part] = column(values[part], digits)
    if tiny.any():
        # The bound takes no more room than the other entries.
        room = max(map(len, texts[small]), default=0)
        bound_digits = max(1, digits - 2)
        if small.any() and bound_digits > 1 and bound_digits + 6 > room:
            bound_digits = max(1, room - 7)
        tight = bound_digits == 1 and room <= 6
        texts[tiny] = f"<{'' if tight else ' '}{number(EPSILON, bound_digits)}"
    return texts.tolist()


def stars(p_value: float) -> str:
    """R's mark of significance."""
    marks = ((0.001, "***"), (0.01, "**"), (0.05, "*"), (0.1, "."))
    return next((mark for level, mark in marks if p_value <= level), "")
