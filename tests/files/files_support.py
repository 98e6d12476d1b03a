"""Save bytes as a file, and read it in each of the two ways."""

import contextlib
import io
import warnings
from unittest import mock

import pandas as pd

from lmkit.data.files import decoding, open_file, read_table


def opened(content):
    return io.BytesIO(content.encode() if isinstance(content, str) else content)


def read(content, **options):
    return read_table(opened(content), **options)


def streamed(source, columns=None, rows=None, **options):
    file = open_file(source, **options)
    chunks = list(file.chunks(columns or file.names, rows))
    with warnings.catch_warnings(action="ignore", category=FutureWarning):  # pandas 2, on blanks
        return pd.concat(chunks)


def cells(table):
    """Each column's values, whatever their dtype, with None for missing."""
    return {name: [None if pd.isna(cell) else cell for cell in table[name]] for name in table}


@contextlib.contextmanager
def small_blocks(head=256, piece=64):
    """Make a few hundred bytes a file of many blocks."""
    with mock.patch.multiple(decoding, HEAD_BYTES=head, PIECE_BYTES=piece):
        yield


class Pipe(io.RawIOBase):
    """Cannot seek, and gives a few bytes at a time."""

    def __init__(self, content):
        self.inner = opened(content)

    def readable(self):
        return True

    def readinto(self, buffer):
        return self.inner.readinto(memoryview(buffer)[:50])
