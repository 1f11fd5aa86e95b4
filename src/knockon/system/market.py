"""The tables `assets` and `holdings`, which are fitted to a system that is whole without them."""

from collections.abc import Sequence
from dataclasses import replace

from knockon.support.errors import DataError
from knockon.support.wording import Remarks
from knockon.system.snapshot import Snapshot, by_date, match_ids, nearest_id, position_key, refuse_repeats
from knockon.system.table import Table
from knockon.system.text import tell_alike


def with_market_table(snapshots: Sequence[Snapshot], name: str, table: Table, remarks: Remarks) -> list[Snapshot]:
    """A dated table must be sorted by date. `assets` must come first, since `holdings` is held to it."""
    agents, parts = snapshots[-1].tables["agents"], dict(by_date(table)) if "date" in table.columns else None
    dates = [snapshot.date for snapshot in snapshots]
    if parts is not None and dates == [None] and len(parts) > 1:
        raise DataError(f"{table.name} has several dates, and {agents.name} has none. Date both, or keep one date.")
    if parts is not None and dates != [None] and name == "holdings":
        table.refuse(
            ~table.frame["date"].is_in(dates), "date", f"is not among the dates of {agents.name}. Add its agents."
        )
    tell_alike(table.frame["asset"], table.name, remarks)
    fitted, said = [], []
    for snapshot in snapshots:
        now = table
        if parts is not None and snapshot.date is not None:
            now = table.with_frame(parts.get(snapshot.date, table.frame.clear()))
        empty = [f"{table.name} has no rows for this date."] if parts is not None and now.frame.is_empty() else []
        said.append((snapshot.date, Remarks(empty)))
        fitted.append(_with_assets(snapshot, now) if name == "assets" else _with_holdings(snapshot, now))
    remarks.add_dated(said)
    return fitted


def _with_assets(snapshot: Snapshot, assets: Table) -> Snapshot:
    if "depth" not in assets.columns and not {"volatility", "daily_volume"} <= set(assets.columns):
        raise DataError(
            f"{assets.name} does not say how deep each market is. Add depth, or volatility and daily_volume."
        )
    refuse_repeats(assets, ["asset"])
    return replace(snapshot, tables={**snapshot.tables, "assets": assets})


def _with_holdings(snapshot: Snapshot, holdings: Table) -> Snapshot:
    agents = snapshot.tables["agents"]
    holders = match_ids(holdings, "agent", agents, snapshot.date if "date" in agents.columns else None)
    if (assets := snapshot.tables.get("assets")) is not None:
        held, known = holdings.frame["asset"], assets.frame["asset"]
        if (unknown := ~held.is_in(known.implode())).any():
            when = f" at {snapshot.date}" if snapshot.date and "date" in assets.columns else ""
            remedy = nearest_id(held.filter(unknown)[0], known) or " Add it there, or remove it here."
            holdings.refuse(unknown, "asset", f"is not in {assets.name}{when}.{remedy}")
    positions = {**snapshot.positions, position_key("holdings", "agent"): holders}
    return replace(snapshot, tables={**snapshot.tables, "holdings": holdings}, positions=positions)
