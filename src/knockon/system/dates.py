"""Dates and maturities as people write them. A month, quarter or year stands for its last day."""

import calendar
import datetime as dt
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Literal, NamedTuple

from knockon.support.errors import OptionError
from knockon.support.wording import quoted

DateOrder = Literal["dmy", "mdy"]
DateNumbers = Literal["excel", "stata", "sas", "r", "quarter", "month"]
EARLIEST, LATEST = dt.date(1800, 1, 1), dt.date(2200, 12, 31)
BEYOND_CALENDAR = r"^(?:-?infinity$|[+-]\d{4,}-\d\d-|0000-\d\d-|-?\d+ days from 1970$)"  # as `types.py` writes them
DATE_FORMS = "Write it like 2015-12-31, 31/12/2015, 12/2015 or 2015Q4."
MATURITY_FORMS = "Give it a unit, like 21d (business days), 3m or 10y."
BUSINESS_DAYS = 252

_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {
    spelling: number for number, name in enumerate(_MONTH_NAMES.split(), 1) for spelling in (name, name[:3], name[:4])
}
# A time of day. SAS puts a colon before it, and PostgreSQL's offsets have no minutes.
TIME = r"(?i)[t :]\s*(\d{1,2}):(\d\d)(?::(\d\d(?:\.\d+)?))?\s*([ap]m)?\s*(?:z|utc|[+-]\d\d(?::?\d\d){0,2})?$"
_DAY_AND_MONTH = re.compile(r"(\d{1,2})[-/. ]+(\d{1,2})[-/. ]+(\d{4}|\d\d)")
_DAY_ZERO = {"excel": dt.date(1899, 12, 30), "stata": dt.date(1960, 1, 1), "sas": dt.date(1960, 1, 1),
             "r": dt.date(1970, 1, 1)}  # fmt: skip
# 1980 to 2099. Below that, the same number is a likely date in Stata, SAS or R, or a year and a quarter.
_ONLY_EXCEL = range(29_221, 73_051)
_LIKELY_YEARS = range(1970, 2051)
_LONGEST = 60
_MATURITY = re.compile(r"(\d+(?:[.,]\d+)?)[ _-]?(d|bd|days?|w|weeks?|m|mo|months?|y|yrs?|years?)")
_YEARS_PER_UNIT = {"d": 1 / BUSINESS_DAYS, "b": 1 / BUSINESS_DAYS, "w": 5 / BUSINESS_DAYS, "m": 1 / 12, "y": 1.0}


class AmbiguousDateError(ValueError):
    """It can be read in several ways. The message follows the date, and names the setting that decides."""

    def __init__(self, problem: str, remedy: str) -> None:
        super().__init__(f"{problem} {remedy}")
        self.for_a_frame = f"{problem} Write it like 2015-12-31."


class FarDateError(ValueError):
    """It is well written, but too early or too late to be a date of reporting."""

    def __init__(self, date: dt.date) -> None:
        super().__init__(date)
        self.date = date


class DateForm(NamedTuple):
    """What the settings, or else a column's other dates, say of how dates are written."""

    order: DateOrder | None = None
    numbers: DateNumbers | None = None

    def completed_by(self, texts: Sequence[str]) -> "DateForm":
        shows_month = any(re.fullmatch(r"\d{4}\.(0\d|[6-9]|1[0-2])", text) for text in texts)
        return DateForm(self.order or _order_shown_by(texts), self.numbers or ("month" if shows_month else None))


def _order_shown_by(texts: Iterable[str]) -> DateOrder | None:
    """The order of day and month, if some date can be read in one way only."""
    for text in texts:
        if parts := _DAY_AND_MONTH.fullmatch(_bare(text)):
            if int(parts[1]) > 12:
                return "dmy"
            if int(parts[2]) > 12:
                return "mdy"
    return None


def parse_date(text: str, form: DateForm | None = None) -> dt.date:
    """Raises ValueError for what is not a date."""
    if len(text) > _LONGEST:
        raise ValueError(text)
    try:
        date = _parse(_bare(text), form or DateForm())
    except OverflowError as error:
        raise ValueError(text) from error
    if not EARLIEST <= date <= LATEST:
        raise FarDateError(date)
    return date


def dates_among(texts: Iterable[str], form: DateForm) -> set[dt.date]:
    """Those that can be read. The others are refused when the column is checked."""
    texts, found = list(texts), set()
    form = form.completed_by(texts)
    for text in texts:
        with suppress(ValueError):
            found.add(parse_date(text, form))
    return found


def looks_like_date(text: str) -> bool:
    """For a column that is not known to hold dates, so a number that could be any code or amount does not."""
    if re.fullmatch(r"[34][0-9]{4}", text):  # Excel's count of days, if it comes to the end of a month
        return (_DAY_ZERO["excel"] + dt.timedelta(int(text) + 1)).day == 1
    if is_number(text) and not re.fullmatch(r"(19|20)\d\d([1-4]|\d\d|\d{4})?", _bare(text)):
        return False
    try:
        return parse_date(text).year in _LIKELY_YEARS
    except ValueError as error:
        return isinstance(error, AmbiguousDateError)


def time_of_day(text: str) -> float:
    """In seconds, as the clock showed it. A date with no time has 0."""
    if (parts := re.search(TIME, text.strip())) is None:
        return 0.0
    hour = int(parts[1]) % 12 + 12 * (parts[4].lower() == "pm") if parts[4] else int(parts[1])
    return 3600 * hour + 60 * int(parts[2]) + float(parts[3] or 0)


def is_number(text: str) -> bool:
    return re.fullmatch(r"\d+(\.\d+)?", text) is not None


def _from_number(text: str, numbers: DateNumbers | None) -> dt.date | None:
    """A count of days, or a year with its quarter. None for digits that spell out a year, month or day."""
    whole = text.partition(".")[0]
    if numbers in _DAY_ZERO and len(whole) <= 5:
        return _DAY_ZERO[numbers] + dt.timedelta(int(whole))
    if numbers == "quarter" and (parts := re.fullmatch(r"(\d{4})\.?0?([1-4])", text)):
        return _month_end(int(parts[1]), 3 * int(parts[2]))
    if len(whole) == 5 and int(whole) in _ONLY_EXCEL:
        return _DAY_ZERO["excel"] + dt.timedelta(int(whole))
    if len(whole) == 5 or (numbers != "month" and re.fullmatch(r"\d{4}\.[1-5]", text)):
        raise AmbiguousDateError(
            "is a number that could mean several dates.",
            "Write it like 2015-12-31, or set date_numbers in knockon.toml: "
            '"quarter" for 20154, "month" for 2015.4, or "excel", "stata", "sas" or "r" for a count of days.',
        )
    return None


def _parse(text: str, form: DateForm) -> dt.date:
    if is_number(text) and (date := _from_number(text, form.numbers)):
        return date
    if parts := re.fullmatch(r"(\d{4})[-/. ](\d{1,2})[-/. ](\d{1,2})|(\d{4})(\d\d)(\d\d)", text):
        return dt.date(*(int(part) for part in parts.groups() if part))
    if parts := _DAY_AND_MONTH.fullmatch(text):
        order = form.order or _order_shown_by([text])
        if order is None and int(parts[1]) != int(parts[2]):
            raise AmbiguousDateError(
                "could have the day or the month first.", 'Set date_order = "dmy" or "mdy" in knockon.toml.'
            )
        day, month = (parts[2], parts[1]) if order == "mdy" else (parts[1], parts[2])
        return dt.date(_year(parts[3]), int(month), int(day))
    if parts := re.fullmatch(r"(\d{4})(?:(?:[-/. ]|-?m)(\d{1,2})|(\d\d))", text):
        return _month_end(int(parts[1]), int(parts[2] or parts[3]))
    if parts := re.fullmatch(r"(\d{1,2})[-/. ](\d{4})", text):
        return _month_end(int(parts[2]), int(parts[1]))
    if parts := re.fullmatch(r"(\d{4})[-/. :]?q([1-4])", text):
        return _month_end(int(parts[1]), 3 * int(parts[2]))
    if parts := re.fullmatch(r"(?:q([1-4])|([1-4])q)[-/. ]?(\d{4}|\d\d)", text):
        return _month_end(_year(parts[3]), 3 * int(parts[1] or parts[2]))
    if parts := re.fullmatch(r"(\d{4})[-/. ]?[hs]([12])", text):
        return _month_end(int(parts[1]), 6 * int(parts[2]))
    if re.fullmatch(r"(19|20)\d\d", text):
        return dt.date(int(text), 12, 31)
    return _with_month_name(text)


def date_option(value: dt.date | str | int, option: str) -> dt.date:
    if isinstance(value, dt.date):
        return dt.date(value.year, value.month, value.day)
    try:
        return parse_date(str(value))
    except ValueError as error:
        raise OptionError(f"{option} {quoted(value)} is not one clear date. {DATE_FORMS}") from error


def maturity_years(text: str) -> float | None:
    text = text.strip().casefold()
    if text in ("on", "o/n", "overnight"):
        return 1 / BUSINESS_DAYS
    parts = _MATURITY.fullmatch(text)
    return float(parts[1].replace(",", ".")) * _YEARS_PER_UNIT[parts[2][0]] if parts else None


def _bare(text: str) -> str:
    """Without a time of day, or the ".0" that pandas gives a whole number."""
    text = re.sub(r"^(\d+)\.0$", r"\1", re.sub(TIME, "", text.strip().casefold()[:_LONGEST]).strip())
    # 12312023 cannot start with its year, since no month is 19 or 20.
    return re.sub(r"^([0-3]\d)([0-3]\d)((?:19|20)\d\d)$", r"\1-\2-\3", text)


def _year(digits: str) -> int:
    return int(digits) if len(digits) == 4 else dt.datetime.strptime(digits, "%y").year


def _month_end(year: int, month: int) -> dt.date:
    return dt.date(year, month, calendar.monthrange(year, month)[1])


def _with_month_name(text: str) -> dt.date:
    words = re.findall(r"[a-z]+|\d+", re.sub(r"(?<=\d)(st|nd|rd|th)\b|^(mon|tue|wed|thu|fri|sat|sun)[a-z]*", "", text))
    months = [_MONTHS[word] for word in words if word in _MONTHS]
    numbers = [word for word in words if word.isdigit()]
    if len(months) != 1 or len(words) != len(numbers) + 1:
        raise ValueError(text)
    if len(numbers) == 1 and len(numbers[0]) in (2, 4):
        return _month_end(_year(numbers[0]), months[0])
    if len(numbers) == 2:
        year, day = numbers if len(numbers[0]) == 4 else numbers[::-1]
        return dt.date(_year(year), months[0], int(day))
    raise ValueError(text)
