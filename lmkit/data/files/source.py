"""The bytes of a path, a pipe or an open file, decompressed."""

from __future__ import annotations

import contextlib
import importlib
import io
import os
import re
import stat
import sys
from collections.abc import Iterator
from typing import Any

from lmkit.data.memory import within_memory
from lmkit.errors import DataError, LmkitError, listing

_COMPRESSED = re.compile(
    rb"(?P<gzip>\x1f\x8b)|(?P<bz2>BZh[1-9]1AY&SY)|(?P<xz>\xfd7zXZ)"
    rb"|(?P<zstd>\x28\xb5\x2f\xfd)|(?P<lz4>\x04\x22\x4d\x18)|(?P<zip>PK\x03\x04)"
)
# Zstandard and LZ4 streams may start with frames that hold no data: a mark, and their length.
_SKIPPABLE = re.compile(rb"[\x50-\x5f]\x2a\x4d\x18(....)", re.DOTALL)
_PEEK = 64


class Stream(io.RawIOBase):
    """Counts the bytes that are read, can look ahead, and never closes what it wraps."""

    def __init__(self, inner: Any) -> None:
        self._inner = inner
        self._ahead = b""
        self.position = 0

    def readable(self) -> bool:
        return True

    def peek(self, size: int = _PEEK) -> bytes:
        """The next bytes, which are left to be read."""
        while len(self._ahead) < size and (more := self._take(size - len(self._ahead))):
            self._ahead += more
        return self._ahead[:size]

    def read(self, size: int = -1) -> bytes:
        data = self.peek(size) if size >= 0 else self._ahead + self._take(-1)
        self._ahead = self._ahead[len(data) :]
        self.position += len(data)
        return data

    def _take(self, size: int) -> bytes:
        data = self._inner.read(size) if size >= 0 else self._inner.read()
        return data.encode("utf-8", "surrogateescape") if isinstance(data, str) else bytes(data)


class Source:
    """Where a table's bytes come from.

    Attributes:
        name: What messages call it.
        path: Where it is, if it is on disk under a name.
        once: Whether it can be read only once.
        size: Its length in bytes, if that is known.
        decoded: Whether it is open in text mode, so that its bytes are UTF-8.
    """

    def __init__(self, source: Any) -> None:
        self.path: str | None = None
        self._file: Any = None
        self._start = 0
        self.size: int | None = None
        self.once = self.decoded = False
        if isinstance(source, str) and source == "-":
            self.name = "standard input"
            if sys.stdin is None:
                raise DataError("Standard input is closed. Pipe a table in, or name a file.")
            self._adopt(getattr(sys.stdin, "buffer", sys.stdin), rewind=False)
        elif isinstance(source, str | os.PathLike):
            self.name = f"'{os.fsdecode(source):.300}'"
            self._locate(os.path.expanduser(os.fsdecode(source)))
        elif hasattr(source, "read"):
            name = getattr(source, "name", None)
            self.name = f"'{name}'" if isinstance(name, str) and name else "the open file"
            with explained(self.name):
                self._adopt(source, rewind=True)
        else:
            raise DataError(
                f"A table is read from a path, '-' or an open file, not {type(source).__name__}."
            )

    def _locate(self, path: str) -> None:
        if not os.path.exists(path):
            raise DataError(f"There is no file {self.name}. Check the path.")
        status = os.stat(path)
        if stat.S_ISDIR(status.st_mode):
            raise DataError(f"{self.name} is a folder. Name a file in it.")
        self.path = os.path.abspath(path)
        self._version = (status.st_size, status.st_mtime_ns)
        self.once = not stat.S_ISREG(status.st_mode)
        self.size = None if self.once else status.st_size

    def _adopt(self, file: Any, rewind: bool) -> None:
        self._file = file
        self.decoded = isinstance(file.read(0), str)
        self.once = self.decoded or not (rewind and hasattr(file, "seekable") and file.seekable())
        if not self.once:
            self._start = file.tell()
            self.size = file.seek(0, os.SEEK_END) - self._start

    def hold(self) -> None:
        """Keep a pipe's bytes in memory, so that they can be read again."""
        if self.once:
            with explained(self.name), self.opened() as file:
                data = Stream(file).read()
            self.path, self._file, self.size, self.once = None, io.BytesIO(data), len(data), False

    @contextlib.contextmanager
    def opened(self) -> Iterator[Any]:
        """The file as it is stored, at its start."""
        if self.path is None:
            if not self.once:
                self._file.seek(self._start)
            yield self._file
            return
        with open(self.path, "rb") as file:
            self._check_unchanged(file)
            yield file
            self._check_unchanged(file)

    def _check_unchanged(self, file: Any) -> None:
        status = os.fstat(file.fileno())
        if not self.once and (status.st_size, status.st_mtime_ns) != self._version:
            raise DataError(
                f"{self.name} has changed since it was opened. Start again once it is complete."
            )


class Contents:
    """One reading of a source, from its start.

    Attributes:
        stream: The decompressed bytes.
        packed: Whether they were compressed.
    """

    def __init__(self, source: Source) -> None:
        with explained(source.name), contextlib.ExitStack() as stack:
            self._source = source
            self._file = stack.enter_context(source.opened())
            self._stored = Stream(self._file)
            start = 0
            while start < 2**20 and (skip := _SKIPPABLE.match(self._stored.peek(start + 8), start)):
                start += 8 + min(int.from_bytes(skip[1], "little"), 2**24)
            found = _COMPRESSED.match(self._stored.peek(start + _PEEK), start)
            inner = self._unpacked(str(found.lastgroup), stack) if found else None
            self.packed = inner is not None
            self.stream = Stream(inner) if self.packed else self._stored
            self.stack = stack.pop_all()

    @property
    def position(self) -> int:
        """How many of the stored bytes have been read."""
        return self._stored.position or int(self._file.tell())

    def _unpacked(self, method: str, stack: contextlib.ExitStack) -> Any:
        import bz2
        import gzip
        import lzma

        import pyarrow as pa

        if method == "zip":
            return None if self._source.once else self._member(stack)
        if method in ("zstd", "lz4"):
            return stack.enter_context(pa.CompressedInputStream(self._stored, method))
        module: Any = {"gzip": gzip, "bz2": bz2, "xz": lzma}[method]
        return stack.enter_context(module.open(self._stored))

    def _member(self, stack: contextlib.ExitStack) -> Any:
        """The one file in a zip archive, or None if the archive is a workbook."""
        import zipfile

        position = self._file.tell()
        archive = stack.enter_context(zipfile.ZipFile(self._file))
        names = [name for name in archive.namelist() if not re.search("^__MACOSX|/$", name)]
        if "[Content_Types].xml" in names or {"mimetype", "content.xml"} <= set(names):
            self._file.seek(position)
            return None
        if len(names) != 1:
            raise DataError(
                f"{self._source.name} is an archive of {listing(names, 3)}. "
                "Unpack the table, or save it as CSV or .xlsx."
            )
        return stack.enter_context(archive.open(names[0]))


@contextlib.contextmanager
def explained(name: str) -> Iterator[None]:
    """Turn what a decompressor or another library's reader raises into a DataError.

    On a damaged file they raise nearly anything, from KeyError to struct.error.
    """
    try:
        with within_memory(name):
            yield
    except (LmkitError, Warning, KeyboardInterrupt, SystemExit, GeneratorExit):
        raise
    except BaseException as error:  # a panic in a library that is written in Rust is no Exception
        cause = "".join(filter(str.isprintable, f"{error!s:.200}")) or type(error).__name__
        raise DataError(
            f"{name} cannot be read: {cause.rstrip('.')}. "
            "Check that it is complete and readable, or save it again."
        ) from error


def library(module: str, package: str, extra: str, what: str) -> Any:
    """Import the optional library that reads a format. `what` says which format the file has."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise DataError(
            f"{what}, and reading it needs {package}, which lmkit's extra '{extra}' brings. "
            f"Install it with: pip install {package}"
        ) from None
