"""A few rows that between them show every level, and so can stand in for all the rows."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import numpy as np

from lmkit.arrays import Array
from lmkit.data.chunks import Chunk, joined
from lmkit.data.columns import Factor
from lmkit.formula.limits import check_levels

# What a row shows: the text of an expression, and something about its value there.
Fact = tuple[str, Hashable]


@dataclass(frozen=True, eq=False)
class LevelExamples:
    """Rows, in the order of the stream, and for each fact the first row that shows it."""

    rows: Chunk
    facts: dict[Fact, int]

    @classmethod
    def of(cls, chunk: Chunk, facts: Mapping[Fact, int]) -> LevelExamples:
        """Keep only the rows that the facts point to."""
        positions, places = np.unique(np.array(list(facts.values()), np.intp), return_inverse=True)
        return cls(chunk.excerpt(positions), dict(zip(facts, places.tolist())))

    def __add__(self, other: LevelExamples) -> LevelExamples:
        fresh = {fact: row for fact, row in other.facts.items() if fact not in self.facts}
        if not fresh:
            return self
        new = LevelExamples.of(other.rows, fresh)
        facts = self.facts | {fact: row + len(self.rows) for fact, row in new.facts.items()}
        for text, count in Counter(text for text, _ in facts).items():
            check_levels(text, count, "or more columns")
        return LevelExamples(joined([self.rows, new.rows]), facts)


def first_rows(text: str, factor: Factor, among: Array | None = None) -> dict[Fact, int]:
    """The first row of each level, of all rows or of those in a mask."""
    rows = np.arange(len(factor.codes)) if among is None else np.flatnonzero(among)
    first = np.full(len(factor.levels) + 1, len(factor.codes))
    np.minimum.at(first, factor.codes[rows], rows)
    found = np.flatnonzero(first[:-1] < len(factor.codes))
    check_levels(text, len(found), "or more columns")
    return {(text, factor.levels[code]): int(first[code]) for code in found}
