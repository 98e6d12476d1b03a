"""Decide whether a file is too large to load."""

from __future__ import annotations

import itertools
import os
from pathlib import Path

from lmkit.errors import check_count
from lmkit.settings import options

# Reading a table takes about twice its size, and the user has other things in memory.
_SHARE = 0.25
_ASSUMED_MEMORY = 8 * 2**30
# A container may be allowed less than the machine has.
_LIMIT_FILES = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def too_large(path: str | os.PathLike[str]) -> bool:
    """Whether the table in a file or a folder would take more than `options.max_table_bytes`."""
    from lmkit.data.files import loaded_size
    from lmkit.data.files.partitions import files_in

    given = os.path.expanduser(path)
    if not (os.path.isfile(given) or os.path.isdir(given)):
        return False
    limit = options.max_table_bytes
    if limit is None:
        limit = int(_SHARE * _memory())
    check_count("lmkit.options.max_table_bytes", limit, 0)
    paths = files_in(given) if os.path.isdir(given) else [os.fspath(path)]
    sizes = itertools.accumulate(loaded_size(each, limit // len(paths)) for each in paths)
    return any(size > limit for size in sizes)


def _memory() -> int:
    try:
        sizes = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    except (AttributeError, ValueError):  # Windows has no sysconf
        return _ASSUMED_MEMORY
    for file in map(Path, _LIMIT_FILES):
        if os.access(file, os.R_OK) and (text := file.read_text().strip()).isdigit():
            sizes.append(int(text))
    return min(sizes)
