"""Stopping queries. One runs on a server or in a library's own threads, so it outlives the code that waits for it."""

import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from typing import TypeVar
from weakref import WeakSet

from knockon.support.background import aside, wait_for
from knockon.support.notices import LOG

_Result = TypeVar("_Result")

_SECONDS_TO_STOP, _SECONDS_BETWEEN_TRIES = 5.0, 0.2
_all: "WeakSet[Canceller]" = WeakSet()


class Canceller:
    """For the queries of one load. Threads may share it."""

    def __init__(self) -> None:
        self._running: dict[Callable[[], object], str] = {}  # how to cancel each query, and its entry
        self._changed, self._is_stopped = threading.Condition(), False
        _all.add(self)

    def run(self, work: Callable[[], _Result]) -> _Result:
        """Away from the main thread, which would not hear Ctrl-C while it is inside a driver."""
        if threading.current_thread() is not threading.main_thread():
            return work()
        with self.stopping_at(KeyboardInterrupt):
            return wait_for(aside(work))

    @contextmanager
    def running(self, entry: str, cancel: Callable[[], object]) -> Iterator[None]:
        """`cancel` is called from another thread, and never once this block has ended."""
        with self._changed:
            self.check()
            self._running[cancel] = entry
        try:
            yield
        finally:
            with self._changed:
                del self._running[cancel]
                self._changed.notify_all()

    def check(self) -> None:
        if self._is_stopped:
            raise CancelledError

    @contextmanager
    def stopping_at(self, kind: type[BaseException]) -> Iterator[None]:
        try:
            yield
        except kind:
            self.stop()
            raise

    def stop(self) -> None:
        """Cancel the queries that are running, and let no more start."""
        was_stopped, self._is_stopped = self._is_stopped, True
        if was_stopped or not self._running:
            return
        # On a thread of its own, since a server that has gone silent would hold up the request.
        asking = threading.Thread(target=self._insist, daemon=True)
        asking.start()
        asking.join(_SECONDS_TO_STOP)
        for entry in list(self._running.values()):
            LOG.warning("%s: the query could not be cancelled. If it is on a server, have it ended there.", entry)

    def _insist(self) -> None:
        """A request that arrives between two statements is lost, so it is repeated."""
        deadline = time.monotonic() + _SECONDS_TO_STOP
        with self._changed:
            while self._running and time.monotonic() < deadline:
                for cancel in self._running:
                    with suppress(Exception):  # the driver's error would name the host
                        cancel()
                self._changed.wait(_SECONDS_BETWEEN_TRIES)


def cancel_all_queries() -> None:
    """Before the process ends. A server goes on with a query whose client has gone."""
    for canceller in list(_all):
        canceller.stop()
