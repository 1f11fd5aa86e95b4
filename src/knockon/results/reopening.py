"""Reopening a saved result."""

import os
from collections.abc import Callable
from dataclasses import fields
from importlib import import_module
from pathlib import Path

from knockon.files.folders.record import FORMAT_VERSION, RECORD, read_record
from knockon.files.folders.swap import finish_saving
from knockon.files.writing.results import read_tables
from knockon.results.result import RESULT_CLASSES, Record, Result, tables_always_in
from knockon.support.catalogue import analyses
from knockon.support.errors import DataError
from knockon.support.wording import quoted


def load_result(folder: str | os.PathLike[str]) -> Result:
    """The result that `save`, or a command's `--out`, wrote to this folder."""
    folder = Path(folder)
    finish_saving(folder)
    saved = read_record(folder)
    if saved is None or saved.get("holds") != "results":
        hint = "It holds data; read that with knockon.load." if saved else f"Give a folder with Knockon's {RECORD}."
        raise DataError(f"{quoted(folder)} holds no result. {hint}")
    if saved["format_version"] > FORMAT_VERSION:
        raise DataError(
            f"{quoted(folder)} was written by Knockon {saved['knockon_version']}, in a later format. Upgrade Knockon."
        )
    kind = _result_class(saved["command"], folder)
    record = Record(**{column.name: saved[column.name] for column in fields(Record) if column.name in saved})
    content: dict[str, object] = {**read_tables(folder, saved, record.warnings)}
    if record.options.get("anonymise"):
        content = dict.fromkeys(tables_always_in(saved["command"])) | content
    if saved["parts"]:
        content["_parts"] = {name: load_result(folder / Path(name).name) for name in saved["parts"]}
    return kind(**content, _record=record, _picture=saved["details"].get("picture"))


def _result_class(command: str, folder: Path) -> Callable[..., Result]:
    import_module(analyses().get(command, "knockon.scenarios.error_bands"))  # which registers its result
    if command not in RESULT_CLASSES:
        raise DataError(
            f"{quoted(folder)} holds a result of {quoted(command)}, which this Knockon lacks. Upgrade Knockon."
        )
    return RESULT_CLASSES[command]
