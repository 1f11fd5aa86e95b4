"""`run.json`, which says what Knockon wrote into a folder, and how it was made."""

import hashlib
import json
from pathlib import Path
from typing import Literal

from knockon.support.origin import origin
from knockon.support.untyped import Json
from knockon.support.version import __version__

RECORD = "run.json"
FORMAT_VERSION = 1

Holds = Literal["data", "results"]


def written_by() -> dict[str, object]:
    return {"knockon_version": __version__, **origin()}


def read_record(folder: Path) -> Json | None:
    """The folder's `run.json`, if Knockon wrote it."""
    try:
        record = json.loads((folder / RECORD).read_text(encoding="utf-8"))
    except (OSError, ValueError, RecursionError):
        return None
    ours = isinstance(record, dict) and "knockon_version" in record and isinstance(record.get("files"), dict)
    return record if ours else None


def fingerprint(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
