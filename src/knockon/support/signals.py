"""The signals that ask a run to stop, and the moments at which they must wait."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_STOPS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]


def stop_as_on_ctrl_c() -> None:
    """A batch system's stop and a closed terminal clean up as Ctrl-C does, and a second signal cannot cut that short.

    A signal that is ignored, as under nohup, stays so.
    """

    def stop(*_: object) -> None:
        for number in _STOPS:
            signal.signal(number, signal.SIG_IGN)
        raise KeyboardInterrupt

    for number in _STOPS:
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, stop)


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
