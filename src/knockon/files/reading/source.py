"""One file that holds one table, and what the user has said about it."""

import datetime as dt
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

from knockon.system.dates import DateOrder

Scalar = str | int | float | bool | dt.date


@dataclass(frozen=True)
class Source:
    """The keys of an entry in `knockon.toml`; docs/data.md explains them."""

    file: str
    columns: Mapping[str, str] = field(default_factory=dict)
    keep: Mapping[str, Sequence[Scalar]] = field(default_factory=dict)
    drop: Mapping[str, Sequence[Scalar]] = field(default_factory=dict)
    set: Mapping[str, Scalar] = field(default_factory=dict)
    separator: str | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    sheet: str | None = None
    header_rows: Sequence[int] | None = None
    date_order: DateOrder | None = None
    missing: Sequence[str] = ()
    rows: Literal["creditor", "debtor"] | None = None
