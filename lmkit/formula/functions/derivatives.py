"""The derivative of each operator and function. One that has no rule here changes only in steps.

A rule takes its function's arguments, with a `Dual` for each that varies, and gives the result's
slope. At a kink that is the mean of the slopes on both sides, and at a jump that of the row's own.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence

import numpy as np
from scipy import special

from lmkit.arrays import Array
from lmkit.formula.functions import mathematics, statistics, vectors
from lmkit.formula.functions.polynomials import poly
from lmkit.formula.functions.splines import bs, ns
from lmkit.formula.smooths.basis import smooth
from lmkit.formula.smooths.request import SMOOTHS
from lmkit.formula.values import Dual, Value, elementwise, split

Rule = Callable[..., Value]
Partial = Callable[..., Array | float]
_EXACT = mathematics.OF_ONE

_OF_ONE: dict[str, Partial] = {
    "abs": np.sign,
    "sqrt": lambda x: 0.5 / np.sqrt(x),
    "exp": np.exp,
    "expm1": np.exp,
    "log2": lambda x: 1 / (x * np.log(2)),
    "log10": lambda x: 1 / (x * np.log(10)),
    "log1p": lambda x: 1 / (1 + x),
    "sin": np.cos,
    "cos": lambda x: -np.sin(x),
    "tan": lambda x: np.cos(x) ** -2,
    "sinh": np.cosh,
    "cosh": np.sinh,
    "tanh": lambda x: np.cosh(x) ** -2,
    "asin": lambda x: ((1 - x) * (1 + x)) ** -0.5,
    "acos": lambda x: -(((1 - x) * (1 + x)) ** -0.5),
    "atan": lambda x: 1 / (1 + x * x),
    "asinh": lambda x: 1 / np.hypot(x, 1),
    "acosh": lambda x: ((x - 1) * (x + 1)) ** -0.5,
    "atanh": lambda x: 1 / ((1 - x) * (1 + x)),
    "gamma": lambda x: special.gamma(x) * special.digamma(x),
    "lgamma": special.digamma,
    "factorial": lambda x: special.gamma(x + 1) * special.digamma(x + 1),
    "lfactorial": lambda x: special.digamma(x + 1),
    "sinpi": lambda x: np.pi * _EXACT["cospi"](x),
    "cospi": lambda x: -np.pi * _EXACT["sinpi"](x),
    "dnorm": lambda x: -x * _EXACT["dnorm"](x),
    "pnorm": _EXACT["dnorm"],
    "qnorm": lambda x: 1 / _EXACT["dnorm"](special.ndtri(x)),
    "plogis": lambda x: special.expit(x) * special.expit(-x),
    "qlogis": lambda x: 1 / (x * (1 - x)),
    "np.square": lambda x: 2 * x,
    "np.cbrt": lambda x: np.cbrt(x) ** -2 / 3,
    # A date counts in days, so its slope is per day.
    **dict.fromkeys(("I", "offset", "as.numeric", "as.double", "as.Date"), lambda x: 1.0),
}
# The partial derivatives in the left and in the right operand.
OPERATORS: dict[str, tuple[Partial, Partial]] = {
    "+": (lambda x, y: 1.0, lambda x, y: 1.0),
    "-": (lambda x, y: 1.0, lambda x, y: -1.0),
    "*": (lambda x, y: y, lambda x, y: x),
    "/": (lambda x, y: 1 / y, lambda x, y: -x / y / y),
    "^": (
        lambda x, y: np.where(y == 0, 0.0, y * x ** (y - 1)),
        lambda x, y: special.xlogy(x**y, x),
    ),
    "%%": (lambda x, y: 1.0, lambda x, y: -(x // y)),
}
_LOG = (lambda x, b: 1 / (x * np.log(b)), lambda x, b: -np.log(x) / (b * np.log(b) ** 2))
_ATAN2 = (lambda y, x: x / (x * x + y * y), lambda y, x: -y / (x * x + y * y))


def chained(partials: Sequence[Partial], *arguments: Value) -> Value:
    """The chain rule: each partial derivative times its argument's slope, summed."""
    values, slopes = zip(*map(split, arguments))

    def product(partial: Partial, slope: Array, *point: Array) -> Array:
        # Where an argument stands still, so does the result, as in sqrt(pmax(x, 0)) below zero.
        return np.where(slope == 0, 0.0, partial(*point) * slope)

    terms = [
        elementwise(functools.partial(product, partial), slope, *values)
        for partial, slope in zip(partials, slopes)
        if slope is not None
    ]
    return elementwise(_sum, *terms) if len(terms) == 2 else terms[0]


def _sum(first: Array, second: Array) -> Array:
    """Slopes that cancel but for rounding, as in log(exp(x)) - x, make exactly zero."""
    return np.where(abs(first + second) < 1e-14 * abs(first), 0.0, first + second)


def _slope(argument: Value) -> Value:
    """Zeros of its shape, if it does not vary."""
    value, slope = split(argument)
    return elementwise(np.zeros_like, value) if slope is None else slope


def _of_one(partial: Partial) -> Rule:
    return lambda x: chained([partial], x)


def _log(x: Value, base: Value = None) -> Value:
    return chained(_LOG, x, np.e if base is None else base)


def _extreme(choose: Callable[..., Array], *arguments: Value) -> Value:
    """The slope of whichever is the least or the greatest."""

    def of_chosen(*arrays: Array) -> Array:
        values, slopes = arrays[: len(arguments)], arrays[len(arguments) :]
        extreme = functools.reduce(choose, values)
        ties = [value == extreme for value in values]
        return np.divide(sum(np.where(*pair, 0.0) for pair in zip(ties, slopes)), sum(ties))

    return elementwise(of_chosen, *(split(x)[0] for x in arguments), *map(_slope, arguments))


def _clip(a: Value, a_min: Value, a_max: Value) -> Value:
    low, high = -np.inf if a_min is None else a_min, np.inf if a_max is None else a_max
    raised = Dual(mathematics.pmax(split(a)[0], split(low)[0]), _extreme(np.fmax, a, low))
    return _extreme(np.fmin, raised, high)


def _ifelse(test: Value, yes: Value, no: Value) -> Value:
    if isinstance(yes, Dual) or isinstance(no, Dual):
        return mathematics.ifelse(split(test)[0], _slope(yes), _slope(no))
    return None


RULES: dict[str, Rule] = {
    **{name: _of_one(partial) for name, partial in _OF_ONE.items()},
    **dict.fromkeys(("log", "logb"), _log),
    "atan2": lambda y, x: chained(_ATAN2, y, x),
    "np.power": lambda x, y: chained(OPERATORS["^"], x, y),
    "pmin": lambda *values, na_rm=False: _extreme(np.fmin, *values),
    "pmax": lambda *values, na_rm=False: _extreme(np.fmax, *values),
    "np.clip": _clip,
    "ifelse": _ifelse,
    # These only arrange columns, and so arrange their slopes.
    "c": lambda *values: vectors.combine(*map(_slope, values)),
    "as.vector": lambda x: vectors.as_vector(_slope(x)),
    "cbind": lambda *columns, names: mathematics.cbind(*map(_slope, columns), names=names),
    "[": lambda *arguments: vectors.subscript(_slope(arguments[0]), *arguments[1:]),
    # These are their own rules, since their slopes need what they learnt.
    "scale": statistics.scale,
    "center": statistics.center,
    "standardize": statistics.standardize,
    "poly": poly,
    "polym": poly,
    "bs": bs,
    "ns": ns,
    **dict.fromkeys(SMOOTHS, smooth),
}
