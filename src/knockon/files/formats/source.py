"""One file that holds one table, and what the user has said about it."""

import datetime as dt
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

from knockon.system.dates import DateForm, DateNumbers, DateOrder

Scalar = str | int | float | bool | dt.date
Quotes = Literal["double", "backslash", "none"]
Skipped = Literal["blank", "negative"]


@dataclass(frozen=True)
class Query:
    text: str
    views: Mapping[str, Sequence["Source"]]  # the files behind each name that it can select from
    connection: str | None  # or else the environment variable that holds a database's address


@dataclass(frozen=True)
class Source:
    """The keys of an entry in `knockon.toml`; docs/data.md explains them."""

    file: str  # for a query, the entry's name
    query: Query | None = None
    columns: Mapping[str, str] = field(default_factory=dict)
    keep: Mapping[str, Sequence[Scalar]] = field(default_factory=dict)
    drop: Mapping[str, Sequence[Scalar]] = field(default_factory=dict)
    set: Mapping[str, Scalar] = field(default_factory=dict)
    scale: Mapping[str, float] = field(default_factory=dict)
    separator: str | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    quotes: Quotes | None = None
    member: str | None = None
    sheet: str | None = None
    header_rows: Sequence[int] | None = None
    date_order: DateOrder | None = None
    date_numbers: DateNumbers | None = None
    date_from_name: bool = False
    add_up: bool = False
    missing: Sequence[str] = ()
    codes: Sequence[str] = ()
    skip_amounts: Sequence[Skipped] = ()
    mend_ids: bool | None = None  # False says that ids which look alike are different
    rows: Literal["creditor", "debtor"] | None = None
    labels: Literal["agents"] | None = None
    cells: Literal["loss", "income", "stress", "default_rate", "rwa_growth", "stop"] | None = None
    has_entry: bool = False
    may_be_unrelated: bool = False  # no setting names it, and the system can do without it

    @property
    def files(self) -> list[str]:
        return [each.file for view in self.query.views.values() for each in view] if self.query else [self.file]

    @property
    def date_form(self) -> DateForm:
        return DateForm(self.date_order, self.date_numbers)
