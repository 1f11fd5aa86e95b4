"""Rows under their headers to a table: each column named, each number a number, and a matrix a list."""

from collections.abc import Collection, Mapping, Sequence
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
from knockon.system.headers import copies, holdings_matrix, match_headers, own_names, require_columns
from knockon.system.schema import NUMERIC, TABLES, Kind, TableSpec
from knockon.system.table import PART, ROW, WRITTEN, Table
from knockon.system.text import as_text, one_spelling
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
    across: str | None  # for a wide table, the column that its headers became
    letters: Mapping[str, str]  # for a workbook, the sheet's column for each of these, or each header of a wide table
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
    names, spread = _name_columns(headed, spec, source, remarks)
    table, places = headed.table, headed.table.columns
    final = own_names(headed.heads, names, spec)
    for position in spread:
        final[position] = f"__{position}"
    new_names = {place: final[at] for at, place in enumerate(places) if at in names or at in spread or not spread}
    numeric = [name for at, name in enumerate(final) if at in spread or spec.columns.get(name) in NUMERIC]
    doubts = tuple(
        doubt._replace(column=new_names[doubt.column]) for doubt in table.doubts if doubt.column in new_names
    )
    table = replace(table, frame=renamed(table.frame, new_names), doubts=doubts)
    if headed.is_typed:
        table = with_printable_dates(with_usable_types(table, spec.with_numbers(numeric), remarks), remarks)
    keys = [key for key in spec.keys if key in names.values()] or [key for key in spec.terms if key in names.values()]
    table = table.with_frame(table.frame.with_columns(as_text(table.frame[key]) for key in keys))
    labels_of = dict(zip(final, headed.labels, strict=True))
    headers = {name: labels_of[name] for name in (*keys, *numeric)}
    table = drop_non_records(table, keys, numeric, None if headed.is_typed else headers, remarks)
    spare = [name for name in table.columns if name not in spec.columns and name not in numeric]
    stored = None
    if headed.sheet is not None:
        table, stored = with_stored(table, headed.sheet, new_names, [*numeric, *spare])
        with_usable_types(
            stored.with_frame(stored.frame[[ROW, PART, *keys]]), spec, remarks
        )  # for ids that are rounded
        for name in (new_names[place] for place in sorted(headed.merged) if new_names.get(place) in numeric):
            what = quoted(headed.heads[final.index(name)])
            remarks.warn(f"{table.name}: cells are merged in column {what}, and each is given the whole figure.")
    across = wide.across(spec, names.values()) if spread else None
    labels = {final[position]: one_spelling(headed.heads[position]) for position in spread}
    twins = copies(source.columns, spec).items()

    def shaped(cells: Table) -> Table:
        if across:
            return wide.lengthen(cells, labels, across, spec.figure)
        return cells.with_frame(cells.frame.with_columns(cells.frame[first].alias(name) for name, first in twins))

    table, mark = with_numbers(shaped(table), stored and shaped(stored), spec, source, headed, remarks)
    table = _with_constants(table, spec, source, remarks)
    table = table.with_lines(Line(table.name, None, 0, sums_of(table.frame)))
    headers |= {name: labels_of[name] for name in spare if name not in source.set}
    headers |= {name: headers[first] for name, first in twins if first in headers}
    letters, aliases = {}, {label: name for name in spare for label in labels_of[name][1:]}
    if headed.sheet is not None:
        first = headed.sheet.first_column
        cells = {name: place for place, name in new_names.items() if place.isdigit()}
        letters = {labels.get(name, name): column_letters(first + int(place)) for name, place in cells.items()}
    table = replace(table, trimmed=frozenset(spec.keys), aliases=aliases)
    return Reading(
        table, spec, source, mark, headers, headed.titles, across, letters, headed.by_position, headed.may_hold_errors
    )


def renamed(frame: pl.DataFrame, names: Mapping[str, str]) -> pl.DataFrame:
    return pl.DataFrame([frame[place].alias(names.get(place, place)) for place in (ROW, PART, *names)])


def _name_columns(
    headed: Headed, spec: TableSpec, source: Source, remarks: Remarks
) -> tuple[dict[int, str], Collection[int]]:
    """The proper names by position, and the positions of any columns that are really values of one column."""
    table, heads = headed.table, headed.heads
    if spec is TABLES["exposures"] and (side := wide.matrix_side(heads, source)):
        if source.columns:
            remarks.warn(f"{table.name} is a matrix, so its entry in knockon.toml has no use for columns.")
        return wide.matrix_columns(heads, side, table.name)
    if source.labels and spec is TABLES["exposures"]:
        raise DataError(f'{table.name}: labels needs the direction too. Set rows = "creditor" or rows = "debtor".')
    if source.rows or source.labels:
        raise DataError(f"{table.name}: rows and labels are for a matrix of exposures. Remove them from knockon.toml.")
    names = match_headers(spec, headed.labels, table.name, remarks, source.columns)
    present = [*names.values(), *source.set, *source.columns]
    if len(spec.ids) == 1 and spec.ids[0] not in present and _are_row_names(headed):
        names[0] = spec.ids[0]
        remarks.note(f"{table.name}: the first column has no header, and is read as {names[0]}.")
    if spec is TABLES["trading_book"] and "maturity" not in present and (spread := wide.maturity_columns(heads)):
        for position, head in enumerate(heads):
            if names.get(position, "net_exposure") == "net_exposure" and position not in spread:
                remarks.warn(f"{table.name}: column {quoted(head)} is not a maturity like 3m or 10y, and is not used.")
        names = {position: name for position, name in names.items() if name != "net_exposure"}
        require_columns(spec, [*names.values(), *source.set, "maturity", "net_exposure"], table.name)
        return names, dict.fromkeys(position for position in spread if position not in names)
    if spec is TABLES["holdings"] and (matrix := holdings_matrix(heads, names, table.data)):
        wide.require_distinct_labels(heads, matrix[1], table.name)
        return matrix[0], dict.fromkeys(matrix[1])
    if spec is TABLES["exposures"] and not {"creditor", "debtor"} <= set(present) and "amount" not in present:
        wide.refuse_unstated_matrix(table, heads)
    found = [names.get(position, f"{head} " if head in spec.columns else head) for position, head in enumerate(heads)]
    require_columns(spec, [*found, *source.set, *source.columns], table.name)
    return names, ()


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
