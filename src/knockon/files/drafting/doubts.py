"""Which files must not get a live entry: those that are not read today, and those that may repeat another."""

from collections.abc import Iterator, Sequence
from itertools import combinations
from pathlib import Path
from typing import NamedTuple

import polars as pl

from knockon.files.drafting.survey import BALANCES, Sighting
from knockon.files.formats.detection import STATISTICAL, table_key
from knockon.files.formats.input_files import Files
from knockon.files.load import load
from knockon.files.settings.sources import find_sources
from knockon.support.errors import KnockonError
from knockon.support.wording import Remarks
from knockon.system.dates import DateForm, dates_among
from knockon.system.schema import EVERY_TABLE, header_key
from knockon.system.system import contents_of
from knockon.system.text import as_text

_SAME = "has the same rows as"


class AsItIs(NamedTuple):
    """What is read from a folder with no settings."""

    files: dict[str, str]  # of each table
    parts: set[str]  # those files, sheets and members, as messages name them


def read_as_it_is(folder: Path) -> AsItIs:
    try:
        contents, sources = contents_of(load(folder)), find_sources(Files(folder), folder, Remarks())[2]
    except KnockonError:
        return AsItIs({}, set())
    if BALANCES.isdisjoint(contents.agents.columns) and table_key(sources["agents"][0].file) != "agents":
        return AsItIs({}, set())  # a lone workbook may be anything
    tables = {name: table for name, table in contents.every_table.items() if sources.get(name)}
    return AsItIs({name: sources[name][0].file for name in tables}, {table.name for table in tables.values()})


def is_whole(read: AsItIs, sightings: Sequence[Sighting]) -> bool:
    """Whether the folder gives a result as it is, which an entry for any other file could change."""
    return "exposures" in read.files or (bool(read.files) and all(each.table != "exposures" for each in sightings))


def raise_doubts(sightings: Sequence[Sighting], read: AsItIs) -> None:
    for sighting, doubt in _doubts([each for each in sightings if each.view is not None and each.table], read):
        sighting.doubt = sighting.doubt or doubt


def _doubts(sightings: Sequence[Sighting], read: AsItIs) -> Iterator[tuple[Sighting, str]]:
    # The file that is read without settings comes first, and a file from Stata, SAS or SPSS is the likelier copy.
    ranked = sorted(sightings, key=lambda each: (not _is_own(each, read), each.name.lower().endswith(STATISTICAL)))
    for first, second in combinations(ranked, 2):
        if first.table == second.table and (how := _likeness(first, second)):
            yield second, f"{second.name} {how} {first.name}. Is it to be read as well, so that both count?"
            if not _is_own(first, read) and how != _SAME:
                yield first, f"{first.name} {how} {second.name}. Which of them is to be read, or are both?"
    agents = [each for each in ranked if each.table == "agents"]
    sure = [each for each in agents if _is_own(each, read) or not BALANCES.isdisjoint(each.columns)]
    for each in (each for each in agents if not any(each is other for other in sure)):
        if "id" in each.columns and (sure or not all(_share_rows(each, one) for one in agents if "id" in one.columns)):
            yield each, f"Does {each.name} hold more agents, or more of their columns?"
    for each in sightings if is_whole(read, sightings) else ():
        yield each, f"{each.name} is not read today, and the folder gives a result without it. Is it to be read?"


def _is_own(sighting: Sighting, read: AsItIs) -> bool:
    return sighting.name in read.parts or table_key(sighting.sources[0].file) == header_key(sighting.table or "")


def _likeness(first: Sighting, second: Sighting) -> str | None:
    if first.table == "agents":  # whose files may each give some of the columns
        shared = BALANCES & first.columns.keys() & second.columns.keys()
        return "has agents and columns that are also in" if shared and _share_rows(first, second) else None
    rows = _rows(first), _rows(second)
    if rows[0] is None or rows[1] is None:
        return "may repeat" if first.is_matrix or first.is_wide or second.is_matrix or second.is_wide else None
    if not _share_rows(first, second):
        return None
    figure = EVERY_TABLE[str(first.table)].figure
    totals = [each.cells[each.columns[figure]] for each in (first, second) if figure in each.columns]
    sums = {f"{total.sum():.6g}" for total in totals if total.dtype.is_numeric()}
    is_same = len(totals) == 2 and len(sums) == 1 and rows[0].sort().equals(rows[1].sort())
    return _SAME if is_same else "has rows that are also in"


def _rows(sighting: Sighting) -> pl.Series | None:
    """What each is about, if the columns that say so are known."""
    spec = EVERY_TABLE[str(sighting.table)]
    if not set(keys := [*spec.ids, *spec.terms]) <= sighting.columns.keys():
        return None
    return pl.DataFrame({key: as_text(sighting.cells[sighting.columns[key]]) for key in keys}).hash_rows()


def _share_rows(first: Sighting, second: Sighting) -> bool:
    """Half of the shorter one's, at some date."""
    one, other = _rows(first), _rows(second)
    if one is None or other is None:
        return False
    dates = [
        dates_among(as_text(each.cells[each.columns["date"]].unique()).drop_nulls(), DateForm())
        for each in (first, second)
        if "date" in each.columns
    ]
    if len(dates) == 2 and all(dates) and dates[0].isdisjoint(dates[1]):
        return False
    return 2 * one.unique().is_in(other.implode()).sum() >= max(min(one.n_unique(), other.n_unique()), 1)
