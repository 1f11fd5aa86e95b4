"""Stata, SAS and SPSS store a date as a number, and only its display format says that it is one."""

import datetime as dt
import re
from typing import NamedTuple

import polars as pl

from knockon.files.formats.detection import Package

_DAY = 86_400
_FAR = 10**6  # days or months from the start: far past any date that is allowed, yet safe to compute with


class _Count(NamedTuple):
    """How a family of formats counts time."""

    formats: str  # a pattern
    per_day: float = 1  # 0 if it counts whole periods
    months: int = 0  # the period that it shows, if it shows no day


_SAS_DAYS = r"DATE|(DDMMYY|MMDDYY|YYMMDD)[BCDNPS]?|(E|B|IS)8601DA|(WEEK|WORD)DAT[EX]|JULIAN|EURDF(DD|DE|WDX|WKX)|NLDATE"
_COUNTS: dict[Package, list[_Count]] = {
    "Stata": [
        _Count(r"%-?t?d.*"),
        _Count(r"%-?t[cC].*", 1000 * _DAY),
        *(_Count(rf"%-?t{unit}.*", 0, months) for unit, months in (("m", 1), ("q", 3), ("h", 6))),
    ],
    "SAS": [
        _Count(rf"({_SAS_DAYS})\d*\.?"),
        _Count(r"(DATETIME|DATEAMPM|MDYAMPM|DTDATE|DTWKDATX|EURDFDT|NLDATM|(E|B|IS)8601D[TNXZ])\d*(\.\d*)?", _DAY),
        *(_Count(rf"DT{name}\d*\.?", _DAY, months) for name, months in (("MONYY", 1), ("YYQC", 3), ("YEAR", 12))),
        _Count(r"(MONYY|YYMON|(YYMM|MMYY)[CDNPS]?|EURDFMY)\d*\.?", 1, 1),
        _Count(r"YYQR?[CDNPS]?\d*\.?", 1, 3),
        _Count(r"YEAR\d*\.?", 1, 12),
    ],
    "SPSS": [
        _Count(r"([AEJS]?DATE|DATETIME|YMDHMS)\d*(\.\d*)?", _DAY),
        _Count(r"MOYR\d*", _DAY, 1),
        _Count(r"QYR\d*", _DAY, 3),
    ],
}
_START: dict[Package, dt.date] = {
    "Stata": dt.date(1960, 1, 1),
    "SAS": dt.date(1960, 1, 1),
    "SPSS": dt.date(1582, 10, 14),
}


def as_shown(column: pl.Series, display: str, package: Package) -> pl.Series:
    """Dates, if that is what the format shows. A month, quarter or year is its last day, as everywhere."""
    display = display if package == "Stata" else display.upper()
    count = next((each for each in _COUNTS[package] if re.fullmatch(each.formats, display)), None)
    if count is None:
        return column
    start, number = pl.lit(_START[package]), pl.first().cast(pl.Float64).fill_nan(None)
    if count.per_day:
        date = start + pl.duration(days=(number / count.per_day).floor().clip(-_FAR, _FAR).cast(pl.Int64))
    else:
        months = (number.floor() * count.months).clip(-_FAR / 100, _FAR / 100).cast(pl.Int64)
        date = start.dt.offset_by(months.cast(pl.String) + "mo")
    if count.months:
        last_month = (date.dt.month() + count.months - 1) // count.months * count.months
        date = pl.date(date.dt.year(), last_month, 1).dt.month_end()
    return column.to_frame().select(date.alias(column.name)).to_series()
