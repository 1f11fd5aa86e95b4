"""Telling the user about the machine, such as a cache that cannot be used. None of it belongs in a result."""

import logging

LOG = logging.getLogger("knockon")
_told: set[str] = set()


def tell_once(message: str) -> None:
    if message not in _told:
        _told.add(message)
        LOG.warning("%s", message)
