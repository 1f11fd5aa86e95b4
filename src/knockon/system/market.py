"""The tables `assets` and `holdings` at one date."""

from dataclasses import replace

from knockon.support.errors import DataError
from knockon.system.snapshot import Snapshot, match_ids, nearest_id, position_key, refuse_repeats
from knockon.system.table import Table


def with_assets(snapshot: Snapshot, assets: Table) -> Snapshot:
    if "depth" not in assets.columns and not {"volatility", "daily_volume"} <= set(assets.columns):
        raise DataError(
            f"{assets.name} does not say how deep each market is. Add depth, or volatility and daily_volume."
        )
    refuse_repeats(assets, ["asset"])
    return replace(snapshot, tables={**snapshot.tables, "assets": assets})


def with_holdings(snapshot: Snapshot, holdings: Table) -> Snapshot:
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
