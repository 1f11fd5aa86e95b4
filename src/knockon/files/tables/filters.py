"""`keep` and `drop` in an entry of `knockon.toml`."""

import datetime as dt
from collections.abc import Sequence
from functools import reduce

import polars as pl

from knockon.files.formats.source import Scalar, Source
from knockon.support.errors import DataError
from knockon.support.wording import Remarks, counted, did_you_mean, listed, quoted
from knockon.system.dates import DateForm, dates_among
from knockon.system.schema import header_key
from knockon.system.selection import find_column
from knockon.system.table import Table
from knockon.system.text import as_text, one_spelling


def filter_rows(table: Table, source: Source, remarks: Remarks) -> pl.Series | None:
    """Which rows pass `keep` and `drop`, or None if the entry has neither."""
    tests = []
    for key, wanted in (("keep", source.keep), ("drop", source.drop)):
        for header, values in wanted.items():
            mapped = [name for name, given in source.columns.items() if header_key(given) == header_key(header)]
            column = (
                mapped[0] if mapped and mapped[0] in table.columns else find_column(table.frame[table.columns], header)
            )
            if column is None:
                raise DataError(
                    f"{table.name} has no column {quoted(header)}, which {key} in knockon.toml names."
                    + (did_you_mean(header, table.columns) or f" It has {listed(table.columns, most=20)}.")
                )
            cells = as_text(table.frame[column]).fill_null(as_text(table.written(column))).fill_null("")
            are_dates = column == "date" or table.frame[column].dtype.is_temporal()
            distinct, found = cells.unique().sort(), list[str]()
            for value in values:
                found += (spellings := _spellings(value, distinct, are_dates, source.date_form))
                if not spellings:
                    hint = did_you_mean(str(value), distinct.head(1000))
                    remarks.warn(f"{table.name}: no row has {header} {quoted(value)}, which {key} names.{hint}")
            tests.append(cells.is_in(pl.Series(found, dtype=pl.String).implode()) == (key == "keep"))
    if not tests:
        return None
    kept = reduce(pl.Series.__and__, tests)
    remarks.note(f"{table.name}: {counted(int(kept.sum()), 'row')} kept of {len(kept):,}.")
    return kept


def _spellings(value: Scalar, cells: pl.Series, are_dates: bool, form: DateForm) -> Sequence[str]:
    """The cells that mean this value. Each format has its own way to write a date, a flag or a whole number."""
    text = one_spelling(str(value))
    if isinstance(value, bool):
        return cells.filter(cells.str.to_lowercase() == text.lower()).to_list()
    if (are_dates or isinstance(value, dt.date)) and (dates := dates_among([text], form)):
        form = form.completed_by(cells.to_list())
        return [cell for cell in cells if cell == text or dates_among([cell], form) == dates]
    return cells.filter(cells.is_in([text, text.removesuffix(".0") if isinstance(value, float) else text])).to_list()
