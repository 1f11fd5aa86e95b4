"""Reading saved tables back, by the names and with the types that `run.json` records."""

import io
from collections.abc import Mapping
from functools import cached_property, lru_cache
from hashlib import sha256
from pathlib import Path

import polars as pl

from knockon.files.formats.excel import Workbook
from knockon.files.formats.formulas import unescape
from knockon.files.writing.dta import read_dta
from knockon.support.errors import DataError
from knockon.support.untyped import Json
from knockon.support.wording import Remarks, listed, quoted
from knockon.system.table import ROW, Table

WORKBOOK = "results"
_KINDS = ("String", "Boolean", "Date", "Float64", "Int32", "Int64", "UInt32", "UInt64", "Null")
_FLAGS = {"true": True, "false": False, "1": True, "0": False}
_RERUN = "Put the original back, or run the analysis again."


class _SavedFile:
    def __init__(self, path: Path) -> None:
        self.name, self.content = path.name, path.read_bytes()
        self.digest = sha256(self.content).hexdigest()

    @cached_property
    def workbook(self) -> Workbook:
        return Workbook(self.content, self.name)


def describe_tables(tables: Mapping[str, pl.DataFrame]) -> dict[str, dict[str, str]]:
    return {name: {column: str(kind) for column, kind in table.schema.items()} for name, table in tables.items()}


def read_tables(folder: Path, record: Json, warnings: list[str]) -> dict[str, pl.DataFrame]:
    tables, remarks = {}, Remarks(warnings)
    opened = lru_cache(maxsize=1)(_SavedFile)  # a workbook holds all the tables
    for name, kinds in record["tables"].items():
        file = f"{WORKBOOK}.xlsx" if record["format"] == "xlsx" else f"{name}.{record['format']}"
        path = folder / Path(file).name
        if not path.is_file():
            raise DataError(f"{quoted(path)} is missing from this result. Put it back, or run the analysis again.")
        try:
            saved = opened(path)
            table = _read(saved, name, kinds)
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError, IndexError) as error:
            raise DataError(f"{quoted(path)} no longer holds the table {name} ({error}). {_RERUN}") from error
        if saved.digest != record["files"].get(file):
            remarks.warn(
                f"{file} has been changed since Knockon wrote it. Sentences and charts are right only if its rows are "
                "still in their order."
            )
        if missing := [quoted(column) for column in kinds if column not in table.columns]:
            raise DataError(
                f"{table.name} no longer has the column{'s' * (len(missing) > 1)} {listed(missing)}. {_RERUN}"
            )
        tables[name] = pl.DataFrame([_typed(table, column, kind) for column, kind in kinds.items()])
    return tables


def _read(saved: _SavedFile, name: str, kinds: Mapping[str, str]) -> Table:
    content, file = saved.content, saved.name
    if file.endswith(".parquet"):
        return Table.of(pl.read_parquet(io.BytesIO(content)), file)
    if file.endswith(".dta"):
        return Table.of(read_dta(content, file, kinds), file)
    if file.endswith(".csv"):
        cells = pl.DataFrame([unescape(text) for text in pl.read_csv(content, has_header=False, infer_schema=False)])
    else:
        grid = saved.workbook.grid(name, name[:31], Remarks())
        cells, file = grid.cells.drop(ROW), grid.name
        if grid.sheet is not None:  # the text of a number has only nine decimals
            exact = [
                grid.sheet.numbers[text.name].cast(pl.String).str.strip_suffix(".0").fill_null(text) for text in cells
            ]
            cells = pl.DataFrame(exact)
    headers = [column[0] for column in cells]
    if twice := [header for header in kinds if headers.count(header) > 1]:
        raise DataError(f"{file} has two columns called {quoted(twice[0])}. {_RERUN}")
    return Table.of(pl.DataFrame([column[1:].alias(column[0]) for column in cells if column[0] in kinds]), file, 2)


def _typed(table: Table, name: str, kind: str) -> pl.Series:
    """A cell that is no longer of its column's type is refused, never taken for a blank or for false."""
    cells, dtype = table.frame[name], getattr(pl, kind) if kind in _KINDS else pl.String
    if cells.dtype == dtype:
        return cells
    text = cells.cast(pl.String).str.strip_chars()
    if dtype == pl.Boolean:
        values = text.str.to_lowercase().replace_strict(_FLAGS, default=None, return_dtype=dtype)
        wanted = "true or false"
    elif dtype == pl.Date:
        values = text.str.strip_suffix(" 00:00:00").str.to_date("%Y-%m-%d", strict=False)
        wanted = "a date like 2015-12-31"
    elif dtype == pl.Null:
        values, wanted = pl.Series(name, [None] * len(cells)), "blank"
    else:
        values = text.cast(dtype, strict=False)
        wanted = "a number like 1234.5" if dtype == pl.Float64 else "a whole number"
    table.refuse(values.is_null() & (text != ""), name, f"is not {wanted}. {_RERUN}")
    return values
