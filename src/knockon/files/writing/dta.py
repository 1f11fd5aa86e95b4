"""A table to a Stata file, and back."""

from collections.abc import Mapping
from pathlib import Path

import polars as pl

from knockon.files.formats.stata_limits import OWN_LABEL, variable_names, without_infinities
from knockon.files.formats.statistical import read_cells, typed
from knockon.support.errors import OutputError
from knockon.system.text import as_text

_STATA_VERSION = 14  # the first with Unicode. Later ones read its files
_LONGEST_TEXT, _LONGEST_LABEL = 2044, 80


def write_dta(frame: pl.DataFrame, path: Path) -> None:
    import pyreadstat

    names = variable_names(frame.columns)
    columns = [_storable(column, path.stem).alias(name) for column, name in zip(frame, names, strict=True)]
    labels: list[str | None] = [column[:_LONGEST_LABEL] for column in frame.columns]
    try:
        pyreadstat.write_dta(pl.DataFrame(columns), path, OWN_LABEL, labels, _STATA_VERSION)
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError) as error:
        raise OSError(str(error)) from error


def _storable(column: pl.Series, table: str) -> pl.Series:
    if column.dtype == pl.Date:
        return column
    if column.dtype == pl.Boolean:
        return column.cast(pl.Int32)
    if column.dtype.is_numeric() or column.dtype == pl.Null:
        return without_infinities(column.cast(pl.Float64))
    text = column.cast(pl.String).fill_null("")  # which is Stata's missing text
    if (text.str.len_bytes() > _LONGEST_TEXT).any():
        raise OutputError(f"{table}, column {column.name}: a cell is too long for Stata. Use --format csv.")
    return text


def read_dta(content: bytes, name: str, kinds: Mapping[str, str]) -> pl.DataFrame:
    """`kinds` has the columns that were written, in their order."""
    frame, about = read_cells(content, name, "Stata")
    columns = []
    for variable, header in zip(variable_names(kinds), kinds, strict=True):
        if variable in frame.columns:
            column = typed(frame[variable], about, "Stata").alias(header)
            columns.append(as_text(column) if column.dtype.is_float() and kinds[header] != "Float64" else column)
    return pl.DataFrame(columns)
