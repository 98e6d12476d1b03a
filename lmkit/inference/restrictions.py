"""Linear restrictions Rβ = r: reading them from text or a matrix."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lmkit.arrays import Array
from lmkit.errors import FormulaError, LmkitError, counted, listing, suggestion
from lmkit.formula.parsing.parser import parse_expression
from lmkit.formula.parsing.syntax import (
    Brackets,
    Chain,
    Name,
    Node,
    Number,
    Unary,
    marked,
    name_length,
)

_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")


def restrictions(hypotheses: Any, rhs: Any, names: Sequence[str]) -> tuple[Array, Array, list[str]]:
    """R, r, and each hypothesis in words."""
    texts = [hypotheses] if isinstance(hypotheses, str) else hypotheses
    if (
        isinstance(texts, list | tuple | pd.Index)
        and len(texts)
        and all(isinstance(t, str) for t in texts)
    ):
        rows = np.vstack([read_restrictions(text, names) for text in texts])
        matrix, target = rows[:, :-1], -rows[:, -1]
        if rhs is not None and target.any():
            raise LmkitError("The hypotheses have their own right sides. Leave out rhs.")
    else:
        matrix = _matrix_of(hypotheses, names)
        target = np.zeros(len(matrix))
    try:
        target = target + np.broadcast_to(
            np.ravel(np.asarray(0 if rhs is None else rhs, float)), len(target)
        )
    except (TypeError, ValueError):
        raise LmkitError(f"rhs must have {counted(len(target), 'number')}.") from None
    if not (np.isfinite(matrix).all() and np.isfinite(target).all()):
        raise LmkitError("The hypotheses must hold only finite numbers.")
    return matrix, target, [_in_words(row, value, names) for row, value in zip(matrix, target)]


def _matrix_of(hypotheses: Any, names: Sequence[str]) -> Array:
    """A DataFrame may name just the coefficients that it uses."""
    if isinstance(hypotheses, pd.DataFrame) and not isinstance(hypotheses.columns, pd.RangeIndex):
        for name in hypotheses.columns.difference(names):
            raise LmkitError(f"There is no coefficient '{name}'.{suggestion(str(name), names)}")
        hypotheses = hypotheses.reindex(columns=names, fill_value=0)
    try:
        matrix = np.array(hypotheses, dtype=float, ndmin=2)
    except (TypeError, ValueError):
        matrix = np.zeros((0, 0))
    if matrix.shape[1:] != (len(names),) or not matrix.size:
        raise LmkitError(
            'The hypotheses must be text such as "a = 2 * b", a list of such, or a matrix with a '
            f"column for each of {listing(names)}."
        )
    return matrix


def _in_words(row: Array, value: float, names: Sequence[str]) -> str:
    parts = [
        f"{'-' if weight < 0 else '+'} {'' if abs(weight) == 1 else f'{abs(weight):g} * '}{name}"
        for weight, name in zip(row, names)
        if weight
    ]
    return f"{' '.join(parts).removeprefix('+ ')} = {value + 0.0:g}"


def read_restrictions(text: str, names: Sequence[str]) -> Array:
    """Rows [R, -r] for text such as "a = 2 * b". Commas part equations, and "= 0" is implied."""
    rows = []
    for equation in "".join(numbered(text, names)).replace("==", "=").split(","):
        try:
            sides = [_linear(parse_expression(side), len(names)) for side in equation.split("=")]
        except FormulaError:
            raise FormulaError(
                f"The hypothesis '{text}' is not a linear equation in the coefficients. "
                'Write it like "a = 2 * b" or "a + b = 1".'
            ) from None
        rows += [
            _combined("-", left, right) for left, right in zip(sides, sides[1:] or [0 * sides[0]])
        ]
    return np.array(rows)


def numbered(text: str, names: Sequence[str], functions: bool = False) -> Iterator[str]:
    """The text with each coefficient as b and its position, since names may hold any character."""
    spellings = {f"`{name}`": at for at, name in enumerate(names)}
    spellings |= {name: at for at, name in enumerate(names)}
    longest_first = sorted(spellings, key=len, reverse=True)
    position, after_number = 0, False
    while position < len(text):
        name = next((name for name in longest_first if _stands_at(text, position, name)), None)
        number = _NUMBER.match(text, position)
        if (
            functions
            and name is None
            and (call := re.match(r"[a-zA-Z][\w.]*\(|\^", text[position:]))
        ):
            yield call.group()
            position, after_number = position + call.end(), False
            continue
        if name is not None:
            if names.count(names[spellings[name]]) > 1:
                raise FormulaError(f"Two coefficients are called '{name}'. Give a matrix instead.")
            yield f"{'*' if after_number else ' '}b{spellings[name]} "
        elif number or text[position] in "+-*/()=," or text[position].isspace():
            yield number.group() if number else text[position]
        else:
            word = re.split(r"[\s=+*,]", text[position:])[0]
            hint = suggestion(word, names) or f" They are {listing(names, 12)}."
            raise marked(f"There is no coefficient '{word}'.{hint}", text, position)
        after_number = name is None and (
            bool(number) or (after_number and text[position].isspace())
        )
        position += len(name or (number.group() if number else " "))


def _stands_at(text: str, position: int, name: str) -> bool:
    end = position + len(name)
    runs_on = name_length(text[end - 1 : end + 1], 0) == 2
    return text.startswith(name, position) and not runs_on


def _linear(node: Node, width: int) -> Array:
    """An expression as its weights on the coefficients, and last its constant."""
    match node:
        case Number(value):
            return np.append(np.zeros(width), value)
        case Name(name) if re.fullmatch(r"b[0-9]+", name):
            return np.eye(1, width + 1, int(name[1:]))[0]
        case Brackets(inner) | Unary("+", inner):
            return _linear(inner, width)
        case Unary("-", inner):
            return -_linear(inner, width)
        case Chain(operands):
            left = _linear(operands[0], width)
            for operator, operand in node.links:
                left = _combined(operator, left, _linear(operand, width))
            return left
    raise FormulaError("not linear")


def _combined(operator: str, left: Array, right: Array) -> Array:
    if operator in ("+", "-"):
        total = left + right if operator == "+" else left - right
        # What rounding leaves of 0.1a + 0.2a - 0.3a would be tested as a itself.
        return np.where(abs(total) < 1e-15 * (abs(left) + abs(right)), 0.0, total)
    if operator in ("*", "/") and not right[:-1].any():
        return left * right[-1] if operator == "*" else left / right[-1]
    if operator == "*" and not left[:-1].any():
        return left[-1] * right
    raise FormulaError("not linear")
