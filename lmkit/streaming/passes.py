"""Passes over a source, in which every chunk has the same columns of the same kinds."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from lmkit.arrays import Array
from lmkit.data.chunks import Chunk, chunk_of, joined
from lmkit.data.fold import Summary, merge
from lmkit.data.sources import Source
from lmkit.data.table import Table
from lmkit.errors import DataError

# The first rows, which show each column's kind and serve as a sample.
_HEAD_ROWS = 2_000
# How far to look for a value in a column that starts blank. After that it is taken for numbers.
_FARTHEST_CELLS = 10_000_000
CHANGED = "The data has changed between two passes over it. Make every pass give the same rows."


@dataclass(frozen=True)
class _Part:
    """The summary of some chunks, if they gave one, and the digest of their values."""

    summary: Any
    digest: Array

    def __add__(self, other: _Part) -> _Part:
        present = [part.summary for part in (self, other) if part.summary is not None]
        merged = merge(*present) if len(present) == 2 else next(iter(present), None)
        return _Part(merged, self.digest + other.digest)


@dataclass(eq=False)
class Passes:
    """A source, and what a model needs of it.

    Attributes:
        values: The columns that are computed with.
        gaps: Columns that matter only in where they are missing.
        others: Columns that are read beside the model's, such as clusters.
        digests: That of the first pass, once it is made.
    """

    source: Source
    values: tuple[str, ...]
    gaps: tuple[str, ...] = ()
    others: tuple[str, ...] = ()
    kinds: dict[str, str] = field(default_factory=dict)
    digests: list[Array] = field(default_factory=list)

    def head(self) -> Chunk:
        """Read the first rows, and settle the kind of each column."""
        parts, rows = [], 0
        with closing(self.source._start(self._columns, _HEAD_ROWS)) as tables:
            for table in tables:
                chunk = self._chunk(table)
                fresh = chunk.kinds().keys() & set(self.values) - self.kinds.keys()
                firsts = [int(np.argmin(chunk.gaps(name))) for name in fresh]
                wanted = np.arange(min(len(chunk), max(_HEAD_ROWS - rows, 0)))
                parts.append(chunk.excerpt(np.union1d(wanted, firsts).astype(np.intp)))
                self.kinds |= {name: parts[-1].kinds()[name] for name in fresh}
                rows += len(chunk)
                known = len(self.kinds) == len(self.values)
                if rows >= _HEAD_ROWS and (known or rows * len(table.names) > _FARTHEST_CELLS):
                    break
        if not rows:
            raise DataError("The data has no rows. Check how it was read or filtered.")
        self.kinds = {name: self.kinds.get(name, "numbers") for name in self.values}
        return joined(parts).conformed(self.kinds)

    def fold(self, summarise: Callable[[Chunk], Summary | None]) -> Summary:
        """Merge the chunks' summaries. A chunk that has nothing to say gives None."""

        def part(table: Table) -> _Part:
            chunk = self._chunk(table)
            return _Part(summarise(chunk) if len(chunk) else None, chunk.digest(self.values))

        total = self.source._fold(part, self._columns)
        self._check(total.digest)
        return total.summary

    def chunks(self) -> Iterator[Chunk]:
        """Make a pass in this process, one chunk after another."""
        digest = np.zeros(len(self.values) + 1, dtype=np.uint64)
        with closing(self.source._tables(self._columns)) as tables:
            for chunk in map(self._chunk, tables):
                digest += chunk.digest(self.values)
                yield chunk
        self._check(digest)

    def also(self, names: Sequence[str]) -> Passes:
        """The same passes with more columns."""
        known = (*self.values, *self.others)
        others = [name for name in names if name in self.source._names and name not in known]
        return replace(self, others=(*self.others, *others))

    @property
    def _columns(self) -> list[str]:
        return list(dict.fromkeys([*self.values, *self.gaps, *self.others]))

    def _chunk(self, table: Table) -> Chunk:
        gaps = [name for name in self.gaps if name not in self.others]
        return chunk_of(table, (*self.values, *self.others), gaps).conformed(self.kinds)

    def _check(self, digest: Array) -> None:
        if not self.digests:
            self.digests.append(digest)
        elif (digest != self.digests[0]).any():
            first, now = self.digests[0][0], digest[0]
            sizes = f" It had {first:,} rows, and now has {now:,}." if first != now else ""
            raise DataError(CHANGED + sizes)
