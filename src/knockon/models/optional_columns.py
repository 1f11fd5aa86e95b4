"""Reading a column that matters only once an option or a model names it. It is checked here, and not on loading."""

import numpy as np
import polars as pl

from knockon.engine.core.kernel import Floats
from knockon.support.errors import OptionError
from knockon.support.wording import Remarks, quoted
from knockon.system.cells import numbers, with_blanks
from knockon.system.contents import stated_amounts
from knockon.system.scaling import refuse_percentages
from knockon.system.schema import Kind, without_unit
from knockon.system.selection import find_column, require_column
from knockon.system.snapshot import Snapshot
from knockon.system.table import Table
from knockon.system.text import as_text
from knockon.system.units import Stated, clash, refuse_mixed, stated_unit

_LONGEST_UNIT = 40


def shares_in(table: Table, column: str, remarks: Remarks, kind: Kind = Kind.SHARE) -> Floats:
    """From 0 to 1 unless the kind says otherwise, with NaN for a blank."""
    table, said = with_blanks(table, column), stated_unit([column])
    was_scaled = any(each.column == column for each in table.units)
    if said and said[1].power and not was_scaled:
        cells, values = table.frame[column], numbers(table, column)
        has_sign = as_text(cells).str.ends_with("%").fill_null(False)
        table = table.with_frame(table.frame.with_columns(values.zip_with(has_sign, values / 10 ** -said[1].power)))
        told = f"{table.name}: {quoted(column)} is divided by {10 ** -said[1].power:,}, as its header says."
        if (values > 1).any() or has_sign.any():
            remarks.note(told)
        else:
            remarks.warn(f"{told} But no cell is above 1. If they are shares already, take the unit off the header.")
    return numbers(table, column, kind).to_numpy()


def amounts_in(table: Table, column: str, snapshot: Snapshot, kind: Kind = Kind.AMOUNT) -> Floats:
    """In the unit of the other amounts, and not negative unless the kind says otherwise, with NaN for a blank."""
    refuse_percentages(table, column)
    is_converted = any(each.column == column for each in table.units)
    if (said := stated_unit([column])) and not is_converted:
        refuse_mixed([*stated_amounts(snapshot.tables), Stated(column, table.name, *said)])
    return numbers(with_blanks(table, column), column, kind).to_numpy()


def checked_unit(unit: object, snapshot: Snapshot, remarks: Remarks) -> str | None:
    """It is only a label, so it must not say other than the files do."""
    if unit is None:
        return None
    if not isinstance(unit, str) or not 0 < len(unit.strip()) <= _LONGEST_UNIT:
        raise OptionError(f'--unit is {quoted(unit)}. Give up to {_LONGEST_UNIT} letters, such as "EUR million".')
    if said := stated_unit([unit]):
        for stated in stated_amounts(snapshot.tables):
            if clash(stated.unit, said[1]):
                remarks.warn(
                    f"--unit is {quoted(unit)}, but {stated.place} has {quoted(stated.words)}. "
                    "The unit only labels amounts, and converts none."
                )
                break
    return unit.strip()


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
