"""Keeping a job from running the machine out of memory."""

import ctypes
import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

from knockon.support.errors import TooLargeError

_OWN_GROUPS, _ALL_GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# For each version of cgroups, the file with the limit, and the line of memory.stat with what cannot be given back.
_GROUP_FILES = {"": ("memory.max", "anon"), "memory": ("memory.limit_in_bytes", "total_rss")}
_NEGLIGIBLE = 20e6
_SECONDS_TO_GIVE_BACK = 2.0


def available_memory() -> float:
    """Bytes that this process can still take, within the limits of `ulimit`, a container or a batch job."""
    return float(max(0, min(psutil.virtual_memory().available, *_left_by_ulimit(), *_left_by_groups(), sys.maxsize)))


def is_under_ulimit() -> bool:
    """If so, memory that is merely reserved counts too."""
    return bool(list(_left_by_ulimit()))


def _left_by_ulimit() -> Iterator[int]:
    if sys.platform == "linux":  # elsewhere these are absent or not enforced
        import resource

        used = psutil.Process().memory_info()
        for kind, taken in ((resource.RLIMIT_AS, used.vms), (resource.RLIMIT_DATA, used.data)):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield limit - taken


def _left_by_groups() -> Iterator[int]:
    """A limit may be on any group above the process's own: SLURM puts it on the job, and the process in a step."""
    try:
        groups = [line.split(":", 2)[1:] for line in _OWN_GROUPS.read_text(encoding="utf-8").splitlines()]
    except (OSError, ValueError):
        return
    for controllers, name in groups:
        for controller in _GROUP_FILES.keys() & set(controllers.split(",")):
            limit_file, used_line = _GROUP_FILES[controller]
            own = Path(name.lstrip("/"))
            for group in (_ALL_GROUPS / controller / path for path in (own, *own.parents)):
                with suppress(OSError, ValueError):  # no such group here, or its limit is "max"
                    yield int((group / limit_file).read_text(encoding="ascii")) - _used_by(group, used_line)


def _used_by(group: Path, line: str) -> int:
    try:
        return int(dict(map(str.split, (group / "memory.stat").read_text(encoding="ascii").splitlines()))[line])
    except (OSError, ValueError, KeyError):
        return int(psutil.Process().memory_info().rss)


def give_back_memory() -> None:
    """glibc keeps what each thread has freed, which between the steps of a study comes to a gigabyte."""
    if sys.platform == "linux":
        with suppress(OSError, AttributeError):  # another C library
            ctypes.CDLL(None).malloc_trim(0)


def fits_in_memory(needed: float) -> bool:
    return needed < _NEGLIGIBLE or needed <= available_memory()


def _fits_soon(needed: float) -> bool:
    """Polars gives back what it has freed only after a moment, and loading frees a great deal."""
    if needed > available_memory() + psutil.Process().memory_info().rss / 2:
        return False
    time.sleep(_SECONDS_TO_GIVE_BACK)
    return fits_in_memory(needed)


def require_memory(needed: float, job: str, remedy: str) -> None:
    if not fits_in_memory(needed) and not _fits_soon(needed):
        raise TooLargeError(
            f"{job} needs about {needed / 1e9:,.2f} GB of memory, and {available_memory() / 1e9:,.2f} GB is free. "
            f"{remedy}"
        )
