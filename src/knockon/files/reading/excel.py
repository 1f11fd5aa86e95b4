"""A workbook's sheet to a Grid."""

import io
import re
import zipfile
import zlib
from typing import Literal

import polars as pl

from knockon.files.reading import limits
from knockon.files.reading.grid import Grid, column_names
from knockon.support.errors import DataError, TooLargeError
from knockon.support.wording import did_you_mean, listed, quoted
from knockon.system.schema import header_key
from knockon.system.table import ROW

_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?r="([A-Z]{1,3})(\d+)"[^>]*(?<!/)>')


def is_workbook(content: bytes) -> bool:
    return content.startswith((_ZIP, _OLD_EXCEL))


class Workbook:
    def __init__(self, content: bytes, name: str) -> None:
        import fastexcel

        self.name = name
        self._errors = (fastexcel.FastExcelError, zipfile.BadZipFile, zlib.error, RuntimeError, EOFError)
        try:
            if content.startswith(_ZIP):
                _check_limits(content, name)
            self._reader = fastexcel.read_excel(content)
        except self._errors as error:
            raise self._unreadable(error) from error
        self.sheets: list[str] = self._reader.sheet_names

    def sheet_for(self, table: str) -> str | None:
        return next((sheet for sheet in self.sheets if header_key(sheet) == header_key(table)), None)

    def grid(self, table: str, sheet: str | None) -> Grid:
        sheet = self._choose(table, sheet)
        text = self._load(sheet, "string")
        name = f"{self.name}, sheet {quoted(sheet)}"
        if text.is_empty():
            raise DataError(f"{name} is empty. It needs a header row, and a row for each record.")
        # Text rounds numbers to nine decimals, and floats take the text "1.234" for a number. Only cells that are
        # stored as numbers convert to booleans, which tells the two apart.
        values, stored = self._load(sheet, "float"), self._load(sheet, "boolean")
        numbers = pl.select(
            pl.when(stored[column].is_not_null() & ~text[column].is_in(["true", "false"])).then(values[column])
            for column in text.columns
        )
        return Grid(text.with_row_index(ROW, 1), name, stored_numbers=numbers.with_row_index(ROW, 1))

    def _choose(self, table: str, sheet: str | None) -> str:
        if sheet is not None:
            if sheet not in self.sheets:
                hint = did_you_mean(sheet, self.sheets) or f" It has {listed(list(map(quoted, self.sheets)))}."
                raise DataError(f"{self.name} has no sheet {quoted(sheet)}.{hint}")
            return sheet
        if (named := self.sheet_for(table)) is not None:
            return named
        filled = [sheet for sheet in self.sheets if not self._load(sheet, "string").is_empty()] or self.sheets[:1]
        if len(filled) != 1:
            raise DataError(
                f"{self.name} has the sheets {listed(list(map(quoted, filled)))}, and none is called {quoted(table)}. "
                'Rename one, or choose in knockon.toml with sheet = "...".'
            )
        return filled[0]

    def _load(self, sheet: str, kind: Literal["string", "float", "boolean"]) -> pl.DataFrame:
        try:
            frame: pl.DataFrame = self._reader.load_sheet(sheet, header_row=None, skip_rows=0, dtypes=kind).to_polars()
        except self._errors as error:
            raise self._unreadable(error) from error
        return frame.rename(dict(zip(frame.columns, column_names(frame.width), strict=True)))

    def _unreadable(self, error: Exception) -> DataError:
        return DataError(
            f"{self.name} cannot be read as a workbook ({str(error).splitlines()[0]}). "
            "Save it again as xlsx, without a password."
        )


def _check_limits(content: bytes, name: str) -> None:
    """A sheet is held as a full rectangle, so one far-off cell can ask for any amount of memory."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        size = sum(member.file_size for member in archive.infolist())
        limits.check_unpacked(name, len(content), size, limits.MOST_WORKBOOK_BYTES)
        limits.check_memory(name, 4 * size)
        for member in archive.namelist():
            if "worksheets/" not in member or not member.endswith(".xml"):
                continue
            letters, rows = {b"A"}, 0
            for cell in _FILLED_CELL.finditer(archive.read(member)):
                letters.add(cell[1])
                rows = max(rows, int(cell[2]))
            last = max(letters, key=lambda column: (len(column), column))
            columns = sum((letter - 64) * 26**power for power, letter in enumerate(reversed(last)))
            if rows * columns > limits.MOST_WORKBOOK_CELLS:
                raise TooLargeError(
                    f"{name} has a sheet that reaches cell {last.decode()}{rows}, and the limit is "
                    f"{limits.MOST_WORKBOOK_CELLS:,} cells. Delete stray cells, or save the table as CSV."
                )
            limits.check_memory(name, 64 * rows * columns)
