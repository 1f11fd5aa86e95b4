"""The parts of a change between two dates, in words."""

import polars as pl

from knockon.analyses.changes import PARTS
from knockon.report.parts import largest
from knockon.report.phrases import money
from knockon.running.result import Result
from knockon.support.untyped import Row
from knockon.support.wording import capitalised, listed

TITLES = dict(zip(PARTS, ("Exposures", "Buffers", "Entries and exits"), strict=True))
_ROUNDING = 1e-9


def main_rows(result: Result) -> pl.DataFrame:
    """For each date, the first layer's loss in the scenario where it is now greatest."""
    return without_rounding(largest(result.changes.filter(layer=result.changes["layer"][0]), "after", 1))


def without_rounding(changes: pl.DataFrame) -> pl.DataFrame:
    """A part that is only rounding is 0."""
    least = _ROUNDING * pl.max_horizontal(pl.col("before", "after").abs())
    return changes.with_columns(
        pl.when(pl.col(part).abs() <= least).then(0.0).otherwise(part).alias(part) for part in PARTS
    )


def parts_of(row: Row) -> dict[str, float]:
    return {part: row[part] for part in PARTS}


def reasons(result: Result, row: Row) -> str:
    """The parts in words, the largest first."""
    said = [
        f"{'entries and exits' if part == PARTS[2] else f'changes in {part}'} "
        f"{'added' if amount > 0 else 'took off'} {money(result, abs(amount))}"
        for part, amount in sorted(parts_of(row).items(), key=lambda pair: -abs(pair[1]))
        if amount
    ]
    sentence = listed(said) or "neither exposures nor buffers made any difference"
    return f"{capitalised(sentence)}."
