from functools import partial

import polars as pl

from knockon.analyses.changes import PARTS, ChangesResult
from knockon.report.changes import main_rows, not_comparable, reasons, titles, without_rounding
from knockon.report.lazy import Chart, charts
from knockon.report.parts import Dates, Figure, Listing, When, at, headings, heads
from knockon.report.phrases import in_unit, money, plural
from knockon.support.wording import counted, quoted


def title(result: ChangesResult) -> str:
    return "What has changed, and why"


def findings(result: ChangesResult, date: When) -> list[str]:
    row, count = at(main_rows(result), date).row(0, named=True), result.changes["scenario"].n_unique()
    shock = f"the shock ({row['scenario']})"
    if count > 1:
        shock = f"{quoted(row['scenario'])}, which of {counted(count, 'scenario')} costs them most"
    if any(row[name] is None for name in ("before", "after", *PARTS)):
        return [f"Under {shock}, gains grow without limit, so there are no figures."]
    entries, exits = at(result.turnover, date).select("entries", "exits").sum().row(0)
    now = f"Under {shock}, the loss of {plural(row['layer'])} through the network is {money(result, row['after'])}"
    then = f"{money(result, row['before'])} at {row['since']}"
    why = not_comparable(at(result.turnover, date), row)
    against = f". That cannot be compared with {then}: {why}" if why else f", against {then}"
    return [
        f"{now}{against}. {reasons(partial(money, result), row, is_comparable=not why)}",
        f"Since then {entries:,} entered and {exits:,} left." if entries or exits else "Nobody entered or left.",
    ]


def figures(result: ChangesResult) -> list[Figure]:
    rows = main_rows(result)
    unit = in_unit(result, f"Change in the loss of {plural(rows['layer'][0])}")

    def parts(dates: Dates) -> Chart:
        long = charts.long_form(heads(rows, dates, 1), titles(rows), ("date",)).rename({"part": "label"})
        return charts.bars(long, unit, format=",~r")

    guide = "The bars add up to the change since the date before."
    shown = [Figure("parts", "Where the change comes from", guide, parts)]
    if rows.height > 1:
        guide = "Each line is one part of the change from the date before."
        shown.append(Figure("history", "Over time", guide, lambda _: charts.lines_over_time(rows, titles(rows), unit)))
    return shown


def listings(result: ChangesResult) -> list[Listing]:
    measures = {"gross_loss": "Loss through the network", "systemic_risk": "Systemic risk"}
    worded = without_rounding(result.changes).with_columns(pl.col("measure").replace(measures))
    columns = headings("scenario measure layer before") | titles(worded) | headings("after")
    return [
        Listing("The change, in parts", worded, columns, in_terminal=True),
        Listing(
            "Entries and exits", result.turnover, headings("layer staying entries exits lost_buffer regained_buffer")
        ),
    ]
