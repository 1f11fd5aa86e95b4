"""The account of a table: what its files held, and each reason for which rows or amounts came or went."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import polars as pl

from knockon.support.wording import listed

# A table is reconciled on the first of these that it has.
MEASURES = {
    "agents": ("total_assets", "equity", "capital", "buffer"),
    "exposures": ("amount",),
    "trading_book": ("net_exposure",),
    "holdings": ("amount",),
    "supplies": ("amount",),
    "cds": ("notional",),
    "scenarios": ("loss", "income", "stress", "default_rate", "rwa_growth", "stop"),
}
_SUMMED = {name for names in MEASURES.values() for name in names}
_MOST_RANGES = 6
_SCHEMA = {
    **dict.fromkeys(("table", "status", "reason", "source", "where"), pl.String),
    "rows": pl.Int64,
    "amount": pl.Float64,
    "amount_of": pl.String,
}


class Line(NamedTuple):
    """`rows` and `sums` are negative for what goes."""

    source: str
    reason: str | None  # None for what the source held
    rows: int
    sums: Mapping[str, float]
    where: str | None = None


def sums_of(frame: pl.DataFrame, factor: int = 1) -> dict[str, float]:
    """Of the columns that are numbers by now. Titles and notes go before any is, so they have no amount."""
    columns = [frame[name] for name in _SUMMED & set(frame.columns) if frame[name].dtype == pl.Float64]
    return {column.name: factor * float(_finite(column).sum()) for column in columns}


def _finite(column: pl.Series) -> pl.Series:
    return column if (finite := column.is_finite()).all() else column.filter(finite)


def row_ranges(rows: pl.Series | Sequence[int]) -> str:
    numbers = pl.Series(rows, dtype=pl.Int64).unique().sort()
    firsts, lasts = numbers.filter(numbers.diff().ne_missing(1)), numbers.filter(numbers.diff(-1).ne_missing(-1))
    pairs = list(zip(firsts.head(_MOST_RANGES), lasts.head(_MOST_RANGES), strict=True))
    others = len(numbers) - sum(last - first + 1 for first, last in pairs)
    spans = [str(first) if first == last else f"{first}–{last}" for first, last in pairs]
    return f"{'row' if len(numbers) == 1 else 'rows'} {listed(spans, len(spans) + others, _MOST_RANGES)}"


def reconcile(name: str, lines: Sequence[Line], used: pl.DataFrame) -> pl.DataFrame:
    """What was in the files, less what was left out, plus what was added, is what is used."""
    used_sums = sums_of(used)
    measure = next((column for column in MEASURES.get(name, ()) if column in used_sums), "")
    together: dict[tuple[str | None, str], list[Line]] = {}
    for line in sorted(lines, key=lambda line: line.reason is not None):
        together.setdefault((line.reason, line.source), []).append(line)
    rows: list[tuple[object, ...]] = []
    for (reason, source), alike in together.items():
        count = sum(line.rows for line in alike)
        amounts = [line.sums[measure] for line in alike if measure in line.sums]
        change = count or math.fsum(amounts)
        if reason is not None and not change:
            continue
        sign = -1 if reason is not None and change < 0 else 1
        status = "in the file" if reason is None else "added" if sign > 0 else "left out"
        where = "; ".join(dict.fromkeys(line.where for line in alike if line.where)) or None
        amount = sign * math.fsum(amounts) + 0.0 if amounts else None
        rows.append((name, status, reason, source, where, sign * count, amount, measure or None))
    rows.append((name, "used", None, None, None, used.height, used_sums.get(measure), measure or None))
    return pl.DataFrame(rows, _SCHEMA, orient="row")
