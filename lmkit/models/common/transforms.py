"""Undo a transformation on the left side of a formula."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from lmkit.arrays import Array
from lmkit.errors import LmkitError
from lmkit.formula.functions import plain_name
from lmkit.formula.interpreter import Interpreter
from lmkit.formula.syntax import Brackets, Call, Chain, Name, Node, Unary
from lmkit.formula.values import Value

Undo = Callable[[Array], Array]

# A root cannot be negative, so a fit or limit below zero stands for an original value of zero.
_INVERSES: dict[str, Undo] = {
    "I": np.positive,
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
        case Call("log", (inner, last)) if (base := constant(last)) is not None:
            return (lambda value: base**value), inner
        case Chain((*firsts, last), (*earlier, operator)) if operator in _RIGHT:
            first = Chain(tuple(firsts), tuple(earlier)) if earlier else firsts[0]
            if (right := constant(last)) is not None:
                return (lambda value: _RIGHT[operator](value, right)), first
            if operator in _LEFT and (left := constant(first)) is not None:
                return (lambda value: _LEFT[operator](value, left)), last
    return None


# Solve value = y ∘ c, and value = c ∘ y, for y.
_RIGHT: dict[str, Callable[[Array, float], Array]] = {
    "+": np.subtract,
    "-": np.add,
    "*": np.divide,
    "/": np.multiply,
    "^": lambda value, c: value if c == 1 else np.maximum(value, 0.0) ** np.divide(1, c),
}
_LEFT: dict[str, Callable[[Array, float], Array]] = {
    "+": np.subtract,
    "-": lambda value, c: c - value,
    "*": np.divide,
    "/": lambda value, c: c / value,
}
