"""Finding the header of a Grid, under any titles and over any number of rows."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from knockon.files.formats.grid import FIGURE, Grid
from knockon.files.formats.source import Source
from knockon.support.errors import DataError
from knockon.system.matrix_corners import rows_in_corner
from knockon.system.schema import NUMERIC, Kind, TableSpec, header_key, without_unit
from knockon.system.table import ROW
from knockon.system.units import is_unit

ROWS_SEARCHED = 60
_MOST_HEADER_ROWS = 5
_NO_UNIT = re.compile(r"[(\[]?[-–—]+[)\]]?")  # in a row of units


@dataclass(frozen=True)
class Header:
    labels: list[list[str]]  # for each column, the names that it goes by; the first is its own
    first: int  # positions in the grid
    last: int


def header_scorer(spec: TableSpec, source: Source) -> Callable[[Sequence[str]], int]:
    """Counts the table's columns that a row names. Those that identify a record count most."""
    names = _known_headers(spec, source)

    def score(row: Sequence[str]) -> int:
        found = {
            name
            for cell in set(row[:500])
            if len(cell) < 200 and not FIGURE.fullmatch(cell) and (name := _name_of(cell, names))
        }
        has_corner = len(row) > 0 and bool(corner_side(row[0]) or rows_in_corner(row[0], spec))
        return len(found) + 2 * len(found & set(spec.keys)) + 6 * has_corner

    return score


def header_finder(spec: TableSpec, source: Source) -> Callable[[Sequence[str]], bool]:
    """Says whether a row could be the table's header. A sheet of notes may list its columns, each with a sentence."""
    score = header_scorer(spec, source)

    def is_header(row: Sequence[str]) -> bool:
        return score(row) > 3 or (score(row) == 3 and sum(0 < len(cell.split()) <= 3 for cell in row) > 1)

    return is_header


def corner_side(cell: str) -> str | None:
    """The side that a matrix's corner, like "creditor \\ debtor", gives to its rows."""
    sides = {"creditor": "creditor", "lender": "creditor", "debtor": "debtor", "borrower": "debtor"}
    named = [sides.get(header_key(part).removesuffix("s")) for part in re.split(r"[\\/]", cell)]
    return named[0] if len(named) == 2 and set(named) == {"creditor", "debtor"} else None


def find_header(grid: Grid, spec: TableSpec, source: Source) -> Header:
    offset = grid.cells[ROW][0]
    if source.header_rows:
        first, last = min(source.header_rows) - offset, max(source.header_rows) - offset
        if first < 0 or last >= grid.cells.height:
            raise DataError(f"{grid.name} has no row {max(source.header_rows)}. Correct header_row in knockon.toml.")
        rows = grid.head(last + 1 + _MOST_HEADER_ROWS)
        if len(source.header_rows) > 1:
            return Header(_labels(rows[first : last + 1]), first, last)
    else:
        rows = grid.head(ROWS_SEARCHED)
        first = last = _likeliest(rows, header_scorer(spec, source))
        if not spec.keys:
            first = last = _above_figures(rows, first)
    names = _known_headers(spec, source)
    keys = [column for column, cell in enumerate(rows[first]) if _name_of(cell, names) in spec.keys]
    if not spec.keys:  # for a file of unknown columns, the first that has a header
        keys = [column for column, cell in enumerate(rows[first]) if cell][:1]
    while (
        keys
        and last + 1 < len(rows)
        and last - first < _MOST_HEADER_ROWS
        and _continues(rows[last + 1], keys, rows[first])
    ):
        last += 1
    # A row just above belongs to the header if it names a column that the header leaves blank or names twice.
    while not source.header_rows and first > 0 and last - first < _MOST_HEADER_ROWS:
        own = [choices[0] if choices else "" for choices in _labels(rows[first : last + 1])]
        above = rows[first - 1]
        is_title = sum(map(bool, above)) == 1 and bool(above[0])
        times = Counter(own)
        if is_title or not any(
            cell and (not label or times[label] > 1) for cell, label in zip(above, own, strict=True)
        ):
            break
        first -= 1
    return Header(_labels(rows[first : last + 1]), first, last)


def figure_finder(spec: TableSpec, source: Source) -> Callable[[str], bool]:
    """Says whether a header is that of one of the table's numbers or flags."""
    names = _known_headers(spec, source)
    return lambda header: spec.columns.get(_name_of(header, names) or "") in (*NUMERIC, Kind.FLAG)


def _known_headers(spec: TableSpec, source: Source) -> dict[str, str]:
    names = {header_key(spelling): name for name in spec.columns for spelling in spec.synonyms_of(name)}
    names |= {header_key(name): name for name in spec.columns}
    names = {key: name for key, name in names.items() if name not in source.columns}
    return names | {header_key(header): name for name, header in source.columns.items()}


def _name_of(cell: str, names: dict[str, str]) -> str | None:
    return names.get(header_key(cell)) or names.get(header_key(without_unit(cell)))


def _likeliest(rows: list[list[str]], score: Callable[[Sequence[str]], int]) -> int:
    """The row that names the most columns, or else the first that is about as full as the data."""
    filled = [sum(map(bool, row)) for row in rows]
    usual = sorted(count for count in filled if count)
    enough = usual[len(usual) // 2] if usual else 0
    first_full = next(position for position, count in enumerate(filled) if count >= enough - (enough > 2))
    best = max(range(len(rows)), key=lambda position: (score(rows[position]), filled[position] >= enough, -position))
    # A lone "bank" among numbers is a cell of data, and a lone "Date:" belongs to the title.
    is_data = best > first_full and any(FIGURE.fullmatch(cell) for cell in rows[best]) and score(rows[best]) <= 3
    over_row_names = best == first_full - 1 and not rows[best][0]
    return best if score(rows[best]) >= (1 if over_row_names else 3) and not is_data else first_full


def _above_figures(rows: list[list[str]], first_full: int) -> int:
    """Of a header in several rows, none is as full as the data. Its top row is the last to label the first column."""
    if not any(map(FIGURE.fullmatch, rows[first_full])):
        return first_full
    for position in reversed(range(max(0, first_full - _MOST_HEADER_ROWS), first_full)):
        filled = sum(map(bool, rows[position]))
        if rows[position][0]:
            is_header = filled > max(1, len(rows[position]) / 4) and not any(map(FIGURE.fullmatch, rows[position]))
            return position if is_header else first_full
    return first_full


def _continues(row: list[str], keys: list[int], top: list[str]) -> bool:
    """More of the header: no key of its own, and no figures but years."""
    no_key = all(row[column] in ("", top[column]) for column in keys)
    figures = set(filter(FIGURE.fullmatch, row))
    are_years = len(figures) > 1 and all(re.fullmatch(r"20[0-6]\d", cell) for cell in figures)
    return no_key and any(row) and (not figures or are_years)


def _labels(rows: list[list[str]]) -> list[list[str]]:
    """Each column's lowest label, then its whole path with merged cells filled in, then its higher labels.

    A label over a unit comes first, with that unit in brackets.
    """
    rows = [rows[0], *(["" if _NO_UNIT.fullmatch(cell) else cell for cell in row] for row in rows[1:])]
    own = [[cell for cell in column if cell] for column in zip(*rows, strict=True)]
    paths: list[list[str]] = []
    for column in zip(*rows, strict=True):
        top = next((level for level, cell in enumerate(column) if cell), 0)
        paths.append([*(paths[-1][:top] if paths else [""] * top), *column[top:]])
    lowest = Counter(labels[-1] for labels in own if labels)
    repeated = {label for label, times in lowest.items() if times > 1} if len(rows) > 1 else set()
    names = Counter(labels[-2] for labels in own if len(labels) > 1)
    choices = []
    for position, (labels, path) in enumerate(zip(own, paths, strict=True)):
        whole = " ".join(dict.fromkeys(filter(None, path)))
        # A label that spans several columns names none of them.
        spans = position + 1 < len(own) and bool(own[position + 1]) and not rows[0][position + 1]
        higher = labels[:-1][1 if spans and rows[0][position] else 0 :]
        named = [whole, *higher] if labels else []
        if labels and labels[-1] not in repeated:
            named.insert(0, labels[-1])
        if len(labels) > 1 and is_unit(labels[-1]) and (not spans or len(labels) > 2):  # a unit is no name
            name = labels[-2] if names[labels[-2]] == 1 else " ".join(list(dict.fromkeys(filter(None, path)))[:-1])
            named.insert(0, f"{name} ({labels[-1].strip('()[]')})")
        choices.append(list(dict.fromkeys(named)))
    return choices
