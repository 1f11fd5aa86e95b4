"""Limits on input files: far above a real credit register, and refused before the work starts."""

from knockon.files.formats.grid import column_letters
from knockon.support.errors import TooLargeError
from knockon.support.memory import is_under_ulimit, require_memory
from knockon.support.wording import counted

MOST_FILE_BYTES = 50 * 10**9
MOST_UNPACKED_BYTES = 50 * 10**9
MOST_PACKING = 500  # unpacked bytes for each packed byte, once past PACKING_CHECKED_FROM
PACKING_CHECKED_FROM = 10**8
MOST_WORKBOOK_BYTES = 4 * 10**9
MOST_WORKBOOK_CELLS = 10**8
MOST_COLUMNS = 20_000
MOST_SETTINGS_BYTES = 10**7

TEXT_CELL_BYTES = 16  # what polars takes for a cell of text, besides the text

_SPLIT = "Split it by date, or leave out columns that are not needed."


def check_size(name: str, size: int, most: int, what: str = "is") -> None:
    if size > most:
        raise TooLargeError(f"{name} {what} {size / 1e9:,.2f} GB, and the limit is {most / 1e9:g} GB. {_SPLIT}")


def check_unpacked(name: str, packed: int, unpacked: int, most: int) -> None:
    check_size(name, unpacked, most, "unpacks to at least")
    if unpacked > max(PACKING_CHECKED_FROM, MOST_PACKING * packed):
        raise TooLargeError(
            f"{name} unpacks to more than {MOST_PACKING} times its size, which no real table does. "
            "If you trust it, unpack it yourself or save it as CSV."
        )


def check_columns(name: str, columns: int) -> None:
    if columns > MOST_COLUMNS:
        raise TooLargeError(
            f"{name} has {columns:,} columns, and the limit is {MOST_COLUMNS:,}. "
            "Give a large matrix as rows of creditor, debtor and amount."
        )


def check_memory(name: str, needed: float) -> None:
    require_memory(needed, f"Reading {name}", _SPLIT)


def check_result(entry: str, rows: int, size: float) -> None:
    """A query's result of `size` bytes is copied as it is taken over and checked. Where polars cannot have memory it
    aborts the process, so the peak must be known to fit. Measured, it is up to 2.5 times the size, or 5.2 reserved."""
    require_memory(
        (6 if is_under_ulimit() else 3) * size,
        f"{entry}: reading {counted(rows, 'row')} from the query",
        "Filter or sum its rows, select fewer columns, or take one date.",
    )


def check_sheet(name: str, rows: int, columns: int) -> None:
    """A sheet is held as a full rectangle, so one far-off cell can ask for any amount of memory."""
    if rows * columns > MOST_WORKBOOK_CELLS:
        raise TooLargeError(
            f"{name} has a sheet that reaches cell {column_letters(columns - 1)}{rows}, and the limit is "
            f"{MOST_WORKBOOK_CELLS:,} cells. Delete stray cells, or save the table as CSV."
        )
