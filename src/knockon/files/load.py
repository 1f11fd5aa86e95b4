"""A folder, a workbook or a `knockon.toml` to a System."""

import datetime as dt
import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial, reduce
from operator import or_
from pathlib import Path
from typing import Annotated, TypeVar

import polars as pl

from knockon.files.folders.swap import finish_saving
from knockon.files.formats.input_files import Files, shown_name
from knockon.files.formats.source import Source
from knockon.files.reading import explained, read_source
from knockon.files.settings.remedies import with_entry
from knockon.files.settings.sources import SETTINGS, Sources, find_sources, tell_unread_parts
from knockon.files.shock_tables import read_shocks
from knockon.files.tables import ids
from knockon.files.tables.entries import Known, checked, dated, finished
from knockon.files.tables.merge import merge_agents
from knockon.files.tables.stacking import stack
from knockon.files.tables.tabulate import Reading
from knockon.files.tables.totals import without_agents_totals
from knockon.support.background import aside, wait_for
from knockon.support.errors import DataError, KnockonError, OptionError, amending_errors
from knockon.support.kinds import DATA
from knockon.support.wording import Remarks, listed, quoted
from knockon.system.contents import Contents, Earlier, History
from knockon.system.periods import dates_in
from knockon.system.prepare import without_rows_of
from knockon.system.schema import ATTACHED, MARKET, SET_ASIDE, SHOCKS, SUPPLY
from knockon.system.supplies import without_sectors_that_go
from knockon.system.system import System, contents_of, system_of
from knockon.system.table import Table
from knockon.system.text import as_text

Data = Annotated[System | str | os.PathLike[str], DATA]
_Readings = Mapping[str, Sequence[Reading]]
_Adder = Callable[[Contents, str, list[Source], Remarks], Contents]
_IDS = pl.selectors.by_name("id", "name", require_all=False)
_NEEDED_BY = dict.fromkeys(MARKET, "fire sales") | dict.fromkeys(SUPPLY, "supply")
_NEEDED_BY |= {"scenarios": "stress", "stressed_curve": "rates"}
_First = TypeVar("_First")
_Second = TypeVar("_Second")


def as_system(data: Data) -> System:
    if not isinstance(data, System | str | os.PathLike):
        raise OptionError(f"The data is a {type(data).__name__}. Give a path, or knockon.System(agents, exposures).")
    return data if isinstance(data, System) else load(data)


def for_analysis(data: Data) -> System:
    """With only what an analysis needs. It is never shown to the user."""
    return system_of(contents_of(as_system(data)).without_exposures_ids())


def load(path: str | os.PathLike[str]) -> System:
    """Read a folder of tables, a workbook or zip archive of them, a `knockon.toml`, or one file of agents."""
    path = Path(path).expanduser()
    if not os.path.exists(path):  # noqa: PTH110  # which raises nothing, whatever the name
        raise DataError(f"There is no folder or file {quoted(path)}. Give a folder that holds agents.csv.")
    folder = path if path.is_dir() else path.parent
    finish_saving(folder)
    files, remarks = Files(folder), Remarks()
    with explained(path):
        settings, place, sources = find_sources(files, path, remarks)
    if not sources.get("agents"):
        raise DataError(f"{path} has no table of agents. Add agents.csv, or name the file in {SETTINGS}.")
    history = History(
        remarks,
        defaults=settings.defaults() if settings else {},
        unread=tuple(files.unread),
        with_entry=partial(with_entry, sources),
        settings=place and place.absolute(),
    )
    with explained(path), amending_errors(history.with_entry):
        agents, others = _read_all(files, sources, remarks)
        contents, left_out = _contents(files, agents, others, history)
    for name in ATTACHED:
        contents = _with_if_it_fits(contents, name, sources, partial(_with_attached, files, agents, left_out))
    for number, step in enumerate(settings.prepare if settings else [], 1):
        try:
            prepare = getattr(system_of(contents), step.step)
            contents = contents_of(prepare(**step.model_dump(exclude={"step"}, exclude_none=True)))
        except OptionError as error:
            file = SETTINGS if path == folder else shown_name(path.name)
            raise OptionError(f"{file}, [[prepare]] entry {number}: {error}") from error
    for name in SHOCKS:
        contents = _with_if_it_fits(contents, name, sources, partial(_with_shocks, files))
    said = contents.history.remarks
    said.reword(history.with_entry)
    tell_unread_parts(files, said)
    queries = tuple(sorted(files.queries, key=lambda run: run["entry"].partition(" ")[0]))  # threads run them
    history = replace(contents.history, inputs=tuple(files.inputs), queries=queries, made_by=files.made_by)
    return system_of(replace(contents, history=history))


def _read_all(files: Files, sources: Sources, remarks: Remarks) -> tuple[Sequence[Reading], _Readings]:
    """The entries for agents, dated and without their totals, and those of the other tables."""

    def read_tables(names: Sequence[str], remarks: Remarks) -> _Readings:
        readings: dict[str, list[Reading]] = {}
        for name in names:
            for source in sources[name]:
                try:
                    reading = read_source(files, name, source, remarks)
                except DataError as error:
                    if not source.may_be_unrelated:
                        raise
                    remarks.warn(f"The table {name} is not used: {error}")
                else:
                    readings.setdefault(name, []).append(reading)
        return readings

    rest = [name for name, entries in sources.items() if entries and name not in ("agents", *SET_ASIDE)]
    with files.canceller.stopping_at(BaseException):  # if one side ends early, the other may be in a query
        first, others = _side_by_side(partial(read_tables, ["agents"]), partial(read_tables, rest), remarks)
    readings = _with_mended_ids({**first, **others}, first["agents"], remarks)
    others = {name: readings[name] for name in others}
    other_dates = cache(lambda: _dates([each for name in others if name != "curve" for each in others[name]]))
    agents = [dated(each, other_dates, remarks) for each in readings["agents"]]
    return [each.with_table(_agents_totals(each, others, remarks)(each.table)) for each in agents], others


def _contents(
    files: Files, agents: Sequence[Reading], others: _Readings, history: History
) -> tuple[Contents, pl.DataFrame]:
    """With the agents that are left out.

    A total among exposures has an id that is no agent's, and matching ids is the costliest part of loading. So totals
    are looked for only once the tables have been refused as they stand.
    """

    def assembled(with_totals: bool) -> tuple[Contents, pl.DataFrame]:
        remarks = history.remarks.copy()
        stacking = partial(_stacked_others, files, _known(agents), others, with_totals)
        merging, stacked = _side_by_side(partial(_merged_agents, agents, others), stacking, remarks)
        merged, left_out = merging
        tables = without_rows_of({"agents": merged, **stacked}, left_out, remarks)
        earlier = () if left_out.is_empty() else tuple(Earlier(each.table.frame.select(_IDS)) for each in agents)
        return Contents.of(tables, replace(history, remarks=remarks, earlier=earlier)), left_out

    with suppress(DataError):
        return assembled(with_totals=False)
    return assembled(with_totals=True)


def _with_if_it_fits(contents: Contents, name: str, sources: Sources, add: _Adder) -> Contents:
    """A file that merely has the table's name may be anything. If it does not fit, the error waits for its use."""
    if not (entries := sources.get(name)):
        return contents
    history, said = contents.history, Remarks()
    try:
        if len(entries) > 1 and not entries[0].has_entry:
            both = listed([shown_name(source.file) for source in entries])
            raise DataError(f"The folder has both {both}. Keep one, or choose in {SETTINGS}.")
        with explained(entries[0].file), amending_errors(history.with_entry):
            contents = add(contents, name, entries, said)
    except KnockonError as error:
        if entries[0].has_entry:
            raise
        history.remarks.note(f"The table {name} is not used, and {_NEEDED_BY[name]} would stop at this: {error}")
        return replace(contents, history=replace(history, misfits={**history.misfits, name: str(error)}))
    history.remarks.add(said)
    return contents


def _with_attached(
    files: Files,
    agents: Sequence[Reading],
    left_out: pl.DataFrame,
    contents: Contents,
    name: str,
    sources: list[Source],
    remarks: Remarks,
) -> Contents:
    readings = _with_mended_ids({name: [read_source(files, name, each, remarks) for each in sources]}, agents, remarks)
    assets = set(contents.tables["assets"].frame["asset"]) if "assets" in contents.tables else set()
    table = _stacked_others(files, _known(agents)._replace(assets=assets), readings, True, remarks)[name]
    table = without_rows_of({"agents": contents.tables["agents"], name: table}, left_out, remarks)[name]
    if name == "needs" and not left_out.is_empty():
        sectors = [
            each.table.frame.select(as_text(each.table.frame["sector"]))
            for each in agents
            if "sector" in each.table.columns
        ]
        table = without_sectors_that_go(table, pl.concat(sectors or [pl.DataFrame()]), contents.agents, remarks)
    return contents.with_attached(name, table, remarks)


def _with_shocks(files: Files, contents: Contents, name: str, sources: list[Source], remarks: Remarks) -> Contents:
    return replace(contents, shocks={**contents.shocks, name: read_shocks(files, name, sources, contents, remarks)})


def _side_by_side(
    first: Callable[[Remarks], _First], second: Callable[[Remarks], _Second], remarks: Remarks
) -> tuple[_First, _Second]:
    """Much of the work on a table uses one core. Remarks and errors come in a fixed order all the same."""
    later = Remarks()
    other = aside(second, later)
    outcomes = first(remarks), wait_for(other)
    remarks.add(later)
    return outcomes


def _with_mended_ids(readings: _Readings, agents: Sequence[Reading], remarks: Remarks) -> _Readings:
    spellings = cache(lambda: ids.agents_spellings(agents))
    return {
        name: [ids.mended(each, spellings(), remarks) if each.source.mend_ids else each for each in entries]
        for name, entries in readings.items()
    }


def _dates(readings: Sequence[Reading]) -> set[dt.date]:
    return {date for each in readings for date in dates_in([each.table], each.source.date_form)}


def _agents_totals(reading: Reading, others: _Readings, remarks: Remarks) -> Callable[[Table], Table]:
    def is_named(wanted: pl.Series) -> pl.Series:
        columns = (each.table.frame[name] for entries in others.values() for each in entries for name in each.spec.ids)
        is_unlabelled = any(each.by_position for each in others.get("exposures", []))
        found = (wanted.is_in(column.filter(column.is_in(wanted.implode())).unique().implode()) for column in columns)
        return reduce(or_, found, pl.repeat(is_unlabelled, len(wanted), eager=True))

    if reading.is_own:
        return lambda table: table
    return lambda table: without_agents_totals(table, reading.spec, is_named, remarks)


def _merged_agents(agents: Sequence[Reading], others: _Readings, remarks: Remarks) -> tuple[Table, pl.DataFrame]:
    entries = [checked(each, _agents_totals(each, others, remarks), remarks) for each in agents]
    if len(entries) > 1:
        ids.check_overlap(entries, [each.source.mend_ids is False for each in agents], remarks)
    return merge_agents(entries, remarks)


def _known(agents: Sequence[Reading]) -> Known:
    every_id = pl.concat([each.table.frame["id"] for each in agents])
    return Known(agents[0].table.name, every_id, cache(lambda: _dates(agents)))


def _stacked_others(
    files: Files, known: Known, others: _Readings, with_totals: bool, remarks: Remarks
) -> dict[str, Table]:
    return {
        name: stack([finished(each, known, with_totals, remarks) for each in entries], files, remarks)
        for name, entries in others.items()
    }
