"""Each table from its files to the rows that an analysis uses."""

import datetime as dt
from collections.abc import Iterable, Mapping

import numpy as np
import polars as pl

from knockon.engine.core.kernel import Mask
from knockon.system.account import reconcile
from knockon.system.contents import Contents
from knockon.system.schema import TABLES
from knockon.system.snapshot import Snapshot, position_key
from knockon.system.table import Table


def reconciliation(
    contents: Contents, shocks: Mapping[str, Table], taking_part: Mapping[dt.date | None, Mask]
) -> pl.DataFrame:
    """`taking_part` marks the agents of each date's network. A row without a date is used if any date uses it."""
    parts = []
    for name, table in contents.tables.items():
        used = [_rows_of(name, now, taking_part[now.date]) for now in contents.snapshots if now.date in taking_part]
        table = _at(table, taking_part)
        in_use = np.concatenate(used) if "date" in table.columns else np.logical_or.reduce(used)
        whose = "" if name == "agents" else "of an agent "
        table = table.without(pl.Series(~in_use), f"{whose}with no buffer, or outside --layers")
        parts.append(reconcile(name, table.account, table.frame))
    for name, table in shocks.items():
        table = _at(table, taking_part)
        parts.append(reconcile(name, table.account, table.frame))
    return pl.concat(parts)


def _at(table: Table, dates: Iterable[dt.date | None]) -> Table:
    if "date" not in table.columns:
        return table
    return table.without(~table.frame["date"].is_in([date for date in dates if date]), "at a date that is not analysed")


def _rows_of(name: str, snapshot: Snapshot, taking_part: Mask) -> Mask:
    if name == "agents":
        return taking_part
    rows = np.ones(snapshot.tables[name].frame.height, np.bool_)
    for column in () if name == "supplies" else TABLES[name].ids:  # a firm with no buffer still produces
        rows &= taking_part[snapshot.positions[position_key(name, column)]]
    return rows
