"""The chains by which the worst stoppage spreads: a sentence, and a tree."""

import polars as pl

from knockon.analyses.supply import SupplyResult
from knockon.analyses.supply.worst import DOWNSTREAM, UPSTREAM
from knockon.report.lazy import Chart, alt, charts
from knockon.report.parts import Dates, Figure, When, at, heads, labelled
from knockon.report.phrases import percent, short, tied
from knockon.support.wording import listed
from knockon.system.schema import ESSENTIAL

_MOST_ROWS, _ROW_HEIGHT, _STEPS_WIDE = 60, 21, 9
_STOPS, _KINDS = "stops", ["lacks an essential input", "lacks an ordinary input", "lacks orders"]


def before_halts(result: SupplyResult) -> str:
    return ", before any firm is halted" if result.options["halt_defaulted"] else ""


def findings(result: SupplyResult, date: When) -> list[str]:
    if result.chains is None or (rows := labelled(at(result.chains, date), "id")).is_empty():
        return []
    place = rows.select(pl.when(pl.col("step") > 0).then("output_lost").arg_max()).item()
    row, between = rows.row(place, named=True), list[str]()
    for step in range(row["step"] - 1, 0, -1):  # rows are depth first, so the last one at each step leads here
        between.insert(0, short(rows.head(place).filter(step=step)["label"][-1]))
    role = "customer" if row["side"] == DOWNSTREAM else "supplier"
    how = f"a {role} by way of {listed(between)}" if between else f"a direct {role}"
    ties = (
        " (tied with others)"
        if tied(rows.filter(pl.col("step") > 0).unique("id")["output_lost"], row["output_lost"])
        else ""
    )
    return [
        f"Of the other firms{before_halts(result)}, {short(row['label'])} loses most sales{ties}. It is {how}, and "
        f"loses {percent(row['share'])} of its output."
    ]


def figures(result: SupplyResult) -> list[Figure]:
    if (rows := result.chains) is None or rows.is_empty():
        return []
    guide = (
        f"The strongest chain to each of the firms that lose most{before_halts(result)}: customers first, then "
        "suppliers. A larger circle is more output lost."
    )
    return [Figure("chains", "How the worst stoppage spreads", guide, lambda dates: _tree(rows, dates))]


def _tree(chains: pl.DataFrame, dates: Dates) -> Chart:
    """Each firm has a row of its own, one step to the right of its source, so no two names can overlap."""
    rows = labelled(heads(chains, dates, _MOST_ROWS), "id")
    gap = (pl.col("side") == UPSTREAM) & (pl.col("side") == DOWNSTREAM).any().over("date")
    kind = pl.when(pl.col("step") == 0).then(pl.lit(_STOPS)).when(pl.col("side") == UPSTREAM).then(pl.lit(_KINDS[2]))
    nodes = rows.with_columns(
        row=pl.int_range(pl.len()).over("date") + 0.6 * gap,
        part=kind.when(pl.col("need") == ESSENTIAL).then(pl.lit(_KINDS[0])).otherwise(pl.lit(_KINDS[1])),
        text=pl.Series(
            [f"{short(label)} loses {percent(share)}" for label, share in rows.select("label", "share").rows()]
        ),
    )
    sources = nodes.select("date", "side", source="id", from_row="row", from_step="step")
    nodes = nodes.join(sources, on=["date", "side", "source"], how="left", nulls_equal=True, maintain_order="left")
    nodes = nodes.select(
        "date", "label", "text", "part", "row", "step", "from_row", "from_step", "share", "output_lost"
    )
    last_row, last_step = nodes.select(pl.col("row", "step").max()).row(0)
    x = alt.X("step:Q", axis=None, scale=alt.Scale(domain=[-0.3, max(_STEPS_WIDE, 2 * last_step)], nice=False))
    y = alt.Y("row:Q", axis=None, scale=alt.Scale(domain=[-0.7, last_row + 0.7], reverse=True, nice=False))
    links = charts.chart(nodes.drop_nulls("from_row")).mark_rule(color=charts.GREY)
    kinds = [kind for kind in (_STOPS, *_KINDS) if kind in nodes["part"]]
    colours = dict(zip((_STOPS, *_KINDS), ("#000000", charts.BLUE, charts.PALETTE[4], charts.ORANGE), strict=True))
    circles = (
        charts.chart(nodes)
        .mark_circle(opacity=1)
        .encode(
            x=x,
            y=y,
            color=alt.Color(
                "part:N", scale=alt.Scale(domain=kinds, range=[colours[kind] for kind in kinds]), title=None
            ),
            size=alt.Size("output_lost:Q", scale=alt.Scale(range=[25, 380]), legend=None),
            tooltip=charts.tips(label="Name", share="Share of its output", output_lost="Share of all output"),
        )
    )
    names = charts.chart(nodes).mark_text(align="left", dx=14, fontSize=11, limit=330, color="#222")
    drawn: Chart = alt.layer(
        links.encode(x=alt.X("from_step:Q", axis=None), y=alt.Y("from_row:Q", axis=None), y2="row:Q"),
        links.encode(x=alt.X("from_step:Q", axis=None), x2="step:Q", y=y),
        circles,
        names.encode(x=x, y=y, text="text:N"),
    ).properties(height=round(_ROW_HEIGHT * (last_row + 1.4)))
    return drawn
