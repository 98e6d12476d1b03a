"""How much memory there is, and the error for a table that needs more."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

from lmkit.errors import DataError

_REMEDY = "Use ⟦scan()⟧, after saving it as CSV or Parquet if it is a workbook or from R."
_ASSUMED_MEMORY = 8 * 2**30
# A container may be allowed less than the machine has.
_LIMIT_FILES = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def check_fits(name: str, size: int) -> None:
    """Refuse to load a table of so many bytes, which a very small file may hold."""
    if 2 * size > machine_memory():  # reading takes about twice its size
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


def machine_memory() -> int:
    """The bytes that this process may hope for."""
    try:
        sizes = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    except (AttributeError, ValueError):  # Windows has no sysconf
        return _ASSUMED_MEMORY
    for file in map(Path, _LIMIT_FILES):
        if os.access(file, os.R_OK) and (text := file.read_text().strip()).isdigit():
            sizes.append(int(text))
    return min(sizes)
