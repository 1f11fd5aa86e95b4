"""The column types that pandas, polars and Spark write, as the few that Knockon works with."""

import datetime as dt
import json
import re

import polars as pl

from knockon.support.errors import DataError
from knockon.support.wording import Remarks, quoted
from knockon.system.schema import NUMERIC, Kind, TableSpec
from knockon.system.table import PART, ROW, Table

_MONTHS = ["JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC"]
_PERIOD = re.compile(rf"(D|M|Q|Y|A)(?:-({'|'.join(_MONTHS)}))?")
_MONTHS_IN = {"M": 1, "Q": 3, "Y": 12, "A": 12}
_WHOLE_UP_TO: dict[type[pl.DataType], int] = {pl.Float16: 2**11, pl.Float32: 2**24, pl.Float64: 2**53}
_TICKS_IN_A_DAY = {"ms": 86_400 * 10**3, "us": 86_400 * 10**6, "ns": 86_400 * 10**9}
_PYTHON_DAYS = (-719_161, 2_932_895)  # from 1970: the years 1 to 9999, less a day at each end for time zones
_POLARS_DAYS = 90_000_000


def plain_column(column: pl.Series) -> pl.Series:
    """Periods as their last days, categories and UTF-8 bytes as text, and any other extension as what it stores."""
    dtype = column.dtype
    if isinstance(dtype, pl.BaseExtension):
        if dtype.ext_name() == "pandas.period":
            return _period_ends(column, json.loads(dtype.ext_metadata() or "{}").get("freq", ""))
        return column if dtype.ext_name().startswith("pandas.") else plain_column(column.ext.storage())
    if dtype in (pl.Categorical, pl.Enum, pl.Binary):
        try:
            return column.cast(pl.String)
        except pl.exceptions.PolarsError:
            return column
    return column


def _period_ends(column: pl.Series, frequency: str) -> pl.Series:
    """pandas counts periods from the one that holds January 1970, in years that end in the given month."""
    if not (parts := _PERIOD.fullmatch(frequency)):
        return column
    count, epoch = column.ext.storage(), pl.lit(dt.date(1970, 1, 1))
    count = count.set(count.abs() > 10**5, None)  # pandas' mark for no time is the least integer
    if parts[1] == "D":
        return count.cast(pl.Date)
    months = (count + 1) * _MONTHS_IN[parts[1]] - 1 - (11 - _MONTHS.index(parts[2] or "DEC"))
    return pl.select(
        epoch.dt.offset_by(pl.lit(months.cast(pl.String) + "mo")).dt.month_end().alias(column.name)
    ).to_series()


def is_plain(dtype: pl.DataType) -> bool:
    return not (dtype.is_nested() or isinstance(dtype, pl.BaseExtension) or dtype in (pl.Object, pl.Binary))


def with_usable_types(table: Table, spec: TableSpec, remarks: Remarks) -> Table:
    """A column of a type that cannot be used is refused if it is one of the table's own, and else left out."""
    frame = table.frame
    for name in table.columns:
        column, kind = frame[name], spec.columns.get(name)
        if column.dtype == pl.Duration:
            days = column.dt.total_seconds() / 86_400
            if name == "maturity_days" or kind is None:
                frame = frame.with_columns(days)
                remarks.note(f"{table.name}: column {quoted(name)} holds durations, which are read in days.")
                continue
        if kind is None and not is_plain(column.dtype):
            remarks.note(f"{table.name}: column {quoted(name)} holds {_type_name(column)}, and is left out.")
            frame = frame.drop(name)
        elif kind is not None and not _suits(column.dtype, kind):
            raise DataError(
                f"{table.name}: column {name} holds {_type_name(column)}. Give one "
                f"{'number' if kind in NUMERIC else 'date' if kind is Kind.DATE else 'piece of text'} in each cell."
            )
        elif kind is Kind.ID and column.dtype.is_float():
            rounded = column.abs() > _WHOLE_UP_TO[column.dtype.base_type()]
            table.refuse(rounded, name, "is too long for a number, and has lost digits. Store ids as text.")
    return table.with_frame(frame)


def with_printable_dates(table: Table, remarks: Remarks) -> Table:
    """A column of dates becomes text if it holds one that no calendar does, such as a database's `infinity`.

    Polars panics on showing or saving such a date. As text it is harmless, or is refused where it is used.
    """
    texts = []
    for column in (column for column in table.frame if column.dtype in (pl.Date, pl.Datetime)):
        dtype, ticks = column.dtype, column.to_physical()
        is_stamp = isinstance(dtype, pl.Datetime)
        days = ticks // _TICKS_IN_A_DAY[dtype.time_unit] if isinstance(dtype, pl.Datetime) else ticks
        margin = 0 if getattr(dtype, "time_zone", None) else 1
        last = 2 ** (63 if is_stamp else 31) - 1
        infinite = ~ticks.is_between(1 - last, last - 1)
        if not (beyond := infinite | ~days.is_between(_PYTHON_DAYS[0] - margin, _PYTHON_DAYS[1] + margin)).any():
            continue
        text = pl.select(
            pl.when(infinite)
            .then(pl.when(ticks > 0).then(pl.lit("infinity")).otherwise(pl.lit("-infinity")))
            .when(far := ~days.is_between(-_POLARS_DAYS, _POLARS_DAYS))
            .then(days.cast(pl.String) + " days from 1970")
            .otherwise(column.set((far | infinite).fill_null(False), None).cast(pl.String))
        ).to_series()
        texts.append(text.alias(column.name))
        row = beyond.arg_true()[0]
        remarks.note(
            f"{table.sources[table.frame[PART][row]]}: column {quoted(column.name)} is read as text, since row "
            f"{table.frame[ROW][row]} has the date {quoted(text[row])}."
        )
    return table.with_frame(table.frame.with_columns(texts))


def _suits(dtype: pl.DataType, kind: Kind) -> bool:
    if dtype in (pl.Duration, pl.Time) or not is_plain(dtype):
        return False
    return kind not in NUMERIC or not (dtype.is_temporal() or dtype == pl.Boolean)


def _type_name(column: pl.Series) -> str:
    dtype = column.dtype
    if isinstance(dtype, pl.BaseExtension):
        return f"the type {dtype.ext_name()} {dtype.ext_metadata() or ''}".strip()
    return f"the type {dtype.base_type()}"
