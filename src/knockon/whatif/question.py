"""What the page may ask, and the options of `stress` that say the same."""

import os
import shlex
import subprocess
from collections.abc import Iterator, Mapping
from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field

from knockon.support.validation import flag
from knockon.system.selection import as_who

_MOST = 200
_Text = Annotated[str, Field(max_length=1000)]
_Amount = Annotated[float, Field(ge=-1e18, le=1e18)]


class Question(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False, frozen=True)

    asker: Annotated[str, Field(max_length=40)] = ""  # one open page. Only its own newer requests cancel its older ones
    date: _Text | None = None
    model: _Text | None = None
    preset: _Text | None = None
    recovery: _Amount | None = None
    run: _Amount | None = None
    flight: _Amount | None = None
    capital: Annotated[tuple[tuple[_Text, _Amount], ...], Field(max_length=_MOST)] = ()
    exposures: Annotated[tuple[tuple[_Text, _Text, _Amount], ...], Field(max_length=_MOST)] = ()
    defaults: Annotated[tuple[_Text, ...], Field(max_length=_MOST)] = ()
    groups: Annotated[tuple[tuple[_Text, _Amount], ...], Field(max_length=_MOST)] = ()  # a WHO, and its stress
    losses: Annotated[tuple[tuple[_Text, _Amount], ...], Field(max_length=_MOST)] = ()
    default_rates: Annotated[tuple[tuple[_Text, _Amount], ...], Field(max_length=_MOST)] = ()
    rwa_growth: Annotated[tuple[tuple[_Text, _Amount], ...], Field(max_length=_MOST)] = ()
    stops: Annotated[tuple[tuple[_Text, _Amount], ...], Field(max_length=_MOST)] = ()  # a WHO, and its share
    firm_stops: Annotated[tuple[tuple[_Text, _Amount], ...], Field(max_length=_MOST)] = ()  # the same for an id
    scenario: _Text | None = None  # of the table
    text: _Text = ""  # to search for
    id: _Text = ""  # the agent that is being looked at
    target: _Text = ""  # to whom its chains lead

    @property
    def shocks(self) -> dict[str, list[str]]:
        stops = [*self.stops, *((as_who(id), share) for id, share in self.firm_stops)]
        return {
            "default": list(map(as_who, self.defaults)),
            "shock": [f"{who}:{_exactly(share)}" for who, share in self.groups],
            "loss": [f"{as_who(id)}:{_exactly(amount)}" for id, amount in self.losses],
            "default_rate": [f"{who}:{_exactly(share)}" for who, share in self.default_rates],
            "rwa_growth": [f"{who}:{_exactly(share)}" for who, share in self.rwa_growth],
            "stop": [f"{who}:{_exactly(share)}" for who, share in stops],
        }

    @property
    def amendments(self) -> dict[str, list[str]]:
        return {
            "add_capital": [f"{as_who(id)}:{_exactly(amount)}" for id, amount in self.capital],
            "exposure": [f"{creditor}:{debtor}:{_exactly(amount)}" for creditor, debtor, amount in self.exposures],
        }


def _exactly(number: float) -> str:
    return repr(number).removesuffix(".0")


def command(data: str, options: Mapping[str, object]) -> str:
    """For the shell of this machine."""
    words = ["knockon", "stress", data, *(word for option in options.items() for word in _words(*option))]
    return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)


def _words(name: str, value: object) -> Iterator[str]:
    if value is True:
        yield flag(name)
    elif isinstance(value, Mapping):
        yield from _words(name, [f"{key}={each}" for key, each in value.items()])
    elif isinstance(value, list | tuple):
        yield from (word for each in value for word in _words(name, each))
    elif value is None and name == "equity_volatility":  # which would otherwise be the preset's
        yield from (flag(name), "none")
    elif value is not None and value is not False:
        yield from (flag(name), _exactly(value) if isinstance(value, float) else str(value))
