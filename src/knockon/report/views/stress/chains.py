"""The chains of `--explain`, in words and as a flow chart."""

import polars as pl

from knockon.analyses.stress import StressResult
from knockon.report.lazy import Chart, alt, charts
from knockon.report.parts import Figure, When, at, heads
from knockon.report.phrases import percent
from knockon.support.wording import quoted

_IN_WORDS = 3


def findings(result: StressResult, date: When, scenario: str) -> list[str]:
    if result.chains is None:
        return []
    steps = at(result.chains, date).filter(scenario=scenario)
    if steps.is_empty():
        return [f"No chain of losses leads from the shock to {quoted(result.options['explain'])}."]
    chains = steps.partition_by("chain", maintain_order=True)
    covered = sum(chain["share"][0] for chain in chains)
    sentences = [
        f"The strongest chains to {steps['target_label'][-1]} carry {percent(covered)} of the stress that reaches it."
    ]
    for chain in chains[:_IN_WORDS]:
        route = ", which hits ".join(
            f"{target} by {channel}" for target, channel in chain.select("target_label", "channel").rows()
        )
        sentences.append(f"{percent(chain['share'][0])}: {chain['source_label'][0]} hits {route}.")
    return sentences


def figures(result: StressResult, steps: pl.DataFrame) -> list[Figure]:
    if steps.is_empty():
        return []
    guide = (
        "Each row is one chain, from the shock on the left. "
        "Its width and figure give its share of all that reaches the agent."
    )
    title = f"How the shock reaches {steps['target_label'][-1]}"
    return [Figure("chains", title, guide, lambda dates: _draw(heads(steps, dates, 200)))]


def _draw(steps: pl.DataFrame) -> Chart:
    length = pl.col("step").max().over("date", "chain")
    steps = steps.with_columns(x=(pl.col("step") - 1) / length, x2=pl.col("step") / length, part="channel")
    steps = steps.with_columns(middle=(pl.col("x") + pl.col("x2")) / 2, span=1 / length).drop(
        "source", "target", "scenario"
    )
    row, scale = alt.Y("chain:O", axis=None), alt.Scale(domain=[-0.02, 1.12])
    base = charts.chart(steps).encode(y=row)

    def across(field: str) -> "alt.X":
        return alt.X(f"{field}:Q", axis=None, scale=scale)

    colour = charts.colours("part", steps["part"].unique(maintain_order=True).to_list(), "Channel")
    width = alt.StrokeWidth("share:Q", scale=alt.Scale(range=[1.5, 11], zero=True), legend=None)
    room = alt.expr("width * datum.span * 0.56")
    ends = base.transform_filter("datum.x2 > 0.999")
    return alt.layer(
        base.mark_rule().encode(
            x=across("x"),
            x2="x2:Q",
            color=colour,
            strokeWidth=width,
            tooltip=charts.tips(part="Channel", share="Share"),
        ),
        base.mark_point(shape="triangle-right", filled=True, size=190, opacity=1).encode(
            x=across("middle"), color=colour
        ),
        base.mark_circle(color="#1c2530", size=70, opacity=1).encode(x=across("x")),
        ends.mark_circle(color="#1c2530", size=70, opacity=1).encode(x=across("x2")),
        base.mark_text(dy=-14, dx=-4, align="left", fontSize=10, limit=room).encode(
            x=across("x"), text="source_label:N"
        ),
        ends.mark_text(dy=14, dx=4, align="right", fontSize=10, limit=room).encode(
            x=across("x2"), text="target_label:N"
        ),
        ends.mark_text(dx=9, align="left", fontWeight="bold").encode(
            x=across("x2"), text=alt.Text("share:Q", format=".1%")
        ),
    ).properties(height=alt.Step(48))
