"""Lags within the units of a panel: `l(x, k)`, the lead `f(x, k)` and the change `d(x, k)`.

Each is computed once from all the rows, and joins the table as a column under its own text. So a
fold or a resample keeps its true lags, and margins take a lag as a predictor of its own.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lmkit.arrays import Array
from lmkit.data.columns import Dates, Factor, Logical, Matrix
from lmkit.data.table import Table
from lmkit.errors import DataError, FormulaError, LmkitError, listing, suggestion
from lmkit.formula.environment import Environment
from lmkit.formula.interpreter import Interpreter, Memory
from lmkit.formula.parsing.parser import parse_expression, parse_formula
from lmkit.formula.parsing.syntax import LAGS, Brackets, Call, Chain, Node, rewritten
from lmkit.formula.values import Value, factor_column, finite_vector, is_column, numbers


class Clock(NamedTuple):
    """How the fitting data counts its periods, so that new rows count them alike.

    Attributes:
        unit: "numbers", "seconds", "days", "months" or "levels".
        step: As in fixest, the greatest common divisor of the gaps between the periods.
    """

    unit: str
    step: float = 1.0
    levels: tuple[str, ...] = ()

    @classmethod
    def of(cls, column: Value, name: str) -> Clock:
        """Dates are counted in the unit in which the nearest two are one step apart."""
        if isinstance(column := _as_times(column, True), Factor | Logical):
            return cls("levels", levels=_ordered_levels(factor_column(column), name))
        times = np.sort(pd.unique(numbers(column)))
        times = times[np.isfinite(times)]
        clocks = []
        for unit in _units(times) if isinstance(column, Dates) else ["numbers"]:
            if not (gaps := np.diff(_times(times, unit))).all() and unit != "seconds":
                continue
            if (gaps % 1).any():  # such as 2001.25, or 2001.083 for a month
                gaps = gaps[gaps > 0]
                return cls(unit, float(gaps.sum() / np.round(gaps / gaps.min()).sum()))
            clocks.append(cls(unit, float(max(np.gcd.reduce(gaps.astype(np.int64)), 1))))
            if clocks[-1].step in gaps:
                return clocks[-1]
        return clocks[0]

    def steps(self, column: Value, name: str) -> Array:
        """Each row's steps from the first period, or -1."""
        if self.unit == "levels":
            codes = factor_column(column).positions_in(self.levels).astype(np.int64)
            if (codes == -2).any():
                raise DataError(
                    f"'{name}' has a period that was not fitted, and as text it has no place in "
                    "time. Give the periods as numbers or dates."
                )
            return codes
        column = _as_times(column, False)
        if isinstance(column, Factor) or isinstance(column, Dates) != (self.unit != "numbers"):
            raise DataError(f"The period '{name}' is of another kind than was fitted. Convert it.")
        codes, times = pd.factorize(numbers(column), sort=True)
        if not np.isfinite(times).all():
            raise DataError(f"The period '{name}' is infinite in some rows. Correct or drop them.")
        times = _times(times, self.unit)
        counts = (times - times[:1]) / self.step
        if abs(counts - np.round(counts)).max(initial=0.0) > 0.05:
            raise DataError(
                f"The periods in '{name}' are not whole steps of {self.step:g} apart. Give them "
                "as whole numbers."
            )
        return np.append(np.round(counts).astype(np.int64), -1)[codes]


def _unchosen(factor: Factor) -> bool:
    """Whether the order of the levels is only that of the alphabet."""
    spelt = list(factor.levels)
    alphabetical = spelt in (sorted(spelt), sorted(spelt, key=str.casefold))
    return factor.text or (alphabetical and not factor.ordered)


def _as_times(column: Value, fitting: bool) -> Value:
    """Levels such as "7", "wave 7" or "2020-07-01" as the times they name, so that gaps show."""
    if not (isinstance(column, Factor) and column.levels):
        return column
    levels = pd.Series(list(column.levels), dtype=object)
    if dated := bool(levels.str.fullmatch(r"\d{4}-\d\d(-\d\d([T ].*)?)?").all()):
        found = pd.to_datetime(levels, errors="coerce", format="ISO8601", utc=True)
        # 2010-11 may be a school year, whose last digits are not its month.
        dated = bool(found.notna().all()) and not all(
            len(x) == 7 and int(x[5:]) == (int(x[:4]) + 1) % 100 for x in levels
        )
    if dated:
        times = (found - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(days=1)
    elif (times := pd.to_numeric(levels, errors="coerce")).isna().any():
        pieces = levels.str.extract(r"^(\D*)(\d+)(\D*)$")
        if len(pieces[[0, 2]].drop_duplicates()) > 1 or not in_time_order(column.levels):
            return column
        times = pd.to_numeric(pieces[1])
    if times.isna().any() or not times.is_unique:
        return column
    if fitting and not (_unchosen(column) or times.is_monotonic_increasing):
        return column
    values = np.append(times.to_numpy(float), np.nan)[column.codes]
    return Dates(values) if dated else values


def in_time_order(levels: Sequence[str]) -> list[str]:
    """Levels of one pattern that has one number, as "t10", or starts with a year, as "2020Q1".

    There are none if the text does not show their order.
    """
    found = {level: list(map(int, re.findall(r"\d+", level))) for level in levels}
    if len({re.sub(r"\d+", "0", level) for level in levels}) > 1:
        return []
    plain = all(len(found[x]) == 1 or re.match(r"\D*\d{4}\D", x) for x in levels)
    # The hyphen of "t-2" may be a sign.
    signed = re.match(r"\D*-\d", levels[0])
    return sorted(levels, key=found.__getitem__) if plain and not signed else []


def _ordered_levels(factor: Factor, name: str) -> tuple[str, ...]:
    """The user's own order, or else that which the text shows."""
    if len(factor.levels) < 2 or factor.levels == ("FALSE", "TRUE") or not _unchosen(factor):
        return factor.levels
    if not (ordered := in_time_order(factor.levels)):
        raise DataError(
            f"The periods in '{name}' are text whose order in time is not known: "
            f"{listing(factor.levels, 4)}. Give them as numbers, as dates, or as an ordered "
            "Categorical."
        )
    return tuple(ordered)


def _units(times: Array) -> list[str]:
    """Those in which some dates might be counted, the likeliest first."""
    days, gaps = _days(times), np.diff(times)
    if days.is_month_end.all() or days.day.nunique() == 1:
        return ["months", "seconds"]
    # Summer time moves a day by an hour, and a weekend moves a month's last working day.
    daily = (abs(gaps - np.round(gaps)) < 0.05).all()
    return ["seconds", *["days"] * bool(daily), *["months"] * bool((gaps > 25).all())]


def _days(times: Array) -> pd.DatetimeIndex:
    return pd.to_datetime(np.round(times * 86_400), unit="s")


def _times(values: Array, unit: str) -> Array:
    if unit == "months":
        return np.asarray(_days(values).year * 12 + _days(values).month, float)
    if unit == "days":
        return np.round(values - values[:1])
    return np.round(values * 86_400, 3) if unit == "seconds" else values


@dataclass(frozen=True, eq=False)
class Panel:
    """Each row's unit as a code, and its period as a count of steps. Both are -1 if missing."""

    units: Array
    periods: Array
    clock: Clock | None = None

    @classmethod
    def of(cls, table: Table, names: Sequence[str], clock: Clock | None = None) -> Panel:
        """Read the two columns, and refuse a unit that has a period twice."""
        for name in names:
            if name not in table:
                hint = suggestion(name, table.names) or " Add it."
                raise DataError(f"⟦panel⟧ names '{name}', which the table lacks.{hint}")
        units = pd.factorize(table.series(names[0]))[0]
        clock = clock or Clock.of(table.column(names[1]), names[1])
        periods = clock.steps(table.column(names[1]), names[1])
        known = (units >= 0) & (periods >= 0) & ~table.gaps(names[0])
        panel = cls(np.where(known, units, -1), np.where(known, periods, -1), clock)
        if (int(units.max(initial=0)) + 1) * panel.span >= 2**62:
            raise DataError(f"'{names[1]}' has too many steps to be a period. Count coarser ones.")
        order, cells = panel._sorted
        if len(twice := np.flatnonzero(cells[1:] == cells[:-1])):
            rows = np.sort(order[twice[0] : twice[0] + 2])
            unit, period = (table.series(name).iloc[rows[0]] for name in names)
            first, second = table.index[rows]
            raise DataError(
                f"The panel has {names[0]} = {unit} and {names[1]} = {period} twice, in rows "
                f"{first} and {second}. Keep one row for each, or name a finer unit."
            )
        return panel

    @cached_property
    def span(self) -> int:
        """The number of steps from the first period to the last, with both."""
        return int(self.periods.max(initial=0)) + 1

    @cached_property
    def _sorted(self) -> tuple[Array, Array]:
        """The rows by unit and then period, and their places in the grid of both."""
        rows = np.flatnonzero(self.units >= 0)
        cells = self.units[rows].astype(np.int64) * self.span + self.periods[rows]
        order = np.argsort(cells, kind="stable")
        return rows[order], cells[order]

    def take(self, rows: Array) -> Panel:
        """Some of the rows."""
        return Panel(self.units[rows], self.periods[rows])

    def earlier(self, steps: int) -> Array:
        """For each row, its unit's row so many steps before, or -1."""
        (order, cells), found = self._sorted, np.full(len(self.units), -1)
        if abs(steps) < self.span and len(cells):
            at = np.searchsorted(cells, cells - steps).clip(max=len(cells) - 1)
            then = self.periods[order] - steps
            there = (cells[at] == cells - steps) & (then >= 0) & (then < self.span)
            found[order[there]] = order[at[there]]
        return found


def _is_lag(node: Node, env: Environment) -> bool:
    return isinstance(node, Call) and node.function in LAGS and node.function not in env.functions


def _read(call: Call, env: Environment) -> tuple[Node, list[int]]:
    """What is lagged, and by how many steps."""
    named = dict(zip(call.keywords, call.arguments))
    if (
        not 1 <= len(call.arguments) <= 2
        or named.keys() - {None, "k", "lag", "lead"}
        or (call.keywords[0])
    ):
        raise FormulaError(
            f"'{call.text}' takes a column and a number of periods, as l(x, 2) does."
        )
    given = call.arguments[1:] or [parse_expression("1")]
    try:
        value = Interpreter(Table(pd.DataFrame()), env, Memory()).evaluate(given[0])
        steps = finite_vector(value, "its periods")
    except LmkitError:
        steps = [0.5]
    if any(step % 1 for step in steps):
        raise FormulaError(
            f"In '{call.text}', the periods must be whole numbers, such as 2 or 1:3."
        )
    return call.arguments[0], list(map(int, steps))


def spelt_singly(formula: str, env: Environment) -> str:
    """The formula with each l(x, 1:2) as (l(x, 1) + l(x, 2))."""

    def singly(node: Node, among_terms: bool) -> Node:
        if not (isinstance(node, Call) and _is_lag(node, env)):
            return node
        inner, steps = _read(node, env)
        if len(steps) == 1:
            return node
        if not among_terms:
            raise FormulaError(f"'{node.text}' makes several terms. Give it one period here.")
        each = (Call(node.function, (inner, parse_expression(str(k))), (None, None)) for k in steps)
        return Brackets(Chain(tuple(each), ("+",) * (len(steps) - 1)))

    parsed = parse_formula(formula)
    left = parsed.left and rewritten(parsed.left, singly, False)
    right, instruments = (x and rewritten(x, singly) for x in (parsed.right, parsed.instruments))
    if (right, instruments) == (parsed.right, parsed.instruments):
        return formula
    return " ~ ".join(node.text if node else "" for node in (left, right, instruments)).rstrip("~ ")


def with_lags(
    table: Table, panel: Sequence[str], clock: Clock | None, nodes: Iterable[Node], env: Environment
) -> Table:
    """The table with a column for each lag in some expressions that it lacks."""
    calls = [part for node in nodes for part in node.walk() if _is_lag(part, env)]
    rows, memory = None, Memory()
    for call in reversed(calls):  # so a lag within a lag comes first
        assert isinstance(call, Call)
        if call.text in table:
            continue
        rows, (inner, (steps, *more)) = rows or Panel.of(table, panel, clock), _read(call, env)
        value = Interpreter(table, env, memory).evaluate(inner)
        if more or isinstance(value, Matrix) or not is_column(value):
            raise FormulaError(
                f"'{call.text}' must be one lag of one column. Write each on its own."
            )
        if any(memory.learnt.values()):
            raise FormulaError(
                f"In '{call.text}', '{inner.text}' learns from all the rows. Put the lag inside, "
                "as in scale(l(x, 1)) or factor(l(x, 1))."
            )
        earlier = rows.earlier(-steps if call.function == "f" else steps)
        if call.function == "d":
            if isinstance(value, Factor):
                raise DataError(f"'{call.text}' needs numbers, but has text. Use l() for a factor.")
            lagged = numbers(value) - _shifted(numbers(value), earlier)
        else:
            lagged = _shifted(value, earlier)
        table = table.with_derived(call.text, lagged)
    return table


def _shifted(value: Value, earlier: Array) -> Any:
    """A column's values in the `earlier` rows, as pandas holds that kind."""
    if isinstance(value, Factor):
        codes = np.append(value.codes, -1)[earlier]
        return pd.Categorical.from_codes(codes, pd.Index(value.labels), value.ordered)
    values = np.append(numbers(value), np.nan)[earlier]
    if isinstance(value, Dates):
        return _days(values)
    return pd.array(values, dtype="boolean") if isinstance(value, Logical) else values
