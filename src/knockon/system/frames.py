"""A frame from Python to a checked table, by the same rules as a file."""

from dataclasses import replace

import polars as pl

from knockon.support.wording import Remarks
from knockon.system.cells import as_numbers, check_cells
from knockon.system.dates import DateForm
from knockon.system.headers import holdings_matrix, match_headers, own_names, require_columns
from knockon.system.periods import dates_in, refuse_added_periods, with_date
from knockon.system.scaling import in_units
from knockon.system.schema import NUMERIC, TABLES, TableSpec
from knockon.system.table import Frame, Table, as_frame
from knockon.system.types import plain_column, with_printable_dates, with_usable_types


def checked_frame(data: Frame, name: str, spec: TableSpec, remarks: Remarks, agents: Table | None = None) -> Table:
    frame = as_frame(data, name)
    names = match_headers(spec, [[header] for header in frame.columns], name, remarks, is_frame=True)
    if spec is TABLES["holdings"] and (matrix := holdings_matrix(frame.columns, names, frame)):
        return checked_frame(_lengthened(frame, *matrix), name, spec, remarks, agents)
    final = own_names(frame.columns, names, spec)
    frame_named = pl.DataFrame([plain_column(column).alias(new) for column, new in zip(frame, final, strict=True)])
    table = replace(Table.of(frame_named, name), is_frame=True)
    table = with_printable_dates(with_usable_types(table, spec, remarks), remarks)
    require_columns(spec, table.columns, name, is_frame=True)
    for column in (column for column in table.columns if spec.columns.get(column) in NUMERIC):
        table = as_numbers(table, column, spec)
    table = in_units(table, spec, {new: [frame.columns[position]] for position, new in names.items()}, remarks)
    table = check_cells(
        with_date(table, spec, DateForm(), lambda: dates_in([agents] if agents else []), remarks), spec, remarks
    )
    if spec.adds_up:
        refuse_added_periods(table, spec, remarks)
    return table.opened()


def _lengthened(frame: pl.DataFrame, names: dict[int, str], spread: list[int], across: str) -> pl.DataFrame:
    """A row for each cell of a matrix that is neither blank nor 0."""
    keys = [frame[:, position].alias(name) for position, name in names.items()]
    parts = (
        pl.DataFrame([*keys, frame[:, position].alias("amount")]).with_columns(
            pl.lit(frame.columns[position]).alias(across)
        )
        for position in spread
    )
    long, amount = pl.concat(parts, how="vertical_relaxed"), pl.col("amount").cast(pl.Float64, strict=False)
    return long.filter(pl.col("amount").is_not_null(), amount.is_null() | (amount.fill_nan(0) != 0))
