"""The errors for a table that memory cannot hold."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

from lmkit.errors import DataError
from lmkit.limits import usable_memory

_REMEDY = "Use ⟦scan()⟧, after saving it as CSV or Parquet if it is a workbook or from R."


def check_fits(name: str, size: int) -> None:
    """Refuse to load a table of so many bytes, which a very small file may hold."""
    if 2 * size > usable_memory():  # reading takes about twice its size
        raise DataError(
            f"{name} holds a table of about {size / 1e9:,.1f} GB, which is over half the memory. "
            f"{_REMEDY}"
        )


@contextlib.contextmanager
def within_memory(name: str) -> Iterator[None]:
    """Explain a want of memory that no estimate foresaw."""
    try:
        yield
    except MemoryError:
        raise DataError(
            f"{name} cannot be read in the memory that is free, or else is damaged. {_REMEDY}"
        ) from None
