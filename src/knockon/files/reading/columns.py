"""Turning a file's columns of text into columns of numbers, where they are that."""

import polars as pl

from knockon.files.reading.numerals import Mark, choose_mark, parse, read_numbers
from knockon.files.reading.source import Source
from knockon.support.wording import Remarks
from knockon.system.cells import mark_high_rates
from knockon.system.schema import NUMERIC, Kind, TableSpec
from knockon.system.table import Table
from knockon.system.text import as_text


def with_numbers(
    table: Table, stored: Table | None, spec: TableSpec, source: Source, separator: str | None, remarks: Remarks
) -> Table:
    """`stored` holds the cells that a workbook stores as numbers, which need no reading."""
    numeric = [name for name in table.columns if spec.columns.get(name) in NUMERIC]
    others = [name for name in table.columns if name not in spec.columns]
    written = table
    if stored is not None:
        as_typed = [pl.when(stored.frame[name].is_null()).then(name) for name in (*numeric, *others)]
        written = table.with_frame(table.frame.with_columns(as_typed))
    mark = source.decimal or choose_mark(written, numeric, others, separator, remarks)
    if mark == "." and not source.missing:  # the usual case, with all columns converted in parallel
        plain = written.frame.select(pl.col(numeric).cast(pl.Float64, strict=False))
        written = written.with_frame(
            written.frame.with_columns(
                column for column in plain if column.null_count() == written.frame[column.name].null_count()
            )
        )
    columns = []
    for name in numeric:
        values = read_numbers(written, name, mark, source.missing)
        if stored is not None:
            values = values.fill_null(stored.frame[name])
        if spec.columns[name] is Kind.RATE:
            values = mark_high_rates(values, table.frame[name].str.contains("%", literal=True))
        columns.append(values)
    for name in others:
        cells = None if stored is None else stored.frame[name]
        columns.append(_other_column(table.frame[name], written.frame[name], cells, mark, source))
    return table.with_frame(table.frame.with_columns(columns))


def _other_column(
    text: pl.Series, written: pl.Series, stored: pl.Series | None, mark: Mark, source: Source
) -> pl.Series:
    """Stays text, so that codes keep their zeros, unless it is numbers that plain text would get wrong later."""
    if not parse(written.head(50), mark, source.missing)[1].any():
        values, bad = parse(written, mark, source.missing)
        values = values if stored is None else values.fill_null(stored)
        plain = as_text(text).cast(pl.Float64, strict=False)
        if not bad.any() and values.count() and (values.ne_missing(plain) & values.is_not_null()).any():
            return values
    return as_text(text)
