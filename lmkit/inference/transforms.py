"""Undo a transformation on the left side of a formula."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lmkit.arrays import Array
from lmkit.errors import LmkitError
from lmkit.formula.functions.table import plain_name
from lmkit.formula.interpreter import Interpreter
from lmkit.formula.parsing.syntax import Brackets, Call, Chain, Name, Node, Number, Unary
from lmkit.formula.values import Value


class Step(NamedTuple):
    """Undoes one operation, taking v to y.

    Attributes:
        undo: Given rows of values, the first is the fit and the others are its interval's limits.
        rates: Gives y' and y''/y', from v and y.
    """

    undo: Callable[[Array], Array]
    rates: Callable[[Array, Array], tuple[Array | float, Array | float]]


def _linear(undo: Callable[[Array], Array], slope: float) -> Step:
    return Step(undo, lambda v, y: (slope, 0.0))


def _exponential(undo: Callable[[Array], Array], base: float) -> Step:
    return Step(undo, lambda v, y: (np.log(base) * y, np.log(base)))


def _power(undo: Callable[[Array], Array], power: float) -> Step:
    """y is a multiple of v to this power, or is held at zero."""

    def rates(v: Array, y: Array) -> tuple[Array, Array]:
        inverse = np.where(y == 0, 0.0, 1 / v)
        return power * y * inverse, (power - 1) * inverse

    return Step(undo, rates)


_SAME = _linear(np.positive, 1.0)
# A root cannot be negative, so a fit or limit below zero stands for an original value of zero.
_INVERSES: dict[str, Step] = {
    "I": _SAME,
    "logb": _exponential(np.exp, math.e),
    "log": _exponential(np.exp, math.e),
    "log2": _exponential(np.exp2, 2),
    "log10": _exponential(lambda v: 10.0**v, 10),
    "log1p": Step(np.expm1, lambda v, y: (np.exp(v), 1.0)),
    "sqrt": _power(lambda v: np.maximum(v, 0.0) ** 2, 2),
    "np.cbrt": _power(lambda v: v**3, 3),
}


@dataclass(frozen=True, eq=False)
class Undoing:
    """Takes values to the original scale."""

    steps: Sequence[Step] = ()

    def __call__(self, values: Array) -> Array:
        for step in self.steps:
            values = step.undo(values)
        return values

    def derivatives(self, values: Array, first: Array, second: Array) -> tuple[Array, Array, Array]:
        """Carry values with their first two derivatives, by the chain rule."""
        for step in self.steps:
            slope, bend = step.rates(values, values := step.undo(values))
            first, second = slope * first, slope * (second + bend * first**2)
        return values, first, second


def undoing(response: Node, interpreter: Interpreter) -> Undoing:
    """The inverse of logs, roots and arithmetic with constants around one variable.

    What lies inside the last of them is the original scale: y/n for log(y/n).
    """
    steps, node = [], response
    while peeled := peel(node, interpreter):
        step, node = peeled
        steps.append(step)
    mentions = [part.name for part in node.walk() if isinstance(part, Name)]
    bare = all(step is _SAME for step in steps)
    if bare and (isinstance(node, Call) or len(mentions) > len(set(mentions))):
        raise LmkitError(
            f"lmkit cannot undo '{response.text}'. It knows logs, roots, powers and arithmetic "
            "with constants. Transform the predictions yourself."
        )
    return Undoing(steps)


def peel(node: Node, interpreter: Interpreter) -> tuple[Step, Node] | None:
    """The inverse of the outermost operation, and what that operation was applied to."""

    def constant(part: Node) -> float | None:
        value: Value = (
            interpreter.evaluate(part, slice(0, 1)) if not interpreter.calls_env(part) else None
        )
        return value if isinstance(value, float) else None

    match node:
        case Brackets(inner) | Unary("+", inner):
            return _SAME, inner
        case Unary("-", inner):
            return _linear(np.negative, -1.0), inner
        case Call(function) if function in interpreter.env.functions:
            return None
        case Call(function, (inner,)) if plain_name(function) in _INVERSES:
            return _INVERSES[plain_name(function)], inner
        case Call(function, (_, _) as pair, keywords) if plain_name(function) in ("log", "logb"):
            swapped = keywords[0] not in (None, "x") or keywords[1] == "x"
            inner, last = pair[::-1] if swapped else pair
            if (base := constant(last)) is not None:
                return _exponential(lambda v: base**v, base), inner
        case Call(function, pair, (None, None)) if plain_name(function) == "np.power":
            return peel(Chain(pair, ("^",)), interpreter)
        case Chain((*firsts, last), (*earlier, operator)) if operator in _RIGHT:
            first = Chain(tuple(firsts), tuple(earlier)) if earlier else firsts[0]
            if (right := constant(last)) is not None:
                return _RIGHT[operator](right), first
            if (left := constant(first)) is None:
                return None
            if operator == "/" and _is_root(last):
                return _power(lambda v: 1 / np.maximum(v / left, 0.0), -1), last
            return _LEFT[operator](left), last
    return None


def _is_root(node: Node) -> bool:
    """Whether an expression is never negative, being a root or an even power."""
    match node:
        case Brackets(inner) | Call("I", (inner,)):
            return _is_root(inner)
        case Chain((_, Number(power)), ("^",)):
            return power % 2 != 1
    return isinstance(node, Call) and plain_name(node.function) == "sqrt"


def _reciprocal(values: Array) -> Array:
    """1/x. A limit that lies across the pole from its fit stands for no limit on that side."""
    fit = values[0] if values.ndim == 2 else values
    return 1 / np.where(values * fit < 0, np.copysign(0.0, fit), values)


def _root(values: Array, power: float) -> Array:
    """Solve value = y^power. An odd power keeps the sign, and any other is of positive numbers."""
    if power % 2 != 1:
        return np.maximum(values, 0.0) ** np.divide(1, power)
    values = values if power > 0 else _reciprocal(values)
    return np.copysign(abs(values) ** (1 / abs(power)), values)


# Solve v = y ∘ c, and v = c ∘ y, for y.
_RIGHT: dict[str, Callable[[float], Step]] = {
    "+": lambda c: _linear(lambda v: v - c, 1.0),
    "-": lambda c: _linear(lambda v: v + c, 1.0),
    "*": lambda c: _linear(lambda v: v / c, np.divide(1, c)),
    "/": lambda c: _linear(lambda v: v * c, c),
    "^": lambda c: _power(lambda v: _root(v, c), np.divide(1, c)),
}
_LEFT: dict[str, Callable[[float], Step]] = {
    "+": _RIGHT["+"],
    "-": lambda c: _linear(lambda v: c - v, -1.0),
    "*": _RIGHT["*"],
    "/": lambda c: _power(lambda v: c * _reciprocal(v), -1),
    "^": lambda c: Step(
        lambda v: np.log(np.maximum(v, 0.0)) / np.log(c),
        lambda v, y: (np.where(v > 0, 1 / (v * np.log(c)), np.nan), -1 / v),
    ),
}
