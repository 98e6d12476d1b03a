"""Decide whether a file is too large to load."""

from __future__ import annotations

import os
from pathlib import Path

from lmkit.errors import check_count
from lmkit.settings import options

# Reading a table takes about twice its size, and the user has other things in memory.
_SHARE = 0.25
_ASSUMED_MEMORY = 8 * 2**30
# A container may be allowed less than the machine has.
_LIMIT_FILES = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
# No usual file grows by more than this when it is loaded.
_MOST_GROWTH = 1_000


def too_large(path: str | os.PathLike[str]) -> bool:
    """Whether the table in a file would take more than `options.max_table_bytes`."""
    from lmkit.data.files import open_file

    file = os.path.expanduser(path)
    if not os.path.isfile(file):
        return False
    limit = options.max_table_bytes
    if limit is None:
        limit = int(_SHARE * _memory())
    check_count("lmkit.options.max_table_bytes", limit, 0)
    return os.path.getsize(file) * _MOST_GROWTH > limit and (open_file(file).memory or 0) > limit


def _memory() -> int:
    try:
        sizes = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    except (AttributeError, ValueError):  # Windows has no sysconf
        return _ASSUMED_MEMORY
    for file in map(Path, _LIMIT_FILES):
        if os.access(file, os.R_OK) and (text := file.read_text().strip()).isdigit():
            sizes.append(int(text))
    return min(sizes)
