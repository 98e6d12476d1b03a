"""The units and periods of a panel: what one step of time is, and which row came before."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from lmkit.arrays import Array
from lmkit.data.columns import Dates, Factor, Logical
from lmkit.data.table import Table
from lmkit.errors import DataError, listing, suggestion
from lmkit.formula.values import Value, factor_column, numbers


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
    days, gaps = as_datetimes(times), np.diff(times)
    if days.is_month_end.all() or days.day.nunique() == 1:
        return ["months", "seconds"]
    # Summer time moves a day by an hour, and a weekend moves a month's last working day.
    daily = (abs(gaps - np.round(gaps)) < 0.05).all()
    return ["seconds", *["days"] * bool(daily), *["months"] * bool((gaps > 25).all())]


def as_datetimes(times: Array) -> pd.DatetimeIndex:
    """From days since 1970."""
    return pd.to_datetime(np.round(times * 86_400), unit="s")


def _times(values: Array, unit: str) -> Array:
    if unit == "months":
        return np.asarray(as_datetimes(values).year * 12 + as_datetimes(values).month, float)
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
