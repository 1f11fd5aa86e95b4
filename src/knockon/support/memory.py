"""Refusing a job before it runs the machine out of memory."""

from pathlib import Path

import psutil

from knockon.support.errors import TooLargeError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_NEGLIGIBLE = 20e6


def available_memory() -> float:
    """Bytes that this process can still take, within a container's limit if there is one."""
    available = float(psutil.virtual_memory().available)
    for path in _CONTAINER_LIMITS:
        try:
            limit = int(Path(path).read_text(encoding="ascii"))
        except (OSError, ValueError):
            continue
        available = min(available, limit - psutil.Process().memory_info().rss)
    return available


def fits_in_memory(needed: float) -> bool:
    return needed < _NEGLIGIBLE or needed <= available_memory()


def require_memory(needed: float, job: str, remedy: str) -> None:
    if not fits_in_memory(needed):
        raise TooLargeError(
            f"{job} needs about {needed / 1e9:,.2f} GB of memory, and {available_memory() / 1e9:,.2f} GB is free. "
            f"{remedy}"
        )
