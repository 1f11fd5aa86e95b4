"""What quotes in a text file hide or show: swallowed rows, escapes, and R's mark for no value."""

import re
from itertools import pairwise

import polars as pl

from knockon.files.formats.grid import FIGURE
from knockon.support.errors import DataError
from knockon.support.wording import Remarks, quoted
from knockon.system.table import ROW

_NEEDS_NO_QUOTES = re.compile(rb"[-+\d.,:/ eET]*|NA|NaN|-?Inf|TRUE|FALSE|[tT]rue|[fF]alse")
_HEAD_BYTES = 2**16


def with_doubled_quotes(content: bytes) -> bytes:
    """From the way of R's `write.table`, Spark and MySQL, which put a backslash before a quote within a cell."""
    return re.sub(rb'\\[\\"]', lambda escape: b'""' if escape[0] == b'\\"' else escape[0], content)


def escapes_quotes(content: bytes, separator: str) -> bool:
    """Whether the quotes make sense with backslashes as escapes, and not without."""
    if b"\\" not in content or b'\\"' not in content:  # one byte is much the quicker to look for
        return False
    return not _is_well_quoted(content, separator) and _is_well_quoted(with_doubled_quotes(content), separator)


def _is_well_quoted(content: bytes, separator: str) -> bool:
    gap = re.escape(separator).encode()
    return b'"' not in re.sub(rb'(?<![^%b\n])"(?:[^"]++|"")*+"(?![^%b\r\n])' % (gap, gap), b"", content)


def without_bare_na(content: bytes, separator: str, name: str, remarks: Remarks) -> bytes:
    """In a file that quotes all its text, as R does, an NA without quotes is no value. With them it is Namibia."""
    if b'"' not in content[:_HEAD_BYTES] or b"NA" not in content or not _quotes_all_text(content, separator):
        return content
    gap = re.escape(separator).encode()
    bare = rb"NA(?<![^%b\n]NA)(?![^%b\r\n])" % (gap, gap)
    parts = content.split(b'"')
    outside, count = re.subn(bare, b"\0", b'"'.join(parts[::2]))
    if not count:
        return content
    remarks.note(f"{name}: NA without quotes is read as no value, since the file's text has quotes.")
    parts[::2] = outside.split(b'"')
    return b'"'.join(parts).replace(b"\0", b'""' if separator == " " else b"")  # several spaces count as one


def _quotes_all_text(content: bytes, separator: str) -> bool:
    head = content[:_HEAD_BYTES] if len(content) <= _HEAD_BYTES else content[:_HEAD_BYTES].rpartition(b"\n")[0]
    # A cell that holds a quote needs its quotes, as one with a separator does.
    parts, gap = head.replace(b'""', separator.encode()).split(b'"'), re.escape(separator).encode()
    needless = any(text and not re.search(rb"[%b\n]" % gap, text) for text in parts[1::2])
    rows = b"0".join(parts[::2]).partition(b"\n")[2]
    return needless and all(map(_NEEDS_NO_QUOTES.fullmatch, re.split(rb"[%b\r\n]" % gap, rows)))


def line_breaks(cells: pl.DataFrame) -> int:
    """Those inside cells."""
    return int(cells.select(pl.col(pl.String).str.count_matches("\n", literal=True).sum()).sum_horizontal().sum())


def refuse_swallowed(cells: pl.DataFrame, name: str, separator: str, width: int) -> None:
    """Two stray quotes make one cell of all that lies between them. `width` is that of the usual row."""
    found = []
    for column in cells.select(pl.col(pl.String)):
        suspects = column.str.contains("\n", literal=True) & column.str.contains(separator, literal=True)
        rows = zip(cells[ROW].filter(suspects), column.filter(suspects), strict=True)
        found += [next(((row, cell) for row, cell in rows if _holds_rows(cell, separator, width)), None)]
    if first := min(filter(None, found), default=None):
        row, lines = first[0], first[1].split("\n")
        raise DataError(
            f'{name}, row {row}: a quote (") opens a cell that runs over {len(lines)} lines, and swallows what looks '
            f'like a row: {quoted(lines[1].strip())}. Remove the quote, or set quotes = "none" in knockon.toml. '
            'If the cell is meant so, set quotes = "double".'
        )


def _holds_rows(cell: str, separator: str, width: int) -> bool:
    """In prose, a space follows each comma. In a file it seldom does, unless it always does."""
    lines = [line.split(separator) for line in cell.split("\n")]
    gaps = [len(line) - 1 for line in lines]
    tight = [sum(not piece.startswith(" ") for piece in line[1:]) for line in lines]
    if any(one + next_one >= width - 1 for one, next_one in pairwise(tight)):
        return True
    has_figure = any(FIGURE.search(piece) and len(piece.split()) == 1 for line in lines for piece in line)
    return has_figure and sum(gaps) == (len(lines) - 1) * (width - 1)
