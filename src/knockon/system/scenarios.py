"""A table of scenarios by itself: their names and years, and figures that are unlikely to be meant."""

import datetime as dt
from collections.abc import Collection

import polars as pl

from knockon.support.errors import DataError
from knockon.support.wording import Remarks, listed, quoted, same_goes_for
from knockon.system.scenario_rates import rates_in
from knockon.system.schema import SCENARIOS
from knockon.system.table import PART, ROW, Table
from knockon.system.text import as_text, tell_alike

YEAR_ADDED_UP = "year in the file"


def with_scenario_named(table: Table, name: str, remarks: Remarks) -> Table:
    """A table with no column for it is one scenario."""
    if "scenario" in table.columns:
        return table.with_frame(table.frame.with_columns(as_text(table.frame["scenario"])))
    remarks.note(f"{table.name} has no column scenario, so it is one scenario, called {quoted(name)}.")
    return table.with_frame(table.frame.with_columns(scenario=pl.lit(name)))


def refuse_unnamed_scenarios(table: Table) -> None:
    """For a table with no column of scenarios. Two rows for one agent are most likely of two."""
    rows = table.with_frame(table.frame.unique([PART, ROW], maintain_order=True))
    keys = [key for key in SCENARIOS.row_keys if key in table.columns]
    setting = table.or_set('columns = { scenario = "..." }')
    rows.refuse(
        ~rows.frame.select(pl.struct(keys).is_first_distinct()).to_series(),
        "who",
        f'comes twice, and no column names the scenario. Head one "scenario", even if it has one value{setting}',
    )


def at_horizon(table: Table, dates: Collection[dt.date], agents: str, remarks: Remarks) -> Table:
    """Its `date` is that of the balance sheets which a row is for. Dates after all of those are its years instead."""
    if "date" not in table.columns or table.frame.is_empty():
        return table
    own = table.frame["date"]
    if (is_later := own > max(dates, default=dt.date.min)).all():
        if dates:
            remarks.note(f"{table.name}: its dates are after those of {agents}, so they are read as its horizon.")
        years = own.cast(pl.String)
        if "year" in table.columns and own.n_unique() < table.frame["year"].n_unique():
            years = table.frame["year"] if own.n_unique() == 1 else years + " " + table.frame["year"]
        return table.with_frame(table.frame.drop("date").with_columns(year=years))
    is_other = ~own.is_in(list(dates))
    setting = table.or_set('columns = { year = "date" }')
    table.refuse(
        is_other & (is_later | is_other.all()),
        "date",
        f"is not among the dates of {agents}, which are {listed(sorted(dates), most=4)}. Correct it, or remove the "
        f'row. If those dates are years of the scenario, head the column "year"{setting}',
    )
    return table.without(is_other, f"at a date that {agents} lacks", remarks)


def with_years_added_up(table: Table, remarks: Remarks) -> Table:
    """Under another name, the years no longer keep rows apart, but still show that two rows are no copies."""
    if "year" in table.columns and len(years := table.frame["year"].drop_nulls().unique().sort()) > 1:
        remarks.note(f"{table.name}: the years {listed(years.to_list())} are added up, as add_up asks.")
    return table.with_frame(table.frame.rename({"year": YEAR_ADDED_UP}, strict=False))


def by_year(table: Table, remarks: Remarks) -> Table:
    """Years never add up, so where a scenario has several, each is a scenario of its own."""
    if YEAR_ADDED_UP in table.columns and table.frame[YEAR_ADDED_UP].n_unique() > 1 and (rates := rates_in(table)):
        raise DataError(f"{table.name}: add_up sums the years, but {rates[0]} does not add up. Use project for that.")
    if "year" not in table.columns:
        return table
    has_several = table.frame.select(pl.col("year").n_unique().over("scenario") > 1).to_series()
    table.refuse(has_several & table.frame["year"].is_null(), "year", "is blank, though others have one. Fill it in.")
    names = (table.frame["scenario"] + " " + table.frame["year"]).zip_with(has_several, table.frame["scenario"])
    for row in has_several.arg_true().head(1):
        remarks.warn(
            f"{table.name}: each year is run as a scenario of its own, such as {quoted(names[row])}, and the years are "
            "not added up. If each figure is for its year alone, project follows them in turn."
            + ("" if rates_in(table) else f" For one moment, add them up{table.or_set('add_up = true')}")
        )
    return table.with_frame(table.frame.with_columns(names).drop("year"))


def moment_of(table: Table) -> list[str]:
    """The columns that tell one scenario, year and date from another."""
    return [name for name in ("scenario", "year", YEAR_ADDED_UP, "date") if name in table.columns]


def check_figures(table: Table, remarks: Remarks) -> None:
    frame = table.frame
    if frame.is_empty():
        raise DataError(
            f"{table.name} has no scenarios. Give it rows of scenario, who, and default_rate, loss or another figure."
        )
    tell_alike(frame["scenario"], table.name, remarks)
    if "stress" in frame.columns:
        remedy = "Give a share of the buffer, such as 0.3 for 30%, or put amounts in a column loss."
        table.refuse(frame["stress"] > 1, "stress", f"is above 1. {remedy}")
        if "loss" in frame.columns:
            both, remedy = frame["stress"] * frame["loss"] != 0, "If they are one shock, remove a column."
            _tell(table, both, "has both a stress and a loss, which are added up.", remedy, remarks)
    losses = [name for name in ("stress", "loss") if name in frame.columns]
    if "income" in frame.columns and losses and "default_rate" not in rates_in(table):
        has_loss = pl.any_horizontal(pl.col(losses).is_not_null()).any().over("scenario", "who")
        found = f"has an income but a blank {losses[-1]}, which is taken as 0."
        _tell(table, frame.select(~has_loss).to_series(), found, "Fill it in, with 0 if there is none.", remarks)
    is_copy = ~frame.select(pl.struct(table.columns).is_first_distinct()).to_series()
    _tell(table, is_copy, "repeats an earlier row, and the two are added up.", "Remove it if it is a copy.", remarks)
    for name in losses:
        sums = frame.group_by("scenario").agg(pl.col(name).sum())[name]
        if (sums <= 0).all() and (sums < 0).any():
            setting = table.or_set(f"scale = {{ {name} = -1 }}")
            remarks.warn(
                f"{table.name}: {name} is below 0 on the whole in every scenario that has any, and that is read as a "
                f"gain. The sign may be reversed. If it is, change it{setting}",
                doubts_amounts=True,
            )


def _tell(table: Table, rows: pl.Series, found: str, remedy: str, remarks: Remarks) -> None:
    if len(places := rows.arg_true()):
        remarks.warn(f"{table.place(places[0])} {found}{same_goes_for(len(places) - 1, 'row')} {remedy}")
