"""Find the files that a folder or a glob stands for: each of them once, or else an error.

`os.walk` and `glob` pass over a folder that they cannot list. The first also passes over a link to
a folder, and the second follows a loop of links some forty times.
"""

from __future__ import annotations

import contextlib
import fnmatch
import glob
import os
import re
import stat
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

from lmkit.errors import DataError

# These formats keep the files of deleted and rewritten rows, and say in a log which ones count.
_LOGS = {"_delta_log": "Delta Lake", ".hoodie": "Hudi"}


def files_in(folder: str) -> list[str]:
    """The files at any depth, less those such as _SUCCESS and .crc that writers put beside them."""
    if not (paths := _in_order(_parts(os.path.abspath(folder)))):
        raise DataError(
            f"The folder '{folder}' has no files. Name a table, or a folder of its parts."
        )
    return paths


def files_matching(pattern: str) -> list[str]:
    """The files that a glob matches. A folder that it names, as year=* does, gives its own."""
    given = Path(pattern)
    root, steps = os.path.abspath(given.anchor), given.parts[bool(given.anchor) :]
    if not (paths := _in_order(_matches(root, [*steps, "*"] if steps[-1] == "**" else steps))):
        raise DataError(f"No file matches '{pattern}'. Check the pattern.")
    return paths


def _matches(folder: str, steps: Sequence[str]) -> Iterator[str]:
    step, rest = steps[0], steps[1:]
    if step == "**":
        for inner in _tree(folder, lambda name: name[0] != "."):
            yield from _matches(inner, rest)
        return
    if glob.escape(step) == step:
        names = [step] if _exists(os.path.join(folder, step)) else []
    else:
        names = [n for n in fnmatch.filter(_names(folder), step) if n[0] != "." or step[0] == "."]
    for name in names:
        if not _is_folder(path := os.path.normpath(os.path.join(folder, name))):
            yield from () if rest else [path]
        elif rest:
            yield from _matches(path, rest)
        elif step == "*" and name in _LOGS:
            yield from _parts(folder)  # which refuses it
        elif step != "*" or name[0] != "_" or "=" in name:
            yield from _parts(path)


def _parts(root: str) -> Iterator[str]:
    for folder in _tree(root, lambda name: name[0] not in "._" or "=" in name):
        for name in _names(folder):
            if name in _LOGS:
                raise DataError(
                    f"'{folder}' is a {_LOGS[name]} table, whose files also hold rows that were "
                    "deleted. Read it with that format's own library, and pass the table."
                )
            # A catalog holds the labels of the SAS tables beside it.
            part = name[0] not in "._" and not name.endswith(".sas7bcat")
            if part and not _is_folder(path := os.path.join(folder, name)):
                yield path


def _tree(root: str, wanted: Callable[[str], bool]) -> Iterator[str]:
    """A folder and the wanted ones below it, through links."""
    waiting, seen = [root], dict[str, str]()
    while waiting:
        _check_new(folder := waiting.pop(), seen)
        yield folder
        paths = (os.path.join(folder, name) for name in _names(folder) if wanted(name))
        waiting += filter(_is_folder, paths)


def _in_order(paths: Iterable[str]) -> list[str]:
    """Sort names with their numbers by value, so that part.10 follows part.9 as it was written."""
    seen: dict[str, str] = {}
    for path in sorted(set(paths), key=lambda p: (re.sub(r"\d+", lambda n: n[0].zfill(30), p), p)):
        if not os.path.isfile(path):  # a pipe would keep the reader waiting
            raise DataError(f"'{path}' is not an ordinary file. Move it, or name the files.")
        _check_new(path, seen)
    return list(seen.values())


def _check_new(path: str, seen: dict[str, str]) -> None:
    if (first := seen.setdefault(os.path.realpath(path), path)) != path:
        raise DataError(
            f"A link makes '{first}' and '{path}' the same, so rows would be read twice. Remove "
            "the link, or list the files."
        )


def _names(folder: str) -> list[str]:
    with _reaching(folder):
        return sorted(os.listdir(folder))


def _exists(path: str) -> bool:
    with _reaching(path), contextlib.suppress(FileNotFoundError):
        os.lstat(path)
        return True
    return False


def _is_folder(path: str) -> bool:
    """A link that leads nowhere is refused, since it may have led to rows."""
    with _reaching(path):
        return stat.S_ISDIR(os.stat(path).st_mode)


@contextlib.contextmanager
def _reaching(path: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise DataError(
            f"'{path}' cannot be read: {error.strerror}. The table would lack its rows, so check "
            "its permissions and any link, or list the files."
        ) from None
