"""Reading a column that matters only once an option or a model names it. It is checked here, and not on loading."""

from collections.abc import Callable, Iterable

import numpy as np
import polars as pl

from knockon.engine.core.kernel import Floats
from knockon.support.errors import OptionError
from knockon.support.wording import Remarks, listed, quoted
from knockon.system.cells import named_numbers, numbers
from knockon.system.contents import stated_amounts
from knockon.system.scaling import percentages, refuse_percentages
from knockon.system.schema import Kind, header_key, without_unit
from knockon.system.selection import columns_called, require_column
from knockon.system.snapshot import Snapshot
from knockon.system.table import Table
from knockon.system.units import Stated, clash, or_scale, refuse_mixed, stated_unit

_LONGEST_UNIT = 40


def own_column(table: Table, name: str) -> str | None:
    """The column of this name or label, in any case and spacing, and with any unit after it."""
    if name in table.columns:
        return name
    alike = columns_called(table.columns, name)
    alike = alike or sorted({table.aliases[label] for label in columns_called(table.aliases, name)} & {*table.columns})
    if alike and not set(alike[1:]) <= set(_other_spellings(table, alike[0])):
        raise OptionError(
            f"{table.name}: the columns {listed(list(map(quoted, alike)))} could each be {name}. "
            "Give its whole header, or rename the others."
        )
    return alike[0] if alike else None


def column_for(table: Table, name: str, option: str) -> str:
    """Of the agents."""
    return own_column(table, name) or require_column(table.frame, name, option)


def shares_in(table: Table, column: str, remarks: Remarks, kind: Kind = Kind.SHARE) -> Floats:
    """From 0 to 1 unless the kind says otherwise, with NaN for a blank."""

    def read(column: str) -> pl.Series:
        values = named_numbers(table, column, remarks)
        if (said := stated_unit([column])) and (whole := 10 ** -said[1].power) > 1:
            has_sign = percentages(table, column)
            told = f"{table.name}: {quoted(column)} is divided by {whole:,}, as its header says."
            if (values > 1).any() or has_sign.any() or any(each.column == column for each in table.units):
                remarks.note(told)
            else:
                remarks.warn(
                    f"{told} But no cell is above 1. If they are shares already, take the unit off the header.",
                    doubts_amounts=True,
                )
            values = values.zip_with(has_sign, values / whole)
        return numbers(table.with_frame(table.frame.with_columns(values)), column, kind)

    return _in_any_spelling(table, column, read)


def amounts_in(table: Table, column: str, snapshot: Snapshot, remarks: Remarks, kind: Kind = Kind.AMOUNT) -> Floats:
    """In the unit of the other amounts, and not negative unless the kind says otherwise, with NaN for a blank."""

    def read(column: str) -> pl.Series:
        refuse_percentages(table, column)
        return named_numbers(table, column, remarks, kind)

    values = _in_any_spelling(table, column, read)
    refuse_mixed([*stated_amounts(snapshot.tables), *units_of(table, column)])
    return values


def units_of(table: Table, column: str) -> list[Stated]:
    spellings = [column, *_other_spellings(table, column)]
    return [each for each in table.units if each.column in spellings]


def _in_any_spelling(table: Table, column: str, read: Callable[[str], pl.Series]) -> Floats:
    values = read(column)
    for other in _other_spellings(table, column):
        values = values.fill_null(read(other))
    return values.to_numpy()


def _other_spellings(table: Table, column: str) -> list[str]:
    """One file's "LGD (%)" and another's "lgd" are two columns once they are stacked, and no row has both."""

    def name(header: str) -> str:
        return header_key(without_unit(header) if stated_unit([header]) else header)

    alike = (other for other in table.columns if other != column and name(other) == name(column))
    return [
        other for other in alike if not (table.frame[other].is_not_null() & table.frame[column].is_not_null()).any()
    ]


def number_or_column(agents: Table, given: float | str, option: str, remarks: Remarks) -> Floats:
    """A share for each agent, with NaN for a blank."""
    if isinstance(given, str):
        return shares_in(agents, column_for(agents, given, option), remarks)
    return np.full(agents.frame.height, given)


def checked_unit(unit: object) -> str | None:
    if unit is not None and (not isinstance(unit, str) or not 0 < len(unit.strip()) <= _LONGEST_UNIT):
        raise OptionError(f'--unit is {quoted(unit)}. Give up to {_LONGEST_UNIT} letters, such as "EUR million".')
    return unit.strip() if isinstance(unit, str) else None


def tell_other_unit(unit: str | None, amounts: Iterable[Stated], remarks: Remarks) -> None:
    """`--unit` is only a label, so it must not say other than the files do."""
    if (said := stated_unit([unit or ""])) is None:
        return
    for stated in amounts:
        if problem := clash(stated.unit, said[1]):
            remedy = "Correct the label, or convert those amounts"
            if problem == "two units" and stated.unit.size and said[1].size and not stated.in_frame:
                remedy += or_scale(stated, f"{stated.unit.size / said[1].size:g}")
            remarks.warn(
                f"--unit is {quoted(unit)}, but {stated.place} has {quoted(stated.words)}. "
                f"The unit only labels amounts, and converts none. {remedy}.",
                doubts_amounts=True,
            )
            return
