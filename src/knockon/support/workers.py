"""The one way in which work is spread: over threads here, or over a Dask cluster."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from copy import copy
from functools import partial
from typing import TypeVar

from knockon.support.background import aside, wait_for
from knockon.support.cluster import Cluster
from knockon.support.forecast import Pace
from knockon.support.memory import available_memory, fits_in_memory
from knockon.support.options import RunOptions
from knockon.support.progress import Progress

_Shared = TypeVar("_Shared")
_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


def spans(count: int, most: int) -> list[slice]:
    """Cut range(count) into blocks. They depend on the job alone, so results cannot depend on the workers."""
    return [slice(first, min(first + most, count)) for first in range(0, count, most)]


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def most_threads() -> int:
    """Each takes memory, and far more than there are cores gain nothing."""
    return max(256, 2 * usable_cores())


class Workers:
    def __init__(self, threads: int = 1, cluster: Cluster | None = None, progress: Progress | None = None) -> None:
        self.threads, self.cluster = min(threads, most_threads()), cluster
        self.notes: list[str] = []  # for the result
        if threads > self.threads:
            self.notes.append(f"--threads {threads} is capped at {self.threads}. More would only take memory.")
        self._progress = progress or Progress(shown=False)
        self._cancelled = threading.Event()

    def __reduce__(self) -> tuple[type["Workers"], tuple[()]]:
        return Workers, ()  # on a cluster's worker, a task has one thread and no screen

    def one_thread(self) -> "Workers":
        """For use inside a task. It stops when this does."""
        inner = Workers()
        inner._cancelled = self._cancelled
        return inner

    def within_memory(self, each: float) -> "Workers":
        """With no more threads than there is memory for, if each task takes this many bytes."""
        if self.threads == 1 or fits_in_memory(self.threads * each):
            return self
        fewer = copy(self)
        fewer.threads = max(1, int(available_memory() // each))
        return fewer

    def cancel(self) -> None:
        self._cancelled.set()

    def stop_if_cancelled(self) -> None:
        if self._cancelled.is_set():
            raise CancelledError

    def until_cancelled(self, items: Iterable[_Item]) -> Iterator[_Item]:
        for item in items:
            self.stop_if_cancelled()
            yield item

    def meanwhile(self, function: Callable[[], _Result]) -> Callable[[], _Result]:
        """Start this on a spare thread, if there is one. Call what is returned for its result."""
        return partial(wait_for, aside(function)) if self.threads > 1 else function

    def advise(self, remedy: str) -> None:
        """What would shorten the job, if it proves long."""
        if remedy not in (remedies := self._progress.forecast.remedies):
            remedies.insert(0, remedy)

    def pace(self, total: float) -> Pace:
        """For long work that is not a loop of short tasks."""
        return Pace(self._progress.forecast, total)

    def track(self, items: Sequence[_Item], label: str, efforts: Sequence[float] | None = None) -> Iterator[_Item]:
        """For an outer loop whose steps spread their own work. `efforts` are their lengths, if unequal."""
        return self._progress.track(self._progress.forecast.over(items, efforts or [1] * len(items)), len(items), label)

    def map(
        self,
        function: Callable[[_Shared, _Item], _Result],
        shared: _Shared,
        items: Sequence[_Item],
        label: str,
        then: float = 0.0,
    ) -> Iterator[_Result]:
        """`function(shared, item)` for each item, in order. `shared` goes to each of a cluster's workers once.

        `then` is as for a `Pace`.
        """
        if self.cluster is not None and len(items) > 1:
            results = self.cluster.map(function, shared, items)
            return self._shown(results, len(items), max(self.cluster.threads, 1), label, then)
        return self._shown(self._on_threads(partial(function, shared), items), len(items), self.threads, label, then)

    def map_here(
        self, function: Callable[[_Item], _Result], items: Iterable[_Item], label: str | None = None
    ) -> Iterator[_Result]:
        """The same on this machine's threads only, for work whose results are too large to send."""
        items = list(items)
        results = self._on_threads(function, items)
        return results if label is None else self._shown(results, len(items), self.threads, label, 0.0)

    def _shown(
        self, results: Iterator[_Result], total: int, at_once: int, label: str, then: float
    ) -> Iterator[_Result]:
        return self._progress.track(self._progress.paced(results, total, at_once, then), total, label)

    def _on_threads(self, function: Callable[[_Item], _Result], items: Sequence[_Item]) -> Iterator[_Result]:
        if (self.threads == 1 or len(items) == 1) and threading.current_thread() is not threading.main_thread():
            yield from map(function, self.until_cancelled(items))
            return
        # The main thread only waits, even for a single task, so that it hears Ctrl-C while a kernel runs.
        pool = ThreadPoolExecutor(self.threads, "knockon")
        pending: deque[Future[_Result]] = deque()
        try:
            for item in items:
                pending.append(pool.submit(function, item))
                if len(pending) > 16 * self.threads:
                    yield wait_for(pending.popleft())
            while pending:
                yield wait_for(pending.popleft())
        finally:
            pool.shutdown(wait=False, cancel_futures=True)


@contextmanager
def spread(options: RunOptions) -> Iterator[Workers]:
    """The workers that the options ask for. They stop when the block is left."""
    threads = usable_cores() if (given := options.get("threads")) is None else given
    progress = Progress(options.get("progress", False))
    with ExitStack() as stack:
        cluster = None
        if (scheduler := options.get("scheduler")) is not None:
            cluster = Cluster(scheduler)
            stack.callback(cluster.close)
        stack.enter_context(progress.running())
        workers = Workers(threads, cluster, progress)
        stack.callback(workers.cancel)
        yield workers
