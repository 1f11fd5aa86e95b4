"""The years of a table of scenarios: their order, and signs that its figures are not for one year each."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import pairwise
from typing import NamedTuple

import polars as pl

from knockon.support.errors import DataError
from knockon.support.wording import Remarks, listed, quoted, same_goes_for
from knockon.system.dates import DateForm, parse_date
from knockon.system.scenarios import YEAR_ADDED_UP
from knockon.system.schema import SCENARIOS
from knockon.system.table import Table

_ONE_NUMBER = re.compile(r"[^\d-]*(\d{1,4})\D*")  # 2026, FY26 or year 1
_TWO_YEARS = re.compile(r"\D*(\d{4})[-–/](\d\d)?(\d\d)")  # 2026/27
_PLACE = "__place"
# Running totals of even years grow by their first year's figure each year. This share of that is enough for a warning.
_LIKE_A_TOTAL, _MOST_SERIES = 0.4, 0.9


class Horizon(NamedTuple):
    """Each scenario's years, in order and as the table writes them."""

    years: Mapping[str, Sequence[str]]

    def column(self, labels: pl.Series) -> pl.Series:
        """As whole numbers, if all of them are."""
        are_numbers = all(label.isdecimal() for labels in self.years.values() for label in labels)
        return labels.cast(pl.Int64) if are_numbers else labels


def has_years(table: Table) -> bool:
    return any(name in table.columns and table.frame[name].count() for name in ("year", YEAR_ADDED_UP))


def with_horizon(table: Table, remarks: Remarks) -> tuple[Table, Horizon]:
    """For a table that `has_years`. Those that `add_up` would sum are followed in turn like any others."""
    years = pl.coalesce(name for name in ("year", YEAR_ADDED_UP) if name in table.columns)
    table = table.with_frame(table.frame.with_columns(year=years).drop(YEAR_ADDED_UP, strict=False))
    table.refuse(table.frame["year"].is_null(), "year", "is blank. Fill it in: each figure is for one year.")
    places = _places(table)
    placed = table.with_frame(
        table.frame.with_columns(pl.col("year").replace_strict(places, return_dtype=pl.Float64).alias(_PLACE))
    )
    years_of: dict[str, list[str]] = {}
    for name, labels in table.frame.group_by("scenario", maintain_order=True).agg(pl.col("year").unique()).rows():
        years_of[name] = sorted(labels, key=lambda label: (places[label], label))
        _refuse_gaps(table, name, years_of[name], places)
    if len({labels[0] for labels in years_of.values()}) > 1:
        starts = [f"{quoted(name)} in {labels[0]}" for name, labels in years_of.items()]
        remarks.warn(
            f"{table.name}: the scenarios start in different years ({listed(starts, most=4)}), and each starts from "
            "the same balance sheets. Check that no first year is missing."
        )
    _tell_holes(placed, remarks)
    _tell_running_totals(placed, remarks)
    return table, Horizon(years_of)


def _places(table: Table) -> dict[str, float]:
    """A number for each label, such that one period after another is 1 more. Quarters serve as well as years."""
    labels = table.frame["year"].unique(maintain_order=True).to_list()
    spans = {label: _TWO_YEARS.fullmatch(label) for label in labels}
    if all(span and (int(span[1]) + 1) % 100 == int(span[3]) for span in spans.values()):
        return {label: int(span[1]) for label, span in spans.items() if span}
    numbers = {label: int(found[1]) for label in labels if (found := _ONE_NUMBER.fullmatch(label))}
    months, form = {}, DateForm().completed_by(labels)
    for label in labels:
        with suppress(ValueError):
            date = parse_date(label, form)
            months[label] = round(12 * date.year + date.month + date.day / 31)
    known = max(numbers, months, key=len)
    table.refuse(
        ~table.frame["year"].is_in(list(known)),
        "year",
        "is not a year like the others. Give each year as a whole number.",
    )
    step = min(12, *(later - earlier for earlier, later in pairwise(sorted({*months.values()}))), 12)
    return (
        dict(numbers)
        if known is numbers
        else {label: (month - min(months.values())) / step for label, month in months.items()}
    )


def _refuse_gaps(table: Table, scenario: str, labels: Sequence[str], places: Mapping[str, float]) -> None:
    for earlier, later in pairwise(labels):
        if (step := round(places[later] - places[earlier], 6)) != 1:
            rows = (table.frame["scenario"] == scenario) & (table.frame["year"] == later)
            problem = (
                f"follows {earlier} in the scenario {quoted(scenario)}, so a year is missing. Add its rows, with 0 if "
                "nothing happens then."
                if step
                else f"is the same year as {quoted(earlier)}. Write each year in one way."
            )
            raise DataError(f"{table.place(rows.arg_true()[0])}: year {quoted(later)} {problem}")


def _series(table: Table) -> list[str]:
    return [name for name in ("scenario", "who", "date") if name in table.columns]


def _tell_holes(table: Table, remarks: Remarks) -> None:
    """A mistyped year leaves one, and doubles another year's amounts."""
    rows = table.frame.with_row_index("__at").sort(_PLACE, maintain_order=True)
    step, earlier = pl.col(_PLACE).diff().over(_series(table)), pl.col("year").shift().over(_series(table))
    after = rows.with_columns(__earlier=earlier).filter(step > 1.5).sort("__at")
    for row in after.head(1).rows(named=True):
        remarks.warn(
            f"{table.place(row['__at'])}: {quoted(row['who'])} has no row between {row['__earlier']} and "
            f"{row['year']} in the scenario {quoted(row['scenario'])}. Check that no year is mistyped or left out."
            + same_goes_for(after.height - 1, "row")
        )


def _tell_running_totals(table: Table, remarks: Remarks) -> None:
    keys, figure = _series(table), pl.col("figure")
    for name in (name for name in SCENARIOS.either if name in table.columns):
        yearly = table.frame.drop_nulls(name).group_by(*keys, _PLACE).agg(figure=pl.col(name).sum()).sort(_PLACE)
        series = yearly.group_by(keys).agg(
            years=pl.len(),
            rises=(figure.diff().drop_nulls() > 0).all(),
            pace=(figure.last() / figure.first() - 1) / (pl.len() - 1),
            first=figure.first(),
        )
        like_totals = (pl.col("rises").mean() >= _MOST_SERIES) & (pl.col("pace").median() >= _LIKE_A_TOTAL)
        found = series.filter(pl.col("years") > 2, pl.col("first") > 0).group_by("scenario").agg(like_totals)
        if names := sorted(found.filter("rises")["scenario"]):
            remarks.warn(
                f"{table.name}: {name} rises every year in {listed(list(map(quoted, names)), most=4)}, as a running "
                "total would. Each figure is read as for its year alone. If they are cumulative, give each year's own.",
                doubts_amounts=True,
            )
