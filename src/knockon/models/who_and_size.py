"""Parsing the options that name somebody and a size, as in WHO:0.3 or WHO:AMOUNT."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from knockon.support.errors import OptionError
from knockon.support.validation import flag, read_number
from knockon.support.wording import quoted
from knockon.system.selection import as_list

_SHARE = "WHO:SHARE with a share of at most 1. Write it like all:0.3 or all:30%"
_PRICE = "ASSET:SHARE with a share of at most 1. Write it like DE:0.2 for a fall of 20%"
_AMOUNT = "WHO:AMOUNT. Write it like B1:1500.5, in the data's unit"
SIZE_FORMS = {
    "price_shock": _PRICE,
    "shock": _SHARE,
    "asset_shock": _SHARE,
    "loss": _AMOUNT,
    "income": _AMOUNT,
    "default_rate": "WHO:SHARE with a share from 0 to 1. Write it like layer=firm:0.05 or layer=firm:5%",
    "rwa_growth": "WHO:SHARE with a share above −1 and at most 1. Write it like layer=bank:0.1 or layer=bank:10%",
    "stop": "WHO:SHARE with a share from 0 to 1. Write it like F1:0.5 or F1:50%",
}
_LEAST = {"default_rate": 0.0, "stop": 0.0, "rwa_growth": math.nextafter(-1, 0)}


class Shock(NamedTuple):
    option: str  # a field of `ShockKeys`
    who: str
    size: float


def read_sizes(given: object, option: str) -> list[Shock]:
    texts = [f"{who}:{size}" for who, size in given.items()] if isinstance(given, Mapping) else as_list(given)
    shocks, form = [], SIZE_FORMS.get(option, _AMOUNT)
    for text in texts:
        who, _, written = (part.strip() for part in text.rpartition(":"))
        size = read_number(written)
        if (
            not who
            or size is None
            or ("%" in written if form == _AMOUNT else not _LEAST.get(option, size) <= size <= 1)
        ):
            raise OptionError(f"{flag(option)} {quoted(text)} is not {form}.")
        shocks.append(Shock(option, who, size))
    return shocks
