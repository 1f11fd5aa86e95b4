"""Dates and maturities as people write them. A month, quarter or year stands for its last day."""

import calendar
import datetime as dt
import re
from collections.abc import Iterable
from typing import Literal

from knockon.support.errors import OptionError
from knockon.support.wording import quoted

DateOrder = Literal["dmy", "mdy"]
DATE_FORMS = "Write it like 2015-12-31, 31/12/2015, 12/2015 or 2015Q4."
MATURITY_FORMS = "Give it a unit, like 21d (business days), 3m or 10y."
BUSINESS_DAYS = 252

_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {
    spelling: number for number, name in enumerate(_MONTH_NAMES.split(), 1) for spelling in (name, name[:3], name[:4])
}
_TIME = re.compile(r"[t ]\s*\d{1,2}:\d\d(:\d\d(\.\d+)?)?\s*([ap]m)?\s*(z|utc|[+-]\d\d:?\d\d)?$")
_DAY_AND_MONTH = re.compile(r"(\d{1,2})[-/. ]+(\d{1,2})[-/. ]+(\d{4}|\d\d)")
_EXCEL_EPOCH = dt.date(1899, 12, 30)
_MATURITY = re.compile(r"(\d+(?:[.,]\d+)?)[ _-]?(d|bd|days?|w|weeks?|m|mo|months?|y|yrs?|years?)")
_YEARS_PER_UNIT = {"d": 1 / BUSINESS_DAYS, "b": 1 / BUSINESS_DAYS, "w": 5 / BUSINESS_DAYS, "m": 1 / 12, "y": 1.0}


class AmbiguousDateError(ValueError):
    """The day and the month could be either way round."""


def order_shown_by(texts: Iterable[str]) -> DateOrder | None:
    """The order of day and month, if some date can be read in one way only."""
    for text in texts:
        if parts := _DAY_AND_MONTH.fullmatch(_bare(text)):
            if int(parts[1]) > 12:
                return "dmy"
            if int(parts[2]) > 12:
                return "mdy"
    return None


def parse_date(text: str, order: DateOrder | None = None) -> dt.date:
    """Raises ValueError for what is not a date."""
    text = _bare(text)
    if parts := re.fullmatch(r"(\d{4})[-/. ](\d{1,2})[-/. ](\d{1,2})|(\d{4})(\d\d)(\d\d)", text):
        return dt.date(*(int(part) for part in parts.groups() if part))
    if parts := _DAY_AND_MONTH.fullmatch(text):
        order = order or order_shown_by([text])
        if order is None and int(parts[1]) != int(parts[2]):
            raise AmbiguousDateError
        day, month = (parts[2], parts[1]) if order == "mdy" else (parts[1], parts[2])
        return dt.date(_year(parts[3]), int(month), int(day))
    if parts := re.fullmatch(r"(\d{4})(?:[-/. m](\d{1,2})|(\d\d))", text):
        return _month_end(int(parts[1]), int(parts[2] or parts[3]))
    if parts := re.fullmatch(r"(\d{1,2})[-/. ](\d{4})", text):
        return _month_end(int(parts[2]), int(parts[1]))
    if parts := re.fullmatch(r"(\d{4})[-/. :]?q([1-4])", text):
        return _month_end(int(parts[1]), 3 * int(parts[2]))
    if parts := re.fullmatch(r"(?:q([1-4])|([1-4])q)[-/. ]?(\d{4}|\d\d)", text):
        return _month_end(_year(parts[3]), 3 * int(parts[1] or parts[2]))
    if re.fullmatch(r"(19|20)\d\d", text):
        return dt.date(int(text), 12, 31)
    if re.fullmatch(r"[2-7]\d{4}", text):
        return _EXCEL_EPOCH + dt.timedelta(int(text))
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
    return _TIME.sub("", text.strip().casefold()).strip()


def _year(digits: str) -> int:
    return int(digits) if len(digits) == 4 else dt.datetime.strptime(digits, "%y").year


def _month_end(year: int, month: int) -> dt.date:
    if not 1800 <= year <= 2200:
        raise ValueError(year)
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
