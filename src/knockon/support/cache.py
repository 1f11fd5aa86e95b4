"""Knockon's cache. It holds compiled code and the chart library, and never a user's data."""

import os
import uuid
from contextlib import suppress
from functools import cache
from pathlib import Path

PACKAGE = Path(__file__).parents[1]


@cache
def cache_folder() -> Path | None:
    """The first that can be written to by this user and no other, since what it holds is run."""
    import platformdirs

    places = [Path(given, "knockon").absolute()] if (given := os.environ.get("NUMBA_CACHE_DIR")) else []
    with suppress(OSError, RuntimeError, KeyError):  # there may be no home
        places.append(platformdirs.user_cache_path("knockon", appauthor=False))
    for place in (*places, PACKAGE / "__pycache__" / "cache"):
        with suppress(OSError):
            if place.is_absolute():
                place.mkdir(0o700, parents=True, exist_ok=True)
                if os.access(place, os.W_OK | os.X_OK) and _is_private(place):
                    return place
    return None


def _is_private(folder: Path) -> bool:
    about = folder.stat()
    return not hasattr(os, "geteuid") or (about.st_uid == os.geteuid() and not about.st_mode & 0o022)


def store(path: Path, content: bytes) -> None:
    """Whole or not at all, even if another process does the same."""
    draft = path.with_name(uuid.uuid4().hex)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        draft.write_bytes(content)
        draft.replace(path)
    finally:
        with suppress(OSError):
            draft.unlink()
