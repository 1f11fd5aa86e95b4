"""Telling the user about the machine, such as a cache that cannot be used. None of it belongs in a result."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

LOG = logging.getLogger("knockon")
_told: set[str] = set()


def tell_once(message: str) -> None:
    if message not in _told:
        _told.add(message)
        LOG.warning("%s", message)


@contextmanager
def collected(messages: list[str]) -> Iterator[None]:
    """Into this list instead of the log, to be told where they will be read."""

    def keep(record: logging.LogRecord) -> bool:
        messages.append(record.getMessage())
        return False

    LOG.addFilter(keep)
    try:
        yield
    finally:
        LOG.removeFilter(keep)
