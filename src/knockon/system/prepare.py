"""Preparing data as the papers do. Each step takes a System's contents and gives the tables of a new one."""

import datetime as dt
import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial

import numpy as np
import polars as pl
from numpy.typing import NDArray

from knockon.support.errors import DataError, OptionError
from knockon.support.wording import Remarks, counted, did_you_mean, listed, quoted
from knockon.system.cells import named_numbers
from knockon.system.contents import Contents
from knockon.system.netting import ALL_TOTALS, MARKET_TOTALS, Total, groups_that_may_lend_within, netted
from knockon.system.schema import BANK, NUMERIC, TABLES
from knockon.system.selection import find_column, matches_any, require_column, require_matches
from knockon.system.snapshot import Snapshot, position_key
from knockon.system.supplies import with_sectors_merged, without_sectors_that_go
from knockon.system.table import PART, ROW, Table
from knockon.system.text import as_text

Tables = Mapping[str, Table]

_ADDITIVE = [name for name, kind in TABLES["agents"].optional.items() if kind in NUMERIC and name != "lcr"]
_ADDITIVE_IF_NUMBERS = ("liquidity_surplus", "saleable_assets")  # which are checked only when a model uses them
_ACCOUNTS = ("revenue", "material_costs", "working_capital")


def keep(contents: Contents, remarks: Remarks, who: list[str]) -> Tables:
    require_matches(contents.agents, who, "keep")
    return _without(contents, lambda agents: ~matches_any(agents, who), remarks, "keep")


def drop(contents: Contents, remarks: Remarks, who: list[str]) -> Tables:
    require_matches(contents.agents, who, "drop")
    return _without(contents, lambda agents: matches_any(agents, who), remarks, "drop")


def _without(contents: Contents, goes: Callable[[pl.DataFrame], pl.Series], remarks: Remarks, step: str) -> Tables:
    def between_the_two(snapshot: Snapshot) -> NDArray[np.float64]:
        leaves = goes(snapshot.agents).to_numpy()
        return (leaves[snapshot.positions["creditor"]] != leaves[snapshot.positions["debtor"]]).astype(float)

    agents = netted(contents, {"exposures": between_the_two}, MARKET_TOTALS, remarks, step)
    gone = goes(agents.frame)
    tables = {**contents.tables, "agents": agents.with_frame(agents.frame.filter(~gone))}
    remarks.note(f"{step}: {counted(int(gone.sum()), 'row')} of agents left out.")
    return _with_needs_of_the_rest(contents, without_rows_of(tables, agents.frame.filter(gone), remarks), remarks)


def _with_needs_of_the_rest(contents: Contents, tables: Tables, remarks: Remarks) -> Tables:
    if "needs" not in tables:
        return tables
    needs = without_sectors_that_go(tables["needs"], contents.agents, tables["agents"].frame, remarks)
    return {**tables, "needs": needs}


def without_rows_of(tables: Tables, gone: pl.DataFrame, remarks: Remarks) -> Tables:
    """Leave out the rows of other tables that name these agents, at their dates."""
    result = dict(tables)
    for name, table in tables.items():
        if name == "agents" or not TABLES[name].ids or gone.is_empty():
            continue
        frame = _dated_like(table, gone, tables["agents"].frame)
        dated = ["date"] if "date" in gone.columns and "date" in frame.columns else []
        rows = frame.height
        for column in TABLES[name].ids:
            frame = frame.join(
                gone, left_on=[column, *dated], right_on=["id", *dated], how="anti", maintain_order="left"
            )
        if frame.height < rows:
            remarks.note(f"{table.name}: {counted(rows - frame.height, 'row')} left out with their agents.")
            result[name] = table.became(table.with_frame(frame), "of agents that are left out")
    return result


def _dated_like(table: Table, *dated: pl.DataFrame) -> pl.DataFrame:
    """An undated table holds for all dates. It is repeated for each, so that a step can treat them apart."""
    dates = [frame.select("date") for frame in dated if "date" in frame.columns]
    if "date" in table.columns or not dates:
        return table.frame
    return pl.concat(dates).unique().sort("date").join(table.frame, how="cross", maintain_order="left_right")


def consolidate(contents: Contents, remarks: Remarks, by: str, layer: str | None, add: list[str]) -> Tables:
    table = contents.tables["agents"]
    by = require_column(table.frame, by, "consolidate")
    add = [require_column(table.frame, column, "consolidate, add") for column in add]
    if layer is not None:
        require_matches(table.frame, [f"layer={layer}"], "consolidate")
    table = _net_of_dealings_within(contents, by, layer, remarks)
    for column in filter(None, (find_column(table.frame, name) for name in _ADDITIVE_IF_NUMBERS)):
        with suppress(DataError):
            add = [*add, named_numbers(table, column, remarks).name]
    if "supplies" in contents.tables:
        add = [*add, *filter(None, (find_column(table.frame, name) for name in _ACCOUNTS))]
    agents = table.frame.with_columns(named_numbers(table, column, remarks) for column in dict.fromkeys(add))
    group = _group_of(agents, by, layer)
    agents = agents.with_columns(__member=group.is_not_null(), __new=group.fill_null(agents["id"]))
    dated = ["date"] if "date" in agents.columns else []
    keys = [*dated, "__new"]
    table.refuse(
        agents.select(~pl.col("__member") & pl.col("__member").any().over(keys)).to_series(),
        "id",
        f"is also the name of a {by} that this agent is not in. Put it in that {by}, or rename one.",
    )
    table.refuse(
        agents.select(pl.col("layer").n_unique().over(keys) > 1).to_series(),
        by,
        'has members in several layers. Consolidate one layer, with layer = "bank".',
    )
    summed = [column for column in dict.fromkeys([*_ADDITIVE, *add]) if column in agents.columns]
    copied = [column for column in table.columns if column not in {*summed, *dated, "id", "layer", "name", by}]
    size = [column for column in ("total_assets", "value", "buffer", "equity", "capital") if column in summed]
    largest_first = agents.sort([*size, "id"], descending=[*(True for _ in size), False], nulls_last=True)
    merged = largest_first.group_by(keys).agg(
        pl.exclude(*summed).first(),
        *(pl.when(pl.col(name).count() > 0).then(pl.col(name).sum()).alias(name) for name in summed),
        __partial=pl.any_horizontal(False, *(pl.col(name).count().is_between(1, pl.len() - 1) for name in summed)),
    )
    if len(gappy := merged.filter("__partial")["__new"].unique().sort()):
        remarks.warn(f"consolidate: some members' figures are blank, and count as 0, in {listed(gappy.to_list())}.")
    if "name" in merged.columns:
        merged = merged.with_columns(name=pl.when("__member").then("__new").otherwise("name"))
    merged = merged.with_columns(id="__new").sort(*dated, PART, ROW).select(table.frame.columns)
    remarks.note(
        f"consolidate: {counted(agents.height, 'row')} of agents became {merged.height:,}. Summed: "
        f"{listed(summed, most=30) or 'nothing'}. From the largest member: {listed(copied, most=30) or 'nothing'}."
    )
    tables = {"agents": table.with_frame(merged)}
    for name, other in contents.tables.items():
        if name != "agents":
            tables[name] = _renamed(other, name, agents.select(*dated, "id", "__new"), remarks)
    return _with_needs_of_the_rest(contents, tables, remarks)


def _group_of(agents: pl.DataFrame, by: str, layer: str | None) -> pl.Series:
    group = as_text(agents[by])
    return group if layer is None else pl.select(pl.when(agents["layer"] == layer).then(group)).to_series()


def _net_of_dealings_within(contents: Contents, by: str, layer: str | None, remarks: Remarks) -> Table:
    """As in a group's own accounts."""

    def within(name: str, snapshot: Snapshot) -> NDArray[np.float64]:
        group = _group_of(snapshot.agents, by, layer)
        one, other = (group[snapshot.positions[position_key(name, side)]] for side in TABLES[name].ids)
        return (one == other).fill_null(False).to_numpy().astype(float)

    unknown = {
        name
        for now in contents.snapshots
        for name in groups_that_may_lend_within(now, _group_of(now.agents, by, layer))
    }
    if unknown:
        remarks.warn(
            f"consolidate: interbank_claims and interbank_debts may still hold loans within {listed(sorted(unknown))}, "
            "since exposures does not account for them. reconstruct would lend those to outsiders. Add them to "
            "exposures, or give consolidated totals."
        )
    removed, totals = {"exposures": partial(within, "exposures")}, list(ALL_TOTALS)
    if "supplies" in contents.tables:
        removed["supplies"] = partial(within, "supplies")
        for name, side in (("revenue", "supplier"), ("material_costs", "buyer")):
            totals.append(Total(find_column(contents.agents, name) or name, side, table="supplies"))
    return netted(contents, removed, totals, remarks, "consolidate")


def _renamed(table: Table, name: str, new_ids: pl.DataFrame, remarks: Remarks) -> Table:
    if not TABLES[name].ids or table.frame.is_empty():
        return table
    frame, dated = _dated_like(table, new_ids), new_ids.columns[:-2]
    for column in TABLES[name].ids:
        frame = frame.join(new_ids, left_on=[*dated, column], right_on=[*dated, "id"], maintain_order="left")
        frame = frame.with_columns(pl.col("__new").alias(column)).drop("__new")
    if name in ("exposures", "cds", "supplies"):
        first, second = TABLES[name].ids[:2]
        outside = frame.filter(pl.col(first) != pl.col(second))
        if outside.height < frame.height:
            remarks.note(
                f"consolidate: {counted(frame.height - outside.height, 'row')} of {name} within groups dropped."
            )
        frame = outside
    return table.with_frame(frame)


def guarantee_deposits(
    contents: Contents, remarks: Remarks, amount: float, changes: dict[str, float], exempt: list[str]
) -> Tables:
    for guaranteed in (amount, *changes.values()):
        if not (isinstance(guaranteed, int | float) and 0 <= guaranteed < math.inf):
            raise OptionError(f"guarantee_deposits: the amount {guaranteed!r} must be a number, 0 or more.")
    if changes and not contents.dates:
        raise OptionError("guarantee_deposits: the amount changes by date, but the data has no dates. Give one amount.")
    require_matches(contents.agents, exempt, "guarantee_deposits, exempt")

    def share_left(snapshot: Snapshot) -> NDArray[np.float64]:
        started = [date for date in sorted(changes) if snapshot.date and dt.date.fromisoformat(date) <= snapshot.date]
        return _share_left(snapshot, changes[started[-1]] if started else amount, exempt).to_numpy()

    frames, taken = [], 0.0
    for snapshot in contents.snapshots:
        frames.append(_scaled(snapshot, share_left(snapshot)))
        taken += float(snapshot.exposures["amount"].sum()) - float(frames[-1]["amount"].sum())
    left = pl.concat(frames)
    rows = sum(snapshot.exposures.height for snapshot in contents.snapshots) - left.height
    remarks.note(f"guarantee_deposits: {taken:,.2f} taken off claims on banks; {counted(rows, 'row')} fully covered.")
    agents = netted(
        contents, {"exposures": lambda now: 1 - share_left(now)}, MARKET_TOTALS, remarks, "guarantee_deposits"
    )
    return {**contents.tables, "agents": agents, "exposures": contents.tables["exposures"].with_frame(left)}


def _share_left(snapshot: Snapshot, guaranteed: float, exempt: list[str]) -> pl.Series:
    """The guarantee applies once to a pair, and is spread over its rows pro rata."""
    insured = ((snapshot.agents["layer"] == BANK) & ~matches_any(snapshot.agents, exempt))[snapshot.positions["debtor"]]
    claim = pl.col("amount").sum().over("creditor", "debtor")
    share = pl.when(insured & (claim > 0)).then((claim - guaranteed).clip(0) / claim).otherwise(1.0)
    return snapshot.exposures.with_columns(__share=share)["__share"]


def _scaled(snapshot: Snapshot, share: NDArray[np.float64]) -> pl.DataFrame:
    frame = snapshot.exposures.with_columns(__share=share).filter(pl.col("__share") > 0)
    frame = frame.with_columns(pl.col(name) * pl.col("__share") for name in ("amount", "short_term") if name in frame)
    return frame.drop("__share").with_columns([pl.lit(snapshot.date).alias("date")] if snapshot.date else [])


def classify_size(contents: Contents, remarks: Remarks, column: str, shares: list[float], labels: list[str]) -> Tables:
    if len(labels) != len(shares) + 1 or shares != sorted(set(shares)) or not all(0 < share < 1 for share in shares):
        raise OptionError(
            f"classify_size: shares {shares} must rise between 0 and 1, and labels {labels} must number one more."
        )
    table = contents.tables["agents"]
    column = require_column(table.frame, column, "classify_size")
    sizes = named_numbers(table, column, remarks)
    table.refuse(sizes < 0, column, "is negative, so it is no measure of size. Name another column.")
    peers = [name for name in ("date", "layer") if name in table.columns]
    size = pl.col("__size")
    ordered = table.frame.select(*peers, __size=sizes).with_row_index("__order").sort(size, descending=True)
    larger = ordered.with_columns(__larger=(size.cum_sum() - size).over(peers))
    share = pl.col("__larger").min().over(*peers, "__size") / size.sum().over(peers)  # equals share a class
    place = pl.sum_horizontal(share >= limit - 1e-12 for limit in shares) if shares else pl.lit(0)
    classes = larger.select("__order", size=pl.when(size.is_not_null()).then(pl.lit(pl.Series(labels)).gather(place)))
    if sizes.has_nulls():
        remarks.note(f"classify_size: {column} is blank in {counted(sizes.null_count(), 'row')}, which get no size.")
    if "size" in table.columns:
        remarks.note("classify_size: the data's own size column is replaced.")
    return {**contents.tables, "agents": table.with_frame(table.frame.with_columns(classes.sort("__order")["size"]))}


def regroup(contents: Contents, remarks: Remarks, groups: dict[str, list[str]], column: str) -> Tables:
    table = contents.tables["agents"]
    values = as_text(table.frame[require_column(table.frame, column, "regroup")])
    known = set(values.unique().drop_nulls())
    renamed: dict[str, str] = {}
    for new, members in groups.items():
        for old in members:
            if renamed.setdefault(old, new) != new:
                raise DataError(
                    f"regroup: {quoted(old)} is in both {quoted(renamed[old])} and {quoted(new)}. Keep one."
                )
            if old not in known:
                remarks.warn(f"regroup: no agent has the {column} {quoted(old)}.{did_you_mean(old, known)}")
    tables = {**contents.tables, "agents": table.with_frame(table.frame.with_columns(values.replace(renamed)))}
    if "needs" in tables and values.name == "sector":
        tables["needs"] = with_sectors_merged(tables["needs"], table.frame, renamed, remarks)
    return tables
