"""A workbook's sheet to a Grid."""

import io
import threading
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Literal

import numpy as np
import polars as pl

from knockon.files.formats import limits
from knockon.files.formats.batches import apart, end_to_end
from knockon.files.formats.detection import ZIP
from knockon.files.formats.excel_cells import (
    LITERAL_PERCENT,
    Looker,
    Shown,
    look_into_ods,
    look_into_xls,
    look_into_xlsx,
)
from knockon.files.formats.grid import Grid, Range, Sheet, column_names
from knockon.files.formats.layout import ROWS_SEARCHED
from knockon.support.errors import DataError, KnockonError
from knockon.support.wording import Remarks, did_you_mean, listed, quoted
from knockon.system.schema import TABLES, header_key
from knockon.system.table import ROW
from knockon.system.text import one_spelling

if TYPE_CHECKING:
    import fastexcel

IsHeader = Callable[[Sequence[str]], bool]


class Workbook:
    def __init__(self, content: bytes, name: str) -> None:
        import fastexcel

        self.name = name
        self._turn = threading.Lock()  # fastexcel serves one thread at a time
        self._shown: dict[str, Shown | None] = {}
        self._done_with: set[str] = set()  # read, or found empty
        with self._explained():
            self._look = _looker(content, name)
            self._reader = fastexcel.read_excel(content)
        self.sheets: list[str] = self._reader.sheet_names

    @property
    def unread(self) -> list[str]:
        return [sheet for sheet in self.sheets if sheet not in self._done_with]

    def sheet_for(self, table: str) -> str | None:
        """The sheet that bears the table's name. Of several, one that is not hidden."""
        named = [sheet for sheet in self.sheets if header_key(sheet) == header_key(table)]
        if len(named) > 1 and len(named := [sheet for sheet in named if self._is_visible(sheet)] or named) > 1:
            raise self._must_choose(named, f"and each could be {table}")
        return named[0] if named else None

    def grid(self, table: str, sheet: str | None, remarks: Remarks, is_header: IsHeader = any) -> Grid:
        sheet = self._choose(table, is_header, remarks) if sheet is None else self._find(sheet)
        self._done_with.add(sheet)
        name = f"{self.name}, sheet {quoted(sheet)}"
        text, shown = self._load(sheet, "string"), self._shown[sheet]
        if shown is None:
            remarks.warn(
                f"{name}: errors, merged cells and percentages cannot be seen in this format. Save it as xlsx."
            )
            shown = Shown(name)
        if text.is_empty() and not shown.errors:
            raise DataError(f"{name} is empty. It needs a header row, and a row for each record.")
        # Text rounds numbers to nine decimals, and floats take the text "1.234" for a number. Only cells that are
        # stored as numbers convert to booleans, which tells the two apart.
        values, stored = self._load(sheet, "float"), self._load(sheet, "boolean")
        cells, floats, flags = (_end_to_end(frame) for frame in (text, values, stored))
        is_number = flags.is_not_null() & ~cells.is_in(["true", "false"])
        numbers = pl.select(pl.when(is_number).then(floats)).to_series()
        return _as_shown(cells, numbers, list(map(int, text.columns)), shown, name)

    def _find(self, sheet: str) -> str:
        found = next((name for name in self.sheets if one_spelling(name) == one_spelling(sheet)), None)
        if found is None:
            hint = did_you_mean(sheet, self.sheets) or f" It has {listed(list(map(quoted, self.sheets)))}."
            raise DataError(f"{self.name} has no sheet {quoted(sheet)}.{hint}")
        return sheet if sheet in self.sheets else found

    def _choose(self, table: str, is_header: IsHeader, remarks: Remarks) -> str:
        named = self.sheet_for(table) or self.sheet_for(table.removeprefix("stressed_"))
        if named is not None and self._is_visible(named):
            return named
        filled = [sheet for sheet in self.sheets if not self._is_empty(sheet)] or self.sheets[:1]
        other_tables = {header_key(name) for name in TABLES if name != table}
        spare = [sheet for sheet in filled if header_key(sheet) not in other_tables] if named else filled
        visible = [sheet for sheet in spare if self._is_visible(sheet)]
        if named and visible and len(spare) < len(filled):  # among other tables, it may as well be notes
            raise self._must_choose([named, *visible], f"and the one called {quoted(named)} is hidden")
        if len(visible) > 1 and len(tables := [each for each in visible if self._has_header(each, is_header)]) == 1:
            remarks.note(f"{self.name}: the sheet {quoted(tables[0])} is read, since no other has the table's columns.")
            return tables[0]
        if len(choices := visible or ([named] if named else spare)) != 1:
            none = "none that is visible" if named else "none"
            raise self._must_choose(choices, f"and {none} is called {quoted(table)}")
        if not visible:
            remarks.warn(f"{self.name}: the sheet {quoted(choices[0])} is hidden, and is read for want of another.")
        return choices[0]

    def _must_choose(self, sheets: Sequence[str], why: str) -> DataError:
        return DataError(
            f"{self.name} has the sheets {listed(list(map(quoted, sheets)))}, {why}. "
            'Rename one, or choose in knockon.toml with sheet = "...".'
        )

    def _has_header(self, sheet: str, is_header: IsHeader) -> bool:
        rows = self._load(sheet, "string").head(ROWS_SEARCHED).rows()
        return any(is_header([cell or "" for cell in row]) for row in rows)

    def _is_empty(self, sheet: str) -> bool:
        shown = self._seen(sheet)
        if empty := (self._load(sheet, "string").is_empty() if shown is None else shown.height == 0):
            self._done_with.add(sheet)
        return empty

    def _is_visible(self, sheet: str) -> bool:
        with self._opened(sheet, "string") as opened:
            return opened.visible == "visible"

    def _load(self, sheet: str, kind: Literal["string", "float", "boolean"]) -> pl.DataFrame:
        """Each column is named by its number in the sheet."""
        with self._opened(sheet, kind) as opened:
            frame: pl.DataFrame = opened.to_polars()
            return frame.rename({column.name: str(column.absolute_index) for column in opened.selected_columns})

    def _seen(self, sheet: str) -> Shown | None:
        with self._turn, self._explained():
            if sheet not in self._shown:
                self._shown[sheet] = self._look(sheet) if self._look else None
            return self._shown[sheet]

    @contextmanager
    def _opened(self, sheet: str, kind: Literal["string", "float", "boolean"]) -> Iterator["fastexcel.ExcelSheet"]:
        if shown := self._seen(sheet):
            limits.check_memory(self.name, 96 * shown.height * shown.width)
        with self._turn, self._explained():
            yield self._reader.load_sheet(sheet, header_row=None, skip_rows=0, dtypes=kind)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        """Four parsers meet a damaged file here, each with errors of its own. Rust's panics are no `Exception`."""
        try:
            yield
        except (KnockonError, MemoryError, KeyboardInterrupt, SystemExit):
            raise
        except BaseException as error:
            cause = (str(error) or type(error).__name__).splitlines()[0]
            raise DataError(
                f"{self.name} cannot be read as a workbook ({cause}). Save it again as xlsx, without a password."
            ) from error


def _looker(content: bytes, name: str) -> Looker | None:
    if not content.startswith(ZIP):
        return look_into_xls(content, name)
    archive = zipfile.ZipFile(io.BytesIO(content))
    size = sum(member.file_size for member in archive.infolist())
    limits.check_unpacked(name, len(content), size, limits.MOST_WORKBOOK_BYTES)
    limits.check_memory(name, 4 * size)
    if "xl/workbook.bin" in archive.namelist():
        return None
    return (look_into_ods if "content.xml" in archive.namelist() else look_into_xlsx)(archive, name)


def _end_to_end(frame: pl.DataFrame) -> pl.Series:
    return end_to_end(frame, frame.columns) if frame.width else pl.Series(dtype=pl.String)


def _as_shown(text: pl.Series, numbers: pl.Series, columns: list[int], shown: Shown, name: str) -> Grid:
    """The cells with their errors written in, over a rectangle that holds those too. They come column by column."""
    used, loaded = [*columns, *(column for _, column, _ in shown.errors)], len(text) // max(len(columns), 1)
    first, height = min(used), max([loaded, *(row + 1 for row, _, _ in shown.errors)])
    width = max(used) + 1 - first
    places = np.full((width, height), len(text), np.uint32)  # past the end, where a blank is put
    places[np.array(columns, int) - first, :loaded] = np.arange(len(text)).reshape(len(columns), loaded)
    text, numbers = (
        cells.extend_constant(None, 1).gather(places.ravel()) for cells in (text, numbers.cast(pl.Float64))
    )

    def marked(marks: Sequence[tuple[int, int, str]]) -> pl.Series:
        inside = {
            (at - first) * height + row: mark for row, at, mark in marks if row < height and 0 <= at - first < width
        }
        return text.clear(len(text)).scatter(list(inside), list(inside.values())) if inside else text.clear(len(text))

    def layer(cells: pl.Series) -> pl.DataFrame:
        return pl.DataFrame(apart(cells, column_names(width))).with_row_index(ROW, 1)

    errors, signs = marked(shown.errors), marked(shown.signs)
    numbers = (numbers / 100).zip_with(signs.eq_missing(LITERAL_PERCENT), numbers).set(errors.is_not_null(), None)
    merged = [Range(top, left - first, bottom, right - first) for top, left, bottom, right in shown.merged]
    sheet = Sheet(layer(numbers), layer(signs.replace(LITERAL_PERCENT, "%")), merged, first)
    return Grid(layer(errors.fill_null(text)), name, sheet=sheet)
