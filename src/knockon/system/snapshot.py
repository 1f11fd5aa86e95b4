"""A system at one date, with its ids matched to row numbers."""

import datetime as dt
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray

from knockon.support.errors import DataError
from knockon.support.wording import Remarks, counted, did_you_mean, listed, quoted
from knockon.system.schema import SHORT_TERM_DAYS, TABLES
from knockon.system.table import Table
from knockon.system.text import ROUNDED_ID, loose_ids

Positions = NDArray[np.int32]
_MOST_COMPARED = 2000


@dataclass(frozen=True)
class Snapshot:
    date: dt.date | None
    tables: Mapping[str, Table]
    positions: Mapping[str, Positions]  # for each id column of the other tables, the row of that agent

    relationship: NDArray[np.float64] | None = None  # RL of each exposure, added for the model `liquidity`

    @property
    def agents(self) -> pl.DataFrame:
        return self.tables["agents"].frame

    @property
    def exposures(self) -> pl.DataFrame:
        return self.tables["exposures"].frame


def position_key(table: str, column: str) -> str:
    """For `positions`. Two tables have a column `agent`, and two a column `buyer`."""
    return {("holdings", "agent"): "holder", ("supplies", "buyer"): "customer"}.get((table, column), column)


def known_short_term(snapshot: Snapshot) -> pl.Series:
    """From `short_term`, else from `maturity_days`, else null."""
    frame = snapshot.exposures
    known = [pl.col("short_term")] if "short_term" in frame.columns else []
    if "maturity_days" in frame.columns:
        known.append(pl.col("amount") * (pl.col("maturity_days") <= SHORT_TERM_DAYS))
    return frame.select(pl.coalesce(*known, pl.repeat(None, pl.len(), dtype=pl.Float64))).to_series()


def short_term_amounts(snapshot: Snapshot, remarks: Remarks) -> NDArray[np.float64]:
    """Where it is not known, the whole amount."""
    frame, amounts = snapshot.exposures, known_short_term(snapshot)
    if amounts.has_nulls():
        some = {"short_term", "maturity_days"} & set(frame.columns)
        which = counted(amounts.null_count(), "exposure") if some else "the exposures"
        remarks.warn(f"There is no short_term or maturity_days for {which}, so the whole amount counts as short-term.")
    return amounts.fill_null(frame["amount"]).to_numpy()


def split_by_date(tables: Mapping[str, Table], remarks: Remarks) -> list[Snapshot]:
    """Dated tables must be sorted by date. The agents' dates are the system's, if they have any."""
    parts = {name: dict(by_date(table)) for name, table in tables.items() if "date" in table.columns}
    leading = ["agents"] if "agents" in parts else [name for name in parts if name != "curve"] or list(parts)
    dates = sorted({date for name in leading for date in parts[name]})
    for name in parts.keys() - {"curve"}:
        outside = ~tables[name].frame["date"].is_in(dates) if parts[name].keys() - set(dates) else pl.Series([False])
        tables[name].refuse(outside, "date", f"is not among the dates of {tables['agents'].name}. Add its agents.")
    snapshots: list[Snapshot] = []
    empty_at = []
    for date in list[dt.date | None](dates) or [None]:
        now = {
            name: table.with_frame(parts[name].get(date, table.frame.clear())) if date and name in parts else table
            for name, table in tables.items()
        }
        if "agents" in parts or not snapshots:
            refuse_repeats(now["agents"], ["id"])
        if "curve" in now:
            refuse_repeats(now["curve"], ["maturity"])
        positions = {
            column: match_ids(table, column, now["agents"], date if "agents" in parts else None)
            for name, table in now.items()
            if name != "agents"
            for column in TABLES[name].ids
        }
        snapshots.append(Snapshot(date, now, positions))
        empty_at.append((date, Remarks()))
        for name in parts:
            if now[name].frame.is_empty():
                empty_at[-1][1].warn(f"{tables[name].name} has no rows for this date.")
    remarks.add_dated(empty_at)
    return snapshots


def refuse_repeats(table: Table, keys: list[str]) -> None:
    frame = table.frame
    if frame.select(keys).hash_rows().n_unique() == frame.height:
        return
    repeated = ~frame.select(pl.struct(keys).is_first_distinct()).to_series()
    if repeated.any():
        again = frame.filter(repeated).row(0, named=True)
        first = frame.select(pl.arg_where(pl.all_horizontal(pl.col(key) == again[key] for key in keys))).item(0, 0)
        others = "".join(f"with the {key} {quoted(again[key])} " for key in keys[1:] if key != "date")
        each = listed([key for key in keys if key != "date"] + ["date"])
        table.refuse(repeated, keys[0], f"{others}is already in {table.place(first)}. Keep one row for each {each}.")


def find_rows(wanted: pl.Series, ids: pl.Series) -> pl.Series:
    """The row of each wanted id among distinct `ids`, or null."""
    lookup = ids.alias("id").to_frame().with_row_index("row")
    return wanted.alias("id").to_frame().join(lookup, on="id", how="left", maintain_order="left")["row"]


def nearest_id(value: str, ids: pl.Series) -> str:
    """A "did you mean" that stays quick on millions of ids."""
    if re.fullmatch(ROUNDED_ID, value):
        return " It looks like a long id that a spreadsheet has rounded. Export the column again, as text."
    if len(alike := ids.filter(loose_ids(ids) == loose_ids(pl.Series([value]))[0])):
        return f" Did you mean {quoted(alike[0])}? Ids are text, so case, punctuation and leading zeros count."
    length = 0
    while len(ids) > _MOST_COMPARED and length < len(value):
        length += 1
        ids = closer if len(closer := ids.filter(ids.str.starts_with(value[:length]))) else ids.head(_MOST_COMPARED)
    return did_you_mean(value, ids.head(_MOST_COMPARED))


def by_date(table: Table) -> Iterator[tuple[dt.date, pl.DataFrame]]:
    first = 0
    for length, date in table.frame["date"].rle().struct.unnest().iter_rows():
        yield date, table.frame.slice(first, length)
        first += length


def match_ids(table: Table, column: str, agents: Table, date: dt.date | None = None) -> Positions:
    if table.frame.is_empty():
        return np.zeros(0, np.int32)
    rows = find_rows(table.frame[column], agents.frame["id"])
    if rows.has_nulls():
        unknown = table.frame[column].filter(rows.is_null())[0]
        remedy = nearest_id(unknown, agents.frame["id"]) or " Add it there, or remove this row."
        if "leading zeros" in remedy and not table.is_frame:
            remedy += " To overlook them, set mend_ids = true in this table's entry of knockon.toml."
        labelled = [each for each in table.doubts if each.column == column]
        labelled += [each for each in agents.doubts if each.column == "id"]
        remedy = f" {labelled[0].message}" if labelled else remedy
        table.refuse(rows.is_null(), column, f"is not in {agents.name}{f' at {date}' if date else ''}.{remedy}")
    return rows.to_numpy().astype(np.int32)


def without_self_links(table: Table, ends: tuple[str, str], agents: Table, reason: str) -> tuple[Table, int]:
    """Leaves out the rows that name the same agent at both ends, and counts them."""
    own = table.frame[ends[0]] == table.frame[ends[1]]
    if not own.any():
        return table, 0
    # Two long ids that a spreadsheet has rounded look like one, so the agent must exist.
    match_ids(table.with_frame(table.frame.filter(own)), ends[0], agents.with_frame(agents.frame.unique("id")))
    return table.without(own, reason), int(own.sum())


def require_agents(table: Table) -> None:
    if table.frame.is_empty():
        raise DataError(f"{table.name} has no agents. Give it one row for each bank or firm.")
