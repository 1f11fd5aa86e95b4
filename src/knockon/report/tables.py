"""A listing as the page holds it: its first rows, and every bank's, for the search to find."""

from typing import NamedTuple

import polars as pl

from knockon.report.parts import MOST_BANKS, MOST_ROWS, Dates, Listing, about_banks, at
from knockon.report.phrases import number

_ROWS_OVER_ALL_DATES = 700
_BANK_ROWS_AT_EARLIER_DATES = 12_000


class Rows(NamedTuple):
    cells: list[list[str]]
    note: str  # what is left out


class PageTable(NamedTuple):
    title: str
    plain: bool
    columns: list[tuple[str, bool]]  # each heading, and whether it is over numbers
    shown: int  # rows, until the reader asks for all
    by_date: dict[str, Rows]  # under "" if they hold for every date

    @property
    def first_rows(self) -> list[list[str]]:
        """Of the last date, for a reader with no scripts."""
        return list(self.by_date.values())[-1].cells[: self.shown]

    @property
    def is_empty(self) -> bool:
        return not any(rows.cells for rows in self.by_date.values())


def page_table(listing: Listing, dates: Dates, shown: int) -> PageTable:
    names, by_date = listing.names, dict[str, Rows]()
    if listing.by_date:
        most, room = min(MOST_ROWS, max(shown, _ROWS_OVER_ALL_DATES // len(dates))), _BANK_ROWS_AT_EARLIER_DATES
        for date in reversed(dates):
            frame, note = _held(listing, at(listing.frame, date), most, MOST_BANKS if date == dates[-1] else room)
            by_date = {str(date or ""): Rows(_cells(frame, names), note)} | by_date
            room -= 0 if date == dates[-1] else frame.height
    else:
        frame = listing.shown(dates, shown)
        is_cut = frame.height < listing.frame.height and "date" not in names
        by_date[""] = Rows(_cells(frame, names), _note(f"the first {frame.height}") if is_cut else "")
        shown = frame.height
    columns = [(listing.columns[name], listing.frame[name].dtype.is_numeric()) for name in names]
    return PageTable(listing.title, listing.whole, columns, listing.frame.height if listing.whole else shown, by_date)


def _held(listing: Listing, frame: pl.DataFrame, most: int, room: int) -> tuple[pl.DataFrame, str]:
    if listing.whole:
        return frame, ""
    is_bank = about_banks(frame) if listing.banks is None else listing.banks
    banks = frame.slice(most).filter(is_bank)
    if banks.height > room:
        remedy = " The last date has the most." if room < MOST_BANKS else ""
        return frame.head(most), _note(f"only the first {most} rows") + remedy
    held = pl.concat([frame.head(most), banks])
    # A listing may have been cut to MOST_ROWS already.
    if held.height == frame.height and (frame.height < MOST_ROWS or frame.select(is_bank.all()).item()):
        return held, ""
    return held, _note(f"the first {most} rows" + (", and every bank" if held.select(is_bank.any()).item() else ""))


def _note(what: str) -> str:
    return f"This page holds {what}. The saved tables have all."


def _cells(frame: pl.DataFrame, names: list[str]) -> list[list[str]]:
    return [list(map(number, row)) for row in frame.select(names).iter_rows()] if names else []
