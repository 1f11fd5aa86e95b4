"""Files that stay in an output folder without belonging to what was just saved. They are the user's, who is told."""

import os
from collections.abc import Collection, Iterator
from pathlib import Path, PurePosixPath

from knockon.files.folders.record import read_record
from knockon.files.folders.swap import is_inside
from knockon.support.notices import LOG
from knockon.support.wording import listed, quoted

_LOCKS = ".knockon-"  # how the names of the files that keep other runs out begin


def recorded_in(folder: Path) -> list[str]:
    return [name for name in (read_record(folder) or {"files": {}})["files"] if is_inside(folder, name)]


def tell_leftovers(folder: Path, earlier: Collection[str], saved: Collection[str], is_anonymised: bool) -> None:
    """A file of the `earlier` run is still there only if it was edited."""
    edited = sorted(name for name in earlier if name not in saved and os.path.lexists(folder / name))
    if is_anonymised:
        _tell_not_anonymised(folder, edited, saved)
    elif edited:
        LOG.warning(
            "%s",
            f"{quoted(folder)} still holds {_named(edited)}, from an earlier run. Knockon keeps a file that has been "
            "edited, but it is no part of what was just saved. Move or delete it.",
        )


def _tell_not_anonymised(folder: Path, edited: list[str], saved: Collection[str]) -> None:
    """Any other file may name agents: a copy of a table, or one that was edited several runs ago."""
    known = {*saved, *edited}
    try:
        others = sorted(_others(folder, known, {str(up) for name in known for up in PurePosixPath(name).parents}))
    except OSError as error:
        LOG.warning(
            "%s",
            f"{quoted(folder)} could not be searched for files that are not anonymised: {error.strerror or error}. "
            "Look through it before you pass it on.",
        )
        others = []
    found = [f"{_named(edited)} (edited since an earlier run)"] if edited else []
    found += [_named(others)] if others else []
    if found:
        LOG.warning(
            "%s",
            f"{quoted(folder)} also holds {', and '.join(found)}, which this run did not anonymise and which may name "
            "banks or firms. Before you pass the folder on, take out all that is listed, or choose an empty --out.",
        )


def _others(folder: Path, known: Collection[str], inner: Collection[str], prefix: str = "") -> Iterator[str]:
    """Only the `inner` folders are entered. Any other is named as a whole, since it may be of any size."""
    for path in (folder / prefix).iterdir():
        if (name := prefix + path.name) in inner:
            yield from _others(folder, known, inner, f"{name}/")
        elif path.is_dir():
            yield f"{name}/"
        elif name not in known and not name.startswith(_LOCKS):
            yield name


def _named(names: list[str]) -> str:
    return listed([f'"{name}"' for name in names])
