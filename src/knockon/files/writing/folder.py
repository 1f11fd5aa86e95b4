"""Output folders: written whole or not at all, and never over a file that Knockon did not write.

`run.json` lists the SHA-256 of every file that Knockon put in the folder. Only those may be replaced.
"""

import json
import os
import shutil
import tempfile
from collections.abc import Callable, Collection, Mapping
from pathlib import Path

from knockon.files.record import FORMAT_VERSION, RECORD, Holds, fingerprint, read_record
from knockon.support.errors import DiskError, OutputError
from knockon.support.version import __version__
from knockon.support.wording import quoted


def check_folder(folder: Path, names: Collection[str], holds: Holds) -> list[str]:
    """Refuse now what could not be written later. Returns Knockon's earlier files, which may go."""
    existing = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not existing.is_dir():
        raise OutputError(f"{quoted(existing)} is a file, so it cannot hold the output. Choose another --out.")
    if not os.access(existing, os.W_OK):
        raise OutputError(f"The folder {quoted(existing)} cannot be written to. Choose another --out.")
    record = read_record(folder)
    if record is not None and record.get("holds") != holds:
        raise OutputError(
            f"{quoted(folder)} holds {record.get('holds')}, which {holds} would replace. Choose another --out."
        )
    recorded = record["files"] if record else {}
    # Only files that are really in the folder count, whatever paths the record names.
    ours = [name for name in recorded if _is_inside(folder, name) and fingerprint(folder / name) == recorded[name]]
    ours += [RECORD] if record else []
    for name in (*names, RECORD):
        if os.path.lexists(folder / name) and name not in ours:
            why = "has been changed since Knockon wrote it" if name in recorded else "was not written by Knockon"
            raise OutputError(
                f"{quoted(folder / name)} {why}, and would be replaced. Move it, or choose another --out."
            )
    return ours


def write_folder(
    folder: Path, writers: Mapping[str, Callable[[Path], object]], record: Mapping[str, object], holds: Holds
) -> None:
    """Each writer makes its file in a staging folder. The files are moved in only when all are complete."""
    ours = check_folder(folder, writers, holds)
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    staging = None
    try:
        staging = Path(tempfile.mkdtemp(prefix=".knockon-", dir=nearest))
        new = staging / "new"
        new.mkdir()
        for name, write in writers.items():
            (new / name).parent.mkdir(parents=True, exist_ok=True)
            write(new / name)
        write_record(new, writers, record, holds)
        if folder.exists():
            _move_all(
                [(folder / name, staging / "old" / name) for name in reversed(ours)]
                + [(new / name, folder / name) for name in (*writers, RECORD)]
            )
            for emptied in sorted({(folder / name).parent for name in ours} - {folder}, reverse=True):
                if not any(emptied.iterdir()):
                    emptied.rmdir()
        else:
            _move_all([(new, folder)])
    except OSError as error:
        raise DiskError(
            f"{quoted(folder)} could not be written, and is as it was: {error.strerror or error}. "
            "Free some space, or close any of its files that are open."
        ) from error
    finally:
        if staging is not None:
            shutil.rmtree(staging, ignore_errors=True)


def write_record(folder: Path, names: Collection[str], record: Mapping[str, object], holds: Holds) -> None:
    files = {name: fingerprint(folder / name) for name in names}
    whole = {"format_version": FORMAT_VERSION, "knockon_version": __version__, "holds": holds, **record, "files": files}
    (folder / RECORD).write_text(json.dumps(whole, indent=1, ensure_ascii=False, default=str) + "\n", encoding="utf-8")


def _move_all(moves: list[tuple[Path, Path]]) -> None:
    """All of the moves, or none, even on Ctrl-C."""
    started = 0
    try:
        for source, target in moves:
            target.parent.mkdir(parents=True, exist_ok=True)
            started += 1
            source.replace(target)
    except BaseException:
        for source, target in reversed(moves[:started]):
            if not source.exists():
                target.replace(source)
        raise


def _is_inside(folder: Path, name: str) -> bool:
    path = folder / name
    return (
        path.is_file() and path.resolve() == folder.resolve() / name and path.resolve().is_relative_to(folder.resolve())
    )
