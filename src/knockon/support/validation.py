"""Checking the values of options."""

import math
from collections.abc import Iterable
from decimal import Decimal
from numbers import Integral

from knockon.support.errors import OptionError
from knockon.support.wording import did_you_mean, quoted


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


def flag(keyword: str) -> str:
    return "--" + keyword.replace("_", "-")
