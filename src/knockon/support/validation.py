"""Checking the values of options."""

import math
from collections.abc import Callable, Iterable
from decimal import Decimal
from numbers import Integral, Real

from knockon.support.errors import OptionError
from knockon.support.wording import did_you_mean, quoted


def require_share(value: object, option: str) -> None:
    if not (isinstance(value, Real) and 0 <= float(value) <= 1):
        raise OptionError(f"{option} is {value!r}. Give a share from 0 to 1, such as 0.4 for 40%.")


def require_part(value: object, option: str) -> None:
    """A share that is not 0."""
    require_positive(value, option)
    require_share(value, option)


def require_positive(value: object, option: str) -> None:
    if not (isinstance(value, Real) and 0 < float(value) < math.inf):
        raise OptionError(f"{option} is {value!r}. Give a number above 0.")


def require_count(value: object, option: str, least: int = 1, most: int | None = None) -> None:
    if most is not None and isinstance(value, Integral) and int(value) > most:
        raise OptionError(f"{option} is {int(value):,}, and the limit is {most:,}. Give a smaller number.")
    if not (isinstance(value, Integral) and least <= int(value) < 2**62):
        raise OptionError(f"{option} is {value!r}. Give a whole number, {least} or more.")


def require_choice(value: object, choices: Iterable[str], option: str) -> None:
    if value not in (choices := list(choices)):
        hint = did_you_mean(str(value), choices) or f" Give one of {', '.join(choices)}."
        raise OptionError(f"{option} {quoted(value)} is unknown.{hint}")


def read_number(text: str) -> float | None:
    """A finite number, which may be a percentage; None for anything else."""
    try:
        number = float(Decimal(text.strip().removesuffix("%")).scaleb(-2 if text.strip().endswith("%") else 0))
    except (ArithmeticError, ValueError):
        return None
    return number if math.isfinite(number) else None


def number_or_name(given: float | str, option: str, require: Callable[[object, str], None]) -> float | str:
    """The command line gives either as text."""
    if isinstance(given, str) and (number := read_number(given)) is not None:
        given = number
    if isinstance(given, str) and given.strip():
        return given
    require(given, option)
    return float(given)


def flag(keyword: str) -> str:
    return "--" + keyword.replace("_", "-")
