"""Running a kernel as the plain Python that it is written in, while that is quicker than compiling it.

Compiling takes seconds for each kernel, and five banks take microseconds. Both ways do the same arithmetic in the same
order, so they give the same digits.
"""

import builtins
import os
import threading
import time
from collections.abc import Callable, Iterator
from functools import cache
from types import FunctionType

import numpy as np

from knockon.support.untyped import NumbaObject

MOST_NUMBERS = 100_000  # in a call's arguments, which are copied in case it must be undone
PATIENCE = 0.0 if os.environ.get("KNOCKON_COMPILE") == "always" else 0.5  # seconds for each kernel, over all its calls
_LONG_JOB = 3  # times that, over all kernels. Such a job will need most of them compiled, so they get a tenth as long

_plain: dict[int, Callable[..., object]] = {}  # by the id of what stands in its place in compiled code
_call = threading.local()


class _TooSlowError(Exception):
    pass


def stands_for(compiled: object, plain: Callable[..., object]) -> None:
    """Where a kernel names the first, plain Python is to call the second."""
    _plain[id(compiled)] = plain


class Kernel:
    """A function that is interpreted until it has used up its patience, unless an earlier run has compiled it."""

    spent_by_all = 0.0

    def __init__(self, function: Callable[..., object], compiled: NumbaObject, is_stored: Callable[[], bool]) -> None:
        self.function, self.compiled, self.is_stored, self.spent = function, compiled, is_stored, 0.0
        self.__module__, self.__name__ = function.__module__, function.__name__

    @property
    def _numba_type_(self) -> NumbaObject:
        """So that other kernels can call it."""
        return self.compiled._numba_type_

    def __call__(self, *arguments: object) -> object:
        if PATIENCE and not _is_due(self):
            arrays = list(_arrays_in(arguments))
            if sum(array.size for array in arrays) <= MOST_NUMBERS:
                before = [array.copy() for array in arrays]
                try:
                    return self._interpret(arguments)
                except (_TooSlowError, ArithmeticError, ValueError):  # the two differ on overflow and on NaN
                    _restore(arrays, before)
            self.spent = np.inf
        return self.compiled(*arguments)

    def _interpret(self, arguments: tuple[object, ...]) -> object:
        began = time.thread_time()
        _call.deadline, _call.loops = began + _patience() - self.spent, 0
        try:
            with np.errstate(all="ignore", invalid="raise"):
                found = _interpreted(self.function)(*arguments)
        finally:
            self.spent += (took := time.thread_time() - began)
            Kernel.spent_by_all += took
        return found.item() if isinstance(found, np.generic) else found


def _patience() -> float:
    return PATIENCE if Kernel.spent_by_all < _LONG_JOB * PATIENCE else PATIENCE / 10


def _is_due(kernel: Kernel) -> bool:
    return kernel.spent >= _patience() or kernel.is_stored()


def _arrays_in(arguments: tuple[object, ...]) -> Iterator[np.ndarray]:
    for argument in arguments:
        if isinstance(argument, np.ndarray):
            yield argument
        elif isinstance(argument, tuple):
            yield from _arrays_in(argument)


def _restore(arrays: list[np.ndarray], before: list[np.ndarray]) -> None:
    """Other threads may be reading those that the kernel has left alone."""
    for array, copy in zip(arrays, before, strict=True):
        if array.tobytes() != copy.tobytes():
            array[...] = copy


def _range(*ends: int) -> range:
    """Every loop in a kernel is a chance to give up."""
    _call.loops += 1
    if _call.loops % 256 == 0 and time.thread_time() > _call.deadline:
        raise _TooSlowError
    return range(*ends)


@cache
def _interpreted(function: Callable[..., object]) -> Callable[..., object]:
    """The same code, in which each name of a kernel means its plain version too."""
    if not isinstance(function, FunctionType):
        return function
    names: dict[str, object] = {"__builtins__": builtins, "range": _range}
    for name in function.__globals__.keys() & function.__code__.co_names:
        named = function.__globals__[name]
        names[name] = _interpreted(_plain[id(named)]) if id(named) in _plain else named
    return FunctionType(function.__code__, names)
