"""scan(): read files, or any run of tables, a chunk at a time."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Iterable
from typing import Any

from lmkit.data.dask import DaskSource, is_dask
from lmkit.data.scan.tables import TableScan, is_table
from lmkit.data.snapshot import as_table
from lmkit.data.sources import Source
from lmkit.errors import DataError, LmkitError, check_count


def _expanded(pattern: str | os.PathLike[str]) -> tuple[list[str], str]:
    """The files that a path, a folder or a glob means, and the folder that they are all under."""
    from lmkit.data.files.folders import files_in, files_matching

    path = os.path.expanduser(pattern)
    if path == "-":
        return [path], os.getcwd()
    whole = os.path.abspath(path)
    if os.path.isdir(path):
        return files_in(path), whole
    if os.path.exists(path) or glob.escape(path) == path:
        return [whole], os.path.dirname(whole)
    fixed = re.split(r"[*?[]", path)[0]
    return files_matching(path), os.path.abspath(os.path.dirname(fixed))


def scan(source: Any, *, chunk_rows: int | None = None, **options: Any) -> Source:
    """Stand for rows that are too many to hold. Pass the result as a fitter's `data`.

    Args:
        source: A path, a folder, a glob such as "logs/*.csv", a list of paths, "-" for standard
            input, an open file, an iterable of tables, or a function that returns one.
        chunk_rows: The most rows to hold at a time. The answer does not depend on it.
        options: For files, the options of `read_table`.

    Examples:
        >>> datasets.load("auto").to_csv("auto.csv", index=False)
        >>> lm("hp ~ width", scan("auto.csv", chunk_rows=50)).nobs
        203
    """
    from lmkit.data.scan.files import FileScan

    if chunk_rows is not None:
        check_count("chunk_rows", chunk_rows, 1)
    listed = source if isinstance(source, list | tuple) and source else [source]
    if all(isinstance(each, str | os.PathLike) for each in listed):
        groups, roots = zip(*map(_expanded, listed))
        paths = [path for group in groups for path in group]
        one_drive = len({os.path.splitdrive(root)[0] for root in roots}) == 1
        root = os.path.commonpath(roots) if one_drive else None
        return FileScan(paths, chunk_rows, options, root)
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
    if isinstance(data, str | os.PathLike):
        from lmkit.data.files import too_large

        return scan(data) if too_large(data) else None
    return scan(data) if isinstance(data, Source) or is_dask(data) else None
