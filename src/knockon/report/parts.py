"""The pieces from which the page, the terminal summary and the charts are made."""

import datetime as dt
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from importlib import import_module
from typing import Protocol, TypeVar, cast

import polars as pl

from knockon.report.lazy import Chart
from knockon.report.summary import Summary
from knockon.results.result import Result
from knockon.support.untyped import Row
from knockon.system.schema import BANK

When = dt.date | None  # None for undated data
Dates = Sequence[When]
Chosen = Callable[[pl.DataFrame], pl.DataFrame]  # a table's rows for each date's main scenario
_Result = TypeVar("_Result", bound=Result, contravariant=True)
MOST_ROWS, MOST_BANKS = 200, 20_000  # of one date, in a table of a page
_AMOUNTS = {
    *("amount", "book_gain", "buffer", "capital_lost", "claims", "cut", "debts", "direct_loss", "gross_loss"),
    *("injection", "loans", "loss", "pays", "short_term", "shortfall", "owes", "lent"),
    *("contagion_loss", "scenario_loss", "whole_loss", "without_contagion"),
    *("least_contagion", "base_contagion", "most_contagion"),
    *("both", "fire_sale_loss", "held", "interaction", "network", "overlap", "sales", "sold"),
    *("hidden_loss", "runnable", "assets_alone", "assets", "loss_alone"),
    "loss_without_chains",
    *("es_contribution", "es_fall", "first_round_error", "first_round_loss", "standard_error"),
}


@dataclass(frozen=True)
class Figure:
    name: str
    title: str
    guide: str  # one line on how to read it
    draw: Callable[[Dates], Chart]  # it holds the rows of these dates


@dataclass(frozen=True)
class Listing:
    title: str
    frame: pl.DataFrame  # with the most important rows of each date first
    columns: Mapping[str, str]  # each column's heading; those that the frame lacks are skipped
    by_date: bool = True
    in_terminal: bool = False
    whole: bool = False  # never cut short, as for a regression table
    banks: pl.Expr | None = None  # which rows are a bank's own, if `about_banks` cannot tell

    def shown(self, dates: Dates, most: int) -> pl.DataFrame:
        rows = len(self.frame) if self.whole else most
        if self.by_date:
            return heads(self.frame, dates, rows)
        return self.frame.tail(max(rows, 70)) if "date" in self.names else self.frame.head(max(rows, 70))

    @property
    def names(self) -> list[str]:
        return [name for name in self.columns if name in self.frame.columns and self.frame[name].count()]


class View(Protocol[_Result]):
    """A module of `report/views`. One may also have `files`, for more that is saved with the tables; and a
    `summary`, with which its page opens and which is also its brief."""

    def title(self, result: _Result) -> str: ...

    def findings(self, result: _Result, date: When) -> list[str]: ...

    def figures(self, result: _Result) -> list[Figure]: ...

    def listings(self, result: _Result) -> list[Listing]: ...


def view_of(result: _Result) -> View[_Result]:
    return cast(View[_Result], import_module(f"knockon.report.views.{result.command}"))


def summary_of(result: Result) -> Summary | None:
    return getattr(view_of(result), "summary", lambda _: None)(result)


def listings_of(result: Result) -> list[Listing]:
    """The view's listings, with the unit over each column of amounts."""
    listings = view_of(result).listings(result)
    if result.no_buffer is not None:
        in_percent = result.no_buffer.with_columns(pl.col("ratio", "minimum_ratio") * 100)
        columns = headings("id name layer cause missing agents", ratio="Ratio, %", minimum_ratio="Minimum, %")
        listings.append(
            Listing("With no buffer before any shock", in_percent, columns | headings("shortfall owes lent"))
        )
    if not (unit := result.options.get("unit")):
        return listings

    def headed(listing: Listing) -> dict[str, str]:
        amounts = _AMOUNTS & set(listing.frame.select(pl.selectors.float()).columns)
        return {
            name: f"{heading} ({unit})" if name in amounts else heading for name, heading in listing.columns.items()
        }

    return [replace(listing, columns=headed(listing)) for listing in listings]


def dates_of(result: Result) -> list[When]:
    return [dt.date.fromisoformat(date) for date in result.options.get("date") or []] or [None]


def at(frame: pl.DataFrame, date: When) -> pl.DataFrame:
    if date is None or frame.is_empty() or frame["date"][0] == frame["date"][-1] == date:
        return frame
    return frame.filter(pl.col("date") == date)


def heads(frame: pl.DataFrame, dates: Dates, most: int) -> pl.DataFrame:
    return pl.concat(at(frame, date).head(most) for date in dates)


def about_banks(frame: pl.DataFrame) -> pl.Expr:
    """Which rows are a bank's own. A table of agents that has no layer lists only banks."""
    if "id" not in frame.columns:
        return pl.lit(False)
    return pl.col("layer") == BANK if "layer" in frame.columns else pl.lit(True)


def largest(frame: pl.DataFrame, column: str, most: int | None = None) -> pl.DataFrame:
    """Each date's top rows, in order, without sorting the rest. By default those that a table may show: the first
    few hundred, and every bank."""
    parts = (
        frame.partition_by("date", maintain_order=True)
        if frame.height and frame["date"][0] != frame["date"][-1]
        else [frame]
    )
    keys = [column, *(name for name in ("id", "asset", "scenario") if name in frame.columns and name != column)]
    rising = [False] + [True] * (len(keys) - 1)

    def top(part: pl.DataFrame) -> pl.DataFrame:
        """Only the keys are searched, since polars would copy all of a register's columns."""
        rows = part.lazy().with_row_index("__place")
        chosen = (
            [(rows, MOST_ROWS), (rows.filter(about_banks(frame)), MOST_BANKS + 1)] if most is None else [(rows, most)]
        )
        found = pl.concat(each.top_k(count, by=keys, reverse=rising).select("__place") for each, count in chosen)
        return part[found.collect().to_series().unique(maintain_order=True)]

    return pl.concat(top(part).sort(keys, descending=[not up for up in rising], nulls_last=True) for part in parts)


def labelled(frame: pl.DataFrame, key: str) -> pl.DataFrame:
    """Add `label`: the name where known, with the id where two share a name."""
    if "name" not in frame.columns:
        return frame.with_columns(label=pl.col(key).fill_null("(blank)"))
    name = pl.coalesce("name", key)
    shared = pl.col(key).n_unique().over(name) > 1
    return frame.with_columns(label=pl.when(shared).then(name + " (" + pl.col(key) + ")").otherwise(name))


def layers_of(frame: pl.DataFrame) -> list[str]:
    return [name.removeprefix("risk_") for name in frame.columns if name.startswith("risk_")]


def headings(names: str, **own: str) -> dict[str, str]:
    """Columns whose names make good headings, then those that need their own."""
    return {name: name.replace("_", " ").capitalize() for name in names.split()} | own


def first(frame: pl.DataFrame, date: When) -> Row | None:
    rows = at(frame, date)
    return rows.row(0, named=True) if rows.height else None


def group_listings(groups: pl.DataFrame | None, columns: Mapping[str, str]) -> list[Listing]:
    keys = headings("scenario network layer by group agents")
    return [] if groups is None else [Listing("Averages", groups, keys | dict(columns), in_terminal=True)]
