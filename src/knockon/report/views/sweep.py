from functools import partial

import polars as pl

from knockon.analyses.sweep import BANKS_ALONE, SweepResult
from knockon.report.lazy import Chart, alt, charts
from knockon.report.losses import saturation
from knockon.report.parts import (
    Dates,
    Figure,
    Listing,
    When,
    at,
    dates_of,
    first,
    headings,
    heads,
    labelled,
    largest,
    layers_of,
)
from knockon.report.phrases import RISK_UNIT, number, percent, plural, tied

_LINES = 8


def title(result: SweepResult) -> str:
    return "Where the tipping points are"


def _risk(result: SweepResult) -> tuple[str, str]:
    layer = layers_of(result.curves)[0]
    return f"risk_{layer}", plural(layer)


def _riskiest(result: SweepResult, date: When, most: int) -> list[str]:
    peaks = at(result.curves, date).group_by("date", "scenario").agg(peak=pl.col(_risk(result)[0]).max())
    return largest(peaks, "peak", most)["scenario"].to_list()


def _tipping(result: SweepResult) -> pl.DataFrame:
    """Defaults outside the shocked group. Those within it come near full stress anyway."""
    return result.critical_points.filter(~pl.col("shocked"))


def findings(result: SweepResult, date: When) -> list[str]:
    (risk, who), by, sentences = _risk(result), result.options["by"], []
    tipping, for_banks = at(_tipping(result), date), any(BANKS_ALONE in note for note in result.notes)
    among, who_falls = (" for a bank", "a bank outside it") if for_banks else ("", "anyone outside it")
    if row := first(labelled(tipping.head(1), "id"), date):
        size = f"a shock of {percent(row['level'])}" if row["level"] else "any shock"
        sentences.append(
            f"The nearest tipping point{among}{tied(tipping['level'], row['level'])}: {size} to the {by} "
            f"{row['scenario']} brings {row['label']} to default."
        )
    elif not any("grid alone" in warning for warning in result.warnings):
        sentences.append(f"There is no tipping point{among}: no shock to one {by} brings {who_falls} to default.")
    full = largest(at(result.curves, date).filter(level=1), risk, result.curves.height)
    if not (top := first(full, date)) or top[risk] == 0:
        return sentences
    sentence = (
        f"At full stress, {top['scenario']} adds most to the weighted mean stress of {who}"
        f"{tied(full[risk], top[risk])}: {percent(top[risk])}"
    )
    if result.without_feedback is not None and (
        without := first(result.without_feedback.filter(scenario=top["scenario"], level=1), date)
    ):
        sentence += f", against {percent(without[risk])} without feedback"
    slopes = at(result.curves, date).filter(scenario=top["scenario"])["amplification"]
    if slopes[0] is None:
        small = "Any shock to it, however small, sets off a collapse."
    else:
        small = f"Its amplification is {number(slopes[0])} for small shocks."
    return [
        *sentences,
        f"{sentence}. {small}",
        *saturation(result, date, full, "Compare their curves at smaller shocks."),
    ]


def _gaps(result: SweepResult) -> pl.DataFrame:
    """About twenty points of each curve."""
    every = max(1, result.options["steps"] // 20)
    step = (pl.col("level") * result.options["steps"]).round()
    return result.tables["gaps"].drop_nulls("increase_percent").filter(step % every == 0)


def figures(result: SweepResult) -> list[Figure]:
    (risk, who), all_dates, by = _risk(result), dates_of(result), result.options["by"]
    leaders, unit = _riskiest(result, all_dates[-1], _LINES), f"Risk to {who} ({RISK_UNIT})"
    if not leaders:
        return []

    def across() -> "alt.X":
        return charts.across(f"Starting stress of the {by}", axis=charts.percent_axis())

    def rows(table: pl.DataFrame, dates: Dates, value: str, names: list[str]) -> pl.DataFrame:
        """No more points than the eye can use: a thin grid, and the first kinks."""
        chosen = pl.concat(at(table, date).filter(scenario=name) for name in names for date in dates)
        on_grid = ((pl.col("level") * 20).round(9) % 1 == 0) | (pl.col("level") < 1e-6)
        bends = (pl.col("amplification").diff().abs() > 0.01 * pl.col("amplification").abs().max()).fill_null(True)
        chosen = chosen.filter(on_grid | (bends & (bends.cum_sum() <= 25)).over("date", "scenario"))
        return chosen.select("date", part="scenario", x=pl.col("level").round(5), value=pl.col(value).round_sig_figs(4))

    def curves(dates: Dates) -> Chart:
        points = heads(_tipping(result), dates, 400).join(
            result.curves, on=["date", "scenario", "level"], nulls_equal=True
        )
        points = labelled(points.filter(pl.col("scenario").is_in(leaders)), "id").select(
            "date", "label", part="scenario", x="level", value=risk
        )
        marks = charts.chart(points).mark_point(filled=True, size=34, opacity=1)
        marks = marks.encode(
            x=across(),
            y=charts.upward(unit),
            color=charts.colours("part", leaders),
            tooltip=charts.tips(label="Defaults", x="At"),
        )
        return charts.lines(rows(result.curves, dates, risk, leaders), across(), unit) + marks

    def amplification(dates: Dates) -> Chart:
        long = rows(result.curves, dates, "amplification", leaders).drop_nulls("value")
        return charts.lines(long, across(), "Amplification (risk per unit of shock)").mark_line(
            interpolate="step-after"
        )

    def feedback(dates: Dates) -> Chart:
        tables = {"with feedback": result.curves, "without": result.tables["without_feedback"]}
        long = pl.concat(
            rows(table, dates, risk, leaders[:1]).with_columns(part=pl.lit(name)) for name, table in tables.items()
        )
        return charts.lines(long, across(), unit)

    def gaps(dates: Dates) -> Chart:
        long = pl.concat(at(_gaps(result), date).filter(scenario=name) for name in leaders for date in dates)
        return charts.lines(
            long.select("date", part="scenario", x="level", value=pl.col("increase_percent").round_sig_figs(4)),
            across(),
            "Increase over no feedback (%)",
        )

    def heat(table: pl.DataFrame, _: Dates) -> Chart:
        grid = table.filter(
            pl.col("level") > 0, (pl.col("level") * result.options["steps"]).round(9) % 1 == 0, scenario=leaders[0]
        )
        step = 1 / result.options["steps"]
        cells = grid.select(when="date", x="level", low=pl.col("level") - step, value=pl.col(risk).round_sig_figs(4))
        peak = result.curves.filter(scenario=leaders[0])[risk].to_numpy().max()
        colour = alt.Color(
            "value:Q",
            scale=alt.Scale(scheme="viridis", domain=[0, peak]),
            legend=alt.Legend(title=unit, titleLimit=300, columns=alt.Undefined),
        )
        up = alt.Y("low:Q", title=f"Starting stress of the {by}", axis=alt.Axis(format="~%", grid=False))
        drawn = charts.chart(cells.with_columns(top=(pl.col("x") + step / 4).clip(0, 1)), by_date=False).mark_rect()
        return drawn.encode(
            x=charts.date_axis(),
            y=up,
            y2="top:Q",
            color=colour,
            tooltip=charts.tips(when="Date", x="Shock", value="Risk"),
        ).properties(height=240)

    shown = [
        Figure(
            "curves",
            "Risk against the size of the shock",
            f"The riskiest at the last date. Each dot is a default outside the shocked {by}.",
            curves,
        ),
        Figure(
            "amplification",
            "The amplification effect",
            "The slope of each curve. It falls at each default, since the fallen pass on no more.",
            amplification,
        ),
    ]
    if result.without_feedback is not None:
        shown.append(
            Figure(
                "feedback",
                f"{leaders[0]}, with and without feedback",
                "The distance between the lines is what banks pass back and get again.",
                feedback,
            )
        )
    if result.gaps is not None and _gaps(result).height:
        guide = f"How much higher the risk to {who} is with feedback. It is left out where there is none without."
        shown.append(Figure("gaps", "What feedback adds", guide, gaps))
    if len(all_dates) > 1:
        tables = {"": result.curves, ", without feedback": result.without_feedback}
        for suffix, table in tables.items():
            if table is not None:
                guide = "On the same scale." if suffix else "Lighter is riskier. Read up a column for one date's curve."
                shown.append(
                    Figure(
                        "heat_map_without_feedback" if suffix else "heat_map",
                        f"{leaders[0]} over time{suffix}",
                        guide,
                        partial(heat, table),
                    )
                )
    return shown


def listings(result: SweepResult) -> list[Listing]:
    columns = {"scenario": result.options["by"].capitalize(), "level": "Shock", **headings("id name layer")}
    return [
        Listing("Critical points: who defaults outside the shocked group", _tipping(result), columns, in_terminal=True)
    ]
