"""CSV and TSV text to a Grid."""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Iterator
from itertools import islice

import polars as pl

from knockon.files.reading import limits
from knockon.files.reading.grid import Grid, column_names
from knockon.support.errors import DataError
from knockon.system.table import ROW

_SEPARATORS = ",;\t|"
_HEAD_BYTES = 2**19
_HEAD_ROWS = 100


def read_delimited(content: bytes, name: str, separator: str | None, header_score: Callable[[list[str]], int]) -> Grid:
    """`header_score` counts the headers that a row would have, which settles the separator."""
    first_row = 1
    if hint := re.match(rb'"?sep=([^\r\n"])"?[,;\t]*\r?\n', content):
        separator, content, first_row = separator or hint[1].decode(errors="replace"), content[hint.end() :], 2
    head = content[:_HEAD_BYTES].decode(errors="ignore")
    if not head.strip():
        raise DataError(f"{name} is empty. It needs a header row, and a row for each record.")
    present = [choice for choice in _SEPARATORS if choice in head] or [","]
    separator = separator or max(present, key=lambda choice: _fit(_head_rows(head, choice), header_score))
    width = max(map(len, _head_rows(head, separator)), default=1)
    limits.check_columns(name, width)
    cells = None
    if not re.search(f'(^|{re.escape(separator)}) +"', head[:65536], re.MULTILINE):  # polars keeps such quotes
        cells = _read_quickly(content, name, separator, width)
    if cells is None:
        cells = _read_leniently(content.decode(), name, separator, first_row)
    return Grid(cells.with_row_index(ROW, first_row), name, separator)


def _rows(text: str, separator: str) -> Iterator[list[str]]:
    return csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True)


def _head_rows(head: str, separator: str) -> list[list[str]]:
    rows: list[list[str]] = []
    try:
        rows.extend(islice(_rows(head, separator), _HEAD_ROWS))
    except csv.Error:
        rows.append(head.partition("\n")[0].split(separator))  # one vast cell: not this separator, or a bad quote
    return rows


def _fit(rows: list[list[str]], header_score: Callable[[list[str]], int]) -> tuple[int, int]:
    widths = Counter(len(row) for row in rows if len(row) > 1)
    return max((header_score(row) for row in rows if len(row) > 1), default=0), max(widths.values(), default=0)


def _read_quickly(content: bytes, name: str, separator: str, width: int) -> pl.DataFrame | None:
    lines = len(content) * (content.count(b"\n", 0, _HEAD_BYTES) + 1) / min(len(content), _HEAD_BYTES)
    limits.check_memory(name, len(content) + 32 * width * lines)
    schema = dict.fromkeys(column_names(width), pl.String)
    try:
        return pl.read_csv(content, has_header=False, separator=separator, schema=schema, missing_columns="insert")
    except pl.exceptions.PolarsError:
        return None


def _read_leniently(text: str, name: str, separator: str, first_row: int) -> pl.DataFrame:
    """For stray quotes and overlong rows, which polars refuses without saying where."""
    limits.check_memory(name, 20 * len(text))
    rows: list[list[str]] = []
    # One more line shows an open quote: it is swallowed if and only if the last quote never closes.
    try:
        rows.extend(_rows(text + ("" if text.endswith("\n") else "\n") + "end", separator))
        closed = rows.pop() == ["end"]
    except csv.Error:
        closed = False
    if not closed:
        raise DataError(f'{name}, row {first_row + len(rows)}: a quote (") is never closed. Close it, or remove it.')
    width = max(map(len, rows))
    limits.check_columns(name, width)
    limits.check_memory(name, 40 * width * len(rows))
    padded = [[cell or None for cell in row] + [None] * (width - len(row)) for row in rows]
    return pl.DataFrame(padded, schema=dict.fromkeys(column_names(width), pl.String), orient="row")
