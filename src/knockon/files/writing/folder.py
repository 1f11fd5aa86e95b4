"""Output folders: written whole or not at all, and never over a file that Knockon did not write.

`run.json` lists the SHA-256 of every file that Knockon put in the folder. Only those may be replaced.
"""

import json
import os
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from knockon.files.folders.lock import locked
from knockon.files.folders.record import FORMAT_VERSION, RECORD, Holds, fingerprint, read_record, written_by
from knockon.files.folders.swap import Swap, finish_saving, flush, is_inside
from knockon.files.writing.leftovers import recorded_in, tell_leftovers
from knockon.support.errors import DiskError, OutputError
from knockon.support.wording import quoted


@contextmanager
def reserved(folder: Path, names: Collection[str], holds: Holds) -> Iterator[None]:
    """Refuse now what could not be written later, and keep other runs out until then."""
    with locked(folder):
        with _explained(folder):
            finish_saving(folder)
            Swap(folder).clear()
            _replaceable(folder, names, holds)
        yield


def write_folder(
    folder: Path,
    writers: Mapping[str, Callable[[Path], object]],
    record: Mapping[str, object],
    holds: Holds,
    is_anonymised: bool = False,
) -> None:
    """Each writer makes its file, unless it is a chart that cannot be drawn. All are then moved in together."""
    with locked(folder), _explained(folder):
        finish_saving(folder)
        swap, earlier = Swap(folder), recorded_in(folder)
        try:
            swap.clear()
            swap.new.mkdir(parents=True)
            for name, write in writers.items():
                (swap.new / name).parent.mkdir(parents=True, exist_ok=True)
                write(swap.new / name)
            names = [*write_record(swap.new, writers, record, holds), RECORD]
            for name in names:
                flush(swap.new / name)
            swap.carry_out(_replaceable(folder, names, holds), names)
        finally:
            swap.clear()
        tell_leftovers(folder, earlier, names, is_anonymised)


def write_record(folder: Path, names: Collection[str], record: Mapping[str, object], holds: Holds) -> list[str]:
    """Returns those of the files that are there."""
    files = {name: fingerprint(folder / name) for name in names if (folder / name).exists()}
    whole = {"format_version": FORMAT_VERSION, **written_by(), "holds": holds, **record, "files": files}
    text = json.dumps(whole, indent=1, ensure_ascii=False, default=str) + "\n"
    (folder / RECORD).write_text(text, encoding="utf-8", errors="replace")
    return list(files)


@contextmanager
def _explained(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise DiskError(
            f"{quoted(folder)} could not be written, and is as it was: {error.strerror or error}. "
            "Free some space, or close any of its files that are open."
        ) from error


def _replaceable(folder: Path, names: Collection[str], holds: Holds) -> dict[str, str]:
    """Knockon's earlier files, with their fingerprints. It is an error if any other bears one of these names."""
    record = read_record(folder)
    if record is not None and record.get("holds") != holds:
        raise OutputError(
            f"{quoted(folder)} holds {record.get('holds')}, which {holds} would replace. Choose another --out."
        )
    recorded = {**record["files"], RECORD: _fingerprint(folder, RECORD)} if record else {}
    ours = {name: digest for name, digest in recorded.items() if digest and _fingerprint(folder, name) == digest}
    for name in (*names, RECORD):
        if os.path.lexists(folder / name) and name not in ours:
            why = "has been changed since Knockon wrote it" if name in recorded else "was not written by Knockon"
            raise OutputError(
                f"{quoted(folder / name)} {why}, and would be replaced. Move it, or choose another --out."
            )
    return ours


def _fingerprint(folder: Path, name: str) -> str | None:
    try:
        return fingerprint(folder / name) if is_inside(folder, name) and (folder / name).is_file() else None
    except FileNotFoundError:
        return None
