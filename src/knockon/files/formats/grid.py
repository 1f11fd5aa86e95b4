"""A sheet of cells as text, before anything is known about headers or types."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import polars as pl

from knockon.system.table import ROW

FIGURE = re.compile(r"[-+−(]?[.,' ]*+\d[\d.,' ]*+([eE][-+]?\d+)?(?: ?bps?)?[%‱)]*")
NO_VALUE = "#NO VALUE!"  # stands for a formula that was never worked out
ERROR = (
    r"^#(?:(?:REF|BEZUG|VALUE|WERT|VALOR|VALEUR|DIV/0|NUM|NÚM|ZAHL|NULL|SPILL|CALC|NO VALUE|¡REF|¡VALOR|¡DIV/0)!"
    r"|(?:NAME|NOME|NOM|¿NOMBRE)\?|N/A|N/D|NV|#{2,})$"
)


class Range(NamedTuple):
    """Its first and last row and column, counted from 0."""

    top: int
    left: int
    bottom: int
    right: int


@dataclass(frozen=True)
class Sheet:
    """What a workbook knows beyond the text. Its frames have the shape of the grid's cells."""

    numbers: pl.DataFrame  # the cells that it holds as numbers
    signs: pl.DataFrame  # the percent sign or currency with which it shows them
    merged: Sequence[Range]
    first_column: int  # the sheet's own number for the grid's first

    @staticmethod
    def of(numbers: pl.DataFrame) -> "Sheet":
        """For another format that has numbers beside text."""
        return Sheet(numbers, numbers.select(ROW), (), 0)


@dataclass(frozen=True)
class Grid:
    """Columns are named "0", "1", ..., with each row's number in the file beside them."""

    cells: pl.DataFrame
    name: str
    separator: str | None = None  # for a text file
    sheet: Sheet | None = None  # for a workbook

    @property
    def width(self) -> int:
        return self.cells.width - 1

    def head(self, rows: int) -> list[list[str]]:
        return [[" ".join((cell or "").split()) for cell in row] for row in self.cells.drop(ROW).head(rows).rows()]

    def unmerged(self, first_row: int) -> tuple["Grid", set[str]]:
        """With the merged cells from that row down filled in, and the columns that this changed.

        Not across from the first column, where notes and the labels of totals start, and not into a row that has
        nothing of its own, which would repeat a record.
        """
        if self.sheet is None or not self.sheet.merged:
            return self, set()
        in_use = self.cells.drop(ROW).select(pl.any_horizontal(pl.all().is_not_null())).to_series().to_list()
        moves: dict[tuple[str, str], dict[int, int]] = {}
        for top, left, bottom, right in self.sheet.merged:
            if top >= first_row and 0 <= left < self.width and top < len(in_use) and (left > 0 or right == 0):
                rows = {row: top for row in range(top, min(bottom + 1, len(in_use))) if in_use[row]}
                for column in range(left, min(right + 1, self.width)):
                    if len(rows) > 1 or column > left:
                        moves.setdefault((str(left), str(column)), {}).update(rows)

        def filled(frame: pl.DataFrame) -> pl.DataFrame:
            for (source, target), rows in moves.items():
                values = frame[source].gather(list(rows.values()))
                frame = frame.with_columns(frame[target].clone().scatter(list(rows), values))
            return frame

        sheet = replace(self.sheet, numbers=filled(self.sheet.numbers), signs=filled(self.sheet.signs))
        return replace(self, cells=filled(self.cells), sheet=sheet), {target for _, target in moves}


def column_names(width: int) -> list[str]:
    return [str(column) for column in range(width)]


def column_letters(column: int) -> str:
    """ "A" for 0."""
    before, last = divmod(column, 26)
    return (column_letters(before - 1) if before else "") + chr(65 + last)
