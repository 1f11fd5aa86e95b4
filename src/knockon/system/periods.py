"""Periods never add up: finding a date that goes by another name, and asking where one may have been missed."""

import datetime as dt
import re
from collections.abc import Callable, Collection, Iterable

import polars as pl

from knockon.support.errors import DataError
from knockon.support.wording import Remarks, in_toml, listed, quoted
from knockon.system.dates import BEYOND_CALENDAR, DateForm, dates_among, looks_like_date
from knockon.system.schema import SCENARIOS, TABLES, TableSpec, header_key, without_unit
from knockon.system.table import Table
from knockon.system.text import as_text
from knockon.system.types import is_plain

# Headers, in order of preference, that mean the date of reporting if their cells are dates.
_QUARTERS = ["quarter", "qtr", "trimestre", "quartal"]
_MONTHS = ["month", "mes", "mois", "monat"]
_YEARS = ["year", "yr", "fiscalyear", "fyear", "ano", "anno", "annee", "jahr"]
DATE_HEADERS = [
    *("timeperiod", "refdate", "dtrfrnc", "referenceperiod", "reportingperiod", "refperiod", "periodend", "repdte"),
    *("endofperiod", "obsdate", "observationdate", "snapshotdate", "yearmonth", "yearquarter", "yyyymm", "yyyymmdd"),
    *("anomes", "database", "data", "datum", "stichtag", "fecha", "periodo", "periode", "dt", "time"),
    *_QUARTERS,
    *_MONTHS,
    *_YEARS,
]
# Headers have lost their spaces by now, so "validated", "headquarters" and "monthly" must be told apart by spelling.
_OF_A_PERIOD = re.compile(
    r"(?<!up)(?<!vali)(?<!consoli)(?<!liqui)(?<!man)(?<!candi)date|period|(?<!head)quarter(?!ly)|qtr|trimest|semest|"
    r"(year|month)(?!s|ly)|^(time|day|week|wave)$"
)
_OF_THE_LOAN = re.compile(
    r"matur|due|expir|origin|incept|issu|start|enddate|sign|grant|settle|trade|open|disburs|repay|reset|tenor|^term|"
    r"venc|incptn|mtrty|found|birth|incorp|approv|drawdown|^(value|contract|default)date|^(next|last|first)payment|"
    r"(grace|notice|fixation|interest)period|^(loan|contract|facility|instrument|account|deal)(id|no|nr|number|code)$"
)
_OF_THE_RECORD = re.compile(r"updat|creat|modif|amend|insert|review|book(ed|ing)|entered|^(last|date)?(edit|chang)")
_OF_A_LOAD = re.compile(r"load|ingest|import|extract|export|^etl|timestamp|^ts$")
_OF_A_SNAPSHOT = re.compile(r"snapshot|report|period|^as(of|at)")
_ODD_TIME = re.compile(r"[T ]\d\d:(?!00|30|59)\d\d")  # a period ends on the hour or half hour, or just before
_NO_CLEAR_DATE = re.compile(
    r"(?i)(fy|cy|ye)[ -]?\d\d(\d\d)?|(19|20)\d\d([-/](19|20)?\d\d|[ -]?[tw]\d\d?)|[qh][1-4]([ -]?\d{4})?|[1-4]t\d{2,4}"
    r"|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(uary|ruary|ch|il|e|y|ust|tember|ober|ember)?"
)
_SAMPLE = 300


def with_date(
    table: Table, spec: TableSpec, form: DateForm, others: Callable[[], Collection[dt.date]], remarks: Remarks
) -> Table:
    """A table with no `date` takes it from a column such as `year`, unless that is plainly some other date.

    `others` gives the dates of the tables that it must agree with.
    """
    if "date" in table.columns or not (found := _candidate(table, spec)):
        return table
    headers, cells = found
    if header_key(headers[0]) != "quarter" or len(headers) > 1:  # which can mean nothing else
        texts = as_text(cells.unique()).drop_nulls()
        texts = texts.filter(~texts.str.contains(BEYOND_CALENDAR))  # which are refused if the others are dates
        if texts.is_empty() or not all(map(looks_like_date, texts.head(_SAMPLE))):
            return table
        dates = dates_among(texts, form)
        if spec is TABLES["agents"]:  # an agent's year of founding is given once
            is_period = table.frame["id"].drop_nulls().is_duplicated().any() or (
                len(texts) == 1 and _agree(dates, others())
            )
        elif spec is TABLES["assets"]:  # and so is a bond's year of issue
            is_period = table.frame["asset"].drop_nulls().is_duplicated().any()
        else:  # a scenario's year is in the future
            is_period = spec is TABLES["curve"] or (len(headers) > 1 if spec is SCENARIOS else _agree(dates, others()))
        if not is_period:
            return table
    elif form.numbers is None:
        quarters = as_text(cells).str.contains(r"^[0-9]{4}0[1-4]$")
        if quarters.all():
            setting = table.or_set('date_numbers = "quarter" or "month"')
            problem = f"could end in a quarter or a month. Write it like 2015Q4 or 2015-04{setting}"
            table.refuse(quarters & ~as_text(cells).str.ends_with("3"), headers[0], problem)
    subject = (
        f"column {quoted(headers[0])} is" if len(headers) == 1 else f"columns {listed(list(map(quoted, headers)))} are"
    )
    remarks.note(f"{table.name}: {subject} read as date.")
    return table.with_frame(table.frame.with_columns(cells.alias("date")))


def is_period_column(header: str, cells: pl.Series) -> bool:
    """For a column among those of a matrix. "Year 1" may head amounts, so its cells must be periods too."""
    key = header_key(without_unit(header))
    if cells.dtype.is_temporal():
        return True
    if not is_plain(cells.dtype) or not (key in (*DATE_HEADERS, "fy") or _OF_A_PERIOD.search(key)):
        return False
    texts = as_text(cells.head(_SAMPLE)).drop_nulls()
    return key in (*_YEARS, *_QUARTERS, *_MONTHS) or 2 * sum(map(looks_like_date, texts)) > len(texts)


def dates_in(tables: Iterable[Table], form: DateForm | None = None) -> set[dt.date]:
    cells = (as_text(table.frame["date"].unique()).drop_nulls() for table in tables if "date" in table.columns)
    return {date for texts in cells for date in dates_among(texts, form or DateForm())}


def _agree(dates: Collection[dt.date], others: Collection[dt.date]) -> bool:
    return not others or set(dates) <= set(others)


def _candidate(table: Table, spec: TableSpec) -> tuple[list[str], pl.Series] | None:
    spare = {header_key(without_unit(name)): name for name in reversed(table.columns) if name not in spec.columns}
    year = next((spare[key] for key in _YEARS if key in spare), "year" if "year" in table.columns else None)
    for key in (key for key in DATE_HEADERS if key in spare):
        cells = table.frame[spare[key]]
        if year and key in (*_QUARTERS, *_MONTHS):
            part = as_text(cells)
            if part.str.contains(r"^(?:[QqTtMm]?\d\d?|\pL+)$").all():
                part = (
                    "Q" + part.str.strip_chars("QqTt") if key in _QUARTERS else part.str.replace(r"^[Mm](\d)", "${1}")
                )
                return [year, spare[key]], as_text(table.frame[year]) + "-" + part
        return [spare[key]], cells
    return None


def refuse_added_periods(table: Table, spec: TableSpec, remarks: Remarks) -> None:
    """For a table whose rows add up. An ignored column that looks like a date must not tell those rows apart."""
    for name in (name for name in table.columns if name not in spec.columns):
        key, cells = header_key(name), table.frame[name]
        first_cells = cells.drop_nulls().head(10 * _SAMPLE) if cells.has_nulls() else cells.head(10 * _SAMPLE)
        sample = [text for cell in dict.fromkeys(first_cells.to_list()) if (text := str(cell).strip())][:_SAMPLE]
        if not sample or _OF_THE_LOAN.search(key):
            continue
        is_named_so = key in DATE_HEADERS or _OF_A_PERIOD.search(key)
        alike = sum(bool(looks_like_date(text) or _NO_CLEAR_DATE.fullmatch(text)) for text in sample)
        if not is_named_so and 2 * alike <= len(sample):
            continue
        as_date = "call that column date" + table.or_set(f"columns = {{ date = {in_toml(name)} }}")
        taken = (
            f"{table.name}: rows that differ in {quoted(name)} are taken to be outstanding at once. If it is the date "
            f"of reporting, {as_date}"
        )
        is_stamp = _is_stamp(key, sample)
        if (rows := periods_added(table, spec, cells)) and is_stamp:
            # Two loads, or two month ends, may still be two copies of one book.
            is_harmless = _OF_THE_RECORD.search(key) and not _are_month_ends(sample)
            (remarks.note if is_harmless else remarks.warn)(taken)
        elif rows:
            first, second = (quoted(as_text(cells[row : row + 1])[0]) for row in rows)
            raise DataError(
                f"{table.place(rows[0])} and {table.place(rows[1])} would be added up, but their {quoted(name)} is "
                f"{first} and {second}. If those are dates of reporting, {as_date} If the rows are all outstanding at "
                f"once, remove the column{table.or_set('add_up = true')}"
            )
        elif is_named_so and not _OF_THE_RECORD.search(key) and periods_mixed(table, cells):
            remarks.warn(taken)


def _is_stamp(key: str, sample: Collection[str]) -> bool:
    """Whether a column says when each row was written, by its header or by its times of day."""
    if _OF_A_SNAPSHOT.search(key):
        return False
    is_load = _OF_A_LOAD.search(key) and not _are_month_ends(sample)  # an extract of 2015Q4 is a period
    return bool(_OF_THE_RECORD.search(key) or is_load) or any(map(_ODD_TIME.search, sample))


def _are_month_ends(sample: Collection[str]) -> bool:
    return {(date + dt.timedelta(1)).day for date in dates_among(sample, DateForm())} == {1}


def periods_mixed(table: Table, periods: pl.Series) -> bool:
    """Whether the rows of one date are of several periods."""
    return _first_mixed(table, [], periods) is not None


def periods_added(table: Table, spec: TableSpec, periods: pl.Series) -> tuple[int, int] | None:
    """Two rows that would be added up, though they are of different periods."""
    return (
        _first_mixed(table, [key for key in spec.row_keys[:-1] if key in table.columns], periods)
        if periods_mixed(table, periods)
        else None
    )


def _first_mixed(table: Table, keys: list[str], periods: pl.Series) -> tuple[int, int] | None:
    keys = [*keys, "date"] if "date" in table.columns else keys
    rows = table.frame.select(*keys, period=periods).with_row_index().drop_nulls("period")
    first = pl.col("period", "index").first().over(keys or pl.lit(0)).name.prefix("first_")
    differing = rows.with_columns(first).filter(pl.col("period") != pl.col("first_period"))
    return (differing["first_index"][0], differing["index"][0]) if differing.height else None
