"""Turning a file's columns of text into columns of numbers, where they are that."""

from collections.abc import Sequence

import polars as pl

from knockon.files.formats.headed import Headed
from knockon.files.formats.source import Source
from knockon.files.tables.numerals import Mark, choose_mark, doubt_of_mark, parse, proof
from knockon.files.tables.spare_columns import spare_numbers
from knockon.support.wording import Remarks
from knockon.system.schema import NUMERIC, TableSpec
from knockon.system.table import WRITTEN, Table
from knockon.system.text import as_text, one_spelling


def shows_decimal_point(cells: pl.DataFrame, numeric: Sequence[str]) -> bool:
    return proof(cells.head(500), numeric, ".") is not None


def with_numbers(
    table: Table, stored: Table | None, spec: TableSpec, source: Source, headed: Headed, remarks: Remarks
) -> tuple[Table, Mark]:
    """A cell that is no number becomes null for now, since its row may yet be left out.

    `stored` holds the cells that a workbook stores as numbers, which need no reading.
    """
    table = _without_markers(table, spec, source.missing)
    numeric = [name for name in table.columns if spec.columns.get(name) in NUMERIC]
    typed = [
        table.frame[name].cast(pl.Float64).fill_nan(None) for name in numeric if table.frame[name].dtype != pl.String
    ]
    numeric = [name for name in numeric if table.frame[name].dtype == pl.String]
    others = [name for name in table.columns if name not in spec.columns and table.frame[name].dtype == pl.String]
    unread = table
    if stored is not None:
        as_typed = [pl.when(stored.frame[name].is_null()).then(name) for name in (*numeric, *others)]
        unread = table.with_frame(table.frame.with_columns(as_typed))
    point_because = "programs write such files" if headed.is_typed and headed.is_by_a_program else ""
    if headed.separator == ",":
        point_because = "commas separate the columns"
    shown = source.decimal or choose_mark(unread, numeric, [] if headed.is_typed else others, point_because, remarks)
    mark = shown or "."
    plain = unread.frame.select(pl.col(name).cast(pl.Float64, strict=False) for name in numeric if mark == ".")
    columns = typed
    for name in numeric:
        text = unread.frame[name]
        is_plain = name in plain and plain[name].null_count() == text.null_count() and not plain[name].is_nan().any()
        values = plain[name] if is_plain else parse(text, mark)[0]
        if stored is not None:
            values = values.fill_null(stored.frame[name].zip_with(table.frame[name].is_not_null(), values))
        columns.append(values)
        if not is_plain or stored is not None:
            columns.append(table.frame[name].alias(WRITTEN + name))
    if shown is None:
        doubts = (doubt_of_mark(table, unread.frame[name], point_because) for name in others)
        table = table.with_doubts(*filter(None, doubts))
    # Text in a file with types is meant as text, unless the file's own numbers are text too.
    is_text = headed.is_typed and shown is None
    kept = [name for name in others if is_text and not (stored and stored.frame[name].count())]
    columns += [as_text(table.frame[name]) for name in kept]
    columns += spare_numbers(table, unread, stored, [name for name in others if name not in kept], mark)
    return table.with_frame(table.frame.with_columns(columns)), mark


def _without_markers(table: Table, spec: TableSpec, missing: Sequence[str]) -> Table:
    """The user's own markers for no value. They hold in every column but the ids, where NA may be Namibia."""
    if not missing:
        return table
    markers = pl.Series([one_spelling(marker) for marker in missing])
    blanked = []
    for name in (name for name in table.columns if name not in spec.ids):
        column = table.frame[name]
        if column.dtype.is_numeric():
            marked = column.cast(pl.Float64).is_in(markers.cast(pl.Float64, strict=False).implode())
        elif column.dtype != pl.String:
            continue
        elif spec.columns.get(name) in NUMERIC:
            marked = as_text(column).str.to_lowercase().is_in(markers.str.to_lowercase().implode())
        else:
            marked = as_text(column).is_in(markers.implode())
        blanked.append(pl.when(~marked.fill_null(False)).then(column))
    return table.with_frame(table.frame.with_columns(blanked))
