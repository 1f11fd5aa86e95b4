"""Applying the units that a table's headers and cells state."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress

import polars as pl

from knockon.support.errors import DataError
from knockon.support.wording import Remarks, quoted
from knockon.system.cells import mark_high_rates, named_numbers
from knockon.system.schema import NUMERIC, Kind, TableSpec, header_key
from knockon.system.table import WRITTEN, Table
from knockon.system.text import as_text
from knockon.system.units import CURRENCY, PERCENT, Stated, Unit, currency_unit, stated_unit

_LABELS = {
    **dict.fromkeys(("currency", "currencycode", "ccy", "cur", "curr", "moeda", "wahrung", "devise"), "currency"),
    **dict.fromkeys(("unit", "units", "unitmeasure", "unitofmeasure"), "unit"),
    **dict.fromkeys(("unitmult", "multiplier"), "scale"),
}
_NO_AMOUNT = "is a percentage, which is no amount. Give it in money, in the unit of the other amounts."


def in_units(
    table: Table,
    spec: TableSpec,
    headers: Mapping[str, Sequence[str]],
    remarks: Remarks,
    titles: Sequence[str] = (),
    scale: Mapping[str, float] | None = None,
) -> Table:
    """Numbers must be numbers by now, with their text beside them. `scale` overrides whatever the file states."""
    scale, stated, columns = scale or {}, list(table.units), []
    for name in (name for name in table.columns if spec.columns.get(name) in NUMERIC):
        values, percent = table.frame[name], percentages(table, name)
        if name in spec.money:
            table.refuse(percent, name, _NO_AMOUNT)
        if name in scale:
            values = values * scale[name]
            remarks.note(f"{table.name}: {name} is multiplied by {scale[name]:g}.")
        elif name in spec.money:
            stated += _amounts_unit(table, name, headers.get(name, ()), titles) + _currencies(table, name)
        elif (said := stated_unit([*headers.get(name, ()), *(titles if name == "rate" else ())])) and said[1].power:
            values = values.zip_with(percent, values / 10 ** -said[1].power)
            remarks.note(f"{table.name}: {name} is divided by {10 ** -said[1].power:,}, given {quoted(said[0])}.")
            percent = values.is_not_null()
        if spec.columns[name] is Kind.RATE:
            values = mark_high_rates(values, name in scale or percent)
        columns.append(values)
    table = table.with_frame(table.frame.with_columns(columns)).with_units(stated)
    return _spare_in_units(table, spec, headers, remarks, titles, scale)


def _spare_in_units(
    table: Table,
    spec: TableSpec,
    headers: Mapping[str, Sequence[str]],
    remarks: Remarks,
    titles: Sequence[str],
    scale: Mapping[str, float],
) -> Table:
    """For the columns that an option may name. Each is left in percent or basis points if its name says so, and else
    in fractions. So it is scaled once when it is used, whatever it has been stacked with or saved as."""
    stated, columns, in_title = list(table.units), [], stated_unit(titles)
    for name in (name for name in table.columns if name not in spec.columns):
        own, said = stated_unit([name]), stated_unit([name, *headers.get(name, ())])
        power, is_read = said[1].power if said else 0, WRITTEN + name in table.frame.columns
        whole = 10 ** -own[1].power if own else 1
        if name in scale:
            columns.append(named_numbers(table, name, remarks) * (scale[name] * whole))
            stated.append(Stated(name, table.name, "scale", Unit()))
            remarks.note(f"{table.name}: {name} is multiplied by {scale[name]:g}.")
            continue
        if said and (not power or not own):
            stated.append(Stated(name, table.name, *said, table.is_frame))
        elif not said and in_title and not in_title[1].power:
            stated += _amounts_unit(table, name, (), titles)
        if not power and not is_read:
            continue
        stated += _currencies(table, name)
        if (signed := percentages(table, name)).any():
            stated.append(Stated(name, table.name, "%", Unit(power=-2)))
        if power and (signed.any() or not own):
            with suppress(DataError):  # it is refused if it is ever used
                values = named_numbers(table, name, Remarks())
                if own:
                    columns.append((values * whole).round_sig_figs(15).zip_with(signed, values))
                elif said and not signed.filter(values.is_not_null()).all():
                    columns.append(values.zip_with(signed, values / 10**-power))
                    remarks.note(f"{table.name}: {name} is divided by {10**-power:,}, given {quoted(said[0])}.")
    return table.with_frame(table.frame.with_columns(columns)).with_units(stated)


def tell_mixed_labels(tables: Iterable[tuple[Table, TableSpec]], remarks: Remarks) -> None:
    """A column of currencies often says only what a loan was made in, so several in it are no error."""
    firsts: dict[str, tuple[str, str]] = {}
    for table, spec in tables:
        stated = [each.unit for each in table.units if each.column in spec.money]
        for name in table.columns:
            kind = _LABELS.get(header_key(name))
            if kind is None or any(unit.currencies if kind == "currency" else unit.size for unit in stated):
                continue
            cells = as_text(table.frame[name])
            for row in (cells.is_not_null() & cells.is_first_distinct()).arg_true().head(2):
                place, first = firsts.setdefault(kind, (table.place(row), cells[row]))
                if first.casefold() != cells[row].casefold():
                    remarks.warn(
                        f"{place} has the {name} {quoted(first)}, but {table.place(row)} has {quoted(cells[row])}. "
                        f"The amounts are used as they stand, so they must have been converted to one {kind}.",
                        doubts_amounts=True,
                    )
                    break


def refuse_percentages(table: Table, name: str) -> None:
    """For a column that an option makes an amount."""
    said = stated_unit([name])
    if (said and said[1].power) or any(each.column == name and each.unit.power for each in table.units):
        raise DataError(f"{table.name}: column {quoted(name)} {_NO_AMOUNT}")
    if table.frame[name].dtype == pl.String:
        table.refuse(table.frame[name].str.contains(PERCENT), name, _NO_AMOUNT)


def percentages(table: Table, name: str) -> pl.Series:
    """Which cells have a sign of their own, for percent or for basis points."""
    if (cells := table.written(name)).dtype != pl.String:
        return pl.repeat(False, table.frame.height, eager=True)
    return cells.str.contains(PERCENT).fill_null(False)


def _amounts_unit(table: Table, name: str, headers: Sequence[str], titles: Sequence[str]) -> list[Stated]:
    if said := stated_unit(headers):
        if said[1].power:
            raise DataError(f"{table.name}: column {quoted(said[0])} would be {name}, but {_NO_AMOUNT}")
        return [Stated(name, table.name, *said, table.is_frame)]
    # A title that names only a currency says nothing of thousands or millions.
    if (said := stated_unit(titles)) and not said[1].power:
        size = None if said[1].size == 1 else said[1].size
        return [Stated(name, table.name, said[0], Unit(size=size, currencies=said[1].currencies))]
    return []


def _currencies(table: Table, name: str) -> list[Stated]:
    if WRITTEN + name not in table.frame.columns:
        return []
    cells = table.written(name)
    signs = cells.str.extract(f"({CURRENCY})")
    firsts = (signs.is_not_null() & signs.is_first_distinct()).arg_true()
    return [Stated(name, table.place(row), cells[row], currency_unit(signs[row]), table.is_frame) for row in firsts]
