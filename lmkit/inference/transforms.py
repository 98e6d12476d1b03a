"""Undo a transformation on the left side of a formula."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from lmkit.arrays import Array
from lmkit.errors import LmkitError
from lmkit.formula.functions.table import plain_name
from lmkit.formula.interpreter import Interpreter
from lmkit.formula.parsing.syntax import Brackets, Call, Chain, Name, Node, Number, Unary
from lmkit.formula.values import Value

# Takes values to the original scale. Given rows of values, the first is the fit and the others are
# the limits of its interval.
Undo = Callable[[Array], Array]

# A root cannot be negative, so a fit or limit below zero stands for an original value of zero.
_INVERSES: dict[str, Undo] = {
    "I": np.positive,
    "logb": np.exp,
    "log": np.exp,
    "log2": np.exp2,
    "log10": lambda value: 10.0**value,
    "log1p": np.expm1,
    "sqrt": lambda value: np.maximum(value, 0.0) ** 2,
    "np.cbrt": lambda value: value**3,
}


def undoing(response: Node, interpreter: Interpreter) -> Undo:
    """The inverse of logs, roots and arithmetic with constants around one variable.

    What lies inside the last of them is the original scale: y/n for log(y/n).
    """
    steps, node = [], response
    while peeled := peel(node, interpreter):
        step, node = peeled
        steps.append(step)
    mentions = [part.name for part in node.walk() if isinstance(part, Name)]
    bare = all(step is np.positive for step in steps)
    if bare and (isinstance(node, Call) or len(mentions) > len(set(mentions))):
        raise LmkitError(
            f"lmkit cannot undo '{response.text}'. It knows logs, roots, powers and arithmetic "
            "with constants. Transform the predictions yourself."
        )

    def undo(values: Array) -> Array:
        for step in steps:
            values = step(values)
        return values

    return undo


def peel(node: Node, interpreter: Interpreter) -> tuple[Undo, Node] | None:
    """The inverse of the outermost operation, and what that operation was applied to."""

    def constant(part: Node) -> float | None:
        value: Value = (
            interpreter.evaluate(part, slice(0, 1)) if not interpreter.calls_env(part) else None
        )
        return value if isinstance(value, float) else None

    match node:
        case Brackets(inner) | Unary("+", inner):
            return np.positive, inner
        case Unary("-", inner):
            return np.negative, inner
        case Call(function) if function in interpreter.env.functions:
            return None
        case Call(function, (inner,)) if plain_name(function) in _INVERSES:
            return _INVERSES[plain_name(function)], inner
        case Call(function, (_, _) as pair, keywords) if plain_name(function) in ("log", "logb"):
            swapped = keywords[0] not in (None, "x") or keywords[1] == "x"
            inner, last = pair[::-1] if swapped else pair
            if (base := constant(last)) is not None:
                return (lambda value: base**value), inner
        case Call(function, pair, (None, None)) if plain_name(function) == "np.power":
            return peel(Chain(pair, ("^",)), interpreter)
        case Chain((*firsts, last), (*earlier, operator)) if operator in _RIGHT:
            first = Chain(tuple(firsts), tuple(earlier)) if earlier else firsts[0]
            if (right := constant(last)) is not None:
                return (lambda value: _RIGHT[operator](value, right)), first
            if (left := constant(first)) is None:
                return None
            if operator == "/" and _is_root(last):
                return (lambda value: 1 / np.maximum(value / left, 0.0)), last
            return (lambda value: _LEFT[operator](value, left)), last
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


# Solve value = y ∘ c, and value = c ∘ y, for y.
_RIGHT: dict[str, Callable[[Array, float], Array]] = {
    "+": np.subtract,
    "-": np.add,
    "*": np.divide,
    "/": np.multiply,
    "^": _root,
}
_LEFT: dict[str, Callable[[Array, float], Array]] = {
    "+": np.subtract,
    "-": lambda value, c: c - value,
    "*": np.divide,
    "/": lambda value, c: c * _reciprocal(value),
    "^": lambda value, c: np.log(np.maximum(value, 0.0)) / np.log(c),
}
