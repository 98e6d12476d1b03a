"""Run a function over blocks on a thread pool, and merge the results in a fixed order."""

from __future__ import annotations

import functools
import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from lmkit.arrays import quietly
from lmkit.errors import check_count
from lmkit.settings import options

Item = TypeVar("Item")
Summary = TypeVar("Summary")

# A task is a run of blocks, so that handing it to a thread costs little beside its work. The runs
# do not depend on the number of threads, and so neither does the rounding of the result.
_BLOCKS_PER_TASK = 2
_MOST_THREADS = 8


def merge(first: Any, second: Any) -> Any:
    """Merge two summaries: tuples part by part, and everything else by its own `+`."""
    if isinstance(first, tuple):
        parts = map(merge, first, second)
        return first._make(parts) if hasattr(first, "_make") else tuple(parts)
    return None if first is None else first + second


def fold(summarise: Callable[[Item], Summary], items: Sequence[Item]) -> Summary:
    """Summarise each of one or more items, and merge the summaries from first to last."""

    @quietly
    def run(task: Sequence[Item]) -> Summary:
        return functools.reduce(merge, map(summarise, task))

    if len(items) == 1:
        return run(items)
    starts = range(0, len(items), _BLOCKS_PER_TASK)
    tasks = [items[start : start + _BLOCKS_PER_TASK] for start in starts]
    with single_threaded_blas():
        return quietly(functools.reduce)(merge, _in_order(run, tasks))


def _in_order(run: Callable[[Item], Summary], tasks: Sequence[Item]) -> Iterator[Summary]:
    """Yield the tasks' results in order, with only a few in memory at a time."""
    threads = min(_thread_count(), len(tasks))
    if threads == 1:
        yield from map(run, tasks)
        return
    # A pool for each fold, which costs microseconds, survives fork() and nested folds.
    pool = ThreadPoolExecutor(threads, thread_name_prefix="lmkit")
    pending: deque[Future[Summary]] = deque()
    try:
        for task in tasks:
            pending.append(pool.submit(run, task))
            if len(pending) > 2 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def _thread_count() -> int:
    if options.threads is not None:
        check_count("lmkit.options.threads", options.threads, 1)
        return options.threads
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_THREADS)


class _BlasLimit:
    """Hold BLAS to one thread while any fold runs. Its setting is process-wide, hence the count."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.folds = 0
        self.limit: Any = None

    @functools.cached_property
    def controller(self) -> ThreadpoolController:
        return ThreadpoolController()

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self.lock:
            if not self.folds:
                self.limit = self.controller.limit(limits=1, user_api="blas")
            self.folds += 1
        try:
            yield
        finally:
            with self.lock:
                self.folds -= 1
                if not self.folds:
                    self.limit.restore_original_limits()


single_threaded_blas = _BlasLimit()
