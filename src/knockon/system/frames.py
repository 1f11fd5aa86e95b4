"""A frame from Python to a checked table, by the same rules as a file."""

from collections.abc import Mapping
from dataclasses import replace

import polars as pl

from knockon.support.wording import Remarks
from knockon.system.cells import as_numbers, check_cells
from knockon.system.dates import DateForm
from knockon.system.headers import match_headers, own_names, require_columns, tell_rivals
from knockon.system.matrices import Matrix, lengthen, place_name, unit_labels, without_empty_cells
from knockon.system.matrix_columns import without_other_columns
from knockon.system.matrix_corners import cornered_matrix
from knockon.system.matrix_headers import holdings_matrix, scenario_columns
from knockon.system.periods import dates_in, refuse_added_periods, with_date
from knockon.system.repeats import tell_repeated_loans
from knockon.system.scaling import in_units
from knockon.system.scenarios import refuse_unnamed_scenarios, with_scenario_named
from knockon.system.schema import NUMERIC, SCENARIOS, TABLES, TableSpec
from knockon.system.table import Frame, Table, as_frame
from knockon.system.types import plain_column, with_printable_dates, with_usable_types


def checked_frame(
    data: Frame, name: str, spec: TableSpec, remarks: Remarks, known: Mapping[str, Table] | None = None
) -> Table:
    """`known` has the tables that it must agree with."""
    given, known = as_frame(data, name), known or {}
    heads, frame = given.columns, pl.DataFrame([plain_column(each.alias(str(at))) for at, each in enumerate(given)])
    matrix = _name_columns(heads, frame, name, spec, remarks)
    final = own_names(heads, matrix.names, spec)
    for position in matrix.headings:
        final[position] = place_name(position)
    table = Table.of(pl.DataFrame([column.alias(new) for column, new in zip(frame, final, strict=True)]), name)
    table = replace(table, is_frame=True)
    tell_rivals(spec, heads, matrix.names, frame, table, remarks)
    typed = spec.with_numbers(map(place_name, matrix.headings if spec.has_figures else ()))
    table = with_printable_dates(with_usable_types(table, typed, remarks), remarks)
    table = replace(lengthen(table, matrix), account=()) if matrix.headings else table
    require_columns(spec, table.columns, name, is_frame=True)
    for column in (column for column in table.columns if spec.columns.get(column) in NUMERIC):
        table = as_numbers(table, column, spec)
    table, headers = table.opened(), {new: [heads[position]] for position, new in matrix.names.items()}
    if matrix.headings:
        headers |= unit_labels(matrix, [label for labels in headers.values() for label in labels], name)
        assets = set(known["assets"].frame["asset"]) if "assets" in known else ()
        if spec in (TABLES["holdings"], SCENARIOS):
            table = without_other_columns(table, spec, matrix, headers[matrix.figures[0]], assets, remarks)
    is_unnamed = spec is SCENARIOS and "scenario" not in table.columns
    if is_unnamed:
        table = with_scenario_named(table, "scenario", remarks)
    table = in_units(table, spec, headers, remarks)
    table = without_empty_cells(table, spec, remarks) if matrix.headings else table
    agents = [known["agents"]] if "agents" in known else []
    table = check_cells(with_date(table, spec, DateForm(), lambda: dates_in(agents), remarks), spec, remarks)
    if is_unnamed:
        refuse_unnamed_scenarios(table)
    if spec.adds_up:
        refuse_added_periods(table, spec, remarks)
        tell_repeated_loans(table, spec, remarks)
    return table


def _name_columns(heads: list[str], frame: pl.DataFrame, name: str, spec: TableSpec, remarks: Remarks) -> Matrix:
    labels = [[header] for header in heads]
    if spec is SCENARIOS:
        return scenario_columns(labels, frame, name, remarks, {}, is_frame=True)
    if (cornered := cornered_matrix(spec, heads, frame, name)) is not None:
        return cornered
    names = match_headers(spec, labels, name, remarks, is_frame=True)
    matrix = holdings_matrix(heads, names, frame, name, remarks) if spec is TABLES["holdings"] else None
    return matrix or Matrix(names, {})
