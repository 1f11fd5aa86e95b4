"""A scenario that reaches nobody at some date must not pass for one that does no harm there."""

from collections.abc import Sequence

from knockon.support.errors import DataError
from knockon.support.wording import Remarks, listed, quoted
from knockon.system.fitting import reached
from knockon.system.snapshot import Snapshot
from knockon.system.table import Table


def where_it_reaches(table: Table, snapshots: Sequence[Snapshot], remarks: Remarks) -> tuple[Table, list[Snapshot]]:
    """The scenarios that reach somebody at one of these dates, and the dates at which one of them does."""
    found, dates = reached(table, snapshots), [snapshot.date for snapshot in snapshots]
    if not (names := set().union(*found)):
        raise DataError(
            f"{table.name} reaches nobody at {listed(dates, most=4)}: its rows are for other dates, or for agents "
            "that are not there then. Choose another --date, or add rows for this one."
        )
    if idle := [date for date, own in zip(dates, found, strict=True) if not own]:
        remarks.warn(f"{table.name} reaches nobody at {listed(idle, most=4)}, so there are no results for that.")
    for name in table.frame["scenario"].unique(maintain_order=True):
        if name not in names:
            remarks.warn(f"{table.name}: {quoted(name)} reaches nobody at {listed(dates, most=4)}, and is left out.")
        elif lacking := [date for date, own in zip(dates, found, strict=True) if own and name not in own]:
            remarks.warn(
                f"{table.name}: {quoted(name)} reaches nobody at {listed(lacking, most=4)}. Its figures there are 0 "
                "for want of a shock, and do not show that it is harmless."
            )
    rows = table.frame.filter(table.frame["scenario"].is_in(list(names)))
    if "date" in table.columns:
        rows = rows.filter(rows["date"].is_in(dates))
    return table.with_frame(rows), [snapshot for snapshot, own in zip(snapshots, found, strict=True) if own]
