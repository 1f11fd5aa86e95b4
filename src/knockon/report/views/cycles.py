import polars as pl

from knockon.analyses.cycles import CyclesResult
from knockon.report.lazy import Chart, alt, charts
from knockon.report.parts import Dates, Figure, Listing, When, at, group_listings, headings, heads, labelled, largest
from knockon.report.phrases import RISK_UNIT, number, percent
from knockon.report.regressions import as_latex, correlation_listings, journal_table

_SAFE_WITHIN = 0.05
_FIGURES = headings("cyclicity mean_vulnerability original differential gap")


def title(result: CyclesResult) -> str:
    return "Whether the original DebtRank understates risk"


def findings(result: CyclesResult, date: When) -> list[str]:
    if result.network is None or result.agents is None:
        peaks = _peaks(result).rows(named=True)
        return [
            f"With vulnerabilities of {row['part']}, the gap peaks at {row['gap']:.2f}, "
            f"at a link probability of {row['probability']:.3f}."
            for row in (peaks[0], peaks[len(peaks) // 2], peaks[-1])
        ]
    row = at(result.network, date).row(0, named=True)
    if row["differential"] == 0:
        return ["No default spreads any stress here, so the two DebtRanks agree."]
    share, worst = (
        row["gap"] / row["differential"],
        labelled(largest(at(result.agents, date), "gap", 1), "id").row(0, named=True),
    )
    safe = share <= _SAFE_WITHIN and worst["gap"] <= 2 * _SAFE_WITHIN * worst["differential"]
    return [
        f"The original DebtRank {'is safe to use here' if safe else 'is not safe to use here'}: on average it misses "
        f"{percent(share)} of the risk that the differential one finds"
        + (
            f", and {percent(worst['gap'] / worst['differential'])} for {worst['label']}, whose gap is largest."
            if worst["gap"]
            else "."
        ),
        f"Cyclicity is {number(row['cyclicity']) or 'not measured'}, of at most 1/3, "
        f"and the mean vulnerability is {number(row['mean_vulnerability'])}.",
    ]


def _ranges(result: CyclesResult) -> pl.DataFrame:
    return result.tables["experiment"].with_columns(
        part=pl.format("{}–{}", "lowest_vulnerability", "highest_vulnerability")
    )


def _peaks(result: CyclesResult) -> pl.DataFrame:
    return _ranges(result).filter(pl.col("gap") == pl.col("gap").max().over("part")).unique("part", maintain_order=True)


def figures(result: CyclesResult) -> list[Figure]:
    def hump(field: str, across: "alt.X") -> Chart:
        gap, spread = pl.col("gap").clip(0), pl.col("gap_deviation").fill_null(0)
        long = _ranges(result).select("part", x=field, value=gap, low=(gap - spread).clip(0), high=gap + spread)
        band = charts.chart(long).mark_area(opacity=0.15)
        colour = charts.colours("part", long["part"].unique(maintain_order=True).to_list(), "Vulnerability")
        lines = charts.lines(long, across, "Gap (share of buffers lost)", "Vulnerability", points=True)
        return (
            band.encode(x=across, y=alt.Y("low:Q", title="Gap (share of buffers lost)"), y2="high:Q", color=colour)
            + lines
        )

    if result.network is None or result.agents is None:
        guide = "Differential less original DebtRank, on random networks. Lines are means, and bands one deviation."
        return [
            Figure(
                "experiment",
                "The gap against link probability",
                guide,
                lambda _: hump(
                    "probability",
                    charts.across(
                        "Link probability (logarithmic)",
                        scale=alt.Scale(type="log", nice=False),
                        axis=alt.Axis(grid=False, values=[0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.25]),
                    ),
                ),
            ),
            Figure(
                "experiment_cyclicity",
                "The gap against cyclicity",
                guide,
                lambda _: hump("cyclicity", charts.across("Cyclicity (0 is a tree; 1/3 is complete)")),
            ),
        ]
    network, agents = result.network, result.agents

    def ranking(dates: Dates) -> Chart:
        top = labelled(heads(largest(agents, "differential"), dates, 12), "id")
        return charts.bars(
            charts.long_form(top, {"original": "original DebtRank", "gap": "what it misses"}),
            f"Systemic risk ({RISK_UNIT})",
        )

    both = {"differential": "differential", "original": "original"}
    history = Figure(
        "history",
        "The two DebtRanks over time",
        "The distance between the lines is the gap.",
        lambda _: charts.lines_over_time(network, both, f"Mean systemic risk ({RISK_UNIT})"),
    )
    gaps = Figure("gaps", "The gap for the riskiest banks", "The whole bar is the differential DebtRank.", ranking)
    return [gaps, history] if network.height > 1 else [gaps]


def _regressions(result: CyclesResult) -> list[Listing]:
    if result.coefficients is None or result.tests is None:
        return []
    return journal_table(
        "The gap, in logs", result.coefficients, result.tests, {f"Model {n}": f"Model {n}" for n in range(1, 6)}
    )


def listings(result: CyclesResult) -> list[Listing]:
    if result.network is None:
        columns = {"part": "Vulnerability", **headings("probability cyclicity gap gap_deviation networks")}
        return [Listing("Peaks", _peaks(result), columns, by_date=False, in_terminal=True)]
    dates = Listing("By date", result.network, headings("date") | _FIGURES, by_date=False, in_terminal=True)
    shown = [dates, *group_listings(result.groups, _FIGURES)]
    if result.statistics is not None:
        shown.append(
            Listing("Over the dates", result.statistics, headings("variable mean deviation least most"), by_date=False)
        )
    return shown + correlation_listings(result.cross_correlations) + _regressions(result)


def files(result: CyclesResult) -> dict[str, str]:
    return as_latex(_regressions(result))
