"""The values of a formula's variables on one table, kept or recomputed block by block."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from lmkit.arrays import Array
from lmkit.data.columns import Factor, Logical
from lmkit.errors import FormulaError
from lmkit.formula.interpreter import Interpreter, Memory
from lmkit.formula.parsing.parser import parse_expression
from lmkit.formula.parsing.syntax import Name, Node
from lmkit.formula.values import Matrix, Value, is_column, take, unwrapped

# On a table of more rows, computed numbers are made afresh for each block and never stored,
# so that memory does not grow with rows × terms.
_STORED_ROWS = 32_000


@dataclass(frozen=True)
class Given(Node):
    """Stands for values that were passed beside the table, such as an array of weights."""

    role: str

    def print(self) -> str:
        return f"<{self.role}>"


class Variables:
    """Expressions evaluated on one table."""

    def __init__(self, interpreter: Interpreter) -> None:
        self.interpreter = interpreter
        self.table = interpreter.table
        self._stored: dict[str, Value] = {}
        self._specimens: dict[str, Value] = {}

    def add(self, node: Node) -> Value:
        """Let an expression learn what it needs. Returns its value, perhaps on only one row."""
        if node.text in self._specimens:
            return self._specimens[node.text]
        interpreter = self.interpreter
        small = len(self.table) <= _STORED_ROWS or isinstance(node, Name)
        if not small and interpreter.is_row_wise(node):
            value = self._column(node, slice(0, 1))
            if not isinstance(value, Factor | Logical):
                return self._specimens.setdefault(node.text, value)
        value = self._column(node, None)
        if small or isinstance(value, Factor | Logical) or interpreter.calls_env(node):
            return self.store(node, value)
        return self._specimens.setdefault(node.text, take(value, np.arange(1)))

    def add_argument(self, role: str, given: Any) -> Node | None:
        """Add `weights`, `offset` or `subset`: an expression, or a value for each row."""
        if given is None:
            return None
        if isinstance(given, str):
            node = parse_expression(given)
            self.add(node)
            return node
        self.store(Given(role), self.table.align(given, role))
        return Given(role)

    def unlearnt(self) -> Variables:
        """The same table, as if nothing had been fitted."""
        return Variables(Interpreter(self.table, self.interpreter.env, Memory()))

    def store(self, node: Node, value: Value) -> Value:
        """Keep the whole of a variable."""
        self._stored[node.text] = self._specimens[node.text] = value
        return value

    def stored(self, node: Node) -> Value:
        """The whole of a variable if it is kept, and else None."""
        return self._stored.get(node.text)

    def value(self, node: Node, rows: slice | Array) -> Value:
        """A variable on some rows."""
        if node.text in self._stored:
            return take(self._stored[node.text], rows)
        return self._column(node, rows)

    def array(self, node: Node, rows: slice | Array) -> Array:
        """A variable's numbers or codes on some rows."""
        if node.text in self._stored:
            return take(unwrapped(self._stored[node.text]), rows)
        return unwrapped(self._column(node, rows))

    def _column(self, node: Node, rows: slice | Array | None) -> Value:
        value = self.interpreter.evaluate(node, rows)
        if not is_column(value):
            raise FormulaError(
                f"'{node.text}' is a constant, where a value for each row is needed. "
                "Put values that belong to the rows in the table."
            )
        if isinstance(value, Matrix) and len(value.suffixes) == 1:
            return value.values[:, 0]  # R gives a matrix of one column no suffix
        return value
