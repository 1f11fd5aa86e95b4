"""Columns of text that hold dates, for a query. As text, 15/01/2030 would come before 30/06/2020."""

import datetime as dt
from collections.abc import Sequence

import polars as pl

from knockon.support.wording import quoted
from knockon.system.dates import TIME, AmbiguousDateError, DateForm, FarDateError, is_number, parse_date
from knockon.system.table import Doubt, Table
from knockon.system.text import MISSING

ISO = r"^\d{4}-\d\d-\d\d(?:[T ]|$)"
_SAMPLE = 50


def date_of_text(text: str, form: DateForm) -> dt.date | None:
    """A bare number is none, since it orders rightly as it is, and may be any code."""
    try:
        return None if is_number(text) else parse_date(text, form)
    except FarDateError as error:  # such as 31/12/9999 for a loan with no end
        return error.date
    except AmbiguousDateError:
        raise
    except ValueError:
        return None


def are_mostly_dates(text: pl.Series) -> bool:
    sample = [cell for cell in text.head(100 * _SAMPLE).drop_nulls().head(_SAMPLE) if cell.lower() not in MISSING]
    forms = (DateForm("dmy"), DateForm("mdy"))
    return 2 * sum(any(date_of_text(cell, form) for form in forms) for cell in sample) > len(sample)


def with_dates(table: Table, names: Sequence[str], form: DateForm) -> tuple[list[pl.Series], list[Doubt], DateForm]:
    """Those of these columns that are dates all through, why the others are not, and how the file writes its dates."""
    days = {name: table.frame[name].str.replace(TIME, "").str.strip_chars() for name in names}
    distinct = {name: cells.unique().drop_nulls().sort().to_list() for name, cells in days.items()}
    form = form.completed_by([text for texts in distinct.values() for text in texts])
    columns, doubts = [], []
    for name, texts in distinct.items():
        meanings, doubt = dict[str, dt.date | None](), None
        for text in (text for text in texts if text.lower() not in MISSING):
            problem, is_fault = "is not a date, so that column is text. Correct it, or list it in missing.", False
            try:
                meanings[text] = date_of_text(text, form)
            except AmbiguousDateError as error:
                problem, is_fault = str(error), True
            if not meanings.get(text):
                place = table.place((days[name] == text).arg_true()[0])
                doubt = Doubt(name, f"{place}: {name} {quoted(text)} {problem}", is_fault)
                break
        if doubt is None:
            dates = days[name].replace_strict(meanings, default=None, return_dtype=pl.Date)
            columns.append(_with_times(dates, table.frame[name]))
        else:
            doubts.append(doubt)
    return columns, doubts, form


def _with_times(dates: pl.Series, text: pl.Series) -> pl.Series:
    """As the clock showed them, whatever the zone."""
    if not text.str.contains(":", literal=True).any():
        return dates
    hour, minute, second, half = text.str.extract_groups(TIME).struct.unnest()
    hours = hour.cast(pl.Int64)
    hours = (hours % 12 + 12 * (half.str.to_lowercase() == "pm").cast(pl.Int64)).fill_null(hours)
    seconds = (3600 * hours + 60 * minute.cast(pl.Int64) + second.cast(pl.Float64).fill_null(0)).fill_null(0)
    if not (seconds != 0).any():
        return dates
    return dates.cast(pl.Datetime("us")) + (seconds * 1e6).round().cast(pl.Int64).cast(pl.Duration("us"))
