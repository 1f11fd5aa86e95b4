"""Dates in the names of files, folders and sheets."""

import datetime as dt
import re
from pathlib import PurePath

from knockon.files.formats.headed import partitions
from knockon.files.formats.source import Source
from knockon.support.errors import DataError
from knockon.support.wording import Remarks, listed
from knockon.system.dates import AmbiguousDateError, DateForm, parse_date

_YEAR, _GAP = r"(?:19|20)\d\d", r"[-_. /]"
_MONTH = (
    r"(?<![a-z])(?:jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?|sep(?:t|tember)?"
    r"|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?)(?![a-z])"
)
_FORMS = (
    rf"{_YEAR}{_GAP}\d\d?{_GAP}\d\d?",
    rf"\d\d?{_GAP}\d\d?{_GAP}{_YEAR}",
    rf"{_YEAR}{_GAP}?q[1-4]",
    rf"(?:q[1-4]|[1-4]q){_GAP}?(?:{_YEAR}|\d\d)",
    rf"(?:\d\d?{_GAP}?)?{_MONTH}{_GAP}?(?:{_YEAR}|\d\d)",
    rf"{_YEAR}{_GAP}?{_MONTH}",
    rf"{_YEAR}(?:{_GAP}|m)(?:0\d|1[0-2])",
    rf"(?:0\d|1[0-2]){_GAP}{_YEAR}",
    rf"{_YEAR}(?:\d\d){{0,2}}",
    rf"[0-3]\d[0-3]\d{_YEAR}",
)
_DATE = re.compile(rf"(?<!\d)(?:{'|'.join(_FORMS)})(?!\d)")
# Enough to ask about, though not to give a date.
_PART_OF_A_DATE = re.compile(
    rf"{_MONTH}|(?<![a-z])(?:\d\d)?[qht][1-4](?!\d)|(?<!\d)(?:{_YEAR}[1-4]|\d{{4}}{_YEAR}|{_YEAR}{_GAP}[1-9])(?!\d)"
)
_RANDOM = re.compile(r"[0-9a-f]{8}(?:-?[0-9a-f]{4}){3}-?[0-9a-f]{12}|part[-._]?\d+")


def _plain(name: str) -> str:
    return _RANDOM.sub("", name.casefold())


def stamp(name: str) -> str:
    """All that looks like a date in the name. Names that differ in it may be of different periods."""
    return " ".join([*_DATE.findall(_plain(name)), *_PART_OF_A_DATE.findall(_plain(name))])


def as_pattern(name: str) -> str:
    """With * for any date."""
    return re.sub(_DATE.pattern, "*", name, flags=re.IGNORECASE).replace("**", "*")


def date_of(source: Source, path: str, sheet: str, shown: str, remarks: Remarks) -> dt.date:
    """For `date_from_name`, of one of the source's files or sheets."""
    date = date_in([sheet, source.member or "", PurePath(path).name, path], path, shown, source.date_form)
    remarks.note(f"{shown}: its name gives the date {date}.")
    return date


def date_in(names: list[str], path: str, shown: str, form: DateForm) -> dt.date:
    """From the first of these names that has one: the sheet's, the file's, and then its whole path."""
    for name in names:
        try:
            dates = {parse_date(text.replace("_", "-"), form) for text in _DATE.findall(_plain(name))}
        except AmbiguousDateError as error:
            raise DataError(f"{shown}: the date in its name {error}") from error
        except ValueError:
            break
        if len(dates) > 1:
            raise DataError(f"{shown} has the dates {listed(sorted(dates))} in its name. Give it an entry with set.")
        if dates:
            return dates.pop()
    hint = " Folders such as date=2015-12-31 need no setting." if partitions(path) else ""
    raise DataError(f"{shown} has no date like 2015Q4 or 2015-12-31 in its name, as date_from_name needs.{hint}")
