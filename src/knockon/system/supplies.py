"""The tables `supplies` and `needs` at one date, and what steps of preparation do to them."""

from collections.abc import Mapping
from dataclasses import replace

import polars as pl

from knockon.support.errors import DataError
from knockon.support.wording import Remarks, counted
from knockon.system.schema import NEEDS, ORDINARY, TABLES
from knockon.system.snapshot import Snapshot, match_ids, nearest_id, position_key, refuse_repeats, without_self_links
from knockon.system.table import PART, ROW, Table

_PAIR = ["input", "sector"]


def without_own_sales(supplies: Table, agents: Table, remarks: Remarks) -> Table:
    supplies, own = without_self_links(supplies, ("supplier", "buyer"), agents, "of sales to oneself")
    if own:
        remarks.note(f"{supplies.name}: {counted(own, 'row')} of sales to oneself left out.")
    return supplies


def with_supplies(snapshot: Snapshot, supplies: Table) -> Snapshot:
    agents = snapshot.tables["agents"]
    date = snapshot.date if "date" in agents.columns else None
    ends = {position_key("supplies", side): match_ids(supplies, side, agents, date) for side in TABLES["supplies"].ids}
    return replace(snapshot, tables={**snapshot.tables, "supplies": supplies}, positions={**snapshot.positions, **ends})


def with_needs(snapshot: Snapshot, needs: Table) -> Snapshot:
    refuse_repeats(needs, _PAIR)
    return replace(snapshot, tables={**snapshot.tables, "needs": needs})


def require_known_sectors(needs: Table, agents: Table) -> None:
    """A sector need only be there at some date."""
    if "sector" not in agents.columns:
        raise DataError(f"{needs.name} is about sectors, and {agents.name} has no column sector. Add it.")
    known = _sectors(agents.frame)
    for side in _PAIR:
        if (unknown := ~needs.frame[side].is_in(known.implode())).any():
            remedy = nearest_id(needs.frame[side].filter(unknown)[0], known) or " Correct it, or remove it here."
            needs.refuse(unknown, side, f"is not a sector in {agents.name}.{remedy}")


def without_sectors_that_go(needs: Table, before: pl.DataFrame, after: pl.DataFrame, remarks: Remarks) -> Table:
    """`before` and `after` are the agents. A sector that was never there stays, to be refused."""
    gone = _sectors(before).filter(~_sectors(before).is_in(_sectors(after).implode())).implode()
    is_idle = needs.frame["input"].is_in(gone) | needs.frame["sector"].is_in(gone)
    return needs.without(is_idle, "of sectors that have no agents left", remarks)


def _sectors(agents: pl.DataFrame) -> pl.Series:
    return agents.get_column("sector", default=pl.Series(dtype=pl.String)).cast(pl.String).unique().drop_nulls().sort()


def with_sectors_merged(needs: Table, agents: pl.DataFrame, renamed: Mapping[str, str], remarks: Remarks) -> Table:
    """Merged sectors have the strongest need among their members, where a pair that is not listed is ordinary."""
    members = _sectors(agents).replace(renamed).value_counts(name="__members")
    frame, keys = needs.frame, [*_PAIR, *(name for name in ("date",) if name in needs.columns)]
    frame = frame.with_columns(pl.col(_PAIR).replace(renamed), __strength=pl.col("need").cast(pl.Enum(NEEDS)))
    pairs = [pl.col(side).replace_strict(members["sector"], members["__members"]) for side in _PAIR]
    has_unlisted = pl.len().over(keys) < pairs[0].cast(pl.Int64) * pairs[1]
    is_weaker = has_unlisted & (pl.col("__strength").min().over(keys) > ORDINARY)
    merged = frame.with_columns(need=pl.when(is_weaker).then(pl.lit(ORDINARY)).otherwise("need"))
    merged = merged.sort("__strength", maintain_order=True).unique(keys, keep="first").sort(PART, ROW, *keys)
    if not merged.drop("__strength").equals(needs.frame):
        remarks.note(f"regroup: in {needs.name}, merged sectors have the strongest need of any of their members.")
    return needs.with_frame(merged.drop("__strength"))
