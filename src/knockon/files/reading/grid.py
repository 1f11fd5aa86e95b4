"""A sheet of cells as text, before anything is known about headers or types."""

import re
from dataclasses import dataclass

import polars as pl

from knockon.system.table import ROW

FIGURE = re.compile(r"[-+−(]?[.,' ]*+\d[\d.,' ]*+([eE][-+]?\d+)?[%)]*")


@dataclass(frozen=True)
class Grid:
    """Columns are named "0", "1", ..., with each row's number in the file beside them."""

    cells: pl.DataFrame
    name: str
    separator: str | None = None  # None for a workbook's sheet
    stored_numbers: pl.DataFrame | None = None  # the cells that a workbook holds as numbers, not as text

    @property
    def width(self) -> int:
        return self.cells.width - 1

    def head(self, rows: int) -> list[list[str]]:
        return [[" ".join((cell or "").split()) for cell in row] for row in self.cells.drop(ROW).head(rows).rows()]


def column_names(width: int) -> list[str]:
    return [str(column) for column in range(width)]
