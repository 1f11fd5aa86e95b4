"""One run at a time in an output folder."""

import errno
import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from knockon.support.errors import OutputError
from knockon.support.notices import tell_once
from knockon.support.signals import uninterrupted
from knockon.support.wording import quoted

LOCK = ".knockon-lock"
MARKER = ".knockon-busy"  # where there are no locks, a run holds the folder by being the one that made this file
_NO_LOCKS = (errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP)
_held: set[tuple[int, str]] = set()  # each thread's folders, so that a command can reserve one and then save to it


@contextmanager
def locked(folder: Path, patience: float = 0) -> Iterator[None]:
    """The system frees the lock of a run that is killed. Folders that were made for it go again if they stay empty."""
    with ExitStack() as undo:
        try:
            with uninterrupted():
                if (key := (threading.get_ident(), os.path.realpath(folder))) not in _held:
                    _make(folder, undo)
                    _lock(folder, patience, undo)
                    _held.add(key)
                    undo.callback(_held.discard, key)
        except (OSError, ValueError) as error:
            cause = getattr(error, "strerror", None) or error
            raise OutputError(
                f"The folder {quoted(folder)} cannot be written to: {cause}. Choose another --out."
            ) from error
        yield


def _make(folder: Path, undo: ExitStack) -> None:
    for path in (*reversed(folder.absolute().parents), folder):
        if not os.path.lexists(path):
            path.mkdir(exist_ok=True)
            undo.callback(_remove_if_empty, path)
        elif not path.is_dir():
            raise OutputError(f"{quoted(path)} is a file, so it cannot hold the output. Choose another --out.")


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()


def _lock(folder: Path, patience: float, undo: ExitStack) -> None:
    import filelock

    lock = filelock.FileLock(folder / LOCK, mode=0o666)  # a colleague must be able to take it after a kill
    was_there = os.path.lexists(folder / LOCK)
    try:
        lock.acquire(timeout=patience)
    except filelock.Timeout as error:
        raise OutputError(
            f"Another run is writing to {quoted(folder)}. Wait for it to finish, or choose another --out."
        ) from error
    except OSError as error:
        if error.errno not in _NO_LOCKS:
            raise
        if not was_there:  # else a machine on which locks work may hold it
            with suppress(OSError):
                (folder / LOCK).unlink()
        _mark(folder, patience, undo)
        tell_once(
            f"The file system of {quoted(folder)} refuses locks ({error.strerror}), so the file {MARKER} keeps other "
            "runs out instead. It cannot stop a run that has already begun on a machine where locks work, and after a "
            "kill you may have to remove it. Do not write to this folder from two machines at once."
        )
        return

    def release() -> None:
        # Removed while it is held: filelock does not accept a lock on a file that has gone, and tries again.
        if type(lock) is filelock.FileLock:  # where there are no locks, it becomes one whose file is the lock
            with suppress(OSError):
                (folder / LOCK).unlink()
        with suppress(OSError):
            lock.release()

    undo.callback(release)
    if os.path.lexists(folder / MARKER):  # made on a machine that has no locks here
        _mark(folder, patience, undo)


def _mark(folder: Path, patience: float, undo: ExitStack) -> None:
    """filelock takes over the marker of a run that has died on this machine."""
    import filelock

    marker = filelock.SoftFileLock(folder / MARKER)
    try:
        marker.acquire(timeout=patience)
    except filelock.Timeout as error:
        raise OutputError(
            f"Another run is writing to {quoted(folder)}. Wait for it to finish, or choose another --out. "
            f"If that run was killed, remove {quoted(folder / MARKER)}."
        ) from error

    def release() -> None:
        with suppress(OSError):
            marker.release()

    undo.callback(release)
