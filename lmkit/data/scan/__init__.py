"""scan(): read files, or any run of tables, a chunk at a time."""

from __future__ import annotations

import glob
import os
from collections.abc import Iterable
from typing import Any

from lmkit.data.cluster import DaskSource, is_dask
from lmkit.data.memory import too_large
from lmkit.data.scan.tables import TableScan, is_table
from lmkit.data.sources import Source
from lmkit.data.table import as_table
from lmkit.errors import DataError, LmkitError, check_count


def _expanded(pattern: str | os.PathLike[str]) -> list[str]:
    path = os.path.expanduser(pattern)
    if path == "-":
        return [path]
    if os.path.exists(path) or glob.escape(path) == path:
        return [os.path.abspath(path)]
    if not (paths := sorted(filter(os.path.isfile, glob.glob(path, recursive=True)))):
        raise DataError(f"No file matches '{path}'. Check the pattern.")
    return list(map(os.path.abspath, paths))


def scan(source: Any, *, chunk_rows: int | None = None, **options: Any) -> Source:
    """Stand for rows that are too many to hold. Pass the result as a fitter's `data`.

    Args:
        source: A path, a glob such as "logs/*.csv", a list of paths, "-" for standard input, an
            open file, an iterable of tables, or a function that returns one.
        chunk_rows: The most rows to hold at a time. The answer does not depend on it.
        options: For files, the options of `read_table`.
    """
    from lmkit.data.scan.files import FileScan

    if chunk_rows is not None:
        check_count("chunk_rows", chunk_rows, 1)
    listed = source if isinstance(source, list | tuple) and source else [source]
    if all(isinstance(each, str | os.PathLike) for each in listed):
        return FileScan([path for each in listed for path in _expanded(each)], chunk_rows, options)
    if hasattr(source, "read"):
        return FileScan([source], chunk_rows, options)
    if options:
        raise LmkitError(f"The option '{next(iter(options))}' is for files. Leave it out.")
    if isinstance(source, Source) or is_dask(source):
        return source if isinstance(source, Source) else DaskSource(source)
    if is_table(source):
        return TableScan([as_table(source)], chunk_rows)
    if not (callable(source) or isinstance(source, Iterable)):
        raise DataError(
            "scan() takes a path, a glob, an iterable of tables or a function that returns one, "
            f"not {type(source).__name__}."
        )
    return TableScan(source, chunk_rows)


def as_source(data: Any) -> Source | None:
    """The source that `data` is, if it is not to be held in memory."""
    large = isinstance(data, str | os.PathLike) and too_large(data)
    return scan(data) if large or isinstance(data, Source) or is_dask(data) else None
