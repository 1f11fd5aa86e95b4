"""The signals that ask a run to stop, and the moments at which they must wait."""

import signal
import sys
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

_STOPS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
_SECONDS_TO_RETRY = 0.05


def stop_as_on_ctrl_c() -> None:
    """A batch system's stop and a closed terminal clean up as Ctrl-C does, and a second signal cannot cut that short.

    A signal that is ignored, as under nohup, stays so.
    """
    heard = [number for number in _STOPS if signal.getsignal(number) != signal.SIG_IGN]
    show_discarded = sys.unraisablehook

    def stop(_: int, frame: FrameType | None) -> None:
        if any(each.f_code is on_discarded.__code__ for each, _ in traceback.walk_stack(frame)):
            stop_soon()  # an exception in that hook would be lost for good
            return
        for number in heard:
            signal.signal(number, signal.SIG_IGN)
        raise KeyboardInterrupt

    def listen() -> None:
        for number in heard:
            signal.signal(number, stop)

    def stop_soon() -> None:
        threading.Timer(_SECONDS_TO_RETRY, signal.raise_signal, heard[:1]).start()

    def on_discarded(discarded: "sys.UnraisableHookArgs") -> None:
        """Python discards an exception in a finaliser, or in a callback from C such as Numba's compiler makes."""
        if discarded.exc_type is KeyboardInterrupt:
            listen()
            stop_soon()
        else:
            show_discarded(discarded)

    listen()
    sys.unraisablehook = on_discarded


@contextmanager
def uninterrupted() -> Iterator[None]:
    """For a few quick steps that belong together. A signal takes effect when they are done."""
    if threading.current_thread() is not threading.main_thread():  # the only one that hears signals
        yield
        return
    arrived: list[int] = []
    handlers = {number: handler for number in _STOPS if (handler := signal.getsignal(number)) is not None}
    for number in handlers:
        signal.signal(number, lambda number, _: arrived.append(number))
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if arrived:
            signal.raise_signal(arrived[0])
