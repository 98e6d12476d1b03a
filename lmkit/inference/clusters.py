"""Read the user's clusters, and give each row the key of its own."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from lmkit.arrays import Array
from lmkit.core.parts import Parts
from lmkit.data.table import Table
from lmkit.design.blocks import Block
from lmkit.design.frame import Frame
from lmkit.design.variables import Given
from lmkit.errors import DataError, suggestion
from lmkit.formula.parsing.syntax import Name
from lmkit.formula.values import factor_column
from lmkit.inference.cluster_formula import named_ways
from lmkit.streaming.stream import Stream

# Gives each row of a block the key of its cluster, as an unsigned 64-bit integer.
Way = Callable[[Block], Array]


def crossed(ways: Sequence[Way], block: Block) -> Array:
    """A key for each combination of clusters, which is zero if any of them is missing."""
    keys = ways[0](block)
    for way in ways[1:]:
        # Hashing keeps combinations of combinations apart, where a weighted sum would not.
        later = way(block)
        keys = np.where((keys == 0) | (later == 0), 0, pd.util.hash_array(keys) + later)
    return keys


@dataclass(frozen=True, eq=False)
class ClusterSums:
    """The distinct keys of some rows, in rising order, and the sum of each one's rows.

    Attributes:
        present: Where the keys are small codes, every code from zero has its place, so that sums
            merge without a search. This then says which of them occur.
    """

    keys: Array
    sums: Array
    present: Array | None = None

    @classmethod
    def of(cls, keys: Array, rows: Array) -> ClusterSums:
        """Add up the rows that share a key."""
        if len(keys) and keys.max() <= 4 * len(keys):
            present = np.bincount(codes := keys.view(np.intp) if keys.itemsize == 8 else keys) > 0
            sums = np.reshape([np.bincount(codes, x) for x in rows.T], (-1, len(present)))
            return cls(np.arange(len(present), dtype=keys.dtype), sums.T, present)
        distinct, places = np.unique(keys, return_inverse=True)
        entries = np.ones(len(keys)), (places, np.arange(len(keys)))
        return cls(distinct, sparse.csr_array(entries, (len(distinct), len(keys))) @ rows)

    def occurring(self) -> ClusterSums:
        """Without the codes that no row has."""
        present = self.present
        return self if present is None else ClusterSums(self.keys[present], self.sums[present])

    def __add__(self, other: ClusterSums) -> ClusterSums:
        short, long = sorted((self, other), key=lambda each: len(each.keys))
        if short.present is None or long.present is None:
            one, two = self.occurring(), other.occurring()
            return self.of(np.append(one.keys, two.keys), np.vstack([one.sums, two.sums]))
        sums, present = long.sums.copy(order="K"), long.present.copy()
        sums[: len(short.keys)] += short.sums
        present[: len(short.keys)] |= short.present
        return ClusterSums(long.keys, sums, present)


def clusters_of(
    frame: Frame, cluster: Any, prior: Callable[[Block], Array], hashed: bool = False
) -> tuple[Frame, list[tuple[Way, str, int]]]:
    """Rows that know their clusters; and for each way of clustering, its keys, name and count.

    `hashed` keys are slower, but put the clusters in the same order in memory as on a stream.
    """
    found: list[tuple[Way, str, int]] = []
    frame.require_rows()
    for factors in _ways(cluster, frame):
        name = f"'{':'.join(factors)}'" if isinstance(factors[0], str) else "the given labels"
        if not hashed and (absorbed := _Absorbed.among(frame, factors)):
            found.append((absorbed, name, frame.groups.sizes[absorbed.at]))
            continue
        members = []
        for each in factors:
            if isinstance(frame, Stream):
                frame, way = _in_stream(frame, each)
            else:
                way = partial(_at_positions, _keys(frame, each, hashed))
            members.append(way)
        way = partial(crossed, members)
        found.append((way, name, _count(frame, way, name, prior)))
    return frame, found


def nested_in(
    frame: Frame, ways: Sequence[Way], counts: Sequence[int], prior: Callable[[Block], Array]
) -> set[int]:
    """The absorbed terms of which each group lies within one cluster, in some way of clustering."""
    groups = frame.groups
    known = {way.at for way in ways if isinstance(way, _Absorbed)}
    pairs = [
        (at, way)
        for at, size in enumerate(groups.sizes)
        for way, count in zip(ways, counts)
        if size >= count and at not in known
    ]

    def summarise(block: Block) -> tuple[_Homes, ...]:
        codes, counted = block.codes, prior(block) > 0
        return tuple(
            _Homes.of(codes[at][counted], way(block)[counted], groups.sizes[at])
            for at, way in pairs
        )

    homes = frame.fold(summarise) if pairs else ()
    return known | {at for (at, _), each in zip(pairs, homes) if each.single}


def absorbed_df(parts: Parts, nested: Collection[int]) -> int:
    """What any absorbed effects cost. As in fixest, those that clusters hold cost only slopes."""
    if not (parts.state.absorbed and nested):
        return parts.state.rank - parts.state.factor.rank
    groups = parts.frame.groups
    others = [at for at in range(len(groups.terms)) if at not in nested]
    slopes = sum(groups.sizes[len(groups.terms) :])
    return max(parts.within.system.components.rank(others), 1) + slopes


@dataclass(frozen=True, eq=False)
class _Homes:
    """A cluster of each group, or zero for none; and whether no group has another."""

    keys: Array
    single: bool

    @classmethod
    def of(cls, codes: Array, keys: Array, size: int) -> _Homes:
        homes = np.zeros(size, np.uint64)
        homes[codes] = keys
        return cls(homes, bool((homes[codes] == keys).all()))

    def __add__(self, other: _Homes) -> _Homes:
        agree = (self.keys == other.keys) | (self.keys == 0) | (other.keys == 0)
        return _Homes(
            np.maximum(self.keys, other.keys), self.single and other.single and bool(agree.all())
        )


@dataclass(frozen=True)
class _Absorbed:
    """Clusters that are also an absorbed term's groups, and so are coded and counted already."""

    at: int

    @classmethod
    def among(cls, frame: Frame, factors: Sequence[Any]) -> _Absorbed | None:
        names = {Name(each) if isinstance(each, str) else None for each in factors}
        same = (at for at, term in enumerate(frame.groups.terms) if {*term.nodes} == names)
        return next((cls(at) for at in same if frame.groups.sizes[at] > 1), None)

    def __call__(self, block: Block) -> Array:
        return np.add(block.codes[self.at], 1, dtype=np.int64).view(np.uint64)


def _ways(cluster: Any, frame: Frame) -> list[tuple[Any, ...]]:
    """What each way crosses."""
    table = frame.variables.table
    columns: Any = frame.passes.source._names if isinstance(frame, Stream) else table
    return [*named_ways(cluster, columns, (len(table), frame.count))] or [(cluster,)]


def _keys(frame: Frame, cluster: Any, hashed: bool = False) -> Array:
    """A key for each row of the table, which is zero where the cluster is missing."""
    variables, kept = frame.variables.unlearnt(), frame.screening.kept
    if isinstance(cluster, str) and cluster in variables.table:
        values = variables.add(Name(cluster))
    else:
        if kept is not None and not isinstance(cluster, str):
            cluster = _over_all_rows(cluster, frame, kept)
        node = variables.add_argument("cluster", cluster)
        assert node is not None
        values = variables.value(node, slice(None))
    if (
        not hashed
        and isinstance(values, np.ndarray)
        and values.dtype.kind == "i"
        and int(values.max()) - int(values.min()) < 2**62
    ):
        return np.subtract(values, int(values.min()), dtype=np.int64).view(np.uint64) + np.uint64(1)
    factor = factor_column(values)
    if not hashed:
        return np.add(factor.codes, 1, dtype=np.int64).view(np.uint64)
    # A hash of the label means the same in every chunk of a stream.
    hashes = pd.util.hash_array(np.array(factor.levels, dtype=object), categorize=False)
    return np.append(hashes, np.uint64(0))[factor.codes]


def _at_positions(keys: Array, block: Block) -> Array:
    return keys[block.selector]


def _in_stream(stream: Stream, column: Any) -> tuple[Frame, Way]:
    names = stream.passes.source._names
    if not (isinstance(column, str) and column in names):
        hint = suggestion(column, names) if isinstance(column, str) else ""
        raise DataError(
            f"On a stream, cluster must be the name of a column, or several joined by + or :.{hint}"
        )
    node = Given(f"cluster {column}")

    def prepare(frame: Frame) -> Frame:
        frame.variables.store(node, _keys(frame, column, hashed=True))
        return frame

    return stream.prepared(prepare, (column,)), lambda block: block.read(node)


def _count(frame: Frame, way: Way, name: str, prior: Callable[[Block], Array]) -> int:
    def summarise(block: Block) -> ClusterSums:
        keys, counted = way(block), prior(block) > 0
        if (absent := counted & (keys == 0)).any():
            raise DataError(
                f"The cluster, {name}, is missing in row {block.label(absent.argmax())}, which the "
                "fit used. Fill it, or leave such rows out with ⟦subset⟧."
            )
        return ClusterSums.of(keys[counted], np.zeros((np.count_nonzero(counted), 0)))

    count = len(frame.fold(summarise).occurring().keys)
    if count < 2:
        raise DataError(f"There is only one cluster in {name}. Choose a column that varies.")
    return count


def _over_all_rows(cluster: Any, frame: Frame, kept: Array) -> Any:
    """Labels may be given for the fitted rows alone."""
    if not hasattr(cluster, "__len__") or len(cluster) != frame.count:
        return cluster
    labels = factor_column(Table(pd.DataFrame(index=frame.index)).align(cluster, "cluster"))
    codes = np.full(len(kept), -1)
    codes[kept] = labels.codes
    return pd.Categorical.from_codes(codes, pd.Index(labels.levels))
