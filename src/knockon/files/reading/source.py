"""One file that holds one table, and what the user has said about it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from knockon.system.dates import DateOrder


@dataclass(frozen=True)
class Source:
    """The keys of an entry in `knockon.toml`; docs/data.md explains them."""

    file: str
    columns: Mapping[str, str] = field(default_factory=dict)
    keep: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    drop: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    set: Mapping[str, Any] = field(default_factory=dict)
    separator: str | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    sheet: str | None = None
    header_rows: Sequence[int] | None = None
    date_order: DateOrder | None = None
    missing: Sequence[str] = ()
    rows: Literal["creditor", "debtor"] | None = None
