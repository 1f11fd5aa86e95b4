"""Doing something on another thread, and waiting for it in a way that Ctrl-C can break."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar, TypeVarTuple

_Arguments = TypeVarTuple("_Arguments")
_Result = TypeVar("_Result")


def aside(function: Callable[[*_Arguments], _Result], *arguments: *_Arguments) -> Future[_Result]:
    pool = ThreadPoolExecutor(1)
    outcome = pool.submit(function, *arguments)
    pool.shutdown(wait=False)
    return outcome


def wait_for(future: Future[_Result]) -> _Result:
    while True:
        try:
            return future.result(timeout=0.2)  # on Windows, a wait with no timeout is deaf to Ctrl-C
        except TimeoutError:
            if future.done():
                return future.result()
