"""The page's charts. Each is drawn once with no rows, and an answer brings only the rows: Altair is slower than it."""

import numpy as np
import polars as pl

from knockon.report.lazy import Chart, alt, charts
from knockon.report.network import arrowheads
from knockon.report.page import specification
from knockon.report.parts import labelled
from knockon.report.ratios import fall_rows, falls_chart
from knockon.support.untyped import Json, Row
from knockon.whatif.diagram import Diagram

_FOR_NAMES = "min(135, width / 4)"  # pixels on each side


def blank_charts() -> dict[str, Json]:
    nothing = pl.DataFrame({"label": [""]})
    return {
        "ratios": specification(lambda: _ratios(nothing)),
        "network": specification(lambda: _network(nothing)),
    }


def ratio_rows(banks: pl.DataFrame) -> list[Row]:
    rows = fall_rows(labelled(banks, "id"))
    return charts.drawable_frame(rows.with_columns(lowest=banks["ratio_at_end"].min())).to_dicts()


def _ratios(rows: pl.DataFrame) -> Chart:
    """An unseen mark at the lowest end keeps the axis still from round to round."""
    unseen = charts.chart(rows).mark_point(opacity=0, aria=False).encode(x="lowest:Q")
    return falls_chart(rows, "Capital ratio") + unseen


def network_rows(diagram: Diagram) -> list[Row]:
    """The agents, with banks on a ring and others down its middle; and then the links."""
    is_bank, points = diagram.agents["is_bank"].to_numpy(), np.zeros((diagram.agents.height, 2))
    banks, others = np.count_nonzero(is_bank), np.count_nonzero(~is_bank)
    # Down the right side and up the left, at even heights, so that each name has a line of its own.
    turn = (2 * np.arange(banks) + 1) / (banks + banks % 2 or 1)
    height = 1 - 2 * np.minimum(turn, 2 - turn)
    points[is_bank] = np.column_stack([np.where(turn < 1, 1, -1) * np.sqrt(1 - 0.8 * height**2), height])
    points[~is_bank, 1] = 0.9 - 1.8 * (np.arange(others) + 0.5) / max(others, 1)
    nodes = labelled(diagram.agents, "id").select("label", "is_bank", "weight", "stress", "defaulted", key="id")
    rows = charts.drawable_frame(nodes.hstack(pl.DataFrame(points.round(3), ["x", "y"]))).to_dicts()
    for row, id in zip(rows, diagram.agents["id"], strict=True):
        row["key"] = id
    ends = [(*points[source].round(3), *points[target].round(3), share) for source, target, share in diagram.links]
    return rows + [dict(zip(("x", "y", "x2", "y2", "strength"), map(float, link), strict=True)) for link in ends]


def _network(rows: pl.DataFrame) -> Chart:
    base = charts.chart(rows)
    links, nodes = base.transform_filter("isValid(datum.x2)"), base.transform_filter("isValid(datum.label)")
    across = alt.Scale(domain=[-1, 1], range=[alt.expr(_FOR_NAMES), alt.expr(f"width - {_FOR_NAMES}")])
    at = {"x": alt.X("x:Q", axis=None, scale=across), "y": alt.Y("y:Q", axis=None, scale=alt.Scale(domain=[-1, 1]))}
    width = alt.Scale(type="sqrt", domain=[0, 1], range=[0.5, 3], clamp=True)
    shades = alt.Scale(domain=[0, 1], range=["#fff4e0", charts.ALERT], interpolate="rgb")
    marks = nodes.transform_calculate(shape="datum.is_bank ? 'circle' : 'square'").mark_point(
        filled=True, opacity=1, cursor="pointer"
    )
    names = nodes.mark_text(
        fontSize=11,
        limit=alt.expr(f"{_FOR_NAMES} - 15"),
        align=alt.expr("!datum.is_bank ? 'center' : datum.x < 0 ? 'right' : 'left'"),
        dx=alt.expr("!datum.is_bank ? 0 : datum.x < 0 ? -14 : 14"),
        dy=alt.expr("datum.is_bank ? 0 : 18"),
    )
    return alt.layer(
        links.mark_rule(color=charts.GREY, opacity=0.4).encode(
            **at, x2="x2:Q", y2="y2:Q", strokeWidth=alt.StrokeWidth("strength:Q", scale=width, legend=None)
        ),
        arrowheads(links, "#66707a", 60, f"width - 2 * {_FOR_NAMES}"),
        marks.encode(
            **at,
            shape=alt.Shape("shape:N", scale=None),
            size=alt.Size("weight:Q", scale=alt.Scale(type="sqrt", range=[110, 420], zero=True), legend=None),
            fill=alt.Fill("stress:Q", scale=shades, legend=None),
            stroke=alt.condition("datum.defaulted", alt.value("#000000"), alt.value("#aab3bc")),
            strokeWidth=alt.condition("datum.defaulted", alt.value(3), alt.value(1)),
            tooltip=[*charts.tips(label="Name"), alt.Tooltip("stress:Q", title="Buffer lost", format=".1%")],
        ),
        names.encode(**at, text="label:N"),
    ).properties(height=400)
