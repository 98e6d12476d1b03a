"""A Dask DataFrame as a source: the fold runs as a tree reduction where the partitions are."""

from __future__ import annotations

import functools
import pickle
import sys
import uuid
from collections.abc import Callable, Sequence
from typing import Any

from lmkit.arrays import ignore_float_errors
from lmkit.data.fold import Summary, merge
from lmkit.data.provenance import Provenance
from lmkit.data.sources import Source, Tables, left_behind, travelling
from lmkit.data.table import Table

_BRANCHES = 8


def is_dask(data: Any) -> bool:
    """Whether this is a Dask DataFrame. It cannot be one unless Dask has been imported."""
    module = sys.modules.get("dask.dataframe")
    return module is not None and isinstance(data, module.DataFrame)


class DaskSource(Source):
    """The partitions of a Dask DataFrame, on whichever scheduler the user has set."""

    def __init__(self, frame: Any) -> None:
        self._frame = frame.copy()
        self._keys = dict(zip(Table(frame._meta).all_names, frame.columns))

    def __reduce__(self) -> tuple[Any, ...]:
        # The function of a fold may refer to its source, whose rows must not travel with it.
        return left_behind, (self._names,)

    @property
    def _names(self) -> tuple[str, ...]:
        return tuple(self._keys)

    @property
    def _provenance(self) -> Provenance:
        return Provenance(unnamed=tuple(Table(self._frame._meta).unnamed))

    def _tables(self, columns: Sequence[str]) -> Tables:
        for partition in self._selected(columns).partitions:
            yield Table(partition.compute())

    def _start(self, columns: Sequence[str], most_rows: int) -> Tables:
        for partition in self._selected(columns).partitions:
            yield Table(partition.map_partitions(_first_rows, most_rows).compute())

    def _fold(self, summarise: Callable[[Table], Summary], columns: Sequence[str]) -> Summary:
        from dask.delayed import delayed

        # As bytes, the function is neither searched for collections nor hashed by Dask.
        function = delayed(_packed(summarise), name=f"lmkit-{uuid.uuid4().hex}")
        tasks = [delayed(_summary)(function, part) for part in self._selected(columns).to_delayed()]
        while len(tasks) > 1:
            starts = range(0, len(tasks), _BRANCHES)
            tasks = [delayed(_merged)(*tasks[start : start + _BRANCHES]) for start in starts]
        return tasks[0].compute()

    def _selected(self, columns: Sequence[str]) -> Any:
        return self._frame[[self._keys[name] for name in columns]]


def _packed(function: Callable[..., Any]) -> bytes:
    import cloudpickle

    token = travelling.set(True)
    try:
        return cloudpickle.dumps(function)
    finally:
        travelling.reset(token)


def _first_rows(partition: Any, count: int) -> Any:
    """The first rows, and the first that has a value in each column."""
    firsts = partition.notna().to_numpy().argmax(axis=0) if len(partition) else []
    return partition.iloc[sorted({*range(min(count, len(partition))), *firsts})]


@ignore_float_errors
def _summary(function: bytes, partition: Any) -> Any:
    return pickle.loads(function)(Table(partition))


@ignore_float_errors
def _merged(*summaries: Any) -> Any:
    return functools.reduce(merge, summaries)
