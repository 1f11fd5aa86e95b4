"""Columns that count only once an option or a model names them. So they are checked here, and not when data is read."""

import numpy as np
import polars as pl

from knockon.engine.core.kernel import Floats
from knockon.support.wording import Remarks, quoted
from knockon.system.cells import numbers, with_blanks
from knockon.system.scaling import refuse_percentages
from knockon.system.schema import TABLES, Kind, without_unit
from knockon.system.selection import find_column, require_column
from knockon.system.snapshot import Snapshot
from knockon.system.table import Table
from knockon.system.text import as_text
from knockon.system.units import Stated, refuse_mixed, stated_unit


def shares_in(table: Table, column: str, remarks: Remarks) -> Floats:
    """From 0 to 1, with NaN for a blank."""
    table, said = with_blanks(table, column), stated_unit([column])
    was_scaled = any(each.column == column for each in table.units)
    if said and said[1].power and not was_scaled:
        cells, values = table.frame[column], numbers(table, column)
        has_sign = as_text(cells).str.ends_with("%").fill_null(False)
        table = table.with_frame(table.frame.with_columns(values.zip_with(has_sign, values / 10 ** -said[1].power)))
        remarks.note(f"{table.name}: {quoted(column)} is divided by {10 ** -said[1].power:,}, as its header says.")
    return numbers(table, column, Kind.SHARE).to_numpy()


def amounts_in(table: Table, column: str, snapshot: Snapshot) -> Floats:
    """Not negative and in the unit of the other amounts, with NaN for a blank."""
    refuse_percentages(table, column)
    is_converted = any(each.column == column for each in table.units)
    if (said := stated_unit([column])) and not is_converted:
        refuse_mixed([*stated_amounts(snapshot), Stated(column, table.name, *said)])
    return numbers(with_blanks(table, column), column, Kind.AMOUNT).to_numpy()


def stated_amounts(snapshot: Snapshot) -> list[Stated]:
    return [
        each for name, table in snapshot.tables.items() for each in table.units if each.column in TABLES[name].money
    ]


def number_or_column(agents: Table, given: float | str, option: str, remarks: Remarks) -> Floats:
    """A share for each agent, with NaN for a blank."""
    if isinstance(given, str):
        return shares_in(agents, require_column(agents.frame, given, option), remarks)
    return np.full(agents.frame.height, given)


def own_column(table: Table, name: str) -> str | None:
    """The column of this name, in any case and spacing, and with any unit after it."""
    bare = {without_unit(column): column for column in table.columns}
    found = find_column(table.frame, name) or find_column(pl.DataFrame(schema=dict.fromkeys(bare, pl.Null)), name)
    return found if found is None or found in table.columns else bare[found]
