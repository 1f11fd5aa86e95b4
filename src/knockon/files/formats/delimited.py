"""CSV and TSV text to a Grid."""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import polars as pl

from knockon.files.formats import limits
from knockon.files.formats.grid import FIGURE, Grid, column_names
from knockon.files.formats.quotes import (
    escapes_quotes,
    line_breaks,
    refuse_swallowed,
    with_doubled_quotes,
    without_bare_na,
)
from knockon.files.formats.source import Quotes, Source
from knockon.support.errors import DataError
from knockon.support.wording import Remarks
from knockon.system.table import ROW

Score = Callable[[Sequence[str]], int]  # counts the headers that a row would have

HEAD_BYTES = 2**19
_SEPARATORS = ",;\t|"
_HEAD_ROWS = 100


@dataclass(frozen=True)
class Delimited:
    """A text file whose ways are known, before its rows are read."""

    content: bytes
    name: str
    separator: str
    quotes: Quotes | None
    first_row: int = 1

    @staticmethod
    def of(content: bytes, name: str, source: Source, score: Score, remarks: Remarks) -> "Delimited":
        separator, first_row = source.separator, 1
        if hint := re.match(rb'"?sep=([\t -!#-~])"?[,;\t]*\r?\n', content):
            separator, content, first_row = separator or hint[1].decode(), content[hint.end() :], 2
        if not content or content.isspace():
            raise DataError(f"{name} is empty. It needs a header row, and a row for each record.")
        text = Delimited(content, name, separator or ",", source.quotes, first_row)
        if separator is None:
            text = _with_separator(text, score)
        if source.quotes == "backslash" or (source.quotes is None and escapes_quotes(content, text.separator)):
            remarks.note(f'{name}: \\" within a cell is read as a quote.')
            text = replace(text, content=with_doubled_quotes(content))
        if not source.header_rows and _has_row_names(text, score):
            remarks.note(f"{name}: each row has one cell more than the header, so the first is taken as a row name.")
            blank_header = b"" if source.quotes == "none" else b'""'
            text = replace(text, content=blank_header + text.separator.encode() + text.content)
        if source.quotes != "none":
            text = replace(text, content=without_bare_na(text.content, text.separator, name, remarks))
        return text

    def head(self) -> "Delimited":
        return replace(self, content=self.content[:HEAD_BYTES].rpartition(b"\n")[0] + b"\n")

    def head_rows(self) -> list[list[str]]:
        head = self.content[:HEAD_BYTES].decode(errors="ignore")
        rows: list[list[str]] = []
        try:
            rows.extend(islice(self._rows(head), _HEAD_ROWS))
        except csv.Error:  # one vast cell: not this separator, or a bad quote
            rows.append(head.partition("\n")[0].split(self.separator))
        return rows

    def grid(self) -> Grid:
        width = max(map(len, self.head_rows()), default=1)
        limits.check_columns(self.name, width)
        cells = self.read_quickly(dict.fromkeys(column_names(max(width, 1)), pl.String))
        return Grid(self._read_leniently() if cells is None else cells, self.name, self.separator)

    def read_quickly(self, schema: Mapping[str, type[pl.DataType]], skip: int = 0) -> pl.DataFrame | None:
        """The rows after the first `skip`, or None if polars cannot be trusted with them."""
        content, gap = self.content, re.escape(self.separator).encode()
        # polars keeps a quote that follows a space, and takes each space of several for a column.
        if re.search(rb'(^|%b) +"' % gap, content[:65536], re.MULTILINE) or (gap == rb"\ " and b"  " in content):
            return None
        lines = len(content) * (content.count(b"\n", 0, HEAD_BYTES) + 1) / min(len(content), HEAD_BYTES)
        limits.check_memory(self.name, len(content) + 32 * len(schema) * lines)
        try:
            cells = pl.read_csv(
                content,
                has_header=False,
                separator=self.separator,
                quote_char=None if self.quotes == "none" else '"',
                schema=schema,
                skip_rows=skip,
                missing_columns="insert",
            ).with_row_index(ROW, self.first_row + skip)
        except pl.exceptions.PolarsError:
            return None
        if b'"' in content and (spare := content.count(b"\n", 0, -1) + 1 - skip - cells.height):
            if line_breaks(cells) != spare:  # a quote inside a cell has made it lose its place
                return None
            self._refuse_swallowed(cells)
        return cells

    def _read_leniently(self) -> pl.DataFrame:
        """For stray quotes and overlong rows, which polars refuses without saying where."""
        text = self.content.decode()
        limits.check_memory(self.name, 20 * len(text))
        rows: list[list[str]] = []
        # One more line shows an open quote: it is swallowed if and only if the last quote never closes.
        try:
            rows.extend(self._rows(text + ("" if text.endswith("\n") else "\n") + "end"))
            closed = rows.pop() == ["end"]
        except csv.Error:
            closed = False
        if not closed:
            raise DataError(
                f'{self.name}, row {self.first_row + len(rows)}: a quote (") is never closed. Close it, remove it, or '
                'set quotes = "none" in knockon.toml.'
            )
        width = max(1, *map(len, rows))
        limits.check_columns(self.name, width)
        limits.check_memory(self.name, 40 * width * len(rows))
        padded = [[cell or None for cell in row] + [None] * (width - len(row)) for row in rows]
        cells = pl.DataFrame(padded, schema=dict.fromkeys(column_names(width), pl.String), orient="row")
        self._refuse_swallowed(cells := cells.with_row_index(ROW, self.first_row))
        return cells

    def _refuse_swallowed(self, cells: pl.DataFrame) -> None:
        if self.quotes != "double":
            widths = Counter(len(row) for row in self.head_rows() if len(row) > 1)
            refuse_swallowed(cells, self.name, self.separator, max(widths, key=widths.__getitem__, default=2))

    def _rows(self, text: str) -> Iterator[list[str]]:
        quote = None if self.quotes == "none" else '"'
        return csv.reader(
            io.StringIO(text, newline=""), delimiter=self.separator, skipinitialspace=True, quotechar=quote
        )


def _with_separator(text: Delimited, score: Score) -> Delimited:
    """The one under which a row names the most columns. A space counts only if it makes a regular table."""
    present = [choice for choice in _SEPARATORS if choice.encode() in text.content[:HEAD_BYTES]] or [","]
    fits = {choice: _fit(replace(text, separator=choice).head_rows(), score) for choice in present}
    best = max(fits, key=fits.__getitem__)
    if not fits[best][0]:
        spaced = replace(text, separator=" ", content=with_doubled_quotes(text.content[:HEAD_BYTES]))
        header, *rows = [row for row in spaced.head_rows() if row] or [[]]
        is_regular = len(header) > 1 and {len(row) - len(header) for row in rows} in ({0}, {1})
        if is_regular and (score(header) or fits[best][1] <= 1):
            best = " "
    return replace(text, separator=best)


def _fit(rows: list[list[str]], score: Score) -> tuple[int, int]:
    widths = Counter(len(row) for row in rows if len(row) > 1)
    return max((score(row) for row in rows if len(row) > 1), default=0), max(widths.values(), default=0)


def _has_row_names(text: Delimited, score: Score) -> bool:
    """R's `write.table` gives them no header. A row that is too long for some other reason must not pass for that."""
    header, *rows = text.head_rows()
    rows = [row for row in rows[: None if len(text.content) <= HEAD_BYTES else -1] if row]
    if not rows or any(len(row) != len(header) + 1 for row in rows) or not any(row[-1] for row in rows):
        return False
    if not any(map(FIGURE.fullmatch, rows[0])):  # a header under a title
        return False
    names = [row[0] for row in rows]
    is_quoted = re.match(rb'"[^\n]*"\r?\n"', text.content) is not None
    if all(score([cell]) < 3 for cell in header[:500]):  # no column identifies a row, so the names must
        return is_quoted or score(header) > 0 or set(names) <= set(header)
    counts = names == [str(number + 1) for number in range(len(names))]
    return (is_quoted and all(map(str.isdigit, names))) or (counts and text.separator != ",")
