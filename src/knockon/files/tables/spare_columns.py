"""Columns that are not a table's own, though an option may name one. Each stays text, so that codes keep their zeros,
unless it is numbers that plain text would get wrong later."""

from collections.abc import Sequence
from itertools import compress

import polars as pl

from knockon.files.formats.batches import any_in_each, apart, batches, end_to_end
from knockon.files.tables.numerals import Mark, not_a_number, parse, tidy
from knockon.support.wording import quoted
from knockon.system.table import WRITTEN, Doubt, Table
from knockon.system.text import as_text
from knockon.system.units import CURRENCY, PERCENT

_IF_NUMBERS = f"{WRITTEN}as numbers "  # before the name of a column that has some other cells too
_SAMPLE = 50


def spare_numbers(
    table: Table, unread: Table, stored: Table | None, spare: Sequence[str], mark: Mark
) -> list[pl.Series]:
    """The columns to put in the table. `unread` has the cells that are not among the `stored` numbers."""
    columns = []
    for names in batches(spare, table.frame.height):
        cells, pending = end_to_end(table.frame, names), end_to_end(unread.frame, names)
        text = as_text(cells)
        if len(names) == 1 and 2 * parse(pending.head(_SAMPLE), mark)[1].sum() > _SAMPLE:  # such as millions of names
            columns.append(text)
            continue
        values, bad = parse(pending, mark)
        if stored is not None:
            numbers = end_to_end(stored.frame, names).cast(pl.Float64)
            values = values.fill_null(numbers.zip_with(cells.is_not_null(), values))
        differs = any_in_each(values.ne_missing(text.cast(pl.Float64, strict=False)) & values.is_not_null(), names)
        is_mixed = any_in_each(bad | cells.str.starts_with("#"), names)
        columns += compress(apart(text, names), ~differs | is_mixed)
        has_signs = any_in_each(text.str.contains(f"{PERCENT}|{CURRENCY}"), names) if differs.any() else differs
        each = zip(apart(text, names), apart(values, names), is_mixed, has_signs, strict=True)
        for written, read, mixed, signed in compress(each, differs):
            columns.append(read.alias(_IF_NUMBERS + read.name) if mixed else read)
            columns += [written.alias(WRITTEN + read.name)] if signed and not mixed else []
    return columns


def with_spare_columns_settled(table: Table, mark: Mark) -> Table:
    """Once rows are left out, a column that had other cells among its numbers may have none."""
    for name in (name for name in table.columns if _IF_NUMBERS + name in table.frame.columns):
        text, values = table.frame[name], table.frame[_IF_NUMBERS + name]
        unread = (values.is_null() & text.is_not_null()).arg_true()
        if len(bad := unread.filter(tidy(text.gather(unread)).is_not_null())):
            cell = f"{table.place(bad[0])}: {name} {quoted(text[bad[0]])}"
            table = table.with_doubts(Doubt(name, f"{cell} {not_a_number(mark)}"))
        else:
            table = table.with_frame(table.frame.with_columns(values.alias(name), text.alias(WRITTEN + name)))
    return table
