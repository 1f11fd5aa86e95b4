"""A folder, a workbook or a `knockon.toml` to a System."""

import os
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import polars as pl

from knockon.files.reading import limits
from knockon.files.reading.decoding import as_utf8
from knockon.files.reading.merge import filter_rows, merge_agents
from knockon.files.reading.reader import Reader
from knockon.files.reading.source import Source
from knockon.support.background import aside, wait_for
from knockon.support.errors import DataError, OptionError
from knockon.support.wording import Remarks, listed, quoted
from knockon.system.cells import check_cells
from knockon.system.contents import Contents, History, Input
from knockon.system.dates import DateForm
from knockon.system.prepare import without_rows_of
from knockon.system.schema import TABLES, TableSpec, header_key
from knockon.system.system import System, system_of
from knockon.system.table import Table
from knockon.system.text import as_text

if TYPE_CHECKING:
    from knockon.files.reading.settings import Settings

SETTINGS = "knockon.toml"
_WORKBOOKS = (".xlsx", ".xlsm", ".xls", ".ods")
_ENDINGS = (".csv", ".tsv", ".txt", ".csv.gz", ".tsv.gz", ".txt.gz", ".parquet", ".pq", *_WORKBOOKS)


Data = System | str | os.PathLike[str]


def as_system(data: Data) -> System:
    if not isinstance(data, System | str | os.PathLike):
        raise OptionError(f"The data is a {type(data).__name__}. Give a path, or knockon.System(agents, exposures).")
    return data if isinstance(data, System) else load(data)


def load(path: str | os.PathLike[str]) -> System:
    """Read a folder of tables, a workbook with a sheet for each, a `knockon.toml`, or one file of agents."""
    path = Path(path).expanduser()
    if not path.exists():
        raise DataError(f"There is no folder or file {quoted(path)}. Give a folder that holds agents.csv.")
    reader = Reader(path if path.is_dir() else path.parent, Remarks())
    settings_file = path / SETTINGS if path.is_dir() else path
    settings = (
        _settings(reader, settings_file.name) if settings_file.suffix == ".toml" and settings_file.exists() else None
    )
    sources = _sources(reader, settings) if path.is_dir() or settings else _in_one_file(reader, path.name)
    if not sources.get("agents"):
        raise DataError(
            f"{path} has no table of agents. Add agents.csv (or .parquet, or .xlsx), or name the file in {SETTINGS}."
        )
    # The two large tables are read side by side. Parts of each are single-threaded.
    others = reader.alongside()
    stacked = partial(_read_others, others, sources)
    if not any(source.file.lower().endswith(_WORKBOOKS) for source in sources["agents"]):
        stacked = partial(wait_for, aside(stacked))  # a workbook can serve only one thread
    entries = [_read_entry(reader, "agents", TABLES["agents"], source) for source in sources["agents"]]
    agents, left_out = merge_agents(entries, reader.remarks)
    tables = {"agents": agents, **stacked()}
    reader.remarks.add(others.remarks)
    history = History(
        remarks=reader.remarks,
        inputs=tuple(reader.inputs),
        defaults=settings.defaults() if settings else {},
        made_by=reader.made_by,
    )
    system = system_of(Contents.of(without_rows_of(tables, left_out, reader.remarks), history))
    for number, step in enumerate(settings.prepare if settings else [], 1):
        try:
            system = getattr(system, step.step)(**step.model_dump(exclude={"step"}, exclude_none=True))
        except OptionError as error:
            raise OptionError(f"{settings_file.name}, [[prepare]] entry {number}: {error}") from error
    return system


def load_table(path: str | os.PathLike[str], name: str, spec: TableSpec, remarks: Remarks) -> tuple[Table, list[Input]]:
    """A table from a file of its own, such as scenarios, and that file's fingerprint."""
    reader = Reader(Path(path).parent, remarks)
    table, _ = _read_entry(reader, name, spec, Source(Path(path).name))
    return table, reader.inputs


def _settings(reader: Reader, file: str) -> "Settings":
    from knockon.files.reading.settings import parse_settings  # pydantic is slow to import

    content = as_utf8(reader.content(file, limits.MOST_SETTINGS_BYTES), file, None, reader.remarks)
    return parse_settings(content.decode(), file)


def _sources(reader: Reader, settings: "Settings | None") -> dict[str, list[Source]]:
    """The files that the settings name, and for other tables those that bear the table's name."""
    sources = {
        name: [
            match
            for entry in getattr(settings, name, [])
            for source in entry.sources()
            for match in _expand(reader, source)
        ]
        for name in TABLES
    }
    used = {source.file for entries in sources.values() for source in entries}
    files = sorted(path.name for path in reader.folder.iterdir() if path.name.lower().endswith(_ENDINGS))
    files = [file for file in files if file not in used and not file.startswith(("~$", "."))]
    for name in TABLES:
        found = [file for file in files if _table_name(file) == header_key(name)]
        if len(found) > 1 and not sources[name]:
            raise DataError(f"{reader.folder} has both {listed(found)}. Keep one, or choose in {SETTINGS}.")
        sources[name] = sources[name] or [Source(file) for file in found]
    if not any(sources.values()) and len(books := [file for file in files if file.lower().endswith(_WORKBOOKS)]) == 1:
        return _in_one_file(reader, books[0])
    used = {source.file for entries in sources.values() for source in entries}
    if unused := [file for file in files if file not in used]:
        tell = reader.remarks.note if settings or sources["exposures"] else reader.remarks.warn
        tell(f"Not read: {listed(unused)}. To use a file, name it after its table or list it in {SETTINGS}.")
    return sources


def _table_name(file: str) -> str:
    ending = max((ending for ending in _ENDINGS if file.lower().endswith(ending)), key=len)
    return header_key(file[: -len(ending)])


def _expand(reader: Reader, source: Source) -> list[Source]:
    if (reader.folder / source.file).exists() or Path(source.file).is_absolute() or not set("*?[") & set(source.file):
        return [source]
    files = sorted(path.relative_to(reader.folder).as_posix() for path in reader.folder.glob(source.file))
    if not files:
        raise DataError(f"{SETTINGS}: no file matches {quoted(source.file)} in {reader.folder}. Correct the pattern.")
    return [replace(source, file=file) for file in files]


def _in_one_file(reader: Reader, file: str) -> dict[str, list[Source]]:
    if not file.lower().endswith(_WORKBOOKS):
        if any(
            _table_name(path.name) == "exposures"
            for path in reader.folder.iterdir()
            if path.name.lower().endswith(_ENDINGS)
        ):
            reader.remarks.warn(f"Only {file} is read. To use the exposures beside it, give the folder.")
        return {"agents": [Source(file)]}
    workbook = reader.workbook(file)
    sheets = {name: sheet for name in TABLES if (sheet := workbook.sheet_for(name))}
    if sheets and (unused := [quoted(sheet) for sheet in workbook.sheets if sheet not in sheets.values()]):
        reader.remarks.note(f"{file}: sheets not read: {listed(unused)}.")
    return {"agents": [Source(file)]} | {name: [Source(file, sheet=sheet)] for name, sheet in sheets.items()}


def _read_entry(reader: Reader, name: str, spec: TableSpec, source: Source) -> tuple[Table, Table]:
    """The rows that are kept, checked; and the ids and dates of those that are left out."""
    table = reader.read(name, spec, source).opened()
    table = table.with_frame(
        table.frame.with_columns(pl.lit(value).alias(column) for column, value in source.set.items())
    )
    kept = filter_rows(table, source, reader.remarks)
    if kept is None:
        return check_cells(table, spec, reader.remarks, DateForm(source.date_order)), table.with_frame(
            table.frame.clear()
        )
    rest = table.frame.filter(~kept).drop(set(table.columns) - {"id", "date"})
    if name == "agents":
        rest = check_cells(
            table.with_frame(rest.filter(as_text(rest["id"]).is_not_null())),
            spec,
            Remarks(),
            DateForm(source.date_order),
        ).frame
    return check_cells(
        table.with_frame(table.frame.filter(kept)), spec, reader.remarks, DateForm(source.date_order)
    ), table.with_frame(rest)


def _read_others(reader: Reader, sources: dict[str, list[Source]]) -> dict[str, Table]:
    return {
        name: _stack([_read_entry(reader, name, TABLES[name], source)[0] for source in entries])
        for name, entries in sources.items()
        if entries and name != "agents"
    }


def _stack(tables: list[Table]) -> Table:
    filled = [table for table in tables if table.frame.height] or tables[:1]
    dated = [table for table in filled if "date" in table.columns]
    if 0 < len(dated) < len(filled):
        # A table without dates holds for all of them.
        dates = pl.concat(table.frame.select("date") for table in dated).unique().sort("date")
        filled = [t if "date" in t.columns else t.with_frame(dates.join(t.frame, how="cross")) for t in filled]
    return filled[0] if len(filled) == 1 else Table.stack(filled)
