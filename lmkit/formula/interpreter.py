"""Evaluate an expression on the rows of a table. Nothing but the tree is walked: no eval."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from lmkit import advice
from lmkit.arrays import Array
from lmkit.data.columns import Column, Factor
from lmkit.data.kinds import conformed, described, kind_of, label_values, matched
from lmkit.data.provenance import Expected, Provenance
from lmkit.data.table import Table
from lmkit.errors import DataError, FormulaError, LmkitError, listing, suggestion
from lmkit.formula import operators
from lmkit.formula.environment import Environment
from lmkit.formula.functions import table as functions
from lmkit.formula.parsing.syntax import (
    LAGS,
    Brackets,
    Call,
    Chain,
    Constant,
    Name,
    Node,
    Number,
    String,
    Unary,
)
from lmkit.formula.smooths.basis import outside_gam
from lmkit.formula.smooths.request import SMOOTHS
from lmkit.formula.values import Learn, Matrix, Value, numbered, take
from lmkit.settings import options

# Where a statistic's value is kept, among the things that it learnt on the way.
_RESULT = -1


class UnknownNameError(FormulaError):
    """A name is neither a column nor a constant."""

    def __init__(self, message: str, name: str = "") -> None:
        super().__init__(message)
        self.name = name

    def in_argument(self) -> FormulaError:
        """The same error for an argument such as `knots`, where R would look in the session."""
        name = self.name
        return FormulaError(f'{self} If it is a variable of yours, pass env={{"{name}": {name}}}.')


@dataclass
class Memory:
    """All that the terms learnt from the fitting data, as plain data.

    Attributes:
        kinds: The kind of each column that was read.
        learnt: For each expression, by its text, the means, knots or levels that it asked for.
        labels: For each column of levels, whether those are "text", "numbers" or "dates", and for
            the last two the value of each.
        decimal: With `day_first`, what the fitting file showed of how it spells its values.
        format_1: Whether the model was first saved in format 1, and keeps the functions of then.
    """

    kinds: dict[str, str] = field(default_factory=dict)
    learnt: dict[str, dict[int, Any]] = field(default_factory=dict)
    labels: dict[str, tuple[str, dict[str, float]]] = field(default_factory=dict)
    decimal: str | None = None
    day_first: bool | None = None
    format_1: bool = False

    def note_columns(self, table: Table, provenance: Provenance) -> None:
        """Keep what new data will need to be read as this table was."""
        self.decimal, self.day_first = provenance.decimal, provenance.day_first
        for name in self.kinds:
            single = name in table and not table.is_matrix(name)
            if single and isinstance(column := table.column(name), Factor):
                kind, values = ("text", ()) if column.text else label_values(column)
                used = set(column.used_levels() if 0 < len(values) <= options.max_columns else ())
                pairs = zip(column.levels, map(float, values))
                self.labels[name] = kind, {level: value for level, value in pairs if level in used}

    def expected(self, *others: str) -> Expected:
        """How to read a file of new rows, of which the columns `others` are wanted too."""
        text = tuple(name for name, (kind, _) in self.labels.items() if kind == "text")
        return Expected((*self.kinds, *others), text, self.decimal, self.day_first)


class Interpreter:
    """Evaluates expressions on one table: the fitting data, or with `new` any other."""

    def __init__(self, table: Table, env: Environment, memory: Memory, new: bool = False) -> None:
        self.table = table
        self.env = env
        self.memory = memory
        self.new = new
        self._conformed: dict[str, Column] = {}

    def is_column(self, name: str) -> bool:
        """Whether a name means a column. New data cannot change what it meant when fitted."""
        return name in (self.memory.kinds if self.new else self.table)

    def calls_env(self, node: Node) -> bool:
        """Whether the expression calls one of the user's functions."""
        return any(isinstance(n, Call) and n.function in self.env.functions for n in node.walk())

    def is_row_wise(self, node: Node) -> bool:
        """Whether the expression can be evaluated on some rows without ever seeing the rest."""
        calls = (n.function for n in node.walk() if isinstance(n, Call))
        return all(map(functions.is_row_wise, calls)) and not self.calls_env(node)

    def evaluate(self, node: Node, rows: slice | Array | None = None) -> Value:
        """The value of an expression on some rows, or on all of them."""
        match node:
            case Name(name):
                return self._named(name, rows)
            case Number(value) | String(value):
                return value
            case Constant(word):
                return functions.CONSTANTS[word]
            case Brackets(inner):
                return self.evaluate(inner, rows)
            case Unary(operator, operand):
                return self._apply(node, operators.unary, operator, self.evaluate(operand, rows))
            case Chain():
                left, learn = self.evaluate(node.operands[0], rows), self.learner(node)
                for operator, operand in node.links:
                    right = self.evaluate(operand, rows)
                    left = self._apply(node, operators.binary, operator, left, right, learn)
                return left
            case Call():
                return self._called(node, rows)
        raise FormulaError("'.' stands for terms, so it cannot be used inside an expression.")

    def _apply(self, node: Node, function: Callable[..., Value], *arguments: Any) -> Value:
        try:
            return function(*arguments)
        except LmkitError as error:
            raise error.after(f"In '{node.text:.200}': ") from error.__cause__

    def learner(self, node: Node) -> Learn[Any]:
        """Keeps or recalls, in turn, each thing that an expression asks of the fitting data."""
        counter = itertools.count()

        def learn(compute: Callable[..., Any], summarise: Callable[[], Any] | None = None) -> Any:
            return self._kept(node, next(counter), lambda: self._learn(node, compute, summarise))

        return learn

    def _kept(self, node: Node, position: int, compute: Callable[[], Any]) -> Any:
        learnt = self.memory.learnt.setdefault(node.text, {})
        if position not in learnt:
            learnt[position] = compute()
        return learnt[position]

    def _learn(
        self, node: Node, compute: Callable[..., Any], summarise: Callable[[], Any] | None
    ) -> Any:
        """Learn from the table, which holds all the rows."""
        return compute() if summarise is None else compute(summarise())

    def _called(self, node: Call, rows: slice | Array | None) -> Value:
        own = node.function in self.env.functions
        if node.function in LAGS and not own:
            if self.is_column(node.text):
                return self._named(node.text, rows)
            raise FormulaError(
                f"'{node.text}' is a lag, which needs the columns of the unit and the period. Give "
                f'them as ⟦panel=("id", "year")⟧, or your own {node.function} in ⟦env⟧.'
            )
        name = functions.plain_name(node.function)
        former = functions.FORMAT_1.get(name) if self.memory.format_1 else None
        function = former or functions.FUNCTIONS.get(name)
        if function is None and not own:
            hint = advice.for_function(name, [*self.env.functions, *functions.FUNCTIONS])
            raise FormulaError(f"There is no function '{node.function}'. {hint}")
        if name in SMOOTHS and not own and node.text not in self.memory.learnt:
            raise outside_gam(name)
        learn = self.learner(node)

        def result() -> Value:
            values = [self._argument(node, argument, rows) for argument in node.arguments]
            if own:
                return self._apply(node, self.env.call, node, values, len(self.table), learn)
            new = self.new and rows is None  # once for a table, and not again for each block
            return self._apply(node, functions.call, function, node, values, learn, new)

        # Recalling a statistic reads nothing, so new data need not have the columns behind it.
        if not own and functions.is_statistic(node.function):
            return self._kept(node, _RESULT, result)
        return result()

    def _argument(self, node: Call, argument: Node, rows: slice | Array | None) -> Value:
        later = functions.plain_name(node.function) == "C" and argument is not node.arguments[0]
        word = functions.plain_name(argument.name) if isinstance(argument, Name) else None
        if later and word in functions.CONTRAST_WORDS:
            return functions.CONTRAST_WORDS[word]
        try:
            return self.evaluate(argument, rows)
        except UnknownNameError as error:
            if argument is node.arguments[0] and not node.keywords[0]:
                raise
            raise error.in_argument() from None

    def _named(self, name: str, rows: slice | Array | None) -> Value:
        was_matrix = self.memory.kinds.get(name) == "matrix"
        if was_matrix or (self.is_column(name) and self.table.is_matrix(name)):
            matrix = self._matrix(name)
            return matrix if rows is None else take(matrix, rows)
        if self.is_column(name):
            column = self._conformed_column(name) if self.new else self.table.column(name)
            self.memory.kinds.setdefault(name, kind_of(column))
            return column if rows is None else take(column, rows)
        if name in self.env.constants:
            return self.env.constant(name)
        if name in functions.CONSTANTS:
            return functions.CONSTANTS[name]
        if "::" in name and functions.plain_name(name) in functions.CONSTANTS:
            return functions.CONSTANTS[functions.plain_name(name)]
        hint = suggestion(name, [*self.table.names, *self.env.constants])
        columns = f" Its columns are {listing(self.table.names, 12)}."
        raise UnknownNameError(f"The table has no column '{name}'.{hint or columns}", name)

    def _matrix(self, name: str) -> Matrix:
        """In new data its columns are matched by name if both have names, and else by position."""
        if (kind := self.memory.kinds.setdefault(name, "matrix")) != "matrix":
            raise DataError(
                f"'{name}' is a matrix in the new data, but the model was fitted with one column "
                f"of {kind}. Select one."
            )
        given = self.table.matrix(name) if self.table.is_matrix(name) else None
        fitted = tuple(self._kept(Name(name), 0, lambda: self.table.matrix(name).suffixes))
        if given and len(given.suffixes) == len(fitted):
            unnamed = numbered(given.values).suffixes
            if given.suffixes == fitted or unnamed in (given.suffixes, fitted):
                return Matrix(given.values, fitted)
            if set(given.suffixes) == set(fitted):
                return Matrix(given.values[:, list(map(given.suffixes.index, fitted))], fitted)
        raise DataError(
            f"The model was fitted with '{name}' as a matrix of the {len(fitted)} columns "
            f"{listing(fitted)}, which the new data lacks. Pass a dict in which '{name}' is a "
            "two-dimensional array with those columns."
        )

    def _conformed_column(self, name: str) -> Column:
        if name not in self._conformed:
            if name not in self.table:
                hint = suggestion(name, self.table.names) or " Add it."
                raise DataError(f"The new data has no column '{name}', which the model uses.{hint}")
            column, kind = self.table.column(name), self.memory.kinds[name]
            converted = conformed(column, kind)
            if converted is None:
                raise DataError(
                    f"'{name}' holds {described(column)} in the new data, but the model was fitted "
                    f"with {kind}. Convert the column."
                )
            if isinstance(converted, Factor) and name in self.memory.labels:
                converted = matched(converted, *self.memory.labels[name])
            self._conformed[name] = converted
        return self._conformed[name]
