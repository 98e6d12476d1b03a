"""Checks that a file ends as it should, for formats whose readers would make do with any ending."""

from __future__ import annotations

import os
import re
from typing import Any

from lmkit.data.files.source import Source, explained
from lmkit.errors import DataError

# A SAS transport file is a run of records of this length, some of which are headers.
_RECORD = 80
_HEADER = re.compile(
    rb"HEADER RECORD\*{7}(MEMB|OBS)[A-Z8 ]{4,5}HEADER RECORD!{7}(.{15})", re.DOTALL
)
_STATA_TAIL = 4_096


def check_transport(source: Source, width: int) -> None:
    """Refuse a SAS transport file unless it has one table, of whole rows of `width` bytes.

    Its rows simply run to the end, so another table's headers would be read as more of them.
    """
    tables = start = promised = size = 0
    with explained(source.name), source.opened() as file:
        while block := file.read(_RECORD << 14):
            for header in (h for h in _HEADER.finditer(block) if h.start() % _RECORD == 0):
                if header[1] == b"MEMB":
                    tables += 1
                else:  # version 8 may give the number of rows
                    start = size + header.start() + _RECORD
                    promised = int(header[2]) if header[2].strip().isdigit() else 0
            size += len(block)
        rows, over = divmod(size - start, max(width, 1))
        padding = _tail(file, over)
    if tables > 1:
        raise DataError(f"{source.name} holds {tables} tables. Export each to a file of its own.")
    if size % _RECORD or rows < promised or padding.strip(b" \0"):
        raise _cut_short(source)


def check_stata(source: Source) -> None:
    """Refuse a Stata file that lacks its closing tag, since its labels would be lost unnoticed."""
    with explained(source.name), source.opened() as file:
        tagged = file.read(11) == b"<stata_dta>"
        if tagged and b"</stata_dta>" not in _tail(file, min(_STATA_TAIL, source.size or 0)):
            raise _cut_short(source)


def _tail(file: Any, size: int) -> bytes:
    file.seek(-size, os.SEEK_END)
    return file.read()


def _cut_short(source: Source) -> DataError:
    return DataError(f"{source.name} cannot be read: it is cut short. Copy it or save it again.")
