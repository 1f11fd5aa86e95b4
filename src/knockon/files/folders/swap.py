"""Replacing a folder's old files by new ones, so that a kill at any moment loses neither set.

New files are written to a hidden folder inside the output, where they inherit its permissions. Once all are complete,
a plan is stored beside them. From then on, whoever next opens the folder can finish the moves from where they stopped.
"""

import json
import os
import shutil
from collections.abc import Collection, Mapping
from contextlib import suppress
from pathlib import Path

from knockon.files.folders.lock import locked
from knockon.files.folders.record import RECORD, fingerprint
from knockon.support.errors import DiskError, OutputError
from knockon.support.signals import uninterrupted
from knockon.support.wording import quoted

_WORK = ".knockon-saving"
_LONGEST_SWAP_SECONDS = 20


class Swap:
    """For a folder that is locked."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._work = folder, folder / _WORK
        self.new, self._old, self._plan = self._work / "new", self._work / "old", self._work / "plan.json"

    @property
    def is_unfinished(self) -> bool:
        return os.path.isfile(self._plan)  # noqa: PTH113  # which raises nothing, whatever the folder's name

    def carry_out(self, old: Mapping[str, str], new: Collection[str]) -> None:
        """`old` has the fingerprint of each file that may go. After an error, the old files are back in place."""
        with uninterrupted():
            draft = self._work / "draft.json"
            draft.write_text(json.dumps({"old": old, "new": list(new)}), encoding="utf-8")
            flush(draft)
            draft.replace(self._plan)
            try:
                self._forward(old, new)
            except BaseException:
                self._undo(old, new)
                raise
            with suppress(OSError):  # the result is whole, and the next run clears what is left
                self._finish(old)

    def resume(self) -> None:
        """Finish what a killed run began, or clear away its files if it had not got as far as a plan."""
        with uninterrupted():
            if self.is_unfinished:
                old, new = self._read_plan()
                self._forward(old, new, verify=True)
                self._finish(old)
            self.clear()

    def clear(self) -> None:
        """Never while a plan stands, since the hidden folder may then hold the only copy of a file."""
        with uninterrupted():
            if not self.is_unfinished:
                shutil.rmtree(self._work, ignore_errors=True)

    def _forward(self, old: Mapping[str, str], new: Collection[str], verify: bool = False) -> None:
        """The record leaves first and comes last, so that it never stands beside files that it does not describe."""
        waiting = [name for name in new if (self.new / name).exists()]
        leaving = [
            name for name in old if (name in waiting or name not in new) and os.path.lexists(self._folder / name)
        ]
        if verify:  # the user has had time to edit them
            leaving = [name for name in leaving if fingerprint(self._folder / name) == old[name]]
        blocked = [self._folder / name for name in waiting if name not in leaving]
        if other := next(filter(os.path.lexists, blocked), None):
            raise OutputError(f"{quoted(other)} is in the way of a result that is being saved. Move it.")
        for name in sorted(leaving, key=lambda name: name != RECORD):
            try:
                _move(self._folder / name, self._old / name)
            except FileNotFoundError:
                if os.path.lexists(self._folder / name):  # else somebody has moved it away, which is as good
                    raise
        for name in sorted(waiting, key=lambda name: name == RECORD):
            _move(self.new / name, self._folder / name)

    def _undo(self, old: Collection[str], new: Collection[str]) -> None:
        try:
            for name in sorted(new, key=lambda name: name != RECORD):
                if not (self.new / name).exists() and (self._folder / name).exists():
                    _move(self._folder / name, self.new / name)
            for name in sorted(old, key=lambda name: name == RECORD):
                if (self._old / name).exists():
                    _move(self._old / name, self._folder / name)
            self._finish(new)
        except OSError as error:
            raise DiskError(
                f"{quoted(self._folder)} could be neither written nor put back as it was: {error.strerror or error}. "
                f"Nothing is lost: keep the folder {_WORK} in it, and the next run or load_result finishes the saving."
            ) from error

    def _finish(self, gone: Collection[str]) -> None:
        inner = {parent for name in gone for parent in Path(name).parents} - {Path()}
        for emptied in sorted(inner, reverse=True):
            with suppress(OSError):
                (self._folder / emptied).rmdir()
        self._plan.unlink()

    def _read_plan(self) -> tuple[dict[str, str], list[str]]:
        try:
            plan = json.loads(self._plan.read_text(encoding="utf-8"))
            old, new = dict(plan["old"]), list(plan["new"])
            places = ("", f"{_WORK}/new/", f"{_WORK}/old/")
            if all(is_inside(self._folder, place + name) for name in (*old, *new) for place in places):
                return old, new
        except (ValueError, LookupError, TypeError):
            pass
        raise OutputError(f"{quoted(self._work)} is damaged. Take what you need from its folders, and remove it.")


def finish_saving(folder: Path) -> None:
    """Before a folder is read."""
    if (swap := Swap(folder)).is_unfinished:
        with locked(folder, _LONGEST_SWAP_SECONDS):
            try:
                swap.resume()
            except OSError as error:
                raise DiskError(
                    f"The saving of {quoted(folder)} was cut short, and cannot be finished: {error.strerror or error}. "
                    "Close any of its files that are open, and check its rights."
                ) from error


def is_inside(folder: Path, name: str) -> bool:
    """With no link on the way, whatever path a record names."""
    root = folder.resolve()
    return "\0" not in name and (path := (folder / name).resolve()) == root / name and root in path.parents


def flush(path: Path) -> None:
    """A network drive may report that it is full only now."""
    with path.open("rb+") as file:
        os.fsync(file.fileno())


def _move(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    source.replace(target)
