"""The kinds of value that options take. Each has one parser, for Python, `knockon.toml` and the command line alike.

An option's annotation names its kind. A kind with no parser here needs the data to be understood, as a WHO does, and is
read where that is at hand. The command line parses nothing itself, and passes on the text that it was given.
"""

import datetime as dt
import math
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from numbers import Integral, Real
from typing import TYPE_CHECKING, Annotated, Literal, TypeAlias, Union, get_args, get_origin

from knockon.support.errors import OptionError
from knockon.support.validation import flag, read_number, require_choice, require_count
from knockon.support.wording import quoted

if TYPE_CHECKING:
    from distributed import Client

_Parser = Callable[[object, str], object]  # from a value and its flag
MOST_VOLATILITY = 3.0


@dataclass(frozen=True)
class Kind:
    metavar: str | None = None  # what the help calls a value; by default, the option's name
    parse: _Parser | None = None
    form: Literal["one", "repeated", "switch", "path", "argument"] = "one"  # on the command line


def _number(holds: Callable[[float], bool], remedy: str, in_percent: bool = True) -> _Parser:
    def parse(given: object, option: str) -> object:
        value = read_number(given) if isinstance(given, str) and (in_percent or "%" not in given) else given
        if not (isinstance(value, Real) and math.isfinite(value) and holds(float(value))):
            raise OptionError(f"{option} is {given if value is None else value!r}. {remedy}")
        return value

    return parse


def _whole_number(given: object, option: str, least: int | None = None) -> int:
    with suppress(ValueError):
        given = int(given) if isinstance(given, str) else given
    if least is not None:
        require_count(given, option, least)
    if not isinstance(given, Integral):
        raise OptionError(f"{option} is {given!r}. Give a whole number.")
    return int(given)


def _or_column(parse: _Parser) -> _Parser:
    def parse_either(given: object, option: str) -> object:
        if isinstance(given, str) and given.strip() and read_number(given) is None:
            return given
        return float(parse(given, option))  # type: ignore[arg-type]

    return parse_either


def _volatility(given: object, option: str) -> object:
    if isinstance(given, str) and given.strip().lower() == "none":
        return None
    value = _or_column(_number(lambda value: value >= 0, "Give 0 or more, such as 0.3 or 30%."))(given, option)
    if isinstance(value, float) and value > MOST_VOLATILITY:
        hint = f"Is it a percentage? Then give {value / 100:g} or {value:g}%. " * (value <= 100 * MOST_VOLATILITY)
        raise OptionError(f"{option} is {value:g}, or {value:,.0%} a year. {hint}The most is {MOST_VOLATILITY:.0%}.")
    return value


def _levels(given: object, option: str) -> list[float]:
    several = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    levels = set()
    for text in [part.strip() for each in several for part in str(each).split(",") if part.strip()] or [""]:
        if (level := read_number(text)) is None or not 0 < level < 1:
            raise OptionError(f"{option} {quoted(text)} is not between 0 and 1. Write them like 0.99,0.999.")
        levels.add(level)
    return sorted(levels)


_share = _number(lambda value: 0 <= value <= 1, "Give a share from 0 to 1, such as 0.4 or 40%.")
_part = _number(lambda value: 0 < value <= 1, "Give a share above 0 and at most 1, such as 0.4 or 40%.")
_positive = _number(lambda value: value > 0, "Give a number above 0.")
_not_negative = _number(lambda value: value >= 0, "Give a number, 0 or more.")
_amount = _number(lambda value: value > 0, "Give a number above 0, in the data's unit.", in_percent=False)
_leverage = _number(lambda value: value >= 1, "Give total assets over equity, such as 33 for a ratio of 3%.")

SWITCH, CHOICE, DATA = Kind(form="switch"), Kind(), Kind("DATA", form="argument")

Share: TypeAlias = Annotated[float, Kind("SHARE", _share)]
PositiveShare: TypeAlias = Annotated[float, Kind("SHARE", _part)]
Positive: TypeAlias = Annotated[float, Kind("X", _positive)]
NotNegative: TypeAlias = Annotated[float, Kind("X", _not_negative)]
Risk: TypeAlias = Annotated[float, Kind("RISK", _positive)]
Amount: TypeAlias = Annotated[float, Kind("AMOUNT", _amount)]
Count: TypeAlias = Annotated[int, Kind("N", partial(_whole_number, least=1))]
Seed: TypeAlias = Annotated[int, Kind("N", partial(_whole_number, least=0))]
WholeNumber: TypeAlias = Annotated[int, Kind("N", _whole_number)]  # for an option with limits of its own
ShareOrColumn: TypeAlias = Annotated[float | str, Kind("SHARE|COLUMN", _or_column(_share))]
NotNegativeOrColumn: TypeAlias = Annotated[float | str, Kind("X|COLUMN", _or_column(_not_negative))]
LeverageOrColumn: TypeAlias = Annotated[float | str, Kind("X|COLUMN", _or_column(_leverage))]
Volatility: TypeAlias = Annotated[float | str, Kind("X|COLUMN|none", _volatility)]
Levels: TypeAlias = Annotated[Sequence[float], Kind("A,B", _levels, "repeated")]

Preset: TypeAlias = Annotated[Literal["papers", "supervisory"], CHOICE]
Insolvent: TypeAlias = Annotated[Literal["drop", "fail", "error"], CHOICE]
Impact: TypeAlias = Annotated[Literal["sqrt", "linear", "exponential"], CHOICE]
Book: TypeAlias = Annotated[Literal["cash-flows", "bullet", "level"], CHOICE]
Method: TypeAlias = Annotated[Literal["max-entropy", "min-density", "fitness"], CHOICE]
Balance: TypeAlias = Annotated[Literal["scale-claims", "scale-debts", "rest-of-world"], CHOICE]
Format: TypeAlias = Annotated[Literal["csv", "parquet", "xlsx", "dta"], CHOICE]
PictureFormat: TypeAlias = Annotated[Literal["svg", "png", "pdf"], CHOICE]

Text: TypeAlias = Annotated[str, Kind()]
Rate: TypeAlias = Annotated[str | float, Kind()]
File: TypeAlias = Annotated[str | os.PathLike[str], Kind("FILE", form="path")]
FileOrFrame: TypeAlias = Annotated[object, Kind("FILE", form="path")]  # a path, or any frame that a System takes
Folder: TypeAlias = Annotated[str | os.PathLike[str], Kind("FOLDER", form="argument")]
OUTPUT_FOLDER = Kind("DIR", form="path")
Address: TypeAlias = Annotated[Union[str, "Client"], Kind("ADDRESS")]
Column: TypeAlias = Annotated[str, Kind("COLUMN")]

_Texts: TypeAlias = str | Sequence[str]
_WithSizes: TypeAlias = str | Iterable[str] | Mapping[str, float]
Texts: TypeAlias = Annotated[_Texts, Kind(form="repeated")]
Columns: TypeAlias = Annotated[_Texts, Kind("COLUMN", form="repeated")]
Channels: TypeAlias = Annotated[_Texts, Kind("CHANNEL", form="repeated")]
Names: TypeAlias = Annotated[_Texts, Kind("A,B", form="repeated")]  # each may be several, with commas between them
ByLayer: TypeAlias = Annotated[_Texts | Mapping[str, str], Kind("[LAYER=]COLUMN", form="repeated")]
Dates: TypeAlias = Annotated[dt.date | str | Iterable[dt.date | str], Kind("DATE", form="repeated")]
Who: TypeAlias = Annotated[str | Iterable[str], Kind("WHO", form="repeated")]
Shares: TypeAlias = Annotated[_WithSizes, Kind("WHO:SHARE", form="repeated")]
Amounts: TypeAlias = Annotated[_WithSizes, Kind("WHO:AMOUNT", form="repeated")]
Prices: TypeAlias = Annotated[_WithSizes, Kind("ASSET:SHARE", form="repeated")]
Variations: TypeAlias = Annotated[_Texts | Mapping[str, object], Kind("OPTION=A,B,C", form="repeated")]
Pairs: TypeAlias = Annotated[
    str | Iterable[str] | Mapping[tuple[str, str], float], Kind("CREDITOR:DEBTOR:AMOUNT", form="repeated")
]


def declared(annotation: object) -> tuple[object, Kind | None]:
    """Its plain type and its kind. In a union, the member with a kind comes first."""
    if get_origin(annotation) is Union:
        annotation = get_args(annotation)[0]
    if get_origin(annotation) is Annotated:
        return get_args(annotation)[0], get_args(annotation)[1]
    return annotation, SWITCH if annotation is bool else None


def choices_of(annotation: object) -> tuple[str, ...]:
    return get_args(declared(annotation)[0])


def parsed(name: str, annotation: object, value: object) -> object:
    kind = declared(annotation)[1]
    if value is None and type(None) in get_args(annotation):
        return None
    if kind is CHOICE:
        require_choice(value, choices_of(annotation), flag(name))
    return value if kind is None or kind.parse is None else kind.parse(value, flag(name))
