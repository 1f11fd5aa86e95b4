"""Saying early that a job will be long, from the pace of its first steps."""

import sys
import time
from collections.abc import Iterator, Sequence
from typing import TypeVar

from knockon.support.wording import counted

_Item = TypeVar("_Item")

LONG_SECONDS = 60
_SECONDS_TO_JUDGE = 2
clock = time.monotonic


class Forecast:
    """For one job. It speaks once, and again only if its estimate doubles."""

    def __init__(self, shown: bool) -> None:
        self.remedies: list[str] = []  # each completes "To shorten it, ..."
        self.shown, self.began = shown, clock()
        self.compiled_at = self.began
        self._told = LONG_SECONDS / 2
        self._outer: tuple[float, float] | None = None  # when its step began, and the steps after it over that one

    def over(self, items: Sequence[_Item], efforts: Sequence[float]) -> Iterator[_Item]:
        """An outer loop, such as that over dates, whose steps may have a pace of their own."""
        pace, left = Pace(self, sum(efforts)), sum(efforts)
        for item, effort in zip(items, efforts, strict=True):
            left -= effort
            self._outer = (clock(), left / effort) if effort else None
            yield item
            self._outer = None
            pace.advance(effort)

    def expect(self, seconds: float) -> None:
        """The loop at hand has so long still to run."""
        if self._outer is not None:
            since, steps = self._outer
            seconds += (clock() - max(since, self.compiled_at) + seconds) * steps
        whole = clock() - self.began + seconds
        if self.shown and whole > 2 * self._told and seconds > LONG_SECONDS / 2:
            self._told = whole
            remedies = ", or ".join(self.remedies or ["spread it over more machines with --scheduler"])
            print(f"This will take about {_duration(seconds)} more. To shorten it, {remedies}.", file=sys.stderr)


class Pace:
    """Work of a known size. `then` is the work that follows it, as a multiple of this."""

    def __init__(self, forecast: Forecast, total: float, then: float = 0.0) -> None:
        self._forecast, self._left = forecast, total * (1 + then)
        self._since, self._done = clock(), 0.0

    def __reduce__(self) -> tuple[type["Pace"], tuple[Forecast, float]]:
        return Pace, (Forecast(shown=False), 0.0)  # a cluster's worker has no screen

    def advance(self, work: float) -> None:
        self._left -= work
        if self._forecast.compiled_at > self._since:  # the time so far says nothing of the rest
            self._since, self._done = clock(), 0.0
            return
        self._done += work
        if (waited := clock() - self._since) >= _SECONDS_TO_JUDGE and self._done > 0:
            self._forecast.expect(waited * max(self._left, 0.0) / self._done)


def _duration(seconds: float) -> str:
    for name, length in (("day", 86_400), ("hour", 3600)):
        if seconds >= 1.5 * length:
            return counted(round(seconds / length), name)
    minutes = max(seconds / 60, 1)
    return counted(round(minutes) if minutes < 15 else 5 * round(minutes / 5), "minute")
