"""What every scan shares: a pass whose start can be looked at without using it up."""

from __future__ import annotations

import itertools
import threading
from collections.abc import Sequence
from contextlib import closing
from typing import Any

from lmkit.data.sources import Source, Tables
from lmkit.data.table import Table
from lmkit.errors import DataError

READ_ONCE = (
    "Name a file, or leave out ⟦scan()⟧ if the rows fit in memory. In Python, a list of tables or "
    "a function that returns them afresh will also do."
)


class Scan(Source):
    """Rows that are read a chunk at a time, and never held whole. Made by `scan`."""

    def __init__(self, chunk_rows: int | None) -> None:
        self._chunk_rows = chunk_rows
        self._lock = threading.RLock()
        self._spent = False
        # The columns, tables and remainder of a pass that `_start` has begun.
        self._begun: tuple[Sequence[str], list[Table], Tables] | None = None

    def __repr__(self) -> str:
        return f"<lmkit scan of {self._described}>"

    def __getstate__(self) -> dict[str, Any]:
        return {name: v for name, v in vars(self).items() if name not in ("_lock", "_begun")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.RLock(), _begun=None)

    @property
    def _described(self) -> str:
        raise NotImplementedError

    def _read(self, columns: Sequence[str]) -> Tables:
        raise NotImplementedError

    def _serves(self, begun: Sequence[str], columns: Sequence[str]) -> bool:
        """Whether a pass that was begun for some columns gives these."""
        return True

    @property
    def _readable(self) -> bool:
        return not self._spent or self._begun is not None

    def _tables(self, columns: Sequence[str]) -> Tables:
        with self._lock:
            _, seen, rest = self._begin(columns)
            self._begun = None
        with closing(rest):
            while seen:
                yield seen.pop(0)
            yield from rest

    def _start(self, columns: Sequence[str], most_rows: int) -> Tables:
        with self._lock:
            _, seen, rest = self._begin(columns)
            for position in itertools.count():
                if position == len(seen):
                    if seen and seen[-1].borrowed:  # its memory may be reused for the next
                        seen[-1] = seen[-1].copy()
                    seen.extend(itertools.islice(rest, 1))
                if position == len(seen):
                    return
                yield seen[position]

    def _rest(self) -> None:
        with self._lock:
            if self._begun and not self._once:
                self._begun[2].close()
                self._begun = None

    def _begin(self, columns: Sequence[str]) -> tuple[Sequence[str], list[Table], Tables]:
        if self._begun is None or not self._serves(self._begun[0], columns):
            if self._spent:
                raise DataError(
                    f"This needs another pass over {self._described}, which can be read only "
                    f"once. {READ_ONCE}"
                )
            self._rest()
            self._spent, self._begun = self._once, (columns, [], self._read(columns))
        return self._begun
