"""A file's rows under their headers, in any format, before it is known which column is which."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import PurePath
from urllib.parse import unquote

import polars as pl

from knockon.files.formats.formulas import unescape
from knockon.files.formats.grid import FIGURE, Grid, Sheet
from knockon.files.formats.layout import Header
from knockon.support.errors import DataError
from knockon.support.wording import Remarks, counted, quoted
from knockon.system.account import Line
from knockon.system.schema import header_key
from knockon.system.table import PART, ROW, Table
from knockon.system.text import as_text

_NO_PARTITION = "__HIVE_DEFAULT_PARTITION__"
_STOCK_LABEL = re.compile(r"(?:V|X|Var|column_?)?\d+")


@dataclass(frozen=True)
class Headed:
    table: Table  # its columns are named by their places in the file
    labels: Sequence[Sequence[str]]  # for each column, the names that it goes by; the first is its own
    titles: Sequence[str] = ()
    separator: str | None = None  # for a text file
    sheet: Sheet | None = None  # for a workbook
    merged: frozenset[str] = frozenset()  # the columns in which merged cells were filled
    by_position: bool = False  # a matrix whose labels 1, 2, ... stand for the agents in order
    may_hold_errors: bool = True  # such as #REF!
    stored: Sheet | None = None  # for a query, the numbers in its columns of text, which need no reading
    units: Mapping[str, Sequence[str]] = field(default_factory=dict)  # and its columns' headers in their files
    is_by_a_program: bool = True  # if it is typed. A query may pass on text that people wrote

    @cached_property
    def heads(self) -> list[str]:
        return [choices[0] for choices in self.labels]

    @property
    def is_typed(self) -> bool:
        return self.separator is None and self.sheet is None


def under_header(grid: Grid, header: Header, remarks: Remarks, body: pl.DataFrame | None = None) -> Headed:
    """`body` is the rows below the header, if the grid holds only the first of them."""
    above = grid.head(header.first)
    top = Table.of(grid.cells.head(header.first), grid.name).opened()
    top = top.without(pl.Series([any(row) for row in above], dtype=pl.Boolean), "above the header", remarks)
    top = top.without(pl.repeat(True, top.frame.height, eager=True), "with only blank cells")
    grid, merged = grid.unmerged(header.last + 1)
    body = grid.cells.slice(header.last + 1) if body is None else body
    used = [column for column in range(grid.width) if header.labels[column] or as_text(body[str(column)]).count()]
    table = Table.of(body[[ROW, *map(str, used)]], grid.name).with_lines(*top.account).opened()
    labels = [header.labels[column] or [""] for column in used]
    for row, cells in enumerate(above):
        if len(used) > 1 and all(cells[column] for column in used) and any(map(FIGURE.fullmatch, cells)):
            remarks.warn(
                f"{grid.name}, row {grid.cells[ROW][row]} looks like a record, but is above the header and is skipped."
            )
            break
    titles = [cell for row in above for cell in row if cell]
    headed = Headed(table, labels, titles, grid.separator, grid.sheet, frozenset(merged))
    if grid.separator is not None:
        _refuse_long_rows(headed, grid.separator)
        _refuse_unsplit_rows(headed)
    return headed


def unescaped(headed: Headed) -> Headed:
    frame = headed.table.frame
    texts = [unescape(column) for column in frame if column.dtype == pl.String]
    labels = [unescape(pl.Series(choices)).to_list() for choices in headed.labels]
    return replace(headed, table=headed.table.with_frame(frame.with_columns(texts)), labels=labels)


def _refuse_long_rows(headed: Headed, separator: str) -> None:
    """A cell past the last header usually means that a separator inside a name or number has shifted the row."""
    table, columns = headed.table, headed.table.columns
    last = max((position for position, head in enumerate(headed.heads) if head), default=0)
    for column in columns[last + 1 :]:
        cells = as_text(table.frame[column])
        is_note = table.frame[columns[last]].is_null() & (table.frame[columns[0]].str.count_matches(" ") > 1)
        if len(rows := (cells.is_not_null() & ~is_note.fill_null(False)).arg_true()):
            gap = {"\t": "a tab", " ": "a space"}.get(separator, quoted(separator))
            raise DataError(
                f"{table.place(rows[0])} has more cells than the header, ending in {quoted(cells[rows[0]])}. "
                f"Put quotes around any cell that holds {gap}, or give the column a header."
            )


def _refuse_unsplit_rows(headed: Headed) -> None:
    """A row with some other separator is one long cell, which would pass for an id or a footer."""
    table, width = headed.table, len(headed.labels)
    first, *rest = table.columns or [""]
    if not rest or table.frame[first].dtype != pl.String or not all(table.frame[name].has_nulls() for name in rest):
        return
    lone = table.with_frame(table.frame.filter(pl.all_horizontal(pl.col(rest).is_null())).drop_nulls(first).head(1000))
    for row, cell in enumerate(lone.frame[first]):
        for parts in (*(cell.split(gap) for gap in ",;\t|"), cell.split()):
            figures = sum(FIGURE.fullmatch(part.strip()) is not None for part in parts)
            is_prose = parts == cell.split() and (2 * figures <= width and lone.frame.height < table.frame.height)
            if len(parts) == width and figures and not is_prose:
                raise DataError(
                    f"{lone.place(row)} has 1 cell, and the header has {width}: {quoted(cell)}. "
                    "Put the header's separator between the cells of every row."
                )


def partitions(path: str) -> dict[str, str | None]:
    """The values that Spark and pandas put in the names of folders, as in date=2015-12-31."""
    pairs = (unquote(folder).partition("=") for folder in PurePath(path).parts[:-1] if "=" in folder[1:])
    return {key: None if value == _NO_PARTITION else value for key, _, value in pairs}


def with_partitions(headed: Headed, paths: Sequence[str]) -> Headed:
    """`paths` has the file of each part."""
    values, known = [partitions(path) for path in paths], set(map(header_key, headed.heads))
    keys = [key for key in dict.fromkeys(key for each in values for key in each) if header_key(key) not in known]
    frame = headed.table.frame
    columns = [pl.Series(f"={key}", [each.get(key) for each in values], pl.String).gather(frame[PART]) for key in keys]
    labels = [*headed.labels, *([key] for key in keys)]
    return replace(headed, table=headed.table.with_frame(frame.with_columns(columns)), labels=labels)


def unlabelled(grid: Grid, remarks: Remarks) -> Headed:
    """A square of figures, perhaps under one row of labels, which the rows then follow too."""
    width = [[f"column_{column}"] if grid.cells[str(column)].count() else [] for column in range(grid.width)]
    headed = under_header(grid, Header(width, 0, -1), remarks)
    table = headed.table
    table = table.without(table.data.select(pl.all_horizontal(pl.all().is_null())).to_series(), "with only blank cells")
    if table.frame.height == len(table.columns) + 1:
        labels = [[(cell or "").strip()] for cell in table.data.row(0)]
        table = table.with_frame(table.frame.slice(1)).with_lines(Line(table.name, None, -1, {}))
        headed = replace(headed, labels=labels)
    return with_row_labels(replace(headed, table=table))


def with_row_labels(headed: Headed) -> Headed:
    table, size = headed.table, len(headed.labels)
    if table.frame.height != size:
        raise DataError(
            f"{table.name} has {counted(table.frame.height, 'row')} and {counted(size, 'column')}, but labels = "
            '"agents" is for a square of figures. Remove that setting, and label each row and column with its id.'
        )
    by_position = all(map(_STOCK_LABEL.fullmatch, headed.heads))
    labels = [str(place + 1) for place in range(size)] if by_position else headed.heads
    frame = table.frame.select(pl.Series("labels", labels, pl.String), pl.all())
    return replace(
        headed, table=table.with_frame(frame), labels=[[""], *([label] for label in labels)], by_position=by_position
    )
