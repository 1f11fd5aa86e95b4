"""Each date's output, and putting the dates together."""

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Generic, TypeVar

import polars as pl

from knockon.engine.core.kernel import Ints
from knockon.models.network import ColumnsUsed
from knockon.results.result import Start, Tables
from knockon.support.errors import OptionError
from knockon.support.wording import Remarks, listed, quoted

_Output = TypeVar("_Output", covariant=True)
_Tables = TypeVar("_Tables", bound=Tables)


@dataclass(frozen=True)
class Dated(Generic[_Output]):
    """One date's output, with what was said and chosen on the way."""

    date: dt.date | None
    output: _Output
    remarks: Remarks
    columns: dict[str, ColumnsUsed] = field(default_factory=dict)
    unmatched: set[str] = field(default_factory=set)
    rows: Ints | None = None  # of the agents that took part, where a model chose them
    start: Start | None = None


def stack(parts: Sequence[Dated[_Tables | None]]) -> _Tables:
    """Each table that some date has, with the date as its first column; and the last date's picture."""
    outputs = [(part.date, part.output) for part in parts if part.output is not None]
    frames: dict[str, list[pl.DataFrame]] = {}
    for date, output in outputs:
        for name, table in output.tables.items():
            dates = pl.repeat(date, table.height, dtype=pl.Date).alias("date")
            frames.setdefault(name, []).append(table.select(dates, pl.all()))
    stacked = {name: pl.concat(dated, how="diagonal_relaxed", rechunk=False) for name, dated in frames.items()}
    whole = replace(outputs[-1][1], **stacked)  # type: ignore[arg-type]  # each name is one of its own fields
    return replace(whole, _picture=None) if parts[-1].output is None else whole


def tell_unmatched(parts: Sequence[Dated[object]], remarks: Remarks) -> None:
    """A WHO that matched the data may still mean nobody once layers and insolvent agents are left out."""
    if never := sorted(set.intersection(*(part.unmatched for part in parts))):
        raise OptionError(
            f"{listed([quoted(who) for who in never])} matches only agents that are left out, by --layers or for "
            "want of a buffer. Change --layers or --buffer, or use --insolvent fail to see what their default does."
        )
    remarks.add_dated(
        [(part.date, Remarks([f"{quoted(who)} matches nobody." for who in sorted(part.unmatched)])) for part in parts]
    )
