"""Rows that are not records: empty rows, repeated headers and the notes at the end."""

import re
from collections.abc import Mapping, Sequence

import polars as pl

from knockon.files.formats.grid import ERROR
from knockon.support.untyped import Row
from knockon.support.wording import Remarks
from knockon.system.table import ROW, Table
from knockon.system.text import MENTIONS_TOTAL

_NOTE = re.compile(
    r"(?i)^([*#†¹²³`]|\(?\d\)\s|(sources?|notes?|fontes?|notas?|quelle)\b|end of\b)|:\s|(?:\S++\s++){5}|\brows?\b"
)
_RULE = r"^\s*(-+|=+)\s*$"
_LONGEST_FOOTER = 500
_LONGEST_READ = 300


def drop_non_records(
    table: Table,
    keys: Sequence[str],
    numeric: Sequence[str],
    headers: Mapping[str, Sequence[str]] | None,
    remarks: Remarks,
) -> Table:
    """`keys` are never blank in a record, and are trimmed. `headers` has the labels over them and over the numbers;
    it is None for a format that can hold neither a second header nor notes."""
    frame, empty = table.frame, set[int]()
    if not keys or frame[keys[0]].has_nulls():
        cells = (column.str.strip_chars() if column.dtype == pl.String else column for column in frame[table.columns])
        blanks = [cell.is_null() | (cell == "") if cell.dtype == pl.String else cell.is_null() for cell in cells]
        is_empty = pl.select(pl.all_horizontal(blanks)).to_series() if blanks else frame[ROW].is_not_null()
        empty = set(frame[ROW].filter(is_empty).tail(_LONGEST_FOOTER))
        table = table.without(is_empty, "with only blank cells", remarks)
    if headers is None or not keys:
        return table
    if table.frame[keys[0]].head(1).str.contains(_RULE).any():  # as sqlcmd and other terminals draw one
        is_rule = (table.frame[name].cast(pl.String).str.contains(_RULE).fill_null(True) for name in table.columns)
        is_rule_row = pl.select(pl.all_horizontal(is_rule)).to_series() & table.frame[keys[0]].is_not_null()
        table = table.without(is_rule_row, "of dashes under the header", remarks)
    if len(table.columns) > 1:
        table = table.without(_repeats_header(table.frame, keys[0], headers), "repeating the header", remarks)
    tail = table.frame.tail(_LONGEST_FOOTER)
    if footer := _footer(tail.cast(dict.fromkeys(table.columns, pl.String)), table.columns, keys, numeric, empty):
        table = table.without(table.frame[ROW].is_in(footer), "in the footer", remarks)
    return table


def _repeats_header(frame: pl.DataFrame, key: str, headers: Mapping[str, Sequence[str]]) -> pl.Series:
    """In every column that matters, or the rows below it may be in another order."""
    repeats = frame[key].is_in(list(headers[key]))
    if repeats.any():
        cells = {name: frame[name].cast(pl.String).str.replace_all(r"\s+", " ").str.strip_chars() for name in headers}
        alike = [cell.is_in(list(headers[name])) for name, cell in cells.items()]
        repeats &= pl.select(pl.all_horizontal(same.fill_null(True) for same in alike)).to_series()
        repeats &= pl.select(pl.sum_horizontal(alike) >= min(2, len(alike))).to_series()
    return repeats


def _footer(
    tail: pl.DataFrame, columns: list[str], keys: Sequence[str], numeric: Sequence[str], empty: set[int]
) -> list[int]:
    """The rows after the last record: from the first that is plainly a note, or else those below a total.

    A last row that merely lacks a key is no footer: it stays, and is refused as a record.
    """
    trailing: list[tuple[Row, list[str]]] = []
    for position in reversed(range(tail.height)):
        row = tail.row(position, named=True)
        cells = [cell.strip()[:_LONGEST_READ] for name in columns if (cell := row[name]) and cell.strip()]
        has_figures = any(row[name] and re.search(r"\d", row[name]) for name in numeric)
        named = [row[key] for key in keys if row[key]]
        if not cells or (re.match(ERROR, cells[0]) or (named and has_figures and not _is_label(named, len(keys)))):
            break
        if len(named) == len(keys) and not (len(columns) > 1 and _is_note(row, cells, empty)):
            break
        trailing.insert(0, (row, cells))
    rows = [row[ROW] for row, _ in trailing]
    for position, (row, cells) in enumerate(trailing):
        lone_text = len(cells) == 1 and not any(row[name] for name in numeric) and not any(row[key] for key in keys)
        is_total = any(re.search(MENTIONS_TOTAL, cell) for cell in cells)
        if is_total and any(row[name] for name in numeric):
            return rows[position + 1 :]
        if lone_text or is_total or _is_note(row, cells, empty):
            return rows[position:]
    return []


def _is_label(named: list[str], keys: int) -> bool:
    """Whether the ids of a row with figures are really the words of a total or a note."""
    return len(named) < keys and bool(re.search(MENTIONS_TOTAL, named[0]) or _NOTE.search(named[0][:_LONGEST_READ]))


def _is_note(row: Row, cells: list[str], empty: set[int]) -> bool:
    after_gap = row[ROW] - 1 in empty and " " in cells[0]
    return (len(cells) == 1 and after_gap) or (len(cells) <= 3 and bool(_NOTE.search(cells[0])))
