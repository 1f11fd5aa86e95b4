"""The files of one system as bytes, with their fingerprints."""

import hashlib
import os
import threading
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path, PurePath

from knockon.files.folders.record import fingerprint, read_record
from knockon.files.formats import limits
from knockon.files.formats.archives import Archive, is_archive, unzipped
from knockon.files.formats.detection import PARQUET
from knockon.files.formats.excel import Workbook
from knockon.support.cancelling import Canceller
from knockon.support.errors import DataError
from knockon.support.wording import quoted
from knockon.system.contents import Input, Maker, QueryRun


def shown_name(file: str) -> str:
    """For messages and results. An absolute path says too much about the machine, and not every name is UTF-8."""
    name = PurePath(file).name if PurePath(file).is_absolute() else file
    return os.fsencode(name).decode(errors="backslashreplace")


def is_incidental(name: str) -> bool:
    """Hidden files, Excel's locks and Spark's bookkeeping."""
    return name.startswith(
        (".", "~$", "_SUCCESS", "_metadata", "_common_metadata", "_temporary", "_started", "_commit")
    )


class Files:
    """Threads may share it."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.unread: list[str] = []
        self.queries: list[QueryRun] = []
        self.canceller = Canceller()
        self._record = read_record(folder) or {"files": {}}
        self._digests: dict[str, Future[str]] = {}
        self._workbooks: dict[str, Workbook] = {}
        self._archives: dict[str, Archive] = {}
        self._turn = threading.Lock()
        self._hashing = ThreadPoolExecutor(2)  # and no more, since a table may have thousands of parts

    @property
    def inputs(self) -> list[Input]:
        return [{"name": shown_name(file), "sha256": self.digest(file)} for file in sorted(self._digests)]

    @property
    def made_by(self) -> Maker | None:
        """What Knockon recorded, if it wrote any of these very files."""
        return self._record.get("made_by") if any(map(self.is_own, self._digests)) else None

    @property
    def unread_parts(self) -> dict[str, list[str]]:
        """For each workbook and archive, the sheets or files in it that were not read."""
        holders: list[Workbook | Archive] = [*self._workbooks.values(), *self._archives.values()]
        return {holder.name: holder.unread for holder in sorted(holders, key=lambda each: each.name) if holder.unread}

    def digest(self, file: str) -> str:
        return self._digests[file].result()

    def is_own(self, file: str) -> bool:
        recorded = self._record["files"].get(file)
        return recorded is not None and file in self._digests and bool(recorded == self.digest(file))

    def is_plain_parquet(self, file: str) -> bool:
        """And with a name that DuckDB can take."""
        path = self.folder / file
        if not path.is_file() or not str(path.absolute()).isprintable():
            return False
        with path.open("rb") as opened:
            return opened.read(len(PARQUET)) == PARQUET

    def fingerprint(self, file: str) -> None:
        """Enter among the inputs a file that is too large to hold."""
        if file not in self._digests:
            self._digests[file] = self._hashing.submit(fingerprint, self.folder / file)

    def content(self, file: str, most: int | None = None) -> bytes:
        path, name = self.folder / file, shown_name(file)
        if not path.is_file():
            raise DataError(f"There is no file {quoted(path)}. Check its name, and the folder that it is in.")
        limits.check_size(name, path.stat().st_size, most or limits.MOST_FILE_BYTES)
        limits.check_memory(name, 3 * path.stat().st_size)
        content = path.read_bytes()
        if file not in self._digests:
            self._digests[file] = self._hashing.submit(lambda: hashlib.sha256(content).hexdigest())
        return unzipped(content, name)

    def parts(self, folder: str) -> list[str]:
        """The files of a table that is stored as a folder."""
        root = self.folder / folder
        if (root / "_delta_log").exists():
            raise DataError(
                f"{shown_name(folder)} is a Delta table, which also keeps rows that were deleted. Export it as Parquet."
            )
        paths = (path.relative_to(root) for path in root.rglob("*") if path.is_file())
        return sorted((PurePath(folder) / path).as_posix() for path in paths if not any(map(is_incidental, path.parts)))

    def workbook(self, file: str, name: str, content: bytes) -> Workbook:
        with self._turn:
            if (key := f"{file}/{name}") not in self._workbooks:
                self._workbooks[key] = Workbook(content, name)
            return self._workbooks[key]

    def archive(self, file: str, content: bytes) -> Archive | None:
        if not is_archive(content, file):
            return None
        with self._turn:
            if file not in self._archives:
                self._archives[file] = Archive(content, shown_name(file))
            return self._archives[file]
