"""The files that the command reads, and checks on those that it is to write."""

from __future__ import annotations

import contextlib
import glob
import os
import re
import shutil
import signal
import sys
import tempfile
import threading
import uuid
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd

import lmkit
from lmkit.cli.arguments import Request
from lmkit.cli.console import Console

# lmkit judges the size of a table only from a bare path. Given a reader's flags too, the command
# goes by the size of the file.
_LARGE_FILE_BYTES = 2**28
_NAME = re.compile(r"`([^`]+)`|([\w.]+)")


@contextlib.contextmanager
def rereadable(files: Sequence[str], console: Console) -> Iterator[list[str]]:
    """The files, with each pipe copied to disk: then it can be of any size, and be read again."""
    with contextlib.ExitStack() as stack:
        yield [stack.enter_context(_copy(f, console)) if _is_pipe(f) else f for f in files]


def scanned(files: Sequence[str], request: Request) -> Any:
    """The files, to be read a chunk at a time."""
    return lmkit.scan(files, chunk_rows=request.streaming.get("chunk_rows"), **request.reading)


def table(files: Sequence[str], request: Request, can_stream: bool) -> Any:
    """What to give a fitter as its data."""
    path = os.path.expanduser(files[0])
    if request.streaming or len(files) > 1 or _is_glob(path):
        return scanned(files, request)
    if not request.reading:
        return path
    limit = request.settings.get("max_table_bytes", _LARGE_FILE_BYTES)
    if can_stream and os.path.isfile(path) and os.path.getsize(path) > limit:
        return scanned(files, request)
    texts = [request.options.get(role, "") for role in ("weights", "offset", "subset")]
    return _in_case_of(" ".join([request.model, *texts]), lmkit.read_table(path, **request.reading))


def check_outputs(request: Request) -> None:
    """Refuse now what could not, or must not, be written after the fit."""
    taken: dict[str, str] = {}
    for name, given in request.outputs.items():
        path = os.path.realpath(os.path.expanduser(given))
        if fault := _fault(given, path, request.files):
            raise lmkit.LmkitError(f"--{name} cannot write '{given}': {fault}. Name another file.")
        if taken.setdefault(path, name) != name:
            raise lmkit.LmkitError(f"--{taken[path]} and --{name} both name '{given}'. Change one.")


def _fault(given: str, path: str, inputs: Sequence[str]) -> str | None:
    folder = os.path.dirname(path)
    if given == "-":
        return "standard output is for the summary"
    if os.path.isdir(path) or not os.path.basename(given):
        return "it is a folder"
    if not os.path.isdir(folder):
        return "its folder does not exist"
    with contextlib.suppress(FileNotFoundError):
        status = os.stat(path)
        if any(os.path.samestat(status, other) for other in _identities(inputs)):
            return "it is the input"
        if not os.access(path, os.W_OK):
            return "it is read-only"
        if not os.path.isfile(path):
            return None
    try:
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return "its folder is read-only"
    return None


def _identities(files: Sequence[str]) -> Iterator[os.stat_result]:
    """What tells each input from other files, under any name. One that is absent has nothing."""
    for file in map(os.path.expanduser, files):
        file = os.path.join(glob.escape(file), "**") if os.path.isdir(file) else file
        for path in glob.glob(file, recursive=True) if _is_glob(file) else [file]:
            with contextlib.suppress(OSError, AttributeError):
                yield os.fstat(sys.stdin.fileno()) if path == "-" else os.stat(path)


def _is_glob(path: str) -> bool:
    return glob.escape(path) != path and not os.path.exists(path)


def _is_pipe(path: str) -> bool:
    if path == "-":
        return sys.stdin is not None  # lmkit says so if it is closed
    return os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path)


@contextlib.contextmanager
def _copy(pipe: str, console: Console) -> Iterator[str]:
    # No format escapes such a name, so that it can be found again in the notes of a summary.
    path = os.path.join(tempfile.gettempdir(), f"lmkit{uuid.uuid4().hex}")
    console.names[path] = "standard input" if pipe == "-" else pipe
    with contextlib.ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():  # so that `kill` cleans up too
            usual = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
            stack.callback(signal.signal, signal.SIGTERM, usual)
        source = sys.stdin.buffer if pipe == "-" else stack.enter_context(open(pipe, "rb"))
        try:
            with open(path, "xb", opener=lambda name, how: os.open(name, how, 0o600)) as copy:
                stack.callback(os.remove, path)
                shutil.copyfileobj(source, copy)
        except OSError as error:
            raise lmkit.DataError(
                f"'{path}' could not be copied to a temporary file: {error.strerror}. Set TMPDIR "
                "to a folder with room, or use --stream."
            ) from None
        yield path


def _in_case_of(text: str, frame: pd.DataFrame) -> pd.DataFrame:
    """Let the header differ from the formula in letter case, as it may when lmkit has the path."""
    used = {quoted or bare for quoted, bare in _NAME.findall(text)}
    absent = {name.casefold(): name for name in sorted(used.difference(frame.columns))}
    copies = Counter(str(name).casefold() for name in frame.columns)
    folded = {name: str(name).casefold() for name in frame.columns if name not in used}
    spellings = {name: absent.get(key, name) for name, key in folded.items() if copies[key] == 1}
    return frame.rename(columns=spellings)
