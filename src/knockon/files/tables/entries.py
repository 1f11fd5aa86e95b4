"""An entry's table from as it was read to as it is used: dated, filtered, in its units, and checked."""

import datetime as dt
import re
from collections.abc import Callable, Collection
from itertools import compress
from pathlib import PurePath
from typing import NamedTuple

import polars as pl

from knockon.files.formats.batches import any_in_each, apart, batches, end_to_end
from knockon.files.formats.grid import ERROR, NO_VALUE
from knockon.files.formats.input_files import shown_name
from knockon.files.tables import wide
from knockon.files.tables.dates_in_names import date_of
from knockon.files.tables.filters import filter_rows
from knockon.files.tables.numerals import not_a_number, tidy
from knockon.files.tables.spare_columns import with_spare_columns_settled
from knockon.files.tables.tabulate import Reading
from knockon.files.tables.totals import without_own_totals, without_totals
from knockon.support.errors import DataError
from knockon.support.wording import Remarks, in_toml, quoted, same_goes_for
from knockon.system.cells import check_cells
from knockon.system.matrix_columns import without_other_columns
from knockon.system.periods import with_date
from knockon.system.scaling import in_units
from knockon.system.scenarios import at_horizon, refuse_unnamed_scenarios, with_scenario_named, with_years_added_up
from knockon.system.schema import SCENARIOS, TABLES
from knockon.system.table import PART, ROW, WRITTEN, Table
from knockon.system.text import ROUNDED_ID


def dated(reading: Reading, others: Callable[[], Collection[dt.date]], remarks: Remarks) -> Reading:
    """`others` gives the dates of the tables that it must agree with."""
    table, source = reading.table, reading.source
    if not source.date_from_name:
        may_guess = not source.add_up or "quarter" in map(str.lower, table.columns)
        return reading.with_table(
            with_date(table, reading.spec, source.date_form, others, remarks) if may_guess else table
        )
    if "date" in table.columns:
        raise DataError(f"{table.name} has dates of its own. Remove date_from_name from knockon.toml, or the column.")
    parts = zip(reading.paths, reading.sheets, table.sources, strict=True)
    dates = [date_of(source, path, sheet, shown, remarks) for path, sheet, shown in parts]
    return reading.with_table(
        table.with_frame(table.frame.with_columns(pl.Series("date", dates).gather(table.frame[PART])))
    )


class Known(NamedTuple):
    """What the other tables must agree with."""

    agents: str  # the name of their table
    ids: pl.Series
    dates: Callable[[], Collection[dt.date]]
    assets: Collection[str] = ()


def finished(reading: Reading, known: Known, with_totals: bool, remarks: Remarks) -> Reading:
    """For any table but the agents."""
    spec, matrix, table = reading.spec, reading.matrix, reading.table
    has_own_totals = spec in (TABLES["assets"], TABLES["holdings"], SCENARIOS)

    def totals(table: Table) -> Table:
        if has_own_totals:
            table = without_own_totals(table, spec, known.assets, remarks)
        if with_totals and spec.ids:
            table = without_totals(table, spec, known.ids, bool(matrix.headings), remarks)
        return table

    if reading.by_position:
        table = wide.with_agents_in_order(table, known.ids, remarks)
    if matrix.headings and has_own_totals:
        labels = [*reading.headers[matrix.figures[0]], *reading.titles]
        table = without_other_columns(table, spec, matrix, labels, known.assets, remarks)
    if spec is SCENARIOS:
        table = with_scenario_named(table, _name_of(reading), remarks)
    table = totals(dated(reading.with_table(table), known.dates, remarks).table)
    if matrix.headings and spec is TABLES["exposures"]:
        wide.require_agents_as_labels(table, matrix.across[0], known.ids, known.agents)
    table = checked(reading.with_table(table), totals, remarks)[0]
    if spec is SCENARIOS:
        if "scenario" not in reading.table.columns and not reading.source.add_up:
            refuse_unnamed_scenarios(table)
        table = at_horizon(table, known.dates(), known.agents, remarks)
        if reading.source.add_up and not reading.is_own:
            table = with_years_added_up(table, remarks)
    return reading.with_table(table)


def _name_of(reading: Reading) -> str:
    """Its sheet's, or else its file's."""
    sheet, file = reading.sheets[0].strip('"'), PurePath(reading.source.member or reading.source.file).name
    if reading.source.query is not None:
        return "scenario"
    return shown_name(file).partition(".")[0] if not sheet or re.fullmatch(r"\D+1", sheet) else sheet


def checked(reading: Reading, less_totals: Callable[[Table], Table], remarks: Remarks) -> tuple[Table, Table]:
    """The rows that are kept, checked; and for agents, the ids and dates of those that are left out."""
    table, spec, source = reading.table, reading.spec, reading.source
    rest = table.frame.clear()
    if (kept := filter_rows(table, source, remarks)) is not None:
        rest = table.frame.filter(~kept)
        table = less_totals(table.without(~kept, "that keep or drop leaves out"))
    left_out = Table(rest.select(name for name in ("id", "date", PART, ROW) if name in rest), table.sources)
    if spec is TABLES["agents"]:
        left_out = left_out.with_frame(left_out.frame.filter(rest["id"].is_not_null()))
        left_out = check_cells(left_out, spec, Remarks(), source.date_form)
    if reading.matrix.headings and reading.matrix.across != ["maturity"] and not source.add_up:
        wide.refuse_repeated_rows(table, spec, reading.matrix.across)
    _refuse_unreadable(reading.with_table(table), remarks)
    table = with_spare_columns_settled(table, reading.mark)
    scaled = in_units(table, spec, reading.headers, remarks, reading.titles, source.scale)
    table = table.became(scaled, "that scale multiplies") if source.scale else scaled
    if reading.matrix.headings:
        table = wide.without_blank_cells(table, spec, remarks)
    return check_cells(_without_skipped(reading.with_table(table), remarks), spec, remarks, source.date_form), left_out


def _refuse_unreadable(reading: Reading, remarks: Remarks) -> None:
    """A cell that cannot be read is never taken for a blank."""
    table, spec = reading.table, reading.spec
    texts = {name: cells.name for name in table.columns if (cells := table.written(name)).dtype == pl.String}
    for names in batches(list(texts), table.frame.height) if reading.may_hold_errors and not reading.is_own else ():
        errors = end_to_end(table.frame, [texts[name] for name in names]).str.contains(ERROR).fill_null(False)
        for column in compress(apart(errors, names), any_in_each(errors, names)):
            _tell_errors(reading, column.name, column, remarks)
    for name in (name for name, written in texts.items() if written != name):  # the columns of numbers
        if (unread := table.frame[name].is_null() & table.written(name).is_not_null()).any():
            blank = table.with_frame(table.frame.filter(unread))
            blank.refuse(tidy(blank.written(name)).is_not_null(), name, not_a_number(reading.mark))
    if spec is TABLES["agents"] and (ids := table.frame["id"]).str.contains("+", literal=True).any():
        for row in ids.str.contains(ROUNDED_ID).arg_true().head(1):
            remarks.warn(
                f"{table.place(row)}: the id {quoted(ids[row])} looks like one that a spreadsheet has rounded."
            )


def _tell_errors(reading: Reading, name: str, errors: pl.Series, remarks: Remarks) -> None:
    table, cells = reading.table, reading.table.written(name)
    # In a text file #N/A is also how some programs write no value, so it may stand where a blank may.
    may_be_blank = not reading.letters and name not in reading.spec.required
    grave = errors & (cells != "#N/A") if may_be_blank and WRITTEN + name in table.frame.columns else errors
    row = (grave if grave.any() else errors).arg_true()[0]
    keys = [table.frame[key][row] or "" for key in reading.matrix.across if name in reading.matrix.figures]
    letter = reading.letters.get((name, *keys))
    place = f"{table.place(row)}: {name}" + (f", in cell {letter}{table.frame[ROW][row]}," if letter else "")
    others = same_goes_for(int(errors.sum()) - 1, "row")
    if cells[row] == NO_VALUE:
        problem = "is a formula with no value. Open the workbook in Excel and save it, so that it is worked out."
    else:
        problem = (
            f"is the error {cells[row]}. Correct it, or if it means no value, set missing = [{in_toml(cells[row])}] "
            "in knockon.toml."
        )
    if grave.any() and name in reading.spec.columns:
        raise DataError(f"{place} {problem}{others}")
    remarks.warn(f"{place} {problem}{others}")


def _without_skipped(reading: Reading, remarks: Remarks) -> Table:
    table = reading.table
    figure = next((name for name in reading.spec.money if name in reading.spec.figures and name in table.columns), "")
    if reading.source.skip_amounts and not figure:
        raise DataError(f"{table.name}: skip_amounts is for a table of amounts. Remove it from this entry.")
    for kind in reading.source.skip_amounts:
        amounts = table.frame[figure]
        table = table.without(amounts.is_null() if kind == "blank" else amounts < 0, f"with a {kind} amount", remarks)
    return table
