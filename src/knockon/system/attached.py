"""The tables that are fitted to a system that is whole without them: its market and its supply chains."""

from collections.abc import Sequence

from knockon.support.errors import DataError
from knockon.support.wording import Remarks
from knockon.system.market import with_assets, with_holdings
from knockon.system.schema import TABLES
from knockon.system.snapshot import Snapshot, by_date
from knockon.system.supplies import with_needs, with_supplies
from knockon.system.table import Table
from knockon.system.text import tell_alike

_FITTERS = {"assets": with_assets, "holdings": with_holdings, "supplies": with_supplies, "needs": with_needs}


def attached_to(snapshots: Sequence[Snapshot], name: str, table: Table, remarks: Remarks) -> list[Snapshot]:
    """A dated table must be sorted by date. `assets` must come before `holdings`, which is held to it."""
    agents, parts = snapshots[-1].tables["agents"], dict(by_date(table)) if "date" in table.columns else None
    dates = [snapshot.date for snapshot in snapshots]
    if parts is not None and dates == [None] and len(parts) > 1:
        raise DataError(f"{table.name} has several dates, and {agents.name} has none. Date both, or keep one date.")
    if parts is not None and dates != [None] and TABLES[name].ids:
        table.refuse(
            ~table.frame["date"].is_in(dates), "date", f"is not among the dates of {agents.name}. Add its agents."
        )
    if "asset" in TABLES[name].required:
        tell_alike(table.frame["asset"], table.name, remarks)
    fitted, said = [], []
    for snapshot in snapshots:
        now = table
        if parts is not None and snapshot.date is not None:
            now = table.with_frame(parts.get(snapshot.date, table.frame.clear()))
        empty = [f"{table.name} has no rows for this date."] if parts is not None and now.frame.is_empty() else []
        said.append((snapshot.date, Remarks(empty)))
        fitted.append(_FITTERS[name](snapshot, now))
    remarks.add_dated(said)
    return fitted
