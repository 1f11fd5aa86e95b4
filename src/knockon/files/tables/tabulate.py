"""Rows under their headers to a table: each column named, each number a number, and a matrix a list."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import polars as pl

from knockon.files.formats.grid import Sheet, column_letters
from knockon.files.formats.headed import Headed
from knockon.files.formats.source import Source
from knockon.files.tables import wide
from knockon.files.tables.columns import with_numbers
from knockon.files.tables.footers import drop_non_records
from knockon.files.tables.numerals import Mark
from knockon.support.errors import DataError
from knockon.support.wording import Remarks, listed, quoted
from knockon.system.account import Line, sums_of
from knockon.system.cells import as_numbers
from knockon.system.headers import copies, match_headers, own_names, require_columns, tell_rivals
from knockon.system.matrices import Matrix, lengthen, place_name, unit_labels
from knockon.system.matrix_corners import cornered_matrix
from knockon.system.matrix_headers import holdings_matrix, scenario_columns
from knockon.system.schema import NUMERIC, SCENARIOS, TABLES, Kind, TableSpec
from knockon.system.table import PART, ROW, WRITTEN, Table
from knockon.system.text import as_text
from knockon.system.types import with_printable_dates, with_usable_types


@dataclass(frozen=True)
class Reading:
    """An entry's table before its cells are checked. Numbers that were not plain have their text beside them."""

    table: Table
    spec: TableSpec
    source: Source
    mark: Mark
    headers: Mapping[str, Sequence[str]]  # the labels over each column
    titles: Sequence[str]
    matrix: Matrix  # with no headings, if the file is a list
    letters: Mapping[tuple[str, ...], str]  # for a workbook, the sheet's columns
    by_position: bool
    may_hold_errors: bool
    paths: Sequence[str] = ()  # the file of each part
    is_own: bool = False

    @property
    def sheets(self) -> list[str]:
        """The sheet of each part, as messages name it. Empty where the file is no workbook."""
        return [shown.partition(", sheet ")[2] for shown in self.table.sources]

    def with_table(self, table: Table) -> "Reading":
        return replace(self, table=table)


def tabulate(headed: Headed, spec: TableSpec, source: Source, remarks: Remarks) -> Reading:
    matrix = _name_columns(headed, spec, source, remarks)
    table, places, names = headed.table, headed.table.columns, matrix.names
    final = own_names(headed.heads, names, spec)
    for position in matrix.headings:
        final[position] = place_name(position)
    new_names = dict(zip(places, final, strict=True))
    figures = matrix.headings if matrix.headings and spec.has_figures else {}
    numeric = [name for at, name in enumerate(final) if at in figures or spec.columns.get(name) in NUMERIC]
    doubts = tuple(each._replace(column=new_names[each.column]) for each in table.doubts)
    table = replace(table, frame=renamed(table.frame, new_names), doubts=doubts)
    if headed.is_typed:
        table = with_printable_dates(with_usable_types(table, spec.with_numbers(numeric), remarks), remarks)
    keys = [key for key in spec.keys if key in names.values()] or [key for key in spec.terms if key in names.values()]
    table = table.with_frame(table.frame.with_columns(as_text(table.frame[key]) for key in keys))
    labels_of = dict(zip(final, headed.labels, strict=True))
    headers = {name: labels_of[name] for name in (*keys, *numeric)}
    table = drop_non_records(table, keys, numeric, None if headed.is_typed else headers, remarks)
    known = {*spec.columns, *map(place_name, matrix.headings)}
    spare = [name for name in table.columns if name not in known]
    stored = None
    if headed.stored is not None:
        table, stored = with_stored(table, headed.stored, new_names, ())
    cells = [table.frame[place_name(at)] for at in matrix.headings]
    if any(each.dtype == pl.String for each in cells) and (
        typed := [each for each in cells if each.dtype.is_numeric()]
    ):
        # These are about to become text, in one column with the others.
        stored = stored or table.with_frame(
            table.frame.with_columns(pl.lit(None).alias(name) for name in table.columns)
        )
        stored = stored.with_frame(stored.frame.with_columns(each.cast(pl.Float64) for each in typed))
    if headed.sheet is not None:
        table, stored = with_stored(table, headed.sheet, new_names, [*numeric, *spare])
        ids = stored.with_frame(stored.frame[[ROW, PART, *keys]])
        with_usable_types(ids, spec, remarks)  # which refuses any that are rounded
        for name in (new_names[place] for place in sorted(headed.merged) if new_names.get(place) in numeric):
            what = quoted(headed.heads[final.index(name)])
            remarks.warn(f"{table.name}: cells are merged in column {what}, and each is given the whole figure.")
    twins = copies(source.columns, spec).items()

    def shaped(cells: Table) -> Table:
        if matrix.headings:
            return lengthen(cells, matrix)
        return cells.with_frame(cells.frame.with_columns(cells.frame[first].alias(name) for name, first in twins))

    table, mark = with_numbers(shaped(table), stored and shaped(stored), spec, source, headed, remarks)
    table = _with_constants(table, spec, source, remarks)
    table = table.with_lines(Line(table.name, None, 0, sums_of(table.frame)))
    headers |= {name: labels_of[name] for name in spare if name not in source.set}
    headers |= {
        name: [*headers[name], *headed.units.get(place, ())] for place, name in new_names.items() if name in headers
    }
    headers |= {name: headers[first] for name, first in twins if first in headers}
    headers |= unit_labels(matrix, [label for key in keys for label in labels_of[key]], table.name)
    aliases = {label: name for name in spare for label in labels_of[name][1:]}
    table = replace(table, trimmed=frozenset(spec.keys), aliases=aliases)
    letters = _letters(headed, final, matrix)
    return Reading(
        table, spec, source, mark, headers, headed.titles, matrix, letters, headed.by_position, headed.may_hold_errors
    )


def _letters(headed: Headed, names: Sequence[str], matrix: Matrix) -> dict[tuple[str, ...], str]:
    """By each column's name, and for a matrix's cells by their keys as well."""
    letters = {}
    for at, (place, name) in enumerate(zip(headed.table.columns, names, strict=True)):
        if headed.sheet is not None and place.isdigit():
            own = matrix.headings.get(at)
            key = (name,) if own is None else (own.figure, *(own.keys.get(each, "") for each in matrix.across))
            letters[key] = column_letters(headed.sheet.first_column + int(place))
    return letters


def renamed(frame: pl.DataFrame, names: Mapping[str, str]) -> pl.DataFrame:
    return pl.DataFrame([frame[place].alias(names.get(place, place)) for place in (ROW, PART, *names)])


def _name_columns(headed: Headed, spec: TableSpec, source: Source, remarks: Remarks) -> Matrix:
    """A list has no headings."""
    table, heads = headed.table, headed.heads
    if spec is TABLES["exposures"] and (side := wide.matrix_side(heads, source)):
        if source.columns:
            remarks.warn(f"{table.name} is a matrix, so its entry in knockon.toml has no use for columns.")
        return wide.matrix_columns(heads, side, table.name)
    if source.labels and spec is TABLES["exposures"]:
        raise DataError(f'{table.name}: labels needs the direction too. Set rows = "creditor" or rows = "debtor".')
    if source.rows or source.labels:
        raise DataError(f"{table.name}: rows and labels are for a matrix of exposures. Remove them from knockon.toml.")
    if spec is SCENARIOS:
        given = source.columns, source.set, source.cells
        matrix = scenario_columns(headed.labels, table.data, table.name, remarks, *given)
    elif source.cells:
        raise DataError(f"{table.name}: cells is for a matrix of scenarios. Remove it from knockon.toml.")
    elif not source.columns and (cornered := cornered_matrix(spec, heads, table.data, table.name)):
        matrix = cornered
    else:
        matrix = Matrix(match_headers(spec, headed.labels, table.name, remarks, source.columns), {})
    names = matrix.names
    present = [*names.values(), *matrix.across, *source.set, *source.columns]
    if len(spec.ids) == 1 and spec.ids[0] not in present and _are_row_names(headed):
        names[0] = spec.ids[0]
        remarks.note(f"{table.name}: the first column has no header, and is read as {names[0]}.")
    if spec is TABLES["trading_book"] and "maturity" not in present:
        matrix = wide.by_maturity(heads, names, table, remarks) or matrix
    if spec is TABLES["holdings"]:
        matrix = holdings_matrix(heads, names, table.data, table.name, remarks) or matrix
    if spec is TABLES["exposures"] and not {"creditor", "debtor"} <= set(present) and "amount" not in present:
        wide.refuse_unstated_matrix(table, heads)
    if spec is not TABLES["trading_book"]:  # whose positions at one maturity may stand in two columns
        wide.require_distinct_labels(heads, list(matrix.headings), table.name)
    if spec.figure not in source.columns:
        tell_rivals(spec, heads, matrix.names, table.data, table, remarks)
    found = [matrix.names.get(at, f"{head} " if head in spec.columns else head) for at, head in enumerate(heads)]
    made = [*matrix.across, *matrix.figures, *source.set, *source.columns]
    require_columns(spec, [*found, *made], table.name)
    return matrix


def _are_row_names(headed: Headed) -> bool:
    """As pandas and R write an index, unless it only counts the rows."""
    if not headed.labels or headed.heads[0] or headed.table.frame[headed.table.columns[0]].dtype.is_nested():
        return False
    return not as_text(headed.table.frame[headed.table.columns[0]].head(100)).str.contains(r"^\d+$").all()


def with_stored(table: Table, sheet: Sheet, names: Mapping[str, str], numeric: Sequence[str]) -> tuple[Table, Table]:
    """The table with its numbers' signs as the sheet shows them, and the numbers that the sheet stores."""

    def aligned(layer: pl.DataFrame) -> pl.DataFrame:
        rows = table.frame.select(ROW, PART).join(layer, on=ROW, maintain_order="left")
        return renamed(rows.with_columns(pl.lit(None).alias(place) for place in names.keys() - rows.columns), names)

    stored, signs = aligned(sheet.numbers), aligned(sheet.signs)
    shown = []
    for name in (name for name in numeric if signs[name].count()):
        percent = (stored[name] * 100).round(9).cast(pl.String).str.strip_suffix(".0") + "%"
        signed = percent.zip_with(signs[name].eq_missing("%"), signs[name] + table.frame[name])
        shown.append(signed.fill_null(table.frame[name]).alias(name))
    return table.with_frame(table.frame.with_columns(shown)), table.with_frame(stored)


def _with_constants(table: Table, spec: TableSpec, source: Source, remarks: Remarks) -> Table:
    for name, value in source.set.items():
        if name not in spec.columns and own_names([name], {}, spec) != [name]:
            raise DataError(f"{table.name}: set in knockon.toml cannot make a column {quoted(name)}. Rename it.")
        if name in table.columns:
            remarks.warn(f"{table.name}: set in knockon.toml replaces the file's own {name}.")
            if name == "date":  # so that its periods are not added up unseen
                table = table.with_frame(table.frame.with_columns(table.frame[name].alias("date in the file")))
        frame = table.frame.drop(WRITTEN + name, strict=False)
        table = table.with_frame(
            frame.with_columns(pl.Series(name, [value], strict=False).new_from_index(0, frame.height))
        )
        if name in spec.keys:
            table = table.with_frame(table.frame.with_columns(as_text(table.frame[name])))
        elif spec.columns.get(name) in NUMERIC:
            table = as_numbers(table, name, spec)
    scalable = [name for name in table.columns if spec.columns.get(name, Kind.NUMBER) in NUMERIC]
    if unknown := [name for name in source.scale if name not in scalable]:
        have = [name for name in table.columns if spec.columns.get(name) in NUMERIC]
        raise DataError(
            f"{table.name}: scale in knockon.toml names {quoted(unknown[0])}, but the columns of numbers are "
            f"{listed(have) or 'none'}. Name one of those."
        )
    return table
