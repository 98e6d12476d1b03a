"""Find the groups of absorbed or random effects, on a table or by a pass over a stream."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from lmkit.arrays import Array
from lmkit.data.chunks import Chunk, joined
from lmkit.data.columns import Factor
from lmkit.data.labels import collated
from lmkit.design.frame import Frame, Weighting
from lmkit.design.groups import Grouping, factors_of
from lmkit.formula.parsing.syntax import Node
from lmkit.streaming.stream import Stream


@dataclass(eq=False)
class _Seen:
    """The levels of each variable of a term with their labels, and their combinations."""

    labels: list[dict[str, Any]]
    cells: set[tuple[str, ...]]

    @classmethod
    def of(cls, frame: Frame, nodes: tuple[Node, ...]) -> _Seen:
        kept = frame.screening.kept
        factors = factors_of(frame.variables, nodes, kept)
        codes = [factor.codes if kept is None else factor.codes[kept] for factor in factors]
        labels = [
            {factor.levels[at]: factor.labels[at] for at in pd.unique(each).tolist()}
            for factor, each in zip(factors, codes)
        ]
        if len(nodes) == 1:
            return cls(labels, set())
        distinct = pd.DataFrame(dict(enumerate(codes))).drop_duplicates().to_numpy().T
        names = (np.array(f.levels, dtype=object)[at] for f, at in zip(factors, distinct))
        return cls(labels, set(zip(*names)))

    def __add__(self, other: _Seen) -> _Seen:
        """In place, where a copy for each chunk would be quadratic. Merging twice does no harm."""
        for ours, theirs in zip(self.labels, other.labels):
            ours.update(theirs)
        self.cells |= other.cells
        return self

    def grouping(self, nodes: tuple[Node, ...]) -> Grouping:
        levels = tuple(_in_order(node.text, labels) for node, labels in zip(nodes, self.labels))
        grid = Grouping(nodes, levels, np.arange(len(levels[0])))
        if len(nodes) == 1:
            return grid
        columns = (pd.factorize(np.array(each, dtype=object)) for each in zip(*self.cells))
        places = grid.places([Factor(codes, tuple(names), ()) for codes, names in columns])
        return replace(grid, cells=np.sort(places))


def _in_order(name: str, labels: dict[str, Any]) -> tuple[str, ...]:
    texts = sum(isinstance(label, str) for label in labels.values())
    if not texts:
        return tuple(sorted(labels, key=labels.__getitem__))
    if texts < len(labels):  # joining refuses a level that is text here and a number there
        column = Factor(np.arange(len(labels)), tuple(labels), tuple(labels.values()), text=True)
        joined([Chunk({name: column}, pd.RangeIndex(len(labels)))])
    return tuple(collated(labels))


def groupings_of(frame: Frame, terms: Sequence[tuple[Node, ...]]) -> tuple[Grouping, ...]:
    """The groups that occur in the rows, for each crossing of variables."""
    if isinstance(frame, Stream):
        seen = frame.fold_frames(lambda part: tuple(_Seen.of(part, nodes) for nodes in terms))
        return tuple(each.grouping(nodes) for each, nodes in zip(seen, terms))
    return tuple(Grouping.of(nodes, frame.variables, frame.screening.kept) for nodes in terms)


def within_groups(frame: Frame, chosen: Array) -> Frame:
    """Only the rows whose groups are all in a mask."""
    groups, frame = frame.groups, replace(frame, groups=frame.groups.only(chosen))
    if not isinstance(frame, Stream):
        kept = frame.screening.kept
        kept = np.ones(len(frame.variables.table), bool) if kept is None else kept.copy()
        for term, span in zip(groups.terms, groups.spans):
            lookup = np.append(np.where(chosen[span], np.cumsum(chosen[span]) - 1, -1), -1)
            kept &= frame.variables.store(term.node, lookup[frame.variables.stored(term.node)]) >= 0
        return replace(frame, screening=replace(frame.screening, kept=kept, used=int(kept.sum())))
    used, weights = frame.fold(
        lambda block: (block.count, Weighting.of(block.weights, block.count))
    )
    return replace(frame, screening=replace(frame.screening, used=used), weights=weights)
