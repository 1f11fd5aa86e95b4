"""The options that were varied, in words and as a chart."""

import math
from typing import Literal

import polars as pl

from knockon.analyses.sensitivity import SensitivityResult
from knockon.report.assumptions import share
from knockon.report.lazy import Chart, alt, charts
from knockon.report.phrases import short
from knockon.support.validation import flag, read_number

_WORDS = {
    "equity_volatility": "the equity volatility",
    "recovery": "the recovery",
    "fail_at": "the point of failure",
    "fire_sales": "fire sales",
    "minimum_ratio": "the minimum ratio",
    "model": "the model",
    "preset": "the preset",
    "run": "the run",
    "irreplaceable": "the assumption that no supplier can be replaced",
    "halt_defaulted": "the halting of firms in default",
}
_HEADINGS = {"irreplaceable": "Irreplaceable suppliers", "halt_defaulted": "Halting in default"}
AMOUNT = ",~f"  # on an axis
_ROOM_FOR_WORDS = 90  # pixels
_SHARES = ("equity_volatility", "recovery", "fail_at", "minimum_ratio", "alpha", "haircut", "run")


def case_count(result: SensitivityResult) -> int:
    return math.prod(map(len, result.options["vary"].values()))


def in_words(option: str) -> str:
    return _WORDS.get(option, flag(option))


def heading(option: str) -> str:
    return _HEADINGS.get(option) or (
        _WORDS[option].removeprefix("the ").capitalize() if option in _WORDS else flag(option)
    )


def value_in_words(option: str, typed: str) -> str:
    if typed == "none":
        return "the papers' rule" if option == "equity_volatility" else "not set"
    number = read_number(typed) if option in _SHARES else None
    return short(typed) if number is None else share(number)


def with_words(drivers: pl.DataFrame) -> pl.DataFrame:
    ends = {
        end: [value_in_words(option, typed) for option, typed in drivers.select("option", end).rows()]
        for end in ("least_at", "most_at")
    }
    texts = {"label": list(map(heading, drivers["option"])), **ends}
    return drivers.with_columns(pl.Series(name, each, pl.String) for name, each in texts.items())


def option_columns(result: SensitivityResult) -> dict[str, str]:
    return {option: heading(option) for option in result.options["vary"]}


def cases_in_words(result: SensitivityResult) -> pl.DataFrame:
    """With each option's value as a sentence has it."""

    def words(option: str) -> pl.Expr:
        column = pl.col(option)
        if result.cases[option].dtype == pl.Boolean:
            return pl.when(column).then(pl.lit("on")).otherwise(pl.lit("off")).alias(option)
        typed = result.cases[option].cast(pl.String).fill_null("none").unique()
        return column.cast(pl.String).fill_null("none").replace({each: value_in_words(option, each) for each in typed})

    return result.cases.with_columns(map(words, result.options["vary"]))


def rows_in_order() -> alt.Y:
    return alt.Y("label:N", sort=alt.EncodingSortField("place", op="min"), title=None, axis=alt.Axis(ticks=False))


def drivers_chart(drivers: pl.DataFrame, unit: str, out_of: int | None = None) -> Chart:
    """A bar for each option, with its value at each end. It shows amounts, or counts that are `out_of` some number."""
    is_flat = pl.col("most") - pl.col("least") <= 1e-9 * pl.col("most").abs()
    rows = with_words(drivers).with_row_index("place")
    rows = rows.with_columns(
        least_at=pl.when(is_flat).then(pl.lit("")).otherwise("least_at"),
        most_at=pl.when(is_flat).then(pl.lit("no change")).otherwise("most_at"),
    )
    tips = charts.tips(label="Option", least="Least", base="Base case", most="Most")
    base = charts.chart(rows).encode(y=rows_in_order(), tooltip=tips)
    scale = alt.Scale(zero=False, nice=False, padding=_ROOM_FOR_WORDS + 8)
    # The room for the words must not look like figures that could be.
    shown = f"datum.value < {rows.select(pl.col('least').min().clip(upper_bound=0)).item() or 0} ? '' : datum.label"
    axis = alt.Axis(format=AMOUNT, tickCount=7, labelExpr=shown, grid=False, ticks=False)
    if out_of is not None:
        axis = alt.Axis(format="d", values=list(range(out_of + 1)), grid=False, ticks=False)
        scale.domain = [0, out_of]

    def words(end: str, align: Literal["left", "right"], shift: int) -> Chart:
        text = base.mark_text(align=align, dx=shift, fontSize=11, color="#222", limit=_ROOM_FOR_WORDS)
        return text.encode(x=f"{end}:Q", text=f"{end}_at:N")

    across = alt.X("least:Q", title=charts.drawable(unit), axis=axis, scale=scale)
    return alt.layer(
        base.mark_bar(size=18, color=charts.BLUE).encode(x=across, x2="most:Q"),
        base.mark_tick(color="#222", thickness=2, size=26, opacity=1).encode(x="base:Q"),
        words("least", "right", -6),
        words("most", "left", 6),
    ).properties(height=alt.Step(34))
