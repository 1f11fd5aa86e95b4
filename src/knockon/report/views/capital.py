import polars as pl

from knockon.analyses.capital import CapitalResult
from knockon.report.lazy import Chart, charts
from knockon.report.parts import Dates, Figure, Listing, When, at, headings, heads, labelled
from knockon.report.phrases import number, percent
from knockon.support.wording import counted, listed


def title(result: CapitalResult) -> str:
    return "Where capital does most good"


def _given(result: CapitalResult) -> pl.DataFrame:
    return result.agents.filter(pl.col("injection") > 0).with_columns(
        growth=100 * pl.col("injection") / pl.col("buffer")
    )


def findings(result: CapitalResult, date: When) -> list[str]:
    row, options = at(result.outcome, date).row(0, named=True), result.options
    if row["capital"] == 0:
        return [
            "The system is stable already, and needs no capital for that."
            if options["stabilise"]
            else "No capital is needed, or none helps."
        ]
    capital, sentences = f"Capital of {number(row['capital'])}", []
    if options["stabilise"]:
        sentences.append(
            f"{capital} brings the spectral radius from {row['radius_before']:.3f} to {row['radius_after']:.3f}."
        )
    if "risk_before" in row:
        shocks = listed(
            [*options["default"], *options["shock"], *options["asset_shock"], *filter(None, [options["scenarios"]])],
            most=3,
        )
        sentences.append(
            f"{'It' if sentences else capital} takes the systemic risk of the shock ({shocks}) from "
            f"{number(row['risk_before'])} to "
            f"{number(row['risk_after'])}. Given in proportion to size, it would leave {number(row['risk_by_size'])}."
        )
    top = labelled(at(result.agents, date).head(3), "id").filter(pl.col("injection") > 0)
    shares = [
        f"{label} ({percent(amount / row['capital'])})" for label, amount in top.select("label", "injection").rows()
    ]
    caveat = (
        "This is the best found; a better split may exist."
        if options["stabilise"]
        else "This is the best found. The problem is not convex, so a better split may exist."
    )
    return [*sentences, f"It goes to {counted(row['receivers'], 'agent')}, led by {listed(shares)}. {caveat}"]


def figures(result: CapitalResult) -> list[Figure]:
    if _given(result).is_empty():
        return []
    radius = result.frontier["measure"][0] == "spectral_radius"

    def frontier(dates: Dates) -> Chart:
        rows = heads(result.frontier, dates, 20).rename({"budget": "x"})
        long = charts.long_form(rows, {"best": "best found", "by_size": "in proportion to size"}, ("date", "x"))
        unit = "Spectral radius" if radius else "Systemic risk (share of buffers lost)"
        lines = charts.lines(long, charts.across("Capital (the data's currency)"), unit, points=True)
        return lines + charts.rule_at(1) if radius else lines

    def injections(dates: Dates) -> Chart:
        top = labelled(heads(_given(result), dates, 15), "id")
        return charts.bars(
            top.select("date", "label", value="injection"), "Injection (the data's currency)", format=",~r"
        )

    return [
        Figure(
            "frontier",
            "What each budget buys",
            "The distance between the lines is the gain from choosing who receives.",
            frontier,
        ),
        Figure("injections", "Who receives it", "The largest injections.", injections),
    ]


def listings(result: CapitalResult) -> list[Listing]:
    return [
        Listing(
            "Injections", _given(result), headings("id name buffer injection", growth="Of buffer, %"), in_terminal=True
        )
    ]
