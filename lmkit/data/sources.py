"""Rows that are not in memory: all that a source knows is how to run a fold over its chunks."""

from __future__ import annotations

import functools
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from contextvars import ContextVar

from lmkit.data.fold import Summary, merge
from lmkit.data.provenance import Expected, Provenance, ReadWarning
from lmkit.data.table import Table, without_rows
from lmkit.errors import DataError

Tables = Generator[Table, None, None]
# True while the function of a fold is pickled for other machines. No rows may go with it.
travelling = ContextVar("travelling", default=False)


class Source:
    """Tables with the same columns, one after another. There is always at least one."""

    @property
    def _names(self) -> tuple[str, ...]:
        """The names of the columns."""
        raise NotImplementedError

    @property
    def _once(self) -> bool:
        """Whether the rows can be read only once."""
        return False

    @property
    def _readable(self) -> bool:
        """Whether another pass can start."""
        return True

    @property
    def _doubts(self) -> tuple[ReadWarning, ...]:
        """What the readers of its files have warned of."""
        return ()

    @property
    def _provenance(self) -> Provenance:
        """What its files have shown so far about how the table was stored."""
        return Provenance()

    def _header(self) -> Table:
        """A table with its columns and no rows."""
        return Table(self._provenance.attached_to(without_rows(self._names)))

    def _expecting(self, expected: Expected) -> Source:
        """The source, with any files read in the light of what is expected of them."""
        return self

    def _tables(self, columns: Sequence[str]) -> Tables:
        """Make a pass. The tables may have other columns than those asked for."""
        raise NotImplementedError

    def _start(self, columns: Sequence[str], most_rows: int) -> Tables:
        """Look at the first tables, or `most_rows` of each, without using up a pass."""
        return self._tables(columns)

    def _rest(self) -> None:
        """Let go of whatever `_start` has kept open for a pass that will not come."""

    def _fold(self, summarise: Callable[[Table], Summary], columns: Sequence[str]) -> Summary:
        """Summarise every table, and merge the summaries in order."""
        with closing(self._tables(columns)) as tables:
            return functools.reduce(merge, map(summarise, tables))


class Absent(Source):
    """Stands for rows that a model no longer has, and says why."""

    def __init__(self, reason: str, names: Sequence[str]) -> None:
        self._reason, self._columns = reason, tuple(names)

    @property
    def _names(self) -> tuple[str, ...]:
        return self._columns

    @property
    def _readable(self) -> bool:
        return False

    def _tables(self, columns: Sequence[str]) -> Tables:
        raise DataError(f"This needs the rows that the model was fitted to, but {self._reason}")


def left_behind(names: Sequence[str]) -> Absent:
    """What a source that cannot be pickled becomes."""
    return Absent("they could not go into its pickle. Refit it, or pass new data.", names)
