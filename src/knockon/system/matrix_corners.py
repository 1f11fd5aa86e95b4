"""Matrices of supplies or needs, whose corner says which way they go, as in "supplier/buyer"."""

import re
from collections.abc import Sequence

import polars as pl

from knockon.support.errors import DataError
from knockon.support.wording import quoted
from knockon.system.matrices import Matrix
from knockon.system.schema import NEEDS, SUPPLY, TABLES, TableSpec, header_key, without_unit


def rows_in_corner(corner: str, spec: TableSpec) -> str | None:
    """Which of the table's two keys the rows are."""
    if not any(spec is TABLES[name] for name in SUPPLY):
        return None
    keys = {header_key(spelling): key for key in spec.keys for spelling in (key, *spec.synonyms_of(key))}
    parts = map(header_key, re.split(r"[\\/]", without_unit(corner)))
    named = [keys.get(part) or keys.get(part.removesuffix("s")) for part in parts]
    return named[0] if len(named) == 2 and set(named) == set(spec.keys) else None


def cornered_matrix(spec: TableSpec, headers: Sequence[str], cells: pl.DataFrame, source: str) -> Matrix | None:
    """None for a list, and for any other table."""
    if not headers:
        return None
    rows = rows_in_corner(headers[0], spec)
    if rows is None and spec is TABLES["needs"] and _is_all_needs(headers, cells):
        if header_key(headers[0]).removesuffix("s") != "input":
            raise DataError(
                f"{source} looks like a matrix, but does not say whether its rows supply or buy. Replace its corner "
                f'{quoted(headers[0])} by "input/sector" (each row is an input to the columns) or "sector/input".'
            )
        rows = "input"
    if rows is None or len(headers) < 2:
        return None
    (across,) = set(spec.keys) - {rows}
    return Matrix.of({0: rows}, headers, range(1, len(headers)), across, spec.figure)


def _is_all_needs(headers: Sequence[str], cells: pl.DataFrame) -> bool:
    """Whether most columns of text after the first hold the words for a need, and none is headed as in a list."""
    columns = [column for column in cells.head(100).get_columns()[1:] if column.dtype == pl.String and column.count()]
    have_words = sum(column.str.strip_chars().str.to_lowercase().is_in(NEEDS).any() for column in columns)
    return 2 * have_words > len(columns) and "need" not in map(header_key, headers)
