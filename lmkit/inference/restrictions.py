"""Linear restrictions Rβ = r: reading them from text, and their Wald statistic."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import linalg

from lmkit.arrays import Array, lengths
from lmkit.errors import FormulaError, listing, suggestion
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
from lmkit.inference.covariance import Covariance

_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")


def read_restrictions(text: str, names: Sequence[str]) -> Array:
    """Rows [R, -r] for text such as "a = 2 * b". Commas part equations, and "= 0" is implied."""
    rows = []
    for equation in "".join(_pieces(text, names)).replace("==", "=").split(","):
        try:
            sides = [_linear(parse_expression(side), len(names)) for side in equation.split("=")]
        except FormulaError:
            raise FormulaError(
                f"The hypothesis '{text}' is not a linear equation in the coefficients. "
                'Write it like "a = 2 * b" or "a + b = 1".'
            ) from None
        rows += [left - right for left, right in zip(sides, sides[1:] or [0 * sides[0]])]
    return np.array(rows)


def _pieces(text: str, names: Sequence[str]) -> Iterator[str]:
    """The text with each coefficient as b and its position, since names may hold any character."""
    spellings = {f"`{name}`": at for at, name in enumerate(names)}
    spellings |= {name: at for at, name in enumerate(names)}
    longest_first = sorted(spellings, key=len, reverse=True)
    position, after_number = 0, False
    while position < len(text):
        name = next((name for name in longest_first if _stands_at(text, position, name)), None)
        number = _NUMBER.match(text, position)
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
        return left + right if operator == "+" else left - right
    if operator in ("*", "/") and not right[:-1].any():
        return left * right[-1] if operator == "*" else left / right[-1]
    if operator == "*" and not left[:-1].any():
        return left[-1] * right
    raise FormulaError("not linear")


def independent(matrix: Array, covariance: Covariance) -> bool:
    """Whether no restriction follows from, or contradicts, the others."""
    scaled = matrix * covariance.factor.unit_errors
    sizes = lengths(scaled, axis=1)
    return bool(sizes.all()) and np.linalg.matrix_rank(scaled / sizes[:, None]) == len(matrix)


def wald(matrix: Array, misses: Array, covariance: Covariance) -> float:
    """m'(R V R')⁻¹m for the misses m = Rβ - r. NaN if the covariance cannot support it."""
    if matrix[:, list(covariance.undefined)].any():
        return np.nan
    axes, triangle = linalg.qr(
        (matrix @ covariance.factor.root).T, mode="economic", check_finite=False
    )
    whitened = linalg.solve_triangular(triangle, misses, trans="T", check_finite=False)
    whitened = whitened / covariance.scale
    if covariance.middle is None:
        return float(whitened @ whitened)
    if not np.isfinite(covariance.middle).all():
        return np.nan
    variances, rotation = np.linalg.eigh(axes.T @ covariance.middle @ axes)
    if variances[0] <= max(1e-12 * abs(covariance.middle).max(), covariance.floor):
        return np.nan
    return float(np.sum((whitened @ rotation) ** 2 / variances))
