"""Run a function over blocks on several threads, and merge the results in a fixed order."""

from __future__ import annotations

import functools
import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent import futures
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from lmkit.arrays import ignore_float_errors
from lmkit.errors import check_count
from lmkit.settings import options

Item = TypeVar("Item")
Summary = TypeVar("Summary")

_MOST_THREADS = 8


def merge(first: Any, second: Any) -> Any:
    """Merge two summaries: tuples part by part, and everything else by its own `+`."""
    if isinstance(first, tuple):
        parts = map(merge, first, second)
        return first._make(parts) if hasattr(first, "_make") else tuple(parts)
    return None if first is None else first + second


def fold(summarise: Callable[[Item], Summary], items: Sequence[Item]) -> Summary:
    """Summarise each of one or more items, and merge the summaries from first to last.

    So the rounding of the result does not depend on the number of threads.
    """
    if len(items) == 1:
        return ignore_float_errors(summarise)(items[0])
    threads = min(_thread_count(), len(items))
    shared = _SharedFold(summarise, items, ahead=2 * threads)
    helpers: list[threading.Thread] = []
    # The caller works too. If it only waited, it would take the GIL from the others at each item.
    with single_threaded_blas():
        try:
            with suppress(RuntimeError):  # Python starts no thread once the main one has ended
                for _ in range(threads - 1):
                    (helper := threading.Thread(target=shared.work, name="lmkit")).start()
                    helpers.append(helper)
            shared.work()
        finally:
            shared.stop()
            for helper in helpers:
                helper.join()
    if shared.errors:
        raise shared.errors.pop(min(shared.errors))
    return shared.total


class _SharedFold:
    """Threads take the items in turn, and whoever holds the next summary in order merges it."""

    def __init__(self, summarise: Callable[[Any], Any], items: Sequence[Any], ahead: int) -> None:
        self.summarise, self.items, self.ahead = summarise, items, ahead
        self.change = threading.Condition()
        self.taken, self.merged, self.end = 0, 0, len(items)
        self.unmerged: dict[int, Any] = {}
        self.errors: dict[int, BaseException] = {}
        self.total: Any = None

    @ignore_float_errors
    def work(self) -> None:
        while True:
            with self.change:
                while self.merged + self.ahead <= self.taken < self.end:
                    self.change.wait()
                if (at := self.taken) >= self.end:
                    return
                self.taken += 1
            try:
                self.add(at, self.summarise(self.items[at]))
            except BaseException as error:  # earlier items still finish, and may fail first
                self.errors[at] = error
                self.stop()

    def add(self, at: int, summary: Any) -> None:
        with self.change:
            self.unmerged[at] = summary
            while self.merged in self.unmerged:
                part = self.unmerged.pop(self.merged)
                self.total = merge(self.total, part) if self.merged else part
                self.merged += 1
            self.change.notify_all()

    def stop(self) -> None:
        with self.change:
            self.end = 0
            self.change.notify_all()


def in_order(
    run: Callable[[Item], Summary], tasks: Iterable[Item], threads: int, ahead: int
) -> Generator[Summary, None, None]:
    """Yield the tasks' results in order, with at most `ahead` more of them in memory."""
    # Python's pools take no work once the main thread has ended, though other threads go on.
    if threads == 1 or not threading.main_thread().is_alive():
        yield from map(run, tasks)
        return
    # A pool for each pass, which costs microseconds, survives fork() and nested folds.
    pool = futures.ThreadPoolExecutor(threads, thread_name_prefix="lmkit")
    pending: deque[Callable[[], Summary]] = deque()
    try:
        for task in tasks:
            try:
                pending.append(pool.submit(run, task).result)
            except RuntimeError:  # the main thread has ended meanwhile
                pending.append(functools.partial(run, task))
            if len(pending) > ahead:
                yield pending.popleft()()
        while pending:
            yield pending.popleft()()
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


def between_folds(rows: int, width: int) -> AbstractContextManager[None]:
    """Keep BLAS to one thread for the whole of a fit that is long but not wide.

    Its threads would gain little on the small matrices between folds, and they spin for a while
    after each call, on the cores that the next fold needs.
    """
    return single_threaded_blas() if rows > 20_000 and width <= 1_000 else nullcontext()
