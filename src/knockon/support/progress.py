"""Progress on standard error, for those who ask for it."""

import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, TypeVar

from knockon.support.forecast import Forecast, Pace, clock

if TYPE_CHECKING:
    from rich import progress

_Item = TypeVar("_Item")

_QUIET_SECONDS = 0.5
_LOG_SECONDS = 30


class Progress:
    def __init__(self, shown: bool) -> None:
        self._shown = shown
        self.forecast = Forecast(shown)
        self._bars: progress.Progress | None = None

    def paced(self, results: Iterable[_Item], total: int, at_once: int, then: float) -> Iterator[_Item]:
        """Of so many tasks side by side, all are taken to end with the first."""
        pace = Pace(self.forecast, -(-total // at_once), then)
        for done, result in enumerate(results):
            if done % at_once == 0:
                pace.advance(1)
            yield result

    def track(self, items: Iterable[_Item], total: int, label: str) -> Iterator[_Item]:
        """A bar once the loop proves long. A log file gets a line now and then instead."""
        if not self._shown:
            yield from items
            return
        since, task = time.monotonic(), None
        try:
            for done, item in enumerate(items, 1):
                waited = time.monotonic() - since
                if task is not None and self._bars is not None:
                    self._bars.update(task, completed=done)
                elif done < total and waited > _QUIET_SECONDS and self._interactive():
                    task = self._add_bar(label, done, total)
                elif done < total and waited > _LOG_SECONDS:
                    print(f"{label}: {done / total:.0%}", file=sys.stderr)
                    since = time.monotonic()
                yield item
        finally:
            if task is not None and self._bars is not None:
                self._bars.remove_task(task)

    @contextmanager
    def running(self) -> Iterator[None]:
        """Say so if kernels have to be compiled, and clear the bars at the end."""
        if not self._shown:
            yield
            return
        from numba.core import event

        forecast = self.forecast

        class FirstCompilation(event.Listener):  # type: ignore[misc]
            told = False

            def on_start(self, _: object) -> None:
                if not self.told:
                    self.told = True
                    print("Compiling the numerical kernels. This takes a moment.", file=sys.stderr)

            def on_end(self, _: object) -> None:
                forecast.compiled_at = clock()

        try:
            with event.install_listener("numba:compile", FirstCompilation()):
                yield
        finally:
            if self._bars is not None:
                self._bars.stop()
                self._bars = None

    @staticmethod
    def _interactive() -> bool:
        return sys.stderr.isatty() or "ipykernel" in sys.modules

    def _add_bar(self, label: str, done: int, total: int) -> "progress.TaskID":
        if self._bars is None:
            from rich import console, progress

            self._bars = progress.Progress(console=console.Console(stderr=True), transient=True)
            self._bars.start()
        return self._bars.add_task(label, total=total, completed=done)
