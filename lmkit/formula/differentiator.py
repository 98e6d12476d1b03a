"""Carry a derivative forward through an expression, by the rules of its functions."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from lmkit.arrays import Array
from lmkit.data.chunks import Chunk
from lmkit.data.columns import Dates, Factor, Logical
from lmkit.errors import FormulaError, LmkitError
from lmkit.formula import operators
from lmkit.formula.functions import table as functions
from lmkit.formula.functions.derivatives import OPERATORS, RULES, chained
from lmkit.formula.interpreter import Interpreter
from lmkit.formula.parsing.syntax import Brackets, Call, Chain, Name, Node, Unary
from lmkit.formula.values import Dual, Matrix, Value, is_column, numbers, split, unwrapped

# Rows are named, so that a function does not say again what it said of them as new data.
_ROWS = slice(None)
_READ, _WRITE = ("as.numeric", "as.double"), ("as.character", "paste", "paste0")


@dataclass(frozen=True, eq=False)
class Differentiator:
    """Gives the slopes of expressions on an interpreter's rows.

    Attributes:
        seeds: The slope of each column that varies.
        spread: How widely those range, which only a function from env needs to know.
    """

    interpreter: Interpreter
    seeds: Mapping[str, Array]
    spread: float = 1.0

    def slope(self, node: Node) -> Value:
        """That of an expression whose value is numbers. None if it changes only in steps."""
        if self.seeds.keys().isdisjoint(node.names):
            return None
        match node:
            case Name(name):
                return self.seeds[name]
            case Brackets(inner):
                return self.slope(inner)
            case Unary("+" | "-" as sign, inner) if (slope := self.slope(inner)) is not None:
                return operators.unary(sign, slope)
            case Chain():
                return self._of_chain(node)
            case Call(function) if function in self.interpreter.env.functions:
                return self._of_env(node)
            case Call(name, (text,)) if functions.plain_name(name) in _READ and (x := _spelt(text)):
                return split(self._dual(x))[1]
            case Call(function) if rule := RULES.get(functions.plain_name(function)):
                arguments = list(map(self._dual, node.arguments))
                if any(isinstance(argument, Dual) for argument in arguments):
                    learn = self.interpreter.learner(node)
                    return functions.call(rule, node, arguments, learn, new=False)
        return None

    def _dual(self, node: Node) -> Value:
        """The value, with its slope if it has one."""
        value = self.interpreter.evaluate(node, _ROWS)
        slope = self.slope(node) if _is_measured(value) else None
        return value if slope is None else Dual(value, slope)

    def _of_chain(self, node: Chain) -> Value:
        left, learn = self._dual(node.operands[0]), self.interpreter.learner(node)
        for operator, operand in node.links:
            pair = left, self._dual(operand)
            left = operators.binary(operator, split(pair[0])[0], split(pair[1])[0], learn)
            if operator in OPERATORS and any(isinstance(side, Dual) for side in pair):
                left = Dual(left, chained(OPERATORS[operator], *pair))
        return split(left)[1]

    def _of_env(self, node: Call) -> Value:
        """Nothing is known of the user's function, so its slope is taken by differences."""
        fitted, value = self.interpreter, self.interpreter.evaluate(node, _ROWS)
        duals = (isinstance(self._dual(argument), Dual) for argument in node.arguments)
        if not (_is_measured(value) and any(duals)):
            return None
        (name,), count, centre = self.seeds, len(fitted.table), numbers(value)
        column = fitted.table.column(name)
        x, rows = numbers(column), np.tile(np.arange(count), 2)

        def moved_by(step: float) -> tuple[Array, Array]:
            # The rows come both as they are and moved, to show whether one affects another.
            both, twice = np.append(x, x + step), fitted.table.take(rows)
            columns = {other: twice.column(other) for other in twice.names}
            columns[name] = Dates(both) if isinstance(column, Dates) else both
            table = Chunk(columns, pd.RangeIndex(2 * count))
            try:
                values = Interpreter(table, fitted.env, fitted.memory, True).evaluate(node, _ROWS)
            except FormulaError:  # the step left the function's domain
                return np.nan * centre, np.full(count, np.nan)
            still, moved = np.split(numbers(values), 2)
            _require_row_wise(node, np.allclose(still, centre, 1e-9, 0, equal_nan=True))
            return moved, both[count:] - x

        _require_row_wise(node, fitted.memory.learnt[node.text][0]["row_wise"])
        precision = np.finfo(np.float32 if unwrapped(value).dtype == np.float32 else float).eps
        slope = _by_differences(moved_by, centre, self.spread, float(precision))
        if not slope.any():
            return None
        return replace(value, values=slope) if isinstance(value, Matrix) else slope


def _spelt(node: Node, text: bool = False) -> Node | None:
    """What a text such as as.character(x) spells out, so that reading it back is the identity."""
    name = functions.plain_name(node.function) if isinstance(node, Call) else ""
    keeps = isinstance(node, Brackets) or (text and functions.makes_factor(node))
    if len(node.children) == 1 and (keeps or name in (*_WRITE, "I", "as.vector")):
        return _spelt(node.children[0], text or name in _WRITE)
    return node if text else None


def _is_measured(value: Value) -> bool:
    return is_column(value) and not isinstance(value, Factor | Logical)


def _require_row_wise(node: Call, holds: bool) -> None:
    if not holds:
        raise LmkitError(
            f"'{node.text}' gives a row a value that depends on the other rows, so it has no "
            "slope. Use functions that remember, such as mean() and scale(), or compute the "
            "column beforehand."
        )


def _by_differences(
    moved_by: Callable[[float], tuple[Array, Array]], centre: Array, spread: float, precision: float
) -> Array:
    """For each row, the difference quotient that changes least as its step shrinks.

    One-sided quotients serve at a jump and at the edge of a domain. A row in which none settles to
    five digits, or to its rounding, gets NaN. `moved_by` gives the values, and the steps as taken.

    A function that rounds finely, as to six decimals or in float32, gets the slope of the curve
    beneath. It counts as steps if it moves by whole numbers, or has fewer than some 50,000 steps to
    a standard deviation of the column.
    """

    def quotients(step: float) -> Array:
        (above, up), (below, down) = moved_by(step), moved_by(-step)
        ends = (above, below, up - down), (above, centre, up), (below, centre, down)
        return np.array([((end - start).T / width).T for end, start, width in ends])

    step = spread / 50
    previous = quotients(step)
    grain, share, rounded = _grain(lambda by: abs(moved_by(by)[0] - centre), step)
    # A slope of zero is judged against the slopes nearby.
    nearby = np.fmax.reduce(abs(previous), initial=0.0)
    slope, least = np.zeros(centre.shape), np.where((previous == 0).all(axis=0), 0.0, np.inf)
    while step > 1e-22 * spread and not (least < 1e-9).all():
        current = quotients(step := step / 7)
        noise = precision * abs(centre) + grain * (rounded & (share < 0.1) | (current != 0))
        errors = abs(current - previous) + noise / step
        for quotient, error in zip(current, errors / (abs(current) + nearby)):
            better = error < least / 2  # so that a tie goes to the central quotient
            slope, least = np.where(better, quotient, slope), np.where(better, error, least)
        previous = current
    unsettled = np.where(rounded & (share > 0.02), 0.0, np.nan)  # such a row is all but flat
    return np.where(least < np.where(rounded & (grain > 0), 0.5, 1e-5), slope, unsettled)


def _grain(change: Callable[[float], Array], step: float) -> tuple[Array, Array, bool]:
    """A row's last change before it is flat, its share of the first, and whether it is rounding."""
    first = least = last = np.array([change(step), change(-step)])
    for _ in range(14):
        last = np.array([change(step := step / 7), change(-step)])
        least = np.where(last > 0, np.fmin(least, last), least)
    grain = np.fmin.reduce(np.where((last == 0) & (least > 0), least, np.nan))
    share = grain / np.fmax.reduce(first)
    # Rounding is fine beside the change over a long step, and not to whole numbers as floor() is.
    shown, whole = share[share > 1e-12], (grain == 1).any() and not (grain % 1 > 0).any()
    rounded = shown.size > 0 and np.quantile(shown, 0.25) < 2e-3 and not whole
    return np.nan_to_num(grain), share, bool(rounded)
