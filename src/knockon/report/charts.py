"""The kinds of chart that the views share. Users' text appears only as data, never as a field name."""

from collections.abc import Mapping, Sequence
from typing import TypedDict, Unpack

import altair as alt
import polars as pl

# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
PALETTE = ["#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#000000", "#999999"]
BLUE, ORANGE, ALERT, GREY = PALETTE[0], PALETTE[1], PALETTE[5], "#8a939c"
WIDTH, HEIGHT = 620, 280
FIGURES = ".4~g"
_DASHES = [[1, 0], [6, 3], [2, 2]]
_CONTROLS = {code: 0x2400 + code for code in range(32)} | dict.fromkeys((0xFFFE, 0xFFFF), 0xFFFD)
_INHERITED = {
    *(
        "constructor",
        "toString",
        "toLocaleString",
        "valueOf",
        "hasOwnProperty",
        "isPrototypeOf",
        "propertyIsEnumerable",
    ),
    *("__proto__", "__defineGetter__", "__defineSetter__", "__lookupGetter__", "__lookupSetter__"),
}


Chart = alt.Chart | alt.LayerChart | alt.FacetChart


class _Channel(TypedDict, total=False):
    axis: alt.Axis
    scale: alt.Scale


def drawable(text: str) -> str:
    """SVG can hold no control character, so each becomes its picture. Vega looks labels up in plain JavaScript
    objects, where it finds `constructor` and the like already there; those get an invisible mark."""
    return text.translate(_CONTROLS) + ("\u200b" if text in _INHERITED else "")


def drawable_frame(frame: pl.DataFrame) -> pl.DataFrame:
    texts = (column for column in frame if column.dtype == pl.String)
    frame = frame.with_columns(
        pl.Series(each.name, [text and drawable(text) for text in each], pl.String) for each in texts
    )
    return frame.with_columns(pl.col(pl.Date).cast(pl.String)).fill_nan(None)


def chart(frame: pl.DataFrame, by_date: bool = True) -> alt.Chart:
    """The page shows only those rows whose `_date` is the chosen one."""
    frame = drawable_frame(frame)
    if by_date and "date" in frame.columns:
        frame = frame.rename({"date": "_date"})
    return alt.Chart(frame)


def styled(drawn: Chart) -> Chart:
    return (
        drawn.properties(width=WIDTH)
        .configure(font="Helvetica Neue, Arial, sans-serif", background="white")
        .configure_view(stroke=None)
        .configure_axis(
            labelFontSize=11,
            titleFontSize=11,
            titleFontWeight="normal",
            titleColor="#444",
            gridColor="#e9ecef",
            domainColor="#adb5bd",
            tickColor="#adb5bd",
            labelLimit=230,
            labelSeparation=4,
        )
        .configure_legend(
            orient="top",
            labelFontSize=11,
            titleFontSize=11,
            titleFontWeight="normal",
            labelLimit=170,
            symbolOpacity=1,
            columns=4,
        )
        .configure_title(anchor="start", fontSize=14, subtitleColor="#555")
    )


def colours(field: str, values: Sequence[str], title: str | None = None) -> alt.Color:
    legend = alt.Legend(title=title and drawable(title)) if len(values) > 1 else None
    repeated = [PALETTE[position % len(PALETTE)] for position in range(len(values))]
    return alt.Color(f"{field}:N", scale=alt.Scale(domain=list(map(drawable, values)), range=repeated), legend=legend)


def tips(**titles: str) -> list[alt.Tooltip]:
    """Fields called `label`, `part` or `when` are text; the rest are numbers."""
    return [
        alt.Tooltip(f"{field}:N", title=title)
        if field in ("label", "part", "when")
        else alt.Tooltip(f"{field}:Q", title=title, format=FIGURES)
        for field, title in titles.items()
    ]


def long_form(frame: pl.DataFrame, parts: Mapping[str, str], keep: Sequence[str] = ("date", "label")) -> pl.DataFrame:
    """Columns `part` and `value`, from one column for each part. `parts` gives their titles."""
    long = frame.unpivot(list(parts), index=list(keep), variable_name="part", value_name="value")
    return long.with_columns(pl.col("part").replace_strict(dict(parts), return_dtype=pl.String))


def bars(
    long: pl.DataFrame, unit: str, legend: str | None = None, side_by_side: bool = False, format: str = "~g"
) -> alt.Chart:
    """Horizontal bars of `value` for each `label`, in the frame's order, split by `part` if there is one."""
    long = long if "part" in long.columns else long.with_columns(part=pl.lit(""))
    parts = long["part"].unique(maintain_order=True).to_list()
    long = long.with_row_index("place").with_columns(
        stack=pl.col("part").replace_strict(parts, range(len(parts)), return_dtype=pl.Int32)
    )
    drawn: alt.Chart = (
        chart(long)
        .mark_bar()
        .encode(
            y=alt.Y("label:N", sort=alt.EncodingSortField("place", op="min"), title=None, axis=alt.Axis(ticks=False)),
            x=alt.X(
                "value:Q", title=drawable(unit), axis=alt.Axis(format=format, tickCount=6), scale=alt.Scale(nice=False)
            ),
            color=colours("part", parts, legend),
            order=alt.Order("stack:Q"),
            tooltip=tips(label="Name", **({"part": legend or "Part"} if len(parts) > 1 else {}), value="Value"),
        )
    )
    if side_by_side and len(parts) > 1:
        return drawn.encode(yOffset=alt.YOffset("part:N", sort=list(map(drawable, parts)))).properties(
            height=alt.Step(10)
        )
    return drawn.properties(height=alt.Step(21))


def lines(
    long: pl.DataFrame,
    x: alt.X,
    unit: str,
    legend: str | None = None,
    points: bool = False,
    by_date: bool = True,
    **y: Unpack[_Channel],
) -> alt.Chart:
    """A line of `value` for each `part`. Past eight parts, dashes tell the repeated colours apart."""
    parts = long["part"].unique(maintain_order=True).to_list()
    extra = {}
    if len(parts) > len(PALETTE):
        dashes = [_DASHES[position // len(PALETTE) % len(_DASHES)] for position in range(len(parts))]
        extra["strokeDash"] = alt.StrokeDash(
            "part:N", scale=alt.Scale(domain=list(map(drawable, parts)), range=dashes), legend=alt.Legend(title=legend)
        )
    hover = tips(
        part=legend or "Series", **({"when": "Date"} if "when" in long.columns else {"x": "At"}), value="Value"
    )
    drawn: alt.Chart = (
        chart(long, by_date)
        .mark_line(strokeWidth=2, point=alt.OverlayMarkDef(size=22) if points and not extra else False)
        .encode(
            x=x,
            y=alt.Y("value:Q", title=drawable(unit), **y),
            color=colours("part", parts, legend),
            tooltip=hover,
            **extra,
        )
        .properties(height=HEIGHT)
    )
    return drawn


def date_axis(field: str = "when") -> alt.X:
    axis = alt.Axis(labelAngle=0, labelOverlap="greedy", labelSeparation=12, labelExpr="slice(datum.label, 0, 7)")
    return alt.X(f"{field}:O", title=None, axis=axis)


def over_time(long: pl.DataFrame, unit: str, legend: str | None = None, **y: Unpack[_Channel]) -> alt.Chart:
    return lines(long.rename({"date": "when"}), date_axis(), unit, legend, points=True, by_date=False, **y)


def across(title: str, **options: Unpack[_Channel]) -> alt.X:
    """The horizontal axis, for the field `x`."""
    return alt.X("x:Q", title=drawable(title), **(_Channel(axis=alt.Axis(tickCount=8)) | options))


def rule_at(value: float, axis: str = "y") -> alt.Chart:
    drawn: alt.Chart = chart(pl.DataFrame({"at": [value]})).mark_rule(color=ALERT, strokeDash=[4, 4])
    return drawn.encode(**{axis: "at:Q"})


def histogram(bins: pl.DataFrame, unit: str, counted: str) -> alt.Chart:
    """From columns `low`, `high` and `count`, with both axes logarithmic."""
    drawn: alt.Chart = (
        chart(bins.with_columns(base=0.7))
        .mark_rect(color=BLUE, stroke="white", strokeWidth=0.5)
        .encode(
            x=alt.X(
                "low:Q",
                title=unit,
                scale=alt.Scale(type="log", nice=False),
                axis=alt.Axis(format="~g", grid=False, tickCount=6),
            ),
            x2="high:Q",
            y=alt.Y(
                "count:Q",
                title=counted,
                scale=alt.Scale(type="log", domainMin=0.7),
                axis=alt.Axis(format="~s", values=[step * 10**power for power in range(9) for step in (1, 3)]),
            ),
            y2="base:Q",
            tooltip=tips(low="From", high="To", count=counted),
        )
        .properties(height=200)
    )
    return drawn


def lines_over_time(frame: pl.DataFrame, parts: Mapping[str, str], unit: str) -> alt.Chart:
    """One line for each of the frame's columns in `parts`."""
    return over_time(long_form(frame, parts, ("date",)), unit)


def points(frame: pl.DataFrame, x: alt.X, y: alt.Y, legend: str | None = None, by_date: bool = True) -> alt.Chart:
    """From columns `x`, `value`, `label` and `part`."""
    drawn: alt.Chart = (
        chart(frame, by_date)
        .mark_circle(size=48, opacity=0.75)
        .encode(
            x=x,
            y=y,
            color=colours("part", frame["part"].unique(maintain_order=True).to_list(), legend),
            tooltip=tips(label="Name", x="Across", value="Up"),
        )
        .properties(height=HEIGHT)
    )
    return drawn


def apart(named: pl.DataFrame, everyone: pl.DataFrame) -> pl.DataFrame:
    """Of the points that deserve a name, those whose name would not run into an earlier one. `is_right` marks those
    in the right half, whose name must go to their left."""
    sizes = everyone.group_by("date").agg(wide=pl.col("x").max(), high=pl.col("value").max())
    named = named.join(sizes, on="date", nulls_equal=True, maintain_order="left").with_row_index()
    pairs = named.join(named, on="date", nulls_equal=True).filter(
        pl.col("index") > pl.col("index_right"),
        (pl.col("x") - pl.col("x_right")).abs() <= 0.5 * pl.col("wide"),
        (pl.col("value") - pl.col("value_right")).abs() <= 0.05 * pl.col("high"),
    )
    named = named.join(pairs, on="index", how="anti", maintain_order="left")
    return named.select("date", "label", "x", "value", is_right=pl.col("x") > 0.7 * pl.col("wide"))


def names_beside(named: pl.DataFrame) -> alt.Chart:
    """For the rows that `apart` gives."""
    side, offset = alt.expr("datum.is_right ? 'right' : 'left'"), alt.expr("datum.is_right ? -7 : 7")
    names = chart(named).mark_text(align=side, dx=offset, fontSize=10, limit=150, color="#444")
    drawn: alt.Chart = names.encode(x="x:Q", y="value:Q", text="label:N")
    return drawn


def upward(title: str, **options: Unpack[_Channel]) -> alt.Y:
    """The vertical axis, for the field `value`."""
    return alt.Y("value:Q", title=title, **options)


def percent_axis() -> alt.Axis:
    return alt.Axis(format="~%", tickCount=8)
