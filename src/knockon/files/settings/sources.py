"""Which file holds which table, and which files are not read."""

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path, PurePath
from typing import TYPE_CHECKING

from knockon.files.folders.lock import LOCK, MARKER
from knockon.files.folders.record import RECORD, read_record
from knockon.files.formats import limits
from knockon.files.formats.decoding import as_utf8
from knockon.files.formats.detection import (
    DATA_ENDINGS,
    GIVE,
    READABLE,
    STATISTICAL,
    WORKBOOKS,
    refuse_other_formats,
    table_key,
)
from knockon.files.formats.input_files import Files, is_incidental, shown_name
from knockon.files.formats.source import Source
from knockon.files.tables.reader import read
from knockon.support.errors import DataError
from knockon.support.wording import Remarks, listed, quoted
from knockon.system.schema import EVERY_TABLE, SET_ASIDE, SHOCKS, SUPPLY, TABLES, header_key

if TYPE_CHECKING:
    from knockon.files.settings.knockon_toml import Settings

SETTINGS = "knockon.toml"
Sources = dict[str, list[Source]]
_BALANCES = {"buffer", "equity", "capital", "total_assets"}


def find_sources(files: Files, path: Path, remarks: Remarks) -> tuple["Settings | None", Path | None, Sources]:
    """`path` is the folder itself, its settings, or one file in it. With where the settings are, or would be."""
    try:
        names = sorted(entry.name for entry in files.folder.iterdir() if not is_incidental(entry.name))
    except OSError:
        if path == files.folder:
            raise
        names = []
    beside = sorted((name for name in names if name.lower() == SETTINGS), key=lambda name: name != SETTINGS)
    if path != files.folder and path.suffix.lower() != ".toml":
        if beside:
            remarks.warn(f"{beside[0]} is not used, since one file is given. To use it, give the folder.")
        return None, None, _in_one_file(files, path.name, names, remarks)
    file = path.name if path != files.folder else next(iter(beside), None)
    settings = None if file is None else read_settings(files, file, remarks)
    sources = _in_folder(files, [name for name in names if name != file], settings, remarks)
    return settings, files.folder / (file or SETTINGS), sources


def not_read(names: Sequence[str]) -> str:
    return f"Not read: {listed(names, most=30)}. To use a file, name it after its table or list it in {SETTINGS}."


def tell_unread_parts(files: Files, remarks: Remarks) -> None:
    for holder, parts in files.unread_parts.items():
        tell = remarks.warn if set(map(table_key, parts)) & set(map(header_key, EVERY_TABLE)) else remarks.note
        tell(f"{holder}: not read: {listed(list(map(quoted, parts)), most=30)}.")


def read_settings(files: Files, file: str, remarks: Remarks) -> "Settings":
    from knockon.files.settings.knockon_toml import parse_settings  # pydantic is slow to import

    content = as_utf8(files.content(file, limits.MOST_SETTINGS_BYTES), shown_name(file), None, remarks)
    return parse_settings(content.decode(), shown_name(file))


def _in_folder(files: Files, names: list[str], settings: "Settings | None", remarks: Remarks) -> Sources:
    """The files that the settings name, and for other tables those that bear the table's name."""
    entries = {table: settings.sources(table) if settings else [] for table in EVERY_TABLE}
    sources = {
        table: [match for source in entries[table] for match in expanded(files, source)] for table in EVERY_TABLE
    }
    readable = [name for name in _unused(names, sources) if _may_hold_a_table(files.folder / name)]
    for table in (table for table in EVERY_TABLE if not sources[table]):
        found = [name for name in readable if table_key(name) == header_key(table)]
        # A folder or an archive is often where the plain file came from.
        found = [name for name in found if (files.folder / name).is_file() and name[-4:].lower() != ".zip"] or found
        # So is a file from Stata, SAS or SPSS, and folders that hold one besides must go on opening.
        found = [name for name in found if not name.lower().endswith(STATISTICAL)] or found
        if len(found) > 1 and table not in SET_ASIDE:  # for those, it is no error until they are needed
            raise DataError(f"{files.folder} has both {listed(found)}. Keep one, or choose in {SETTINGS}.")
        is_optional = table not in ("agents", "exposures", *SET_ASIDE)
        sources[table] = [
            Source(name, may_be_unrelated=is_optional and name.lower().endswith(STATISTICAL)) for name in found
        ]
    for endings in (WORKBOOKS, ".zip"):
        whole = [name for name in readable if name.lower().endswith(endings)]
        if len(whole) == 1 and _is_the_data(files, whole[0], sources, entries):
            for rival in sources["agents"]:
                remarks.warn(
                    f"The agents are read from {shown_name(whole[0])}, and not from {shown_name(rival.file)}. "
                    f"Keep one, or choose in {SETTINGS}."
                )
            sources |= _in_one_file(files, whole[0], [], remarks)
    for book in sources["agents"]:
        if not book.has_entry and book.file.lower().endswith(WORKBOOKS):  # agents.xlsx may hold the other tables too
            for table, (sheet,) in _in_one_file(files, book.file, [], remarks).items():
                sources[table] = sources[table] or [replace(sheet, may_be_unrelated=table != "exposures")]
    _tell_unread(files, _unused(names, sources), sources, settings is not None, remarks)
    return sources


def _is_the_data(files: Files, whole: str, sources: Sources, named: Sources) -> bool:
    """A folder's one workbook or archive is, if no table is elsewhere. One that holds balance sheets also wins over
    files from Stata, SAS or SPSS that no setting names, since stored folders must go on giving what they gave."""
    found = [each for table, entries in sources.items() if table not in SET_ASIDE for each in entries]
    if any(named[table] for table in EVERY_TABLE if table not in SET_ASIDE):
        return False
    if not all(each.file.lower().endswith(STATISTICAL) for each in found):
        return False
    if not sources["agents"]:
        return True
    with suppress(DataError):
        own = Files(files.folder)  # so that a look leaves no trace in the record
        if len(_in_one_file(own, whole, [], Remarks()).keys() - {*SHOCKS, *SUPPLY}) > 1:
            return True
        agents = read(own, "agents", TABLES["agents"], Source(whole), Remarks()).table
        return not _BALANCES.isdisjoint(agents.columns)
    return False


def _unused(names: list[str], sources: Sources) -> list[str]:
    used = {PurePath(file).parts[:1] for entries in sources.values() for source in entries for file in source.files}
    return [name for name in names if (name,) not in used]


def _may_hold_a_table(path: Path) -> bool:
    if path.is_dir():
        is_named_so = table_key(path.name) in map(header_key, EVERY_TABLE) and read_record(path) is None
        return is_named_so and any(next(path.rglob(ending), None) for ending in ("*.parquet", "*.pq"))
    return path.name.lower().endswith(READABLE)


def _is_output(path: Path) -> bool:
    """Or about to be: a command makes its folder, and then locks it, while it reads the data."""
    with suppress(OSError):
        if all(is_incidental(entry.name) for entry in path.iterdir()):
            return True
    return read_record(path) is not None or any(os.path.lexists(path / name) for name in (LOCK, MARKER))


def _tell_unread(files: Files, names: list[str], sources: Sources, has_settings: bool, remarks: Remarks) -> None:
    """Knockon's own record and results are no input."""
    names = [name for name in names if name != RECORD and not _is_output(files.folder / name)]
    tables = [name for name in names if name.lower().endswith(DATA_ENDINGS) or (files.folder / name).is_dir()]
    lacking = {header_key(table): table for table in EVERY_TABLE if not sources[table]}
    for name in (name for name in tables if lacking.get(table_key(name)) in ("agents", "exposures")):
        if (files.folder / name).is_file():
            refuse_other_formats(files.content(name), shown_name(name))
        raise DataError(f"{shown_name(name)} would not be read. Name it in {SETTINGS}, or move it. {GIVE}")
    if names:
        is_missed = any(table_key(name) in lacking or name.lower().startswith(SETTINGS) for name in names)
        tell = remarks.warn if is_missed or (tables and not has_settings and not sources["exposures"]) else remarks.note
        files.unread += map(shown_name, names)
        tell(not_read(files.unread))


def expanded(files: Files, source: Source) -> list[Source]:
    if source.query is not None:
        views = {}
        for name, given in source.query.views.items():
            matches = (match for each in given for match in expanded(files, each))
            views[name] = list({(files.folder / match.file).resolve(): match for match in matches}.values())
        return [replace(source, query=replace(source.query, views=views))]
    try:
        if (files.folder / source.file).exists() or not set("*?[") & set(source.file):
            if "\0" in source.file or not source.file:
                raise ValueError("it is no name")
            return [source]
        root = Path(PurePath(source.file).anchor or files.folder)
        paths = root.glob(source.file.removeprefix(PurePath(source.file).anchor))
        found = sorted(path for path in paths if not is_incidental(path.name))
    except (OSError, ValueError, NotImplementedError) as error:
        raise DataError(
            f"{SETTINGS}: file {quoted(source.file)} cannot be looked for ({error}). Correct it."
        ) from error
    if not found:
        raise DataError(f"{SETTINGS}: no file matches {quoted(source.file)} in {files.folder}. Correct the pattern.")
    names = [path if PurePath(source.file).anchor else path.relative_to(root) for path in found]
    return [replace(source, file=name.as_posix()) for name in names]


def _in_one_file(files: Files, file: str, beside: list[str], remarks: Remarks) -> Sources:
    found: Sources = {}
    if file.lower().endswith(WORKBOOKS):
        content = files.content(file)
        refuse_other_formats(content, shown_name(file))
        workbook = files.workbook(file, shown_name(file), content)
        found = {table: [Source(file)] for table in EVERY_TABLE if workbook.sheet_for(table)}
    elif file.lower().endswith(".zip") and (archive := files.archive(file, files.content(file))):
        if any(PurePath(member).name.lower() == SETTINGS for member in archive.members):
            raise DataError(f"{archive.name} holds a {SETTINGS}, which is not read from there. Unpack the archive.")
        found = {table: [Source(file)] for table in EVERY_TABLE if archive.named_after(table)}
    if "exposures" not in found and any(table_key(name) == "exposures" and name != file for name in beside):
        remarks.warn(f"Only {shown_name(file)} is read. To use the exposures beside it, give the folder.")
    return {"agents": [Source(file)]} | found
