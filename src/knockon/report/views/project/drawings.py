"""The charts of a projection."""

from collections.abc import Callable

import polars as pl

from knockon.report.lazy import Chart, alt, charts
from knockon.report.parts import Dates, Figure, at, dates_of
from knockon.report.phrases import in_unit, plural
from knockon.report.projection import Projected
from knockon.report.ratios import fall_rows, falls_chart, ratio_in_words
from knockon.results.result import Result
from knockon.support.wording import capitalised, quoted

_MOST_BANKS, _MOST_SECTORS, _MOST_SCENARIOS = 40, 15, 8
_STAGES = ("after contagion", "before contagion")


def figures(result: Result) -> list[Figure]:
    last, shown = Projected.worst(result, dates_of(result)[-1]), []
    count, whose = result.years["scenario"].n_unique(), plural(result.options["layers"][0])
    which = ", in the worst scenario" * (count > 1)

    def of_worst(dates: Dates, rows: Callable[[Projected], pl.DataFrame]) -> pl.DataFrame:
        return pl.concat(rows(Projected.worst(result, date)) for date in dates)

    unit = capitalised(ratio_in_words(last.last)) if last.has_ratios else in_unit(result, "Loss so far, net of income")
    if last.has_years:
        some = f" It shows the {_MOST_SCENARIOS} worst scenarios." * (count > _MOST_SCENARIOS)
        title = f"The {'capital ratio' if last.has_ratios else 'loss'} of {whose}, year by year"
        guide = f"The gap between a scenario's two lines is contagion.{some}"
        shown.append(Figure("path", title, guide, lambda dates: _paths(result.years, dates, unit, last.has_ratios)))
    if last.has_ratios and count > 1 and (baseline := result.options["baseline"]) is not None:
        gaps = {name: pl.col(f"{name}_over_baseline") for name in ("ratio_scenario", "ratio_after")}
        years = result.years.with_columns(**gaps, ratio_before=0.0)
        title, guide = f"The same, less the ratio in {quoted(baseline)}", "A gap of −1% is one percentage point less."
        shown.append(Figure("baseline", title, guide, lambda dates: _paths(years, dates, "Gap in the ratio", True)))
    if last.has_ratios and last.troughs["minimum_ratio"].count():
        guide = (
            f"Each ratio starts at the circle, and the dot is its lowest{', in the year shown' * last.has_years}. "
            "The black tick is the minimum. It shows those "
            "that go lowest against it."
            + " Any whose figures are in doubt are left out."
            * result.troughs["in_doubt"].any()
        )
        title = f"Each {last.one}'s trough against its minimum{which}"
        shown.append(
            Figure("troughs", title, guide, lambda dates: falls_chart(fall_rows(of_worst(dates, _lowest)), unit))
        )
    if last.sectors["sector"].count():

        def sectors(dates: Dates) -> Chart:
            rows = of_worst(dates, lambda each: each.sectors.head(_MOST_SECTORS))
            long = charts.long_form(rows, {"scenario_loss": "the scenario", "contagion_loss": "contagion"})
            return charts.bars(long, in_unit(result, "Loss on loans"), format=",~r")

        guide = f"What {whose} have lost on their loans to each" + ", by the year of the lowest ratio" * last.has_years
        shown.append(Figure("sectors", f"Which sectors cause the loss{which}", f"{guide}.", sectors))
    return shown


def _lowest(scenario: Projected) -> pl.DataFrame:
    """One with several times the usual ratio would squeeze all the others together."""
    banks = scenario.at_troughs().drop_nulls(["ratio_after", "minimum_ratio"]).filter(~pl.col("in_doubt"))
    is_far = pl.col("ratio_after") > 3 * pl.max_horizontal(pl.col("ratio_before").median(), "minimum_ratio")
    banks = banks.filter(~is_far).head(_MOST_BANKS)
    return banks.with_columns(label=(pl.col("year").cast(pl.String) + " · ").fill_null("") + pl.col("label"))


def _paths(years: pl.DataFrame, dates: Dates, unit: str, are_ratios: bool) -> Chart:
    before, after, start = pl.col("ratio_scenario"), pl.col("ratio_after"), pl.col("ratio_before")
    if not are_ratios:
        before, after, start = pl.col("scenario_loss"), pl.col("scenario_loss") + pl.col("contagion_loss"), pl.lit(0.0)
    years = pl.concat(at(years, date) for date in dates)
    worst = years.group_by("scenario").agg(low=(after if are_ratios else -after).min()).sort("low", "scenario")
    years = years.join(worst.head(_MOST_SCENARIOS), on="scenario", how="semi", maintain_order="left")
    order, rows = ["Start", *_in_order(years)], []
    for stage, value in zip(_STAGES, (after, before), strict=True):
        keys = pl.col("date"), pl.col("scenario").alias("part"), pl.lit(stage).alias("stage")
        rows.append(
            years.select(*keys, when=pl.lit("Start"), value=start).unique(["date", "part"], maintain_order=True)
        )
        rows.append(years.select(*keys, when=pl.col("year").cast(pl.String), value=value))
    form = "~%" if are_ratios else ",~r"
    axis = alt.Axis(labelAngle=0, labelOverlap="greedy")
    base = charts.chart(pl.concat(rows)).encode(
        x=alt.X("when:O", title=None, axis=axis, scale=alt.Scale(domain=order, padding=0.2)),
        y=alt.Y(
            "value:Q",
            title=charts.drawable(unit),
            axis=alt.Axis(format=form, tickCount=7),
            scale=alt.Scale(zero=not are_ratios),
        ),
        color=charts.colours("part", years["scenario"].unique(maintain_order=True).to_list()),
        tooltip=[
            *charts.tips(part="Scenario", when="Year"),
            alt.Tooltip("stage:N", title="Line"),
            alt.Tooltip("value:Q", title="Value", format=".2%" if are_ratios else charts.FIGURES),
        ],
    )
    dashes = alt.StrokeDash(
        "stage:N", scale=alt.Scale(domain=_STAGES, range=[[1, 0], [4, 3]]), legend=alt.Legend(title=None)
    )
    layers = [
        base.mark_line(strokeWidth=2).encode(strokeDash=dashes),
        base.transform_filter(alt.datum.stage == _STAGES[0]).mark_circle(size=28, opacity=1),
    ]
    return alt.layer(*layers).properties(height=charts.HEIGHT)


def _in_order(years: pl.DataFrame) -> list[str]:
    """Labels that are no numbers keep the order that they have in the longest scenario."""
    if years["year"].dtype.is_integer():
        return years["year"].unique().sort().cast(pl.String).to_list()
    longest = years.sort(pl.len().over("date", "scenario"), descending=True, maintain_order=True)
    return longest["year"].unique(maintain_order=True).to_list()
