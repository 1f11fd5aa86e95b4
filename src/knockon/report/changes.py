"""The parts of a change between two dates, in words."""

from collections.abc import Callable, Mapping

import polars as pl

from knockon.analyses.changes import PARTS
from knockon.report.parts import largest
from knockon.report.phrases import noun
from knockon.results.result import Result
from knockon.support.untyped import Row
from knockon.support.wording import capitalised, counted, listed
from knockon.system.schema import FIRM

TITLES = dict(zip(PARTS, ("Exposures", "Buffers", "Entries and exits"), strict=True)) | {
    "left_out": "Counted at one date only"
}
_ROUNDING, _MUCH = 1e-9, 0.05


def main_rows(result: Result) -> pl.DataFrame:
    """For each date, the first layer's loss in the scenario where it is now greatest."""
    return without_rounding(largest(result.changes.filter(layer=result.changes["layer"][0]), "after", 1))


def without_rounding(changes: pl.DataFrame) -> pl.DataFrame:
    """A part that is only rounding is 0. `left_out` is a part of its own, and no longer in `buffers`."""
    least = _ROUNDING * pl.max_horizontal(pl.col("before", "after").abs())
    if "left_out" not in changes.columns:  # saved by an earlier release
        changes = changes.with_columns(left_out=0.0)
    return changes.with_columns(buffers=pl.col("buffers") - pl.col("left_out")).with_columns(
        pl.when(pl.col(part).abs() <= least).then(0.0).otherwise(part).alias(part) for part in TITLES
    )


def parts_of(row: Row) -> dict[str, float]:
    return {part: row[part] for part in TITLES if part in PARTS or row[part]}


def titles(rows: pl.DataFrame) -> dict[str, str]:
    return {part: title for part, title in TITLES.items() if part in PARTS or rows[part].abs().sum()}


def not_comparable(turnover: pl.DataFrame, row: Row) -> str | None:
    """Why not, if a bank has a buffer at only one of the dates, or others whose loss is large do."""
    if "lost_buffer" not in turnover.columns:
        return None
    if abs(row["left_out"]) < _MUCH * max(abs(row["before"]), abs(row["after"])) or not row["left_out"]:
        turnover = turnover.filter(pl.col("layer") != FIRM)
    moves = {
        "lost_buffer": ("lost its buffer", "lost their buffers"),
        "regained_buffer": ("got its buffer back", "got their buffers back"),
    }
    said = [
        f"{counted(each[column], noun(each['layer']))} {f'has {one}' if each[column] == 1 else f'have {many}'}"
        for each in turnover.rows(named=True)
        for column, (one, many) in moves.items()
        if each[column]
    ]
    return f"{listed(said)} since, and no figure counts what passes through one that has none" if said else None


def reasons(
    money: Callable[[float], str], row: Row, is_comparable: bool = True, own_words: Mapping[str, str] | None = None
) -> str:
    """The parts in words, the largest first."""
    words = {PARTS[2]: "entries and exits", "left_out": "firms with a buffer at one date only", **(own_words or {})}
    said = [
        f"{words.get(part, f'changes in {part}')} {'added' if amount > 0 else 'took off'} {money(abs(amount))}"
        for part, amount in sorted(parts_of(row).items(), key=lambda pair: -abs(pair[1]))
        if amount and (is_comparable or part != "left_out")
    ]
    sentence = listed(said) or "neither exposures nor buffers made any difference"
    return f"{capitalised(sentence)}." if is_comparable else f"Apart from that, {sentence}."
