"""Merging several entries for agents into one table."""

from collections.abc import Sequence

import polars as pl

from knockon.files.tables.dates_in_names import stamp
from knockon.support.errors import DataError
from knockon.support.wording import Remarks, counted, quoted
from knockon.system.schema import BANK, TABLES
from knockon.system.snapshot import refuse_repeats
from knockon.system.table import PART, ROW, Table


def merge_agents(entries: Sequence[tuple[Table, Table]], remarks: Remarks) -> tuple[Table, pl.DataFrame]:
    """One row for each id and date, and the ids and dates that some entry left out."""
    dates = [
        table.frame.select("date")
        for pair in entries
        for table in pair
        if "date" in table.columns and table.frame.height
    ]
    keys = ["id", "date"] if dates else ["id"]

    def dated(table: Table) -> Table:
        if not dates or "date" in table.columns:
            return table
        return table.with_frame(
            pl.concat(dates).unique().sort("date").join(table.frame, how="cross", maintain_order="left_right")
        )

    rejected = []
    for kept, rest in entries:
        if rest.frame.height:  # an id with one row kept and another left out, as in a stacked file, stays
            rejected.append(dated(rest).frame.select(keys).join(dated(kept).frame, on=keys, how="anti"))
    left_out = pl.concat(rejected) if rejected else pl.DataFrame()
    if len(entries) == 1:
        return entries[0][0], left_out
    tables = [kept for kept, _ in entries if kept.frame.height] or [entries[0][0]]
    for table in tables:
        refuse_repeats(table, [key for key in keys if key in table.columns])
    # An undated entry adds columns to agents that dated entries have. It must not revive them at other dates.
    known = pl.concat([table.frame.select(keys) for table in tables if "date" in table.columns] or [pl.DataFrame()])
    spread = [dated(table) for table in tables]
    if dates:
        for position, table in enumerate(tables):
            if "date" not in table.columns:
                frame = spread[position].frame
                present = frame.join(known, on=keys, how="semi")
                spread[position] = table.with_frame(pl.concat([present, frame.join(known, on="id", how="anti")]))
    stacked = Table.stack([kept for kept, _ in entries]).became(Table.stack(spread), "repeated for each date")
    if rejected:
        marks = left_out.unique().with_columns(__gone=True)
        gone = stacked.frame.select(keys).join(marks, on=keys, how="left", maintain_order="left")["__gone"]
        stacked = stacked.without(gone, "that another entry leaves out")
    return stacked.became(_coalesce(stacked, keys, remarks), "merged with those of another entry"), left_out


def _coalesce(table: Table, keys: list[str], remarks: Remarks) -> Table:
    shared = table.frame.filter(pl.struct(keys).is_duplicated())
    for column in (name for name in table.columns if name not in keys):
        clash = shared.filter(pl.col(column).is_not_null()).filter(pl.col(column).n_unique().over(keys) > 1)
        if clash.is_empty():
            continue
        rows = table.with_frame(clash.join(clash.head(1), on=keys, how="semi").unique(column, maintain_order=True))
        first, second = rows.frame[column].head(2)
        problem = (
            f"{rows.place(0)} gives {quoted(rows.frame['id'][0])} the {column} {quoted(first)}, "
            f"but {rows.place(1)} gives {quoted(second)}."
        )
        if column in TABLES["agents"].columns and column != "name":
            are_dated = stamp(rows.sources[rows.frame[PART][0]]) != stamp(rows.sources[rows.frame[PART][1]])
            hint = " If each file is one date of reporting, set date_from_name = true." if are_dated else ""
            raise DataError(f"{problem} Make them agree, or take {column} from one file only.{hint}")
        remarks.warn(f"{problem} Where files differ in that column, the first is used.")
    merged = table.frame.group_by(keys, maintain_order=True).agg(
        pl.col(ROW, PART).first(), pl.exclude(ROW, PART).drop_nulls().first()
    )
    if "layer" in merged.columns and (blank := merged["layer"].null_count()):
        remarks.warn(f"No entry gives a layer to {counted(blank, 'row')} of agents. It is taken to be bank.")
        merged = merged.with_columns(pl.col("layer").fill_null(BANK))
    return table.with_frame(merged)
