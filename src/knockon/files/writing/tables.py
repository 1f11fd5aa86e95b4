"""Tables to CSV, Parquet or one Excel workbook."""

import io
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import BinaryIO

import polars as pl

from knockon.files.formats.formulas import escape
from knockon.files.writing.dta import write_dta
from knockon.files.writing.folder import write_folder
from knockon.support.errors import OptionError, OutputError
from knockon.support.extras import has_extra, needs
from knockon.support.kinds import Format, choices_of
from knockon.support.untyped import ExcelWriter
from knockon.support.wording import quoted
from knockon.system.cells import mark_high_rates
from knockon.system.system import System, contents_of

Writers = dict[str, Callable[[Path], object]]

EXCEL_ROWS = 1_048_575
_EXCEL_CHARACTERS = 32_767


def file_names(tables: list[str], format: str, workbook: str) -> list[str]:
    if format not in choices_of(Format):
        raise OptionError(f"--format {quoted(format)} is unknown. Give csv, parquet, xlsx or dta.")
    if format == "dta" and not has_extra("stats"):
        raise OptionError(f"--format dta needs {needs('stats')}")
    return [f"{workbook}.xlsx"] if format == "xlsx" else [f"{name}.{format}" for name in tables]


def check_excel_length(table: str, rows: int) -> None:
    if rows > EXCEL_ROWS:
        raise OutputError(
            f"The table {table} would have {rows:,} rows, and an Excel sheet holds {EXCEL_ROWS:,}. "
            "Use --format parquet or csv, or narrow the job, as with --date."
        )


def table_writers(tables: Mapping[str, pl.DataFrame], format: str, workbook: str) -> Writers:
    names = file_names(list(tables), format, workbook)
    if format == "xlsx":
        for name, frame in tables.items():
            check_excel_length(name, frame.height)
        return {names[0]: partial(_write_workbook, tables)}
    write = {"csv": _write_csv, "parquet": _write_parquet, "dta": write_dta}[format]
    return {name: partial(write, frame) for name, frame in zip(names, tables.values(), strict=True)}


def save_system(system: System, folder: str | os.PathLike[str], format: Format = "csv") -> None:
    contents = contents_of(system)
    history = contents.history
    tables = {name: table.data for name, table in contents.every_table.items()}
    for name in tables.keys() & {"curve", "stressed_curve"}:
        tables[name] = tables[name].with_columns(mark_high_rates(tables[name]["rate"]))
    record = {
        "made_by": history.made_by,
        "inputs": history.inputs,
        "queries": history.queries,
        "preparation": history.steps,
        "warnings": history.remarks.warnings,
        "notes": history.remarks.notes,
    }
    write_folder(Path(folder), table_writers(tables, format, "data"), record, "data")


def _write_csv(frame: pl.DataFrame, path: Path) -> None:
    with _opened(path) as file:
        write_csv(frame, file)


def write_csv(frame: pl.DataFrame, file: BinaryIO) -> None:
    frame = frame.with_columns(pl.col(pl.Categorical, pl.Enum).cast(pl.String))
    headers = escape(pl.Series(frame.columns))
    columns = [escape(column) if column.dtype == pl.String else column for column in frame]
    pl.DataFrame(dict(zip(headers, columns, strict=True))).write_csv(file)


def _write_parquet(frame: pl.DataFrame, path: Path) -> None:
    with _opened(path) as file:
        frame.write_parquet(file, compression="snappy")


@contextmanager
def _opened(path: Path) -> Iterator[BinaryIO]:
    """polars cannot open a path that is not UTF-8, and has errors of its own for a full disk."""
    try:
        with path.open("wb") as file:
            yield file
    except pl.exceptions.ComputeError as error:
        raise OSError(str(error).rpartition("error: ")[2]) from error


def _write_workbook(tables: Mapping[str, pl.DataFrame], path: Path) -> None:
    import xlsxwriter

    options = {
        "constant_memory": True,
        "tmpdir": str(path.parent),
        "default_date_format": "yyyy-mm-dd",
        "use_zip64": True,
    }
    # Packed in memory, since a zip file that meets a full disk complains again when it is let go.
    packed = io.BytesIO()
    workbook = xlsxwriter.Workbook(packed, options)
    try:
        for name, frame in tables.items():
            _write_sheet(workbook, name, frame)
        workbook.close()
    except xlsxwriter.exceptions.FileCreateError as error:
        raise OSError(str(error)) from error
    path.write_bytes(packed.getbuffer())


def _write_sheet(workbook: ExcelWriter, name: str, frame: pl.DataFrame) -> None:
    sheet, bold = workbook.add_worksheet(name[:31]), workbook.add_format({"bold": True, "bottom": 1})
    writers = []
    for position, column in enumerate(frame):
        longest = max(column.str.len_chars().drop_nulls(), default=0) if column.dtype == pl.String else 12
        if longest > _EXCEL_CHARACTERS:
            raise OutputError(f"{name}, column {column.name}: a cell is too long for Excel. Use --format csv.")
        sheet.set_column(position, position, min(max(longest, len(column.name) + 2), 50) + 2)
        sheet.write_string(0, position, column.name, bold)
        writers.append(_cell_writer(sheet, column.dtype))
    for number, row in enumerate(frame.fill_nan(None).iter_rows(), 1):
        for position, (write, cell) in enumerate(zip(writers, row, strict=True)):
            if cell is not None:
                write(number, position, cell)
    sheet.freeze_panes(1, 0)
    sheet.autofilter(0, 0, frame.height, frame.width - 1)


def _cell_writer(sheet: ExcelWriter, dtype: pl.DataType) -> Callable[..., object]:
    """Always by type: the library's general `write` would turn "=A1" into a formula and a web address into a link."""
    if dtype == pl.Boolean:
        return sheet.write_boolean
    if dtype == pl.Date:
        return sheet.write_datetime
    if dtype.is_numeric():
        return lambda row, column, cell: (
            sheet.write_string(row, column, str(cell))
            if abs(cell) == float("inf")
            else sheet.write_number(row, column, cell)
        )
    return lambda row, column, cell: sheet.write_string(row, column, str(cell))
