"""Scenarios and stressed curves, from the data's own files or from one that an option names."""

import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

import polars as pl

from knockon.files.formats.input_files import Files
from knockon.files.formats.source import Source
from knockon.files.reading import explained, read_source
from knockon.files.settings.remedies import with_entry
from knockon.files.settings.sources import SETTINGS, expanded, read_settings, tell_unread_parts
from knockon.files.tables import ids
from knockon.files.tables.entries import Known, finished
from knockon.files.tables.stacking import stack
from knockon.support.errors import DataError, amending_errors
from knockon.support.wording import Remarks, quoted
from knockon.system.contents import Contents, Input, QueryRun
from knockon.system.fitting import fitted
from knockon.system.table import Table


class Given(NamedTuple):
    """A table that an option names, and what it was read from."""

    table: Table
    inputs: Sequence[Input]
    queries: Sequence[QueryRun]
    with_entry: Callable[[str], str]  # as in a system's history


def read_shocks(files: Files, name: str, sources: Sequence[Source], contents: Contents, remarks: Remarks) -> Table:
    everyone, readings = contents.everyone, []
    for source in sources:
        reading = read_source(files, name, source, remarks)
        if source.mend_ids:
            reading = ids.mended(reading, ids.spellings_of(everyone["id"]), remarks)
        meant = _meant(reading.table.frame["who"], everyone) if name == "scenarios" else everyone["id"]
        known = Known(contents.tables["agents"].name, meant, lambda: contents.dates)
        readings.append(finished(reading, known, True, remarks))
    return fitted(name, stack(readings, files, remarks), contents, remarks)


def _meant(whos: pl.Series, everyone: pl.DataFrame) -> pl.Series:
    """Those that give an id, a name or a group. Only the others can be totals."""
    whos = whos.unique().drop_nulls()
    is_meant = whos.is_in(everyone["id"].implode()) | whos.str.contains("=|^all$")
    if not is_meant.all():
        is_meant |= whos.str.to_lowercase().is_in(everyone["name"].str.to_lowercase().implode())
    return whos.filter(is_meant)


def read_given(given: str | os.PathLike[str], name: str, contents: Contents, remarks: Remarks) -> Given:
    """By its entry in the data's `knockon.toml`, or else in one beside it. A file of settings gives all its entries."""
    path, own = Path(given).expanduser(), contents.history.settings
    with explained(path):
        files, sources = _entries_for(path, name, own, remarks)
        folder = "" if own is None or sources[0].has_entry else os.path.relpath(files.folder, own.parent)
        amend = partial(with_entry, {name: sources}, folder=folder)
        with amending_errors(amend):
            table = read_shocks(files, name, sources, contents, remarks)
    inputs = [each for each in files.inputs if each["name"].lower() != SETTINGS]
    if any(each not in contents.history.inputs for each in inputs):  # or its other sheets may be the data's
        tell_unread_parts(files, remarks)
    return Given(table, inputs, files.queries, amend)


def _entries_for(path: Path, name: str, own: Path | None, remarks: Remarks) -> tuple[Files, list[Source]]:
    if path.suffix.lower() == ".toml":
        files, sources = _entries_in(path, name, remarks)
        if not sources:
            raise DataError(f"{quoted(path)} has no entry [[{name}]]. Add one, or give the table's own file.")
        return files, sources
    for settings in filter(None, (own, path.parent / SETTINGS)):
        with suppress(DataError):  # the data's own have been read already, and others may be for something else
            files, sources = _entries_in(settings, name, Remarks())
            if chosen := [each for each in sources if _reads(each, files.folder, path)]:
                return files, chosen
    return Files(path.parent), [Source(path.name)]


def _entries_in(settings: Path, name: str, remarks: Remarks) -> tuple[Files, list[Source]]:
    files = Files(settings.parent)
    entries = read_settings(files, settings.name, remarks).sources(name)
    return files, [source for entry in entries for source in expanded(files, entry)]


def _reads(source: Source, folder: Path, path: Path) -> bool:
    return any(os.path.realpath(folder / file) == os.path.realpath(path) for file in source.files)
