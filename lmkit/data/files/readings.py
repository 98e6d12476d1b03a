"""The ways in which a column of cells can be read, and the choice among them.

A column takes the first reading that suits every cell. More cells can only rule readings out, so
a reading that is chosen on the head and suits the rest is the one the whole column would get.
"""

from __future__ import annotations

import contextlib
import functools
import re
from dataclasses import dataclass
from typing import Any, NamedTuple

from lmkit.data.files.dates import moment
from lmkit.data.files.options import Options
from lmkit.data.labels import FALSE, TRUE
from lmkit.data.provenance import NOTHING_EXPECTED, Expected

_SPACES = " \xa0\u202f\u2009"
# A cell that is without this is text.
_VALUE = re.compile(r"\d|^(t|f|true|false|[-+−]?(inf|infinity|nan(\(\w*\))?))$", re.IGNORECASE)
# A reading is tried on so many cells before it is tried on all.
_TRIAL = 16


class Reading(NamedTuple):
    """A kind of column, with the decimal mark of numbers or the order of dates."""

    kind: str
    style: str = ""


EMPTY, TEXT, LOGICAL = Reading("empty"), Reading("text"), Reading("logical")
INTEGER, POINT, COMMA = Reading("number"), Reading("number", "."), Reading("number", ",")
# A date whose spelling shows its order, and those that need to be told.
DATE, DAY_FIRST, MONTH_FIRST = Reading("date"), Reading("date", "day"), Reading("date", "month")


class Choice(NamedTuple):
    """A reading, or TEXT with the row of a cell that two readings make different values of."""

    reading: Reading
    doubt: int | None = None


def without(cells: Any, gaps: tuple[str, ...]) -> Any:
    """The cells, with those that mean missing made null."""
    import pyarrow.compute as pc

    missing = pc.is_in(cells, options=_lookup(gaps))
    return pc.if_else(missing, None, cells) if pc.any(missing).as_py() else cells


@functools.lru_cache(maxsize=16)
def _lookup(words: tuple[str, ...]) -> Any:
    """Building this takes longer than searching a short column, and a file may have thousands."""
    import pyarrow as pa
    import pyarrow.compute as pc

    return pc.SetLookupOptions(pa.array(words, pa.string()))


def first(mask: Any) -> int | None:
    """The position of the first true value."""
    import pyarrow.compute as pc

    at = pc.index(mask, True).as_py()
    return None if at < 0 else int(at)


@dataclass(frozen=True)
class Reader:
    """Reads Arrow arrays of trimmed cells.

    Attributes:
        decimal: The decimal mark that the file's other columns show, if they do.
        semicolons: Whether the file comes from where 1.234 may well be 1234.
        commas: Whether commas part its cells, so that 1.234 has decimals.
        fitted: What a model's own file settled, if this one has new rows for it.
    """

    options: Options
    decimal: str | None = None
    semicolons: bool = False
    commas: bool = False
    fitted: Expected = NOTHING_EXPECTED

    def values(self, cells: Any, reading: Reading) -> tuple[Any, int | None]:
        """The values, null where the reading does not suit, and the first row where it does not."""
        import pyarrow as pa
        import pyarrow.compute as pc

        if reading == TEXT:
            return cells, None
        if reading == EMPTY:
            return pa.nulls(len(cells)), first(cells.is_valid())
        cells = without(cells, self.options.value_gaps)
        if reading.kind == "logical":
            found = pc.index_in(cells, pa.array(TRUE + FALSE))
            values = pc.less(found, len(TRUE))
        elif reading.kind == "number":
            values = self._numbers(cells, reading.style)
        else:
            values = _dates(cells, reading)
        if values.null_count == cells.null_count:
            return values, None
        return values, first(pc.and_(values.is_null(), cells.is_valid()))

    def candidates(self, name: str) -> list[Reading]:
        """The readings that the options leave for a column, other than EMPTY and TEXT."""
        decimal, day_first = self.options.decimal, self.options.day_first
        numbers = [reading for reading in (POINT, COMMA) if decimal in (None, reading.style)]
        orders = {None: [DAY_FIRST, MONTH_FIRST], True: [DAY_FIRST], False: [MONTH_FIRST]}
        readings = [INTEGER, *numbers, LOGICAL, DATE, *orders[day_first]]
        return [one for one in readings if self.options.types.get(name, one.kind) == one.kind]

    def choose(self, name: str, cells: Any) -> Choice:
        """How a column with these cells is read."""
        import pyarrow.compute as pc

        candidates = self.candidates(name)
        if cells.null_count == len(cells):
            return Choice(next(iter(candidates), TEXT) if name in self.options.types else EMPTY)
        trial = cells.slice(first(cells.is_valid()) if cells.null_count else 0, _TRIAL)
        if not (_VALUE.search(word := trial[0].as_py()) or word in self.options.value_gaps):
            return Choice(TEXT)
        words, short = trial.to_pylist(), len(cells) <= 4 * _TRIAL
        words = [each for each in words if each and each not in self.options.value_gaps]
        suited: dict[Reading, Any] = {}
        for reading in candidates:
            if suited and reading.kind != next(iter(suited)).kind:
                break
            if any(_ruled_out(each, reading) for each in words):
                continue
            if short or self.values(trial, reading)[1] is None:
                values, misfit = self.values(cells, reading)
                if misfit is None and not reading.style:
                    return Choice(reading)
                if misfit is None:
                    suited[reading] = values
        if len(suited) < 2:
            return Choice(next(iter(suited), TEXT))
        one, other = suited.values()
        doubt = first(differ := pc.and_(pc.not_equal(one, other), pc.equal(one, one)))
        if not self.commas:  # 1.234 does not settle a column that also has 1,234, in any order
            doubt = first(pc.and_(differ, pc.match_substring(cells, ","))) or doubt
        if doubt is None:
            return Choice(COMMA if self.decimal == "," and COMMA in suited else next(iter(suited)))
        settled = self._custom(cells[doubt].as_py(), POINT in suited)
        return Choice(settled) if settled else Choice(TEXT, doubt)

    def _custom(self, cell: str, number: bool) -> Reading | None:
        """What settles a cell that can be read in two ways, if anything does."""
        if not number and "." in cell[:3]:  # nobody writes 01.31.2020
            return DAY_FIRST
        if not number:
            order = self.fitted.day_first
            return None if order is None else DAY_FIRST if order else MONTH_FIRST
        if mark := self.decimal or ("." if self.commas and "." in cell else self.fitted.decimal):
            return Reading("number", mark)
        return POINT if "." in cell and not self.semicolons else None

    def _numbers(self, cells: Any, decimal: str) -> Any:
        import pyarrow as pa
        import pyarrow.compute as pc

        if decimal == "." or pc.all(pc.ascii_is_decimal(pc.ascii_ltrim(cells, "-"))).as_py():
            with contextlib.suppress(pa.ArrowInvalid):
                return cells.cast(pa.float64())
        marks = self._thousands(decimal)
        whole = r"\d+"
        if marks:  # in threes, or as in India
            whole += rf"|[1-9]\d{{0,2}}([{marks}]\d{{3}})+"
            whole += r"|[1-9]\d?(,\d\d)+,\d{3}" if "," in marks else ""
        if decimal:
            whole = rf"(({whole})([{decimal}]\d*)?|[{decimal}]\d+)(e[-+]?\d+)?|inf|infinity|nan"
            whole += r"|nan\(\w*\)"  # as C's printf may write it, and pyarrow reads it
        suits = pc.match_substring_regex(cells, f"(?i)^[-+−]?({whole})$")
        cells = pc.if_else(suits, cells, None)
        for old, new in [*((mark, "") for mark in marks), ("−", "-"), (",", ".")]:
            cells = pc.replace_substring(cells, old, new)
        return cells.cast(pa.float64())

    def _thousands(self, decimal: str) -> str:
        """The marks that may group digits."""
        marks = {" ": _SPACES, "'": "'’", ",": ",", ".": ".", "": ""}
        if self.options.thousands is not None:
            given = marks[self.options.thousands]
            return given if decimal or given not in (",", ".") else ""
        return _SPACES + "'’" + {".": ",", ",": ".", "": ""}[decimal]


def _ruled_out(cell: str, reading: Reading) -> bool:
    """Whether a cell plainly does not suit, which saves compiling a pattern to find out."""
    if reading == INTEGER:
        return "." in cell[1:] or "," in cell[1:]
    return reading == COMMA and bool(re.search(r"\d\.(\d\d?|\d{4,})$", cell))


def _dates(cells: Any, reading: Reading) -> Any:
    import pyarrow as pa
    import pyarrow.compute as pc

    for zone in (None, "UTC"):
        with contextlib.suppress(pa.ArrowInvalid):
            cells.slice(0, _TRIAL).cast(pa.timestamp("us", zone))  # failing is slow, cell by cell
            return cells.cast(pa.timestamp("us", zone)).cast(pa.timestamp("us"))
    distinct = cells.unique().drop_null()
    spelt = distinct.to_pylist()
    moments = [moment(cell, reading != MONTH_FIRST) for cell in spelt]
    if reading == DATE:
        moments = [one if one == moment(cell, False) else None for one, cell in zip(moments, spelt)]
    return pa.array(moments, pa.timestamp("us")).take(pc.index_in(cells, distinct))
