"""Reopening a saved result."""

import os
from dataclasses import fields
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

from knockon.files.record import FORMAT_VERSION, RECORD, read_record
from knockon.files.writing.results import read_tables
from knockon.running.result import Record, Result
from knockon.support.errors import DataError
from knockon.support.wording import quoted


def load_result(folder: str | os.PathLike[str]) -> Result:
    """The result that `save`, or a command's `--out`, wrote to this folder."""
    folder = Path(folder)
    saved = read_record(folder)
    if saved is None or saved.get("holds") != "results":
        hint = "It holds data; read that with knockon.load." if saved else f"Give a folder with Knockon's {RECORD}."
        raise DataError(f"{quoted(folder)} holds no result. {hint}")
    if saved["format_version"] > FORMAT_VERSION:
        raise DataError(
            f"{quoted(folder)} was written by Knockon {saved['knockon_version']}, in a later format. Upgrade Knockon."
        )
    import_module("knockon.running.sampling")
    if saved["command"] not in Result._kinds:
        _import_analysis(saved["command"], folder)
    record = Record(**{column.name: saved[column.name] for column in fields(Record)})
    content: dict[str, Any] = read_tables(folder, saved, record.warnings)
    if saved["parts"]:
        content["_parts"] = {name: load_result(folder / Path(name).name) for name in saved["parts"]}
    return Result._kinds[saved["command"]](**content, _record=record, _draw=partial(dict, saved["details"]))


def _import_analysis(command: str, folder: Path) -> None:
    import knockon

    if command not in knockon.__all__ or getattr(knockon, command) is None or command not in Result._kinds:
        raise DataError(
            f"{quoted(folder)} holds a result of {quoted(command)}, which this Knockon lacks. Upgrade Knockon."
        )
