"""What a file showed about its table beyond the values, and what a model expects of a new file."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd

# A table from read_table carries its provenance in `attrs`, under this key.
_KEY = "lmkit"


@dataclass(frozen=True)
class Provenance:
    """How a table was stored.

    Attributes:
        index: The columns that were a pandas index. A `.` in a formula leaves them out.
        unnamed: The columns that had no name.
        decimal: The decimal mark, if the numbers showed one.
        day_first: The order of dates such as 01/02/2024, if the dates showed one.
    """

    index: tuple[str, ...] = ()
    unnamed: tuple[str, ...] = ()
    decimal: str | None = None
    day_first: bool | None = None

    @classmethod
    def of(cls, frame: pd.DataFrame) -> Provenance:
        """Read it from a table. A list has become of each tuple if pandas has saved the table."""
        found: Any = frame.attrs.get(_KEY)
        if not isinstance(found, Mapping):
            return cls()
        index, unnamed = (tuple(found.get(key, ())) for key in ("index", "unnamed"))
        return cls(index, unnamed, found.get("decimal"), found.get("day_first"))

    def attached_to(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The same table, which now carries this."""
        if known := {key: value for key, value in vars(self).items() if value not in ((), None)}:
            frame.attrs[_KEY] = known
        return frame


@dataclass(frozen=True)
class Expected:
    """What a fitted model knows of a file of new rows.

    Attributes:
        names: The columns that it reads. A header may have them in another letter case.
        text: Those that were text, and so stay text however they look.
        decimal: With `day_first`, what settles a cell that the new file leaves in doubt.
    """

    names: tuple[str, ...] = ()
    text: tuple[str, ...] = ()
    decimal: str | None = None
    day_first: bool | None = None


NOTHING_EXPECTED = Expected()


class ReadWarning(NamedTuple):
    """What the reader of a file warned of, and the column if it was about only one."""

    text: str
    column: str | None = None
