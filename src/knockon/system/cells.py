"""Checking each cell of a table, and giving each column its type."""

import datetime as dt

import polars as pl

from knockon.support.errors import DataError
from knockon.support.wording import Remarks, counted
from knockon.system import dates
from knockon.system.headers import require_columns
from knockon.system.schema import BANK, FIRM, NEEDS, NUMERIC, Kind, TableSpec, header_key
from knockon.system.table import WRITTEN, Table
from knockon.system.text import MISSING, as_text, tell_doubtful_groups
from knockon.system.units import PERCENT

_DAY, _MOST_TIMES = dt.timedelta(1), 500
_FLAGS = {
    **dict.fromkeys(("true", "t", "yes", "y", "1", "1.0", "x", "secured"), True),
    **dict.fromkeys(("false", "f", "no", "n", "0", "0.0", "", "unsecured"), False),
}


def check_cells(table: Table, spec: TableSpec, remarks: Remarks, form: dates.DateForm | None = None) -> Table:
    """Columns must have their proper names by now."""
    require_columns(spec, table.columns, table.name, table.is_frame)
    typed = []
    for name, kind in spec.columns.items():
        if name not in table.columns:
            continue
        if kind in NUMERIC:
            column = numbers(table, name, kind)
        elif kind is Kind.DATE:
            column = _dates(table, form or dates.DateForm(), remarks)
        elif kind is Kind.FLAG:
            column = _flags(table, name)
        else:
            column = table.frame[name] if name in table.trimmed else as_text(table.frame[name])
        if name in spec.required and column.has_nulls():
            blanked = table.with_frame(table.frame.with_columns(column))
            problem = "is blank" if blanked.written(name)[column.is_null().arg_true()[0]] is None else "is no value"
            remedy = _or_skip(table, "blank") if name in spec.money else "or remove the row."
            blanked.refuse(column.is_null(), name, f"{problem}. Fill it in, {remedy}")
        if kind is Kind.NEED:
            column = column.str.to_lowercase()
            table.refuse(~column.is_in(NEEDS), name, "is not known. Write essential, ordinary or none.")
        if name == "layer":
            column = _layers(column, table.name, remarks)
        if name in ("layer", "sector", "group") and name in spec.optional:
            tell_doubtful_groups(column, table.name, remarks, table.is_frame)
        if kind is Kind.MATURITY:
            unreadable = [text for text in column.unique() if dates.maturity_years(text) is None]
            table.refuse(column.is_in(unreadable), name, f"is not a maturity. {dates.MATURITY_FORMS}")
        typed.append(column)
    frame = table.frame.with_columns(typed).select(name for name in table.frame.columns if not name.startswith(WRITTEN))
    if "date" in frame.columns and frame["date"].null_count() == frame.height:
        frame = frame.drop("date")
    table = table.with_frame(frame)
    if either := [name for name in spec.either if name in frame.columns]:
        blank = frame.select(pl.all_horizontal(pl.col(either).is_null())).to_series()
        table.refuse(blank, either[0], f"is blank. Fill in {' or '.join(either)}, or remove the row.")
    if "short_term" in spec.optional and "short_term" in frame.columns:
        too_much = frame["short_term"] > frame["amount"] * (1 + 1e-9)
        table.refuse(too_much, "short_term", "is more than the amount. It is the part of the amount that is due soon.")
    return table


def _or_skip(table: Table, kind: str) -> str:
    if table.is_frame:
        return "or remove the row."
    return f'or leave such rows out, counted, with skip_amounts = ["{kind}"] in knockon.toml.'


def as_numbers(table: Table, name: str, spec: TableSpec) -> Table:
    """With this column as numbers. Any text stays beside it, for its units and for messages."""
    column = table.frame[name]
    written = [column.alias(WRITTEN + name)] if column.dtype == pl.String else []
    kind = Kind.DEPTH if spec.columns[name] is Kind.DEPTH else Kind.NUMBER  # other limits wait for its unit
    return table.with_frame(table.frame.with_columns(numbers(table, name, kind), *written))


def named_numbers(table: Table, name: str, remarks: Remarks, kind: Kind = Kind.NUMBER) -> pl.Series:
    """Of a column that turns out to hold numbers. NA and the like mean no value, and any doubt about it is told now."""
    for doubt in (doubt for doubt in table.doubts if doubt.column == name):
        if doubt.is_fault:
            raise DataError(doubt.message)
        remarks.warn(doubt.message)
    if table.frame[name].dtype == pl.String:
        is_given = ~pl.col(name).str.to_lowercase().is_in(MISSING)
        table = table.with_frame(table.frame.with_columns(pl.when(is_given).then(name)))
    return numbers(table, name, kind)


def numbers(table: Table, name: str, kind: Kind = Kind.NUMBER) -> pl.Series:
    column = table.frame[name]
    if column.dtype.is_numeric():
        values = column.cast(pl.Float64)
    else:
        text = as_text(column)
        values = text.cast(pl.Float64, strict=False)
        for sign, whole in ((" *%$", 100), ("(?i) *bps?$", 10_000)) if values.null_count() > text.null_count() else ():
            values = values.fill_null(text.str.replace(sign, "").cast(pl.Float64, strict=False) / whole)
        table.refuse(values.is_null() & text.is_not_null(), name, "is not a number. Write it like 1234.5.")
    values = values.fill_nan(None)
    table = table.with_frame(table.frame.with_columns(values))
    if kind is Kind.DEPTH:
        table.refuse(
            values <= 0, name, "is 0 or less. Give an amount above 0, or inf where sales never move the price."
        )
        return values
    table.refuse(values.is_infinite(), name, "is infinite. Give a finite number.")
    if kind in (Kind.AMOUNT, Kind.SHARE):
        remedies = {"amount": "To show a debt the other way, swap creditor and debtor,", "notional": "Give 0 or more,"}
        if "asset" in table.columns and "creditor" not in table.columns:
            remedies["amount"] = "Short positions are not modelled. Give 0 or more,"
        if "supplier" in table.columns and "creditor" not in table.columns:
            remedies["amount"] = "Set refunds against the sales that they belong to,"
        remedy = f"{remedies[name]} {_or_skip(table, 'negative')}" if name in remedies else "Give 0 or more."
        table.refuse(values < 0, name, f"is negative. {remedy}")
    if kind is Kind.SHARE:
        table.refuse(values > 1, name, "is above 1. Give a share from 0 to 1, or a percentage like 40%.")
    if kind is Kind.RATE:
        table.refuse(values <= -1, name, "is −100% or less. Write a rate like 0.1425 or 14.25%.")
        bare = (values >= 1) & ~as_text(column).str.contains(PERCENT)
        table.refuse(bare, name, "would be 100% or more. Write a rate like 0.1425 or 14.25%.")
    return values


def mark_high_rates(rates: pl.Series, sure: pl.Series | bool = True) -> pl.Series:
    """Rates that are sure to be 100% or more, as text with a percent sign, so that they pass the check above."""
    high = ((rates >= 1) & sure).fill_null(False)
    return ((rates * 100).cast(pl.String) + "%").zip_with(high, rates.cast(pl.String)) if high.any() else rates


def _dates(table: Table, form: dates.DateForm, remarks: Remarks) -> pl.Series:
    column = table.frame["date"]
    too_far = f"is not between {dates.EARLIEST} and {dates.LATEST}. Give the date of reporting, or remove the row."
    if column.dtype == pl.Date or column.dtype == pl.Datetime:
        parsed = column.dt.date()
    else:
        written = column.unique(maintain_order=True).drop_nulls()
        texts = as_text(written).to_list()
        if len(beyond := written.filter(as_text(written).str.contains(dates.BEYOND_CALENDAR))):
            table.refuse(column.is_in(beyond.implode()), "date", too_far)
        form = form.completed_by(list(filter(None, texts)))
        meanings: list[dt.date | None] = []
        for cell, text in zip(written, texts, strict=True):
            try:
                meanings.append(None if text is None else dates.parse_date(text, form))
            except dates.AmbiguousDateError as error:
                table.refuse(column == cell, "date", error.for_a_frame if table.is_frame else str(error))
            except dates.FarDateError:
                table.refuse(column == cell, "date", too_far)
            except ValueError:
                like_rest = f" The other dates are in the order {form.order}." if form.order else ""
                table.refuse(column == cell, "date", f"is not a date. {dates.DATE_FORMS}{like_rest}")
        if not meanings:
            return pl.Series("date", [None] * len(column), pl.Date)
        if bare := next((pair for pair in zip(texts, meanings, strict=True) if dates.is_number(pair[0] or "")), None):
            remarks.note(f"{table.name}: dates are bare numbers, and {bare[0]} is read as {bare[1]}.")
        parsed = column.replace_strict(written, pl.Series(meanings, dtype=pl.Date), default=None, return_dtype=pl.Date)
    if 0 < parsed.null_count() < len(parsed):
        table.refuse(parsed.is_null(), "date", "is blank, though other rows have one. Fill it in.")
    table.refuse(~parsed.is_between(dates.EARLIEST, dates.LATEST), "date", too_far)
    if column.dtype != pl.Date:
        _tell_day_before(table, parsed, remarks)
    return parsed


def _tell_day_before(table: Table, days: pl.Series, remarks: Remarks) -> None:
    """Midnight in Berlin is 23:00 of the day before in UTC, and a program that converts it has moved the date."""
    column = table.frame["date"]
    first = (column.is_first_distinct() & column.is_not_null()).arg_true().head(_MOST_TIMES)
    for row, text in zip(first, column.gather(first).cast(pl.String), strict=True):
        seconds, day_after = dates.time_of_day(text), days[row] + _DAY
        # Zones are whole half hours from UTC. One that is far from it is suspected only just before a month's end.
        earliest = 11 if (day_after + _DAY).day == 1 else 24 if day_after.day == 1 else 21
        if seconds % 1800 == 0 and seconds >= 3600 * earliest:
            time = dt.datetime.min + dt.timedelta(seconds=seconds)
            remarks.warn(
                f"{table.place(row)}: the date is read as {days[row]}, but its time is {time:%H:%M}. That may be the "
                f"midnight that starts {day_after} in another time zone. If so, give the day without a time."
            )
            return


def _flags(table: Table, name: str) -> pl.Series:
    if table.frame[name].dtype == pl.Boolean:
        return table.frame[name].fill_null(False)
    text = as_text(table.frame[name]).fill_null("").str.to_lowercase()
    flags = text.replace_strict(_FLAGS, default=None, return_dtype=pl.Boolean)
    table.refuse(flags.is_null(), name, "is neither true nor false. Write true, false, yes, no, 1 or 0.")
    return flags


def _layers(column: pl.Series, source: str, remarks: Remarks) -> pl.Series:
    """ "Banks" must not become a layer of its own, which the models would not know for banks."""
    spellings = {
        written: layer
        for written in column.unique().drop_nulls()
        for layer in (BANK, FIRM)
        if written != layer and header_key(written) in (layer, layer + "s")
    }
    if column.has_nulls():
        remarks.warn(f"{source}: layer is blank in {counted(column.null_count(), 'row')}, and is taken to be bank.")
    return (column.replace(spellings) if spellings else column).fill_null(BANK)
