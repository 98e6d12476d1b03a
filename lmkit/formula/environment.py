"""The user's own constants and functions, which come in through `env=`."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lmkit.data.columns import Factor, Logical
from lmkit.data.convert import is_matrix, to_column, to_series
from lmkit.data.kinds import take, unwrapped
from lmkit.errors import FormulaError, LmkitWarning, warn
from lmkit.formula.parsing.syntax import Call
from lmkit.formula.values import Learn, Matrix, Value, constant, is_column, numbered

_VECTORS = (Sequence, np.ndarray, pd.Series, pd.Index, pd.api.extensions.ExtensionArray)


class Environment:
    """A snapshot of `env`. It pickles only the entries that a formula has used."""

    def __init__(self, entries: Mapping[str, Any] | None = None) -> None:
        if entries is not None and not isinstance(entries, Mapping):
            raise FormulaError("env must be a dict of names to functions and constants.")
        self.functions = {name: f for name, f in (entries or {}).items() if callable(f)}
        constants = {name: _constant(value) for name, value in (entries or {}).items()}
        self.constants = {name: value for name, value in constants.items() if value is not None}
        # A fitter joins those that a formula names to its table, so that they follow its rows.
        self.matrices = {name: value for name, value in (entries or {}).items() if is_matrix(value)}
        self.used: set[str] = set()

    def __reduce__(self) -> tuple[Any, ...]:
        entries = self.constants | self.functions
        return Environment, ({name: entries[name] for name in self.used},), {"used": self.used}

    def used_constants(self) -> dict[str, Value]:
        """The constants that a formula has used."""
        return {name: value for name, value in self.constants.items() if name in self.used}

    def constant(self, name: str) -> Value:
        """The constant of that name."""
        self.used.add(name)
        return self.constants[name]

    def call(self, node: Call, values: list[Value], rows: int, learn: Learn[Any]) -> Value:
        """Call the user's function on whole columns. A result that is no column is learnt."""
        self.used.add(node.function)
        function = self.functions[node.function]
        fitting: list[Value] = []

        def nature() -> dict[str, Any]:
            result = _run(function, node, values, rows)
            if not is_column(result):
                return {"constant": result}
            fitting.append(result)
            return {"row_wise": _is_row_wise(function, node, values, result)}

        learnt = learn(nature)
        if "constant" in learnt:
            return learnt["constant"]
        if fitting:
            return fitting[0]
        if not learnt["row_wise"]:
            warn(
                LmkitWarning(
                    f"'{node.text}' gives a row a value that depends on the other rows, so it may "
                    "not mean on new data what it meant when fitted. Use functions that remember, "
                    "such as mean() and scale(), or compute the column beforehand."
                )
            )
        return _run(function, node, values, rows)


def _constant(value: Any) -> Value:
    """A number, text, or a vector of them in the interpreter's form; None for anything else."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, str) or not isinstance(value, _VECTORS):
        return _entry(value)
    entries = [_entry(entry) for entry in value]
    return None if None in entries else constant(entries)


def _entry(value: Any) -> Value:
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, str):
        return str(value)
    try:
        return float(value) if isinstance(value, numbers.Real) else None
    except OverflowError:
        return None


def _argument(value: Value) -> Any:
    """What the user's function receives: its own copy, as a NumPy array or a Python constant."""
    if isinstance(value, Factor):
        return value.per_row(value.labels, gap=None)
    if isinstance(value, Logical) and not np.isnan(value.values).any():
        return value.values.astype(bool)
    if is_column(value):
        return unwrapped(value).astype(float)
    if isinstance(value, tuple):
        return np.array(value)
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _run(function: Callable[..., Any], node: Call, values: Iterable[Value], rows: int) -> Value:
    given = list(zip(node.keywords, map(_argument, values)))
    try:
        result = function(
            *(value for keyword, value in given if keyword is None),
            **{keyword: value for keyword, value in given if keyword is not None},
        )
    except Exception as error:
        raise FormulaError(f"the function from env raised {error!r}.") from error
    return _value(result, node.function, rows)


def _value(result: Any, name: str, rows: int) -> Value:
    try:
        shape = np.shape(result)
    except ValueError:
        raise FormulaError("the function from env gave rows of different lengths.") from None
    if shape == (rows,):
        return to_column(to_series(result, name), name)
    tabular = len(shape) == 2 and shape[0] == rows and shape[1] > 0
    if tabular and np.asarray(result).dtype.kind in "fiub":
        matrix = np.array(result, dtype=float)
        named = isinstance(result, pd.DataFrame)
        return Matrix(matrix, tuple(map(str, result.columns))) if named else numbered(matrix)
    if (found := _constant(result)) is not None:
        return found
    raise FormulaError(
        f"the function from env must return one value for each of the {rows:,} rows, or a "
        f"number, but gave {type(result).__name__} of shape {shape}."
    )


def _is_row_wise(
    function: Callable[..., Any], node: Call, values: list[Value], whole: Value
) -> bool:
    """Whether some rows from the middle get the same values when they come alone."""
    count = len(unwrapped(whole))
    rows = np.arange(count // 3, min(count // 3 + 100, count - count // 3))
    some = [take(value, rows) if is_column(value) else value for value in values]
    try:
        alone = _argument(_run(function, node, some, len(rows)))
        together = _argument(take(whole, rows))
        if together.dtype == object:
            return bool((alone == together).all())
        return bool(np.allclose(alone, together, rtol=1e-9, atol=0, equal_nan=True))
    except (ValueError, TypeError):
        return False
