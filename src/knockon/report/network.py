"""The picture of a network."""

import numpy as np
import polars as pl

from knockon.engine.core.kernel import Floats
from knockon.report.lazy import Chart, alt, charts
from knockon.report.parts import Figure
from knockon.results.result import Picture
from knockon.support.untyped import Row

_LABELLED, _FEW_LINKS = 8, 60


def network_figures(
    picture: Picture | None,
    title: str = "The network",
    guide: str | None = None,
    arrows: str = "the way that stress travels",
) -> list[Figure]:
    if not picture or not picture["links"]:
        return []
    part = f"{len(picture['id'])} of {picture['of']:,} agents" if len(picture["id"]) < picture["of"] else "All agents"
    when = f" at {picture['date']}" if picture["date"] else ""
    reached = "whom its default reaches, and by what share of their buffers" if "reach" in picture else "its own links"
    guide = guide or f"{part}{when}, sized by {picture.get('sized_by', 'weight')}, with their strongest links."
    guide = f"{guide} Arrows point {arrows}. Click one to see {reached}."
    return [Figure("network", title, guide, lambda _: _draw(picture))]


def arrowheads(links: "alt.Chart", colour: str, size: int, width: str = "width") -> "alt.Chart":
    """For rules from (x, y) to (x2, y2), on scales with equal domains, of which x spans `width` pixels.

    They are off the middle, so that those of a pair's two directions are apart.
    """
    heads: alt.Chart = links.transform_calculate(
        at_x="0.38 * datum.x + 0.62 * datum.x2",
        at_y="0.38 * datum.y + 0.62 * datum.y2",
        turn=f"(360 + atan2((datum.x2 - datum.x) * ({width}), (datum.y2 - datum.y) * height) * 180 / PI) % 360",
    ).mark_point(shape="M0,-1.3L0.75,1L0,0.5L-0.75,1Z", filled=True, size=size, color=colour, opacity=0.9)
    return heads.encode(
        x=alt.X("at_x:Q", axis=None), y=alt.Y("at_y:Q", axis=None), angle=alt.Angle("turn:Q", scale=None)
    )


def _positions(picture: Picture) -> Floats:
    """Linked agents by a seeded spring layout, then spread evenly so that hubs do not hide each other."""
    import rustworkx

    graph = rustworkx.PyGraph[str, None](multigraph=False)
    graph.add_nodes_from(picture["id"])
    graph.add_edges_from_no_data([(int(source), int(target)) for source, target, _ in picture["links"]])
    layout = rustworkx.spring_layout(graph, seed=1, num_iter=300)
    points = np.array([layout[node] for node in range(len(picture["id"]))])
    points -= np.median(points, axis=0)
    distance = np.maximum(np.hypot(*points.T), 1e-9)
    points *= (np.sqrt((distance.argsort().argsort() + 0.5) / len(points)) / distance)[:, None]
    nearest = 1.35 / np.sqrt(len(points))
    for _ in range(60):
        gaps = points[:, None] - points
        lengths = np.maximum(np.hypot(gaps[..., 0], gaps[..., 1]), 1e-9)
        points += 0.3 * (gaps * (np.maximum(nearest - lengths, 0) / lengths)[..., None]).sum(axis=1)
    return points / np.abs(points).max(axis=0).clip(1e-9)


def _apart(nodes: pl.DataFrame) -> pl.DataFrame:
    """The largest agents, less any whose label would run into another."""
    placed: list[Row] = []
    for node in nodes.top_k(3 * _LABELLED, by="weight").sort("weight", descending=True).iter_rows(named=True):
        if all(abs(node["x"] - other["x"]) > 0.55 or abs(node["y"] - other["y"]) > 0.12 for other in placed):
            placed.append(node)
    return pl.DataFrame(placed[:_LABELLED])


def _draw(picture: Picture) -> Chart:
    points = (np.array(picture["points"]) if "points" in picture else _positions(picture)).round(3)
    nodes = pl.DataFrame(
        {"label": picture["label"], "part": picture.get("part", picture["layer"]), "weight": picture["weight"]}
    ).with_columns(source=pl.int_range(pl.len()), x=points[:, 0], y=points[:, 1])
    ends = nodes.select(target="source", x2="x", y2="y", label="label")
    links = pl.DataFrame(
        picture["links"], {"source": pl.Int64, "target": pl.Int64, "strength": pl.Float64}, orient="row"
    )
    reach = (
        pl.DataFrame(picture.get("reach", picture["links"]), links.schema, orient="row")
        .head(5000)
        .join(ends, on="target")
    )
    links = links.join(nodes.select("source", "x", "y"), on="source").join(ends.drop("label"), on="target")

    chosen = alt.selection_point(name="chosen", fields=["source"], empty=False, toggle=False)
    scale = alt.Scale(domain=[-1.12, 1.12])
    x, y = alt.X("x:Q", axis=None, scale=scale), alt.Y("y:Q", axis=None, scale=scale)
    width = alt.StrokeWidth(
        "strength:Q", scale=alt.Scale(type="sqrt", domain=[0, 1], range=[0.4, 2.6], clamp=True), legend=None
    )
    edges = charts.chart(links).mark_rule().encode(x=x, y=y, x2="x2:Q", y2="y2:Q", strokeWidth=width)
    size = alt.Size("weight:Q", scale=alt.Scale(type="sqrt", range=[45, 520], zero=True), legend=None)
    circles = (
        charts.chart(nodes)
        .mark_circle(opacity=1, stroke="white", strokeWidth=1, cursor="pointer")
        .encode(
            x=x,
            y=y,
            size=size,
            color=charts.colours("part", picture.get("parts") or nodes["part"].unique(maintain_order=True).to_list()),
            tooltip=charts.tips(
                label="Agent", part="Kind", weight=picture.get("sized_by", "weight in its layer").capitalize()
            ),
        )
        .add_params(chosen)
    )
    reached = charts.chart(reach.select("source", "strength", x="x2", y="y2")).transform_filter(chosen)
    shown = "min(datum.strength, 1)"
    rings = reached.transform_calculate(ring=f"0.6 + 6 * sqrt({shown})").mark_point(
        color=charts.ALERT, size=330, opacity=0.9
    )
    figures = reached.transform_filter("datum.strength >= 0.005" if "reach" in picture else "false").mark_text(
        dy=20, fontSize=10, color="#8c3d00"
    )
    names = charts.chart(_apart(nodes)).mark_text(dy=-17, fontSize=10, limit=130)
    own = charts.chart(nodes).transform_filter(chosen).mark_text(dy=-17, fontSize=12, fontWeight="bold")
    return (
        alt.layer(
            edges.mark_rule(color=charts.GREY, opacity=0.4),
            arrowheads(charts.chart(links), "#66707a", 38 if links.height > _FEW_LINKS else 110),
            edges.transform_filter(chosen).mark_rule(color=charts.ALERT),
            arrowheads(charts.chart(links).transform_filter(chosen), charts.ALERT, 110),
            rings.encode(x=x, y=y, strokeWidth=alt.StrokeWidth("ring:Q", scale=None)),
            circles,
            figures.encode(x=x, y=y, text=alt.Text("strength:Q", format=".0%")),
            names.transform_filter("!length(data('chosen_store'))").encode(x=x, y=y, text="label:N"),
            own.encode(x=x, y=y, text="label:N"),
        )
        .resolve_scale(strokeWidth="independent")
        .properties(height=460)
    )
