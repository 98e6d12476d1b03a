"""A scan of one file or several."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any

from lmkit.data.files import TableFile, open_file
from lmkit.data.files.options import checked
from lmkit.data.files.partitions import partition_keys
from lmkit.data.progress import progress_bar
from lmkit.data.provenance import Expected, Provenance, ReadWarning
from lmkit.data.scan.base import Scan
from lmkit.data.sources import Source, Tables, left_behind
from lmkit.data.table import Table, respellings, without_rows
from lmkit.errors import DataError, held_warnings


class FileScan(Scan):
    """One file or several, which must stay as they are."""

    def __init__(
        self,
        paths: Sequence[Any],
        chunk_rows: int | None,
        options: Mapping[str, Any],
        root: str | None = None,
    ) -> None:
        """The folders below `root` may be partitions."""
        super().__init__(chunk_rows)
        self._paths, self._options, self._expected = list(paths), dict(options), Expected()
        self._stamps = list(map(_stamp, paths))
        first = open_file(paths[0], **options)
        self._keys = partition_keys(paths, root, first.schema, checked(options)) if root else {}
        self._files = {0: self._with_keys(first, 0)}

    def __reduce_ex__(self, protocol: Any) -> Any:
        if None in self._stamps:
            return left_behind, (self._names,)
        return super().__reduce_ex__(protocol)

    def __getstate__(self) -> dict[str, Any]:
        header = {"_columns": self._names, "_stored": self._provenance}
        return super().__getstate__() | header | {"_files": {}}

    @property
    def _described(self) -> str:
        first = "standard input" if self._paths[0] == "-" else f"'{self._paths[0]}'"
        return first if len(self._paths) == 1 else f"{first} and {len(self._paths) - 1:,} more"

    @property
    def _once(self) -> bool:
        return any(file.once for file in self._files.copy().values())

    @property
    def _readable(self) -> bool:
        return super()._readable and list(map(_stamp, self._paths)) == self._stamps

    @property
    def _names(self) -> tuple[str, ...]:
        if not self._files:
            return vars(self)["_columns"]
        header = Table(without_rows(next(iter(self._files.values())).names)).names
        spelt = respellings(header, self._expected.names)
        return tuple(spelt.get(name, name) for name in header)

    @property
    def _doubts(self) -> tuple[ReadWarning, ...]:
        return tuple(warning for file in self._files.copy().values() for warning in file.warnings)

    @property
    def _provenance(self) -> Provenance:
        if 0 not in self._files:
            return vars(self)["_stored"]
        file = self._files[0]
        header = Table(file.provenance().attached_to(without_rows(file.names)))
        return replace(header.provenance, unnamed=tuple(header.unnamed))

    def _expecting(self, expected: Expected) -> Source:
        settles = expected != Expected(expected.names)
        if not (settles or respellings(self._names, expected.names)):
            return self
        other = self if self._once else object.__new__(FileScan)
        if other is not self:
            other.__setstate__(vars(self))
        other._expected = replace(expected, names=(*expected.names, *self._expected.names))
        if settles and self._once:
            self._files[0].expect(expected)
        elif settles:
            with held_warnings():  # those of the header were given when the scan was made
                other._files = {}
                other._file(0)
        return other

    def _serves(self, begun: Sequence[str], columns: Sequence[str]) -> bool:
        return set(begun) >= set(columns)

    def _read(self, columns: Sequence[str]) -> Tables:
        sizes = [stamp[0] for stamp in self._stamps if stamp]
        position, precedents = 0, dict[str, Any]()
        with progress_bar(sum(sizes) or None, "B") as advance:
            for at, path in enumerate(self._paths):
                self._check_unchanged(at)
                file = self._file(at)
                file.follow(precedents)
                names = _header_names(file.names, columns, path)
                chunks = file.chunks(list(names), self._chunk_rows, advance)
                with closing(chunks):  # type: ignore[type-var]
                    for chunk in chunks:
                        yield Table(chunk.rename(columns=names)).numbered_from(position)
                        position += len(chunk)
                self._check_unchanged(at)
                precedents |= file.precedents()
        if not position:
            raise DataError(f"There are no rows in {self._described}.")

    def _file(self, at: int) -> TableFile:
        """Open a file once. Passes in several threads may reach it together."""
        if at not in self._files:
            file = open_file(self._paths[at], self._expected, **self._options)
            self._files.setdefault(at, self._with_keys(file, at))
        return self._files[at]

    def _with_keys(self, file: TableFile, at: int) -> TableFile:
        file.add_partition({name: values[at] for name, values in self._keys.items()})
        return file

    def _check_unchanged(self, at: int) -> None:
        if _stamp(self._paths[at]) != self._stamps[at]:
            raise DataError(
                f"'{self._paths[at]}' has changed or gone since it was opened, so passes over "
                "it would not agree. Scan it again once it is complete, and refit."
            )


def _header_names(header: Sequence[str], columns: Sequence[str], path: Any) -> dict[str, str]:
    """For each of the columns, in any letter case, its name in a file's header."""
    plain = dict(zip(Table(without_rows(header)).names, header))
    spelt = respellings(list(plain), columns)
    names = {own: spelt.get(name, name) for name, own in plain.items()}
    wanted = set(columns)
    for absent in wanted - set(names.values()):
        raise DataError(f"'{path}' has no column '{absent}'. Scan files with the same columns.")
    return {own: name for own, name in names.items() if name in wanted} or {header[0]: header[0]}


def _stamp(path: Any) -> tuple[int, int] | None:
    """What changes when a file is written to. A pipe has none."""
    if not (isinstance(path, str) and os.path.isfile(path)):
        return None
    status = os.stat(path)
    return status.st_size, status.st_mtime_ns
