"""Refuse work that memory could not hold, before any of it is done."""

from __future__ import annotations

import contextlib
import functools
import os
from pathlib import Path

from lmkit.errors import LmkitError, check_count
from lmkit.settings import options

_ASSUMED_MEMORY = 8 * 2**30
# A container may be allowed less than the machine has.
_LIMIT_FILES = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


class SizeError(LmkitError, MemoryError):
    """Some work needs more memory than it may have."""


def check_memory(numbers: float, what: str, remedy: str) -> None:
    """Refuse work that passes `options.max_work_bytes`.

    Args:
        numbers: How many doubles it holds at its peak, in total and counting working copies.
        what: The work and its sizes, as the subject of a sentence.
        remedy: What to do instead, without a full stop.
    """
    limit = options.max_work_bytes
    if limit is None:
        limit = usable_memory() // 2  # the rest is for the table, and for Python itself
    check_count("lmkit.options.max_work_bytes", limit, 1)
    if 8 * numbers > limit:
        raise SizeError(
            f"{what} would need {_size(8 * numbers)} of memory, and the limit is {_size(limit)}. "
            f"{remedy}, or raise ⟦lmkit.options.max_work_bytes⟧."
        )


def check_matrix(rows: int, columns: int, copies: int, who: str) -> None:
    """Refuse work that holds so many copies of a whole model matrix."""
    what = f"{who} holds the model matrix, and one of {rows:,} rows and {columns:,} columns"
    check_memory(copies * rows * columns, what, "Use fewer rows, or merge rare levels")


@functools.cache
def usable_memory() -> int:
    """The bytes that the machine has, or fewer if a container or `ulimit -v` allows fewer."""
    with contextlib.suppress(ImportError, ValueError):  # Windows has neither resource nor sysconf
        import resource

        sizes = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
        if (allowed := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            sizes.append(allowed)
        for file in map(Path, _LIMIT_FILES):
            if os.access(file, os.R_OK) and (text := file.read_text().strip()).isdigit():
                sizes.append(int(text))
        return min(sizes)
    return _ASSUMED_MEMORY


def _size(count: float) -> str:
    if count >= 1e18:
        return "countless bytes"
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:.3g} MB"
