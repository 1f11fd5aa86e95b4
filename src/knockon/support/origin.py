"""Which commit of Knockon is running. The build loads this file alone, so it imports nothing else of Knockon's."""

import json
import os
import re
import subprocess
import tomllib
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import TypedDict

STAMP = "origin.json"  # which the build puts in the package
ARCHIVED = ".archived-commit"  # which `git archive` fills in

_PACKAGE = Path(__file__).resolve().parents[1]
_COMMIT = r"[0-9a-f]{40,64}"
_LONGEST_GIT_SECONDS = 10


class Origin(TypedDict):
    """Keys of `run.json`. None stands for not known."""

    knockon_commit: str | None
    knockon_modified: bool | None  # whether the package's files differ from that commit


@cache
def origin(package: Path = _PACKAGE) -> Origin:
    for find in (_built, _archived, _checked_out):
        with suppress(OSError, ValueError, LookupError, TypeError, subprocess.SubprocessError):
            if found := find(package):
                return found
    return Origin(knockon_commit=None, knockon_modified=None)


def _built(package: Path) -> Origin:
    stamp = json.loads((package / STAMP).read_text(encoding="utf-8"))
    return Origin(knockon_commit=stamp["knockon_commit"], knockon_modified=stamp["knockon_modified"])


def _archived(package: Path) -> Origin | None:
    if not _is_in_own_project(package):
        return None
    commit = (package.parents[1] / ARCHIVED).read_text(encoding="utf-8").strip()
    return Origin(knockon_commit=commit, knockon_modified=None) if re.fullmatch(_COMMIT, commit) else None


def _checked_out(package: Path) -> Origin | None:
    root = package.parents[1]
    if not (_is_in_own_project(package) and (root / ".git").exists()):
        return None
    # Git must use no other repository: neither one that a hook's variables name, nor one that holds this folder.
    environment = {name: value for name, value in os.environ.items() if not name.startswith("GIT_")}
    status = subprocess.run(
        ["git", "--no-optional-locks", "status", "--porcelain=v2", "--branch", "--untracked-files", "src/knockon"],
        cwd=root,
        env=environment | {"GIT_CEILING_DIRECTORIES": str(root.parent)},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        timeout=_LONGEST_GIT_SECONDS,
        check=True,
    ).stdout.decode(errors="replace")
    if not (head := re.search(rf"^# branch\.oid ({_COMMIT})$", status, re.MULTILINE)):
        return None
    is_modified = any(not line.startswith("#") for line in status.splitlines())
    return Origin(knockon_commit=head[1], knockon_modified=is_modified)


def _is_in_own_project(package: Path) -> bool:
    settings = tomllib.loads((package.parents[1] / "pyproject.toml").read_text(encoding="utf-8"))
    return package.parent.name == "src" and settings["project"]["name"] == "knockon"
